"""A debugging aid: ending the job where ranks reach different collectives.

Before a collective, a rank tells each of the ranks that it will meet where it is. Messages between
two ranks keep their order, so the two find a difference even if they are on different
communicators. The end of the program counts as a collective of all ranks.
"""

import atexit
import os
import sys
import threading
import time
import weakref
import zlib
from collections.abc import Callable
from typing import Any, NoReturn

from opdsl.kernels.errors import LaunchError
from opdsl.mpi import call_sites, collective_hooks
from opdsl.mpi.collective_hooks import Call

SWITCH = "OPDSL_CHECK_COLLECTIVES"

_TAG = 32766  # next to that of `failures`
_LONGEST = 2048  # bytes of a description
_END = "the end of the program"


def check_if_asked(start_mpi: Callable[[], Any]) -> None:
    # Taken out, or a process that a rank starts would take itself for that rank at its end.
    if os.environ.pop(SWITCH, "") not in ("", "0"):
        check = _Check(start_mpi)
        collective_hooks.watch(check)
        atexit.register(check.at_exit)


class _Check(collective_hooks.Watcher):
    def __init__(self, start_mpi: Callable[[], Any]) -> None:
        self._start_mpi, self._process = start_mpi, os.getpid()
        self._members: weakref.WeakKeyDictionary[Any, list[int]] = weakref.WeakKeyDictionary()

    def before(self, call: Call) -> None:
        # Other threads have no order among themselves that ranks would share.
        if call.comm.size == 1 or threading.current_thread() is not threading.main_thread():
            return
        members = self._members_of(call.comm)
        inner, outer = call_sites.caller(), call_sites.user_line()
        words = [call.name, call.shape and f"of {call.shape}", f"at {inner}"]
        if outer != inner:
            words.append(f"(called from {outer})")
        if len(members) < self._start_mpi().COMM_WORLD.Get_size():
            words.append(f"among {_named(members)}")
        peers = members if call.peers is None else [members[peer] for peer in call.peers]
        self._compare(" ".join(filter(None, words)), peers)

    def at_exit(self) -> None:
        if os.getpid() != self._process:
            return
        try:
            mpi = self._start_mpi()
        except LaunchError:
            return
        if mpi.Is_initialized() and not mpi.Is_finalized():
            self._compare(_END, list(range(mpi.COMM_WORLD.Get_size())))

    def _members_of(self, comm: Any) -> list[int]:
        """The ranks of a communicator, by their numbers among all."""
        if comm not in self._members:
            group, everyone = comm.mpi.Get_group(), self._start_mpi().COMM_WORLD.Get_group()
            self._members[comm] = group.Translate_ranks(None, everyone)
            group.Free()
            everyone.Free()
        return self._members[comm]

    def _compare(self, description: str, peers: list[int]) -> None:
        mpi = self._start_mpi()
        world, own = mpi.COMM_WORLD, description.encode(errors="replace")[:_LONGEST]
        rank = world.Get_rank()
        peers = [peer for peer in peers if peer != rank]
        inboxes = [bytearray(_LONGEST) for _ in peers]
        receives = [world.Irecv(box, peer, _TAG) for box, peer in zip(inboxes, peers, strict=True)]
        sends = [world.Isend(own, peer, _TAG) for peer in peers]
        for _ in peers:  # in any order, since a peer may be stuck behind the rank that differs
            k = mpi.Request.Waitany(receives)
            if (theirs := inboxes[k].rstrip(b"\0")) != own:
                _end_job(world, {rank: description, peers[k]: theirs.decode(errors="replace")})
        mpi.Request.Waitall(sends)


def _named(ranks: list[int]) -> str:
    if len(ranks) <= 8:
        return f"ranks {', '.join(map(str, ranks))}"
    return f"{len(ranks)} ranks from {ranks[0]} on (group {zlib.crc32(repr(ranks).encode()):08x})"


def _end_job(world: Any, descriptions: dict[int, str]) -> NoReturn:
    sys.stdout.flush()
    time.sleep(world.Get_rank().bit_length())  # many ranks notice; the lowest should speak
    lines = [f"  rank {rank}: {descriptions[rank]}\n" for rank in sorted(descriptions)]
    sys.stderr.write(
        "opdsl: ranks reached different collectives; ending the job\n" + "".join(lines)
    )
    sys.stderr.flush()
    time.sleep(0.3)  # lets the launcher pass the message on
    world.Abort(1)
    os._exit(1)  # some libraries return from an abort, and the collective must not be entered
