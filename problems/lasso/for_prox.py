"""LASSO in the user's own variables: a smooth part and a penalty with its prox."""

import math
from functools import cached_property
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.problems.lasso.forms import Fit, LassoForm
from opdsl.problems.lasso.restricted_lasso import descend
from opdsl.solvers.interfaces.bounds import Limit
from opdsl.solvers.interfaces.composite import Separable
from opdsl.solvers.interfaces.formulation import Point, Traits


class CompositeForm(LassoForm, Separable):
    """With the slope that a method gives it, a line's parabola is exact at alpha = 1, and short of
    that lies above f, since the penalty is convex. So a step that it accepts is good."""

    @cached_property
    def metric(self) -> Vector:  # type: ignore[override]
        return (self.model.scale**2).copy()

    def coefficients(self, z: Vector) -> Vector:
        return z

    variables = own_gradient = coefficients  # type: ignore[assignment]

    def penalty_change(self, x: Vector, d: Vector) -> Vector:
        """In each entry, and accurate also where d is tiny."""
        along = od.where(x < 0, -d, d)
        return self.model.penalty * od.maximum(along, -2 * abs(x) - along)  # type: ignore[no-any-return]

    def promise(self, x: Vector, g: Vector, d: Vector, bound: float) -> float:
        return od.sum(g * d + self.penalty_change(x, d))

    def traits(self, x: Vector) -> Traits:
        one = od.ones_like(x)
        own = {"penalty": self.penalty_change(abs(x), one), "bounds": self.prox(-one, 0 * one)}
        return {"variables": super().traits(x)["variables"] | own}

    def prox(self, x: Vector, step: Limit) -> Vector:
        threshold = step * self.model.penalty
        cut: Vector = od.clip(x, None if self.model.positive else -threshold, threshold)
        return x - cut

    def in_use(self, z: Vector) -> Vector:
        return z != 0

    def at(self, x: Vector) -> Fit:
        return _CompositeFit(self, x)

    def margins(self, point: Point) -> Vector:
        model = self.model
        margin = model.margin(point.g)
        # The optimal residual is within this of the present one, by the gap's strong concavity.
        radius = (
            math.inf
            if model.has_free
            else math.sqrt(2 * max(point.optimality, 0.0) * model.data.half_bb)
        )
        is_out = (margin > radius) | (model.data.squares == 0)
        return od.where(point.x != 0, -math.inf, od.where(is_out, math.inf, margin))  # type: ignore[no-any-return]

    def descend(self, point: Any, chosen: Vector, gain: float, enough: float) -> Point:
        x, sweeps = descend(self.model, point.x, point.r, point.g, chosen, gain, enough)
        self.counts["sweeps"] += sweeps
        return self.at(x)


class _CompositeFit(Fit):
    @cached_property
    def f(self) -> float:
        self.form.counts["function_evaluations"] += 1
        return float(self.measures[0])
