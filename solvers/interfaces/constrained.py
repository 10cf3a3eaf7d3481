"""What a method may ask of a problem with constraints."""

import abc
import copy
import math
import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import opdsl as od
from opdsl import Vector
from opdsl.distribution.layouts import Layout
from opdsl.internal import ShapeError
from opdsl.solvers.interfaces import kkt
from opdsl.solvers.interfaces.bounds import Bounds
from opdsl.solvers.interfaces.checks import checked_start
from opdsl.solvers.interfaces.formulation import Formulation, Point, Traits
from opdsl.solvers.interfaces.kkt import Limit
from opdsl.solvers.interfaces.program_units import in_own_units
from opdsl.solvers.interfaces.result import Halt, Result, Solution, Status

Operator = Callable[[Vector], Vector]

_ROUNDING = 1e-13  # of a row's value, relative to its terms
_LEAST_SHARE = 1e-3  # of a variable's size
_UNTOUCHED = 0.01  # the share of a gradient's entry that may be left over
_FINEST_TOL = 1e-6  # of the test that does not depend on units
_LOOSER = kkt.Measures(1e3, 1e2, 1e2)  # than tol, is that test
_WITHOUT_MULTIPLIERS = Status.INFEASIBLE, Status.UNBOUNDED, Status.NUMERICAL_ERROR


class Constrained(Formulation):
    """min f(x), row_lower <= h(x) <= row_upper, with x between `bounds`, in the user's units.

    Neither f nor h is asked for outside the bounds. The row bounds have the layout of h.
    """

    keeps_feasible = False
    patience = 0.3  # an iteration is a whole minimisation
    is_quadratic = False  # f is quadratic and h linear, so that both are known along any line
    has_linear_rows = False
    can_factorise = False  # its points have an `inverse`
    aims_absolute = True  # the rows should hold to `tol` itself, where rounding allows

    first_x: Vector | None = None
    given_y: Vector | None = None  # the multipliers of a warm start
    bounds: Bounds
    row_lower: Vector
    row_upper: Vector

    @abc.abstractmethod
    def at(self, x: Vector) -> "ConstrainedPoint":
        """The point x, with multipliers of zero."""

    @property
    def has_bounds(self) -> bool:
        return bool(self.bounds)

    def first_multipliers(self) -> Vector:
        return od.zeros_like(self.row_lower)

    def refreshed(self, point: Any) -> "ConstrainedPoint":
        return self.at(point.x).with_multipliers(point.y)

    def optimality(self, point: Any) -> float:
        """What the method aims for, which may be more than `optimal` needs."""
        errors = point.errors  # the gap is the objective's error only to first order
        worst: float = errors._replace(complementarity=2 * errors.complementarity).worst
        if not self.aims_absolute or not math.isfinite(worst):
            return worst
        allowance = _ROUNDING * (abs(point.h) + point.row_terms)
        return max(
            worst, float(od.norm(od.maximum(abs(point.violation) - allowance, 0.0), math.inf))
        )

    def solution(self, point: Any) -> Solution:
        """In the form's own layouts."""
        return Solution(
            x=point.x,
            objective=self.sense * point.f + 0.0,
            optimality=point.measures.worst,
            infeasibility=point.measures.infeasibility,
            row_duals=(self.sense * point.y + 0.0).copy(),
            bound_duals=(self.sense * point.z + 0.0).copy(),
        )

    def verdict(self, solution: Solution, ending: Halt) -> Halt:
        if ending.status == Status.NUMERICAL_ERROR and not math.isfinite(solution.infeasibility):
            return Halt(ending.status, "a constraint is NaN or infinite at x")
        return ending

    def usable(self, start: Any) -> Point:
        self.first_x = start.x
        return start if self.given_y is None else start.with_multipliers(self.given_y)  # type: ignore[no-any-return]

    def doubt(self, point: Any, is_last: bool, **marks: Vector) -> float:
        if self.is_quadratic:
            return point.errors.worst / (self.tol or math.inf) / (100 if is_last else 1)  # type: ignore[no-any-return]
        error: float = point.relative_errors(is_last).worst
        return error / max(self.tol, _FINEST_TOL) / (100 if is_last else 1)

    def log_columns(self, point: Any) -> dict[str, float]:
        return dict(zip(kkt.NAMES, point.measures, strict=True))

    def stall_cause(self, point: Point, **marks: Vector) -> str:
        return self.rounding_cause(point)

    def saved(self, point: Any) -> dict[str, Any]:
        return {"x": point.x, "y": point.y}

    def restored(self, x: Vector, **carried: Any) -> "ConstrainedPoint":
        return self.at(x).with_multipliers(od.vector(carried["y"], layout=self.row_layout()))

    def row_layout(self) -> Layout:
        return self.row_lower.layout

    def admissible(self, x: Vector) -> Vector:
        return self.bounds.project(x)

    def traits(self, x: Vector) -> Traits:
        limits = {"rows' lower bounds": self.row_lower, "rows' upper bounds": self.row_upper}
        return {
            "variables": super().traits(x)["variables"] | self.bounds.by_name(),
            "rows": {"constraints": self.at(x).h, **limits},
        }

    def defined_near(self, x: Vector) -> Vector:
        """x, or if it is on a bound where a function or a slope is infinite, a point inside."""
        point, bounds = self.at(x), self.bounds
        if not bounds or math.isfinite(point.f + point.optimality):
            return x
        return bounds.inside(x)

    def checked_start(self, x0: Any, default: Vector) -> Vector:
        """The user's point, or else the default, moved inside the bounds."""
        x = default.copy()
        if x0 is not None:
            x[:] = checked_start(x0, len(x), x.layout.comm)
        if isinstance(x0, Result) and x0.status not in _WITHOUT_MULTIPLIERS:
            self._take_multipliers(x0.row_duals)
        return self.bounds.project(x).copy()

    def _take_multipliers(self, duals: Vector | None) -> None:
        if duals is None:
            return
        if len(duals) != (m := len(self.row_lower)):
            raise ShapeError(f"x0 is the result of a problem with {len(duals)} rows, not {m}")
        y = self.sense * od.vector(duals, layout=self.row_lower.layout)
        has_bound = od.isfinite(od.where(y > 0, self.row_lower, self.row_upper))
        self.given_y = od.where(has_bound & od.isfinite(y), y, 0.0).copy()


