"""The active set algorithm of Hager and Zhang (SIAM Journal on Optimization, 2006)."""

import math
from collections.abc import Iterator

import opdsl as od
from opdsl.solvers.interfaces.bounds import Bounds
from opdsl.solvers.interfaces.options import Count, Fraction
from opdsl.solvers.interfaces.result import Halt
from opdsl.solvers.interfaces.smooth import Box
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.methods.cg_descent import Products, cg_descent, conjugate_search, start_conjugate
from opdsl.solvers.searches.approximate_wolfe import APPROXIMATE_WOLFE
from opdsl.solvers.searches.armijo import LineSearch, spectral_step
from opdsl.solvers.searches.face_steps import gradient_search, survey

_SETTLED = 2  # iterations with one active set, after which it is taken for the right one


def asa(
    problem: Box,
    state: State,
    *,
    mu: Fraction = 0.1,
    rho: Fraction = 0.5,
    memory: Count = 8,
    line_search: LineSearch = APPROXIMATE_WOLFE,
) -> Iterator[State]:
    """Minimise a smooth f between bounds. Nonmonotone projected gradient steps find a face, and
    CG_DESCENT explores it while it holds the share `mu` of the projected gradient."""
    bounds = problem.bounds
    if not bounds:
        yield from cg_descent(problem, state, line_search=line_search)
    if state.iteration == 0:
        start_conjugate(state)
        state.free = bounds.free(state.x).copy()
        state.on_face, state.mu, state.recent, state.settled = False, mu, [state.f], 0

    while True:
        if not (state.on_face and _face_step(problem, state, line_search)):
            _gradient_step(problem, state, rho, memory)
        yield state


def _gradient_step(problem: Box, state: State, rho: float, memory: int) -> None:
    if state.on_face:
        _leave_face(state)
    new, alpha = gradient_search(problem, state, state.step, max(state.recent))
    s, y, was_free = new.x - state.x, new.g - state.g, state.free
    with od.fuse():
        ss, sy = od.dot(s, s), od.dot(s, y)
        state.move_to(new)
        inner, whole = survey(problem.bounds, state)
        changes, doubt = od.sum(state.free ^ was_free), _doubt(problem.bounds, state)
    state.step = spectral_step(ss, sy, alpha * state.step)
    state.recent = [*state.recent, state.f][-memory:]
    state.settled = 0 if changes else state.settled + 1

    is_decided = doubt < whole * whole**0.5
    if inner >= state.mu * whole:
        state.on_face, state.beta = is_decided or state.settled >= _SETTLED, 0.0
    elif is_decided:
        state.mu *= rho


def _face_step(problem: Box, state: State, line_search: LineSearch) -> bool:
    """Whether it found a lower point."""
    try:
        new = conjugate_search(problem, state, state.free, line_search)
    except Halt:
        return False
    old_g = state.g
    with od.fuse():
        state.move_to(new)
        inner, whole = survey(problem.bounds, state)
        products = Products.of(state.d, old_g, state.g, state.free)
    state.beta = products.beta()
    if inner < state.mu * whole:
        _leave_face(state)
    return True


def _leave_face(state: State) -> None:
    state.on_face, state.recent, state.settled = False, [state.f], 0


def _doubt(bounds: Bounds, state: State) -> float:
    """With e the projected gradient's norm, an entry is undecided if |g| >= e^(1/2) at a distance
    of e^(3/2) or more from its bounds. There is one if this number reaches e^(3/2)."""
    return od.norm(od.minimum(abs(state.g) ** 3, bounds.distance(state.x)), math.inf)
