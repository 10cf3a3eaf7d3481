"""Lowering the violation alone, where the line search can find no step."""

import math
from dataclasses import dataclass
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.internal import kept
from opdsl.solvers.checkpoints.values import stored
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interior.filter import Barrier, Trial
from opdsl.solvers.interior.inertia import Shift, ShiftedNewton
from opdsl.solvers.interior.nonlinear_form import FilterIterate
from opdsl.solvers.interior.standard_form import Direction

_RHO = 1000.0
_LEAST_MU = 1e-12
_MAX_STEPS = 500
_STATIONARY = 1e-6  # of the violation: no move of the size of x gains more, to first order


@stored("restoration")
@dataclass
class Restoration:
    """Minimises rho |b - h(x)| + sqrt(mu) / 2 |D (x - centre)|^2 - mu sum(log t), as mu falls."""

    point: FilterIterate
    mu: float
    nearness: Vector  # D^2
    centre: Vector
    shift: Shift
    steps: int = 0
    last: FilterIterate | None = (
        None  # of the problem without an objective, once mu can fall no more
    )

    @classmethod
    def starting_at(cls, start: FilterIterate, mu: float) -> "Restoration":
        nearness = kept(1 / od.maximum(1.0, start.x * start.x))
        return cls(start, max(mu, od.norm(start.xi_p, math.inf)), nearness, start.x, Shift())

    def advance(self) -> bool:
        """Take a step, if one can gain. Raises `infeasible` at a local minimum of the violation."""
        steps = self.steps
        while self.steps == steps:
            if steps >= _MAX_STEPS:
                return False
            if self.last:
                _conclude(self.last)
                return False
            if not self._try_step():
                return False
        return True

    def _try_step(self) -> bool:
        """Whether to go on: with the step taken, or else with a smaller mu."""
        here, mu, shortfall = self.point, self.mu, self.point.xi_p
        if not (violation := od.norm(shortfall)):
            return False
        form: Any = here.form.variant("feasibility")
        z = here.z if self.steps else [od.minimum(v, _RHO) for v in here.z]
        point = FilterIterate(form, here.x, _RHO / violation * shortfall, here.t, z)
        barrier, extra = Barrier(point, mu), kept(math.sqrt(mu) * self.nearness)
        g = kept(barrier.gradient - point.model.A.T @ point.y + extra * (here.x - self.centre))
        newton = ShiftedNewton(point, mu, self.shift, extra, violation / _RHO)
        d = newton.direction(g, od.zeros_like(shortfall), 10 * (1 + point.primal_size))
        slope = od.dot(g, d.x)
        is_centred = -slope <= max(mu, 1e-12 * _RHO * violation)
        if is_centred and (curve := newton.downward_curve()):
            d = newton.completed(math.copysign(1.0, -od.dot(g, curve[0])) * curve[0], d.y)
            slope = curve[1]

        if moved := _armijo(barrier, d, slope, extra, self.centre):
            stated = FilterIterate(here.form, moved.x, od.zeros_like(shortfall), moved.t, moved.z)
            if not stated.is_finite:
                return False
            self.point, self.steps = stated, self.steps + 1
        if is_centred or not moved:
            if mu <= _LEAST_MU * min(1.0, violation):
                self.last = point
            self.mu, self.centre = min(0.2 * mu, mu**1.5), self.point.x
        return True


def _armijo(
    barrier: Barrier, d: Direction, slope: float, extra: Vector, centre: Vector
) -> FilterIterate | None:
    def merit(trial: Trial) -> float:
        proximity = od.dot(extra, (trial.x - centre) ** 2) / 2
        return float(_RHO * od.norm(trial.shortfall) + proximity + trial.phi)

    here = merit(barrier.here)
    for alpha, trial in barrier.halvings(d):
        if not math.isfinite(trial.phi + trial.theta):
            continue
        is_lower = merit(trial) <= here + 1e-4 * alpha * slope + 1e-15 * abs(here)
        if is_lower and (point := barrier.iterate(trial, d, alpha)):
            return point
    return None


def _conclude(point: FilterIterate) -> None:
    gain = (od.dot(abs(point.xi_d), 1 + abs(point.x)) + point.gap) / _RHO
    is_violated = point.verified.infeasibility > 10 * max(point.form.tol, 1e-8)
    if is_violated and gain <= _STATIONARY * point.row_error:
        raise infeasibility(point)


def infeasibility(point: FilterIterate) -> Halt:
    """At a local minimum of the violation."""
    form = point.form
    amount = f"they are violated by {form.violation(point):.3g} at x"
    if form.is_convex or not len(point.x):
        return Halt(Status.INFEASIBLE, f"no point meets the constraints; {amount}")
    message = f"the constraints are locally infeasible: {amount}, and no less nearby"
    return Halt(Status.INFEASIBLE, message)
