"""The interior-point method for nonlinear programs, convex or not.

The Newton equations are those of Gondzio and Grothey (2004), 2.3. What makes them converge from
afar is the method of Wächter and Biegler (2006): a barrier parameter that waits for its subproblem,
a shift of the Hessian, a filter, and a phase that restores feasibility.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import opdsl as od
from opdsl.internal import kept
from opdsl.solvers.checkpoints.values import stored
from opdsl.solvers.interfaces.constrained import index_noise
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.interior.filter import Barrier, Filter
from opdsl.solvers.interior.inertia import Shift, ShiftedNewton
from opdsl.solvers.interior.nonlinear_form import FilterIterate
from opdsl.solvers.interior.restoration import Restoration, infeasibility
from opdsl.solvers.interior.saddles import below_saddle
from opdsl.solvers.interior.standard_form import Direction

_FIRST_MU, _KAPPA_EPSILON, _KAPPA_MU, _THETA_MU = 0.1, 10.0, 0.2, 1.5
_LARGEST_FRESH_DUAL = 1e3
_SPARE, _LINGER = 0.01, 4  # it goes on to this share of tol, or for so many iterations within tol
_MAX_ITERATIONS, _MAX_IDLE, _MAX_TINY_STEPS, _MAX_SADDLES = 5000, 200, 10, 10
_REACH = 100.0  # of a step, in units of 1 + |x|
_MANY_HALVINGS, _WIDER = 7, 10.0  # after those, the next step is at most this many times as long
_NUDGE = 0.01
_FAR = 1e20


def _from_start(state: State) -> Iterator[None]:
    """If this leads nowhere, the method begins once more beside the start, and looks for
    feasibility first. Only that second path can end `infeasible`."""
    if state.path is None:
        first = state.start.form.interior(state.start)
        state.start = FilterIterate(first.form, first.x, od.zeros_like(first.y), first.t, first.z)
        if not len(first.x):
            state.point = state.start
            raise infeasibility(state.start)
    try:
        if state.start.is_finite:
            yield from _descent(state)
    except Halt as halt:
        if halt.status == Status.UNBOUNDED:
            raise


def _towards_feasibility(state: State) -> Iterator[None]:
    if state.path is None:
        state.start = _nudged(state.start)
        if not state.start.is_finite:
            message = "a constraint or a slope is not finite at the start"
            raise Halt(Status.NUMERICAL_ERROR, message)
        state.path = Restoration.starting_at(state.start, _FIRST_MU)
    path, enough = state.path, 1e-3 * min(1.0, state.start.row_error)
    while not (path.steps and path.point.row_error <= enough) and path.advance():
        state.point = path.point
        yield
    state.start = _with_central_duals(path.point, _FIRST_MU)


def _descent(state: State) -> Iterator[None]:
    if state.path is None:
        first = _with_multipliers(state.start)
        state.path = Descent(first, Filter.around(first))
    while point := state.path.advance():
        state.point = point
        yield


BARRIER_STAGES = _from_start, _towards_feasibility, _descent


@stored("barrier path")
@dataclass
class Descent:
    point: FilterIterate
    filter: Filter
    mu: float = _FIRST_MU
    shift: Shift = field(default_factory=Shift)
    radius: float = math.inf
    restoration: Restoration | None = None  # while one is under way
    theta: float = 0.0  # the violation where it began
    steps: int = 0
    within: int = 0  # iterations in a row within tol
    tiny: int = 0  # steps in a row that were
    saddles: int = 0
    is_stuck: bool = False

    def advance(self) -> FilterIterate | None:
        """The next iterate, which may be one of the restoration."""
        moved = None
        if not self.restoration:
            if self.steps:
                _check_bounded(self.point)
                is_lost = self.point.primal_size > _FAR**2 or self.steps >= _MAX_ITERATIONS
                if self.is_stuck or is_lost:
                    return None
            moved = self._newton_step()
        if restoration := self.restoration:
            if restoration.advance() and not (moved := self._if_admitted(restoration.point)):
                return restoration.point
            self.restoration = None
        self._settle(moved)
        return self.point

    def _newton_step(self) -> FilterIterate | None:
        point, filter_ = self.point, self.filter
        if (lower := _next_mu(point, self.mu, is_forced=self.tiny > 0)) < self.mu:
            self.mu = lower
            filter_.clear()

        barrier, newton = Barrier(point, self.mu), ShiftedNewton(point, self.mu, self.shift)
        bx = kept(barrier.gradient - point.model.A.T @ point.y)
        radius = min(self.radius, _REACH * (1 + od.norm(point.x, math.inf)))
        d = newton.direction(bx, point.xi_p, radius)

        self.tiny, self.radius = self.tiny + 1 if barrier.is_tiny(d) else 0, math.inf
        moved = None if self.tiny else filter_.search(barrier, newton, bx, d)
        if moved and filter_.halvings >= _MANY_HALVINGS:
            self.radius = _WIDER * od.norm(moved.x - point.x, math.inf)
        moved = moved or _full_step(barrier, d, is_forced=self.tiny > 0)
        if moved is None and point.error > point.form.tol:
            filter_.add(barrier.here)
            self.restoration, self.theta = (
                Restoration.starting_at(point, self.mu),
                barrier.here.theta,
            )
        return moved

    def _if_admitted(self, restored: FilterIterate) -> FilterIterate | None:
        reached = Barrier(restored, self.mu).here
        if reached.theta <= 0.9 * self.theta and self.filter.admits(reached):
            return _with_multipliers(_with_central_duals(restored, self.mu))
        return None

    def _settle(self, moved: FilterIterate | None) -> None:
        """Near the end: leave a saddle, or declare the point final."""
        self.is_stuck = moved is None or self.tiny > _MAX_TINY_STEPS or self.filter.idle > _MAX_IDLE
        self.point = point = moved or self.point
        self.steps, tol = self.steps + 1, point.form.tol
        self.within = self.within + 1 if point.error <= tol else 0
        if self.within and (point.error <= _SPARE * tol or self.within >= _LINGER or self.is_stuck):
            if self.saddles < _MAX_SADDLES and (below := below_saddle(point, self.mu)):
                self.point, self.filter, self.saddles = (
                    below,
                    Filter.around(below),
                    self.saddles + 1,
                )
                self.is_stuck, self.within, self.tiny = False, 0, 0
            else:
                point.is_final = True


def _next_mu(point: FilterIterate, mu: float, is_forced: bool) -> float:
    """Their (7), down to where the duality gap is within the aim."""
    form = point.form
    gap = _SPARE * form.tol * form.cost_scale * (1 + abs(point.f))
    least = max(1e-30, min(_SPARE * form.tol, gap / (form.pairs or 1)) / _KAPPA_EPSILON)
    while mu > 2 * least and (is_forced or point.barrier_error(mu) <= _KAPPA_EPSILON * mu):
        mu, is_forced = max(least, min(_KAPPA_MU * mu, mu**_THETA_MU)), False
    return mu


def _full_step(barrier: Barrier, d: Direction, is_forced: bool) -> FilterIterate | None:
    """Where rounding hides the gain in phi and theta, the optimality conditions may show it."""
    alpha, mu = d.steps(barrier.tau)[0], barrier.mu
    moved = barrier.iterate(barrier.trial(d, alpha), d, alpha)
    if moved and (is_forced or moved.barrier_error(mu) < 0.9 * barrier.point.barrier_error(mu)):
        return moved
    return None


def _with_multipliers(point: FilterIterate) -> FilterIterate:
    """From y = 0: the y of least squares, unless it is large."""
    form = point.form
    if not len(point.y):
        return point
    form.is_definite(point.model._replace(Q=None), od.ones_like(point.x), 0.0)
    y = form.solve(point.xi_d, od.zeros_like(point.y))[1]
    is_usable = od.norm(y, math.inf) <= _LARGEST_FRESH_DUAL
    return FilterIterate(form, point.x, y, point.t, point.z) if is_usable else point


def _with_central_duals(point: FilterIterate, mu: float) -> FilterIterate:
    sides = zip(point.form.sides, point.t, strict=True)
    z = [od.minimum(side.only(mu / t), _LARGEST_FRESH_DUAL) for side, t in sides]
    return FilterIterate(point.form, point.x, point.y, point.t, z)


def _nudged(point: FilterIterate) -> FilterIterate:
    """Off any symmetry or kink, if the functions have values there."""
    room, sides = 1 + abs(point.x), [*zip(point.form.sides, point.t, strict=True)]
    for side, t in sides:
        room = od.where(side.present, od.minimum(room, t), room)
    for share in _NUDGE, -_NUDGE:
        dx = kept(share * room * index_noise(point.x))
        gaps = [t + side.only(side.sign * dx) for side, t in sides]
        if (near := FilterIterate(point.form, point.x + dx, point.y, gaps, point.z)).is_finite:
            return near
    return point


def _check_bounded(point: FilterIterate) -> None:
    form = point.form
    if point.f < -_FAR and point.primal_size > _FAR**0.5 and form.violation(point) <= form.tol:
        reached = form.sense * point.f
        raise Halt(Status.UNBOUNDED, f"the objective reached {reached:.3g} at a feasible x")
