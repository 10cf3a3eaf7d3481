"""CG_DESCENT, the conjugate gradient method of Hager and Zhang, Algorithm 851 (2006)."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.bounds import masked
from opdsl.solvers.interfaces.formulation import Line, Point
from opdsl.solvers.interfaces.result import Halt
from opdsl.solvers.interfaces.smooth import Box
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.searches.approximate_wolfe import APPROXIMATE_WOLFE
from opdsl.solvers.searches.armijo import LONGEST_STEP, LineSearch

_ETA = 0.4  # of the lower limit on beta
_CUT_SHORT = 0.05  # a step that changed the slope by less than this share is followed by a restart


def cg_descent(
    problem: Box, state: State, *, line_search: LineSearch = APPROXIMATE_WOLFE
) -> Iterator[State]:
    """Minimise a smooth f without constraints, along d <- beta d - g.

    An iteration usually takes two values and one gradient.
    """
    if state.iteration == 0:
        start_conjugate(state)
    while True:
        new = conjugate_search(problem, state, None, line_search)
        with od.fuse():
            products = Products.of(state.d, state.g, new.g, None)
            state.move_to(new)
        state.beta = products.beta()
        yield state


def start_conjugate(state: State) -> None:
    with od.fuse():
        size, slope = od.norm(state.x, math.inf), od.norm(state.g, math.inf)
    state.d, state.beta = od.zeros_like(state.x), 0.0
    state.step = 0.1 * max(size, 1.0) / (slope or 1.0)


def conjugate_search(
    problem: Box, state: State, free: Vector | None, line_search: LineSearch
) -> Point:
    """Update `state.d` and `state.step` on a face, and give the point that they lead to."""
    d, g = state.d, state.g
    while True:
        with od.fuse():
            d[:] = masked(state.beta * d - g, free)
            delta = od.dot(g, d)
        try:
            if delta < 0 or not state.beta:
                path = problem.path(state.point, d, delta)
                state.step = line_search(path, state.f, _first_step(path, state.step))
                return path.point(state.step)
        except Halt:
            if not state.beta:
                raise
        state.beta = 0.0
        d[:] = 0.0


class Products(NamedTuple):
    """The inner products that give beta, with y the gradient's change. They may be pending."""

    dd: float
    dy: float
    dg: float
    yy: float
    yg: float

    @classmethod
    def of(cls, d: Vector, old_g: Vector, g: Vector, free: Vector | None) -> "Products":
        d, y = masked(d, free), masked(g - old_g, free)
        return cls(od.dot(d, d), od.dot(d, y), od.dot(d, g), od.dot(y, y), od.dot(y, g))

    def beta(self) -> float:
        """The next direction has g'd <= -3/4 g'g, however inexact the search was."""
        dd, dy, dg, yy, yg = map(float, self)
        if not (dy > _CUT_SHORT * abs(dg - dy) and dd > 0):
            return 0.0
        beta = max((yg - yy / dy * dg) / dy, _ETA * (dg - dy) / dd)
        return beta if math.isfinite(beta) else 0.0


def _first_step(line: Line, last: float) -> float:
    """The minimum of a parabola, fitted by a value if noise allows, else by a slope."""
    origin, delta, probe = line.origin, line.initial_slope, min(last, LONGEST_STEP)
    if not 0 < probe * -delta < math.inf:
        return probe
    if probe * -delta > origin.form.noise(origin):
        rise = 2 * ((line.value(probe) - origin.f) / probe - delta)
    else:
        rise = line.slope(probe) - delta
    if not math.isfinite(rise):
        return probe / 10
    return probe * min(max(-delta / rise, 1e-3), 1e3) if rise > 0 else 2 * probe
