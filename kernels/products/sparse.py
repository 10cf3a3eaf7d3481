"""One rank's part of a sparse matrix, by columns, and its products."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.primitives import larger
from opdsl.kernels.errors import InputError
from opdsl.kernels.products import several_columns
from opdsl.kernels.products import sparse_products as products
from opdsl.kernels.products.reproducible_sums import Sums, Window
from opdsl.kernels.products.sparse_products import first_from_row
from opdsl.kernels.runtime.launch import Bound, Kernel
from opdsl.kernels.runtime.thread_pool import parts_for

_GRAIN = 20_000  # the nonzeros that pay for a thread
_CANONICAL, _UNORDERED, _BROKEN = range(3)


def index_type(extent: int) -> type[np.uint32] | type[np.uint64]:
    """Unsigned, which spares compiled code the test for a negative index."""
    return np.uint32 if extent < 2**32 else np.uint64


def is_canonical(height: int, starts: Array, rows: Array) -> bool:
    """Whether these arrays keep the promises of a `SparseBlock`."""
    return _state(height, starts, rows) == _CANONICAL


def offsets_of(counts: Array) -> Array:
    """Where runs of these lengths begin when laid end to end, and where the last ends."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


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
        starts = np.ascontiguousarray(starts, np.int64).view(np.uint64)
        rows = np.ascontiguousarray(rows)
        if rows.dtype not in (np.int32, np.int64, np.uint32, np.uint64):
            rows = rows.astype(np.int64)
        state = _state(height, starts, rows) if len(rows) == len(values) else _BROKEN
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
        kept = [np.array(a, order="C", copy=copy or None) for a in (starts, rows, values)]
        return cls(height, *kept)

    @classmethod
    def from_rows(cls, width: int, starts: Array, columns: Array, values: Array) -> Self:
        """From CSR arrays whose indices are known to be in range, with none repeated in a row."""
        height = len(starts) - 1
        by_columns = np.zeros(width + 2, np.uint64)
        rows, moved = np.empty(len(values), index_type(height)), np.empty_like(values)
        _transpose(starts, columns, values, by_columns, rows, moved)
        return cls(height, by_columns[:-1], rows, moved)

    @classmethod
    def blank(cls, height: int, offsets: Array, dtype: np.dtype[Any]) -> Self:
        """Zeroed room for columns that begin at these offsets, to be filled by `copy_runs`."""
        starts, size = offsets.view(np.uint64), int(offsets[-1])
        return cls(height, starts, np.zeros(size, index_type(height)), np.zeros(size, dtype))

    @property
    def offsets(self) -> Array:
        """`starts`, signed for arithmetic."""
        return self.starts.view(np.int64)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, len(self.starts) - 1

    def multiply(self, x: Array, out: Array, skip_zeros: bool, in_order: bool = False) -> None:
        """out = A x. Skipping the zeros of x is right only where A is finite.

        With `in_order`, an entry's bits depend on its row and x alone.
        """
        parts, spares = self.sharing(in_order)
        spare = np.empty((spares, len(out)))
        products.multiply.in_parts(
            parts, *self.arrays, *self._labels, int(skip_zeros), spare, x, out
        )
        for partial in spare:
            out += partial

    def bound_product(self, skip_zeros: bool, in_order: bool = False) -> Bound | None:
        """`multiply` as one launch, unless its threads need sums of their own."""
        parts, spares = self.sharing(in_order)
        leading = *self.arrays, *self._labels, int(skip_zeros), np.empty((0, 0))
        return None if spares else products.multiply.bound(parts, *leading)

    def bound_transposed_product(self) -> Bound:
        return products.multiply_transposed.bound(self.parts(), *self.arrays, *self._labels)

    def multiply_transposed(self, r: Array, out: Array) -> None:
        """out = A'r. An entry's bits depend on its column and r alone."""
        products.multiply_transposed.in_parts(self.parts(), *self.arrays, *self._labels, r, out)

    def multiply_several(self, X: Array, out: Array, transposed: bool) -> None:
        """out = A X or A'X, where X and out are C-contiguous and have two dimensions."""
        kernel = several_columns.multiply_transposed if transposed else several_columns.multiply
        parts = parts_for(len(self.values) * X.shape[1] // (4 * _GRAIN))
        kernel.in_parts(parts, *self.arrays, X, out)

    def column_squares(self, out: Array) -> None:
        products.column_squares.in_parts(self.parts(), self.starts, self.values, *self._labels, out)

    def row_sums(self, x: Array, window: Window, skip_zeros: bool) -> Sums:
        """A x, in a form that does not depend on any cuts."""
        parts = self.parts(8 * self.height)
        sums = Sums(self.height, parts, window)
        target = sums.words, sums.pairs, *window
        products.multiply_binned.in_parts(parts, *self.arrays, x, *target, int(skip_zeros))
        return sums

    def column_sums(self, r: Array | None, window: Window) -> Sums:
        """A'r, or without r the squares, in a form that does not depend on any cuts."""
        sums, r = Sums(self.shape[1], 1, window), np.empty(0) if r is None else r
        target = sums.words, sums.pairs, *window
        products.column_sums_binned.in_parts(self.parts(), *self.arrays, r, *target)
        return sums

    def holding(self, values: Array) -> Self:
        """Other values in the same places."""
        return replace(self, values=values)

    def scaled(self, factors: Array, axis: int) -> Self:
        """With a factor for each row if the axis is 0, and else for each column."""
        spread = np.repeat(factors, np.diff(self.offsets)) if axis else factors.take(self.rows)
        with np.errstate(all="ignore"):
            return self.holding(np.multiply(spread, self.values, out=spread))

    def largest(self, axis: int, sign: float) -> tuple[Array, Array]:
        """Along an axis, the largest stored entry times the sign, and how many are stored."""
        size = self.shape[1 - axis]
        largest, counts = np.full(size, -np.inf), np.zeros(size, np.int64)
        _largest(*self.arrays, axis, sign, largest, counts)
        return largest, counts

    def entries_in(self, rows: Array) -> Array:
        """Each column's entry in the row given for it; zero if that lies outside."""
        found = np.empty(len(rows))
        _entries_in(*self.arrays, rows, found)
        return found

    def seek(self, begin: Array, end: Array, row: int) -> Array:
        """In each run `begin[c]:end[c]` of one column, the first position from `row` on."""
        if not 0 < row < self.height:
            return begin if row <= 0 else end
        found = np.empty_like(begin)
        _seek(self.rows, begin, end, row, found)
        return found

    def copy_runs(
        self, begin: Array, end: Array, target: "SparseBlock", places: Array, shift: int = 0
    ) -> None:
        """Put each run `begin[c]:end[c]` at `places[c]` of the target, `shift` rows lower."""
        _copy_runs(self.rows, self.values, begin, end, shift, target.rows, target.values, places)

    def runs(self, begin: Array, end: Array, height: int, shift: int = 0) -> "SparseBlock":
        """A block with one column for each run."""
        made = SparseBlock.blank(height, offsets_of(end - begin), self.values.dtype)
        self.copy_runs(begin, end, made, made.offsets[:-1], shift)
        return made

    def take(self, indices: Array) -> "SparseBlock":
        return self.runs(self.offsets[indices], self.offsets[1:][indices], self.height)

    def transposed(self) -> "SparseBlock":
        return SparseBlock.from_rows(self.height, *self.arrays)

    def gram(self, indices: Array) -> Array:
        """The inner products of these columns."""
        chosen, lower = self.take(indices), np.zeros((len(indices), len(indices)))
        by_rows = chosen.transposed()
        products.lower_gram.in_parts(chosen.parts(), *chosen.arrays, *by_rows.arrays, lower)
        return lower + np.tril(lower, -1).T

    def place_of(self, position: int) -> tuple[int, int]:
        """The row and column of `values[position]`."""
        return int(self.rows[position]), int(np.searchsorted(self.starts, position, "right")) - 1

    def to_scipy(self) -> Any:
        import scipy.sparse

        index = np.int32 if max(*self.shape, len(self.values)) < 2**31 else np.int64
        arrays = self.values.copy(), self.rows.astype(index), self.starts.astype(index)
        return scipy.sparse.csc_array(arrays, self.shape)

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.starts, self.rows, self.values

    @cached_property
    def _labels(self) -> tuple[Array, Array]:
        """Only those of flat windows are ever touched, and take memory."""
        flat = np.empty(-(-self.shape[1] // products.WINDOW), np.uint8)
        labels = np.empty(len(self.values), np.uint8)
        products.label_windows.in_parts(self.parts(), self.starts, flat, labels)
        return flat, labels

    def sharing(self, in_order: bool) -> tuple[int, int]:
        """The threads for A x, and how many of them need a sum of their own."""
        if in_order or self.height > self.shape[1]:
            return self.parts(16 * self.shape[1]), 0
        parts = self.parts(4 * self.height)
        return parts, parts - 1

    def parts(self, overhead: int = 0) -> int:
        """How many threads pay, if each adds the cost of `overhead` nonzeros."""
        return parts_for(len(self.values) // max(_GRAIN, overhead))


def _state(height: int, starts: Array, rows: Array) -> int:
    if not (len(starts) and starts[0] == 0 and starts[-1] == len(rows)):
        return _BROKEN
    return _inspect(height, starts, rows)


@Kernel
def _inspect(height: int, starts: Array, rows: Array) -> int:
    """Counts over all entries at once: a loop for each short column would be slow."""
    one, size, backwards = np.uint64(1), np.uint64(len(rows)), 0
    for j in range(one, np.uint64(len(starts))):
        backwards |= starts[j] < starts[j - one]
    if backwards or len(rows) == 0:
        return _BROKEN if backwards else _CANONICAL
    lowest = highest = rows[0]
    descents = 0
    for k in range(one, size):
        lowest, highest = min(lowest, rows[k]), max(highest, rows[k])
        descents += rows[k] <= rows[k - one]
    if lowest < 0 or np.uint64(highest) >= np.uint64(height):
        return _BROKEN
    for j in range(one, np.uint64(len(starts))):  # a column may begin below the last one's end
        start = starts[j]
        if start == size:
            break
        descents -= (starts[j - one] < start) & (rows[start] <= rows[max(start, one) - one])
    return _UNORDERED if descents else _CANONICAL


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
def _largest(
    starts: Array, rows: Array, values: Array, axis: int, sign: float, out: Array, counts: Array
) -> None:
    for j in range(np.uint64(len(starts) - 1)):
        for k in range(starts[j], starts[j + np.uint64(1)]):
            line = np.uint64(rows[k]) if axis else j
            out[line] = larger(sign * values[k], out[line])
            counts[line] += 1


@Kernel
def _entries_in(starts: Array, rows: Array, values: Array, wanted: Array, out: Array) -> None:
    for j in range(len(out)):
        k = first_from_row(rows, starts[j], starts[j + 1], wanted[j])
        out[j] = values[k] if k < starts[j + 1] and np.int64(rows[k]) == wanted[j] else 0.0


@Kernel
def _seek(rows: Array, begin: Array, end: Array, row: int, out: Array) -> None:
    for c in range(len(out)):
        out[c] = first_from_row(rows, begin[c], end[c], row)


@Kernel
def _copy_runs(
    rows: Array,
    values: Array,
    begin: Array,
    end: Array,
    shift: int,
    new_rows: Array,
    new_values: Array,
    places: Array,
) -> None:
    for c in range(len(places)):
        place = np.uint64(places[c])
        for k in range(np.uint64(begin[c]), np.uint64(end[c])):
            new_rows[place], new_values[place] = np.int64(rows[k]) + shift, values[k]
            place += np.uint64(1)
