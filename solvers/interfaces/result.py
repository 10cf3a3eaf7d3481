"""What every solver returns."""

import enum
import html
import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from opdsl import Vector
from opdsl.solvers.interfaces import plotting

_SHOWN = 6  # entries of a vector


class Status(enum.StrEnum):
    """Why a run ended. Each compares equal to its text."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    STALLED = "stalled"
    NUMERICAL_ERROR = "numerical_error"

    def __repr__(self) -> str:
        return repr(self.value)


class Halt(Exception):
    """Raised by a method, or by its line search, that cannot go on. The driver reports it."""

    def __init__(
        self, status: Status | str, message: str, certificate: Vector | None = None
    ) -> None:
        super().__init__(message)
        self.status, self.message, self.certificate = Status(status), message, certificate


class Record(NamedTuple):
    iteration: int
    objective: float
    optimality: float
    seconds: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """A point in the user's variables, and what was measured there."""

    x: Vector = field(repr=False)
    objective: float
    optimality: float
    infeasibility: float = 0.0
    row_duals: Vector | None = field(default=None, repr=False)
    bound_duals: Vector | None = field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Solution):
    """The end of a run. Short of `optimal`, `x` is the best point that it met.

    `optimality` is what `tol` bounds, measured anew at `x`. `counts` has this rank's evaluations,
    passes, allreduces, redistributions and compilations; `times` its seconds, "total" and
    "compile"; `history` a record for the start and for each iteration. A linear or quadratic
    program is proved `infeasible` by a `certificate` of row multipliers, and `unbounded` by a ray.
    """

    status: Status
    message: str
    method: str
    iterations: int
    counts: dict[str, int]
    times: dict[str, float]
    history: list[Record]
    columns: dict[str, list[float]] | None = None  # the log's further ones, beside `history`
    certificate: Vector | None = None
    state: Any = None  # the last one of a method of your own

    @property
    def success(self) -> bool:
        return self.status == Status.OPTIMAL

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"state": None}  # it holds the problem, functions and all

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """The objective and the errors by iteration, as a Matplotlib figure. Not collective.

        With a `path` (.png, .svg or .pdf), rank 0 saves it there, and the other ranks get None.
        """
        plotting.check_can_draw(path)
        if path is not None and self.x.layout.comm.rank != 0:
            return None
        figure = plotting.convergence(self)
        if path is not None:
            plotting.save(figure, path)
        return figure

    def __repr__(self) -> str:
        rows = self._summary()
        width = max(map(len, rows))
        return "\n".join(["Result", *(f"  {name:<{width}}  {rows[name]}" for name in rows)])

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = (
            f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in self._summary().items()
        )
        return f"<table>{''.join(rows)}</table>"

    def _summary(self) -> dict[str, str]:
        rows = {
            "status": f"{self.status}: {self.message}",
            "objective": f"{self.objective:.10g}",
            "optimality": f"{self.optimality:.2e}",
        }
        if self.infeasibility or self.row_duals is not None:
            rows["infeasibility"] = f"{self.infeasibility:.2e}"
        rows |= {"method": self.method, "iterations": f"{self.iterations:,}"}
        rows["seconds"] = f"{self.times['total']:.3f}"
        if self.times["compile"] >= 0.0005:
            rows["seconds"] += f", of which {self.times['compile']:.3f} to compile"
        for name in "x", "row_duals", "bound_duals", "certificate":
            if (vector := getattr(self, name)) is not None:
                rows[name] = _glimpse(vector)
        return rows


def _glimpse(vector: Vector) -> str:
    """Entries only where this rank holds them all, since fetching others would be collective."""
    if vector.ndim != 1:
        return f"an array of shape {vector.shape}"
    size = f"{len(vector):,} entr{'y' if len(vector) == 1 else 'ies'}"
    if vector.layout.comm.size > 1:
        return f"{size} on {vector.layout.comm.size} ranks"
    first = [f"{vector[i]:.6g}" for i in range(min(len(vector), _SHOWN))]
    return (
        f"[{', '.join(first)}]" if len(vector) <= _SHOWN else f"[{', '.join(first)}, ...], {size}"
    )
