"""LASSO in the user's own variables: a smooth part and a penalty with its prox."""

import math
from functools import cached_property
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.problems.lasso.forms import Fit, LassoForm, QuadraticLine
from opdsl.problems.lasso.restricted import descend
from opdsl.solvers.protocols import Line, Point, Separable


class CompositeForm(LassoForm, Separable):
    @cached_property
    def metric(self) -> Vector:  # type: ignore[override]
        return (self.model.scale**2).copy()

    def coefficients(self, z: Vector) -> Vector:
        return z

    variables = own_gradient = coefficients  # type: ignore[assignment]

    def penalty_change(self, x: Vector, d: Vector) -> Vector:
        along = od.where(x < 0, -d, d)
        return self.model.penalty * od.maximum(along, -2 * abs(x) - along)  # type: ignore[no-any-return]

    def prox(self, x: Vector, step: Vector) -> Vector:
        threshold = step * self.model.penalty
        if self.model.positive:
            return od.maximum(x - threshold, 0.0)  # type: ignore[no-any-return]
        return x - od.clip(x, -threshold, threshold)

    def in_use(self, z: Vector) -> Vector:
        return z != 0

    def at(self, x: Vector) -> Fit:
        return _CompositeFit(self, x)

    def optimality(self, point: Any) -> float:
        return point.measures[1]  # type: ignore[no-any-return]

    def line(self, origin: Any, d: Vector, slope: float) -> Line:
        # With the method's slope the parabola is exact at alpha = 1, and above f short of that,
        # since the penalty is convex. So a step that it accepts is good.
        return _BoundingLine(origin, d, slope)

    def margins(self, point: Point) -> Vector:
        model = self.model
        margin = model.margin(point.g)
        # The optimal residual is within this of the present one, by the gap's strong concavity.
        radius = (
            math.inf if model.has_free else math.sqrt(2 * point.optimality * model.data.half_bb)
        )
        is_out = (margin > radius) | (model.data.squares == 0)
        return od.where(point.x != 0, -math.inf, od.where(is_out, math.inf, margin))  # type: ignore[no-any-return]

    def descend(self, point: Any, chosen: Vector, tolerance: float) -> Point:
        x, sweeps = descend(self.model, point.x, point.r, point.g, chosen, tolerance)
        self.counts["sweeps"] += sweeps
        return self.at(x)


class _CompositeFit(Fit):
    @cached_property
    def measures(self) -> tuple[float, float]:
        return self.form.model.measure(self.x, self.r, self.g)

    @cached_property
    def f(self) -> float:
        self.form.counts["function_evaluations"] += 1
        return float(self.measures[0])


class _BoundingLine(QuadraticLine):
    def _new_point(self, alpha: float) -> Point:
        point = super()._new_point(alpha)
        del point.f  # only a bound; the value comes with the duality gap
        return point
