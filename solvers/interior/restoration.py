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
        d = newton.direction(g, od.zeros_like(shortfall))
        slope = od.dot(g, d.x)
        is_centred = -slope <= max(mu, 1e-12 * _RHO * violation)
        if is_centred and (curve := newton.downward_curve()):
            d = newton.completed(math.copysign(1.0, -od.dot(g, curve[0])) * curve[0], d.y)
            slope = curve[1]
        moved = _armijo(barrier, d, slope, extra, centre)
        if moved:
            x, t, z, shortfall = moved.x, moved.t, moved.z, moved.xi_p
            yield Searched(start.form, x, od.zeros_like(shortfall), t, z)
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
        is_lower = merit(trial) <= here + 1e-4 * alpha * slope + 1e-15 * abs(here)
        if is_lower and (point := barrier.iterate(trial, d, alpha)):
            return point
    return None


def _conclude(point: Searched) -> None:
    form, violation = point.form, point.row_error
    gain = (od.dot(abs(point.xi_d), 1 + abs(point.x)) + point.gap) / _RHO
    if gain <= _STATIONARY * violation and point.verified.infeasibility > 10 * max(form.tol, 1e-8):
        scope = (
            "no point meets the constraints"
            if form.is_convex
            else "the constraints are locally infeasible"
        )
        raise Halt(
            Status.INFEASIBLE,
            f"{scope}: they are violated by {form.violation(point):.3g} at x, and no less nearby",
        )
