"""The barrier method of Wächter and Biegler (2006): a barrier parameter that waits for its
subproblem, a shift of the Hessian, a filter, and a phase that restores feasibility."""

import math
from dataclasses import dataclass, field

import opdsl as od
from opdsl.solvers.checkpoints.values import stored
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interior.filter import Barrier, Filter
from opdsl.solvers.interior.inertia import Shift, ShiftedNewton
from opdsl.solvers.interior.nonlinear_form import SPARE, FilterIterate
from opdsl.solvers.interior.restoration import Restoration
from opdsl.solvers.interior.saddles import below_saddle
from opdsl.solvers.interior.standard_form import Direction

FIRST_MU, _KAPPA_EPSILON, _KAPPA_MU, _THETA_MU = 0.1, 10.0, 0.2, 1.5
_LEAST_MU, _LARGEST_MU, _RAISE = 1e-40, 100.0, 30.0
_LARGEST_FRESH_DUAL = 1e3
_LINGER = 4  # iterations within tol, after which it no longer aims for more
_MAX_ITERATIONS, _MAX_IDLE, _MAX_TINY_STEPS, _MAX_SADDLES = 5000, 200, 10, 10
_REACH = 100.0  # of a step, in units of 1 + |x|
_MANY_HALVINGS, _WIDER = 7, 10.0  # after those, the next step is at most this many times as long
_SHORT, _MAX_SHORT_STEPS = 0.02, 4  # of Newton's step, and in a row
_BLOWN_UP = 10.0
_RESTORED = 0.01  # of the violation
_RESCALING_PERIOD = 10
_FAR = 1e20


@stored("barrier path")
@dataclass
class Descent:
    point: FilterIterate
    filter: Filter
    mu: float = FIRST_MU
    shift: Shift = field(default_factory=Shift)
    radius: float = math.inf
    restoration: Restoration | None = None  # while one is under way
    theta: float = 0.0  # the violation where it began
    steps: int = 0
    within: int = 0  # iterations in a row within tol
    tiny: int = 0  # steps in a row that were
    short: int = 0  # likewise, far from the rows
    dual_error: float = 0.0  # before the first of those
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
                if self.steps % _RESCALING_PERIOD == 0:
                    self._rescale()
            moved = self._newton_step()
        if restoration := self.restoration:
            goes_on = restoration.advance()
            if not (moved := self._resumed(restoration, goes_on)) and goes_on:
                return restoration.point
            self.restoration = None
        self._settle(moved)
        return self.point

    def _rescale(self) -> None:
        if (point := self.point.form.rescaled(self.point)) is not self.point:
            self.point, self.filter = point, Filter.around(point)

    def _newton_step(self) -> FilterIterate | None:
        point, filter_ = self.point, self.filter
        if (lower := self._next_mu()) < self.mu:
            self.mu = lower
            filter_.clear()

        barrier, newton = Barrier(point, self.mu), ShiftedNewton(point, self.mu, self.shift)
        bx = (barrier.gradient - point.model.A.T @ point.y).copy()
        radius = min(self.radius, _REACH * (1 + od.norm(point.x, math.inf)))
        d = newton.direction(bx, point.xi_p, radius)

        self.tiny, self.radius = self.tiny + 1 if barrier.is_tiny(d) else 0, math.inf
        moved = None if self.tiny else filter_.search(barrier, newton, bx, d)
        if moved and filter_.halvings >= _MANY_HALVINGS:
            self.radius = _WIDER * od.norm(moved.x - point.x, math.inf)
        moved = moved or _full_step(barrier, d, is_forced=self.tiny > 0)
        if moved and self._is_jammed(barrier, d, moved):
            moved = None
        if moved is None and point.error > point.form.tol:
            filter_.add(barrier.here)
            self.restoration, self.theta = Restoration.starting_at(point), barrier.here.theta
        return moved

    def _next_mu(self) -> float:
        """Their (7), down to where the duality gap is within the aim. If that proves too little for
        the problem's units, it goes on."""
        point, mu = self.point, self.mu
        is_forced, least = self.tiny > 0, point.form.least_mu(point)
        if (
            self.steps
            and (self._is_done() or (mu <= 2 * least and not self.within))
            and point.is_held_by(mu)
        ):
            is_forced, least = True, max(_LEAST_MU, min(least, SPARE * mu))
        while mu > 2 * least and (is_forced or point.barrier_error(mu) <= _KAPPA_EPSILON * mu):
            mu, is_forced = max(least, min(_KAPPA_MU * mu, mu**_THETA_MU)), False
        return mu

    def _is_jammed(self, barrier: Barrier, d: Direction, moved: FilterIterate) -> bool:
        """Far from the rows the steps may shrink against the bounds, while the duals blow up."""
        theta = barrier.here.theta
        is_short = (
            theta > self.filter.theta_min
            and od.norm(moved.x - self.point.x) < _SHORT * od.norm(d.x)
            and od.norm(moved.xi_p, 1) > (1 - _SHORT) * theta
        )
        self.short = self.short + 1 if is_short else 0
        if self.short == 1:
            self.dual_error = self.point.dual_error
        return self.short >= _MAX_SHORT_STEPS and moved.dual_error > _BLOWN_UP * self.dual_error

    def _resumed(self, restoration: Restoration, goes_on: bool) -> FilterIterate | None:
        """A restoration that ends early would soon be needed again, and so would one after which
        the objective drives x against the same bounds. So the barrier is raised."""
        reached = Barrier(restored := restoration.point, self.mu).here
        share = _RESTORED if goes_on and self.theta > self.filter.theta_min else 0.9
        if not (reached.theta <= share * self.theta and self.filter.admits(reached)):
            return None
        if (higher := min(_RAISE * self.mu, 0.1 * self.theta, _LARGEST_MU)) > self.mu:
            self.mu = higher
            self.filter.clear()
        self.short = 0
        return with_multipliers(with_central_duals(restored, self.mu))

    def _is_done(self) -> bool:
        """As far as `tol` goes."""
        has_spare = self.point.error <= SPARE * self.point.form.tol
        return self.within > 0 and (has_spare or self.within >= _LINGER or self.is_stuck)

    def _settle(self, moved: FilterIterate | None) -> None:
        """Near the end: leave a saddle, or declare the point final."""
        self.is_stuck = moved is None or self.tiny > _MAX_TINY_STEPS or self.filter.idle > _MAX_IDLE
        self.point = point = moved or self.point
        self.steps, tol = self.steps + 1, point.form.tol
        self.within = self.within + 1 if point.error <= tol else 0
        if not self._is_done():
            return
        if self.saddles < _MAX_SADDLES and (below := below_saddle(point, self.mu)):
            self.point, self.filter, self.saddles = below, Filter.around(below), self.saddles + 1
            self.is_stuck, self.within, self.tiny = False, 0, 0
        else:
            point.is_final = point.doubt <= 1


