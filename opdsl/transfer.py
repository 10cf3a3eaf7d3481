"""Moving a vector's entries from one layout to another."""

import numpy as np

from opdsl import comm
from opdsl.kernels.buffer import Array
from opdsl.layouts import Layout
from opdsl.pieces import Ranges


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
    rank: int, piece: Ranges, place: slice, local: Array, first: int, last: int
) -> tuple[Ranges, Array]:
    """The entries first:last of the whole vector, as a piece and this rank's part of it."""
    first, last = first - place.start, last - place.start
    part = local[piece.position(rank, first) : piece.position(rank, last)]
    return piece.sliced(range(first, last)), part


def _move(group: comm.Communicator, old: Ranges, source: Array, new: Ranges, target: Array) -> None:
    rank = group.rank
    if old.is_everywhere:
        target[:] = source[new.selection(rank)]
        return
    sent = np.clip(new.held, *old.owned[:, rank]) - old.held[0, rank]
    received = np.clip(old.owned, *new.held[:, rank]) - new.held[0, rank]
    group.exchange(source, sent.clip(0, len(source)), target, received)
