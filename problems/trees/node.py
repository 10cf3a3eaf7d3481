"""One node's data, and a rank's nodes joined into its share of the program."""

import copy
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from opdsl.internal import InputError, OperandError, ShapeError
from opdsl.kernels.buffer import Array
from opdsl.kernels.products.sparse import offsets_of
from opdsl.solvers.interfaces.bounds import cross
from opdsl.structured.rank_tree import Nesting
from opdsl.structured.tree_matrix import asymmetric_entry


@dataclass(frozen=True, eq=False)
class Node:
    """A node's costs c'x + 0.5 x'Qx, already weighted by its probability, and its rows

        row_lower <= A x + links[0] x_parent + links[1] x_grandparent + ... <= row_upper.

    Matrices are NumPy or SciPy, and a link may be None. An absent bound is infinite. `weights` has
    an item for each of the program's `sums`: a weight for each variable, one for all, or None.
    """

    c: Any
    _: KW_ONLY
    A: Any = None
    links: Sequence[Any] = ()
    Q: Any = None
    row_lower: Any = None
    row_upper: Any = None
    lower: Any = None
    upper: Any = None
    weights: Sequence[Any] = ()
    row_names: Sequence[str] | None = None
    column_names: Sequence[str] | None = None


class _Rows(NamedTuple):
    """The arrays of a CSR matrix. SciPy's own would take longer to make than all else."""

    shape: tuple[int, int]
    indptr: Array
    indices: Array
    data: Array


class _Placed(NamedTuple):
    """A CSR matrix on the rows of one node and the columns of another, as places in `held`."""

    matrix: Any
    row_node: int
    column_node: int


