"""Ending a parallel job when one rank fails: the others would wait for it forever."""

import atexit
import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, NoReturn

from opdsl.kernels.errors import LaunchError

GRACE = 10  # seconds for which a rank that exits with a failure waits for the others to do so too
_TAG = 32767  # the largest that every MPI has

_failed_with = 0
_watched_process = 0


class _FailingExit(SystemExit):
    """Notes its status if it ends the program, which Python tells no exit handler."""

    def __getattribute__(self, name: str) -> Any:
        global _failed_with
        value = super().__getattribute__(name)
        if name == "code" and sys._getframe().f_back is None:  # the interpreter itself asks
            _failed_with = value if isinstance(value, int) else int(value is not None)
        return value


def end_job_on_failure(start_mpi: Callable[[], Any]) -> None:
    """Abort all ranks on an uncaught exception, or a failing `sys.exit` that some do not share."""
    global _watched_process
    if _watched_process:
        return
    _watched_process = os.getpid()
    report, leave = sys.excepthook, sys.exit

    def report_and_abort(*exception: Any) -> None:
        try:
            report(*exception)
        finally:
            if mpi := _running(start_mpi, patience=2):
                _abort(mpi, 1)

    def noted_exit(status: Any = None, /) -> NoReturn:
        if status in (None, 0) or threading.current_thread() is not threading.main_thread():
            leave(status)
        raise _FailingExit(status)

    def abort_unless_all_fail() -> None:
        if _failed_with and (mpi := _running(start_mpi, GRACE)) and not _all_fail(mpi):
            sys.stderr.write(
                f"opdsl: rank {mpi.COMM_WORLD.Get_rank()} exited with status {_failed_with}, and "
                f"not all others did within {GRACE} s; ending the job\n"
            )
            _abort(mpi, _failed_with)

    sys.excepthook, sys.exit = report_and_abort, noted_exit
    atexit.register(abort_unless_all_fail)


def _running(start_mpi: Callable[[], Any], patience: int) -> Any:
    """MPI, if this process is one of several ranks.

    It is started if need be, as the others may be waiting in its start. Should they never get
    there, the alarm kills this rank, and for that the launcher ends the job.
    """
    if os.getpid() != _watched_process:
        return None
    _flush()
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(patience)
    try:
        mpi = start_mpi()
    except LaunchError:
        return None
    finally:
        signal.alarm(0)
    is_live = mpi.Is_initialized() and not mpi.Is_finalized()
    return mpi if is_live and mpi.COMM_WORLD.Get_size() > 1 else None


def _all_fail(mpi: Any) -> bool:
    """A barrier with a time limit, of messages: the other ranks may be inside any collective."""
    world, deadline = mpi.COMM_WORLD, time.monotonic() + GRACE
    rank, size = world.Get_rank(), world.Get_size()
    for level in range((size - 1).bit_length()):
        requests = [
            world.Isend(b"", (rank + 2**level) % size, _TAG),
            world.Irecv(bytearray(), (rank - 2**level) % size, _TAG),
        ]
        while not mpi.Request.Testall(requests):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.002)
    return True


def _abort(mpi: Any, status: int) -> None:
    _flush()
    time.sleep(0.3)  # lets the launcher pass on the message, and other ranks theirs
    mpi.COMM_WORLD.Abort(status)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()
