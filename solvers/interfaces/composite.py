"""A differentiable function plus a convex penalty."""

import abc

from opdsl import Vector
from opdsl.solvers.interfaces.bounds import Limit
from opdsl.solvers.interfaces.formulation import Formulation, Point


class Composite(Formulation):
    """A differentiable function plus a convex penalty. `f` is their sum, `g` the first's gradient.

    A step in entry i is best taken in proportion to `metric[i]`.
    """

    metric: Limit = 1.0

    @abc.abstractmethod
    def prox(self, x: Vector, step: Limit) -> Vector:
        """The z that minimises step * penalty(z) + |z - x|^2 / 2."""

    def promise(self, x: Vector, g: Vector, d: Vector, bound: float) -> float:
        """g'd + penalty(x + d) - penalty(x) for a proximal step d, or the `bound` on it that the
        prox implies. A difference of values would cancel where d is tiny."""
        return bound


class Separable(Composite):
    """A composite problem whose solution is sparse, and cheap to find on a few variables."""

    @abc.abstractmethod
    def margins(self, point: Point) -> Vector:
        """How far each variable is from leaving zero: infinite where it provably never will, and
        minus infinity where it must be among those optimised."""

    @abc.abstractmethod
    def descend(self, point: Point, chosen: Vector, gain: float, enough: float) -> Point:
        """Minimise over the variables of a mask, the others being zero, until that smaller
        problem's optimality is `gain` times what it was, or `enough`, or much work is done."""
