"""Which rank holds which entries of a vector."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from opdsl.distribution.pieces import Piece, Ranges, default_edges
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.runtime.pools import Pool, pool_for, taker
from opdsl.mpi.comm import Communicator

_MAX_REMEMBERED_SLICES = 64


class Layout:
    """Which rank holds which entries. Equal layouts are one object.

    Get one from `x.layout`, `A.row_layout` or `A.column_layout`, and pass it to `od.vector`.
    """

    def __init__(self, comm: Communicator, pieces: tuple[Piece, ...]) -> None:
        self.comm, self.pieces = comm, pieces
        self.size = sum(piece.size for piece in pieces)
        self.local_size = sum(piece.count(comm.rank) for piece in pieces)
        # `replicated` is what was asked for, and steers choices that must not depend on the rank
        # count. On one rank a split vector is held whole too.
        self.replicated = all(piece.replicated for piece in pieces)
        self.is_whole = all(piece.is_everywhere for piece in pieces)
        # The only piece, if it gives each rank one stretch, and not all of them the whole.
        is_dealt = len(pieces) == 1 and not self.is_whole
        self.stretches = pieces[0] if is_dealt and isinstance(pieces[0], Ranges) else None
        self.placement = self.size if self.is_whole else tuple(p.placement for p in pieces)
        runs = [
            (start + local.start, stop + local.start, *rest)
            for piece, _, local in self.spans()
            for start, stop, *rest in piece.runs(comm.rank, self.replicated)
        ]
        self.runs = np.array(runs, np.int64).reshape(-1, 5)
        self.spaces: dict[Any, Any] = {}
        self._pools: dict[Any, Pool] = {}
        self._slices: dict[range, tuple[Layout, int]] = {}

    def __repr__(self) -> str:
        kind = "replicated" if self.replicated else "split"
        return f"<{kind} layout of {self.size} entries on {self.comm}, {self.local_size} here>"

    def __reduce__(self) -> tuple[Any, ...]:
        return replicated if self.replicated else split, (self.comm, self.size)

    def indices(self) -> Array:
        """The index in the whole vector of each entry of `x.local`."""
        return self.held_by(self.comm.rank)

    def held_by(self, rank: int) -> Array:
        return np.concatenate([whole.start + p.indices(rank) for p, whole, _ in self.spans()])

    def owned_by(self, rank: int) -> Array:
        """The entries that a rank supplies to others."""
        return np.concatenate([
            whole.start + (np.arange(*p.owned[:, rank]) if type(p) is Ranges else p.indices(rank))
            for p, whole, _ in self.spans()
        ])  # fmt: skip

    def spans(self) -> Iterator[tuple[Piece, slice, slice]]:
        """Each piece, with its place in the whole vector and in this rank's part."""
        start = local_start = 0
        for piece in self.pieces:
            stop, local_stop = start + piece.size, local_start + piece.count(self.comm.rank)
            yield piece, slice(start, stop), slice(local_start, local_stop)
            start, local_start = stop, local_stop

    def allocate(self, dtype: np.dtype[Any]) -> Buffer:
        """Storage for this rank's part, reusing what dead vectors have let go."""
        if (pool := self._pools.get(dtype)) is None:
            pool = self._pools[dtype] = pool_for(self.local_size, np.dtype(dtype))
        return taker()(pool)

    def take(self, whole: Array, dtype: np.dtype[Any]) -> Buffer:
        """A copy of this rank's part of a whole array."""
        buffer = self.allocate(dtype)
        for piece, place, local in self.spans():
            buffer.array[local] = whole[place][piece.selection(self.comm.rank)]
        return buffer

    def position(self, index: int) -> int:
        """How many of this rank's entries come before `index`."""
        if self.is_whole:
            return index
        rank = self.comm.rank
        return sum(piece.position(rank, index - whole.start) for piece, whole, _ in self.spans())

    def holds(self, index: int) -> bool:
        return self.position(index + 1) > self.position(index)

    def owner(self, index: int) -> int:
        piece, whole, _ = next(span for span in self.spans() if index < span[1].stop)
        return piece.owner(index - whole.start)

    @functools.cached_property
    def is_partition(self) -> bool:
        """Whether the ranks hold one stretch each, in their order, and no entry twice."""
        piece = self.pieces[0]
        if len(self.pieces) > 1 or not isinstance(piece, Ranges):
            return False
        held = piece.held[:, piece.held[0] < piece.held[1]]
        return bool((held[0, 1:] == held[1, :-1]).all())

    @functools.cached_property
    def edges(self) -> Array:
        """Of a partition: where each rank's stretch begins, and the end."""
        counts = [self.pieces[0].count(rank) for rank in range(self.comm.size)]
        return np.append(0, np.cumsum(counts))

    @functools.cached_property
    def contiguous_start(self) -> int | None:
        """Where this rank's part begins, if every rank's is one stretch of the whole vector."""
        piece = self.pieces[0]
        is_stretch = len(self.pieces) == 1 and isinstance(piece, Ranges)
        return piece.first(self.comm.rank) if is_stretch else None

    def sliced(self, chosen: range) -> tuple["Layout", int]:
        """The layout of the entries `chosen`, and where this rank's first lies in its part."""
        if chosen == range(self.size):
            return self, 0
        if (found := self._slices.get(chosen)) is None:
            if len(self._slices) >= _MAX_REMEMBERED_SLICES:
                self._slices.clear()
            found = self._slices[chosen] = self._slice(chosen)
        return found

    def is_regular(self, chosen: range) -> bool:
        """Whether on every rank the entries `chosen` lie `chosen.step` apart in its part."""
        if abs(chosen.step) == 1 or self.is_whole:
            return True
        parts = [piece for piece, _ in self._parts(chosen)]
        return len(parts) < 2 and all(isinstance(piece, Ranges) for piece in parts)

    def positions(self, chosen: range) -> Array:
        """Where this rank's entries of a slice lie in its part."""
        indices = chosen.start + chosen.step * self.sliced(chosen)[0].indices()
        positions: Array = np.searchsorted(self.indices(), indices)
        return positions

    def _parts(self, chosen: range) -> list[tuple[Piece, range]]:
        """The pieces that a slice goes through, in its order, and what it takes of each."""
        parts = []
        for piece, whole, _ in self.spans():
            start, step = chosen.start - whole.start, chosen.step
            near, far = (0, piece.size - 1) if step > 0 else (piece.size - 1, 0)
            first, last = max(0, -((start - near) // step)), max(0, (far - start) // step + 1)
            if own := range(start, chosen.stop - whole.start, step)[first:last]:
                parts.append((piece, own))
        return parts if chosen.step > 0 else parts[::-1]

    def _slice(self, chosen: range) -> tuple["Layout", int]:
        if not chosen:
            return like(self, 0), 0
        layout = layout_of(self.comm, [piece.sliced(own) for piece, own in self._parts(chosen)])
        rank = self.comm.rank
        firsts = (whole.start + p.first(rank) for p, whole, _ in layout.spans() if p.count(rank))
        first = next(firsts, None)
        return layout, 0 if first is None else self.position(chosen[first])


def layout_of(comm: Communicator, pieces: Iterable[Piece]) -> Layout:
    pieces = tuple(pieces)
    pieces = tuple(piece for piece in pieces if piece.size) or pieces[:1]
    key = tuple(piece.key for piece in pieces)
    layout: Layout = comm.layouts.get(key) or comm.layouts.setdefault(key, Layout(comm, pieces))
    return layout


def split(comm: Communicator, size: int) -> Layout:
    """The default: contiguous shares, cut at block edges."""
    if (layout := comm.layouts.get(size)) is None:
        layout = comm.layouts[size] = between(comm, default_edges(size, comm.size))
    return layout


def between(comm: Communicator, edges: Array) -> Layout:
    """Rank r holds `edges[r]:edges[r + 1]`."""
    return layout_of(comm, [Ranges.between(edges)])


def replicated(comm: Communicator, size: int) -> Layout:
    return layout_of(comm, [Ranges.everywhere(size, comm.size)])


def like(layout: Layout, size: int) -> Layout:
    return (replicated if layout.replicated else split)(layout.comm, size)


def joined(layouts: list[Layout]) -> Layout:
    return layout_of(layouts[0].comm, itertools.chain(*(layout.pieces for layout in layouts)))
