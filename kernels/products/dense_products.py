"""The compiled products of a dense block. `A[j]` is column j."""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.primitives import (
    add_in_any_order,
    bytes_at,
    on_stack,
    prefetch,
    words_at,
)
from opdsl.kernels.products.reproducible_sums import add, sum_at
from opdsl.kernels.runtime.launch import Kernel

_ROWS_IN_CACHE = 2048
_STRIDE, _AHEAD = 64, 192  # entries from one prefetch to the next, and to its use


@Kernel
def multiply(
    part: int, parts: int, A: Array, skip_zeros: int, spare: Array, x: Array, out: Array
) -> None:
    """With a `spare` row for each later part's sum, parts share the columns; else the rows."""
    n, m = A.shape
    first, last, top, bottom = 0, n, m * part // parts, m * (part + 1) // parts
    y = spare[part - 1] if len(spare) and part else out
    if len(spare):
        first, last, top, bottom = n * part // parts, n * (part + 1) // parts, 0, m
    for start in range(top, bottom, _ROWS_IN_CACHE):
        stop = min(bottom, start + _ROWS_IN_CACHE)
        _combine(A, x, first, last, y, start, stop, skip_zeros)


@Kernel
def multiply_binned(
    part: int, parts: int, A: Array, x: Array, block: int, sums: Array, y: Array, skip_zeros: int
) -> None:
    """Each `block` columns give one term of every row's sum. `y` is room for it."""
    n, m = A.shape
    blocks = -(-n // block)
    for b in range(blocks * part // parts, blocks * (part + 1) // parts):
        for start in range(0, m, _ROWS_IN_CACHE):
            stop = min(m, start + _ROWS_IN_CACHE)
            if _combine(A, x, b * block, min(n, (b + 1) * block), y[part], start, stop, skip_zeros):
                for i in range(start, stop):
                    add(sum_at(sums, part, i), y[part, i])


def _combine(
    A: Array, x: Array, first: int, last: int, y: Array, top: int, bottom: int, skip_zeros: int
) -> int:
    """y[top:bottom] from the columns first:last. Returns how many of them were used."""
    rows = range(np.uint64(top), np.uint64(bottom))
    for i in rows:
        y[i] = 0.0
    four = words_at(on_stack(4))
    found = used = 0
    for j in range(first, last):
        four[found] = j
        found += x[j] != 0.0 or not skip_zeros
        if found == 4:
            a, b, c, d = A[four[0]], A[four[1]], A[four[2]], A[four[3]]
            xa, xb, xc, xd = x[four[0]], x[four[1]], x[four[2]], x[four[3]]
            for i in rows:
                y[i] += (a[i] * xa + b[i] * xb) + (c[i] * xc + d[i] * xd)
            found, used = 0, used + 4
    for k in range(found):
        a, xa = A[four[k]], x[four[k]]
        for i in rows:
            y[i] += a[i] * xa
    return used + found


@Kernel
def multiply_transposed(part: int, parts: int, A: Array, r: Array, out: Array) -> None:
    n, m = A.shape
    first, last = n * part // parts, n * (part + 1) // parts
    quarter = -(-(last - first) // 4)
    for j in range(first, first + quarter):
        four = _four_columns(j, quarter, last)
        out[four[0]], out[four[1]], out[four[2]], out[four[3]] = _four_dots(A, four, r, 0, m)


@Kernel
def multiply_transposed_binned(
    part: int, parts: int, A: Array, r: Array, block: int, sums: Array
) -> None:
    """Each `block` rows give one term of every column's sum."""
    n, m = A.shape
    first, last = n * part // parts, n * (part + 1) // parts
    quarter = -(-(last - first) // 4)
    for j in range(first, first + quarter):
        four = _four_columns(j, quarter, last)
        for top in range(0, m, block):
            dots = _four_dots(A, four, r, top, min(m, top + block))
            for k in range(-(-(last - j) // quarter)):
                add(sum_at(sums, 0, j + k * quarter), dots[k])


def _four_columns(j: int, apart: int, last: int) -> tuple[int, int, int, int]:
    """Far apart, since memory serves four long streams faster than one. The last may repeat."""
    return j, min(j + apart, last - 1), min(j + 2 * apart, last - 1), min(j + 3 * apart, last - 1)


def _four_dots(A: Array, four: Any, r: Array, top: int, bottom: int) -> Any:
    a, b, c, d = A[four[0]], A[four[1]], A[four[2]], A[four[3]]
    sa = sb = sc = sd = 0.0
    for start in range(top, bottom, _STRIDE):
        for k in range(4):
            _prefetch(A, four[k] * A.shape[1] + start + _AHEAD)
        for i in range(np.uint64(start), np.uint64(min(bottom, start + _STRIDE))):
            sa, sb = add_in_any_order(sa, a[i] * r[i]), add_in_any_order(sb, b[i] * r[i])
            sc, sd = add_in_any_order(sc, c[i] * r[i]), add_in_any_order(sd, d[i] * r[i])
    return sa, sb, sc, sd


def _prefetch(A: Array, position: int) -> None:
    for line in range(0, _STRIDE * A.itemsize, 64):
        prefetch(bytes_at(A.ctypes.data), position * A.itemsize + line)


@Kernel
def column_squares(part: int, parts: int, A: Array, out: Array) -> None:
    n, m = A.shape
    for j in range(n * part // parts, n * (part + 1) // parts):
        out[j] = _squares(A[j], 0, m)


@Kernel
def column_squares_binned(part: int, parts: int, A: Array, block: int, sums: Array) -> None:
    n, m = A.shape
    for j in range(n * part // parts, n * (part + 1) // parts):
        for top in range(0, m, block):
            add(sum_at(sums, 0, j), _squares(A[j], top, min(m, top + block)))


def _squares(column: Array, top: int, bottom: int) -> float:
    total = 0.0
    for start in range(top, bottom, _STRIDE):
        _prefetch(column, start + 4 * _AHEAD)
        for i in range(np.uint64(start), np.uint64(min(bottom, start + _STRIDE))):
            total = add_in_any_order(total, np.float64(column[i]) * column[i])
    return total
