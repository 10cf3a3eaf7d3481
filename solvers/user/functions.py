"""The problem that is made of a user's plain functions."""

import copy
import dataclasses
import math
import numbers
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.derivatives import Derivatives, differentiate
from opdsl.internal import InputError, OperandError, ShapeError
from opdsl.solvers.interfaces.bounds import Bounds, masked
from opdsl.solvers.interfaces.checks import check_finite, epsilon
from opdsl.solvers.interfaces.constrained import sizes
from opdsl.solvers.interfaces.formulation import Point
from opdsl.solvers.interfaces.options import FUNCTION
from opdsl.solvers.interfaces.problem import Method, Problem, Settings
from opdsl.solvers.interfaces.result import Solution
from opdsl.solvers.interfaces.smooth import Box, Smooth, Unconstrained
from opdsl.solvers.user.differences import difference_hessian
from opdsl.solvers.verdicts import saddles, stalls, units

VectorFunction = Callable[[Vector], Any]
HessianProduct = Callable[[Vector, Vector], Any]

_FEW = 1000  # variables, with which a derived Hessian product costs next to nothing
_CORNER = 1e-6


class Functions(Problem, Box):
    """min f(x) between bounds, or over the set onto which `project` projects.

    Without `grad`, the derivatives are those of f's trace. If it is True, f returns both.
    """

    def __init__(
        self,
        f: VectorFunction,
        x0: Any,
        grad: VectorFunction | bool | None = None,
        lower: Any = None,
        upper: Any = None,
        project: VectorFunction | None = None,
        hessp: HessianProduct | None = None,
    ) -> None:
        FUNCTION.check("f", f)
        self._gives_both = grad is True
        grad = None if isinstance(grad, bool) else grad
        for name, function in ("grad", grad), ("project", project), ("hessp", hessp):
            if function is not None:
                FUNCTION.check(name, function)
        self._f, self._grad, self._project, self._hessp = f, grad, project, hessp
        self._x0 = od.vector(x0)
        if self._x0.dtype == bool:
            self._x0 = self._x0.astype(float)
        check_finite(self._x0, "x0")
        self.bounds = Bounds(lower, upper, self._x0)
        if self.bounds and project:
            raise InputError("give either bounds or project; a projection can include the bounds")
        self.norm, self._differences = math.inf, False
        is_blind = self._gives_both and not hessp  # each Hessian product would cost a call of f
        self.default_method = "spg" if project else "lbfgs" if is_blind else "gencan"
        self._kind = Smooth if project else Box if self.bounds else Unconstrained

    def fits(self, method: Method) -> bool:
        return issubclass(self._kind, method.needs)

    def pose(self, method: Method, settings: Settings) -> "Functions":
        posed = copy.copy(self)
        posed.norm = settings.norm or math.inf
        posed._differences = settings.options.get("differences", False)
        if settings.reproducible:
            posed._x0 = od.vector(self._x0, layout="split")
            posed.bounds = Bounds(self.bounds.lower, self.bounds.upper, posed._x0)
        return posed

    def at(self, x: Vector) -> Point:
        if self._gives_both:
            return _PairedPoint(self, x)
        return Point(self, x) if self._grad else _TracedPoint(self, x)

    def start(self, x0: Any) -> Vector:
        return self.project(self._x0)

    def usable(self, start: Point) -> Point:
        if not self.bounds or _is_finite(start, self.bounds):
            return start
        inside = self.at(self.bounds.inside(start.x))
        return inside if _is_finite(inside, self.bounds) else start

    def value(self, x: Vector) -> float:
        return self._number(self._f(x))

    def _number(self, value: Any) -> float:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if not isinstance(value, numbers.Real):
            advice = "; did you mean od.sum(...)?" if isinstance(value, Vector | np.ndarray) else ""
            advice = (
                "; with a gradient beside it, say grad=True" if type(value) is tuple else advice
            )
            raise OperandError(f"f must return a scalar, not a {type(value).__name__}{advice}")
        return float(value)

    def gradient(self, x: Vector) -> Vector:
        return self.like_x(self._grad(x), "grad") if self._grad else self.at(x).g

    def hessian(self, point: Point) -> Callable[[Vector], Vector] | None:
        if hessp := self._hessp:
            return lambda v: self.like_x(hessp(point.x.copy(), v.copy()), "hessp")
        if isinstance(point, _TracedPoint):
            return lambda v: self.like_x(point.derivatives.hessian_product(v), "hessp")
        return None

    def noise(self, point: Point) -> float:
        return super().noise(point) + self._cancellation

    def project(self, x: Vector) -> Vector:
        if self._project is None:
            return self.bounds.project(x)
        return self.like_x(self._project(x.copy()), "project")

    def optimality(self, point: Point) -> float:
        x, g = point.x, point.g
        if self._project is None:
            return od.norm(self.bounds.projected_gradient(x, g), self.norm)
        lost = (x - g) - x + g  # what of g a much larger x swallows
        return od.norm(abs(self.project(x - g) - x) + abs(lost), self.norm)

    def solution(self, point: Point) -> Solution:
        solution = super().solution(point)
        if self._project is None:
            return dataclasses.replace(solution, bound_duals=self.bounds.duals(point.x, point.g))
        distance = od.norm(self.project(point.x) - point.x, math.inf)
        return dataclasses.replace(solution, infeasibility=distance)

    def marks(self, start: Point) -> dict[str, Vector]:
        return {"first_x": start.x, "first_g": start.g}

    def doubt(self, point: Point, is_last: bool, **marks: Vector) -> float:
        def change(step: Vector) -> Vector:
            return self.at(self.bounds.project(point.x + step)).g - point.g

        if self._project is None:
            return units.doubt_in_box(point, self.bounds, change, is_last, **marks)
        first_x = marks["first_x"]
        return units.doubt_by_prox(point, lambda x, _: self.project(x), change, is_last, first_x)

    def way_down(self, point: Point, is_start: bool, **marks: Vector) -> Vector | None:
        x, g, H = point.x, point.g, None if self._differences else self.hessian(point)
        if is_start and self.bounds:  # in a corner, x^p y^q has no slope along either edge
            inside = self.at(self.bounds.inside(x, _CORNER))
            if inside.f < point.f - self.noise(point) - 2 * abs(od.dot(g, inside.x - x)):
                return inside.x
        if H is None and self._project:  # differences would leave the set
            return None
        is_thorough = is_start or (bool(H) and len(x) <= _FEW)
        s = sizes(x, marks["first_x"])
        s = od.where(s > self.tol * od.norm(s, math.inf), s, 1.0)
        free = saddles.unpressed(x, g, self.bounds, self.tol)
        d = saddles.downward(self, H or difference_hessian(self, point), free, s, is_thorough)
        if d is None:
            return None
        slope = 0.0 if self._project else od.dot(masked(g, free), d)
        return saddles.lower_along(x, d, self.project, lambda x: self.at(x).f, slope)

    def stall_cause(self, point: Point, **marks: Vector) -> str:
        return stalls.smooth_cause(self, point, marks["first_g"])

    @cached_property
    def _cancellation(self) -> float:
        """The error of a value near zero, if its terms are of order 1 or as large as f(x0)."""
        eps, first = epsilon(self._x0), self.at(self.start(None)).f
        return min(16 * eps * (len(self._x0) + abs(first)), 100 * math.sqrt(eps))

    def like_x(self, value: Any, name: str) -> Vector:
        x = self._x0
        if isinstance(value, Vector) and value.layout is x.layout and value.dtype == x.dtype:
            return value
        if np.shape(value) != x.shape:
            got = f"the shape {np.shape(value)}" if np.ndim(value) else repr(value)
            raise ShapeError(f"{name} must return a vector of {len(x)} entries, like x; got {got}")
        result = od.zeros_like(x)
        result[:] = value
        return result


