"""A problem in the variables that a method works on.

It hands out points, which compute what is asked of them once, and lines.
"""

import abc
import copy
import math
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import opdsl as od
from opdsl import Vector
from opdsl.distribution.layouts import Layout
from opdsl.internal import InputError
from opdsl.solvers.interfaces.checks import epsilon
from opdsl.solvers.interfaces.deadline import Watch
from opdsl.solvers.interfaces.result import Halt, Solution


class Point:
    """A point of a form. The value `f`, gradient `g` and `optimality` are computed when first read.

    A form whose value and gradient have work in common keeps it in a subclass.
    """

    is_carried = False  # what it holds was updated along a line, and not computed from x

    def __init__(self, form: "Formulation", x: Vector) -> None:
        self.form, self.x = form, x.copy()

    @cached_property
    def f(self) -> float:
        self.form.counts["function_evaluations"] += 1
        return self.form.value(self.x.copy())

    @cached_property
    def g(self) -> Vector:
        self.form.counts["gradient_evaluations"] += 1
        return self.form.gradient(self.x.copy()).copy()

    @cached_property
    def optimality(self) -> float:
        return self.form.optimality(self)

    def value_and_gradient(self) -> tuple[float, Vector]:
        """For a caller that needs both: some forms find them together for less."""
        return self.f, self.g


class Line:
    """The points origin + alpha d. It keeps the last two, so that a search which returns to a step,
    or asks for the gradient where it had the value, repeats no work (OPOS 2.2.3)."""

    def __init__(self, origin: Point, d: Vector, slope: float) -> None:
        self.origin, self.d, self.initial_slope = origin, d, float(slope)
        self._points: dict[float, Point] = {}

    def point(self, alpha: float) -> Point:
        if alpha not in self._points:
            if len(self._points) == 2:
                del self._points[next(iter(self._points))]
            self._points[alpha] = self._new_point(alpha)
        return self._points[alpha]

    def value(self, alpha: float) -> float:
        return self.point(alpha).f

    def slope(self, alpha: float) -> float:
        return od.dot(self.point(alpha).g, self.d)

    def advance(self, alpha: float) -> Point:
        """The point at an accepted step, with its gradient computed."""
        point = self.point(alpha)
        _ = point.g
        return point

    def slope_change(self, alpha: float) -> float:
        """d'(g(alpha) - g(0)). For the step s = alpha d, that is s'y over alpha."""
        return od.dot(self.d, self.point(alpha).g - self.origin.g)

    def _new_point(self, alpha: float) -> Point:
        form = self.origin.form
        return form.at(form.repair(self.origin.x + alpha * self.d))


class Parabola(Line):
    """A line on which the function is quadratic. From one product, the `image` of d, follow the
    `curvature` and so every value and slope."""

    image: Vector
    curvature: float

    def value(self, alpha: float) -> float:
        self.origin.form.counts["function_evaluations"] += 1
        return self._value(alpha)

    def slope(self, alpha: float) -> float:
        return self.initial_slope + alpha * self.curvature

    def slope_change(self, alpha: float) -> float:
        return alpha * self.curvature

    def _value(self, alpha: float) -> float:
        return self.origin.f + alpha * (self.initial_slope + 0.5 * alpha * self.curvature)


class Space(Protocol):
    """Where the variables or the rows lie, and an order for them that the ranks have no say in."""

    @property
    def layout(self) -> Layout: ...

    def ordered(self, x: Vector) -> Vector:
        """In that order, and in the default layout."""

    def placed(self, x: Vector) -> Vector:
        """The inverse."""


class InOrder(NamedTuple):
    """The space of a layout whose own order will do."""

    layout: Layout

    def ordered(self, x: Vector) -> Vector:
        return od.vector(x, layout="split")

    def placed(self, x: Vector) -> Vector:
        return od.vector(x, layout=self.layout)


Traits = dict[str, dict[str, Any]]  # by space, and then by a name that the user would know

_DATA = {"c", "Q", "A", "row_lower", "row_upper", "bounds", "sense", "tol"}


