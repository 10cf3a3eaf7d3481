"""The entries of a split vector that a rank needs from others, and two ways to get them."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.mpi.collective_hooks import Call, collective
from opdsl.mpi.comm import AT_WILL, IN_STEP, Communicator


@dataclass(frozen=True, eq=False)
class Link:
    """What passes between this rank and another."""

    rank: int
    sent: Array  # positions in this rank's part
    received: slice  # of the extended vector


def _exchange(halo: "Halo", _: list[Any], is_partial: bool = False) -> Call:
    sent = None if is_partial else 8 * sum(len(link.sent) for link in halo.links)
    return Call("halo exchange", halo.comm, sent, is_overlapped=True)


class Halo:
    """The extended vector has the entries `needed`, which ascend and include this rank's own.

    Rank r owns `edges[r]:edges[r + 1]`. Making one is collective.
    """

    def __init__(self, comm: Communicator, edges: Array, needed: Array) -> None:
        self.comm, self.needed = comm, needed
        places = np.searchsorted(needed, edges)

        def span(rank: int) -> slice:
            return slice(*places[rank : rank + 2].tolist())

        self.own, self.links = span(comm.rank), []
        self._exchanges = []  # the counts by which a rank that stays away is found
        if comm.size == 1:
            return
        self.mpi = comm.private
        owners = set(np.flatnonzero(np.diff(places)).tolist()) - {comm.rank}
        asked = comm.deliver({rank: needed[span(rank)] for rank in owners}, np.int64)
        # Ranks with entries form a chain, so that the end of a round reaches all of them.
        chain, beside = np.flatnonzero(np.diff(edges)), []
        if edges[comm.rank] < edges[comm.rank + 1]:
            place = int(np.searchsorted(chain, comm.rank))
            beside = chain[max(0, place - 1) : place + 2].tolist()
        for rank in sorted({*owners, *asked, *beside} - {comm.rank}):
            wanted = asked.get(rank, np.arange(0))
            self.links.append(Link(rank, wanted - edges[comm.rank], span(rank)))
            self._exchanges.append(comm.check.exchanges("halo exchange", rank))

    def extend(self, own: Array, counts: Counter[str], moved: Array | None = None) -> Array:
        """The extended vector for this rank's part. All ranks call it.

        Where the mask `moved` of the extended vector is false, entries are zero and not sent.
        """
        if not self.links:
            return own
        extended = np.empty(len(self.needed))
        extended[self.own] = own
        if moved is None:
            self.refresh(extended, counts)
            return extended
        requests, partial = [], []
        for link in self.links:
            target, wanted = extended[link.received], np.flatnonzero(moved[link.received])
            target[:], values = 0, np.empty(len(wanted))
            partial.append((target, wanted, values))
            if len(values):
                requests.append(self.mpi.Irecv(values, link.rank, IN_STEP))
        for link in self.links:
            if len(sent := link.sent[moved[self.own][link.sent]]):
                requests.append(self.send(own[sent], link, IN_STEP, counts))
        self.wait(requests, is_partial=True)
        for target, wanted, values in partial:
            target[wanted] = values
        return extended

    def refresh(self, extended: Array, counts: Counter[str]) -> None:
        """Fetch the other ranks' entries of an extended vector. All ranks call it."""
        self.wait(self.begin(extended[self.own], extended, counts))

    def begin(self, own: Array, extended: Array, counts: Counter[str]) -> list[Any]:
        """Start to fetch the other ranks' entries into `extended`. `wait` ends it."""
        requests = []
        for link in self.links:
            if len(target := extended[link.received]):
                requests.append(self.mpi.Irecv(target, link.rank, IN_STEP))
            if len(link.sent):
                requests.append(self.send(own[link.sent], link, IN_STEP, counts))
        return requests

    def begin_return(
        self, extended: Array, counts: Counter[str]
    ) -> tuple[list[Any], list[tuple[Array, Array]]]:
        """`begin` the other way: start to send the other ranks their entries of `extended`.

        Also gives what will have come after `wait`, each with its positions in this rank's part.
        """
        requests, arrivals = [], []
        for link in self.links:
            if len(link.sent):
                arrivals.append((link.sent, np.empty((len(link.sent), *extended.shape[1:]))))
                requests.append(self.mpi.Irecv(arrivals[-1][1], link.rank, IN_STEP))
            if len(part := extended[link.received]):
                requests.append(self.send(part, link, IN_STEP, counts))
        return requests, arrivals

    @collective(_exchange)
    def wait(self, requests: list[Any], is_partial: bool = False) -> None:
        for count in self._exchanges:
            count[0] += 1
        for request in requests:
            request.Wait()

    def send(self, message: Array, link: Link, tag: int, counts: Counter[str]) -> Any:
        counts["messages"] += 1
        counts["bytes"] += message.nbytes
        return self.mpi.Isend(message, link.rank, tag)  # the request keeps the array alive


