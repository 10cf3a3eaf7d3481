"""Lowering the violation alone, where the line search can find no step."""

import math
from dataclasses import InitVar, dataclass
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.solvers.checkpoints.values import stored
from opdsl.solvers.interfaces.constrained import index_noise
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interior.filter import Barrier, Trial
from opdsl.solvers.interior.inertia import Shift, ShiftedNewton
from opdsl.solvers.interior.nonlinear_form import FilterIterate
from opdsl.solvers.interior.standard_form import Direction

_RHO = 1000.0
_FIRST_GAP = 0.1  # the barrier's share of the first objective
_DAMPING = 0.01  # times mu
_CENTRED = 0.1  # of the duality gap: a step that promises less ends the work for one mu
_CUT = 0.1  # a step that the search cuts to this share falls short
_LEAST_MU = 1e-12
_MAX_STEPS, _MAX_CORRECTIONS = 500, 3
_STATIONARY = 1e-4  # of the violation: what may be left to gain where it is called least
_WINDOW = 20  # steps; to gain less than that in so many is as good as to gain nothing
_PROBES = [2.0**k for k in range(-30, 41)]  # distances, in units of 1 + |x|


@stored("restoration")
@dataclass
class Restoration:
    """Minimises rho |b - h(x)| - mu sum(log t) as mu falls, by damped Newton steps.

    The Hessian takes the multipliers `y` that the last step predicted. Those of the residual itself
    would carry its second-order error, and the steps would crawl along a curved valley.
    """

    point: FilterIterate
    mu: float
    shift: Shift
    steps: int = 0
    y: Vector | None = None
    radius: float = math.inf
    centred_at: float = math.inf  # the violation when mu last fell
    watched: tuple[int, float] = 0, math.inf  # a step, and the violation there
    flattens: bool = True  # Gauss-Newton steps replace indefinite ones, until one falls short
    last: FilterIterate | None = None  # of the problem without an objective, once it is stationary
    nearness: InitVar[Vector | None] = None  # of old checkpoints, whose `last` proves nothing
    centre: InitVar[Vector | None] = None

    def __post_init__(self, nearness: Vector | None, centre: Vector | None) -> None:
        self.last = self.last if nearness is None else None

    @classmethod
    def starting_at(cls, start: FilterIterate) -> "Restoration":
        share = min(1.0, _FIRST_GAP * _RHO / (start.form.pairs or 1))
        return cls(start, share * start.row_error, Shift())

    def advance(self) -> bool:
        """Take a step, if one can gain. Raises `infeasible` at a local minimum of the violation."""
        steps = self.steps
        while self.steps == steps:
            if steps >= _MAX_STEPS or not (self._leave(self.last) if self.last else self._step()):
                return False
        return True

    def _step(self) -> bool:
        """Whether to go on: with the step taken, or else with a smaller mu."""
        here, mu = self.point, self.mu
        if not (violation := od.norm(here.xi_p)):
            return False
        form: Any = here.form.variant("feasibility")
        z = here.z if self.steps else [od.minimum(v, _RHO) for v in here.z]
        pull = (_RHO / violation * here.xi_p).copy()
        point = FilterIterate(form, here.x, pull if self.y is None else self.y, here.t, z)
        barrier, damping = Barrier(point, mu), (_DAMPING * mu / od.maximum(1.0, here.x**2)).copy()
        g = (barrier.gradient - point.model.A.T @ pull).copy()
        newton = ShiftedNewton(point, mu, self.shift, damping, violation / _RHO, self.flattens)
        d = newton.direction(g, od.zeros_like(pull), min(self.radius, 10 * (1 + point.primal_size)))
        d, slope = d._replace(y=(pull + d.y - point.y).copy()), od.dot(g, d.x)
        gap = mu * (form.pairs or 1)
        is_centred = -slope <= max(mu, _CENTRED * gap)

        moved = _armijo(barrier, newton, d, slope)
        is_cut = not moved or od.norm(moved.x - here.x) < _CUT * d.steps(barrier.tau)[0] * od.norm(
            d.x
        )
        was_free, self.radius = self.radius == math.inf or not newton.delta_x, math.inf
        if moved and is_cut:
            self.radius = 2 * od.norm(moved.x - here.x, math.inf)
        self.flattens &= not (is_cut and newton.model.Q is None)
        if moved and not self._move_to(moved):
            return False
        is_idle = False
        if self.steps >= self.watched[0] + _WINDOW:
            is_idle = abs(self.watched[1] - violation) <= _STATIONARY * violation
            self.watched = self.steps, violation
        if not moved or is_idle or (is_centred and was_free):
            # What the last mu has gained is evidence too, since a curved valley hides its length.
            left = 0.0 if is_idle else abs(slope) / _RHO + (self.centred_at - violation) / 10
            if left + max(gap, point.gap) / _RHO <= _STATIONARY * violation:
                self.last = FilterIterate(form, here.x, pull, here.t, z)
            elif mu <= _LEAST_MU * min(1.0, violation):
                return False
            if not moved or gap / _RHO > 0.1 * _STATIONARY * violation:
                self.mu = min(0.2 * mu, max(mu**1.5, 0.01 * mu))
            self.centred_at, self.flattens = violation, True
        return True

    def _move_to(self, moved: FilterIterate) -> bool:
        stated = FilterIterate(self.point.form, moved.x, od.zeros_like(moved.y), moved.t, moved.z)
        if stated.is_finite:
            self.point, self.y, self.steps = stated, moved.y, self.steps + 1
        return stated.is_finite

    def _leave(self, point: FilterIterate) -> bool:
        """Stationary is not yet least: the violation may curve down, or be too flat to tell."""
        if (lower := _probed(point, self.mu)) is not None:
            self.mu, self.last = Restoration.starting_at(lower).mu, None
            is_finite, self.y = self._move_to(lower), None
            return is_finite
        if point.form.violation(point) > 10 * max(point.form.tol, 1e-8):
            raise infeasibility(point)
        return False


