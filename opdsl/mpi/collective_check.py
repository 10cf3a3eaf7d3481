"""Keeping apart the collectives that ranks reach by mistake, at no cost to a loop.

A collective has a signature: its kind, and what all ranks must pass alike.

- A rare collective begins with a handshake, one small allreduce of fixed shape, in which the ranks
  compare signatures. A difference ends the job at once.
- A reduction that has passed `_WARM_UP` handshakes gets a `Channel` for good: a duplicate of the
  communicator that only calls with that signature use. It then needs no handshake. Unlike calls
  cannot meet, so they block, and `watchdog` finds that from the counts of calls.

Compiled code takes part as follows. All ranks call `Check.channel(signature)` at the same point of
the program, for instance when a function is planned. From then on a call adds 1 to the int64 at
`channel.calls.buffer_info()[0]`, and then calls MPI on `channel.mpi` without the GIL. Python does
the same, so one rank may run compiled while another does not. For an exchange between neighbours
it adds 1 to `Check.exchanges(kind, peer)` for each peer. Compiled code may instead skip the check,
by using `Communicator.private` and counting nothing, but then all ranks must skip the same calls.

With OPDSL_CHECK_COLLECTIVES=1 every collective has a handshake, and lines must agree too.
"""

import os
import threading
import zlib
from array import array
from collections import Counter
from typing import Any, NamedTuple

from opdsl.mpi import call_sites, watchdog
from opdsl.mpi.watchdog import Count

Signature = tuple[Any, ...]  # a template for a message, and the values that fill it

SWITCH = "OPDSL_CHECK_COLLECTIVES"

_WARM_UP = 32  # a duplicate costs about as much as this many handshakes
_MOST_CHANNELS = 24  # of a communicator; further signatures share them
_MOST_IN_ALL = 256  # of a process: MPICH has only 2,048 communicators
_MOST_REMEMBERED = 4096  # signatures that are still warming up
_REDUCTIONS = {"sum", "dot", "norm", "min", "max", "any", "all"}
_ABSENT = -(2**40)  # less than any digest and its negative

_is_strict = os.environ.get(SWITCH, "") not in ("", "0")
_duplicates_in_all = 0


class Channel(NamedTuple):
    mpi: Any
    calls: Count


class Check:
    """The check of one communicator of several ranks. Making it is collective."""

    def __init__(self, mpi: Any, users: Any) -> None:
        self._mpi, self._group = mpi, watchdog.group_of(mpi, users)
        self.private = users.Dup()
        self.channels: dict[Signature, Channel] = {}
        self._duplicates: list[Any] = []
        self._handshakes = self._group.count("handshake")
        self._calls: Counter[Signature] = Counter()
        self._exchanges: dict[tuple[str, int], Count] = {}

    def enter(self, signature: Signature) -> Any:
        """The communicator for a collective that no rank can leave before all have entered it."""
        if channel := self.channels.get(signature):
            channel.calls[0] += 1
            return channel.mpi
        if len(self._calls) > _MOST_REMEMBERED:
            self._calls.clear()
        self._calls[signature] += 1
        if self._calls[signature] > _WARM_UP and not _is_strict:
            self.channel(signature)
            return self.enter(signature)
        self.handshake(signature)
        return self.private

    def channel(self, signature: Signature) -> Channel:
        """Collective, the first time."""
        global _duplicates_in_all
        if signature not in self.channels:
            in_use = self.handshake(signature, _duplicates_in_all)
            if in_use < _MOST_IN_ALL and len(self._duplicates) < _MOST_CHANNELS:
                self._duplicates.append(self.private.Dup())
                _duplicates_in_all += 1
            choices = self._duplicates or [self.private]
            calls = self._group.count(_worded(signature))
            self.channels[signature] = Channel(choices[len(self.channels) % len(choices)], calls)
        return self.channels[signature]

    def handshake(self, signature: Signature, number: int = 0) -> int:
        """End the job unless all ranks are at such a collective. Gives the largest `number`."""
        group, words, (function, place) = self._group, _worded(signature), call_sites.entry()
        group.is_threaded |= threading.current_thread() is not threading.main_thread()
        # A sum and a dot product send the same message.
        is_reduction = function in _REDUCTIONS and words.startswith("reduction")
        described = f"{words} ({function})" if is_reduction else words
        kind, line, name = (
            zlib.crc32(t.encode(errors="replace")) for t in (words, place, function)
        )
        names = (name, -name) if is_reduction else (_ABSENT, _ABSENT)
        largest = array("q", (kind, -kind, line, -line, *names, number))
        group.latest = described
        self._handshakes[0] += 1
        self.private.Allreduce(self._mpi.IN_PLACE, largest, self._mpi.MAX)
        lines_differ = largest[2] != -largest[3]
        if largest[0] != -largest[1] or largest[4] > -largest[5] or (lines_differ and _is_strict):
            self._end_job(group.described(described, place))
        if lines_differ:  # as in the two branches of an `if`, which may be meant
            watchdog.note_parting(place)
        return largest[6]

    def exchanges(self, kind: str, peer: int) -> Count:
        """The number of exchanges of a kind that this rank has begun with another."""
        if (count := self._exchanges.get((kind, peer))) is None:
            count = self._exchanges[kind, peer] = self._group.count(kind, peer)
        return count

    def free(self) -> None:
        global _duplicates_in_all
        _duplicates_in_all -= len(self._duplicates)
        for duplicate in self.private, *self._duplicates:
            duplicate.Free()

    def _end_job(self, own: str) -> None:
        found = self.private.allgather(watchdog.whereabouts(own))
        other = next((k for k, theirs in enumerate(found) if theirs.call != found[0].call), 1)
        members = self._group.members
        watchdog.end_job(self._mpi, {members[0]: found[0], members[other]: found[other]})


def _worded(signature: Signature) -> str:
    return str(signature[0].format(*signature[1:]))
