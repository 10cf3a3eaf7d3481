"""Ending a parallel job when one rank fails: the others would wait for it forever."""

import atexit
import contextlib
import ctypes
import gc
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any, NoReturn

from opdsl.kernels.errors import LaunchError

GRACE = 10  # seconds for which a rank that exits with a failure waits for the others to do so too
_TAG = 32767  # the largest that every MPI has

_exit_status: int | None = (
    None  # once the program ends by a `SystemExit` that others may not expect
)
_watched_process = 0


def end_job_on_failure(start_mpi: Callable[[], Any]) -> None:
    """Abort all ranks on an uncaught exception, or a failing exit that some do not share."""
    global _watched_process
    if _watched_process:
        return
    _watched_process = os.getpid()
    report = sys.excepthook

    def report_and_abort(*exception: Any) -> None:
        try:
            report(*exception)
        finally:
            if mpi := _running(start_mpi, patience=2):
                _abort(mpi, 1)

    def abort_unless_all_fail() -> None:
        if _exit_status is not None and (mpi := _running(start_mpi, GRACE)) and not _all_fail(mpi):
            with contextlib.suppress(AttributeError, OSError):
                sys.stderr.write(
                    f"opdsl: rank {mpi.COMM_WORLD.Get_rank()} exited with status {_exit_status}, "
                    f"and not all others did within {GRACE} s; ending the job\n"
                )
            _abort(mpi, _exit_status or 1)

    sys.excepthook = report_and_abort
    _note_exits()
    atexit.register(abort_unless_all_fail)


def _note_exits() -> None:
    """Python tells no exit handler the status. But it reads it from the exception's `code`."""
    code = vars(SystemExit)["code"]

    def read(ending: SystemExit) -> Any:
        global _exit_status
        value = code.__get__(ending)
        if sys._getframe().f_back is None:  # the interpreter itself asks
            status = int(value if isinstance(value, int) else value is not None)
            _exit_status = status if status or _cuts_a_solve_short(ending) else None
        return value

    def leave(status: Any = None, /) -> NoReturn:
        raise SystemExit(status)  # the built-in need not make an exception to read from

    # The dictionary behind the read-only view. A subclass would miss a plain `raise SystemExit`.
    gc.get_referents(vars(SystemExit))[0]["code"] = property(read, code.__set__, code.__delete__)
    ctypes.pythonapi.PyType_Modified(ctypes.py_object(SystemExit))
    sys.exit = leave


def _cuts_a_solve_short(ending: SystemExit) -> bool:
    frames = traceback.walk_tb(ending.__traceback__)
    return any(f.f_globals.get("__name__", "").startswith("opdsl.solvers.") for f, _ in frames)


def _running(start_mpi: Callable[[], Any], patience: int) -> Any:
    """MPI, if this process is one of several ranks.

    It is started if need be, as the others may be waiting in its start. Should they never get
    there, the alarm kills this rank, and for that the launcher ends the job.
    """
    if os.getpid() != _watched_process:
        return None
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a rank that gave up here would hang the job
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
