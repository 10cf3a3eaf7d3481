"""A symmetric matrix that is split by rows, with its vectors split alike."""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from opdsl.distribution import layouts
from opdsl.distribution.pieces import Ranges, default_edges
from opdsl.graph.expressions import entries, on_layout, stored
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError, ShapeError
from opdsl.kernels.fused.drivers import EXACT
from opdsl.kernels.fused.forms import FLOAT32, FLOAT64
from opdsl.kernels.products import submatrices
from opdsl.kernels.products.dense import DenseBlock
from opdsl.kernels.products.sparse import SparseBlock
from opdsl.language.creation import vector
from opdsl.language.vectors import Vector
from opdsl.matrices import construction
from opdsl.matrices.matrix import LocalMatrix, Matrix
from opdsl.matrices.probing import vector_of
from opdsl.matrices.split_rows import SplitRows, dealt_rows
from opdsl.mpi.comm import Communicator, communicator
from opdsl.mpi.same_data import called

_CHUNK = 2**20  # entries of a dense matrix that are copied at a time


class Symmetric(SplitRows):
    """Rank r holds the rows `edges[r]:edges[r + 1]`, and those entries of x and of `Q @ x`.

    With `exact`, reductions over the layout do not depend on the edges.
    """

    __array_ufunc__ = None

    def __init__(
        self, rows: LocalMatrix, comm: Communicator, edges: Array, exact: bool = False
    ) -> None:
        super().__init__(rows, comm, edges)
        piece = Ranges.between(edges)
        self.shape, self.dtype = (self.width, self.width), rows.values.dtype
        self.layout = layouts.layout_of(comm, [replace(piece, block=EXACT) if exact else piece])

    def __repr__(self) -> str:
        kind = "sparse" if isinstance(self.rows, SparseBlock) else "dense"
        return f"<{kind} symmetric {self.shape[0]} x {self.shape[1]} matrix on {self.comm}>"

    def __reduce__(self) -> tuple[Any, ...]:
        self.comm.require_picklable()
        rows = self.rows
        return symmetric, (rows.columns if isinstance(rows, DenseBlock) else self.to_scipy(),)

    @property
    def T(self) -> "Symmetric":
        return self

    def __matmul__(self, x: Any) -> Vector:
        if len(x) != self.shape[0]:
            raise ShapeError(f"Q has {self.shape[0]} columns but the vector has {len(x)} entries")
        return self.times(vector(x, layout=self.layout, dtype=FLOAT64), Counter())

    __rmatmul__ = __matmul__

    def __neg__(self) -> "Symmetric":
        rows = self.numbered_globally()
        if isinstance(rows, DenseBlock):
            return Symmetric(DenseBlock(-rows.columns), self.comm, self.edges)
        return Symmetric(replace(rows, values=-rows.values), self.comm, self.edges)

    def times(self, x: Vector, counts: Counter[str], moved: Array | None = None) -> Vector:
        """Q x, with its messages and bytes added to `counts`. `moved` is as in `Halo.extend`."""
        result = self.layout.allocate(FLOAT64)
        self.multiply(self.local(x), result.array, counts, moved)
        return stored(result, self.layout)  # type: ignore[no-any-return]

    def times_extended(self, extended: Array) -> Vector:
        """This rank's rows times the entries that it has. No other rank takes part."""
        result = self.layout.allocate(FLOAT64)
        if self.layout.local_size:
            self.rows.multiply_transposed(extended, result.array)
        return stored(result, self.layout)  # type: ignore[no-any-return]

    def local(self, x: Vector) -> Array:
        """This rank's entries of x, to read at once."""
        return entries(on_layout(x if x.dtype == FLOAT64 else x.astype(FLOAT64), self.layout))

    def from_local(self, part: Array) -> Vector:
        """A vector with a copy of this rank's entries. No other rank takes part."""
        return vector_of(part, self.layout, part.dtype)

    def entry_count(self) -> int:
        """How many entries are stored. Collective."""
        return self.comm.total(len(self.rows.values))

    @cached_property
    def diagonal(self) -> Vector:
        rows, shift = self.rows, self.halo.own.start
        if isinstance(rows, DenseBlock):
            return self.from_local(rows.columns.diagonal(shift).astype(FLOAT64))
        return self.from_local(submatrices.diagonal(rows, shift))

    @cached_property
    def row_sizes(self) -> Vector:
        """The sum of the magnitudes in each row."""
        return self.from_local(_sizes(self.rows))

    @cached_property
    def weights(self) -> Vector:
        """The scale of each variable's curvature: the diagonal, where that is positive."""
        diagonal, sizes = abs(self.local(self.diagonal)), self.local(self.row_sizes)
        if not diagonal.all():
            diagonal = np.where(diagonal > 0, diagonal, np.where(sizes > 0, sizes, 1.0))
        return self.from_local(diagonal)

    def cut_at(self, edges: Array, exact: bool) -> "Symmetric":
        """The same matrix with other edges. Collective."""
        if np.array_equal(edges, self.edges) and not exact:
            return self
        rows = dealt_rows(self.comm, self.numbered_globally(), self.edges, edges)
        return Symmetric(rows, self.comm, edges, exact)

    def to_scipy(self) -> Any:
        """The whole matrix as a `scipy.sparse.csc_array`, on every rank."""
        return construction.from_row_blocks(
            self.numbered_globally().transposed(), self.comm
        ).to_scipy()


