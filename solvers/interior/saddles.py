"""Leaving a point that meets the first-order conditions, but is no minimum."""

import opdsl as od
from opdsl.solvers.interior.filter import Barrier
from opdsl.solvers.interior.inertia import Shift, ShiftedNewton
from opdsl.solvers.interior.nonlinear_form import FilterIterate


def below_saddle(point: FilterIterate, mu: float) -> FilterIterate | None:
    """A point along a direction of negative curvature where the Lagrangian is clearly lower."""
    newton = ShiftedNewton(point, mu, Shift())
    if not (curve := newton.downward_curve()):
        return None
    (v, curvature), barrier = curve, Barrier(point, mu)
    reach = max(1.0, od.dot(abs(v), abs(point.x)))
    lagrangian = barrier.here.phi + od.dot(point.y, point.xi_p)
    noise = point.form.tol * (point.form.cost_scale + abs(point.scaled_f))
    for sign in 1.0, -1.0:
        d = newton.completed((sign * reach * v).copy(), od.zeros_like(point.y))
        for alpha, trial in barrier.halvings(d, 1e-6):
            length, fall = alpha * reach, lagrangian - trial.phi - od.dot(point.y, trial.shortfall)
            is_lower = fall > max(noise, -0.25 * curvature * length**2)
            is_near_rows = trial.theta <= barrier.here.theta + 0.1 * length
            if is_lower and is_near_rows and (below := barrier.iterate(trial, d, alpha)):
                return below
    return None
