"""The flags that all solving commands share, and how they report a result."""

import contextlib
import functools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

import opdsl as od

if TYPE_CHECKING:
    from opdsl.solvers import Result

OPTIMAL, NOT_OPTIMAL, BAD_INPUT = 0, 1, 2

_FOR_THE_SOLVER: dict[str, dict[str, Any]] = {
    "method": {"metavar": "NAME", "help": "The method; by default the best for the problem."},
    "tol": {"type": float, "help": "The tolerance on optimality."},
    "max_iter": {"type": int, "help": "Stop after this many iterations."},
    "max_time": {"type": float, "help": "Stop after this many seconds."},
    "reproducible": {"is_flag": True, "help": "Give the same bits on any number of ranks."},
}
_OWN_OPTIONS: dict[str, Any] = {
    "metavar": "NAME=VALUE",
    "multiple": True,
    "help": "Set one of the method's own options. May be repeated.",
}
_FOR_THE_REPORT: dict[str, dict[str, Any]] = {
    "output": {"metavar": "FILE", "help": "Write the solution: .csv, .tsv, .json or .npy."},
    "plot": {"metavar": "FILE", "help": "Draw the run: .png, .svg or .pdf."},
    "json": {"is_flag": True, "help": "Print the result as one JSON object."},
    "quiet": {"is_flag": True, "help": "Print no log."},
}


@dataclass(frozen=True)
class Request:
    """`options` are the keywords for `solvers.solve`."""

    options: dict[str, Any]
    output: str | None
    plot: str | None
    json: bool
    quiet: bool

    def check_files(self, keep: str | None = None) -> None:
        """Fail before the solve, not after it."""
        from opdsl.frontends import plots
        from opdsl.problems.formats import check_writable

        if self.output is not None and self.output == self.plot:
            raise click.UsageError("--output and --plot name the same file")
        for path in (self.output, self.plot):
            if path is not None:
                check_writable(path, keep=keep)
        if self.plot is not None:
            plots.check_can_draw(self.plot)

    def report(self, fields: dict[str, Any]) -> None:
        if self.json:
            od.print(json.dumps(_without_nan(fields)))
        else:
            print_fields(fields)


def solving_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the shared flags. The command gets them as `request`."""

    @functools.wraps(command)
    def collecting(**keywords: Any) -> Any:
        given = {name: keywords.pop(name) for name in _FOR_THE_SOLVER}
        options = {name: value for name, value in given.items() if value is not None}
        options |= map(_own_option, keywords.pop("set"))
        report = {name: keywords.pop(name) for name in _FOR_THE_REPORT}
        request = Request({**options, "verbose": not report["quiet"]}, **report)
        return command(request=request, **keywords)

    decorated: Callable[..., Any] = collecting
    flags = {**_FOR_THE_SOLVER, "set": _OWN_OPTIONS, **_FOR_THE_REPORT}
    for name, settings in reversed(flags.items()):
        decorated = click.option("--" + name.replace("_", "-"), **settings)(decorated)
    return decorated


def _own_option(setting: str) -> tuple[str, Any]:
    """The value is a truth value, a number, or else a word."""
    name, equals, text = (part.strip() for part in setting.partition("="))
    if not (equals and (name := name.replace("-", "_")).isidentifier()):
        raise click.UsageError(f"--set takes NAME=VALUE, not {setting!r}")
    if name in _FOR_THE_SOLVER:
        raise click.UsageError(f"{name} has a flag of its own, --{name.replace('_', '-')}")
    if name in ("problem", "self", "x0", "verbose"):
        raise click.UsageError(f"{name} is not an option of a method")
    for convert in (int, float):
        with contextlib.suppress(ValueError):
            return name, convert(text)
    return name, {"true": True, "false": False, "none": None}.get(text.lower(), text)


def result_fields(result: "Result") -> dict[str, Any]:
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


def print_fields(fields: dict[str, Any]) -> None:
    """One fact a line, and a list of records as a table."""
    width, lines = max(map(len, fields)), []
    for name, value in fields.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            rows = [value[0].keys(), *(map(_text, row.values()) for row in value)]
            lines += ["", *("".join(f"{cell:>18}" for cell in row) for row in rows)]
        else:
            lines.append(f"{name.replace('_', ' '):<{width}}  {_text(value)}")
    od.print("\n".join(lines))


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _without_nan(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {name: _without_nan(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_without_nan, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