class ConstrainedPoint(Point, abc.ABC):
    """A point and its multipliers `y`, for the Lagrangian f - y'h. J is the Jacobian of h."""

    form: Constrained

    @property
    @abc.abstractmethod
    def h(self) -> Vector: ...

    @abc.abstractmethod
    def jacobian_product(self, v: Vector) -> Vector:
        """J v."""

    @abc.abstractmethod
    def transposed_product(self, y: Vector) -> Vector:
        """J'y."""

    @abc.abstractmethod
    def hessian(self, weight: float, y: Vector) -> Operator | None:
        """The product with the Hessian of weight * f - y'h, or None where that is zero."""

    @abc.abstractmethod
    def row_squares(self, v: Vector) -> Vector:
        """The product of v >= 0 with the squared entries of J. An estimate will do."""

    def column_squares(self, w: Vector) -> Vector | None:
        """The same for J', which is the diagonal of J' diag(w) J; None if it is not at hand."""
        return None

    def guessed_diagonal(self, weight: float, y: Vector, rho: Vector) -> Vector | None:
        """Of Hessian + J' diag(rho) J, positive, from a few products."""
        return None

    def row_sizes(self, v: Vector) -> Vector:
        return od.sqrt(self.row_squares(v * v)).copy()  # type: ignore[no-any-return]

    def column_sizes(self, w: Vector) -> Vector:
        squares = self.column_squares(w * w)
        return od.zeros_like(self.x) if squares is None else od.sqrt(squares).copy()

    def curvature_sizes(self, v: Vector) -> Limit:
        diagonal = self.hessian_diagonal(1.0, self.y)
        return 0.0 if diagonal is None else abs(diagonal) * v

    def hessian_diagonal(self, weight: float, y: Vector) -> Limit | None:
        """None if it is not at hand."""
        return None

    def inverse(
        self, weight: float, y: Vector, rho: Vector, shift: Vector, free: Vector | None
    ) -> Operator | None:
        """Factorise Hessian + J' diag(rho) J + diag(shift) on the free variables, and give the
        product with its inverse; None if it is not positive definite. Needs `can_factorise`."""
        raise NotImplementedError

    def along(self, x: Vector, f: float, g: Vector, h: Vector) -> "ConstrainedPoint":
        """The point x of a quadratic form, with values that were carried along a line."""
        point = self.form.at(x)
        vars(point).update(f=f, g=g.copy(), h=h.copy())
        return point

    @cached_property
    def row_terms(self) -> Limit:
        """For each row, at most the sum of the magnitudes of its terms."""
        return 0.0

    def column_terms(self) -> Limit:
        """The same for each entry of J'y."""
        return 0.0

    @cached_property
    def y(self) -> Vector:
        return od.zeros_like(self.form.row_lower)

    def with_multipliers(self, y: Vector) -> Self:
        other = copy.copy(self)
        for name in "pull", "z", "measures", "errors", "optimality":
            vars(other).pop(name, None)
        other.y = y.copy()
        return other

    @property
    def violation(self) -> Vector:
        return self.h - od.clip(self.h, self.form.row_lower, self.form.row_upper)  # type: ignore[no-any-return]

    @cached_property
    def pull(self) -> Vector:
        return self.transposed_product(self.y).copy()

    @cached_property
    def z(self) -> Vector:
        """The duals of the bounds: what is left of the gradient, where x is held against one."""
        left = self.g - self.pull
        return od.where(self.form.bounds.is_blocked(self.x, -left), left, 0.0).copy()  # type: ignore[no-any-return]

    @property
    def sides(self) -> tuple[kkt.KktSide, kkt.KktSide]:
        form, bounds = self.form, self.form.bounds
        lower = -math.inf if bounds.lower is None else bounds.lower
        upper = math.inf if bounds.upper is None else bounds.upper
        return (
            kkt.KktSide(self.x, lower, upper, self.z),
            kkt.KktSide(self.h, form.row_lower, form.row_upper, self.y),
        )

    @cached_property
    def measures(self) -> kkt.Measures:
        terms = self.row_terms, self.column_terms()
        return kkt.measure(self.f, self.g, self.pull, *self.sides, *terms)

    @cached_property
    def errors(self) -> kkt.Measures:
        """The `measures`, or where units make them too lenient, the relative errors."""
        tol = self.form.tol
        if self.form.is_quadratic:
            return in_own_units(self.measures, tol, self.g, self.pull, *self.sides, self, True)
        if not self.measures.infeasibility < math.inf:
            return self.measures
        share = tol / max(tol, _FINEST_TOL)
        pairs = zip(self.measures, self.relative_errors(), strict=True)
        return kkt.Measures(*(max(own, share * relative) for own, relative in pairs))

    def relative_errors(self, is_last: bool = False) -> kkt.Measures:
        """The errors beside what a move of the variables by their own size does to each row, and to
        the objective. In a row, one that has stayed near 0 gets a share of the others' size."""
        form, x, y = self.form, self.x, self.y
        s = sizes(x, first_x := x if form.first_x is None else form.first_x)
        if not (largest := min(1.0, od.norm(s, math.inf))) > is_last * _ROUNDING:
            s, largest = od.ones_like(s), 1.0
        floored = od.maximum(s, largest * (0.01 if is_last else 1e-5)).copy()
        reach, H = od.sqrt(self.row_squares(floored**2)), self.hessian(1.0, y)
        bend = abs(H(s * index_noise(x))) if H else od.zeros_like(x)
        cost = od.maximum(abs(self.g - self.z), od.where(od.isfinite(bend), bend, 0.0)).copy()
        residual = abs(self.g - self.pull - self.z)
        distance = od.where(y > 0, self.h - form.row_lower, form.row_upper - self.h)
        excess = od.maximum(abs(self.violation) - _ROUNDING * abs(self.h), 0.0)
        with od.fuse():
            violated = od.norm(od.where(excess > 0, excess / reach, 0.0), math.inf)
            scale, is_level = od.norm(s * cost, math.inf), od.all(self.g == 0)
            slope = od.norm(s * residual, math.inf)
            gap = od.norm(od.where(y == 0, 0.0, y * distance), math.inf)
        if self.measures.stationarity <= form.tol and not is_level:  # worth another gradient
            # A flat minimum has no curvature, but the way there was steep.
            if slope > _FINEST_TOL * scale and od.any(x != first_x):
                scale = max(float(scale), od.norm(s * self._change(s), math.inf))
            # A huge variable may not have begun to move, and a step of the user's unit shows it.
            is_open = (
                (self.g != 0) & (residual > _UNTOUCHED * od.maximum(cost, abs(self.pull)))
            ).copy()
            if od.any(is_open):
                change = self._change(od.where(is_open, od.maximum(s, 1.0), 0.0))
                slope = math.inf if od.any(is_open & (residual > _LEAST_SHARE * change)) else slope
        unit = math.inf if is_level else float(scale) or sys.float_info.min
        found = float(violated), float(slope) / unit, float(gap) / unit
        return kkt.Measures(*(min(e, 1.0) / k for e, k in zip(found, _LOOSER, strict=True)))

    def _change(self, s: Vector) -> Vector:
        """Of the Lagrangian's gradient, over a quarter to half of s towards the start."""
        form, x = self.form, self.x
        way = 1.0 if form.first_x is None else od.where(form.first_x < x, -1.0, 1.0)
        other = form.at(_within(x, form.bounds, way * s * (3 + index_noise(x)) / 8))
        change = abs(other.g - other.transposed_product(self.y) - self.g + self.pull)
        return od.where(od.isfinite(change), change, 0.0).copy()  # type: ignore[no-any-return]


