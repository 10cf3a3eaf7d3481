"""Moving a vector's entries from one layout to another."""

import numpy as np

from opdsl.distribution.layouts import Layout
from opdsl.distribution.pieces import Piece, Ranges, default_edges
from opdsl.distribution.scattered import Scattered
from opdsl.kernels.buffer import Array
from opdsl.mpi import comm


def transfer(source: Array, old: Layout, target: Array, new: Layout) -> None:
    """Fill this rank's part under `new` from the ranks' parts under `old`. Collective."""
    for sender, sender_whole, sender_local in old.spans():
        for receiver, receiver_whole, receiver_local in new.spans():
            start = max(sender_whole.start, receiver_whole.start)
            stop = min(sender_whole.stop, receiver_whole.stop)
            for first in range(start, stop, comm.PIECE):
                last = min(first + comm.PIECE, stop)
                _move(
                    old.comm,
                    *_cut(old.comm.rank, sender, sender_whole, source[sender_local], first, last),
                    *_cut(
                        old.comm.rank, receiver, receiver_whole, target[receiver_local], first, last
                    ),
                )


def _cut(
    rank: int, piece: Piece, place: slice, local: Array, first: int, last: int
) -> tuple[Piece, Array]:
    """The entries first:last of the whole vector, as a piece and this rank's part of it."""
    first, last = first - place.start, last - place.start
    part = local[piece.position(rank, first) : piece.position(rank, last)]
    return piece.sliced(range(first, last)), part


def _move(group: comm.Communicator, old: Piece, source: Array, new: Piece, target: Array) -> None:
    rank = group.rank
    if old.is_everywhere:
        target[:] = source[new.selection(rank)]
    elif isinstance(old, Ranges) and isinstance(new, Ranges):
        sent = np.clip(new.held, *old.owned[:, rank]) - old.held[0, rank]
        received = np.clip(old.owned, *new.held[:, rank]) - new.held[0, rank]
        group.exchange(source, sent.clip(0, len(source)), target, received)
    elif isinstance(old, Ranges) and isinstance(new, Scattered):
        start, stop = old.owned[:, rank]
        order, sent = _by_owner(new.owners[start:stop], group.size)
        received = np.searchsorted(new.selection(rank), old.owned)
        group.exchange(source[order + (start - old.held[0, rank])], sent, target, received)
    elif isinstance(new, Ranges):
        assert isinstance(old, Scattered)
        order, received = _by_owner(old.owners[new.selection(rank)], group.size)
        arrived = np.empty_like(target)
        group.exchange(source, np.searchsorted(old.selection(rank), new.held), arrived, received)
        target[order] = arrived
    elif old.placement == new.placement:
        target[:] = source
    else:
        between = Ranges.between(default_edges(old.size, group.size))
        halfway = np.empty(between.count(rank), source.dtype)
        _move(group, old, source, between, halfway)
        _move(group, between, halfway, new, target)


def _by_owner(owners: Array, ranks: int) -> tuple[Array, Array]:
    """The order that groups entries by their rank, and where each group begins and ends."""
    order = np.argsort(owners, kind="stable")
    edges = np.append(0, np.cumsum(np.bincount(owners, minlength=ranks)))
    return order, np.array([edges[:-1], edges[1:]])
