"""What every solver returns."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

from opdsl import Vector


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


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(Solution):
    """The end of a run. Short of `optimal`, `x` is the best point that it met.

    `optimality` is what `tol` bounds, measured anew at `x`. `counts` has this rank's evaluations,
    passes, allreduces, redistributions and compilations; `times` its seconds, "total" and
    "compile"; `history` a record for the start and for each iteration. The interior-point method
    proves `infeasible` by a `certificate` of row multipliers, and `unbounded` by a ray.
    """

    status: Status
    message: str
    method: str
    iterations: int
    counts: dict[str, int] = field(repr=False)
    times: dict[str, float] = field(repr=False)
    history: list[Record] = field(repr=False)
    certificate: Vector | None = field(default=None, repr=False)