def symmetric(data: Any, comm: Any = None, name: str = "Q") -> Symmetric:
    """A checked copy of a NumPy, SciPy or opdsl matrix. Collective.

    Mirrored entries may differ by rounding, and are then averaged.
    """
    if isinstance(data, Symmetric):
        if comm is None or communicator(comm) is data.comm:
            return data
        data = data.to_scipy()
    with called(name):
        A = construction.as_matrix(data, comm, "columns")
    if A.shape[0] != A.shape[1]:
        raise ShapeError(f"{name} must be square, not {A.shape[0]} x {A.shape[1]}")
    check_entries(A, name)
    edges = default_edges(A.shape[0], A.comm.size)
    rows = construction.as_matrix(A.T, None, "columns").block
    with A.comm.together():
        rows = _averaged(rows, A.block, int(edges[A.comm.rank]), name)
    return Symmetric(rows, A.comm, edges)


def zero_matrix(n: int, comm: Communicator) -> Symmetric:
    edges = default_edges(n, comm.size)
    offsets = np.zeros(np.diff(edges)[comm.rank] + 1, np.int64)
    return Symmetric(SparseBlock.blank(n, offsets, FLOAT64), comm, edges)


def check_entries(A: Matrix, name: str) -> None:
    if place := A.first_non_finite:
        raise InputError("{}[{}, {}] is {}; it must be a finite number".format(name, *place))


def rounding_of(dtype: np.dtype[Any]) -> float:
    """The relative error that the making of a matrix of this type can explain."""
    return 1e-5 if dtype == FLOAT32 else 1e-10


def _averaged(rows: Any, columns: Any, top: int, name: str) -> LocalMatrix:
    """The mean of this rank's rows and its columns, which must agree."""
    is_dense = isinstance(rows, DenseBlock)
    arrays = ("columns",) if is_dense else ("starts", "rows", "values")
    if all(np.array_equal(getattr(rows, array), getattr(columns, array)) for array in arrays):
        return DenseBlock(rows.columns.copy()) if is_dense and min(rows.shape) == 1 else rows
    one, other = (b.columns if is_dense else b.to_scipy().T for b in (rows, columns))
    gaps = abs(one - other)
    largest = gaps.max(axis=1) if is_dense else gaps.max(axis=1).toarray().ravel()
    if len(bad := np.flatnonzero(largest > rounding_of(one.dtype) * _sizes(rows))):
        i = int(bad[0])
        j = int(gaps[[i]].argmax())
        raise InputError(
            f"{name} is not symmetric: {name}[{top + i}, {j}] is {one[i, j]} but "
            f"{name}[{j}, {top + i}] is {other[i, j]}; give both triangles"
        )
    mean = one / 2 + other / 2
    if is_dense:
        return DenseBlock(mean)
    values = mean.data.astype(one.dtype, copy=False)
    return SparseBlock.checked(rows.height, mean.indptr, mean.indices, values, copy=False)


def _sizes(rows: LocalMatrix) -> Array:
    height, width = rows.shape
    if isinstance(rows, SparseBlock):
        return submatrices.sizes(rows)
    sizes, step = np.empty(width), max(1, _CHUNK // height)
    with np.errstate(over="ignore"):
        for j in range(0, width, step):
            sizes[j : j + step] = abs(rows.columns[j : j + step].astype(FLOAT64)).sum(axis=1)
    return sizes
