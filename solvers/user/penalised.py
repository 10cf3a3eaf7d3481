"""The problem that is made of a user's smooth function and a penalty."""

import math
import numbers
from functools import cached_property
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.internal import InputError, OperandError
from opdsl.solvers.interfaces.bounds import Limit
from opdsl.solvers.interfaces.composite import Composite
from opdsl.solvers.interfaces.formulation import Line, Point
from opdsl.solvers.interfaces.problem import Method, Problem, Settings
from opdsl.solvers.user.functions import Functions
from opdsl.solvers.verdicts import units

_TOUCH = 1e-30  # a step at which a prox only projects onto the penalty's domain


class Penalised(Problem, Composite):
    """min f(x) + penalty.value(x). Bounds on f need a penalty that `is_separable`."""

    default_method = "proximal-bb"

    def __init__(self, smooth: Functions, penalty: Any) -> None:
        self.smooth, self._penalty, self._name = smooth, penalty, type(penalty).__name__
        for name in "value", "prox":
            if not callable(getattr(penalty, name, None)):
                raise OperandError(
                    f"a penalty needs value(x) and prox(x, step); this {self._name} has no {name}"
                )
        if smooth.bounds and not getattr(penalty, "is_separable", False):
            raise InputError(f"bounds cannot be added to a {self._name}; put them in its prox")

    def fits(self, method: Method) -> bool:
        return method.needs is Composite

    def pose(self, method: Method, settings: Settings) -> "Penalised":
        return Penalised(self.smooth.pose(method, settings), self._penalty)

    def start(self, x0: Any) -> Vector:
        self.smooth.counts = self.counts
        return self.admissible(self.smooth.start(x0))

    def admissible(self, x: Vector) -> Vector:
        x = self.smooth.project(x)
        return x if self.penalty(x) < math.inf else self.prox(x, _TOUCH).copy()

    def at(self, x: Vector) -> Point:
        return _Point(self, x)

    def repair(self, x: Vector) -> Vector:
        return self.smooth.repair(x)

    def line(self, origin: Point, d: Vector, slope: float) -> Line:
        return _Line(origin, d, slope)

    def penalty(self, x: Vector) -> float:
        if not isinstance(value := self._penalty.value(x.copy()), numbers.Real):
            kind = type(value).__name__
            raise OperandError(f"{self._name}.value must return a number, not a {kind}")
        if math.isnan(value) and od.all(od.isfinite(x)):
            raise InputError(f"{self._name}.value returned NaN for a finite x")
        return float(value)

    def prox(self, x: Vector, step: Limit) -> Vector:
        z = self.smooth.like_x(self._penalty.prox(x + 0.0, step), f"{self._name}.prox")
        return self.smooth.project(z)

    def optimality(self, point: Point) -> float:
        x, g = point.x, point.g
        lost = (x - g) - x + g  # what of g a much larger x swallows
        return od.norm(abs(self.prox(x - g, 1.0) - x) + abs(lost), self.smooth.norm)

    def usable(self, start: Point) -> Point:
        if math.isnan(start.optimality) and od.all(od.isfinite(start.g)):
            raise InputError(f"{self._name}.prox returned NaN for a finite x")
        return start

    def noise(self, point: Any) -> float:
        return super().noise(point) + self.smooth.noise(point.smooth)

    def has_finite_gradient(self, point: Point) -> bool:
        return self.smooth.has_finite_gradient(point)

    def marks(self, start: Point) -> dict[str, Vector]:
        return {"first_x": start.x}

    def doubt(self, point: Point, is_last: bool, **marks: Vector) -> float:
        def change(step: Vector) -> Vector:
            return self.at(point.x + step).g - point.g

        def prox(x: Vector, step: float) -> Vector:
            return self.prox(x, max(step, _TOUCH))

        return units.doubt_by_prox(point, prox, change, is_last, **marks)

    def stall_cause(self, point: Point, **marks: Vector) -> str:
        return self.rounding_cause(point)


class _Point(Point):
    form: Penalised

    @cached_property
    def smooth(self) -> Point:
        return self.form.smooth.at(self.x)

    @cached_property
    def f(self) -> float:
        penalty = self.form.penalty(self.x)
        return self.smooth.f + penalty if penalty < math.inf else penalty

    @cached_property
    def g(self) -> Vector:
        return self.smooth.g


class _Line(Line):
    """The penalty's part of the slope is taken as constant, which overstates f up to alpha = 1."""

    def slope(self, alpha: float) -> float:
        return self.initial_slope + self.slope_change(alpha)
