"""What OPAL keeps from one subproblem to the next, and the rules for its penalty."""

import math
from dataclasses import dataclass, replace

import opdsl as od
from opdsl import Vector
from opdsl.solvers.checkpoints.values import stored
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.opal.face_newton import FIRST_SHIFT
from opdsl.solvers.opal.scaling import Scales

SETTLED = 10  # Newton steps, after which their decrement may end a subproblem

_LARGEST_RHO = 1e24
_FIRST_INNER_TOL = 0.3  # of tol


@stored("penalty")
@dataclass(frozen=True)
class Penalty:
    """Row i has the penalty rho * row_factors[i], times its scale."""

    rho: float
    row_factors: Vector

    @property
    def largest(self) -> float:
        return self.rho * od.norm(self.row_factors, math.inf)

    @property
    def is_spent(self) -> bool:
        return self.largest >= _LARGEST_RHO

    def times(self, factor: float) -> "Penalty":
        return replace(self, rho=min(factor * self.rho, _LARGEST_RHO))

    def grown_by_rows(self, residual: Vector, most: float) -> "Penalty":
        """By `most` on the worst row. It stays small where a row nearly holds, which spares QCG."""
        factors = od.maximum(most * abs(residual) / od.norm(residual, math.inf), 1.0)
        return replace(
            self, row_factors=od.minimum(self.row_factors * factors, _LARGEST_RHO).copy()
        )

    def evened(self) -> "Penalty":
        return replace(self, row_factors=od.maximum(self.row_factors / 2, 1.0).copy())


@stored("opal round")
@dataclass
class Round:
    """One run of the outer loop. OPAL begins another where the first leads nowhere."""

    y: Vector
    penalty: Penalty
    weight: float  # of the objective: 0 leaves it out, to look for a feasible point
    inner_tol: float
    shift: float = FIRST_SHIFT  # of the Hessian, where the last subproblem left it
    settled: int = SETTLED
    residual: float = math.inf  # of the rows, at the last update of y
    lowest: float = math.inf  # optimality
    idle: int = 0  # subproblems in a row that ended at the limits of precision and gained nothing

    @classmethod
    def first(cls, y: Vector, rho: float, tol: float, weight: float = 1.0) -> "Round":
        return cls(y, Penalty(rho, od.ones_like(y)), weight, _FIRST_INNER_TOL * tol)


@stored("opal")
@dataclass
class OpalState:
    scales: Scales
    first_x: Vector
    first_rho: float
    round: Round
    restarts: int = 0
    feasible_x: Vector | None = None  # the lowest that it has met
    feasible_f: float = math.inf
    has_ray: bool = False  # the objective falls without end, if any point is feasible
    ray: Vector | None = None  # along which it does, if it is quadratic


def resumed(state: State) -> OpalState:
    """Checkpoints of the first release have the fields side by side on the state."""
    if "opal" not in (old := vars(state)):
        penalty = Penalty(old["rho"], old.pop("emphasis"))
        names = "weight", "inner_tol", "shift", "settled", "residual", "lowest", "idle"
        last = Round(old["y"], penalty, *map(old.pop, names))
        start = [old.pop(name) for name in ("scales", "first_x", "first_rho")]
        state.opal = OpalState(start[0], start[1], start[2], last, int(old.pop("restarted")))
        state.opal.has_ray = not last.weight
    return state.opal  # type: ignore[no-any-return]
