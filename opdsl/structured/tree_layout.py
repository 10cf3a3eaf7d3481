"""Vectors that follow a tree: each node has a stretch, on the ranks that hold the node."""

from functools import cached_property

import numpy as np

from opdsl.distribution import layouts
from opdsl.distribution.pieces import Ranges, block_for, default_edges
from opdsl.graph.expressions import entries, on_layout, stored
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.kernels.products.sparse import offsets_of
from opdsl.language.vectors import Vector
from opdsl.structured.rank_tree import Nesting
from opdsl.structured.segmented_scan import Scan


class TreeLayout:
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
        return np.arange(self.count) + np.repeat(shifts, self.sizes)  # type: ignore[no-any-return]

    def ordered(self, x: Vector) -> Vector:
        """In that order and the default layout. The order of `layout` depends on the number of
        ranks, since shared nodes come last. Collective."""
        return self.in_order(self.local(x), self.places(), self.layout.size)

    def placed(self, x: Vector) -> Vector:
        """The inverse of `ordered`. Collective."""
        return self.vector(self.from_order(x, self.places()))

    def chosen(self, mask: Array) -> "TreeLayout":
        """The entries of a mask, on which the holders of a node agree."""
        return TreeLayout(self.nesting, np.diff(offsets_of(mask)[self.offsets]))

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
        if self.nesting.is_single:
            return float((u * v).sum())
        return self.vector(u) @ self.vector(v)  # type: ignore[no-any-return]

    @property
    def shared_nodes(self) -> Array:
        """The node of each entry that is not among the first `alone`."""
        shared = self.nesting.shared
        return np.repeat(shared, self.sizes[len(self.sizes) - len(shared) :])

    def combine(self, part: Array) -> Array:
        """Give each holder of a shared entry the sum of all their values, in place. Collective."""
        self._scan.add_up(part[self.alone :])
        return part

    def marked_anywhere(self, marks: Array) -> Array:
        """Of the shared entries, those that any of their holders has marked. Collective."""
        return self._scan.add_up(marks.astype(float)) > 0

    def in_order(self, part: Array, places: Array, size: int) -> Vector:
        """A vector in the default layout that has this rank's entries at `places`, where those
        are not negative. Collective."""
        comm = self.nesting.comm
        layout = layouts.split(comm, size)
        if self.nesting.is_single or comm.size == 1:
            whole = np.empty(size + 1)
            whole[np.maximum(places, -1)] = part
            return stored(layout.take(whole[:size], FLOAT64), layout)  # type: ignore[no-any-return]
        buffer, start, parcels = layout.allocate(FLOAT64), layout.contiguous_start or 0, {}
        for rank, own in _by_owner(np.where(self.counted, places, -1), size, comm.size).items():
            if rank == comm.rank:
                buffer.array[places[own] - start] = part[own]
            else:
                parcels[rank] = np.concatenate([places[own], part[own]])
        for parcel in comm.deliver(parcels, FLOAT64).values():
            where, values = parcel.reshape(2, -1)
            buffer.array[where.astype(np.int64) - start] = values
        return stored(buffer, layout)  # type: ignore[no-any-return]

    def from_order(self, x: Vector, places: Array) -> Array:
        """The inverse of `in_order`, with zero where a place is negative. Collective."""
        comm = self.nesting.comm
        layout = layouts.split(comm, len(x))
        given, start = entries(on_layout(x, layout)), layout.contiguous_start or 0
        if comm.size == 1 and len(x):
            return np.where(places < 0, 0.0, given[places])
        part, asked = np.zeros(self.count), _by_owner(places, len(x), comm.size)
        if (own := asked.pop(comm.rank, None)) is not None:
            part[own] = given[places[own] - start]
        wanted = comm.deliver({rank: places[own] for rank, own in asked.items()}, np.int64)
        answers = {rank: given[where - start] for rank, where in wanted.items()}
        for rank, values in comm.deliver(answers, FLOAT64).items():
            part[asked[rank]] = values
        return part

    @cached_property
    def _scan(self) -> Scan:
        return Scan(self.nesting, np.arange(self.count - self.alone), self.shared_nodes)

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


def _by_owner(places: Array, size: int, ranks: int) -> dict[int, Array]:
    """Which of the places, if not negative, each rank has in the default layout."""
    owners = np.searchsorted(default_edges(size, ranks), places, "right")
    owners = owners.astype(np.min_scalar_type(ranks))  # narrow keys are sorted by counting
    listed, edges = np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))
    return {
        rank: listed[edges[rank] : edges[rank + 1]]
        for rank in np.flatnonzero(np.diff(edges)).tolist()
    }
