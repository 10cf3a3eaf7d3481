"""One rank's part of a sparse matrix, by columns, and its products."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError
from opdsl.kernels.launch import Kernel
from opdsl.kernels.pool import parts_for

_GRAIN = 20_000  # the nonzeros that pay for a thread
_COLUMN_COST = 4  # starting on a column takes as long as this many nonzeros
_CANONICAL, _UNORDERED, _BROKEN = range(3)


def index_type(extent: int) -> type[np.uint32] | type[np.uint64]:
    """Unsigned, which spares compiled code the test for a negative index."""
    return np.uint32 if extent < 2**32 else np.uint64


@dataclass(frozen=True, eq=False)
class SparseBlock:
    """Column j has `values[k]` in row `rows[k]` for k in `starts[j]:starts[j + 1]`.

    `starts` is uint64 and begins at 0. `rows` is of `index_type(height)`, strictly ascending in
    each column. Compiled code trusts all this: data from outside comes in through `checked`.
    """

    height: int
    starts: Array
    rows: Array
    values: Array

    @classmethod
    def checked(cls, height: int, starts: Array, rows: Array, values: Array, copy: bool) -> Self:
        """From CSC arrays with any integer indices, which may be unsorted or repeated."""
        starts = np.asarray(starts, np.int64).view(np.uint64)
        rows = np.ascontiguousarray(rows)
        state = _BROKEN
        if len(rows) == len(values) and len(starts) and starts[0] == 0 and starts[-1] == len(rows):
            state = _inspect(height, starts, rows)
        if state == _BROKEN:
            raise InputError("the sparse matrix is damaged: an index points outside it")
        if state == _UNORDERED:
            import scipy.sparse

            arrays = values, rows.astype(np.int64), starts.astype(np.int64)
            ordered = scipy.sparse.csc_array(arrays, (height, len(starts) - 1), copy=True)
            ordered.sum_duplicates()
            return cls.checked(height, ordered.indptr, ordered.indices, ordered.data, False)
        index = np.dtype(index_type(height))
        rows = rows.view(index) if rows.itemsize == index.itemsize else rows.astype(index)
        arrays = [np.array(a, order="C", copy=copy or None) for a in (starts, rows, values)]
        return cls(height, *arrays)

    @classmethod
    def from_rows(cls, width: int, starts: Array, columns: Array, values: Array) -> Self:
        """From CSR arrays whose indices are known to be in range, with none repeated in a row."""
        height = len(starts) - 1
        by_columns = np.zeros(width + 2, np.uint64)
        rows, moved = np.empty(len(values), index_type(height)), np.empty_like(values)
        _transpose(starts, columns, values, by_columns, rows, moved)
        return cls(height, by_columns[:-1], rows, moved)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, len(self.starts) - 1

    def multiply(self, x: Array, out: Array, skip_zeros: bool) -> None:
        """out = A x. Skipping the zeros of x is right only where A is finite."""
        parts = parts_for(
            min(len(self.values) // _GRAIN, len(self.values) // (4 * self.height + 1))
        )
        partial = out.reshape(1, self.height) if parts == 1 else np.empty((parts, self.height))
        _multiply.in_parts(parts, self.starts, self.rows, self.values, x, partial, int(skip_zeros))
        if parts > 1:
            partial.sum(axis=0, out=out)

    def multiply_transposed(self, r: Array, out: Array) -> None:
        """out = A'r. An entry's bits depend on its column and r alone."""
        _multiply_transposed.in_parts(self._parts(), self.starts, self.rows, self.values, r, out)

    def column_squares(self, out: Array) -> None:
        _column_squares.in_parts(self._parts(), self.starts, self.values, out)

    def place_of(self, position: int) -> tuple[int, int]:
        """The row and column of `values[position]`."""
        return int(self.rows[position]), int(np.searchsorted(self.starts, position, "right")) - 1

    def to_scipy(self) -> Any:
        import scipy.sparse

        index = np.int32 if max(*self.shape, len(self.values)) < 2**31 else np.int64
        arrays = self.values.copy(), self.rows.astype(index), self.starts.astype(index)
        return scipy.sparse.csc_array(arrays, self.shape)

    def _parts(self) -> int:
        return parts_for(len(self.values) // _GRAIN)


def first_column(starts: Array, part: int, parts: int) -> Any:
    """Where a part begins, when columns are shared out by their work."""
    low, high = 0, len(starts) - 1
    wanted = (np.int64(starts[high]) + _COLUMN_COST * high) * part // parts
    while low < high:
        middle = (low + high) // 2
        if np.int64(starts[middle]) + _COLUMN_COST * middle < wanted:
            low = middle + 1
        else:
            high = middle
    return np.uint64(low)


@Kernel
def _inspect(height: int, starts: Array, rows: Array) -> int:
    """Counts over all entries at once: a loop for each short column would be slow."""
    outside = descents = 0
    for k in range(np.uint64(len(rows))):
        outside |= (np.int64(rows[k]) < 0) | (np.int64(rows[k]) >= height)
    for k in range(np.uint64(1), np.uint64(len(rows))):
        descents += rows[k] <= rows[k - np.uint64(1)]
    for j in range(np.uint64(1), np.uint64(len(starts))):
        start, before = starts[j], starts[j - np.uint64(1)]
        outside |= (start < before) | (start > np.uint64(len(rows)))
        if before < start < np.uint64(len(rows)):
            descents -= rows[start] <= rows[start - np.uint64(1)]
    return _BROKEN if outside else _UNORDERED if descents else _CANONICAL


@Kernel
def _transpose(
    starts: Array, columns: Array, values: Array, next_free: Array, rows: Array, moved: Array
) -> None:
    """`next_free` comes zeroed with two entries to spare, and ends as the columns' starts."""
    for k in range(len(columns)):
        next_free[np.int64(columns[k]) + 2] += np.uint64(1)
    for j in range(2, len(next_free)):
        next_free[j] += next_free[j - 1]
    for i in range(len(starts) - 1):
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            slot = np.uint64(columns[k]) + np.uint64(1)
            place = next_free[slot]
            rows[place], moved[place], next_free[slot] = i, values[k], place + np.uint64(1)


