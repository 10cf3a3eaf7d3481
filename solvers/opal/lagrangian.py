"""The augmented Lagrangian of a constrained problem, as a smooth function between bounds."""

import math
from functools import cached_property
from typing import Any, NamedTuple, cast

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.bounds import masked
from opdsl.solvers.interfaces.checks import epsilon
from opdsl.solvers.interfaces.constrained import Constrained, ConstrainedPoint, Operator
from opdsl.solvers.interfaces.formulation import Line, Point
from opdsl.solvers.interfaces.kkt import Limit
from opdsl.solvers.interfaces.smooth import Box
from opdsl.solvers.opal.scaling import Scales

_MAX_KINKS = 30  # evaluations in the search on a piecewise quadratic
_FLAT = 1e-3  # the share of the first slope at which that search ends
_LEAST_SHIFT = 1e-14  # relative to the penalty's diagonal, or a factorisation loses it


class NewtonSystem(NamedTuple):
    H: Operator
    M: Operator | None = None  # the preconditioner
    is_factorised: bool = False


class AugmentedLagrangian(Box):
    """weight * f + the sum of (y_new^2 - y^2) / (2 rho), where y_new = y - rho * (h - bound) for
    the bound that a row presses on, and 0 where it presses on none (OPOS 4.2).

    The sum of `metric` times the squares of a step is in the units of f.
    """

    is_uneven = False  # the penalty has grown on some rows, so that guessing a diagonal pays

    def __init__(
        self,
        problem: Constrained,
        y: Vector,
        rho: Vector,
        scales: Scales,
        weight: float,
        preconditioner: str,
    ) -> None:
        self.problem, self.y, self.rho, self.weight = problem, y, rho, weight
        self.metric, self._least_gradient = scales.columns, scales.gradient
        self.bounds, self.counts, self.watch = problem.bounds, problem.counts, problem.watch
        self.is_quadratic, self._preconditioner = problem.is_quadratic, preconditioner

    def start(self, x0: Any) -> Vector:
        return self.problem.start(x0)

    def at(self, x: Vector) -> "LagrangianPoint":
        return LagrangianPoint(self, self.problem.at(x))

    def own(self, point: Point) -> "LagrangianPoint":
        return cast(LagrangianPoint, point)

    def scaled_gradient(self, point: Point) -> Vector:
        """P(x - g / metric) - x."""
        return self.bounds.projected_gradient(point.x, point.g / self.metric)

    def multipliers(self, h: Vector, change: Vector | None = None) -> Vector:
        """y_new at h + change. That sum is not formed, as h might swallow the change."""
        y, rho, problem = self.y, self.rho, self.problem
        low, high = y + rho * (problem.row_lower - h), y + rho * (problem.row_upper - h)
        if change is not None:
            low, high = low - rho * change, high - rho * change
        return od.clip(low, 0.0, None) + od.clip(high, None, 0.0)  # type: ignore[no-any-return]

    def residual(self, h: Vector) -> Vector:
        """(y - y_new) / rho: zero just where a row is feasible and complementary to y."""
        problem = self.problem
        return od.clip(self.y / self.rho, h - problem.row_upper, h - problem.row_lower)  # type: ignore[no-any-return]

    def penalty(self, h: Vector) -> float:
        r = self.residual(h)
        return od.dot(r, 0.5 * self.rho * r - self.y)

    def optimality(self, point: Any) -> float:
        projected = self.bounds.projected_gradient(point.x, point.g)
        return od.norm(
            projected / (self._least_gradient + self.weight * abs(point.source.g)), math.inf
        )

    def noise(self, point: Any) -> float:
        return math.sqrt(epsilon(point.x)) * float(abs(point.f) + point.size)

    def line(self, origin: Any, d: Vector, slope: float) -> Line:
        return PiecewiseLine(origin, d, slope) if self.is_quadratic else Line(origin, d, slope)

    def hessian(self, point: Any) -> Operator:
        return self._shifted_hessian(point, None)

    def newton_system(self, point: Any, free: Vector | None, shift: float) -> NewtonSystem | None:
        """The Hessian plus `shift` times the metric; None if found indefinite on the face."""
        source, rho, weight = point.source, point.active_rho, self.weight
        squares = None if self._preconditioner == "none" else point.squares
        if squares is None:
            H = self._shifted_hessian(point, shift * self.metric)
            if not self.is_uneven or (guess := point.guessed_diagonal) is None:
                return NewtonSystem(H)
            scale = masked(1 / (guess + shift * self.metric), free).copy()
            return NewtonSystem(H, lambda r: scale * r)
        own = source.hessian_diagonal(weight, point.estimate)
        metric = self.metric if own is None else self.metric + od.maximum(-own, 0.0)
        diagonal = (shift * metric + _LEAST_SHIFT * squares).copy()
        H = self._shifted_hessian(point, diagonal)
        if self.problem.can_factorise:
            inverse = source.inverse(weight, point.estimate, rho, diagonal, free)
            return inverse and NewtonSystem(H, inverse, True)
        if own is None:
            return NewtonSystem(H)
        scale = masked(1 / (abs(own) + squares + diagonal), free).copy()
        return NewtonSystem(H, lambda r: scale * r)

    def _shifted_hessian(self, point: "LagrangianPoint", shift: Limit | None) -> Operator:
        source, rho, bend = point.source, point.active_rho, point.bend

        def product(v: Vector) -> Vector:
            total = source.transposed_product(rho * source.jacobian_product(v))
            total = total + bend(v) if bend else total
            return total if shift is None else total + shift * v

        return product


