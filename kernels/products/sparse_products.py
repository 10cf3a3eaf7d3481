"""The compiled products of a sparse block, whose arrays `SparseBlock` describes."""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.primitives import (
    add_in_any_order,
    bits_of,
    bytes_at,
    floats_at,
    on_stack,
    prefetch,
    select,
    words_at,
)
from opdsl.kernels.products.reproducible_sums import add, in_window, sum_at, window_digits
from opdsl.kernels.runtime.launch import Kernel

_COLUMN_COST = 4  # starting on a column takes as long as this many nonzeros
_BATCH = 256
_GROUP = 32  # entries of x that are tested for zero at once
_SAMPLES, _DENSE = 32, 10  # x is dense if this many of its samples are nonzero
_AHEAD = 256  # nonzeros between a prefetch and its use

# Where columns are short, the end of each is a mispredicted branch that costs more than its
# entries. A window of such columns is flat: one loop takes its entries, each labelled with its
# column. A short column is summed in the same order there as anywhere else. Where most columns are
# as long as their neighbours, the ends are foreseen, and a sum is better kept in a register.
WINDOW = 256
LONG, _FLAT_MEAN, _FLAT_ALWAYS = 64, 8, 3
_SURPRISE = 16  # a change of length costs a plain loop what this many entries cost a flat one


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


