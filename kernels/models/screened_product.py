"""The entries of A'r that reach a limit, found without computing most of the others.

A cheap bound rules a column out. For a sparse one it is |a|_1 |r|_inf, which suits short columns.
For a dense one it is the product of 8-bit and 16-bit roundings of a and r, plus all that rounding
can have lost; that reads an eighth of the bytes.

An entry that is known, or bounded, can since have grown by at most |a|_2 times the distance that r
has travelled. That rules out most columns once the steps are short.
"""

import math
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.primitives import (
    add_in_any_order,
    bits_of,
    bytes_at,
    float_of,
    prefetch,
    short_dot,
)
from opdsl.kernels.models.coordinate_descent import Columns, column_dot
from opdsl.kernels.products.dense import DenseBlock
from opdsl.kernels.products.sparse import SparseBlock
from opdsl.kernels.runtime.launch import Kernel
from opdsl.kernels.runtime.thread_pool import parts_for

_GRAIN = 100_000  # the entries that pay for a thread
_COLUMN_LEVELS, _RESIDUAL_LEVELS = 127, 32767
_STRIP = 32  # sketches are padded to whole strips of `short_dot`
_STRIPS_PER_SUM = 16  # more could overflow 32 bits
_SAFETY = 1 + 1e-9  # for the rounding of the bounds themselves
_TINY = 1e-290
_CHUNK = 512
_AHEAD = 4096  # bytes between a prefetch and its use


class LargeEntries:
    """For a block of finite values."""

    def __init__(self, block: DenseBlock | SparseBlock) -> None:
        self._columns = columns = Columns.of(block, np.empty(0), np.empty(0))
        rows, width = block.shape
        padded = -(-rows // _STRIP) * _STRIP if isinstance(block, DenseBlock) else 0
        self._sketch = np.zeros((width, padded), np.int8)
        self._sizes = np.empty(width)  # a sparse column's 1-norm, or what a sketch counts in
        self._coarse = np.zeros(padded, np.int16)
        self._lengths = np.empty(width)
        self._known = np.zeros(width)  # plus length times travelled, it bounds the entry
        self._last, self._bounds = np.zeros(rows), np.zeros(3)
        self._parts = parts_for(len(columns.values) // _GRAIN)
        _prepare.in_parts(
            self._parts, columns.starts, columns.values, self._sketch, self._sizes, self._lengths
        )

    def find(self, r: Array, limits: Array, watched: Array, out: Array) -> None:
        """out = A'r in the columns that are `watched`, or whose size may reach their limit, and
        else 0. Those that reach it become watched. One limit may stand for all."""
        columns, bounds = self._columns, self._bounds
        _take_residual(r, self._last, self._coarse, bounds)
        arrays = columns.kind, columns.starts, columns.rows, columns.values, self._sketch
        of_columns = self._sizes, self._lengths, self._known
        _find.in_parts(
            self._parts, *arrays, *of_columns, r, self._coarse, bounds, limits, watched, out
        )


@Kernel
def _prepare(
    part: int, parts: int, starts: Array, values: Array, sketch: Array, sizes: Array, lengths: Array
) -> None:
    for j in range(len(sizes) * part // parts, len(sizes) * (part + 1) // parts):
        start, stop = starts[j], starts[j + 1]
        total, squares = 0.0, _TINY  # for what underflows
        for k in range(start, stop):
            total = add_in_any_order(total, np.float64(abs(values[k])))
            squares = add_in_any_order(squares, np.float64(values[k]) * values[k])
        sizes[j], lengths[j] = total, math.sqrt(squares)
        if sketch.shape[1] == 0:
            continue
        largest = bits_of(_TINY)  # so that its reciprocal is finite
        for k in range(start, stop):
            largest = max(largest, bits_of(abs(values[k])))
        sizes[j] = float_of(largest) / _COLUMN_LEVELS
        column, reciprocal = sketch[j], 1 / sizes[j]
        for i in range(stop - start):
            column[i] = np.int32(np.rint(values[start + i] * reciprocal))


@Kernel
def _take_residual(r: Array, last: Array, coarse: Array, bounds: Array) -> None:
    """A column's bound is its size times (bounds[0] + bounds[1] |sketch . coarse|). bounds[2] is
    the distance travelled, from zero."""
    largest, total, squares = _TINY, 0.0, _TINY
    for i in range(len(r)):
        largest, total = max(largest, abs(r[i])), total + abs(r[i])
        squares += (r[i] - last[i]) * (r[i] - last[i])
        last[i] = r[i]
    bounds[2] += math.sqrt(squares)
    step = largest / _RESIDUAL_LEVELS
    for i in range(min(len(r), len(coarse))):
        coarse[i] = np.int32(np.rint(r[i] / step))
    lost = 0.5 * total + 0.5 * step * _COLUMN_LEVELS * len(r)
    bounds[0] = _SAFETY * (lost if len(coarse) else largest) if math.isfinite(total) else math.nan
    bounds[1] = _SAFETY * step


@Kernel
def _find(
    part: int,
    parts: int,
    kind: int,
    starts: Array,
    rows: Array,
    values: Array,
    sketch: Array,
    sizes: Array,
    lengths: Array,
    known: Array,
    r: Array,
    coarse: Array,
    bounds: Array,
    limits: Array,
    watched: Array,
    out: Array,
) -> None:
    slack, step, stride = bounds[0], bounds[1], np.uint64(len(limits) > 1)
    travelled, at_most = bounds[2], _SAFETY * bounds[2]
    for first in range(_CHUNK * part, len(out), _CHUNK * parts):  # long columns may lie together
        chunk = range(np.uint64(first), np.uint64(min(first + _CHUNK, len(out))))
        doubts = len(coarse)
        for j in chunk:  # without a branch, since most chunks need no more
            out[j] = 0.0
            doubts += watched[j] | (not sizes[j] * slack < limits[j * stride])
        if not doubts:
            continue
        for j in chunk:
            bound, limit = sizes[j] * slack, limits[j * stride]
            if not watched[j]:
                if (bound < limit and not len(coarse)) or known[j] + lengths[j] * at_most < limit:
                    continue
                if len(coarse):
                    bound += sizes[j] * step * abs(_sketch_dot(sketch, j, coarse))
            if watched[j] or not bound < limit:
                out[j] = column_dot(kind, starts, rows, values, np.int64(j), r)
                bound = abs(out[j])
                watched[j] |= bound >= limit
            known[j] = bound - lengths[j] * travelled


def _sketch_dot(sketch: Array, j: Any, coarse: Array) -> int:
    column: Any = np.int64(sketch.ctypes.data) + np.int64(j) * len(coarse)
    residual: Any = np.int64(coarse.ctypes.data)
    strips, total = len(coarse) // _STRIP, 0
    for first in range(0, strips, _STRIPS_PER_SUM):
        count, at = min(strips - first, _STRIPS_PER_SUM), _STRIP * first
        for line in range(0, _STRIP * count, 64):
            prefetch(bytes_at(column), at + line + _AHEAD)
        total += short_dot(column + at, residual + 2 * at, count)
    return total
