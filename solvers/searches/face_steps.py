"""What the active-set methods share: measuring the face of a box, and the step that leaves it."""

import math

import opdsl as od
from opdsl.solvers.interfaces.bounds import Bounds, masked
from opdsl.solvers.interfaces.formulation import Line, Point
from opdsl.solvers.interfaces.smooth import Box
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.searches.armijo import ARMIJO, LONGEST_STEP, rounding

STEEP = 0.5  # a unit step that keeps this share of the slope is extended


def survey(bounds: Bounds, state: State) -> tuple[float, float]:
    """Set the mask `state.free`. Give the 2-norms of the projected gradient within the face and in
    the whole space, pending inside `fuse()`."""
    state.free = bounds.free(state.x).copy() if bounds else None
    projected = bounds.projected_gradient(state.x, state.g)
    return od.norm(masked(projected, state.free)), od.norm(projected)


def gradient_search(
    problem: Box, state: State, step: float, reference: float
) -> tuple[Point, float]:
    """Backtrack from P(x - step g) until f is below the reference; give the point and its alpha."""
    d, g = state.d, state.g
    with od.fuse():
        d[:] = problem.bounds.projected_gradient(state.x, min(step, LONGEST_STEP) * g)
        delta = od.dot(g, d)
    line = problem.line(state.point, d, delta)
    alpha = ARMIJO(line, reference, 1.0)
    return line.point(alpha), alpha


def extrapolated(path: Line) -> Point:
    """Double the unit step for as long as f falls. Each doubling may reach many more bounds."""
    unit, alpha, blur = path.point(1.0), 1.0, rounding(path)
    while alpha < LONGEST_STEP and path.value(alpha) - blur > path.value(2 * alpha):
        alpha *= 2
    return (alpha > 1 and if_usable(path.point(alpha))) or unit


def if_usable(point: Point) -> Point | None:
    return point if point.f == -math.inf or point.form.has_finite_gradient(point) else None