class Round:
    """A time in which ranks publish their parts at their own pace, and none waits.

    `extended` starts at zero and holds the latest that has arrived. A message has a bit for each
    block of its link, and then the entries of the blocks whose bit is set. One with no bit set is
    its sender's last, so that closing leaves no message behind. `block_of` gives the block of each
    entry of the extended vector.
    """

    def __init__(self, halo: Halo, block_of: Array, counts: Counter[str]) -> None:
        self._halo, self._counts = halo, counts
        self._lanes = [_Lane(halo, link, block_of) for link in halo.links]
        self._sends: list[Any] = []
        self.extended = np.zeros(len(halo.needed))

    def open(self) -> None:
        self.extended[:] = 0
        for lane in self._lanes:
            lane.listen()

    def publish(self, own: Array, moved: Array) -> None:
        """Send this rank's entries of the blocks that `moved`."""
        self.extended[self._halo.own] = own
        for lane in self._lanes:
            if (flags := moved[lane.blocks_sent]).any():
                self._send(lane, flags, own[lane.link.sent[flags[lane.block_of_sent]]])

    def goes_on(self) -> bool:
        """Take in what has arrived. False once another rank has closed the round."""
        for lane in self._lanes:
            while lane.request is not None and lane.request.Test():
                lane.unpack(self.extended)
        while self._sends and self._sends[0].Test():
            del self._sends[0]
        return all(lane.request is not None for lane in self._lanes)

    def close(self) -> None:
        """All ranks call it. Each waits for the others to finish the update that they are in."""
        for lane in self._lanes:
            self._send(lane, np.zeros(len(lane.blocks_sent), bool), np.empty(0))
        for lane in self._lanes:
            while lane.request is not None:
                lane.request.Wait()
                lane.unpack(self.extended)
        while self._sends:
            self._sends.pop().Wait()

    def _send(self, lane: "_Lane", flags: Array, values: Array) -> None:
        header = np.zeros(_header_bytes(len(flags)), np.uint8)
        header[: -(-len(flags) // 8)] = np.packbits(flags)
        message = np.concatenate([header, values.view(np.uint8)])
        self._sends.append(self._halo.send(message, lane.link, AT_WILL, self._counts))


class _Lane:
    """A link during a round."""

    def __init__(self, halo: Halo, link: Link, block_of: Array) -> None:
        self.link, self._mpi = link, halo.mpi
        sent, received = block_of[halo.own][link.sent], block_of[link.received]
        self.blocks_sent, self.block_of_sent = np.unique(sent, return_inverse=True)
        blocks, self._block_of_received = np.unique(received, return_inverse=True)
        header = _header_bytes(len(blocks))
        self._inbox = np.empty(header + 8 * len(received), np.uint8)
        self._header, self._values = self._inbox[:header], self._inbox[header:].view(np.float64)
        self.request: Any = None

    def listen(self) -> None:
        self.request = self._mpi.Irecv(self._inbox, self.link.rank, AT_WILL)

    def unpack(self, extended: Array) -> None:
        self.request = None
        if self._header.any():
            present = np.unpackbits(self._header).view(bool)[self._block_of_received]
            extended[self.link.received][present] = self._values[: np.count_nonzero(present)]
            self.listen()


def _header_bytes(blocks: int) -> int:
    return 8 * -(-blocks // 64)
