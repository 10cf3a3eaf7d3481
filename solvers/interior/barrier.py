"""The interior-point method for nonlinear programs, convex or not.

The Newton equations are those of Gondzio and Grothey (2004), 2.3. What makes them converge from
afar is the method of Wächter and Biegler (2006): a barrier parameter that waits for its subproblem,
a shift of the Hessian, a filter, and a phase that restores feasibility.
"""

import math
from collections.abc import Generator, Iterator
from itertools import islice

import opdsl as od
from opdsl.internal import kept
from opdsl.solvers.constrained import index_noise
from opdsl.solvers.interior.curved import Curved, Searched
from opdsl.solvers.interior.filter import Barrier, Filter
from opdsl.solvers.interior.inertia import Shift, ShiftedNewton
from opdsl.solvers.interior.restoration import infeasibility, restoration
from opdsl.solvers.interior.saddles import below_saddle
from opdsl.solvers.interior.standard import Direction, Iterate
from opdsl.solvers.result import Halt, Status

_FIRST_MU, _KAPPA_EPSILON, _KAPPA_MU, _THETA_MU = 0.1, 10.0, 0.2, 1.5
_LARGEST_FRESH_DUAL = 1e3
_SPARE, _LINGER = 0.01, 4  # it goes on to this share of tol, or for so many iterations within tol
_MAX_ITERATIONS, _MAX_IDLE, _MAX_RESTORING, _MAX_TINY_STEPS, _MAX_SADDLES = 5000, 200, 500, 10, 10
_REACH = 100.0  # of a step, in units of 1 + |x|
_MANY_HALVINGS, _WIDER = 7, 10.0  # after those, the next step is at most this many times as long
_NUDGE = 0.01
_FAR = 1e20


def barrier_path(first: Iterate) -> Iterator[Searched]:
    """The iterates from a point inside the bounds. If they lead nowhere, it begins once more beside
    that point, and looks for feasibility first. Only that second path can end `infeasible`."""
    form = first.form
    assert isinstance(form, Curved)
    start = Searched(form, first.x, od.zeros_like(first.y), first.t, first.z)
    if not len(start.x):
        yield start
        raise infeasibility(start)
    try:
        if start.is_finite:
            yield from _descent(start)
    except Halt as halt:
        if halt.status == Status.UNBOUNDED:
            raise

    point = start = _nudged(start)
    if not start.is_finite:
        raise Halt(Status.NUMERICAL_ERROR, "a constraint or a slope is not finite at the start")
    for point in islice(restoration(start, _FIRST_MU), _MAX_RESTORING):
        yield point
        if point.row_error <= 1e-3 * min(1.0, start.row_error):
            break
    yield from _descent(_with_central_duals(point, _FIRST_MU))


def _descent(point: Searched) -> Iterator[Searched]:
    point, form = _with_multipliers(point), point.form
    mu, shift, filter_, radius = _FIRST_MU, Shift(), Filter(point), math.inf
    within = tiny = saddles = 0
    for _ in range(_MAX_ITERATIONS):
        if (lower := _next_mu(point, mu, is_forced=tiny > 0)) < mu:
            mu = lower
            filter_.clear()

        barrier, newton = Barrier(point, mu), ShiftedNewton(point, mu, shift)
        bx = kept(barrier.gradient - point.model.A.T @ point.y)
        radius = min(radius, _REACH * (1 + od.norm(point.x, math.inf)))
        d = newton.direction(bx, point.xi_p, radius)

        tiny, radius = tiny + 1 if barrier.is_tiny(d) else 0, math.inf
        moved = None if tiny else filter_.search(barrier, newton, bx, d)
        if moved and filter_.halvings >= _MANY_HALVINGS:
            radius = _WIDER * od.norm(moved.x - point.x, math.inf)
        moved = moved or _full_step(barrier, d, is_forced=tiny > 0)
        if moved is None and point.error > form.tol:
            moved = yield from _restored(barrier, filter_)
        is_stuck = moved is None or tiny > _MAX_TINY_STEPS or filter_.idle > _MAX_IDLE

        point = moved or point
        within = within + 1 if point.error <= form.tol else 0
        if within and (point.error <= _SPARE * form.tol or within >= _LINGER or is_stuck):
            if saddles < _MAX_SADDLES and (below := below_saddle(point, mu)):
                point, filter_, saddles = below, Filter(below), saddles + 1
                is_stuck, within, tiny = False, 0, 0
            else:
                point.is_final = True
        yield point
        _check_bounded(point)
        if is_stuck or point.primal_size > _FAR**2:
            return


