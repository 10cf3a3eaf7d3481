"""Moving the entries of an array from one space to another. All of it is collective."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from opdsl.distribution import index_maps, layouts, shift_exchange, spaces
from opdsl.distribution.index_maps import FIXED, IndexMap
from opdsl.distribution.redistribute import transfer
from opdsl.distribution.spaces import Space, compact
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.counters import tally

MAX_HALO = 8
_ALL = slice(None)
_Key = tuple[Any, ...]


def moved(stored: Space, where: IndexMap, new: Space, buffer: Buffer) -> Buffer:
    """The entries `where` of a stored array, as an array on `new`."""
    old, dtype = stored.view(where), buffer.array.dtype
    owner = _only_owner(stored, where)
    is_local = owner is None and (old.is_whole or _lie_alike(old, new))
    tally.transfers += not is_local
    is_line = len(stored.shape) == len(new.shape) == 1 and owner is None and not is_local
    if is_line and where.axes[0][1] == 1 and old.layout.stretches and new.layout.stretches:
        offset = stored.layout.sliced(where.along(0))[1]
        return shift_exchange.shifted(buffer, offset, old.layout, new.layout)
    are_rows = stored.shape[1:] and stored.size and not is_local and stored.axis == new.axis == 0
    is_halo = are_rows and where == index_maps.identity(stored.shape)
    if is_halo and stored.layout.stretches and new.layout.stretches:
        return shift_exchange.shifted(buffer, 0, _by_entries(stored), _by_entries(new))
    result = new.allocate(dtype)
    part, target = _part(buffer.array, stored, where), result.array.reshape(new.local_shape)
    if is_line:
        transfer(np.ascontiguousarray(part), old.layout, target, new.layout)
    elif not is_local:
        _exchange(part, target, old, new, owner)
    elif target.size:
        share = _ALL if _lie_alike(old, new) else compact(new.layout.indices())
        target[...] = part[_along(new, share)]
    return result


def gathered(space: Space, buffer: Buffer) -> Array:
    """The whole array, new, on every rank. Its caller counts it, or was asked for it."""
    part = buffer.array.reshape(space.local_shape)
    if space.is_whole:
        return part.copy()
    whole, everywhere = (
        np.empty(space.shape, part.dtype),
        spaces.replicated(space.comm, space.shape),
    )
    if len(space.shape) == 1:
        transfer(part, space.layout, whole, everywhere.layout)
    else:
        _exchange(part, whole, space, everywhere, None)
    return whole


def overwrite(stored: Space, where: IndexMap, value: Array, out: Array) -> None:
    """`out[where] = value`, for entries that one rank holds or that are not evenly spaced."""
    local, chosen = out.reshape(stored.local_shape), where.along(stored.axis)
    key = _along(stored, stored.layout.positions(chosen))
    if (part := local[key]).size:
        _select(part, stored, where)[...] = value
        local[key] = part


def reshaped(old: Space, new: Space, buffer: Buffer) -> Buffer:
    """By way of parts that are each one stretch of all entries in row-major order."""
    before, after = _in_stretches(old), _in_stretches(new)
    if before is not old:
        buffer = moved(old, index_maps.identity(old.shape), before, buffer)
    if not _lie_alike(source := _flat(before), target := _flat(after)):
        buffer = moved(source, index_maps.identity(source.shape), target, buffer)
    if after is not new:
        buffer = moved(after, index_maps.identity(new.shape), new, buffer)
    return buffer


def reshapes_in_place(old: Space, new: Space) -> bool:
    if (old.is_whole and new.is_whole) or not old.size:
        return True
    in_stretches = _in_stretches(old) is old and _in_stretches(new) is new
    return in_stretches and _lie_alike(_flat(old), _flat(new))


def slack(stored: Space, where: IndexMap) -> int:
    """How far a slice could be shifted within its array, if a halo can cover that; else 0."""
    if not stored.layout.stretches or where.axes[stored.axis][1] != 1:
        return 0
    room = stored.layout.size - len(where.along(stored.axis))
    return room if room <= MAX_HALO else 0


@functools.lru_cache(maxsize=256)
def halo_for(stored: Space, where: IndexMap, loop: Space, least: bool = False) -> Space | None:
    """Wider parts that serve this loop. Unless the `least` are wanted, they would also serve every
    other slice of the same length."""
    room, piece = slack(stored, where), stored.layout.stretches
    if piece is None or room < 2:
        return None
    for width in range(1 if least else room, room + 1):
        held = piece.held + np.where(piece.held[0] < piece.held[1], [[-width], [width]], 0)
        layout = layouts.layout_of(stored.comm, [replace(piece, held=held.clip(0, piece.size))])
        if spaces.locate(wider := spaces.space_of(layout, stored.shape, stored.axis), where, loop):
            return wider
    return None


def without_repeats(where: IndexMap, loop: Space) -> tuple[IndexMap, Space, IndexMap]:
    """A map that broadcasts, as one that does not, the space for it, and the broadcast."""
    used = {axis for _, _, axis in where.axes}
    shape = tuple([n if axis in used else 1 for axis, n in enumerate(where.shape)])
    spread = index_maps.broadcast(shape, where.shape)
    return IndexMap(shape, where.axes), loop.for_operand(shape), spread


def _lie_alike(space: Space, other: Space) -> bool:
    if space.is_whole and other.is_whole:
        return True
    return space.axis == other.axis and space.layout.placement == other.layout.placement


def _only_owner(stored: Space, where: IndexMap) -> int | None:
    if stored.is_whole or where.axes[stored.axis][2] != FIXED:
        return None
    return stored.layout.owner(where.axes[stored.axis][0])


def _part(array: Array, stored: Space, where: IndexMap) -> Array:
    """This rank's entries of a view."""
    local = array.reshape(stored.local_shape)
    if not stored.shape:
        return local.reshape(where.shape)
    chosen = where.along(stored.axis)
    if stored.layout.is_regular(chosen):
        own, first = stored.layout.sliced(chosen)
        positions: Any = _slice(index_maps.stepping(first, chosen.step, own.local_size))
    else:
        positions = stored.layout.positions(chosen)
    part = local[_along(stored, positions)]
    return _select(part, stored, where) if part.size else array[:0]


