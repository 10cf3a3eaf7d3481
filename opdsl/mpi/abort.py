"""Ending a parallel job when one rank fails or leaves: the others would wait for it forever."""

import atexit
import contextlib
import ctypes
import gc
import math
import os
import signal
import sys
import time
from collections.abc import Callable
from typing import Any, NoReturn

from opdsl.kernels.errors import LaunchError
from opdsl.mpi import call_sites, watchdog

GRACE = 10  # seconds for which a rank that exits with a failure waits for the others to end too
_COURTESY = 5  # seconds for which any other waits for ranks that may not use opdsl at all
_END = "the end of the program"

_exit_status, _exit_place = 0, ""  # once the program ends by a `SystemExit`
_watched_process = 0
_all_ranks_use_opdsl = _has_own_communicator = False


def end_job_on_failure(start_mpi: Callable[[], Any]) -> None:
    """Abort all ranks on an uncaught exception, or an exit that some do not share."""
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

    def at_exit() -> None:
        if (_exit_status or "mpi4py.MPI" in sys.modules) and (mpi := _running(start_mpi, GRACE)):
            _leave(mpi)

    sys.excepthook = report_and_abort
    _note_exits()
    atexit.register(at_exit)


def watch_for_the_end(mpi: Any, was_started_by_us: bool) -> None:
    """A program may end MPI itself, whose first step is to delete this attribute."""
    global _all_ranks_use_opdsl
    _all_ranks_use_opdsl, process = was_started_by_us, os.getpid()
    key = mpi.Comm.Create_keyval(
        delete_fn=lambda *_: _leave(mpi) if os.getpid() == process else None
    )
    mpi.COMM_SELF.Set_attr(key, True)


def note_own_communicator() -> None:
    """A program that passes `comm` has thought of which ranks make which calls."""
    global _has_own_communicator
    _has_own_communicator = True


def _leave(mpi: Any) -> None:
    ending = f"an exit with status {_exit_status}{_exit_place}" if _exit_place else _END
    patience = GRACE if _exit_status else math.inf
    if not (_exit_status or _all_ranks_use_opdsl):
        patience = 0 if _has_own_communicator else _COURTESY
    if not watchdog.leave(mpi, ending, patience, has_failed=_exit_status != 0):
        lines = [f"  rank {rank}: {call}\n" for rank, call in watchdog.others().items()]
        with contextlib.suppress(AttributeError, OSError):
            sys.stderr.write(
                f"opdsl: rank {mpi.COMM_WORLD.Get_rank()} exited with status {_exit_status}"
                f"{_exit_place}, and not all others did within {GRACE} s; ending the job\n"
                + "".join(lines)
            )
        _abort(mpi, _exit_status)


def _note_exits() -> None:
    """Python tells no exit handler the status. But it reads it from the exception's `code`."""
    code = vars(SystemExit)["code"]

    def read(ending: SystemExit) -> Any:
        global _exit_status, _exit_place
        value = code.__get__(ending)
        if sys._getframe().f_back is None:  # the interpreter itself asks
            _exit_status = int(value if isinstance(value, int) else value is not None)
            _exit_place = vars(ending).get("_place", "")
        return value

    def leave(status: Any = None, /) -> NoReturn:
        ending = SystemExit(status)  # the built-in need not make an exception to read from
        vars(ending)["_place"] = f" at {call_sites.caller()}"
        raise ending

    # The dictionary behind the read-only view. A subclass would miss a plain `raise SystemExit`.
    gc.get_referents(vars(SystemExit))[0]["code"] = property(read, code.__set__, code.__delete__)
    ctypes.pythonapi.PyType_Modified(ctypes.py_object(SystemExit))
    sys.exit = leave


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
    signal.alarm(math.ceil(patience))
    try:
        mpi = start_mpi()
    except LaunchError:
        return None
    finally:
        signal.alarm(0)
    is_live = mpi.Is_initialized() and not mpi.Is_finalized()
    return mpi if is_live and mpi.COMM_WORLD.Get_size() > 1 else None


def _abort(mpi: Any, status: int) -> None:
    _flush()
    time.sleep(0.3)  # lets the launcher pass on the message, and other ranks theirs
    mpi.COMM_WORLD.Abort(status)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()
