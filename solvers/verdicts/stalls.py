"""Measuring why a method can go no further."""

import math

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.checks import epsilon
from opdsl.solvers.interfaces.formulation import Point
from opdsl.solvers.interfaces.smooth import Smooth

_LONGEST = 1e-3  # of the steps that are tried, beside max(1, |x|)
_KINK = 1e-4  # of the first gradient: a smaller jump may be rounding's


def smooth_cause(problem: Smooth, point: Point, first_g: Vector) -> str:
    """From the gradient and the values along the steepest descent, at lengths from x's last digit
    up. A smooth gradient changes in proportion to the length; at a kink it jumps and stays."""
    x, g = point.x, point.g
    d = (problem.project(x - g) - x).copy()
    if not 0 < (steepest := od.norm(d, math.inf)) < math.inf:
        return ""
    d = (d / steepest * max(1.0, od.norm(od.where(d == 0, 0.0, x), math.inf))).copy()

    def at(length: float) -> Point:
        return problem.at(problem.project(x + length * d))

    def jump(length: float) -> float:
        return od.norm(od.where(d == 0, 0.0, at(length).g - g), math.inf)

    length, finest = 4 * epsilon(x), 100 * epsilon(x)
    while length < _LONGEST and (size := jump(length)) < steepest / 2:
        length *= 10
    if length < _LONGEST:
        if not math.isfinite(size):
            return "the gradient is not finite just beyond x"
        if size > _KINK * od.norm(first_g, math.inf) and jump(100 * length) < 10 * size:
            return f"the objective has a kink at x, where its gradient jumps by {size:.2g}"
        if length < finest:
            return f"rounding x changes the gradient by {size:.2g}, so precision has run out"
    trial = at(min(length / 10, _LONGEST))
    promised, change = od.dot(g, trial.x - x), trial.f - point.f
    if not math.isfinite(change):
        return "the objective is not finite just beyond x"
    if -promised > problem.noise(point) and change > promised / 10:
        return f"is the gradient right? f changes by {change:.2g} where it promises {promised:.2g}"
    return ""
