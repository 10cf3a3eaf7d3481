"""Coordinate descent on a few columns, for a quadratic plus a weighted l1 norm.

The smooth part's gradient is read off a `carrier` that every step updates with one column: the
residual for columns of A, the gradient itself for columns of A'A.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.primitives import add_in_any_order, bytes_at, prefetch
from opdsl.kernels.products.dense import DenseBlock
from opdsl.kernels.products.sparse import SparseBlock
from opdsl.kernels.products.sparse_products import add_column
from opdsl.kernels.runtime.launch import Kernel
from opdsl.kernels.runtime.thread_pool import parts_for

_SPARSE, _DENSE, _GRAM = range(3)
_GRAIN = 50_000  # the entries that pay for a thread
_CHUNK = 16
_STRIDE, _AHEAD = 16, 256  # nonzeros between prefetches, and between a prefetch and its use


@dataclass(frozen=True)
class Columns:
    """Columns less `means` times `unit`, subtracted on the fly so that zeros stay implicit.

    `unit` is empty where nothing is subtracted.
    """

    kind: int
    starts: Array
    rows: Array
    values: Array
    means: Array
    unit: Array

    @classmethod
    def of(cls, block: DenseBlock | SparseBlock, means: Array, unit: Array) -> Self:
        if isinstance(block, SparseBlock):
            return cls(_SPARSE, block.starts, block.rows, block.values, means, unit)
        return cls._dense(_DENSE, block.columns, means, unit)

    @classmethod
    def of_gram(cls, gram: Array) -> Self:
        return cls._dense(_GRAM, gram, np.zeros(len(gram)), np.empty(0))

    @classmethod
    def _dense(cls, kind: int, columns: Array, means: Array, unit: Array) -> Self:
        starts = np.arange(len(columns) + 1, dtype=np.uint64) * np.uint64(columns.shape[1])
        return cls(kind, starts, np.empty(0, np.uint32), columns.ravel(), means, unit)

    def correlate(self, which: Array, carrier: Array) -> Array:
        """The gradient's entries for these columns."""
        out = np.empty(len(which))
        entries = len(which) * len(self.values) // max(len(self.starts) - 1, 1)
        _correlate.in_parts(parts_for(entries // _GRAIN), *vars(self).values(), which, carrier, out)
        return out

    def combine(self, which: Array, steps: Array, carrier: Array) -> Array:
        """What these steps in these variables would add to the carrier."""
        out = np.zeros_like(carrier)
        _combine(*vars(self).values(), which, steps, out)
        return out

    def sweep(
        self,
        x: Array,
        carrier: Array,
        curvature: Array,
        penalty: Array,
        ridge: float,
        positive: bool,
    ) -> None:
        """Minimise over each variable in turn."""
        _sweep(*vars(self).values(), x, carrier, curvature, penalty, ridge, int(positive))


def column_dot(kind: int, starts: Array, rows: Array, values: Array, j: Any, carrier: Array) -> Any:
    if kind == _GRAM:
        return carrier[j]
    start, stop, total = starts[j], starts[j + 1], 0.0
    if kind == _DENSE:
        for i in range(stop - start):
            total = add_in_any_order(total, values[start + i] * carrier[i])
        return total
    second = third = fourth = 0.0  # several sums, so that an addition need not wait for the last
    one, two, three, stride = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(_STRIDE)
    while start + stride <= stop:
        _prefetch(rows, values, start)
        for k in range(start, start + stride, np.uint64(4)):
            total += values[k] * carrier[rows[k]]
            second += values[k + one] * carrier[rows[k + one]]
            third += values[k + two] * carrier[rows[k + two]]
            fourth += values[k + three] * carrier[rows[k + three]]
        start += stride
    for k in range(start, stop):
        total += values[k] * carrier[rows[k]]
    return (total + second) + (third + fourth)


def _add(
    kind: int, starts: Array, rows: Array, values: Array, j: Any, step: float, carrier: Array
) -> None:
    start, stop = starts[j], starts[j + 1]
    if kind != _SPARSE:
        for i in range(stop - start):
            carrier[i] += step * values[start + i]
        return
    stride = np.uint64(_STRIDE)
    while start + stride <= stop:
        _prefetch(rows, values, start)
        add_column(rows, values, start, start + stride, step, carrier)
        start += stride
    add_column(rows, values, start, stop, step, carrier)


def _prefetch(rows: Array, values: Array, position: Any) -> None:
    ahead: Any = np.int64(position) + _AHEAD
    prefetch(bytes_at(rows.ctypes.data), ahead * rows.itemsize)
    prefetch(bytes_at(values.ctypes.data), ahead * values.itemsize)
    prefetch(bytes_at(values.ctypes.data), ahead * values.itemsize + 64)


def _along(unit: Array, carrier: Array) -> float:
    total = 0.0
    for i in range(np.uint64(len(unit))):
        total = add_in_any_order(total, unit[i] * carrier[i])
    return total


@Kernel
def _correlate(
    part: int,
    parts: int,
    kind: int,
    starts: Array,
    rows: Array,
    values: Array,
    means: Array,
    unit: Array,
    which: Array,
    carrier: Array,
    out: Array,
) -> None:
    total = _along(unit, carrier)
    for first in range(_CHUNK * part, len(which), _CHUNK * parts):  # dense columns may lie together
        for k in range(first, min(first + _CHUNK, len(which))):
            j = which[k]
            out[k] = column_dot(kind, starts, rows, values, j, carrier) - means[j] * total


@Kernel
def _combine(
    kind: int,
    starts: Array,
    rows: Array,
    values: Array,
    means: Array,
    unit: Array,
    which: Array,
    steps: Array,
    out: Array,
) -> None:
    for k in range(len(which)):
        if steps[k] != 0.0:
            _add(kind, starts, rows, values, which[k], steps[k], out)


@Kernel
def _sweep(
    kind: int,
    starts: Array,
    rows: Array,
    values: Array,
    means: Array,
    unit: Array,
    x: Array,
    carrier: Array,
    curvature: Array,
    penalty: Array,
    ridge: float,
    positive: int,
) -> None:
    total, unit_square = _along(unit, carrier), _along(unit, unit)
    for j in range(len(x)):
        g = column_dot(kind, starts, rows, values, j, carrier) - means[j] * total + ridge * x[j]
        pull = curvature[j] * x[j] - g
        new = 0.0
        if curvature[j] > 0.0 and pull > penalty[j]:
            new = (pull - penalty[j]) / curvature[j]
        elif curvature[j] > 0.0 and pull < -penalty[j] and not positive:
            new = (pull + penalty[j]) / curvature[j]
        if new != x[j]:
            _add(kind, starts, rows, values, j, new - x[j], carrier)
            total += (new - x[j]) * means[j] * unit_square
            x[j] = new