def indices(like: Vector) -> Vector:
    return od.from_local(like.layout.indices(), layout=like.layout)


def index_noise(like: Vector) -> Vector:
    """Entries between -1 and 1 that look random, and depend on their index alone."""
    i = indices(like)
    turns = (i - 65521 * od.floor(i / 65521) + 1) ** 2 * ((math.sqrt(5) - 1) / 2)
    return (2 * (turns - od.floor(turns)) - 1).astype(like.dtype).copy()  # type: ignore[no-any-return]


def sizes(x: Vector, first_x: Vector) -> Vector:
    """For each variable, the median of |x|, its distance from the start, and 1. A shift misleads
    the first, a far or a warm start the second, and a change of units the third. Two may be misled
    at once, so a run that has moved counts its distance for more."""
    a, b = abs(x), abs(x - first_x)
    median = od.clip(1.0, od.minimum(a, b), od.maximum(a, b))
    return (od.clip(10 * b, _LEAST_SHARE * median, median) if od.any(b != 0) else median).copy()  # type: ignore[no-any-return]


def shaken(x: Vector, bounds: Bounds, size: float) -> Vector:
    """A point within the bounds, whose entries differ from x by up to `size` times 1 + |x|."""
    return _within(x, bounds, size * (1 + abs(x)) * index_noise(x))


def _within(x: Vector, bounds: Bounds, d: Vector) -> Vector:
    """P(x + d), but an entry goes the other way if a bound cuts it short and that has more room."""
    is_cut = bounds.room(x, d) < od.minimum(abs(d), bounds.room(x, -d))
    return bounds.project(x + od.where(is_cut, -d, d)).copy()