class HeldNodes:
    """Asks for the nodes that this rank holds, and checks them. It does not communicate."""

    def __init__(self, nesting: Nesting, node: Callable[[int], Node], sums: int = 0) -> None:
        self._held = nesting.held.tolist()
        nodes = [_copied(_checked(node(k), k, sums), k) for k in self._held]
        self.row_names = [node.row_names for node in nodes]
        self.column_names = [node.column_names for node in nodes]
        self.widths = np.array([len(n.c) if _is_list(n.c) else 1 for n in nodes], np.int64)
        self.heights = np.zeros_like(self.widths)
        linear, quadratic = self._placed(nodes, nesting.parent.tolist())
        self.c = self._joined([node.c for node in nodes], "c", self.widths, None)
        given = [node.weights or [None] * sums for node in nodes]
        self.weights = [
            self._joined([own[k] for own in given], f"weights[{k}]", self.widths, 0.0)
            for k in range(sums)
        ]
        self.lower, self.upper = self._bounds(nodes, "", self.widths)
        self.row_lower, self.row_upper = self._bounds(nodes, "row_", self.heights)
        self._check_names("row_names", self.row_names, self.heights)
        self._check_names("column_names", self.column_names, self.widths)
        del nodes, given
        self.A = self._assembled(linear, self.heights, "A or a link")
        self.Q = self._symmetric(quadratic) if quadratic else None

    def _placed(self, nodes: list[Node], parent: list[int]) -> tuple[list[_Placed], list[_Placed]]:
        place, widths = {k: i for i, k in enumerate(self._held)}, self.widths.tolist()
        linear, quadratic = [], []
        for i, (k, node) in enumerate(zip(self._held, nodes, strict=True)):
            height, source = None, k
            for level, matrix in enumerate((node.A, *node.links)):
                if matrix is not None:
                    name = f"links[{level - 1}]" if level else "A"
                    if source < 0:
                        raise InputError(f"node {k}: {name} reaches above the root")
                    height = matrix.shape[0] if height is None else height
                    _check_shape(matrix, (height, widths[place[source]]), k, name)
                    linear.append(_Placed(matrix, i, place[source]))
                source = parent[source] if source >= 0 else source
            self.heights[i] = height or 0
            if node.Q is not None:
                quadratic.append(_Placed(node.Q, i, i))
                _check_shape(quadratic[-1].matrix, (widths[i], widths[i]), k, "Q")
        return linear, quadratic

    def _assembled(self, parts: list[_Placed], heights: Array, name: str) -> Any:
        import scipy.sparse

        shape = int(heights.sum()), int(self.widths.sum())
        if not parts:
            return scipy.sparse.csr_array(shape)
        matrices, row_nodes, column_nodes = map(list, zip(*parts, strict=True))
        index = np.int32 if max(shape) < 2**31 else np.int64
        sizes = heights[row_nodes]
        # Each matrix's row pointers, whose last is followed by the next matrix's zero.
        pointers, ends = np.concatenate([m.indptr for m in matrices]), np.cumsum(sizes + 1) - 1
        counts = np.delete(np.diff(pointers), ends[:-1])
        rows = np.repeat(offsets_of(heights)[row_nodes] - offsets_of(sizes)[:-1], sizes)
        rows = np.repeat((rows + np.arange(len(rows))).astype(index), counts)
        columns: Array = np.concatenate([m.indices for m in matrices]).astype(index, copy=False)
        widths = np.repeat(self.widths[column_nodes].astype(index), pointers[ends])
        if len(bad := np.flatnonzero((columns < 0) | (columns >= widths))):
            k, row = self._locate(heights, rows[bad[0]])
            raise InputError(f"node {k}: row {row} of {name} has an index outside the matrix")
        del widths
        columns += np.repeat(offsets_of(self.widths)[column_nodes].astype(index), pointers[ends])
        values = np.concatenate([m.data for m in matrices])
        if values.dtype.kind not in "biuf":
            raise OperandError(f"{name} holds {values.dtype}, not real numbers")
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            k, row = self._locate(heights, rows[bad[0]])
            raise InputError(f"node {k}: row {row} of {name} has {values[bad[0]]}")
        whole = scipy.sparse.csr_array((values.astype(float, copy=False), (rows, columns)), shape)
        whole.eliminate_zeros()
        return whole

    def _symmetric(self, parts: list[_Placed]) -> Any:
        Q = self._assembled(parts, self.widths, "Q")
        if entry := asymmetric_entry(Q):
            k, row = self._locate(self.widths, entry[0])
            raise InputError(f"node {k}: Q is not symmetric in row {row}; give both triangles")
        return (Q + Q.T) / 2

    def _bounds(self, nodes: list[Node], prefix: str, sizes: Array) -> tuple[Array, Array]:
        lower, upper = (
            self._joined([getattr(node, name) for node in nodes], name, sizes, absent)
            for name, absent in ((f"{prefix}lower", -math.inf), (f"{prefix}upper", math.inf))
        )
        if len(crossed := np.flatnonzero(cross(lower, upper))):
            (k, i), low, high = (
                self._locate(sizes, crossed[0]),
                lower[crossed[0]],
                upper[crossed[0]],
            )
            raise InputError(
                f"node {k}: the bounds cross, {prefix}lower[{i}] = {low} > "
                f"{prefix}upper[{i}] = {high}: no point lies between them"
            )
        return np.minimum(lower, upper), upper

    def _joined(self, parts: list[Any], name: str, sizes: Array, absent: float | None) -> Array:
        whole, offsets = np.empty(sizes.sum()), offsets_of(sizes).tolist()
        for i, part in enumerate(parts):
            start, stop = offsets[i], offsets[i + 1]
            try:
                given: Any = absent if part is None else part
                is_number = isinstance(given, numbers.Real) or np.ndim(given) == 0
                if not is_number and len(given) != stop - start:
                    raise ShapeError(f"it has {len(given)} entries, not {stop - start}")
                if np.dtype(getattr(given, "dtype", float)).kind == "c":
                    raise OperandError("it is complex")
                whole[start:stop] = given
            except (TypeError, ValueError) as error:
                raise ShapeError(f"node {self._held[i]}: {name} does not fit: {error}") from None
        if len(bad := np.flatnonzero(~np.isfinite(whole) & (whole != absent))):
            k, i = self._locate(sizes, bad[0])
            raise InputError(f"node {k}: {name}[{i}] cannot be {whole[bad[0]]}")
        return whole

    def _check_names(self, what: str, names: list[Any], sizes: Array) -> None:
        checked = {id(None)}  # nodes often share one list
        for k, own, size in zip(self._held, names, sizes.tolist(), strict=True):
            if id(own) not in checked:
                checked.add(id(own))
                if not _is_list(own) or len(set(own)) != len(own):
                    raise InputError(f"node {k}: {what} must be a list of distinct names")
            if own is not None and len(own) != size:
                raise ShapeError(f"node {k}: {what} has {len(own)} names, not {size}")

    def _locate(self, sizes: Array, position: int) -> tuple[int, int]:
        """The node of an entry of this rank's, and its number there."""
        offsets = offsets_of(sizes)
        i = int(np.searchsorted(offsets, position, "right")) - 1
        return self._held[i], int(position - offsets[i])


