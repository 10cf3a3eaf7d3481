"""A matrix whose parts lie on the ranks, and its products with vectors."""

from functools import cached_property
from typing import Any

import numpy as np

from opdsl import reductions
from opdsl.expressions import Term, as_array, entries, on_layout, stored
from opdsl.functions import isfinite
from opdsl.kernels.buffer import Array
from opdsl.kernels.dense import DenseBlock
from opdsl.kernels.errors import ShapeError
from opdsl.kernels.forms import FLOAT64
from opdsl.kernels.sparse import SparseBlock
from opdsl.layouts import Layout
from opdsl.vectors import Vector

Block = DenseBlock | SparseBlock


class Matrix:
    """A constant matrix, dense or sparse. Make one with `od.matrix`.

    `A @ x` has the layout `A.row_layout`, and `A.T @ r` has `A.column_layout`. Operands in those
    layouts are used where they lie. Products are collective.
    """

    __array_ufunc__ = None  # makes `array @ A` come to us

    def __init__(self, block: Block, row_layout: Layout, column_layout: Layout) -> None:
        self.block, self.row_layout, self.column_layout = block, row_layout, column_layout
        self.comm = row_layout.comm
        self.shape = row_layout.size, column_layout.size
        self.dtype = block.values.dtype

    def __repr__(self) -> str:
        kind = "sparse" if isinstance(self.block, SparseBlock) else "dense"
        return f"<{kind} {self.shape[0]} x {self.shape[1]} matrix of {self.dtype} on {self.comm}>"

    @property
    def T(self) -> "Transposed":
        return Transposed(self)

    def __matmul__(self, x: Any) -> Vector:
        local, dtype = self._operand(x, transposed=False)
        result = self.row_layout.allocate(FLOAT64)
        self.block.multiply(local, result.array, skip_zeros=self.first_non_finite is None)
        self.comm.allreduce(result.array)
        return _as_type(stored(result, self.row_layout), dtype)

    def __rmatmul__(self, r: Any) -> Vector:
        local, dtype = self._operand(r, transposed=True)
        result = self.column_layout.allocate(FLOAT64)
        self.block.multiply_transposed(local, result.array)
        return _as_type(stored(result, self.column_layout), dtype)

    def to_scipy(self) -> Any:
        """The whole matrix as a `scipy.sparse.csc_array`, on every rank. Collective."""
        import scipy.sparse

        return scipy.sparse.hstack(self.comm.collect(self.block.to_scipy()), format="csc")

    def column_squares(self) -> Vector:
        """The squared norm of each column."""
        return +self._column_squares

    @cached_property
    def first_non_finite(self) -> tuple[int, int, float] | None:
        """The row, column and value of the first NaN or infinity. Collective when first asked."""
        if reductions.all(isfinite(self._column_squares)):
            return None
        own = []
        if len(bad := np.flatnonzero(~np.isfinite(self.block.values))):
            row, column = self.block.place_of(int(bad[0]))
            row, column = self.row_layout.indices()[row], self.column_layout.indices()[column]
            own.append((int(column), int(row), float(self.block.values[bad[0]])))
        found = sorted(place for places in self.comm.collect(own) for place in places)
        return (found[0][1], found[0][0], found[0][2]) if found else None

    @cached_property
    def _column_squares(self) -> Vector:
        squares = self.column_layout.allocate(FLOAT64)
        self.block.column_squares(squares.array)
        return stored(squares, self.column_layout)  # type: ignore[no-any-return]

    def _operand(self, x: Any, transposed: bool) -> tuple[Array, np.dtype[Any]]:
        """This rank's entries of x as float64, and the type of the product."""
        layout = self.row_layout if transposed else self.column_layout
        if not isinstance(x, Term):
            array, dtype = as_array(x)
            self._check_length(len(array), transposed)
            x = stored(layout.take(array, dtype), layout)
        self._check_length(len(x), transposed)
        dtype = np.result_type(self.dtype, x.dtype)
        return entries(on_layout(_as_type(x, FLOAT64), layout)), dtype

    def _check_length(self, length: int, transposed: bool) -> None:
        needed, other = self.shape if transposed else self.shape[::-1]
        if length != needed:
            hint = f"; did you mean {'A' if transposed else 'A.T'} @ x?" if length == other else ""
            side = "rows" if transposed else "columns"
            raise ShapeError(f"A has {needed} {side} but the vector has {length} entries{hint}")


class Transposed:
    """`A.T`: the same storage, multiplied from the other side."""

    __array_ufunc__ = None

    def __init__(self, original: Matrix) -> None:
        self.T = original
        self.shape, self.dtype = original.shape[::-1], original.dtype
        self.row_layout, self.column_layout = original.column_layout, original.row_layout

    def __repr__(self) -> str:
        return f"{self.T!r}.T"

    def __matmul__(self, r: Any) -> Vector:
        return self.T.__rmatmul__(r)

    def __rmatmul__(self, x: Any) -> Vector:
        return self.T @ x

    def to_scipy(self) -> Any:
        return self.T.to_scipy().T.tocsc()


def _as_type(x: Vector, dtype: np.dtype[Any]) -> Vector:
    return x if x.dtype == dtype else x.astype(dtype)
