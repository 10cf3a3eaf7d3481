"""The tree of a program that is given whole."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from opdsl.internal import InputError, OperandError, ShapeError
from opdsl.kernels.buffer import Array
from opdsl.problems.presolve.share import UsersShare, share_of
from opdsl.problems.standard.sources import plain_share
from opdsl.structured.rank_tree import Nesting, depths
from opdsl.structured.tree_layout import TreeLayout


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
    with contextlib.suppress(ValueError):  # a ragged list
        array = np.asarray(given)
        is_whole = array.dtype.kind in "iu" or (
            array.dtype.kind == "f" and ((abs(array) < 2**53) & (array == array.round())).all()
        )
        if array.ndim == 1 and is_whole:
            return array.astype(np.int64)
    raise InputError(f"{name} must be a list of whole numbers")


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
    tree, comm = program.tree, program.c.layout.comm
    if (count := len(tree.parent)) == 1:
        return plain_share(program)
    heights, widths = (np.bincount(v, minlength=count) for v in (tree.row_nodes, tree.column_nodes))
    nesting = Nesting(comm, tree.parent, heights + widths)
    rows, columns = _Side(nesting, tree.row_nodes), _Side(nesting, tree.column_nodes)
    of_A, of_Q = _entries_of_A(program.A), _entries_of_Q(program.Q)
    with comm.together():
        _check_reach(program, nesting, of_A, of_Q)
    A = _held_part(nesting, of_A, rows, columns)
    Q = None if program.Q is None else _held_part(nesting, of_Q, columns, columns)
    spreads = TreeLayout(nesting, heights[nesting.held]), TreeLayout(nesting, widths[nesting.held])
    return share_of(program, A, Q, *spreads, (rows.held, columns.held))


class _Side:
    """The rows, or the columns. Those that this rank holds are `held`, in the order in which it
    keeps them, and `place` is the inverse of that."""

    def __init__(self, nesting: Nesting, nodes: Array) -> None:
        self.nodes, self.held = nodes, nesting.held_of(nodes)
        self.place = np.empty(len(nodes), np.int32 if len(nodes) < 2**31 else np.int64)
        self.place[self.held] = np.arange(len(self.held))


class _Entries(NamedTuple):
    """The nonzeros that a rank has of a matrix, numbered as in the whole."""

    rows: Array
    columns: Array
    values: Array


_NO_ENTRIES = _Entries(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def _entries_of_A(A: Any) -> _Entries:
    if A is None:
        return _NO_ENTRIES
    rows, columns, values = _nonzeros(A.block)
    if A.comm.size > 1:
        rows, columns = A.plan.rows.indices(A.comm.rank)[rows], A.column_layout.indices()[columns]
    return _Entries(rows, columns, values)


def _entries_of_Q(Q: Any) -> _Entries:
    if Q is None:
        return _NO_ENTRIES
    columns, rows, values = _nonzeros(Q.numbered_globally())
    return _Entries(rows + Q.edges[Q.comm.rank], columns, values)


def _nonzeros(block: Any) -> _Entries:
    own = block.to_scipy()
    own.eliminate_zeros()
    columns = np.repeat(np.arange(own.shape[1]), np.diff(own.indptr))
    return _Entries(own.indices.astype(np.int64), columns, own.data.astype(float, copy=False))


def _held_part(nesting: Nesting, entries: _Entries, rows: _Side, columns: _Side) -> Any:
    """Each entry goes to the ranks of the deeper of its two nodes, which hold the other too."""
    import scipy.sparse

    if (comm := nesting.comm).size > 1:
        one, other = rows.nodes[entries.rows], columns.nodes[entries.columns]
        deeper = np.where(nesting.depth[one] < nesting.depth[other], other, one)
        first, last = nesting.first[deeper], nesting.last[deeper]
        sent = [np.flatnonzero((first <= rank) & (rank <= last)) for rank in range(comm.size)]
        entries = _Entries(
            *(np.concatenate(comm.all_to_all([array[k] for k in sent])) for array in entries)
        )
    places = rows.place[entries.rows], columns.place[entries.columns]
    return scipy.sparse.csr_array((entries.values, places), (len(rows.held), len(columns.held)))


def _check_reach(program: Any, nesting: Nesting, A: _Entries, Q: _Entries) -> None:
    tree = program.tree

    def variable(j: int) -> str:
        name = program.column_names[j] if program.column_names else f"x[{j}]"
        return f"{name} of node {tree.column_nodes[j]}"

    own, used = tree.row_nodes[A.rows], tree.column_nodes[A.columns]
    links = np.flatnonzero(own != used)
    for k in links[~nesting.is_within(own[links], used[links])]:
        i = A.rows[k]
        where = "a later stage" if nesting.is_within(used[k], own[k]) else "another branch"
        raise InputError(
            f"row {program.row_names[i] if program.row_names else i} of node {own[k]} uses "
            f"{variable(A.columns[k])}, which is in {where}; a row may use only its own node and "
            "that node's ancestors"
        )
    one, other = tree.column_nodes[Q.rows], tree.column_nodes[Q.columns]
    for k in np.flatnonzero(~(nesting.is_within(one, other) | nesting.is_within(other, one))):
        i, j = Q.rows[k], Q.columns[k]
        raise InputError(f"Q joins {variable(i)} and {variable(j)}, which share no scenario")
