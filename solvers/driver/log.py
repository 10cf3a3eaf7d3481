"""The iteration log, and on a terminal a progress bar. Both go to standard error."""

import math
import sys
from collections.abc import Mapping
from typing import Any

from opdsl.solvers.interfaces.result import Record

_HEADER = f"{'iteration':>9}  {'objective':>17}  {'optimality':>10}"
_LONGEST_SILENCE = 5.0
_SLOW = 0.1  # seconds: an iteration that takes this long gets a line


class Monitor:
    """Logs iterations 0, 1, 2, 5, 10, 20, 50, ..., the last, every slow one, and one every few
    seconds."""

    def __init__(self, method: str, tol: float, enabled: bool) -> None:
        self._method, self._tol, self._enabled = method, tol, enabled
        self._bar: Any = None
        self._logged: Record | None = None
        self._latest: Record | None = None
        self._columns: Mapping[str, float] = {}
        self._named = 0  # columns in the last header
        self._first = self._lowest = math.inf

    def __enter__(self) -> "Monitor":
        if self._enabled and sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}"),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeElapsedColumn(),
                console=Console(stderr=True, highlight=False),
                transient=True,
                redirect_stdout=False,
            )
            self._task = self._bar.add_task(self._method, total=1.0)
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._latest is not None and self._latest is not self._logged:
            self._log(self._latest)
        if self._bar:
            self._bar.stop()

    def show(self, record: Record, columns: Mapping[str, float]) -> None:
        if not self._enabled:
            return
        is_slow = self._latest is not None and record.seconds > self._latest.seconds + _SLOW
        self._latest, self._columns = record, columns
        is_round = str(record.iteration).rstrip("0") in ("", "1", "2", "5")
        is_due = not self._logged or record.seconds > self._logged.seconds + _LONGEST_SILENCE
        if is_round or is_slow or is_due:
            self._log(record)
        if self._bar:
            text = f"{self._method}, iteration {record.iteration}: {record.optimality:.1e}"
            self._bar.update(self._task, description=text, completed=self._share(record))

    def _share(self, record: Record) -> float:
        """How many of the digits between the first optimality and the tolerance are gained."""
        if self._first == math.inf:
            self._first = record.optimality
        self._lowest = min(self._lowest, record.optimality)
        goal = max(self._tol, sys.float_info.epsilon)
        if not goal < self._first < math.inf:
            return 0.0
        return math.log(self._first / max(self._lowest, goal)) / math.log(self._first / goal)

    def _log(self, record: Record) -> None:
        text = "{:>9}  {:>17.10g}  {:>10.2e}".format(*record)
        text += "".join(f"  {value:>12.2e}" for value in self._columns.values())
        text += f"  {record.seconds:>8.2f}"
        if self._logged is None or self._named != len(self._columns):
            self._named = len(self._columns)
            names = "".join(f"  {name:>12}" for name in self._columns)
            text = f"{_HEADER}{names}  {'seconds':>8}\n{text}"
        self._logged = record
        self.say(text)

    def say(self, text: str) -> None:
        if self._bar:
            self._bar.console.print(text, markup=False)
        elif self._enabled:
            print(text, file=sys.stderr, flush=True)
