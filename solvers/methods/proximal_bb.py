"""Proximal gradient steps of Barzilai-Borwein length: SPG with a prox in place of the projection.

Compare Wright, Nowak and Figueiredo, SpaRSA (2009). The search is along a line, as in Tseng and
Yun (2009), so backtracking needs no further product.
"""

from collections.abc import Iterator

import opdsl as od
from opdsl.solvers.interfaces.composite import Composite
from opdsl.solvers.interfaces.options import Count
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.searches.armijo import ARMIJO, LineSearch, spectral_step


def proximal_bb(
    problem: Composite, state: State, *, memory: Count = 10, line_search: LineSearch = ARMIJO
) -> Iterator[State]:
    """Minimise a smooth function plus a penalty, given the penalty's prox."""
    M, prox = problem.metric, problem.prox
    if state.iteration == 0:
        state.step, state.recent = 1.0, [state.f]
    d = od.zeros_like(state.x)

    while True:
        x, g = state.x, state.g
        with od.fuse():
            d[:] = prox(x - state.step * M * g, state.step * M) - x
            dd = od.dot(d, d / M)
            delta = problem.promise(x, g, d, bound=-dd / state.step)

        line = problem.line(state.point, d, delta)
        alpha = line_search(line, max(state.recent), 1.0)
        new = line.advance(alpha)

        with od.fuse():  # for s = alpha d and y = the change in g
            ss, sy = alpha**2 * dd, alpha * line.slope_change(alpha)
            state.move_to(new)
        state.step = spectral_step(ss, sy, state.step)
        state.recent = [*state.recent, state.f][-memory:]
        del line  # or it would keep the last iterate's storage through the next
        yield state
