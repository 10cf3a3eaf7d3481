"""Telling a rank that is slow from one that will never come.

Each rank counts the calls that it has entered, by kind; the end of the program is one more kind.
Ranks make the calls that they share in one order, so of two ranks one is at least as far in every
count. If each is ahead in some count, both will wait for ever. That holds whenever the counts were
read, so no time limit is involved, and a slow rank is never taken for a lost one.

A thread wakes twice a second. If the counts have stood still it sends them to its neighbours, once,
and compares them with those that it was sent. Reports travel on a communicator of their own.
"""

import contextlib
import math
import os
import sys
import threading
import time
import zlib
from array import array
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

from opdsl.mpi import call_sites

if TYPE_CHECKING:
    Count = array[int]  # one int64, which compiled code can reach
else:
    Count = array

_TICK = 0.5  # seconds
_LONG_WAIT = 30  # seconds after which a rank says that it waits where nobody can report

_Key = tuple[int, str, tuple[int, ...]]  # a group's name, a kind of call, and a pair or nothing


class Whereabouts(NamedTuple):
    call: str
    parting: str  # the first line at which this rank met another's different line


class _Report(NamedTuple):
    rank: int
    counts: dict[_Key, int]
    calls: dict[_Key, str]  # for a message
    ending: str | None  # how the rank has left the program
    is_threaded: bool
    parting: str


class Group:
    """The counts of all communicators with the same members, who are named by rank in the job."""

    def __init__(self, members: tuple[int, ...], rank: int, everyone: int) -> None:
        self.members, self.rank = members, rank
        self.name = zlib.crc32(repr(members).encode())
        self.counts: dict[_Key, Count] = {}
        self.latest = ""  # what the last handshake was for
        self.is_threaded = False  # threads have no order among themselves that ranks share
        self.line: Any = None  # carries the reports. It is kept for good
        self._among = ""
        if len(members) < everyone:
            few = len(members) <= 8
            listed = f"ranks {', '.join(map(str, members))}" if few else f"{len(members)} ranks"
            self._among = f" among {listed}"

    def count(self, kind: str, peer: int | None = None) -> Count:
        pair = () if peer is None else tuple(sorted((self.rank, self.members[peer])))
        return self.counts.setdefault((self.name, kind, pair), array("q", [0]))

    def described(self, kind: str, place: str) -> str:
        return f"{self.latest if kind == 'handshake' else kind} at {place}{self._among}"

    def listeners(self) -> set[int]:
        """The next member, and those with which this rank exchanges entries."""
        following = self.members[(self.members.index(self.rank) + 1) % len(self.members)]
        return {following, *(r for _, _, pair in list(self.counts) for r in pair)} - {self.rank}


class _Watchdog:
    def __init__(self) -> None:
        self.groups: dict[tuple[int, ...], Group] = {}
        self.heard: dict[int, _Report] = {}
        self.sends: list[Any] = []
        self.parting = ""
        self.ending: str | None = None  # how this rank has left the program
        self.thread: threading.Thread | None = None
        self.has_stopped = threading.Event()

    def start(self, mpi: Any) -> None:
        if self.thread is None and mpi.Query_thread() == mpi.THREAD_MULTIPLE:
            self.thread = threading.Thread(target=self._watch, args=[mpi], daemon=True)
            self.thread.start()

    def stop(self) -> None:
        self.has_stopped.set()
        if self.thread is not None:
            self.thread.join()

    def _watch(self, mpi: Any) -> None:
        before = told = None
        while not self.has_stopped.wait(_TICK):
            self.listen()
            if (counts := self.counts()) == before and counts == self.counts():
                if counts != told:
                    self.tell(told := counts)
                self.judge(mpi, counts)
            before = counts

    def counts(self) -> dict[_Key, int]:
        groups = list(self.groups.values())
        return {key: count[0] for group in groups for key, count in group.counts.copy().items()}

    def open_groups(self) -> list[Group]:
        return [group for group in list(self.groups.values()) if group.line is not None]

    def listen(self) -> None:
        for group in self.open_groups():
            while message := group.line.improbe():
                report = message.recv()
                if not (known := self.heard.get(report.rank)) or not known.ending:
                    self.heard[report.rank] = report
        self.sends = [send for send in self.sends if not send.Test()]

    def tell(self, counts: dict[_Key, int]) -> None:
        routes = {rank: group for group in self.open_groups() for rank in group.listeners()}
        for rank, group in routes.items():
            report = self.report(counts, rank)
            self.sends.append(group.line.issend(report, group.members.index(rank)))

    def judge(self, mpi: Any, counts: dict[_Key, int]) -> None:
        for rank, theirs in self.heard.items():
            ours = self.report(counts, rank)
            calls = _ahead(ours, theirs), _ahead(theirs, ours)
            if all(calls):
                found = zip((ours, theirs), calls, strict=True)
                end_job(mpi, {r.rank: Whereabouts(call, r.parting) for r, call in found})

    def report(self, counts: dict[_Key, int], other: int) -> _Report:
        """The counts that this rank shares with another."""
        place = call_sites.of_main_thread()
        groups = [group for group in list(self.groups.values()) if other in group.members]
        calls = {
            key: self.ending or group.described(key[1], place)
            for group in groups
            for key in group.counts.copy()
            if key in counts and (not key[2] or other in key[2])
        }
        shared = {key: counts[key] for key in calls}
        is_threaded = any(group.is_threaded for group in groups)
        return _Report(groups[0].rank, shared, calls, self.ending, is_threaded, self.parting)


