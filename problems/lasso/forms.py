"""What the forms of LASSO have in common: points that carry their residual, and lines along which
it is updated, so that an iteration takes one product with A and one with A' (OPOS 2.2.3)."""

import abc
from functools import cached_property
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.distribution.layouts import Layout
from opdsl.problems.lasso.model import LassoMath
from opdsl.problems.lasso.screening import Screen
from opdsl.solvers.interfaces.checks import checked_start
from opdsl.solvers.interfaces.formulation import Formulation, Line, Parabola, Point
from opdsl.solvers.interfaces.result import Solution

_FINEST_TOL = 1e-6  # for the test of each coefficient


class LassoForm(Formulation):
    def __init__(self, model: LassoMath, projected: bool) -> None:
        self.model = model
        self.screen = Screen(model) if projected and Screen.suits(model) else None

    @abc.abstractmethod
    def coefficients(self, z: Vector) -> Vector:
        """The user's x for the form's variables; linear in them."""

    @abc.abstractmethod
    def variables(self, x: Vector) -> Vector:
        """The form's variables for the user's x."""

    @abc.abstractmethod
    def own_gradient(self, g: Vector) -> Vector:
        """The gradient in the form's variables, from that of the smooth part in x."""

    @abc.abstractmethod
    def in_use(self, z: Vector) -> Vector:
        """For each column, whether one of its variables is not zero."""

    def start(self, x0: Any) -> Vector:
        data = self.model.data
        x = od.zeros_like(data.squares)
        if x0 is not None:
            x0 = checked_start(x0, len(x), x.layout.comm)
            if data.half_bb > 0:
                x[:] = x0
                is_out = (data.squares == 0) | ((x < 0) & self.model.positive)
                x[:] = od.where(is_out, 0.0, x)
        return self.variables(x)

    def at(self, x: Vector) -> "Fit":
        return Fit(self, x)

    def stepped(self, z: Vector, alpha: float, d: Vector) -> Vector:
        return z + alpha * d

    def correlation(self, r: Vector, line: Line | None = None) -> Vector:
        """A'r, as exact as the method needs it on this line."""
        self.counts["products"] += 1
        if self.screen and line:
            return self.screen.correlation(
                r, lambda: self.in_use(line.origin.x) | self.in_use(line.d)
            )
        return self.model.data.A.T @ r

    def line(self, origin: Any, d: Vector, slope: float) -> Line:
        if self.screen and not origin.is_carried:
            self.screen.start_afresh()
        return _FitLine(origin, d, slope)

    def optimality(self, point: Any) -> float:
        return point.measures[1]  # type: ignore[no-any-return]

    def solution(self, point: Any) -> Solution:
        model, x = self.model, self.coefficients(point.x).copy()
        exact = self.at(point.x) if point.is_carried else point
        objective, optimality = exact.measures
        duals = None
        if model.positive:
            duals = od.where(x > 0, 0.0, exact.smooth_gradient + model.penalty).copy()
        return Solution(
            x=x, objective=float(objective), optimality=float(optimality), bound_duals=duals
        )

    def doubt(self, point: Any, is_last: bool, **marks: Vector) -> float:
        x, tol = self.coefficients(point.x), max(self.tol, _FINEST_TOL)
        return self.model.doubt(x, point.r, point.smooth_gradient, 100 * tol if is_last else tol)

    def stall_cause(self, point: Point, **marks: Vector) -> str:
        return self.rounding_cause(point)

    def saved(self, point: Any) -> dict[str, Any]:
        if not point.is_carried:
            return {"x": point.x}
        return {"x": point.x, "f": point.f, "r": point.r, "g": point.smooth_gradient}

    def restored(self, x: Vector, **carried: Any) -> Point:
        point, A = self.at(x), self.model.data.A
        if carried:
            point.carry(od.vector(carried["r"], layout=A.row_layout), carried["f"])
            point.smooth_gradient = od.vector(carried["g"], layout=A.column_layout)
            _ = point.g
        return point

    def row_layout(self) -> Layout:
        return self.model.data.A.row_layout


class Fit(Point):
    """A point with its residual `r`."""

    form: LassoForm

    def carry(self, r: Vector, value: float) -> None:
        self.is_carried, self.r = True, r

    @cached_property
    def r(self) -> Vector:
        data = self.form.model.data
        if self._is_zero:
            return (-data.b).copy()
        self.form.counts["products"] += 1
        return data.residual(self.form.coefficients(self.x))

    @cached_property
    def smooth_gradient(self) -> Vector:
        form = self.form
        if self._is_zero:
            return form.model.data.gradient_at_zero
        return form.model.with_ridge(form.correlation(self.r), form.coefficients(self.x))

    @cached_property
    def g(self) -> Vector:
        self.form.counts["gradient_evaluations"] += 1
        return self.form.own_gradient(self.smooth_gradient)

    @cached_property
    def measures(self) -> tuple[float, float]:
        """The user's objective, and the optimality."""
        return self.form.model.measure(self.form.coefficients(self.x), self.r, self.smooth_gradient)

    @cached_property
    def _is_zero(self) -> bool:
        return not od.any(self.x)


class _FitLine(Parabola):
    """The smooth part is a parabola along a line, so one product serves every step."""

    origin: Fit

    def __init__(self, origin: Fit, d: Vector, slope: float) -> None:
        super().__init__(origin, d, slope)
        form = origin.form
        form.counts["products"] += 1
        dx = form.coefficients(d)
        self.image = form.model.data.image(dx)
        with od.fuse():
            curvature = form.model.square(dx, self.image)
        self.curvature = float(curvature)

    def _new_point(self, alpha: float) -> Point:
        form, r = self.origin.form, (self.origin.r + alpha * self.image).copy()
        correlation = form.correlation(r, self)
        with od.fuse():  # one pass for the point, its gradient and its duality gap
            point = form.at(form.stepped(self.origin.x, alpha, self.d))
            point.carry(r, self._value(alpha))
            point.smooth_gradient = form.model.with_ridge(correlation, form.coefficients(point.x))
            _ = point.g, point.measures
        return point