@Kernel
def _multiply(
    part: int,
    parts: int,
    starts: Array,
    rows: Array,
    values: Array,
    x: Array,
    out: Array,
    skip_zeros: int,
) -> None:
    y = out[part]
    for i in range(len(y)):
        y[i] = 0.0
    for j in range(first_column(starts, part, parts), first_column(starts, part + 1, parts)):
        factor = x[j]
        if factor != 0.0 or not skip_zeros:
            for k in range(starts[j], starts[j + np.uint64(1)]):
                y[rows[k]] += values[k] * factor


@Kernel
def _multiply_transposed(
    part: int, parts: int, starts: Array, rows: Array, values: Array, r: Array, out: Array
) -> None:
    one, two = np.uint64(1), np.uint64(2)
    for j in range(first_column(starts, part, parts), first_column(starts, part + 1, parts)):
        k, stop = starts[j], starts[j + one]
        even = odd = 0.0  # two sums, so that an addition need not wait for the last
        while k + one < stop:
            even += values[k] * r[rows[k]]
            odd += values[k + one] * r[rows[k + one]]
            k += two
        if k < stop:
            even += values[k] * r[rows[k]]
        out[j] = even + odd


@Kernel
def _column_squares(part: int, parts: int, starts: Array, values: Array, out: Array) -> None:
    for j in range(first_column(starts, part, parts), first_column(starts, part + 1, parts)):
        total = 0.0
        for k in range(starts[j], starts[j + np.uint64(1)]):
            total += np.float64(values[k]) * values[k]
        out[j] = total
