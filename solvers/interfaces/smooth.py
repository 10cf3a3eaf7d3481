"""Differentiable functions on convex sets."""

import math
from collections.abc import Callable

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.bounds import Bounds
from opdsl.solvers.interfaces.formulation import Formulation, Line, Point, Traits


class Path(Line):
    """The points P(origin + alpha d) of a box: a line that bends at each bound that it meets."""

    def __init__(self, origin: Point, d: Vector, slope: float, bounds: Bounds) -> None:
        super().__init__(origin, d, slope)
        self._bounds = bounds
        self._slopes: dict[float, float] = {}

    def slope(self, alpha: float) -> float:
        """The derivative from the right. It is finite only if the whole gradient is."""
        if alpha not in self._slopes:
            with od.fuse():
                point = self.point(alpha)
                _, g = point.value_and_gradient()
                slope = od.dot(g, self._bounds.unblocked(point.x, self.d))
            self._slopes[alpha] = float(slope)
        return self._slopes[alpha]


class Smooth(Formulation):
    """A differentiable function on a closed convex set, which is known by its projection."""

    def project(self, x: Vector) -> Vector:
        return x

    def admissible(self, x: Vector) -> Vector:
        return self.project(x)

    def traits(self, x: Vector) -> Traits:
        far = 1e3 * (1 + abs(x))
        ends = {"lower bounds": self.project(x - far), "upper bounds": self.project(x + far)}
        return {"variables": super().traits(x)["variables"] | ends}


class Box(Smooth):
    """A differentiable function between `bounds`, which may be absent. It is never asked for a
    value or a gradient outside them."""

    bounds: Bounds

    def project(self, x: Vector) -> Vector:
        return self.bounds.project(x)

    def repair(self, x: Vector) -> Vector:
        return self.bounds.project(x)

    def traits(self, x: Vector) -> Traits:
        return {"variables": super().traits(x)["variables"] | self.bounds.by_name()}

    def path(self, origin: Point, d: Vector, slope: float) -> Line:
        """Like `line`, for steps that may reach past the bounds."""
        return Path(origin, d, slope, self.bounds)

    def has_finite_gradient(self, point: Point) -> bool:
        with od.fuse():
            total = od.sum(point.g)
        return math.isfinite(total)

    def hessian(self, point: Point) -> Callable[[Vector], Vector] | None:
        """The product with the Hessian at a point. None leaves a method to take differences."""
        return None


class Unconstrained(Box):
    """A box without bounds."""
