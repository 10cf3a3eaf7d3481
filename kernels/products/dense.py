"""One rank's part of a dense matrix, and its products."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.products import dense_products as products
from opdsl.kernels.products.reproducible_sums import Sums
from opdsl.kernels.runtime.launch import Bound, Kernel
from opdsl.kernels.runtime.thread_pool import parts_for

_GRAIN = 50_000  # the entries that pay for a thread
_BLAS_ENTRIES = 2**20  # copied for BLAS at a time
_TILE = 32


@dataclass(frozen=True, eq=False)
class DenseBlock:
    """`columns[j]` is column j: a C-contiguous array of float64 or float32."""

    columns: Array

    @classmethod
    def of(cls, array: Array, dtype: np.dtype[Any], copy: bool) -> Self:
        """From a 2-D array in any order. Without `copy`, one stored by columns is used as it is."""
        if array.flags.c_contiguous and not array.flags.f_contiguous and array.dtype == dtype:
            columns = np.empty(array.shape[::-1], dtype)
            _transpose.in_parts(parts_for(array.size // _GRAIN), array, columns)
            return cls(columns)
        return cls(np.array(array.T, dtype, order="C", copy=copy or None))

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[1], self.columns.shape[0]

    @property
    def values(self) -> Array:
        return self.columns.reshape(-1)

    def multiply(self, x: Array, out: Array, skip_zeros: bool, in_order: bool = False) -> None:
        """out = A x. Skipping the zeros of x is right only where A is finite.

        With `in_order`, an entry's bits depend on its row and x alone.
        """
        parts, spares = self._sharing(in_order)
        spare = np.empty((spares, len(out)))
        products.multiply.in_parts(parts, self.columns, int(skip_zeros), spare, x, out)
        for partial in spare:
            out += partial

    def bound_product(self, skip_zeros: bool, in_order: bool = False) -> Bound | None:
        """`multiply` as one launch, unless its threads need sums of their own."""
        parts, spares = self._sharing(in_order)
        leading = self.columns, int(skip_zeros), np.empty((0, 0))
        return None if spares else products.multiply.bound(parts, *leading)

    def bound_transposed_product(self) -> Bound:
        return products.multiply_transposed.bound(self._parts(), self.columns)

    def multiply_transposed(self, r: Array, out: Array) -> None:
        """out = A'r. An entry's bits depend on its column and r alone."""
        products.multiply_transposed.in_parts(self._parts(), self.columns, r, out)

    def multiply_several(self, X: Array, out: Array, transposed: bool) -> None:
        """out = A X or A'X by BLAS, where X and out are C-contiguous and have two dimensions."""
        left = self.columns if transposed else self.columns.T
        is_widened = left.dtype != X.dtype
        step = max(1, _BLAS_ENTRIES // max(1, len(X)) if is_widened else len(left))
        with np.errstate(all="ignore"):
            for top in range(0, len(left), step):
                np.matmul(left[top : top + step], X, out=out[top : top + step])

    def column_squares(self, out: Array) -> None:
        products.column_squares.in_parts(self._parts(), self.columns, out)

    def row_sums(self, x: Array, block: int, skip_zeros: bool) -> Sums:
        """A x, in a form that does not depend on cuts at multiples of `block` columns."""
        parts = self._parts()
        sums, room = Sums(self.shape[0], parts), np.empty((parts, self.shape[0]))
        arguments = self.columns, x, block, sums.words, room, int(skip_zeros)
        products.multiply_binned.in_parts(parts, *arguments)
        return sums

    def column_sums(self, r: Array | None, block: int) -> Sums:
        """A'r, or without r the squares, whatever the cuts at multiples of `block` rows."""
        sums, parts = Sums(self.shape[1]), self._parts()
        if r is None:
            products.column_squares_binned.in_parts(parts, self.columns, block, sums.words)
        else:
            products.multiply_transposed_binned.in_parts(parts, self.columns, r, block, sums.words)
        return sums

    def holding(self, values: Array) -> Self:
        """Other values in the same places."""
        return type(self)(values.reshape(self.columns.shape))

    def scaled(self, factors: Array, axis: int) -> Self:
        """With a factor for each row if the axis is 0, and else for each column."""
        with np.errstate(all="ignore"):
            return self.holding(self.columns * (factors[:, None] if axis else factors))

    def largest(self, axis: int, sign: float) -> tuple[Array, Array]:
        """Along an axis, the largest entry times the sign, and how many there are."""
        extreme = np.max if sign > 0 else np.min
        largest = sign * extreme(self.columns, 1 - axis, initial=-sign * np.inf).astype(float)
        return largest, np.full(len(largest), self.shape[axis])

    def entries_in(self, rows: Array) -> Array:
        """Each column's entry in the row given for it; zero if that lies outside."""
        found, inside = np.zeros(len(rows)), np.flatnonzero((rows >= 0) & (rows < self.shape[0]))
        found[inside] = self.columns[inside, rows[inside]]
        return found

    def take(self, indices: Array) -> "DenseBlock":
        return DenseBlock(self.columns.take(indices, axis=0))

    def transposed(self) -> "DenseBlock":
        return DenseBlock.of(self.columns, self.columns.dtype, copy=False)

    def gram(self, indices: Array) -> Array:
        """The inner products of these columns."""
        total = np.zeros((len(indices), len(indices)))
        step = max(len(indices), _BLAS_ENTRIES // max(1, len(indices)))
        for top in range(0, self.shape[0], step):
            band = self.columns[indices, top : top + step].astype(np.float64, copy=False)
            with np.errstate(all="ignore"):
                total += band @ band.T
        return total

    def place_of(self, position: int) -> tuple[int, int]:
        """The row and column of `values[position]`."""
        return position % self.shape[0], position // self.shape[0]

    def to_scipy(self) -> Any:
        import scipy.sparse

        return scipy.sparse.csc_array(self.columns.T)

    def _sharing(self, in_order: bool) -> tuple[int, int]:
        """The threads for A x, and how many of them need a sum of their own."""
        (rows, columns), parts = self.shape, self._parts()
        return parts, 0 if in_order or rows > columns else parts - 1

    def _parts(self) -> int:
        return parts_for(self.columns.size // _GRAIN)


@Kernel
def _transpose(part: int, parts: int, source: Array, target: Array) -> None:
    rows, columns = source.shape
    tiles = -(-columns // _TILE)
    for tile in range(tiles * part // parts, tiles * (part + 1) // parts):
        for top in range(0, rows, _TILE):
            for j in range(tile * _TILE, min(columns, (tile + 1) * _TILE)):
                for i in range(top, min(rows, top + _TILE)):
                    target[np.uint64(j), np.uint64(i)] = source[np.uint64(i), np.uint64(j)]
