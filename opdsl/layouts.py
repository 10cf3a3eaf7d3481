"""Which rank holds which entries of a vector."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from opdsl.comm import Communicator
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.errors import UnsupportedError
from opdsl.kernels.forms import DTYPES
from opdsl.pieces import Piece, Ranges, default_edges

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
        self.placement = self.size if self.is_whole else tuple(p.placement for p in pieces)
        runs = [
            (start + local.start, stop + local.start, *rest)
            for piece, _, local in self.spans()
            for start, stop, *rest in piece.runs(comm.rank, self.replicated)
        ]
        self.runs = np.array(runs, np.int64).reshape(-1, 5)
        self._spares: dict[Any, list[Array]] = {dtype: [] for dtype in DTYPES}
        self._slices: dict[range, tuple[Layout, int]] = {}

    def __repr__(self) -> str:
        kind = "replicated" if self.replicated else "split"
        return f"<{kind} layout of {self.size} entries on {self.comm}, {self.local_size} here>"

    def indices(self) -> Array:
        """The index in the whole vector of each entry of `x.local`."""
        rank = self.comm.rank
        return np.concatenate([whole.start + p.indices(rank) for p, whole, _ in self.spans()])

    def spans(self) -> Iterator[tuple[Piece, slice, slice]]:
        """Each piece, with its place in the whole vector and in this rank's part."""
        start = local_start = 0
        for piece in self.pieces:
            stop, local_stop = start + piece.size, local_start + piece.count(self.comm.rank)
            yield piece, slice(start, stop), slice(local_start, local_stop)
            start, local_start = stop, local_stop

    def allocate(self, dtype: np.dtype[Any]) -> Buffer:
        """Storage for this rank's part, reusing what vectors of this layout have let go."""
        return Buffer(self.local_size, dtype, self._spares[dtype])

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

    @property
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

    def _slice(self, chosen: range) -> tuple["Layout", int]:
        if not chosen:
            return like(self, 0), 0
        low, high = sorted((chosen[0], chosen[-1]))
        touched = [(p, w) for p, w, _ in self.spans() if w.start <= high and low < w.stop]
        if len(touched) > 1 and chosen.step != 1:
            if self.is_whole:
                return like(self, len(chosen)), chosen.start
            raise UnsupportedError(
                f"a slice with step {chosen.step} cannot cross the parts of a split concatenation; "
                "slice each part"
            )
        pieces = []
        for piece, whole in touched:
            start, stop = chosen.start - whole.start, chosen.stop - whole.start
            if chosen.step == 1:
                start, stop = max(start, 0), min(stop, piece.size)
            pieces.append(piece.sliced(range(start, stop, chosen.step)))
        layout = layout_of(self.comm, pieces)
        if not layout.local_size:
            return layout, 0
        first = pieces[0].first(self.comm.rank) if chosen.step != 1 else 0
        return layout, self.position(chosen[first])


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