def _next_mu(point: Searched, mu: float, is_forced: bool) -> float:
    """Their (7), down to where the duality gap is within the aim."""
    form = point.form
    gap = _SPARE * form.tol * form.cost_scale * (1 + abs(point.f))
    least = max(1e-30, min(_SPARE * form.tol, gap / (form.pairs or 1)) / _KAPPA_EPSILON)
    while mu > 2 * least and (is_forced or point.barrier_error(mu) <= _KAPPA_EPSILON * mu):
        mu, is_forced = max(least, min(_KAPPA_MU * mu, mu**_THETA_MU)), False
    return mu


def _full_step(barrier: Barrier, d: Direction, is_forced: bool) -> Searched | None:
    """Where rounding hides the gain in phi and theta, the optimality conditions may show it."""
    alpha, mu = d.steps(barrier.tau)[0], barrier.mu
    moved = barrier.iterate(barrier.trial(d, alpha), d, alpha)
    if moved and (is_forced or moved.barrier_error(mu) < 0.9 * barrier.point.barrier_error(mu)):
        return moved
    return None


def _restored(barrier: Barrier, filter_: Filter) -> Generator[Searched, None, Searched | None]:
    """Restores feasibility until the filter admits a point."""
    here, mu = barrier.here, barrier.mu
    filter_.add(here)
    for point in islice(restoration(barrier.point, mu), _MAX_RESTORING):
        reached = Barrier(point, mu).here
        if reached.theta <= 0.9 * here.theta and filter_.admits(reached):
            return _with_multipliers(_with_central_duals(point, mu))
        yield point
    return None


def _with_multipliers(point: Searched) -> Searched:
    """From y = 0: the y of least squares, unless it is large."""
    form = point.form
    if not len(point.y):
        return point
    form.is_definite(point.model._replace(Q=None), od.ones_like(point.x), 0.0)
    y = form.solve(point.xi_d, od.zeros_like(point.y))[1]
    is_usable = od.norm(y, math.inf) <= _LARGEST_FRESH_DUAL
    return Searched(form, point.x, y, point.t, point.z) if is_usable else point


def _with_central_duals(point: Searched, mu: float) -> Searched:
    sides = zip(point.form.sides, point.t, strict=True)
    z = [od.minimum(side.only(mu / t), _LARGEST_FRESH_DUAL) for side, t in sides]
    return Searched(point.form, point.x, point.y, point.t, z)


def _nudged(point: Searched) -> Searched:
    """Off any symmetry or kink, if the functions have values there."""
    room, sides = 1 + abs(point.x), [*zip(point.form.sides, point.t, strict=True)]
    for side, t in sides:
        room = od.where(side.present, od.minimum(room, t), room)
    for share in _NUDGE, -_NUDGE:
        dx = kept(share * room * index_noise(point.x))
        gaps = [t + side.only(side.sign * dx) for side, t in sides]
        if (near := Searched(point.form, point.x + dx, point.y, gaps, point.z)).is_finite:
            return near
    return point


def _check_bounded(point: Searched) -> None:
    form = point.form
    if point.f < -_FAR and point.primal_size > _FAR**0.5 and form.violation(point) <= form.tol:
        reached = form.sense * point.f
        raise Halt(Status.UNBOUNDED, f"the objective reached {reached:.3g} at a feasible x")
