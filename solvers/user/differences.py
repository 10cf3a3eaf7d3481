"""Hessian products from differences of the gradient, taken inside the bounds."""

import math
from collections.abc import Callable

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.bounds import Bounds
from opdsl.solvers.interfaces.checks import epsilon
from opdsl.solvers.interfaces.formulation import Point
from opdsl.solvers.interfaces.smooth import Box


def difference_hessian(
    problem: Box, point: Point, relative_step: float | None = None
) -> Callable[[Vector], Vector]:
    """v -> (g(x + t v) - g(x)) / t (OPOS 4.4.2), at the cost of one gradient.

    No entry moves by more than `relative_step` times max(1, |x|). Those that would cross a bound
    go backwards instead, which costs a second gradient.
    """
    length = relative_step or math.sqrt(epsilon(point.x))
    return difference_product(lambda x: problem.at(x).g, point.x, point.g, problem.bounds, length)


def difference_product(
    function: Callable[[Vector], Vector], x: Vector, g: Vector, bounds: Bounds, length: float
) -> Callable[[Vector], Vector]:
    """The same for any function that has the value g at x."""

    def gradient(step: Vector) -> Vector:
        return function(bounds.project(x + step))

    def product(v: Vector) -> Vector:
        t = length / (float(od.norm(v / od.maximum(abs(x), 1.0), math.inf)) or 1.0)
        if not bounds or not od.any(bounds.room(x, v) < abs(t * v)):
            return (gradient(t * v) - g) / t
        back = (bounds.room(x, v) < od.minimum(abs(t * v), bounds.room(x, -v))).copy()
        return (gradient(od.where(back, 0.0, t * v)) - gradient(od.where(back, -t * v, 0.0))) / t

    return product
