"""Picking entries of a vector by rank or by mask, and putting them back. All are collective."""

import math

import numpy as np

from opdsl.distribution.layouts import Layout
from opdsl.graph.expressions import entries, on_layout
from opdsl.kernels.buffer import Array
from opdsl.language.creation import filled
from opdsl.language.vectors import Vector

_FAN = 256  # candidates tried per allreduce


def kth_smallest(x: Vector, k: int) -> float:
    """The k-th smallest entry, counting from 1, of a float64 vector without NaN."""
    if k < 1:
        return -math.inf
    layout, own = x.layout, _owned(entries(x), x.layout)
    if len(own) > k:
        own = np.partition(own, k - 1)[:k]
    if layout.replicated or layout.comm.size == 1:
        return float(own.max())
    # Search the integers that order like the floats, so that no rank gathers candidates.
    keys = np.sort(_ordered(own.view(np.int64)))
    low, high = _ordered(np.array([-math.inf, math.inf]).view(np.int64)).tolist()
    while low < high:
        edges = [low + (high - low) * step // _FAN for step in range(_FAN + 1)]
        counts = np.searchsorted(keys, np.array(edges), "right")
        layout.comm.allreduce(counts)
        first = int(np.searchsorted(counts, k))
        low, high = edges[first - 1] + 1 if first else low, edges[first]
    return float(_ordered(np.array([high])).view(np.float64)[0])


class Selection:
    """The entries where a mask holds: few enough for every rank to have them all."""

    def __init__(self, mask: Vector) -> None:
        layout = self._layout = mask.layout
        self._held = np.flatnonzero(entries(mask))
        held = self._held if layout.is_whole else layout.indices()[self._held]
        self._found = 0, len(held)  # where this rank's entries lie among those of all, and the end
        if not layout.is_whole:
            before = layout.comm.sum_before(np.array([len(held)]))
            self._found = int(before[0]), layout.comm.total(len(held))
        self.indices, self._all_slots = np.unique(self._joined(held), return_inverse=True)
        self._slots = np.searchsorted(self.indices, held)

    def take(self, x: Vector) -> Array:
        """The chosen entries of x, in the order of `indices`, on every rank."""
        own = entries(on_layout(x, self._layout))[self._held]
        values = np.empty(len(self.indices), own.dtype)
        values[self._all_slots] = self._joined(own)
        return values

    def spread(self, values: Array) -> Vector:
        """The vector with these values at the chosen entries, and zeros elsewhere."""
        x = filled(self._layout, 0.0)
        x.local[self._held] = values[self._slots]
        return x

    def _joined(self, own: Array) -> Array:
        """The ranks' arrays end to end, at a cost that follows their length and not the ranks."""
        if self._layout.is_whole:
            return own
        start, count = self._found
        joined = np.zeros(count, own.dtype)
        joined[start : start + len(own)] = own
        self._layout.comm.assemble(joined)
        return joined


def _owned(local: Array, layout: Layout) -> Array:
    parts = [local[start:stop] for start, stop, *_, counted in layout.runs.tolist() if counted]
    return parts[0] if len(parts) == 1 else np.concatenate([local[:0], *parts])


def _ordered(bits: Array) -> Array:
    """Float bit patterns as integers in the floats' order, and back."""
    return np.where(bits < 0, bits ^ np.int64(2**63 - 1), bits)
