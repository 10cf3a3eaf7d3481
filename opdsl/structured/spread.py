"""Vectors that follow a tree: each node has a stretch, on the ranks that hold the node."""

from functools import cached_property
from typing import Any

import numpy as np

from opdsl import layouts
from opdsl.expressions import entries, on_layout, stored
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.forms import FLOAT64
from opdsl.kernels.sparse import offsets_of
from opdsl.pieces import Ranges, block_for
from opdsl.structured.nesting import Nesting
from opdsl.vectors import Vector


class Spread:
    """`sizes[k]` entries for the node `nesting.held[k]`, which start at `offsets[k]` in this
    rank's part. The first `alone` are on no other rank. Making one is collective."""

    def __init__(self, nesting: Nesting, sizes: Array) -> None:
        self.nesting, self.sizes, self.offsets = nesting, sizes, offsets_of(sizes)
        self.count = int(self.offsets[-1])
        self.alone = int(self.offsets[len(nesting.held) - len(nesting.shared)])
        self.layout = self._layout()

    @cached_property
    def nodes(self) -> Array:
        """For each entry, the place of its node in `nesting.held`."""
        return np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)

    @cached_property
    def counted(self) -> Array:
        """Whether this rank is the one that counts each entry."""
        nesting = self.nesting
        return np.repeat(nesting.first[nesting.held] == nesting.comm.rank, self.sizes)

    @cached_property
    def starts(self) -> Array:
        """Where each node of the whole tree begins, in the order of their numbers. Collective."""
        sizes = np.zeros(len(self.nesting.parent), np.int64)
        sizes[self.nesting.held] = self.sizes
        if not self.nesting.is_single:
            self.nesting.comm.allreduce(sizes, "MAX")
        return offsets_of(sizes)

    def places(self) -> Array:
        """Of this rank's entries, in that order. Collective."""
        shifts = self.starts[self.nesting.held] - self.offsets[:-1]
        return np.arange(self.count) + np.repeat(shifts, self.sizes)

    def ordered(self, x: Vector) -> Vector:
        """In that order and the default layout. The order of `layout` depends on the number of
        ranks, since shared nodes come last. Collective."""
        return self.in_order(self.local(x), self.places(), self.layout.size)

    def placed(self, x: Vector) -> Vector:
        """The inverse of `ordered`. Collective."""
        return self.vector(self.from_order(x, self.places()))

    def chosen(self, mask: Array) -> "Spread":
        """The entries of a mask, on which the holders of a node agree."""
        return Spread(self.nesting, np.diff(offsets_of(mask)[self.offsets]))

    def blank(self) -> Buffer:
        return self.layout.allocate(FLOAT64)

    def filled(self, buffer: Buffer) -> Vector:
        return stored(buffer, self.layout)  # type: ignore[no-any-return]

    def vector(self, part: Array) -> Vector:
        """A vector with a copy of this rank's entries. No other rank takes part."""
        buffer = self.layout.allocate(part.dtype)
        buffer.array[:] = part
        return self.filled(buffer)

    def local(self, x: Vector) -> Array:
        """This rank's entries of x, to read at once."""
        return entries(on_layout(x, self.layout))

    def dot(self, u: Array, v: Array) -> float:
        """Of the vectors of which these are this rank's entries. Collective."""
        return self.vector(u) @ self.vector(v)  # type: ignore[no-any-return]

    def combine(self, part: Array, operation: Any = np.add) -> Array:
        """Give each holder of a shared entry the sum of all their values, in place (OPOS 4.5.2).

        A forward segmented scan leaves the sum with a node's last rank, and a backward one copies
        it to the others, so all have the same bits. Each takes log2(ranks) steps.
        """
        swap = self.nesting.comm.swap
        for below, from_below, above, to_above in self._steps:
            arrived = np.empty(len(from_below), part.dtype)
            swap([(above, part[to_above])], [(below, arrived)])
            part[from_below] = operation(arrived, part[from_below])
        for below, to_below, above, from_above in self._steps:
            arrived = np.empty(len(from_above), part.dtype)
            swap([(below, part[to_below])], [(above, arrived)])
            part[from_above] = arrived
        return part

    def in_order(self, part: Array, places: Array, size: int) -> Vector:
        """A vector in the default layout that has this rank's entries at `places`, where those
        are not negative. Collective."""
        comm = self.nesting.comm
        layout = layouts.split(comm, size)
        if self.nesting.is_single or comm.size == 1:
            whole = np.empty(size + 1)
            whole[np.maximum(places, -1)] = part
            return stored(layout.take(whole[:size], FLOAT64), layout)  # type: ignore[no-any-return]
        sent = np.flatnonzero(self.counted & (places >= 0))
        sent = sent[np.argsort(places[sent], kind="stable")]
        cuts = np.searchsorted(places[sent], comm.collect(layout.contiguous_start)[1:])  # type: ignore[arg-type]
        where, values = (
            np.concatenate(comm.all_to_all(np.split(array[sent], cuts))) for array in (places, part)
        )
        buffer = layout.allocate(FLOAT64)
        buffer.array[where - layout.contiguous_start] = values
        return stored(buffer, layout)  # type: ignore[no-any-return]

    def from_order(self, x: Vector, places: Array) -> Array:
        """The inverse of `in_order`, with zero where a place is negative. Collective."""
        comm = self.nesting.comm
        layout = layouts.split(comm, len(x))
        own, part = entries(on_layout(x, layout)), np.zeros(self.count)
        if comm.size == 1 and len(x):
            return np.where(places < 0, 0.0, own[places])
        asked = np.flatnonzero(places >= 0)
        asked = asked[np.argsort(places[asked], kind="stable")]
        cuts = np.searchsorted(places[asked], comm.collect(layout.contiguous_start)[1:])  # type: ignore[arg-type]
        wanted = comm.all_to_all(np.split(places[asked], cuts))
        answers = [own[indices - layout.contiguous_start] for indices in wanted]
        part[asked] = np.concatenate(comm.all_to_all(answers))
        return part

    @cached_property
    def _steps(self) -> list[tuple[int, Array, int, Array]]:
        """For each step of a scan: the ranks that far below and above, each with what we share."""
        nesting, rank = self.nesting, self.nesting.comm.rank
        tail = np.arange(self.alone, self.count)
        nodes = np.repeat(nesting.shared, self.sizes[len(self.sizes) - len(nesting.shared) :])
        first, last = nesting.first[nodes], nesting.last[nodes]
        reaches = [1 << k for k in range((nesting.comm.size - 1).bit_length())]
        return [
            (rank - reach, tail[first <= rank - reach], rank + reach, tail[rank + reach <= last])
            for reach in (reaches if nesting.tiers > 1 else ())
        ]

    def _layout(self) -> layouts.Layout:
        nesting, comm = self.nesting, self.nesting.comm
        if nesting.is_single:
            return layouts.replicated(comm, self.count)
        tier, is_counted = nesting.tier[nesting.held], nesting.first[nesting.held] == comm.rank
        counts = [np.bincount(tier, self.sizes * own, nesting.tiers) for own in (True, is_counted)]
        pieces = []
        for held, counted in np.array(comm.collect(counts), np.int64).transpose(2, 1, 0):
            stop = np.cumsum(counted)  # what a rank holds but does not count comes first
            spans = np.array([stop - held, stop]), np.array([stop - counted, stop])
            pieces.append(Ranges(int(stop[-1]), *spans, block_for(int(stop[-1]))))
        return layouts.layout_of(comm, pieces)
