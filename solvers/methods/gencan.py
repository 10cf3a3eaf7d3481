"""GENCAN, by Birgin and Martínez (2002), as in Mátyásfalvi, OPOS (2018), Algorithm 7."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Annotated

import opdsl as od
from opdsl.solvers.interfaces.formulation import Point
from opdsl.solvers.interfaces.options import WHOLE, Count, Flag, Fraction
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interfaces.smooth import Box
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.linear.qcg import qcg
from opdsl.solvers.searches.armijo import ARMIJO, LONGEST_STEP, no_descent, spectral_step
from opdsl.solvers.searches.face_steps import (
    STEEP,
    extrapolated,
    gradient_search,
    if_usable,
    survey,
)
from opdsl.solvers.user.differences import difference_hessian

_SMALLEST_RADIUS = 0.1


def gencan(
    problem: Box,
    state: State,
    *,
    eta: Fraction = 0.1,
    opening: Annotated[int, WHOLE] = 10,
    max_inner: Count = 2000,
    differences: Flag = False,
) -> Iterator[State]:
    """Minimise a smooth f between bounds: by truncated Newton steps within a face while it holds
    the share `eta` of the projected gradient, and else by a projected gradient step.

    The first `opening` steps are gradient steps too: far from a solution they gain as much, for
    less. A Newton step takes up to `max_inner` Hessian products. They are differences of the
    gradient if the problem has no exact ones, or if `differences` is true.
    """
    if state.iteration == 0:
        with od.fuse():
            inner, whole = survey(problem.bounds, state)
            size, steepness = od.norm(state.x, math.inf), od.norm(state.g, math.inf)
        state.d, state.first_norm = od.zeros_like(state.x), float(whole)
        state.step = 0.1 * max(size, 1.0) / (steepness or 1.0)
        state.inner, state.whole, state.changes = float(inner), float(whole), 0.0
        state.radius = 100 * max(size, 1.0) * math.sqrt(len(state.x))

    newton_point = partial(_newton_point, problem, state, max_inner, differences)
    gradient_point = partial(_gradient_point, problem, state)

    while True:
        if state.iteration >= opening and state.inner >= eta * state.whole:
            new = newton_point() or gradient_point()
        else:
            new = gradient_point() or newton_point()
        if new is None:
            raise no_descent()

        s, y, was_free = new.x - state.x, new.g - state.g, state.free
        with od.fuse():
            ss, sy = od.dot(s, s), od.dot(s, y)
            state.move_to(new)
            inner, whole = survey(problem.bounds, state)
            changes = 0.0 if was_free is None else od.sum(state.free ^ was_free)
        state.inner, state.whole, state.changes = float(inner), float(whole), float(changes)
        state.step = spectral_step(ss, sy, state.step)
        length = math.sqrt(ss) or state.radius  # a step that x swallowed was too short
        state.radius = min(max(_SMALLEST_RADIUS, 10 * length, state.radius / 4), LONGEST_STEP)
        del s, y, was_free  # or they would keep the last iterate's storage through the next
        yield state


def _gradient_point(problem: Box, state: State) -> Point | None:
    try:
        return gradient_search(problem, state, state.step, state.f)[0]
    except Halt as halt:
        if halt.status != Status.STALLED:
            raise
        return None


def _newton_point(problem: Box, state: State, max_inner: int, differences: bool) -> Point | None:
    """The next point in the closure of the face, or None if the direction leads to no decrease."""
    bounds = problem.bounds
    progress = math.sqrt(state.whole / state.first_norm) if state.first_norm else 0.0
    exact = None if differences else problem.hessian(state.point)
    estimate = difference_hessian(problem, state.point)
    state.d = d = qcg(
        problem,
        exact or estimate,
        state.g,
        state.free,
        radius=state.radius,
        forcing=min(0.1, max(progress, 0.1 * state.tol / (state.optimality or 1.0))),
        is_face_changing=state.changes > 0,
        max_iter=min(max_inner, 10 * len(state.x)),
        otherwise=exact and estimate,
    )
    with od.fuse():
        delta = od.dot(state.g, d)
        crowding = od.max(od.where(d == 0, 0.0, abs(d) / bounds.room(state.x, d))) if bounds else 0
    if not -math.inf < delta < 0:
        return None

    path, to_bound = problem.path(state.point, d, delta), 1 / crowding if crowding else math.inf
    try:
        alpha = ARMIJO(path, state.f, 1.0)
    except Halt:
        return None
    if alpha == 1 and (to_bound <= 1 or path.slope(1.0) < STEEP * delta):
        return extrapolated(path)
    point = path.point(alpha)
    if alpha < to_bound < 1 and path.value(to_bound) < state.f:  # it ends the zigzag to a bound
        return if_usable(path.point(to_bound)) or point
    return point
