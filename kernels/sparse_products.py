"""The compiled products of a sparse block, whose arrays `SparseBlock` describes."""

from typing import Any

import numpy as np

from opdsl.kernels.binned import add, add_many, sum_at
from opdsl.kernels.buffer import Array
from opdsl.kernels.launch import Kernel
from opdsl.kernels.primitives import floats_at, on_stack

_COLUMN_COST = 4  # starting on a column takes as long as this many nonzeros
_BATCH = 256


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


def first_from_row(rows: Array, start: Any, stop: Any, row: int) -> Any:
    """The first position in `start:stop` whose row is at least `row`."""
    low, high = np.int64(start), np.int64(stop)
    while low < high:
        middle = (low + high) >> 1
        if np.int64(rows[middle]) < row:
            low = middle + 1
        else:
            high = middle
    return np.uint64(low)


@Kernel
def multiply(
    part: int,
    parts: int,
    starts: Array,
    rows: Array,
    values: Array,
    x: Array,
    out: Array,
    skip_zeros: int,
) -> None:
    """With a row of `out` for each part, parts share the columns; with one row, the rows."""
    m, by_rows = out.shape[1], len(out) < parts
    first, last = first_column(starts, part, parts), first_column(starts, part + 1, parts)
    top, bottom = 0, m
    if by_rows:
        first, last = np.uint64(0), np.uint64(len(x))
        top, bottom = m * part // parts, m * (part + 1) // parts
    y = out[part % len(out)]
    for i in range(np.uint64(top), np.uint64(bottom)):
        y[i] = 0.0
    for j in range(first, last):
        factor = x[j]
        if factor != 0.0 or not skip_zeros:
            start, stop = starts[j], starts[j + np.uint64(1)]
            if by_rows:
                start = first_from_row(rows, start, stop, top)
                stop = first_from_row(rows, start, stop, bottom)
            for k in range(start, stop):
                y[rows[k]] += values[k] * factor


@Kernel
def multiply_binned(
    part: int,
    parts: int,
    starts: Array,
    rows: Array,
    values: Array,
    x: Array,
    sums: Array,
    skip_zeros: int,
) -> None:
    for j in range(first_column(starts, part, parts), first_column(starts, part + 1, parts)):
        factor = x[j]
        if factor != 0.0 or not skip_zeros:
            for k in range(starts[j], starts[j + np.uint64(1)]):
                add(sum_at(sums, part, rows[k]), values[k] * factor)


@Kernel
def multiply_transposed(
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
def column_sums_binned(
    part: int, parts: int, starts: Array, rows: Array, values: Array, r: Array, sums: Array
) -> None:
    """A'r; with an empty r, the squared norms of the columns."""
    terms = floats_at(on_stack(_BATCH))
    for j in range(first_column(starts, part, parts), first_column(starts, part + 1, parts)):
        stop = np.int64(starts[j + np.uint64(1)])
        for start in range(np.int64(starts[j]), stop, _BATCH):
            count = min(_BATCH, stop - start)
            for t in range(count):
                k = np.uint64(start + t)
                terms[t] = values[k] * (r[rows[k]] if len(r) else np.float64(values[k]))
            add_many(sum_at(sums, 0, j), terms, count)


@Kernel
def column_squares(part: int, parts: int, starts: Array, values: Array, out: Array) -> None:
    for j in range(first_column(starts, part, parts), first_column(starts, part + 1, parts)):
        total = 0.0
        for k in range(starts[j], starts[j + np.uint64(1)]):
            total += np.float64(values[k]) * values[k]
        out[j] = total


@Kernel
def lower_gram(
    part: int,
    parts: int,
    starts: Array,
    rows: Array,
    values: Array,
    row_starts: Array,
    columns: Array,
    row_values: Array,
    out: Array,
) -> None:
    """Adds the lower triangle of A'A to `out`, given A by columns and by rows."""
    one = np.uint64(1)
    for column in range(part, len(out), parts):
        j, line = np.uint64(column), out[column]
        for k in range(starts[j], starts[j + one]):
            factor, place = np.float64(values[k]), row_starts[rows[k]]
            while columns[place] != j:  # the row has an entry in column j, which ends the walk
                line[columns[place]] += factor * row_values[place]
                place += one
            line[j] += factor * factor