def _armijo(
    barrier: Barrier, newton: ShiftedNewton, d: Direction, slope: float
) -> FilterIterate | None:
    """With second-order corrections, which aim at the residual that the linear model promised."""

    def merit(trial: Trial) -> float:
        return float(_RHO * od.norm(trial.shortfall) + trial.phi)

    here, point = merit(barrier.here), barrier.point
    fall = (point.model.A @ d.x).copy()
    for alpha, trial in barrier.halvings(d, fall=fall):
        bent, step, value = d, alpha, math.inf
        for k in range(_MAX_CORRECTIONS + 1):
            if k:
                error = (trial.shortfall - (aim := point.xi_p - alpha * fall)).copy()
                dx = point.form.solve(od.zeros_like(d.x), error)[0]
                bent = newton.completed((step * bent.x + dx).copy(), d.y)
                trial = barrier.trial(bent, step := bent.steps(barrier.tau)[0], aim)
            before, value = value, merit(trial)
            if not value < before:
                break
            is_lower = value <= here + 1e-4 * alpha * slope + 1e-15 * abs(here)
            if is_lower and (moved := barrier.iterate(trial, bent, alpha)):
                return moved
    return None


def _probed(point: FilterIterate, mu: float) -> FilterIterate | None:
    """The least violated point on a few rays, near and far, if it is clearly better. They follow
    the gradient, negative curvature and noise, each as far as the other rows allow."""
    form, zero, size = point.form, od.zeros_like(point.y), 1 + abs(point.x)
    newton = ShiftedNewton(
        point, mu, Shift(), (_STATIONARY * _DAMPING * mu / size**2).copy(), point.row_error / _RHO
    )
    barrier, noise = Barrier(point, mu), (index_noise(point.x) / size).copy()
    downhill, flat = (form.solve(v, zero)[0] for v in (point.xi_d, noise))
    curved = [curve[0], -curve[0]] if (curve := newton.downward_curve()) else []
    best, least = None, (1 - 2 * _STATIONARY) * point.row_error
    for v in downhill, flat, -flat, *curved:
        if not 0 < (length := od.norm(v / size, math.inf)) < math.inf:
            continue
        for distance in _PROBES:
            dx = distance / length * v
            for side, t in zip(form.sides, point.t, strict=True):
                dx = od.where(side.present & (side.sign * dx < -0.9 * t), -0.9 * side.sign * t, dx)
            d = newton.completed(dx.copy(), zero)
            trial = barrier.trial(d, 1.0, point.xi_p)
            if not (violation := od.norm(trial.shortfall)) <= 2 * point.row_error:
                break
            if violation < least and (lower := barrier.iterate(trial, d, 1.0)):
                best, least = lower, violation
                if least < point.row_error / 2:
                    return best
    return best


def infeasibility(point: FilterIterate) -> Halt:
    """At a local minimum of the violation."""
    form = point.form
    amount = f"they are violated by {form.violation(point, is_magnified=False):.3g} at x"
    if form.is_convex or not len(point.x):
        return Halt(Status.INFEASIBLE, f"no point meets the constraints; {amount}")
    message = f"the constraints are locally infeasible: {amount}, and no less nearby"
    return Halt(Status.INFEASIBLE, message)
