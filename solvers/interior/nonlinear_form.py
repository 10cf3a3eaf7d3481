"""What the interior-point method asks of a problem whose functions are nonlinear."""

import abc
import math
import sys
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interior.standard_form import Iterate, Linearisation, StandardForm


class NonlinearStandardForm(StandardForm):
    """min f(x) subject to h(x) = b and bounds. A model's A is the Jacobian of h, and its Q the
    Hessian of f - y'h. Outside the domain of a function its value is NaN."""

    is_convex = False
    cost_scale = 1.0  # f is the user's objective times this

    @abc.abstractmethod
    def values(self, x: Vector) -> tuple[float, Vector]:
        """f(x) and b - h(x), for a line search."""

    @abc.abstractmethod
    def is_definite(self, model: Linearisation, theta_x: Vector, theta_y: float) -> bool:
        """Factorises, and says whether Q + diag(theta_x) + A'A / theta_y is positive definite."""

    def mehrotras_point(self, near: Iterate, start_scale: float) -> Iterate:
        """Of a convex problem: a starting point at which the functions have values."""
        raise NotImplementedError

    def interior(self, near: Iterate) -> Iterate:
        """A point whose t are its distances to the bounds. The form's own start may be one."""
        return near

    def violation(self, point: Iterate) -> float:
        """The most by which a row is violated beyond rounding, in the user's units."""
        return point.verified.infeasibility

    def optimality(self, point: Any) -> float:
        """The test of `optimal` cannot tell a saddle from a minimum, so the method has a say."""
        if not isinstance(point, FilterIterate):
            return super().optimality(point)
        return point.error if point.is_final else point.error + math.nextafter(self.tol, 1)

    def saved(self, point: Any) -> dict[str, Any]:
        searched = {"is_final": point.is_final} if isinstance(point, FilterIterate) else {}
        return super().saved(point) | searched

    def restored(self, x: Vector, **carried: Any) -> Iterate:
        if (is_final := carried.pop("is_final", None)) is None:
            return super().restored(x, **carried)
        point = FilterIterate(self, x, **carried)
        point.is_final = is_final
        return point


class FilterIterate(Iterate):
    """An iterate of the line search, which keeps x inside its bounds."""

    form: NonlinearStandardForm
    is_final = False

    def __init__(
        self,
        form: NonlinearStandardForm,
        x: Vector,
        y: Vector,
        t: Sequence[Vector],
        z: Sequence[Vector],
    ) -> None:
        super().__init__(form, x, y, t, z)
        self.scaled_f, self.f = self.f, self.f / form.cost_scale

    @cached_property
    def error(self) -> float:
        """What the method aims to bring below `tol`: near the end, more than `optimal` needs."""
        if not self.is_finite:  # the method may yet find a better start nearby
            return sys.float_info.max / 2
        if not self.estimate <= max(self.form.tol, 1e-5):
            return self.estimate
        return max(self.verified.optimality, self.form.violation(self))

    def barrier_error(self, mu: float) -> float:
        """E_mu of Wächter and Biegler (2006), (5): large duals excuse their share."""
        sides = zip(self.form.sides, self.t, self.z, strict=True)
        with od.fuse():
            off_centre = [od.norm(side.only(t * z - mu), math.inf) for side, t, z in sides]
        rows, stationarity, sum_y, sum_z = self._norms
        s_d = max(1.0, (sum_y + sum_z) / (len(self.y) + self.form.pairs or 1) / 100)
        s_c = max(1.0, sum_z / (self.form.pairs or 1) / 100)
        return max(rows, stationarity / s_d, *(float(v) / s_c for v in off_centre))

    @cached_property
    def _norms(self) -> list[float]:
        with od.fuse():
            errors = od.norm(self.xi_p, math.inf), od.norm(self.xi_d, math.inf)
            sums = od.norm(self.y, 1), sum(od.norm(z, 1) for z in self.z)
        return [*map(float, errors + sums)]
