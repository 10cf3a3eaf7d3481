"""A quadratic program without rows, as the smooth methods see it. Its points carry their gradient
along lines, so that an iteration takes one product."""

import copy
import math
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.internal import InputError
from opdsl.matrices.symmetric import Symmetric
from opdsl.matrices.variable_blocks import VariableBlocks
from opdsl.problems.quadratic.data import ProgramData
from opdsl.problems.quadratic.indefiniteness import Curvature
from opdsl.solvers.interfaces.bounds import Bounds
from opdsl.solvers.interfaces.checks import checked_start
from opdsl.solvers.interfaces.formulation import Line, Parabola, Point
from opdsl.solvers.interfaces.problem import Settings
from opdsl.solvers.interfaces.quadratic import Blockwise, Move
from opdsl.solvers.interfaces.result import Halt, Solution
from opdsl.solvers.interfaces.smooth import Path
from opdsl.solvers.interfaces.stopwatch import Stopwatch
from opdsl.solvers.linear import spectrum
from opdsl.solvers.linear.cg import FLAT
from opdsl.solvers.verdicts import units

_DEFAULT_BLOCKS = 4
_SHARED_OPTIONS = "blocks", "probability", "seed", "asynchronous", "eta1", "eta2", "coarse_start"
_COUNTS = "products", "check_products", "messages", "bytes"


class QuadraticForm(Blockwise):
    """Always a minimisation: for a maximum, `Q` and `c` are the negatives of the user's."""

    def __init__(
        self, program: ProgramData, Q: Symmetric, settings: Settings, whole_blocks: bool
    ) -> None:
        _check_options(settings, Q)
        self.Q, self.reproducible, self.norm = Q, settings.reproducible, settings.norm or math.inf
        self._blocks: VariableBlocks | None = None
        if whole_blocks:
            self.Q = self.blocks(settings.options.get("blocks"), whole=True).Q
        self.sense = -1.0 if program.maximize else 1.0
        self.c = od.vector(self.sense * program.c, layout=self.Q.layout)
        self.constant, self.users_layout = self.sense * program.constant, program.c.layout
        self.bounds = program.bounds_for(self.c)
        self.curvature, self.times = Curvature(self), Stopwatch()

    def alike(self, Q: Symmetric, c: Vector, lower: Any, upper: Any) -> "QuadraticForm":
        other = copy.copy(self)
        other.is_lent = False
        other.Q, other.c, other.bounds, other.constant = Q, c, Bounds(lower, upper, c), 0.0
        other.curvature, other.times, other.counts = Curvature(other), Stopwatch(), Counter()
        return other

    def start(self, x0: Any) -> Vector:
        self.counts.update(dict.fromkeys(_COUNTS, 0))
        x = od.zeros_like(self.c)
        if x0 is not None:
            x[:] = checked_start(x0, len(x), self.Q.comm)
        return self.project(x).copy()

    def blocks(self, count: int | None, whole: bool = False) -> VariableBlocks:
        if self._blocks is None:
            n, ranks = self.Q.shape[0], 1 if self.reproducible else self.Q.comm.size
            if count and count > n:
                raise InputError(f"blocks = {count} is more than the {n} variables")
            count = count or min(n, max(_DEFAULT_BLOCKS, ranks))
            self._blocks = VariableBlocks(self.Q, int(count), whole, self.reproducible)
        return self._blocks

    def product(self, v: Vector, moved: Any = None) -> Vector:
        self.counts["products"] += 1
        with self.times.on("products"):
            if moved is None or self._blocks is None:
                return self.Q.times(v, self.counts)
            return self._blocks.times(v, moved, self.counts)

    def check_product(self, v: Vector) -> Vector:
        """A product that examines Q, and is no part of an iteration."""
        self.counts["check_products"] += 1
        return self.Q.times(v, self.counts)

    def largest_eigenvalue(self) -> float:
        return spectrum.largest_eigenvalue(self.Q, self.check_product)

    def at(self, x: Vector) -> "QuadraticPoint":
        return QuadraticPoint(self, x)

    def value(self, x: Vector) -> float:
        return self.at(x).f

    def gradient(self, x: Vector) -> Vector:
        return self.product(x) + self.c

    def line(self, origin: Point, d: Vector, slope: float, moved: Any = None) -> Parabola:
        line = QuadraticLine(origin, d, slope, self.product(d, moved))
        self.curvature.watch(line)
        return line

    def move(self, origin: Point, x: Vector) -> Move | None:
        with od.fuse():
            point = _Reached(self, x)
            s = (point.x - origin.x).copy()
        image, slope, curvature, size = self._bend(origin, s)
        if size == 0:
            return None
        decrease = -(slope + 0.5 * curvature)
        point.f, point.gradient = origin.f - decrease, origin.g + image
        return Move(point, slope, decrease)

    def best_step(self, origin: Point, d: Vector) -> float:
        _, slope, curvature, size = self._bend(origin, d)
        if not slope < 0:
            return 0.0
        return -slope / curvature if curvature > FLAT * size else math.inf

    def _bend(self, origin: Point, d: Vector) -> tuple[Vector, float, float, float]:
        """Q d, g'd, d'Qd and the size that this is to be compared with."""
        g, image = origin.g, self.product(d)
        with self.times.on("reductions"), od.fuse():
            found = od.dot(g, d), od.dot(d, image), od.dot(d, self.Q.weights * d)
        slope, curvature, size = map(float, found)
        self.curvature.watch_ray(origin, d, curvature, size)
        return image, slope, curvature, size

    def path(self, origin: Point, d: Vector, slope: float) -> Line:
        return (
            BentLine(origin, d, slope, self.bounds) if self.bounds else self.line(origin, d, slope)
        )

    def hessian(self, point: Point) -> Callable[[Vector], Vector]:
        return self.product

    def noise(self, point: Point) -> float:
        return super().noise(point) + 1e-8 * abs(self.constant)

    def has_finite_gradient(self, point: Point) -> bool:
        return True

    def feasible_move(self, x: Vector, d: Vector) -> Vector:
        return self.bounds.projected_gradient(x, -d) if self.bounds else d

    def optimality(self, point: Point) -> float:
        return od.norm(self.bounds.projected_gradient(point.x, point.g), self.norm)

    def solution(self, point: Any) -> Solution:
        exact = self.at(point.x) if point.is_carried else point
        duals = self.sense * self.bounds.duals(exact.x, exact.g) + 0.0
        return Solution(
            x=od.vector(exact.x, layout=self.users_layout),
            objective=self.sense * exact.f + 0.0,
            optimality=float(exact.optimality),
            bound_duals=od.vector(duals, layout=self.users_layout),
        )

    def marks(self, start: Point) -> dict[str, Vector]:
        return {"first_x": start.x, "first_g": start.g}

    def doubt(self, point: Point, is_last: bool, **marks: Vector) -> float:
        return units.doubt_in_box(point, self.bounds, self.check_product, is_last, **marks)

    def stall_cause(self, point: Point, **marks: Vector) -> str:
        return self.rounding_cause(point)

    def verdict(self, solution: Solution, ending: Halt) -> Halt:
        return self.curvature.verdict(solution, ending)

    def saved(self, point: Any) -> dict[str, Any]:
        carried = {"f": point.f, "g": point.g} if point.is_carried else {}
        return {"x": point.x, "downward": self.curvature.seen, **carried}

    def restored(self, x: Vector, **carried: Any) -> Point:
        if not isinstance(carried["downward"], Vector | None):
            raise TypeError("downward")
        point, self.curvature.seen = self.at(x), carried["downward"]
        if "g" in carried:
            point.is_carried, point.f, point.g = True, carried["f"], carried["g"]
        return point