def _select(part: Array, stored: Space, where: IndexMap) -> Array:
    """A NumPy view, of entries that were already chosen along the axis that is dealt."""
    key = [
        start if axis == FIXED else _slice(where.along(k))
        for k, (start, _, axis) in enumerate(where.axes)
    ]
    key[stored.axis] = 0 if where.axes[stored.axis][2] == FIXED else _ALL
    axes = [axis for _, _, axis in where.axes if axis != FIXED]
    new = [axis for axis in range(len(where.shape)) if axis not in axes]
    view: Array = part[(*key, *[None] * len(new), ...)].transpose(np.argsort(axes + new))
    return view


def _slice(chosen: range) -> slice:
    return slice(chosen.start, chosen.stop if chosen.stop >= 0 else None, chosen.step)


def _along(space: Space, chosen: Any) -> _Key:
    return (*[_ALL] * space.axis, chosen) if space.shape else (...,)


def _exchange(part: Array, target: Array, old: Space, new: Space, owner: int | None) -> None:
    sent, received = _route(old, new, owner)
    rank = old.comm.rank
    if rank in received:
        target[received[rank]] = part[sent[rank]]
    inboxes = {
        peer: np.empty(target[key].shape, target.dtype)
        for peer, key in received.items()
        if peer != rank
    }
    old.comm.swap(
        [(peer, np.ravel(part[key])) for peer, key in sent.items() if peer != rank],
        [(peer, inbox.reshape(-1)) for peer, inbox in inboxes.items()],
    )
    for peer, inbox in inboxes.items():
        target[received[peer]] = inbox


@functools.lru_cache(maxsize=256)
def _route(old: Space, new: Space, owner: int | None) -> tuple[dict[int, _Key], dict[int, _Key]]:
    """For each peer, what goes to it from the old part, and what comes from it into the new."""

    def keys(sender: int, receiver: int) -> tuple[_Key, _Key] | None:
        source: list[Any] = [_ALL] * len(old.shape)
        target = source.copy()
        if not new.size or owner not in (None, sender):
            return None
        needed = new.layout.held_by(receiver)
        if owner is None:
            owned = old.layout.owned_by(sender)
            if old.axis == new.axis:
                owned = needed = np.intersect1d(owned, needed, assume_unique=True)
            if not len(owned):
                return None
            source[old.axis] = compact(np.searchsorted(old.layout.held_by(sender), owned))
            target[old.axis] = compact(owned)
        if not len(needed):
            return None
        if new.shape and (owner is not None or old.axis != new.axis):
            source[new.axis] = compact(needed)
        elif new.shape:
            target[new.axis] = compact(np.searchsorted(new.layout.held_by(receiver), needed))
        return _crossed(source, old.shape), _crossed(target, old.shape)

    rank, peers = old.comm.rank, range(old.comm.size)
    sent = {peer: found[0] for peer in peers if (found := keys(rank, peer))}
    return sent, {peer: found[1] for peer in peers if (found := keys(peer, rank))}


def _crossed(key: list[Any], shape: tuple[int, ...]) -> _Key:
    """Two arrays of indices take all their pairs."""
    if sum(isinstance(part, np.ndarray) for part in key) < 2:
        return (*key, ...)
    return np.ix_(*[np.arange(n) if k is _ALL else k for k, n in zip(key, shape, strict=True)])


@functools.lru_cache(maxsize=256)
def _by_entries(space: Space) -> layouts.Layout:
    """Of an array whose ranks hold a stretch of rows each, as one vector."""
    piece: Any = space.layout.stretches
    width = math.prod(space.shape[1:])
    scaled = {name: getattr(piece, name) * width for name in ("size", "held", "owned")}
    return layouts.layout_of(space.comm, [replace(piece, **scaled)])


def _in_stretches(space: Space) -> Space:
    first = next((axis for axis, n in enumerate(space.shape) if n > 1), 0)
    if space.is_whole or (space.axis == first and space.layout.is_partition):
        return space
    return spaces.split(space.comm, space.shape, first)


@functools.lru_cache(maxsize=256)
def _flat(space: Space) -> Space:
    if space.is_whole:
        return spaces.replicated(space.comm, (space.size,))
    inner = math.prod(space.shape[space.axis + 1 :])
    return spaces.line(layouts.between(space.comm, space.layout.edges * inner))