def _is_list(given: Any) -> bool:
    return bool(np.iterable(given))


def _checked(node: Any, k: int, sums: int) -> Node:
    if not isinstance(node, Node):
        raise OperandError(f"node({k}) must return a problems.Node, not a {type(node).__name__}")
    if not isinstance(node.links, list | tuple):
        raise OperandError(f"node {k}: links is a list of matrices, the parent's first")
    if not isinstance(node.weights, list | tuple) or len(node.weights) not in (0, sums):
        raise ShapeError(f"node {k}: weights is a list with an item for each of the {sums} sums")
    return node


def shared_data(nesting: Nesting, held: HeldNodes) -> dict[str, list[Array]]:
    """The numbers of each node that other ranks hold too. They are rounded, since a function that
    makes many nodes at once may round by how many it is asked for."""
    tops, lefts, found = offsets_of(held.heights), offsets_of(held.widths), {}
    for i in np.flatnonzero(np.isin(nesting.held, nesting.shared)):
        rows, columns = slice(*tops[i : i + 2]), slice(*lefts[i : i + 2])
        Q = np.empty(0) if held.Q is None else held.Q[columns].data
        parts = [held.A[rows].data, Q, held.row_lower[rows], held.row_upper[rows]]
        parts += [own[columns] for own in (held.c, held.lower, held.upper, *held.weights)]
        with np.errstate(over="ignore", under="ignore"):
            found[f"node({nesting.held[i]})"] = [part.astype(np.float32) for part in parts]
    return found


def _copied(node: Node, k: int) -> Node:
    """The next call may well fill the same arrays again."""
    arrays = "c", "row_lower", "row_upper", "lower", "upper"
    return replace(
        node,
        A=_rows(node.A, k, "A"),
        links=[_rows(link, k, f"links[{level}]") for level, link in enumerate(node.links)],
        Q=_rows(node.Q, k, "Q"),
        weights=[*map(copy.copy, node.weights)],
        **{name: copy.copy(getattr(node, name)) for name in arrays},
    )


def _rows(given: Any, k: int, name: str) -> _Rows | None:
    if given is None:
        return None
    if hasattr(given, "tocsr") and given.ndim == 2:
        rows = given.tocsr()
        return _Rows(rows.shape, rows.indptr.copy(), rows.indices.copy(), rows.data.copy())
    try:
        dense = np.asarray(given)
    except ValueError:
        dense = np.empty(0)
    if dense.ndim != 2 or dense.dtype.kind not in "biufc":
        raise OperandError(f"node {k}: {name} must be a two-dimensional array of numbers")
    i, j = dense.nonzero()
    return _Rows(dense.shape, np.searchsorted(i, np.arange(len(dense) + 1)), j, dense[i, j])


def _check_shape(matrix: Any, shape: tuple[int, int], k: int, name: str) -> None:
    if matrix.shape != shape:
        raise ShapeError(
            "node {}: {} is {} x {}, not {} x {}".format(k, name, *matrix.shape, *shape)
        )
