"""One rank's part of a dense matrix, and its products."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.launch import Kernel
from opdsl.kernels.pool import parts_for
from opdsl.kernels.primitives import add_in_any_order, on_stack, words_at

_GRAIN = 50_000  # the entries that pay for a thread
_ROWS_IN_CACHE = 2048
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

    def multiply(self, x: Array, out: Array, skip_zeros: bool) -> None:
        """out = A x. Skipping the zeros of x is right only where A is finite."""
        rows, columns = self.shape
        parts = parts_for(self.columns.size // _GRAIN)
        if parts == 1 or rows > columns:
            _multiply.in_parts(parts, self.columns, x, out.reshape(1, rows), int(skip_zeros))
        else:
            partial = np.empty((parts, rows))
            _multiply.in_parts(parts, self.columns, x, partial, int(skip_zeros))
            partial.sum(axis=0, out=out)

    def multiply_transposed(self, r: Array, out: Array) -> None:
        """out = A'r. An entry's bits depend on its column and r alone."""
        _multiply_transposed.in_parts(parts_for(self.columns.size // _GRAIN), self.columns, r, out)

    def column_squares(self, out: Array) -> None:
        _column_squares.in_parts(parts_for(self.columns.size // _GRAIN), self.columns, out)

    def place_of(self, position: int) -> tuple[int, int]:
        """The row and column of `values[position]`."""
        return position % self.shape[0], position // self.shape[0]

    def to_scipy(self) -> Any:
        import scipy.sparse

        return scipy.sparse.csc_array(self.columns.T)


@Kernel
def _transpose(part: int, parts: int, source: Array, target: Array) -> None:
    rows, columns = source.shape
    tiles = -(-columns // _TILE)
    for tile in range(tiles * part // parts, tiles * (part + 1) // parts):
        for top in range(0, rows, _TILE):
            for j in range(tile * _TILE, min(columns, (tile + 1) * _TILE)):
                for i in range(top, min(rows, top + _TILE)):
                    target[np.uint64(j), np.uint64(i)] = source[np.uint64(i), np.uint64(j)]


@Kernel
def _multiply(part: int, parts: int, A: Array, x: Array, out: Array, skip_zeros: int) -> None:
    """With a row of `out` for each part, parts share the columns; with one row, the rows."""
    n, m = A.shape
    first, last, top, bottom = 0, n, m * part // parts, m * (part + 1) // parts
    if len(out) > 1:
        first, last, top, bottom = n * part // parts, n * (part + 1) // parts, 0, m
    y = out[part % len(out)]
    four = words_at(on_stack(4))
    for start in range(top, bottom, _ROWS_IN_CACHE):
        rows = range(np.uint64(start), np.uint64(min(bottom, start + _ROWS_IN_CACHE)))
        for i in rows:
            y[i] = 0.0
        found = 0
        for j in range(first, last):
            four[found] = j
            found += x[j] != 0.0 or not skip_zeros
            if found == 4:
                a, b, c, d = A[four[0]], A[four[1]], A[four[2]], A[four[3]]
                xa, xb, xc, xd = x[four[0]], x[four[1]], x[four[2]], x[four[3]]
                for i in rows:
                    y[i] += (a[i] * xa + b[i] * xb) + (c[i] * xc + d[i] * xd)
                found = 0
        for k in range(found):
            a, xa = A[four[k]], x[four[k]]
            for i in rows:
                y[i] += a[i] * xa


@Kernel
def _multiply_transposed(part: int, parts: int, A: Array, r: Array, out: Array) -> None:
    n, m = A.shape
    first, last = n * part // parts, n * (part + 1) // parts
    # Four columns far apart: memory serves four long streams faster than one.
    quarter = -(-(last - first) // 4)
    for ja in range(first, first + quarter):
        jb, jc = min(ja + quarter, last - 1), min(ja + 2 * quarter, last - 1)
        jd = min(ja + 3 * quarter, last - 1)
        a, b, c, d = A[ja], A[jb], A[jc], A[jd]
        sa = sb = sc = sd = 0.0
        for i in range(np.uint64(m)):
            sa, sb = add_in_any_order(sa, a[i] * r[i]), add_in_any_order(sb, b[i] * r[i])
            sc, sd = add_in_any_order(sc, c[i] * r[i]), add_in_any_order(sd, d[i] * r[i])
        out[ja], out[jb], out[jc], out[jd] = sa, sb, sc, sd


@Kernel
def _column_squares(part: int, parts: int, A: Array, out: Array) -> None:
    n, m = A.shape
    for j in range(n * part // parts, n * (part + 1) // parts):
        column, total = A[j], 0.0
        for i in range(np.uint64(m)):
            total = add_in_any_order(total, np.float64(column[i]) * column[i])
        out[j] = total
