"""How far to go along a Newton direction of the augmented Lagrangian."""

import math
from collections.abc import Callable
from typing import NamedTuple

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.formulation import Line, Point
from opdsl.solvers.interfaces.result import Halt
from opdsl.solvers.opal.lagrangian import LagrangianPoint, PiecewiseLine
from opdsl.solvers.searches.armijo import ARMIJO, rounding
from opdsl.solvers.searches.face_steps import STEEP, extrapolated

_LONGEST = 1e3  # Newton steps, along a line on which the model is exact
_PROJECTIONS = 10  # trials beyond the first bound
# Of the decrease that the slope promises: what a straight step must gain, and what the curvature
# of the rows must explain, if it does not, for the step to be bent.
_FAIR_GAIN, _EXPLAINED = 0.25, 0.05


class Step(NamedTuple):
    """A direction, with the step `alpha` that is best for the linearised rows."""

    model: PiecewiseLine
    path: Line  # the function itself, along the projected line
    alpha: float
    to_bound: float  # the step at which it meets the first
    share: float = 1.0  # of Newton's direction, that this one stands for

    @property
    def meets_bound(self) -> bool:
        return self.alpha >= self.to_bound

    def is_spoilt_by_bounds(self) -> bool:
        """Whether projecting the step loses half of what it promised."""
        f, alpha = self.model.origin.f, self.alpha
        return self.meets_bound and not self.path.value(alpha) < (f + self.model.value(alpha)) / 2

    def replaced_by(self, feasible: Callable[[Vector], Vector]) -> "Step | None":
        """The step that `feasible` makes of this one, if that beats stopping at the first bound."""
        origin, share = self.model.origin, min(self.alpha, 1.0)
        d = feasible((share * self.model.d).copy())
        model = PiecewiseLine(origin, d, od.dot(origin.g, d))
        if not model.initial_slope < 0:
            return None
        if not model.value(alpha := model.minimiser(1.0)) < self.model.value(self.to_bound):
            return None
        return Step(model, origin.form.path(origin, d, model.initial_slope), alpha, math.inf, share)


def modelled(origin: LagrangianPoint, d: Vector) -> Step | None:
    """None unless d leads down."""
    L = origin.form
    with od.fuse():
        slope = od.dot(origin.g, d)
        crowding = od.norm(od.where(d == 0, 0.0, d / L.bounds.room(origin.x, d)), math.inf)
    if not -math.inf < slope < 0:
        return None
    model = PiecewiseLine(origin, d, slope)
    alpha = model.minimiser(_LONGEST if L.is_quadratic else 1.0)
    return Step(model, L.path(origin, d, slope), alpha, 1 / crowding if crowding else math.inf)


def accepted(
    step: Step, solve: Callable[[Vector], Vector] | None
) -> tuple[LagrangianPoint | None, float]:
    """A lower point, if there is one, and the share of Newton's direction that led there. `solve`
    gives the Newton step for another gradient."""
    L, path, alpha, point = step.model.origin.form, step.path, step.alpha, None
    if solve and not L.is_quadratic:
        path, alpha = _bent(step, solve)
    if alpha >= step.to_bound:
        point, alpha = _beyond_bound(path, alpha, step.to_bound, step.model.value(step.to_bound))
        path = step.path
    if point is None:
        line = step.model if L.is_quadratic else path
        try:
            alpha = ARMIJO(line, line.origin.f, alpha)
        except Halt:
            return None, 0.0
        point = line.point(alpha)
        if alpha == 1 and line is path and line.slope(1.0) < STEEP * line.initial_slope:
            point = extrapolated(line)
    step.model.inform(new := L.own(point), alpha)
    return new, alpha * step.share


class _Arc(Line):
    """The points P(origin + alpha d + alpha^2 bend), which follow a curved valley."""

    def __init__(self, line: Line, bend: Vector) -> None:
        super().__init__(line.origin, line.d, line.initial_slope)
        self._bend = bend

    def _new_point(self, alpha: float) -> Point:
        form = self.origin.form
        return form.at(form.repair(self.origin.x + alpha * (self.d + alpha * self._bend)))


def _bent(step: Step, solve: Callable[[Vector], Vector]) -> tuple[Line, float]:
    """Where the step fails because the valley bends, a second solve gives the bend."""
    path, alpha, slope = step.path, step.alpha, step.path.initial_slope
    if not path.origin.f + _FAIR_GAIN * alpha * slope < path.value(alpha) < math.inf:
        return path, alpha
    if (drift := step.model.drift(path.point(alpha), -_EXPLAINED * alpha * slope)) is None:
        return path, alpha
    bend = (solve(drift) / alpha / alpha).copy()
    with od.fuse():
        length, turn = od.norm(path.d), od.norm(bend)
    if not 0 < turn < math.inf:
        return path, alpha
    return _Arc(path, bend), min(alpha, float(length / turn))


def _beyond_bound(
    path: Line, alpha: float, to_bound: float, goal: float
) -> tuple[Point | None, float]:
    """A projected step that gains more than stopping at the first bound would."""
    form, goal = path.origin.form, min(goal, path.origin.f) - rounding(path)
    for _ in range(_PROJECTIONS):
        if alpha <= to_bound:
            break
        if path.value(alpha) < goal and form.has_finite_gradient(path.point(alpha)):
            return path.point(alpha), alpha
        alpha = min(alpha / 3, 1.0)
    return None, to_bound
