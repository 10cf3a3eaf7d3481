"""What the shared flags ask of a solving command: its options, its report and its files."""

import contextlib
import itertools
import os
import signal
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import opdsl as od
from opdsl import solvers
from opdsl.frontends.commands import method_options
from opdsl.frontends.commands.method_options import Given
from opdsl.frontends.commands.printing import (
    NOT_OPTIMAL,
    OPTIMAL,
    announce_compiling,
    as_json,
    as_table,
    print_text,
)
from opdsl.kernels.errors import FileError, InputError
from opdsl.mpi.comm import world
from opdsl.problems.formats import check_writable
from opdsl.problems.formats.common.atomic import check_suffix_of_solution
from opdsl.problems.formats.common.source import as_path
from opdsl.solvers import Result
from opdsl.solvers.interfaces import plotting
from opdsl.solvers.interfaces.problem import Problem
from opdsl.solvers.interfaces.signals import notes

_SAVE = signal.SIGUSR1


@dataclass
class Request:
    """A context manager, in which the work is profiled up to its report, if that is asked for."""

    options: dict[str, Given]
    output: str | None = None
    plot: str | None = None
    profile: bool = False
    json: bool = False
    quiet: bool = False
    options_file: str | None = None
    _profiling: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    def __enter__(self) -> "Request":
        if not self.quiet and od.num_ranks() > 1:  # a launcher hides the terminal
            announce_compiling()
        self._guards = "checkpoint" in self.options and signal.getsignal(_SAVE) == signal.SIG_DFL
        if self._guards:
            signal.signal(_SAVE, notes)  # it would kill a run that is still reading
        self._profile = self._profiling.enter_context(od.profile()) if self.profile else None
        return self

    def __exit__(self, *exception: Any) -> None:
        self._profiling.__exit__(*exception)
        if self._guards:
            signal.signal(_SAVE, signal.SIG_DFL)

    @property
    def reproducible(self) -> bool:
        return bool(self.options.get("reproducible", Given(False)).value)

    def keywords(self, problem: Problem) -> dict[str, Any]:
        """For `solvers.solve`."""
        return method_options.keywords(self.options, problem) | {"verbose": not self.quiet}

    def solve(self, problem: Problem, **defaults: Any) -> Result:
        return solvers.solve(problem, **defaults | self.keywords(problem))

    def check_files(self, keep: str | os.PathLike[str] | None = None) -> None:
        """Fail before the solve, not after it."""
        folder = self.options.get("checkpoint", Given(None)).value
        named = {"--output": self.output, "--plot": self.plot, "--checkpoint": folder}
        named["--options"] = self.options_file
        given = [(flag, as_path(path)) for flag, path in named.items() if path is not None]
        with world().together():
            for (flag, path), (other_flag, other) in itertools.combinations(given, 2):
                if _is_same_file(path, other):
                    raise InputError(f"{flag} and {other_flag} name the same file")
        for name in (self.output, self.plot):
            if name is not None:
                check_writable(name, keep=keep)
        if self.output is not None:
            check_suffix_of_solution(Path(self.output))
        if self.plot is not None:
            plotting.check_can_draw(self.plot)

    def end_profile(self) -> dict[str, Any]:
        """Shows it, and gives it as a field for JSON."""
        self._profiling.close()
        if self._profile is None:
            return {}
        od.print(f"\n{self._profile}\n", file=sys.stderr)
        return {"profile": self._profile.as_dict()} if self.json else {}

    def report(
        self,
        fields: dict[str, Any],
        write: Callable[[str], object],
        draw: Callable[[str], object],
        text: str | None = None,
    ) -> int:
        """`write` the solution, `draw` the plot, and print the fields, or `text` in place of their
        table. Each is tried though another fails. Gives the exit status."""
        fields = fields | self.end_profile()
        failures = []

        def attempt(step: Callable[[str], object], argument: str | None) -> None:
            try:
                if argument is not None:
                    step(argument)
            except od.Error as error:
                failures.append(str(error))

        attempt(write, self.output)
        attempt(draw, self.plot)
        # Last, since a launcher kills the job if it cannot pass the text on.
        attempt(print_text, as_json(fields) if self.json else text or as_table(fields))
        if failures:
            raise FileError("; ".join(failures))
        return OPTIMAL if fields["status"] == "optimal" else NOT_OPTIMAL


def _is_same_file(one: Path, other: Path) -> bool:
    """Neither need exist yet."""
    if os.path.exists(one) and os.path.exists(other):
        return one.samefile(other)
    return os.path.realpath(one) == os.path.realpath(other)


def result_fields(result: Result) -> dict[str, Any]:
    return {
        "status": result.status.value,
        "message": result.message,
        "objective": result.objective,
        "optimality": result.optimality,
        "iterations": result.iterations,
        "method": result.method,
        "ranks": result.x.layout.comm.size,
        "seconds": round(result.times["total"], 6),
        "compile_seconds": round(result.times["compile"], 6),
    }
