"""The products of a sparse block with the columns of a C-contiguous array, all at once."""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.primitives import add_multiple, floats_at
from opdsl.kernels.products.sparse_products import first_column, first_from_row
from opdsl.kernels.runtime.launch import Kernel


@Kernel
def multiply(
    part: int, parts: int, starts: Array, rows: Array, values: Array, X: Array, out: Array
) -> None:
    """out = A X. Parts share the rows."""
    m, width = out.shape
    top, bottom = m * part // parts, m * (part + 1) // parts
    _clear(_row(out, top), (bottom - top) * width)
    for j in range(np.uint64(len(X))):
        start, stop, x = starts[j], starts[j + np.uint64(1)], _row(X, j)
        if parts > 1:
            start = first_from_row(rows, start, stop, top)
            stop = first_from_row(rows, start, stop, bottom)
        for k in range(start, stop):
            _add_row(_row(out, rows[k]), values[k], x, width)


@Kernel
def multiply_transposed(
    part: int, parts: int, starts: Array, rows: Array, values: Array, R: Array, out: Array
) -> None:
    """out = A'R."""
    width = out.shape[1]
    first, last = first_column(starts, part, parts), first_column(starts, part + 1, parts)
    for j in range(first, last):
        y = _row(out, j)
        _clear(y, width)
        for k in range(starts[j], starts[j + np.uint64(1)]):
            _add_row(y, values[k], _row(R, rows[k]), width)


def _row(X: Array, i: Any) -> Any:
    return np.int64(X.ctypes.data) + 8 * X.shape[1] * np.int64(i)


def _clear(address: int, count: int) -> None:
    for c in range(count):
        floats_at(address)[c] = 0.0


def _add_row(y: int, factor: Any, x: int, width: int) -> None:
    end = y + 8 * width
    while y + 32 <= end:
        add_multiple(y, factor, x, 4)
        y, x = y + 32, x + 32
    if width & 2:
        add_multiple(y, factor, x, 2)
        y, x = y + 16, x + 16
    if width & 1:
        add_multiple(y, factor, x, 1)
