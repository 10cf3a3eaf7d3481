"""Moving a vector between two layouts that give each rank one stretch, as shifted slices have.

A rank talks only to those whose stretches meet its own. What arrives goes into the slack on either
side of the storage, so that the entries which stay on the rank are not copied.
"""

import functools
import weakref
from typing import NamedTuple

import numpy as np

from opdsl.distribution.layouts import Layout
from opdsl.distribution.pieces import Ranges
from opdsl.kernels.buffer import BORROWED, Array, Buffer
from opdsl.kernels.runtime.pools import address


class Route(NamedTuple):
    """This rank's share of a move. Slices are of its old part if sent, else of its new part."""

    sent: list[tuple[int, slice]]
    received: list[tuple[int, slice]]
    kept: slice
    shift: int  # from an entry's place in the new part to its place in the old


@functools.lru_cache(maxsize=256)
def route(old: Ranges, new: Ranges, rank: int) -> Route:
    old_start, new_start = old.first(rank), new.first(rank)

    def meetings(others: Array, own: Array, origin: int) -> dict[int, slice]:
        starts, stops = np.clip(others, *own) - origin
        peers = np.flatnonzero(starts < stops).tolist()
        return {peer: slice(int(starts[peer]), int(stops[peer])) for peer in peers}

    sent = meetings(new.held, old.owned[:, rank], old_start)
    received = meetings(old.owned, new.held[:, rank], new_start)
    sent.pop(rank, None)
    kept = received.pop(rank, slice(0, 0))
    return Route(list(sent.items()), list(received.items()), kept, new_start - old_start)


def shifted(buffer: Buffer, offset: int, old: Layout, new: Layout) -> Buffer:
    """This rank's part under `new`, from that under `old`, which begins at `offset`. Collective."""
    way = route(old.stretches, new.stretches, old.comm.rank)
    array, kept, size = buffer.array, way.kept, new.local_size
    part, start = array[offset : offset + old.local_size], offset + way.shift
    arrived = np.empty(size - (kept.stop - kept.start), array.dtype)
    before, after = arrived[: kept.start], arrived[kept.start :]

    def arrival(place: slice) -> Array:
        skipped = kept.stop - kept.start if place.start >= kept.stop else 0
        return arrived[place.start - skipped : place.stop - skipped]

    old.comm.swap(
        [(peer, part[place]) for peer, place in way.sent],
        [(peer, arrival(place)) for peer, place in way.received],
    )
    if size and not len(arrived):
        return Buffer(array[start : start + size], BORROWED, {"lender": buffer})
    outside = max(0, -start), max(0, start + size - len(array))
    if size > len(arrived) and outside == (len(before), len(after)) and _has_slack(buffer):
        margins = _in_use.get(id(buffer))
        if margins is None:
            margins = _in_use[id(buffer)] = _Margins(buffer)
        if margins.take(before, after):
            window = margins.array[margins.first + start :][:size]
            return Buffer(window, BORROWED, {"lender": margins})
    copy = new.allocate(array.dtype)
    copy.array[: kept.start], copy.array[kept.stop :] = before, after
    copy.array[kept] = array[start + kept.start : start + kept.stop]
    return copy


def _has_slack(buffer: Buffer) -> bool:
    return buffer.array.base is not None and buffer.unseen != BORROWED


class _Margins:
    """The slack around a buffer's entries, while an expression reads some of it.

    It counts as a holder of the buffer, which is therefore not written meanwhile.
    """

    __slots__ = ("__weakref__", "array", "buffer", "first", "high", "low")

    def __init__(self, buffer: Buffer) -> None:
        own = buffer.array
        raw: Array = own.base  # type: ignore[assignment]
        self.first, skip = divmod(address(own) - address(raw), own.itemsize)
        count = (raw.nbytes - skip) // own.itemsize
        self.array, self.buffer = np.ndarray(count, own.dtype, raw.data, skip), buffer
        self.low, self.high = self.first, self.first + len(own)  # what may be read so far

    def take(self, before: Array, after: Array) -> bool:
        """Put these entries next to the buffer's, if they fit and change none that is in use."""
        last = self.first + len(self.buffer.array)
        low, high = self.first - len(before), last + len(after)
        if low < 0 or high > len(self.array):
            return False
        left, right = self.array[max(low, self.low) : self.first], self.array[last : self.high]
        right = right[: len(after)]
        if not (
            before.tobytes().endswith(left.tobytes())
            and after.tobytes().startswith(right.tobytes())
        ):
            return False
        self.array[low : self.first], self.array[last:high] = before, after
        self.low, self.high = min(low, self.low), max(high, self.high)
        return True


_in_use: weakref.WeakValueDictionary[int, _Margins] = weakref.WeakValueDictionary()
