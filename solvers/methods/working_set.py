"""Solve on a few variables, see which others want to move, and repeat.

Variables are ranked by the distance of the dual point to their constraint, as in Massias, Gramfort
and Salmon, Celer (2018).
"""

import math
from collections.abc import Iterator

import opdsl as od
from opdsl.internal import kth_smallest
from opdsl.solvers.interfaces.composite import Separable
from opdsl.solvers.interfaces.options import Count
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interfaces.state import State

_PATIENCE = 10  # iterations that may fail to lower the objective or the optimality


def working_set(problem: Separable, state: State, *, first_size: Count = 200) -> Iterator[State]:
    """Minimise a composite function whose solution is sparse.

    The set holds the variables in use and those nearest to leaving zero, up to twice as many again.
    """
    margin = od.zeros_like(state.x)
    if state.iteration == 0:
        state.lowest, state.failures = (math.inf, math.inf), 0

    while state.failures < _PATIENCE:
        with od.fuse():
            margin[:] = problem.margins(state.point)
            in_use, eager = od.sum(margin == -math.inf), od.sum(margin < 0)
            possible = od.sum(margin < math.inf)
        waiting = eager - in_use
        size = min(possible, max(first_size, in_use + min(2 * in_use, in_use / 4 + 2 * waiting)))
        chosen = margin <= kth_smallest(margin, int(size))

        # Precision is wasted on a set that is still changing.
        gain = 0.01 if waiting <= 0.02 * in_use else 0.1 if eager <= size else 0.3
        state.move_to(problem.descend(state.point, chosen, gain, enough=0.5 * state.tol))
        del chosen

        lowest = min(state.f, state.lowest[0]), min(state.optimality, state.lowest[1])
        state.lowest, state.failures = lowest, state.failures + 1 if lowest == state.lowest else 0
        yield state
    raise Halt(Status.STALLED, f"nothing improved in {_PATIENCE} iterations")
