"""The nonmonotone spectral projected gradient method.

Birgin, Martínez and Raydan (2000), as in Mátyásfalvi, OPOS (2018), Algorithms 4 and 5.
"""

import math
from collections.abc import Iterator

import opdsl as od
from opdsl.solvers.interfaces.options import Count, Positive
from opdsl.solvers.interfaces.smooth import Smooth
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.searches.armijo import ARMIJO, LineSearch, spectral_step


def spg(
    problem: Smooth,
    state: State,
    *,
    memory: Count = 10,
    step_min: Positive = 1e-30,
    step_max: Positive = 1e30,
    line_search: LineSearch = ARMIJO,
) -> Iterator[State]:
    """Minimise a smooth f over a convex set, given the projection onto it.

    A step must get below the largest of the last `memory` values. Where s'y is not positive the
    paper takes `step_max`, which can overflow; this takes ten times the last step.
    """
    P = problem.project
    if state.iteration == 0:
        state.step = 1 / (od.norm(P(state.x - state.g) - state.x, math.inf) or 1.0)
        state.recent = [state.f]
    d = od.zeros_like(state.x)

    while True:
        x, g, step = state.x, state.g, min(step_max, max(step_min, state.step))
        with od.fuse():
            d[:] = P(x - step * g) - x
            delta, dd = od.dot(g, d), od.dot(d, d)

        line = problem.line(state.point, d, delta)
        alpha = line_search(line, max(state.recent), 1.0)
        new = line.advance(alpha)

        with od.fuse():  # for s = alpha d and y = the change in g
            ss, sy = alpha**2 * dd, alpha * line.slope_change(alpha)
            state.move_to(new)
        state.step = spectral_step(ss, sy, step)
        state.recent = [*state.recent, state.f][-memory:]
        del line  # or it would keep the last iterate's storage through the next
        yield state