class Formulation(abc.ABC):
    """A function to minimise, in the variables that a method works on."""

    counts: Counter[str]
    times: Mapping[str, float] = MappingProxyType({})  # seconds by operation, where they are kept
    sense = 1.0  # -1 where the user maximises, so that this function is the negative of theirs
    patience = 1.0  # iterations that make the progress of one, for a method that idles in some
    keeps_feasible = True  # if not, a lower value need not mean a better point
    far = 1e20  # an x this large, at a value as low and far below the first, counts as unbounded
    tol = 0.0  # the run's
    watch: Watch  # for a method whose iterations are long
    spaces: tuple[Space, Space] | None = None  # of the variables and rows, where not `InOrder`
    variant_name = ""
    has_duals_on_state = False  # a point is made of `state.x` and `state.y`, by `at(x, y)`
    edition = ""  # names the presolve and scaling, where they differ from the first release's
    is_lent = False  # to a method of the user's

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _DATA and self.is_lent:
            raise InputError(
                f"a method cannot assign to problem.{name}, by which its answer is judged; keep "
                "your own value on the state"
            )
        super().__setattr__(name, value)

    @abc.abstractmethod
    def start(self, x0: Any) -> Vector:
        """The first iterate, from the user's point, which may be None."""

    @abc.abstractmethod
    def optimality(self, point: Point) -> float:
        """What `tol` bounds. Inside `fuse()` it should be left pending."""

    def value(self, x: Vector) -> float:
        raise NotImplementedError

    def gradient(self, x: Vector) -> Vector:
        raise NotImplementedError

    def at(self, x: Vector) -> Point:
        return Point(self, x)

    def usable(self, start: Point) -> Point:
        """The start, or a point near it where the functions are finite."""
        return start

    def refreshed(self, point: Point) -> Point:
        """The same point, free of any drift in what was carried along to it."""
        return self.at(point.x)

    def line(self, origin: Point, d: Vector, slope: float) -> Line:
        """`slope` is g'd, plus any penalty's change up to alpha = 1: the method has it."""
        return Line(origin, d, slope)

    def repair(self, x: Vector) -> Vector:
        """Undo the rounding that may carry a step between feasible points outside."""
        return x

    def noise(self, point: Point) -> float:
        """A generous limit on the error of a value near this point."""
        return math.sqrt(epsilon(point.x)) * abs(point.f)

    def has_finite_gradient(self, point: Point) -> bool:
        """Asked before a step is taken. Only a form where it can be false need look."""
        return True

    def solution(self, point: Point) -> Solution:
        """The point in the user's variables, measured without relying on any recurrence."""
        return Solution(x=point.x, objective=point.f, optimality=float(point.optimality))

    def evidence(self, point: Point) -> Halt | None:
        """Asked at each iterate: the end of the run, if the form can prove it has no optimum."""
        return None

    def verdict(self, solution: Solution, ending: Halt) -> Halt:
        """The last word on a run's end, for what the form knows beyond `optimality`."""
        return ending

    # For a point whose optimality is within `tol`. `marks` are what the form noted at the start.

    def marks(self, start: Point) -> dict[str, Vector]:
        return {}

    def doubt(self, point: Point, is_last: bool, **marks: Vector) -> float:
        """Above 1, the factor by which the point fails a test that does not depend on units.
        `is_last` says that the method can do no better."""
        return 0.0

    def way_down(self, point: Point, is_start: bool, **marks: Vector) -> Vector | None:
        """An x to go on from, if the point is a saddle or a maximum."""
        return None

    def stall_cause(self, point: Point, **marks: Vector) -> str:
        """What can be measured of the reason why a method is stuck at any point."""
        return ""

    def rounding_cause(self, point: Point) -> str:
        """`stall_cause` for a form that knows no other: do x's last digits decide its errors?"""
        last_digits = 2 * epsilon(point.x) * od.where(od.sin(1e3 * point.x) < 0, -point.x, point.x)
        exact, other = self.refreshed(point), copy.copy(point)
        other.x = self.admissible(point.x + last_digits).copy()
        blur = abs(self.refreshed(other).optimality - exact.optimality)
        if not blur >= abs(exact.optimality) / 10:
            return ""
        return f"rounding x changes the optimality by {blur:.2g}, so precision has run out"

    # For the log.

    def preamble(self) -> list[str]:
        return []

    def log_columns(self, point: Point) -> Mapping[str, float]:
        """Not collective."""
        return {}

    # For checkpoints.

    def saved(self, point: Point) -> dict[str, Any]:
        """The keywords from which `restored` makes the same point, bit for bit."""
        return {"x": point.x}

    def restored(self, x: Vector, **carried: Any) -> Point:
        return self.at(x)

    def first_edition(self) -> "Formulation":
        """In the variables that the first release's checkpoints hold."""
        return self

    def variant(self, name: str) -> "Formulation":
        """A related problem, which a method solves on the side."""
        raise KeyError(name)

    def row_layout(self) -> Layout | None:
        return None

    def spaces_of(self, x: Vector) -> dict[str, Space]:
        if self.spaces:
            return dict(zip(("variables", "rows"), self.spaces, strict=True))
        rows = self.row_layout()
        return {"variables": InOrder(x.layout), **({"rows": InOrder(rows)} if rows else {})}

    def admissible(self, x: Vector) -> Vector:
        """A point near x at which the functions may be evaluated."""
        return x

    def traits(self, x: Vector) -> Traits:
        """Numbers and vectors at x that tell this problem from any other."""
        point = self.at(x)
        return {"variables": {"objective": point.f, "gradient": point.g}}
