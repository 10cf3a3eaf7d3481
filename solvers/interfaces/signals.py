"""Ctrl-C and a scheduler's signals. During a solve they are noted, for the driver to act on."""

import atexit
import contextlib
import functools
import os
import signal
import socket
import struct
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

_ECHO = 0.5  # seconds within which a signal that comes again is the same, passed on by a launcher
_SO_TIMESTAMP, _STAMP = 29, struct.Struct("ll")  # Linux's option, and its seconds and microseconds


class Notes:
    """`stop` is the number of a signal that asks for the end, or 0. It `is_heeded` once all ranks
    know of it, and then ends every solve up to the end of the outermost `noting`."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.stop, self.is_heeded, self.wants_save, self.is_spoken = 0, False, False, False
        self._since = 0.0

    def __call__(self, number: int, _: Any) -> None:
        if number == signal.SIGUSR1:
            self.wants_save = True
            return
        times = _arrivals(number) or [time.monotonic()]
        if not self.stop:
            self.stop, self._since = number, times[0]
            if self.is_spoken and number == signal.SIGINT:
                with contextlib.suppress(OSError):
                    os.write(2, b"\nstopping at the best point so far; Ctrl-C again to abort\n")
        if number == signal.SIGINT and times[-1] > self._since + _ECHO:
            raise KeyboardInterrupt

    def heed(self, number: int) -> None:
        if not self.stop:
            self.stop, self._since = number, time.monotonic()
        self.is_heeded = True


notes = Notes()


@contextlib.contextmanager
def noting(for_checkpoints: bool) -> Iterator[Notes]:
    """Takes over SIGINT, and `for_checkpoints` SIGTERM and SIGUSR1, unless the program has a
    handler of its own. A stop that came too late for any solve takes its usual course."""
    numbers = [signal.SIGINT, *((signal.SIGTERM, signal.SIGUSR1) if for_checkpoints else ())]
    usual = {n: signal.getsignal(n) for n in numbers}
    is_outermost = notes not in map(signal.getsignal, (signal.SIGINT, signal.SIGTERM))
    if threading.current_thread() is not threading.main_thread():
        usual, is_outermost = {}, False
    taken = [n for n in usual if usual[n] in (signal.SIG_DFL, signal.default_int_handler)]
    for number in taken:
        signal.signal(number, notes)
    is_timing = signal.SIGINT in taken and _start_timing()
    try:
        yield notes
    finally:
        if is_timing:
            signal.set_wakeup_fd(-1)
            _arrivals(0)
        for number in taken:
            signal.signal(number, usual[number])
        unheeded = notes.stop if is_outermost and not notes.is_heeded else 0
        if is_outermost:
            notes.clear()
    if unheeded:
        signal.raise_signal(unheeded)


@functools.cache
def _sockets(process: int) -> tuple[socket.socket, socket.socket]:
    reader, writer = pair = socket.socketpair(type=socket.SOCK_DGRAM)
    reader.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
    for end in pair:
        end.setblocking(False)
        atexit.register(end.close)
    return reader, writer


def _start_timing() -> bool:
    """Python runs a handler once for all the signals that came during a compiled call. But it can
    write each to a socket as it comes, where the system stamps it."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            ours = _sockets(os.getpid())[1].fileno()
            if (theirs := signal.set_wakeup_fd(ours, warn_on_full_buffer=False)) == -1:
                return True
            signal.set_wakeup_fd(theirs)  # of an event loop
    return False


def _arrivals(number: int) -> list[float]:
    """When this signal came since the last call, as far as that is known."""
    times = []
    with contextlib.suppress(OSError):
        while sys.platform == "linux":
            byte, stamps, _, _ = _sockets(os.getpid())[0].recvmsg(1, socket.CMSG_SPACE(_STAMP.size))
            if byte[0] == number and stamps:
                seconds, microseconds = _STAMP.unpack(stamps[0][2])
                times.append(seconds + 1e-6 * microseconds + time.monotonic() - time.time())
    return times