class LagrangianPoint(Point):
    """`source` is the problem's own point, and `y` the multipliers that the update would give."""

    form: AugmentedLagrangian

    def __init__(self, form: AugmentedLagrangian, source: ConstrainedPoint) -> None:
        self.form, self.source, self.x = form, source, source.x

    @cached_property
    def f(self) -> float:
        form, source = self.form, self.source
        if not form.is_quadratic:
            return float(form.weight * source.f + form.penalty(source.h))
        with od.fuse():  # one allreduce for both
            return float(form.penalty(source.h) + form.weight * source.f)

    @cached_property
    def y(self) -> Vector:
        return self.form.multipliers(self.source.h).copy()

    @cached_property
    def estimate(self) -> Vector:
        """The multipliers for the Hessian."""
        return self.y

    @cached_property
    def g(self) -> Vector:
        return (self.form.weight * self.source.g - self.source.transposed_product(self.y)).copy()

    @cached_property
    def size(self) -> float:
        """Of the terms of the value, which may cancel."""
        terms = abs(self.source.h) + self.source.row_terms
        return self.form.weight * abs(self.source.f) + float(od.dot(abs(self.y), terms))

    @cached_property
    def active_rho(self) -> Vector:
        form, problem = self.form, self.form.problem
        is_active = (self.y != 0) | (problem.row_lower == problem.row_upper)
        return od.where(is_active, form.rho, 0.0).copy()  # type: ignore[no-any-return]

    @cached_property
    def squares(self) -> Vector | None:
        return self.source.column_squares(self.active_rho)

    @cached_property
    def guessed_diagonal(self) -> Vector | None:
        return self.source.guessed_diagonal(self.form.weight, self.estimate, self.active_rho)

    @cached_property
    def bend(self) -> Operator | None:
        return self.source.hessian(self.form.weight, self.estimate)


class PiecewiseLine(Line):
    """The augmented Lagrangian along a line, with the rows linearised. It takes one product with J
    and one with the Hessian, and is exact for a quadratic program."""

    origin: LagrangianPoint

    def __init__(self, origin: LagrangianPoint, d: Vector, slope: float) -> None:
        super().__init__(origin, d, slope)
        self._image = origin.source.jacobian_product(d).copy()
        self._bent = origin.bend(d).copy() if origin.bend else None
        self._curvature = 0.0 if self._bent is None else float(od.dot(d, self._bent))

    def value(self, alpha: float) -> float:
        origin, form = self.origin, self.origin.form
        penalty = form.penalty(origin.source.h + alpha * self._image)
        return form.weight * self._objective(alpha) + float(penalty)

    def slope(self, alpha: float) -> float:
        return self._derivatives(alpha)[0]

    def minimiser(self, longest: float) -> float:
        """Newton's method on the piecewise linear slope, inside a bracket."""
        low, high, alpha = 0.0, math.inf, min(1.0, longest)
        for _ in range(_MAX_KINKS):
            slope, curvature = self._derivatives(alpha)
            if abs(slope) <= -_FLAT * self.initial_slope or (slope < 0 and alpha == longest):
                return alpha
            low, high = (alpha, high) if slope < 0 else (low, alpha)
            alpha = min(alpha - slope / curvature if curvature > 0 else math.inf, longest)
            if not low < alpha < high:
                alpha = (low + high) / 2 if low else high / 8
        return high if high < math.inf else low

    def drift(self, trial: Any, least: float) -> Vector | None:
        """The gradient that the rows' curvature adds on the way to a trial point, if it raises the
        penalty by more than `least`."""
        source, rho = self.origin.source, self.origin.active_rho
        error = (trial.source.h - source.h - source.jacobian_product(trial.x - source.x)).copy()
        if not least < od.dot(error, rho * error) < math.inf:
            return None
        return source.transposed_product(rho * error).copy()

    def inform(self, point: Any, alpha: float) -> None:
        """Give the next point the multipliers of the linearised rows. Its own are off by rho times
        the rows' curvature, which would swamp the Hessian."""
        form, h = self.origin.form, self.origin.source.h
        if not form.problem.has_linear_rows:
            point.estimate = form.multipliers(h, alpha * self._image).copy()

    def _derivatives(self, alpha: float) -> tuple[float, float]:
        origin, form, image = self.origin, self.origin.form, self._image
        y = form.multipliers(origin.source.h, alpha * image)
        with od.fuse():
            change = od.dot(origin.y - y, image)
            stiffness = od.dot(od.where(y == 0, 0.0, form.rho * image), image)
        slope = self.initial_slope + alpha * self._curvature + float(change)
        return slope, self._curvature + float(stiffness)

    @cached_property
    def _objective_slope(self) -> float:
        return float(od.dot(self.origin.source.g, self.d))

    def _objective(self, alpha: float) -> float:
        return self.origin.source.f + alpha * (self._objective_slope + alpha * self._curvature / 2)

    def _new_point(self, alpha: float) -> Point:
        source, form = self.origin.source, self.origin.form
        x = form.repair(source.x + alpha * self.d)
        if not form.weight:
            return form.at(x)
        g = source.g if self._bent is None else source.g + alpha * self._bent
        h = source.h + alpha * self._image
        return LagrangianPoint(form, source.along(x, self._objective(alpha), g, h))
