"""The tree of a program that is given whole."""

from typing import Any

import numpy as np

from opdsl.internal import InputError, OperandError, ShapeError
from opdsl.kernels.buffer import Array
from opdsl.problems.standard.plain import whole_matrices
from opdsl.problems.standard.share import UsersShare, share_of
from opdsl.structured.nesting import Nesting, depths
from opdsl.structured.spread import Spread


class ScenarioTree:
    """Each node's `parent`, -1 at the root, and the node of every row and of every column.

    A row may use the columns of its own node and of that node's ancestors.
    """

    def __init__(self, parent: Any, row_nodes: Any, column_nodes: Any) -> None:
        self.parent = whole_numbers(parent, "parent")
        depths(self.parent)
        self.row_nodes = self._nodes(row_nodes, "row_nodes")
        self.column_nodes = self._nodes(column_nodes, "column_nodes")

    def __repr__(self) -> str:
        return f"<scenario tree of {len(self.parent)} nodes>"

    def _nodes(self, given: Any, name: str) -> Array:
        nodes = whole_numbers(given, name)
        if len(bad := np.flatnonzero((nodes < 0) | (nodes >= len(self.parent)))):
            raise InputError(
                f"{name}[{bad[0]}] is {nodes[bad[0]]}, but the tree has {len(self.parent)} nodes"
            )
        return nodes


def whole_numbers(given: Any, name: str) -> Array:
    array = np.asarray(given)
    is_whole = array.dtype.kind in "iu" or (array.dtype.kind == "f" and (array % 1 == 0).all())
    if array.ndim != 1 or not is_whole:
        raise InputError(f"{name} must be a list of whole numbers")
    return array.astype(np.int64)


def check_tree(tree: Any, shape: tuple[int, int]) -> None:
    if tree is not None and not isinstance(tree, ScenarioTree):
        raise OperandError(f"tree must be a problems.ScenarioTree, not a {type(tree).__name__}")
    if tree is not None and (placed := (len(tree.row_nodes), len(tree.column_nodes))) != shape:
        raise ShapeError(
            "the tree places {} rows and {} columns, but the program has {} and {}".format(
                *placed, *shape
            )
        )


def tree_share(program: Any) -> UsersShare:
    """This rank's scenarios of a QuadraticProgram with a tree. Collective."""
    tree = program.tree
    count = len(tree.parent)
    heights, widths = (np.bincount(v, minlength=count) for v in (tree.row_nodes, tree.column_nodes))
    nesting = Nesting(program.c.layout.comm, tree.parent, heights + widths)
    A, Q = whole_matrices(program)
    _check_reach(program, nesting, A, Q)
    rows, columns = _held(nesting, tree.row_nodes), _held(nesting, tree.column_nodes)
    spreads = Spread(nesting, heights[nesting.held]), Spread(nesting, widths[nesting.held])
    A, Q = _part(A, rows, columns), None if Q is None else _part(Q, columns, columns)
    return share_of(program, A, Q, *spreads, (rows, columns))


def _held(nesting: Nesting, nodes: Array) -> Array:
    """The indices whose nodes this rank holds, in the order in which it keeps them."""
    position = np.full(len(nesting.parent), -1)
    position[nesting.held] = np.arange(len(nesting.held))
    own = np.flatnonzero(position[nodes] >= 0)
    return own[np.argsort(position[nodes[own]], kind="stable")]


def _part(M: Any, rows: Array, columns: Array) -> Any:
    part = M[rows][:, columns]
    part.sort_indices()
    return part


def _check_reach(program: Any, nesting: Nesting, A: Any, Q: Any) -> None:
    tree = program.tree

    def variable(j: int) -> str:
        name = program.column_names[j] if program.column_names else f"x[{j}]"
        return f"{name} of node {tree.column_nodes[j]}"

    own, used = np.repeat(tree.row_nodes, np.diff(A.indptr)), tree.column_nodes[A.indices]
    if len(bad := np.flatnonzero(~nesting.is_within(own, used))):
        i, k = np.searchsorted(A.indptr, bad[0], "right") - 1, bad[0]
        where = "a later stage" if nesting.is_within(used[k], own[k]) else "another branch"
        raise InputError(
            f"row {program.row_names[i] if program.row_names else i} of node {own[k]} uses "
            f"{variable(A.indices[k])}, which is in {where}; a row may use only its own node and "
            "that node's ancestors"
        )
    if Q is not None:
        one, other = np.repeat(tree.column_nodes, np.diff(Q.indptr)), tree.column_nodes[Q.indices]
        is_related = nesting.is_within(one, other) | nesting.is_within(other, one)
        if len(bad := np.flatnonzero(~is_related)):
            i, j = np.searchsorted(Q.indptr, bad[0], "right") - 1, Q.indices[bad[0]]
            raise InputError(f"Q joins {variable(i)} and {variable(j)}, which share no scenario")