def _is_finite(point: Point, bounds: Bounds) -> bool:
    """A gradient that only presses x on its bound may be infinite."""
    if not math.isfinite(point.f):
        return False
    if point.form.has_finite_gradient(point):
        return True
    is_held = od.isinf(point.g) & (bounds.room(point.x, -point.g) == 0)
    return od.all(od.isfinite(point.g) | is_held)


class _PairedPoint(Point):
    """One call of f gives the value and the gradient."""

    form: Functions

    @cached_property
    def _both(self) -> tuple[Any, Vector]:
        form = self.form
        form.counts.update(("function_evaluations", "gradient_evaluations"))
        if not (isinstance(both := form._f(self.x.copy()), tuple | list) and len(both) == 2):
            raise OperandError(
                f"with grad=True, f must return (value, gradient), not a {type(both).__name__}"
            )
        return both[0], form.like_x(both[1], "the gradient of f").copy()

    @cached_property
    def f(self) -> float:
        return self.form._number(self._both[0])

    @cached_property
    def g(self) -> Vector:
        return self._both[1]


class _TracedPoint(Point):
    """One trace of f serves the value, the gradient and the Hessian products."""

    form: Functions

    @cached_property
    def derivatives(self) -> Derivatives:
        return differentiate(self.form._f, self.x)

    @cached_property
    def f(self) -> float:
        self.form.counts["function_evaluations"] += 1
        return self.derivatives.value

    @cached_property
    def g(self) -> Vector:
        self.form.counts["gradient_evaluations"] += 1
        return self.form.like_x(self.derivatives.gradient, "grad").copy()

    def value_and_gradient(self) -> tuple[float, Vector]:
        self.derivatives.value_and_gradient()
        return self.f, self.g
