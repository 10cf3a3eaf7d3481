"""Lowering the violation alone, where the line search can find no step."""

import math
from collections.abc import Iterator

import opdsl as od
from opdsl.internal import kept
from opdsl.solvers.interior.curved import Searched
from opdsl.solvers.interior.filter import Barrier, Trial
from opdsl.solvers.interior.inertia import Shift, ShiftedNewton
from opdsl.solvers.interior.standard import Direction
from opdsl.solvers.result import Halt, Status

_RHO = 1000.0
_LEAST_MU = 1e-12
_STATIONARY = 1e-6  # of the violation: no move of the size of x gains more, to first order


def restoration(start: Searched, mu: float) -> Iterator[Searched]:
    """Minimises rho |b - h(x)| + sqrt(mu) / 2 |D (x - centre)|^2 - mu sum(log t), as mu falls.

    It raises `infeasible` at a local minimum of the violation, and ends if it can gain no more.
    """
    form, shift = start.form.without_objective(), Shift()
    mu = max(mu, od.norm(start.xi_p, math.inf))
    nearness, centre = kept(1 / od.maximum(1.0, start.x * start.x)), start.x
    x, t, z, shortfall = start.x, start.t, [od.minimum(v, _RHO) for v in start.z], start.xi_p
    while violation := od.norm(shortfall):
        point = Searched(form, x, _RHO / violation * shortfall, t, z)  # type: ignore[arg-type]
        barrier, extra = Barrier(point, mu), kept(math.sqrt(mu) * nearness)
        g = kept(barrier.gradient - point.model.A.T @ point.y + extra * (x - centre))
        newton = ShiftedNewton(point, mu, shift, extra, violation / _RHO)
        d = newton.direction(g, od.zeros_like(shortfall), 10 * (1 + point.primal_size))
        slope = od.dot(g, d.x)
        is_centred = -slope <= max(mu, 1e-12 * _RHO * violation)
        if is_centred and (curve := newton.downward_curve()):
            d = newton.completed(math.copysign(1.0, -od.dot(g, curve[0])) * curve[0], d.y)
            slope = curve[1]
        moved = _armijo(barrier, d, slope, extra, centre)
        if moved:
            x, t, z, shortfall = moved.x, moved.t, moved.z, moved.xi_p
            if not (stated := Searched(start.form, x, od.zeros_like(shortfall), t, z)).is_finite:
                return None
            yield stated
        if is_centred or not moved:
            if mu <= _LEAST_MU * min(1.0, violation):
                return _conclude(point)
            mu, centre = min(0.2 * mu, mu**1.5), x
    return None


def _armijo(
    barrier: Barrier, d: Direction, slope: float, extra: od.Vector, centre: od.Vector
) -> Searched | None:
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


def _conclude(point: Searched) -> None:
    gain = (od.dot(abs(point.xi_d), 1 + abs(point.x)) + point.gap) / _RHO
    is_violated = point.verified.infeasibility > 10 * max(point.form.tol, 1e-8)
    if is_violated and gain <= _STATIONARY * point.row_error:
        raise infeasibility(point)


def infeasibility(point: Searched) -> Halt:
    """At a local minimum of the violation."""
    form = point.form
    amount = f"they are violated by {form.violation(point):.3g} at x"
    if form.is_convex or not len(point.x):
        return Halt(Status.INFEASIBLE, f"no point meets the constraints; {amount}")
    message = f"the constraints are locally infeasible: {amount}, and no less nearby"
    return Halt(Status.INFEASIBLE, message)
