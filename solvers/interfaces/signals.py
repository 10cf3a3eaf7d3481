"""Ctrl-C and a scheduler's signals. During a solve they are noted, for the driver to act on."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

_ECHO = 0.5  # seconds within which a signal that comes again is the same, passed on by a launcher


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
        elif not self.stop:
            self.stop, self._since = number, time.monotonic()
            if self.is_spoken and number == signal.SIGINT:
                with contextlib.suppress(OSError):
                    os.write(2, b"\nstopping at the best point so far; Ctrl-C again to abort\n")
        elif number == signal.SIGINT and time.monotonic() > self._since + _ECHO:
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
    try:
        yield notes
    finally:
        for number in taken:
            signal.signal(number, usual[number])
        unheeded = notes.stop if is_outermost and not notes.is_heeded else 0
        if is_outermost:
            notes.clear()
    if unheeded:
        signal.raise_signal(unheeded)
