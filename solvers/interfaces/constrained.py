"""What a method may ask of a problem with constraints."""

import abc
import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import opdsl as od
from opdsl import Vector
from opdsl.distribution.layouts import Layout
from opdsl.internal import kept
from opdsl.solvers.interfaces import kkt
from opdsl.solvers.interfaces.bounds import Bounds
from opdsl.solvers.interfaces.checks import checked_start
from opdsl.solvers.interfaces.formulation import Formulation, Point, Traits
from opdsl.solvers.interfaces.kkt import Limit
from opdsl.solvers.interfaces.result import Halt, Solution, Status

Operator = Callable[[Vector], Vector]

_ROUNDING = 1e-13  # of a row's value, relative to its terms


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
        errors = point.measures  # the gap is the objective's error only to first order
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
            row_duals=kept(self.sense * point.y + 0.0),
            bound_duals=kept(self.sense * point.z + 0.0),
        )

    def verdict(self, solution: Solution, ending: Halt) -> Halt:
        if ending.status == Status.NUMERICAL_ERROR and not math.isfinite(solution.infeasibility):
            return Halt(ending.status, "a constraint is NaN or infinite at x")
        return ending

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
        up, down = (bounds.room(x, od.full_like(x, way)) for way in (1.0, -1.0))
        push = 0.01 * od.minimum(1 + abs(x), up + down)
        return kept(x + od.where(down < push, push, od.where(up < push, -push, 0.0)))

    def checked_start(self, x0: Any, default: Vector) -> Vector:
        """The user's point, or else the default, moved inside the bounds."""
        x = default.copy()
        if x0 is not None:
            x[:] = checked_start(x0, len(x), x.layout.comm)
        return kept(self.bounds.project(x))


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
        vars(point).update(f=f, g=kept(g), h=kept(h))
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
        for name in "pull", "z", "measures", "optimality":
            vars(other).pop(name, None)
        other.y = kept(y)
        return other

    @property
    def violation(self) -> Vector:
        return self.h - od.clip(self.h, self.form.row_lower, self.form.row_upper)  # type: ignore[no-any-return]

    @cached_property
    def pull(self) -> Vector:
        return kept(self.transposed_product(self.y))

    @cached_property
    def z(self) -> Vector:
        """The duals of the bounds: what is left of the gradient, where x is held against one."""
        left = self.g - self.pull
        return kept(od.where(self.form.bounds.is_blocked(self.x, -left), left, 0.0))

    @cached_property
    def measures(self) -> kkt.Measures:
        form, bounds = self.form, self.form.bounds
        lower = -math.inf if bounds.lower is None else bounds.lower
        upper = math.inf if bounds.upper is None else bounds.upper
        return kkt.measure(
            self.f,
            self.g,
            self.pull,
            kkt.KktSide(self.x, lower, upper, self.z),
            kkt.KktSide(self.h, form.row_lower, form.row_upper, self.y),
            self.row_terms,
            self.column_terms(),
        )


def indices(like: Vector) -> Vector:
    return od.from_local(like.layout.indices(), layout=like.layout)


def index_noise(like: Vector) -> Vector:
    """Entries between -1 and 1 that look random, and depend on their index alone."""
    turns = (indices(like) % 65521 + 1) ** 2 * ((math.sqrt(5) - 1) / 2)
    return kept(2 * (turns - od.floor(turns)) - 1)


def shaken(x: Vector, bounds: Bounds, size: float) -> Vector:
    """A point within the bounds, whose entries differ from x by up to `size` times 1 + |x|."""
    return kept(bounds.project(x + size * (1 + abs(x)) * index_noise(x)))