def _ahead(one: _Report, other: _Report) -> str:
    """A call that `one` has entered and `other` has not, if there is any."""
    if one.ending and not other.ending:
        return one.ending
    if (one.is_threaded or other.is_threaded) and not other.ending:
        return ""
    ahead = (key for key, count in one.counts.items() if count > other.counts.get(key, 0))
    return next((one.calls[key] for key in ahead), "")


_watchdog = _Watchdog()


def group_of(mpi: Any, comm: Any) -> Group:
    """Collective."""
    group = _group(mpi, comm)
    group.is_threaded |= threading.current_thread() is not threading.main_thread()
    group.count("first collective of a communicator")[0] += 1
    if group.line is None:
        line, request = comm.Idup()  # which a rank that leaves can join, and give up
        if not _wait(request.Test, _LONG_WAIT):
            _say(
                f"opdsl: rank {group.rank} has waited {_LONG_WAIT} s at "
                f"{call_sites.entry()[1]} for the other ranks' first collective, and waits on\n"
            )
            _wait(request.Test, math.inf)
        group.line = line
        _watchdog.start(mpi)
    return group


def _group(mpi: Any, comm: Any) -> Group:
    world = mpi.COMM_WORLD
    own, everyone = comm.Get_group(), world.Get_group()
    members = tuple(own.Translate_ranks(None, everyone))
    own.Free()
    everyone.Free()
    return _watchdog.groups.setdefault(members, Group(members, world.Get_rank(), world.Get_size()))


def leave(mpi: Any, ending: str, patience: float, has_failed: bool) -> bool:
    """Wait until all ranks have left the program. False if `patience` seconds do not suffice.

    A rank that has failed only listens. One that has not waits without limit for the ranks that
    it has met, since the end of MPI would wait for them too.
    """
    dog, deadline = _watchdog, time.monotonic() + patience
    if dog.ending is not None:
        return True
    dog.stop()
    dog.ending, counts = ending, dog.counts()
    met, everyone = dog.open_groups(), _group(mpi, mpi.COMM_WORLD)
    line, opening = mpi.COMM_WORLD.Idup() if patience and not everyone.line else (None, None)
    barriers: dict[Group, Any] = {}
    is_told = False

    def is_over() -> bool:
        nonlocal opening, is_told
        if opening is not None and opening.Test():
            everyone.line, opening, is_told = line, None, False
        dog.listen()
        if not has_failed:
            if not is_told:
                dog.tell(counts)
            is_told = True
            dog.judge(mpi, counts)
        if not dog.sends:  # so no report is under way once the barriers end
            for group in dog.open_groups():
                if group not in barriers:
                    barriers[group] = group.line.Ibarrier()
        ended = [group for group, barrier in barriers.items() if barrier.Test()]
        is_late = not has_failed and time.monotonic() >= deadline
        return set(ended) >= set(met if is_late else [*met, everyone])

    return _wait(is_over, patience if has_failed else math.inf)


def others() -> dict[int, str]:
    """The collectives in which other ranks are known to wait for this one."""
    dog = _watchdog
    calls = {r: _ahead(theirs, dog.report(dog.counts(), r)) for r, theirs in dog.heard.items()}
    return {rank: call for rank, call in calls.items() if call}


def note_parting(place: str) -> None:
    _watchdog.parting = _watchdog.parting or place


def whereabouts(call: str) -> Whereabouts:
    return Whereabouts(call, _watchdog.parting)


def end_job(mpi: Any, found: dict[int, Whereabouts]) -> NoReturn:
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sys.stdout.flush()
    time.sleep(min(3, mpi.COMM_WORLD.Get_rank().bit_length()))  # of many, the lowest should speak
    lines = ["opdsl: ranks reached different collectives; ending the job"]
    lines += [f"  rank {rank}: {found[rank].call}" for rank in sorted(found)]
    if len({where.parting for where in found.values()}) > 1:
        lines.append("The slip may be earlier, where these lines met as one collective:")
        lines += [f"  rank {rank}: {found[rank].parting}" for rank in sorted(found)]
    _say("\n".join(lines) + "\n")
    time.sleep(0.3)  # lets the launcher pass the message on
    mpi.COMM_WORLD.Abort(1)
    os._exit(1)  # some libraries return from an abort, and the collective must not be entered


def _say(text: str) -> None:
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sys.stderr.write(text)
        sys.stderr.flush()


def _wait(is_over: Any, seconds: float) -> bool:
    """Poll, less often as time goes by: the rank that is late may need this core."""
    began = time.monotonic()
    while not is_over():
        if (waited := time.monotonic() - began) > seconds:
            return False
        time.sleep(min(waited / 50, 0.01))
    return True