class QuadraticPoint(Point):
    form: QuadraticForm

    @cached_property
    def f(self) -> float:
        self.form.counts["function_evaluations"] += 1
        return float(0.5 * od.dot(self.x, self.g + self.form.c) + self.form.constant)


class _Reached(QuadraticPoint):
    """The end of a move. `gradient` is an expression, and costs nothing if the move is refused."""

    is_carried = True
    gradient: Vector

    @cached_property
    def g(self) -> Vector:
        return vars(self).pop("gradient").copy()  # type: ignore[no-any-return]


class QuadraticLine(Parabola):
    """With the image q = Q d, every value and slope on the line is known."""

    def __init__(self, origin: Point, d: Vector, slope: float, q: Vector) -> None:
        super().__init__(origin, d, slope)
        self.image, self.curvature = q, float(od.dot(d, q))

    def _new_point(self, alpha: float) -> Point:
        origin, form = self.origin, self.origin.form
        form.counts["gradient_evaluations"] += 1
        with od.fuse():  # one pass for the point, its gradient and its optimality
            point: Any = form.at(form.repair(origin.x + alpha * self.d))
            point.is_carried, point.f = True, self._value(alpha)
            point.g = (origin.g + alpha * self.image).copy()
            _ = point.optimality
        return point  # type: ignore[no-any-return]


class BentLine(Path):
    """A parabola up to the first bound that it meets. Beyond, each point takes a product."""

    def __init__(self, origin: Point, d: Vector, slope: float, bounds: Bounds) -> None:
        super().__init__(origin, d, slope, bounds)
        self._bend = float(od.min(od.where(d == 0, math.inf, bounds.room(origin.x, d) / abs(d))))

    def point(self, alpha: float) -> Point:
        return self._straight.point(alpha) if alpha < self._bend else super().point(alpha)

    def value(self, alpha: float) -> float:
        return self._straight.value(alpha) if alpha < self._bend else super().value(alpha)

    def slope(self, alpha: float) -> float:
        return self._straight.slope(alpha) if alpha < self._bend else super().slope(alpha)

    @cached_property
    def _straight(self) -> Line:
        return self.origin.form.line(self.origin, self.d, self.initial_slope)


def _check_options(settings: Settings, Q: Symmetric) -> None:
    if dissent := Q.comm.dissent([repr(settings.options.get(key)) for key in _SHARED_OPTIONS]):
        first, rank, other = dissent
        for name, one, another in zip(_SHARED_OPTIONS, first, other, strict=True):
            if one != another:
                raise InputError(f"{name} is {one} on rank 0 but {another} on rank {rank}")
    if settings.reproducible and settings.options.get("asynchronous"):
        raise InputError(
            "asynchronous=True cannot be reproducible: its iterates depend on when messages arrive"
        )
