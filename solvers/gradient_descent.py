"""Gradient descent, as in Mátyásfalvi, OPOS (2018), Algorithm 1, projected where there is a set."""

import math
from collections.abc import Iterator

import opdsl as od
from opdsl.solvers.line_search import ARMIJO, LineSearch
from opdsl.solvers.options import Positive
from opdsl.solvers.protocols import Smooth
from opdsl.solvers.state import State


def gradient_descent(
    problem: Smooth,
    state: State,
    *,
    step: Positive | None = None,
    line_search: LineSearch = ARMIJO,
) -> Iterator[State]:
    """Minimise a smooth f by x <- P(x - step g).

    Without a fixed `step`, a line search finds one, and starts the next time from twice that.
    """
    P = problem.project
    if step is not None:
        while True:
            state.x[:] = P(state.x - step * state.g)
            yield state

    if state.iteration == 0:
        state.step = 1 / (od.norm(state.g, math.inf) or 1.0)
    d = od.zeros_like(state.x)

    while True:
        x, g = state.x, state.g
        with od.fuse():
            d[:] = P(x - state.step * g) - x
            delta = od.dot(g, d)

        line = problem.line(state.point, d, delta)
        alpha = line_search(line, state.f, 1.0)
        state.move_to(line.point(alpha))
        state.step = min(2 * alpha * state.step, 1e30)
        yield state