def _full_step(barrier: Barrier, d: Direction, is_forced: bool) -> FilterIterate | None:
    """Where rounding hides the gain in phi and theta, the optimality conditions may show it."""
    alpha, mu = d.steps(barrier.tau)[0], barrier.mu
    moved = barrier.iterate(barrier.trial(d, alpha), d, alpha)
    if moved and (is_forced or moved.barrier_error(mu) < 0.9 * barrier.point.barrier_error(mu)):
        return moved
    return None


def with_multipliers(point: FilterIterate) -> FilterIterate:
    """From y = 0: the y of least squares, unless it is large."""
    form = point.form
    if not len(point.y):
        return point
    form.is_definite(point.model._replace(Q=None), od.ones_like(point.x), 0.0)
    y = form.solve(point.xi_d, od.zeros_like(point.y))[1]
    is_usable = od.norm(y, math.inf) <= _LARGEST_FRESH_DUAL
    return FilterIterate(form, point.x, y, point.t, point.z) if is_usable else point


def with_central_duals(point: FilterIterate, mu: float) -> FilterIterate:
    sides = zip(point.form.sides, point.t, strict=True)
    z = [od.minimum(side.only(mu / t), _LARGEST_FRESH_DUAL) for side, t in sides]
    return FilterIterate(point.form, point.x, od.zeros_like(point.y), point.t, z)


def _check_bounded(point: FilterIterate) -> None:
    """An objective like -log(x) never gets low, but far out it still falls as it did."""
    form, size = point.form, point.primal_size
    is_low = point.f < -_FAR and size > _FAR**0.5
    if not (is_low or size > _FAR**2) or form.violation(point) > form.tol:
        return
    if is_low or -od.dot(point.model.g, point.x) > 1e-3 * form.variation(point)[-1] > 0:
        reached = f"{form.sense * point.f:.3g} at a feasible x of size {size:.3g}"
        raise Halt(Status.UNBOUNDED, f"the objective reached {reached}")
