"""The interior-point method for nonlinear programs, convex or not.

The Newton equations are those of Gondzio and Grothey (2004), 2.3. What makes them converge from
afar is from Wächter and Biegler, Mathematical Programming 106 (2006): a barrier parameter that
waits for its subproblem, a shift of the Hessian, a filter, and a restoration phase.
"""

import math
from collections.abc import Generator, Iterator

import opdsl as od
from opdsl.internal import kept
from opdsl.solvers.interior.curved import Curved, Searched
from opdsl.solvers.interior.filter import Barrier, Filter
from opdsl.solvers.interior.inertia import Shift, ShiftedNewton
from opdsl.solvers.interior.restoration import restoration
from opdsl.solvers.interior.standard import Direction, Iterate
from opdsl.solvers.result import Halt, Status

_FIRST_MU, _KAPPA_EPSILON, _KAPPA_MU, _THETA_MU = 0.1, 10.0, 0.2, 1.5
_LARGEST_FIRST_Y = 1e3
_SPARE, _LINGER = 0.01, 4  # it goes on to this share of tol, or for so many iterations within tol
_MAX_ITERATIONS, _MAX_TINY_STEPS, _MAX_SADDLES = 3000, 10, 10
_FAR = 1e20


def barrier_path(first: Iterate) -> Iterator[Searched]:
    """The iterates from a point inside the bounds, for as long as there is progress."""
    form = first.form
    assert isinstance(form, Curved)
    point = _with_multipliers(Searched(form, first.x, od.zeros_like(first.y), first.t, first.z))
    mu, shift, filter_ = _FIRST_MU, Shift(), Filter(point)
    within = tiny = saddles = 0
    for _ in range(_MAX_ITERATIONS):
        lower = _next_mu(point, mu, tiny > 0)
        if lower < mu:
            mu, filter_.pairs = lower, []

        barrier, newton = Barrier(point, mu), ShiftedNewton(point, mu, shift)
        bx = kept(barrier.gradient - point.model.A.T @ point.y)
        d = newton.direction(bx, point.xi_p)
        tiny = tiny + 1 if barrier.is_tiny(d) else 0
        moved = None if tiny else filter_.search(barrier, newton, bx, d)
        moved = moved or _full_step(barrier, d, is_forced=tiny > 0)
        if moved is None and point.error > form.tol:
            moved = yield from _restored(barrier, filter_)
        is_stuck = moved is None or tiny > _MAX_TINY_STEPS

        point = moved or point
        within = within + 1 if point.error <= form.tol else 0
        if within and (point.error <= _SPARE * form.tol or within >= _LINGER or is_stuck):
            if saddles < _MAX_SADDLES and (below := _below_saddle(point, mu, shift)):
                point, filter_, is_stuck, within, saddles = (
                    below,
                    Filter(below),
                    False,
                    0,
                    saddles + 1,
                )
            else:
                point.is_final = True
        yield point
        _check_bounded(point)
        if is_stuck:
            return


def _next_mu(point: Searched, mu: float, is_forced: bool) -> float:
    form = point.form
    gap = _SPARE * form.tol * form.cost_scale * (1 + abs(point.f))
    least = max(1e-30, min(_SPARE * form.tol, gap / (form.pairs or 1)) / _KAPPA_EPSILON)
    while mu > least and (is_forced or point.barrier_error(mu) <= _KAPPA_EPSILON * mu):
        mu, is_forced = max(least, min(_KAPPA_MU * mu, mu**_THETA_MU)), False
    return mu


def _with_multipliers(point: Searched) -> Searched:
    """The y of least squares, unless it is large."""
    form = point.form
    if not len(point.y):
        return point
    form.is_definite(point.model._replace(Q=None), od.ones_like(point.x), 0.0)
    y = form.solve(point.xi_d, od.zeros_like(point.y))[1]
    is_usable = od.norm(y, math.inf) <= _LARGEST_FIRST_Y
    return Searched(form, point.x, y, point.t, point.z) if is_usable else point


def _full_step(barrier: Barrier, d: Direction, is_forced: bool) -> Searched | None:
    """Where rounding hides the gain in phi and theta, the optimality conditions may show it."""
    alpha, mu = d.steps(barrier.tau)[0], barrier.mu
    moved = barrier.iterate(barrier.trial(d, alpha), d, alpha)
    if moved and (is_forced or moved.barrier_error(mu) < 0.9 * barrier.point.barrier_error(mu)):
        return moved
    return None


def _restored(barrier: Barrier, filter_: Filter) -> Generator[Searched, None, Searched | None]:
    filter_.add(barrier.here)
    for _, point in zip(
        range(_MAX_ITERATIONS), restoration(barrier.point, barrier.mu), strict=False
    ):
        reached = Barrier(point, barrier.mu).here
        if (
            point.is_finite
            and reached.theta <= 0.9 * barrier.here.theta
            and filter_.admits(reached)
        ):
            z = [
                od.minimum(side.only(barrier.mu / t), 1e3)
                for side, t in zip(point.form.sides, point.t, strict=True)
            ]
            return Searched(point.form, point.x, point.y, point.t, z)
        yield point
    return None


def _below_saddle(point: Searched, mu: float, shift: Shift) -> Searched | None:
    """A lower point along a direction of negative curvature, if there is one."""
    newton, barrier = ShiftedNewton(point, mu, shift), Barrier(point, mu)
    if not (curve := newton.downward_curve()):
        return None
    v, curvature = curve
    reach = max(1.0, od.dot(abs(v), abs(point.x)))
    lagrangian = barrier.here.phi + od.dot(point.y, point.xi_p)
    noise = point.form.tol * (point.form.cost_scale + abs(point.scaled_f))
    for sign in 1.0, -1.0:
        d = newton.completed(kept(sign * reach * v), od.zeros_like(point.y))
        for alpha, trial in barrier.halvings(d, 1e-6):
            fall = lagrangian - trial.phi - od.dot(point.y, trial.shortfall)
            is_lower = fall > max(noise, -0.25 * curvature * (alpha * reach) ** 2)
            if (
                is_lower
                and trial.theta <= 0.1 * alpha * reach
                and (below := barrier.iterate(trial, d, alpha))
            ):
                return below
    return None


def _check_bounded(point: Searched) -> None:
    form = point.form
    if point.f < -_FAR and form.violation(point) <= form.tol and point.primal_size > 1:
        raise Halt(
            Status.UNBOUNDED, f"the objective reached {form.sense * point.f:.3g} at a feasible x"
        )
    if point.primal_size > _FAR**2:
        raise Halt(Status.STALLED, "the iterates diverge")
