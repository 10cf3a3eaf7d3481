"""The clock and the signals. Each rank has its own, so they vote: one rank's yes counts."""

import math
import signal
from time import perf_counter

import numpy as np

from opdsl.mpi.comm import Communicator
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interfaces.signals import notes

_PERIOD = 0.02  # seconds between votes, where steps are shorter than that
_LONGEST_STRIDE = 64


class Watch:
    """Asking it is collective. `interval` is the time from one checkpoint to the next.

    With `whole_iterations`, a method is never told to cut one short: where it did would show in the
    bits of a resumed run.
    """

    def __init__(
        self,
        comm: Communicator,
        began: float = 0.0,
        max_time: float = math.inf,
        interval: float = math.inf,
        whole_iterations: bool = False,
    ) -> None:
        self._comm, self._max_time, self._deadline = comm, max_time, began + max_time
        self._interval, self._whole_iterations = interval, whole_iterations
        self._is_late, self._signal = False, 0
        self._stride = self._countdown = 1
        self._last_vote = -math.inf
        self.note_save()

    def is_up(self) -> bool:
        """Whether a long iteration should end now, with what it has."""
        return not self._whole_iterations and self.ending() is not None

    def is_up_here(self) -> bool:
        """The same for this rank alone. Not collective."""
        return bool(notes.stop) or perf_counter() >= self._deadline

    def ending(self) -> Halt | None:
        self._countdown -= 1
        if self._countdown <= 0:
            self._vote()
        if self._signal == signal.SIGINT:
            return Halt(Status.STOPPED, "interrupted by Ctrl-C")
        if self._signal:
            return Halt(Status.STOPPED, f"interrupted by {signal.Signals(self._signal).name}")
        if self._is_late:
            return Halt(Status.TIME_LIMIT, f"max_time = {self._max_time:g} s has passed")
        return None

    def note_save(self) -> None:
        self.wants_save, self._next_save = False, perf_counter() + self._interval

    def _vote(self) -> None:
        now = perf_counter()
        is_asked, notes.wants_save = notes.wants_save, False
        stop, is_late = notes.stop, now >= self._deadline
        is_due = is_asked or now >= self._next_save
        if self._comm.size > 1:
            votes = np.array([stop, is_late, is_due, now - self._last_vote], float)
            self._comm.vote(votes)
            stop, is_late, is_due = int(votes[0]), bool(votes[1]), bool(votes[2])
            fitting = self._stride * min(_PERIOD, self._interval) / (votes[3] or _PERIOD)
            self._stride = max(1, int(min(fitting, 2 * self._stride, _LONGEST_STRIDE)))
            self._countdown, self._last_vote = self._stride, now
        self._is_late, self.wants_save = is_late, self.wants_save or is_due
        if stop:
            self._signal = stop
            notes.heed(stop)