def add_column(rows: Array, values: Array, start: Any, stop: Any, factor: Any, y: Array) -> None:
    """y += factor times a column, whose rows are distinct. So four can be read before any is
    written, which is twice as fast on a CPU that holds a load back behind a store."""
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    while start + four <= stop:
        a, b, c, d = rows[start], rows[start + one], rows[start + two], rows[start + three]
        y[a], y[b], y[c], y[d] = (
            y[a] + values[start] * factor,
            y[b] + values[start + one] * factor,
            y[c] + values[start + two] * factor,
            y[d] + values[start + three] * factor,
        )
        start += four
    for k in range(start, stop):
        y[rows[k]] += values[k] * factor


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
    flat: Array,
    labels: Array,
    skip_zeros: int,
    spare: Array,
    x: Array,
    out: Array,
) -> None:
    """With a `spare` row for each later part's sum, parts share the columns; else the rows."""
    first, last = np.uint64(0), np.uint64(len(x))
    top, bottom, y = len(out) * part // parts, len(out) * (part + 1) // parts, out
    if len(spare):
        first, last = first_column(starts, part, parts), first_column(starts, part + 1, parts)
        top, bottom, y = 0, len(out), spare[part - 1] if part else out
    clear(y, top, bottom)
    if bottom - top < len(y) or (skip_zeros and not is_dense(x)):
        add_columns(first, last, top, bottom, starts, rows, values, skip_zeros, x, y)
        return
    for window in range(np.int64(first) // WINDOW, -(-np.int64(last) // WINDOW)):
        left, right = _window(window, first, last)
        if flat[window]:
            factors = floats_at(x.ctypes.data + 8 * WINDOW * window)
            for k in range(starts[left], starts[right]):
                y[rows[k]] += values[k] * factors[labels[k]]
        else:
            add_columns(left, right, top, bottom, starts, rows, values, skip_zeros, x, y)


def is_dense(x: Array) -> bool:
    """By samples that are spread by the golden ratio, so that no period in x deceives them."""
    nonzeros = 0
    for k in range(_SAMPLES if len(x) else 0):
        nonzeros += x[np.uint64(((k * 40503) & 0xFFFF) * len(x) >> 16)] != 0.0
    return nonzeros >= _DENSE


def clear(y: Array, top: int, bottom: int) -> None:
    for i in range(np.uint64(top), np.uint64(bottom)):
        y[i] = 0.0


def add_columns(
    first: Any,
    last: Any,
    top: int,
    bottom: int,
    starts: Array,
    rows: Array,
    values: Array,
    skip_zeros: int,
    x: Array,
    y: Array,
) -> None:
    """Add to y[top:bottom] the terms of the columns first:last."""
    for group in range(np.int64(first), np.int64(last), _GROUP):
        for j in _columns_to_visit(x, group, np.int64(last), skip_zeros):
            factor = x[j]
            if factor != 0.0 or not skip_zeros:
                start, stop = starts[j], starts[j + np.uint64(1)]
                if bottom - top < len(y):
                    start = first_from_row(rows, start, stop, top)
                    stop = first_from_row(rows, start, stop, bottom)
                add_column(rows, values, start, stop, factor, y)


@Kernel
def multiply_binned(
    part: int,
    parts: int,
    starts: Array,
    rows: Array,
    values: Array,
    x: Array,
    sums: Array,
    pairs: Array,
    high: float,
    low: float,
    least: int,
    skip_zeros: int,
) -> None:
    first, last = first_column(starts, part, parts), first_column(starts, part + 1, parts)
    own = pairs[part].ctypes.data
    for group in range(np.int64(first), np.int64(last), _GROUP):
        for j in _columns_to_visit(x, group, np.int64(last), skip_zeros):
            factor, k, stop = x[j], starts[j], starts[j + np.uint64(1)]
            while k < stop and (factor != 0.0 or not skip_zeros):
                while k < stop and in_window(values[k] * factor, least):
                    pair = words_at(own + 16 * np.int64(rows[k]))
                    upper, lower = window_digits(values[k] * factor, high, low)
                    pair[0] += upper
                    pair[1] += lower
                    k += np.uint64(1)
                if k < stop:
                    add(sum_at(sums, part, rows[k]), values[k] * factor)
                    k += np.uint64(1)


def _columns_to_visit(x: Array, group: Any, last: Any, skip_zeros: int) -> range:
    """The columns of the group that begins here, or none if x is zero in all of them."""
    stop = min(last, group + _GROUP)
    if skip_zeros and stop == group + _GROUP:
        bits = 0
        for k in range(_GROUP):
            bits |= bits_of(x[np.uint64(group + k)])
        stop = stop if bits << 1 else group
    return range(np.uint64(group), np.uint64(stop))


@Kernel
def label_windows(part: int, parts: int, starts: Array, flat: Array, labels: Array) -> None:
    """Finds the flat windows, and gives each of their entries its column in the window."""
    n, one = len(starts) - 1, np.uint64(1)
    for window in range(part, len(flat), parts):
        first, last = np.uint64(window * WINDOW), np.uint64(min(n, (window + 1) * WINDOW))
        start, stop, longest = starts[first], starts[last], np.uint64(0)
        before, changes = np.uint64(0), 0
        for j in range(first, last):
            length = starts[j + one] - starts[j]
            longest, changes, before = max(longest, length), changes + (length != before), length
        count = np.int64(stop - start)
        pays = count <= min(_FLAT_MEAN * WINDOW, max(_FLAT_ALWAYS * WINDOW, _SURPRISE * changes))
        flat[window] = longest < LONG and pays
        if not flat[window]:
            continue
        # Eight labels at a time, without a branch; the next columns write over the excess.
        for j in range(first, last):
            k, end = starts[j], starts[j + one]
            if k + np.uint64(8) <= stop:
                for ahead in range(8):
                    labels[k + np.uint64(ahead)] = j - first
                k += np.uint64(8)
            while k < end:
                labels[k] = j - first
                k += one


@Kernel
def multiply_transposed(
    part: int,
    parts: int,
    starts: Array,
    rows: Array,
    values: Array,
    flat: Array,
    labels: Array,
    r: Array,
    out: Array,
) -> None:
    first, last = first_column(starts, part, parts), first_column(starts, part + 1, parts)
    for window in range(np.int64(first) // WINDOW, -(-np.int64(last) // WINDOW)):
        left, right = _window(window, first, last)
        if flat[window]:
            sums = _cleared(window, left, right, out)
            for k in range(starts[left], starts[right]):
                sums[labels[k]] += values[k] * r[rows[k]]
        else:
            start = starts[left]
            for j in range(left, right):
                stop = starts[j + np.uint64(1)]
                out[j], start = dot(rows, values, start, stop, r), stop


@Kernel
def column_squares(
    part: int, parts: int, starts: Array, values: Array, flat: Array, labels: Array, out: Array
) -> None:
    first, last = first_column(starts, part, parts), first_column(starts, part + 1, parts)
    for window in range(np.int64(first) // WINDOW, -(-np.int64(last) // WINDOW)):
        left, right = _window(window, first, last)
        if flat[window]:
            sums = _cleared(window, left, right, out)
            for k in range(starts[left], starts[right]):
                sums[labels[k]] += np.float64(values[k]) * values[k]
        else:
            for j in range(left, right):
                out[j] = _squares(values, starts[j], starts[j + np.uint64(1)])


def _window(window: int, first: Any, last: Any) -> tuple[Any, Any]:
    """The range of its columns within `first:last`."""
    return max(first, np.uint64(window * WINDOW)), min(last, np.uint64((window + 1) * WINDOW))


def _cleared(window: int, left: Any, right: Any, out: Array) -> Any:
    """`out` from the window's start on."""
    for j in range(left, right):
        out[j] = 0.0
    return floats_at(out.ctypes.data + 8 * WINDOW * window)


def dot(rows: Array, values: Array, start: Any, stop: Any, r: Array) -> float:
    one, total = np.uint64(1), 0.0
    if stop - start >= np.uint64(LONG):
        odd = 0.0  # a second sum, so that an addition need not wait for the last
        while start + np.uint64(8) <= stop:
            _prefetch(values, start)
            _prefetch(rows, start)
            for _ in range(4):
                total += values[start] * r[rows[start]]
                odd += values[start + one] * r[rows[start + one]]
                start += np.uint64(2)
        total += odd
    while start + np.uint64(4) <= stop:
        for _ in range(4):
            total += values[start] * r[rows[start]]
            start += one
    if start + np.uint64(2) <= stop:
        for _ in range(2):
            total += values[start] * r[rows[start]]
            start += one
    return total + values[start] * r[rows[start]] if start < stop else total


def _squares(values: Array, start: Any, stop: Any) -> float:
    total = 0.0
    if stop - start >= np.uint64(LONG):
        for k in range(start, stop):
            total = add_in_any_order(total, np.float64(values[k]) * values[k])
        return total
    while start < stop:
        total += np.float64(values[start]) * values[start]
        start += np.uint64(1)
    return total


def _prefetch(array: Array, k: Any) -> None:
    ahead: Any = np.int64(k) + _AHEAD
    prefetch(bytes_at(array.ctypes.data), ahead * array.itemsize)


@Kernel
def column_sums_binned(
    part: int,
    parts: int,
    starts: Array,
    rows: Array,
    values: Array,
    r: Array,
    sums: Array,
    pairs: Array,
    high: float,
    low: float,
    least: int,
) -> None:
    """A'r; with an empty r, the squared norms of the columns."""
    terms = floats_at(on_stack(_BATCH))
    for j in range(first_column(starts, part, parts), first_column(starts, part + 1, parts)):
        stop, uppers, lowers = np.int64(starts[j + np.uint64(1)]), 0, 0
        for start in range(np.int64(starts[j]), stop, _BATCH):
            count: Any = min(_BATCH, stop - start)
            _gather(rows, values, r, start, count, terms)
            outside = False
            for t in range(count):
                inside = in_window(terms[t], least)
                upper, lower = window_digits(select(inside, terms[t], 0.0), high, low)
                uppers, lowers, outside = uppers + upper, lowers + lower, outside | (not inside)
            for t in range(count * outside):
                if not in_window(terms[t], least):
                    add(sum_at(sums, 0, j), terms[t])
        pairs[0, j, 0], pairs[0, j, 1] = uppers, lowers


def _gather(rows: Array, values: Array, r: Array, start: Any, count: int, terms: Any) -> None:
    """A loop of its own, so that many loads of r are under way at once."""
    t = 0
    while t + 8 <= count and len(r):
        _prefetch(values, start + t)
        _prefetch(rows, start + t)
        for _ in range(8):
            terms[t] = values[np.uint64(start + t)] * r[rows[np.uint64(start + t)]]
            t += 1
    while t < count:
        k = np.uint64(start + t)
        terms[t] = values[k] * (r[rows[k]] if len(r) else np.float64(values[k]))
        t += 1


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
