"""What the shared flags ask of a solving command: its options, its report and its files."""

import contextlib
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import opdsl as od
from opdsl import solvers
from opdsl.frontends import method_options
from opdsl.frontends.method_options import Given
from opdsl.frontends.printing import NOT_OPTIMAL, OPTIMAL, as_json, as_table, print_text
from opdsl.kernels.errors import FileError, InputError
from opdsl.problems.formats import check_writable
from opdsl.solvers import Result
from opdsl.solvers.protocols import Problem


@dataclass
class Request:
    """A context manager, in which the work is profiled up to its report, if that is asked for."""

    options: dict[str, Given]
    output: str | None = None
    plot: str | None = None
    profile: bool = False
    json: bool = False
    quiet: bool = False
    _profiling: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    def __enter__(self) -> "Request":
        self._profile = self._profiling.enter_context(od.profile()) if self.profile else None
        return self

    def __exit__(self, *exception: Any) -> None:
        self._profiling.__exit__(*exception)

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
        from opdsl.frontends import plots

        if self.output is not None and self.output == self.plot:
            raise InputError("--output and --plot name the same file")
        for path in (self.output, self.plot):
            if path is not None:
                check_writable(path, keep=keep)
        if self.plot is not None:
            plots.check_can_draw(self.plot)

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
        """Print the fields, or `text` in place of their table; `write` the solution and `draw`
        the plot. Each is tried though another fails. Gives the exit status."""
        fields = fields | self.end_profile()
        shown = as_json(fields) if self.json else text or as_table(fields)
        failures = []
        for step, argument in (print_text, shown), (write, self.output), (draw, self.plot):
            try:
                if argument is not None:
                    step(argument)
            except FileError as error:
                failures.append(str(error))
        if failures:
            raise FileError("; ".join(failures))
        return OPTIMAL if fields["status"] == "optimal" else NOT_OPTIMAL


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
