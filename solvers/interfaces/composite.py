"""A differentiable function plus a convex penalty."""

import abc

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.formulation import Formulation, Point, Traits


class Composite(Formulation):
    """A differentiable function plus a convex penalty. `f` is their sum, `g` the first's gradient.

    A step in entry i is best taken in proportion to `metric[i]`.
    """

    metric: Vector

    @abc.abstractmethod
    def penalty_change(self, x: Vector, d: Vector) -> Vector:
        """In each entry, penalty(x + d) - penalty(x), accurate also where d is tiny."""

    @abc.abstractmethod
    def prox(self, x: Vector, step: Vector) -> Vector:
        """In each entry, the z that minimises step * penalty(z) + (z - x)^2 / 2."""

    def traits(self, x: Vector) -> Traits:
        one = od.ones_like(x)
        own = {"penalty": self.penalty_change(abs(x), one), "bounds": self.prox(-one, 0 * one)}
        return {"variables": super().traits(x)["variables"] | own}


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
