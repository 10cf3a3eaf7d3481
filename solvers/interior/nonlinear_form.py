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

KAPPA_D = 1e-5  # the pull that keeps a variable with one bound from fleeing it
SPARE = 0.01  # the method goes on to this share of tol
_AIM = 1e-7  # what may be left to gain, as a share of the objective's variation near x
_OF_TRAVELLED = 1e-12  # or of that since the start, as the other vanishes at an optimum of x = 0
_LEAST_GAIN = 1e-16  # of the scaled objective, as both do if the start is there too
_OF_SLOPE = 1e-3
_LENIENCE = 1e3  # for a point that the method could not take further


class NonlinearStandardForm(StandardForm):
    """min f(x) subject to h(x) = b and bounds. A model's A is the Jacobian of h, and its Q the
    Hessian of f - y'h. Outside the domain of a function its value is NaN."""

    is_convex = False
    cost_scale = 1.0  # f is the user's objective times this
    has_duals = False  # in the user's start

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

    def as_given(self, mu: float) -> "FilterIterate | None":
        """The user's start with its duals, moved off the bounds only until t z >= mu."""
        return None

    def rescaled(self, point: "FilterIterate", is_first: bool = False) -> "FilterIterate":
        """The point in a form with other scales, if its own are far from what suits it."""
        return point

    def variation(self, point: "FilterIterate") -> tuple[float, float, float]:
        """Of the Lagrangian's terms: for a move of the size of x, by slope and by curvature, and
        since the start. Zero if it is not known."""
        return 0.0, 0.0, 0.0

    def least_mu(self, point: "FilterIterate") -> float:
        """It leaves a duality gap within the aim."""
        gap = SPARE * self.tol * self.cost_scale * (1 + abs(point.f))
        return max(1e-30, min(SPARE * self.tol, gap / (self.pairs or 1)) / 10)

    def doubt(self, point: Any, is_last: bool, **marks: Vector) -> float:
        if not isinstance(point, FilterIterate) or point.is_final:
            return 0.0
        return max(point.doubt, point.form.violation(point) / self.tol) / _LENIENCE

    def slack_change(self, shortfall: Vector) -> Vector | None:
        """The move of the slacks that makes up for their rows' shortfall, if there are any."""
        return None

    def violation(self, point: Iterate, is_magnified: bool = True) -> float:
        """The most by which a row is violated beyond rounding. A tiny row is magnified."""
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

    @cached_property
    def gain(self) -> float:
        """About what f could still gain, to second order. It takes a factorisation."""
        theta, form = od.zeros_like(self.x), self.form
        for t, z in zip(self.t, self.z, strict=True):
            theta = theta + z / t
        form.is_definite(self.model, theta, 0.0)
        dx = form.solve(self.xi_d, od.zeros_like(self.y))[0]
        errors = od.dot(abs(self.y), abs(self.xi_p)) + abs(od.dot(self.xi_d, dx))
        return float(self._barriers_cost + errors)

    @cached_property
    def _barriers_cost(self) -> float:
        """The duality gap, and the like for the pull towards a bound that is far away."""
        pulls = (
            od.dot(t * z, od.minimum(t, abs(self.x))) for t, z in zip(self.t, self.z, strict=True)
        )
        return float(self.gap + KAPPA_D * sum(pulls))

    @cached_property
    def doubt(self) -> float:
        """The gain over what is negligible. No scaling, shift or added constant changes it much."""
        slope, bend, travelled = self.form.variation(self)
        if not (len(self.x) and slope + bend + travelled > 0):
            return 0.0
        # A shift inflates the first two, and a start near the optimum deflates the third.
        size = slope + bend
        if not self.form.has_duals:
            size = min(size, travelled + _OF_SLOPE * slope + _OF_SLOPE**4 * bend)
        aim = max(_AIM, self.form.tol / 10) * size
        return self.gain / max(aim, _OF_TRAVELLED * travelled, _LEAST_GAIN)

    def is_held_by(self, mu: float) -> bool:
        """Whether the barrier is what keeps the point from passing the tests."""
        tol = self.form.tol
        if self.error > tol:
            return self.barrier_error(mu) <= 10 * mu
        return self.doubt > 1 and self.mu <= 3 * mu and self._barriers_cost > self.gain / 4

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
