"""The primal-dual interior-point method (Gondzio and Grothey 2004, section 2)."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated

from opdsl import Vector
from opdsl.solvers.interfaces.options import WHOLE
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.interior.barrier import BARRIER_STAGES
from opdsl.solvers.interior.central_path import ATTEMPTS, Attempt, CentralPath
from opdsl.solvers.interior.nonlinear_form import NonlinearStandardForm
from opdsl.solvers.interior.standard_form import Iterate, StandardForm
from opdsl.solvers.interior.start import starting_point, warm_point

_WARM = -1  # the stage before the first, which it equals but for its start


def interior_point(
    form: StandardForm, state: State, *, correctors: Annotated[int, WHOLE] | None = None
) -> Iterator[None]:
    """min f(x) subject to h(x) = b and bounds, from a point that need not be feasible.

    An iteration takes one factorisation, two solves, and one more for each of Gondzio's
    `correctors`; by default there are more of those where a factorisation is dear. If the path
    leads nowhere, simpler problems decide whether there is a feasible point, and a ray.

    A nonlinear program takes the line search of `barrier` instead, unless it is known to be
    convex and the correctors succeed.
    """
    if state.iteration == 0:
        state.start = form.at(state.x) if isinstance(form, NonlinearStandardForm) else state.point
        state.stage, state.path = 0, None
        state.feasible = state.ray = None
        if form.is_warm:
            state.stage, state.path = _WARM, CentralPath.starting_at(warm_point(state.start))

    stages: list[Callable[[State], Iterator[None]]] = []
    if not isinstance(form, NonlinearStandardForm) or form.is_convex:
        if correctors is None:
            correctors = min(4, 1 + int(math.log(form.factor_cost, 3)))
        k = int(min(correctors, 100))
        first, *others = (partial(_optimum, k, attempt) for attempt in ATTEMPTS)
        stages.append(first)
        if isinstance(form, NonlinearStandardForm):
            stages.append(partial(_feasible_point, k, "excess"))
        stages += partial(_feasible_point, k, "feasibility"), partial(_ray, k), *others
    if isinstance(form, NonlinearStandardForm):
        stages += BARRIER_STAGES

    while state.stage < len(stages):
        yield from stages[max(state.stage, 0)](state)
        if state.ray and state.feasible is not None:
            state.point = form.at(state.feasible)
            raise state.ray
        if state.stage == _WARM:
            state.start = form.at(form.start(None))
        state.stage, state.path = state.stage + 1, None
    raise Halt(Status.STALLED, "no start led to a point within this tolerance")


def _optimum(correctors: int, attempt: Attempt, state: State) -> Iterator[None]:
    if state.path is None:
        start = state.start
        if attempt.forgives and state.feasible is not None:
            start = start.form.consistent_at(state.feasible).at(start.x)
        state.path = CentralPath.starting_at(_first(start, attempt.start_scale), attempt)
    path = state.path
    while True:
        if path.dx is not None and path.dy is not None:
            point, before = path.point, path.before
            if (
                point.primal_worth > 0.9 * point.gap
                and point.primal_error > before.primal_error / 10
            ):
                _refute(point, path.dy)
            is_growing = point.primal_size > 2 * before.primal_size
            if is_growing and (ray := point.form.unboundedness_proof(path.dx)):
                state.ray = ray
                return
        if not path.advance(correctors, attempt):
            if state.optimality <= math.nextafter(state.tol, 1):  # it only aimed for more
                raise Halt(Status.STALLED, "")
            return
        state.point = path.point
        yield


def _feasible_point(correctors: int, variant: str, state: State) -> Iterator[None]:
    if state.feasible is not None:
        return
    if state.path is None:
        start = state.start.form.variant(variant).at(state.start.x)
        state.path = CentralPath.starting_at(_first(start))
    path = state.path
    while True:
        if path.dy is not None:
            point, tol = path.point, state.tol
            if point.infeasibility <= tol and point.verified.infeasibility <= tol:
                state.feasible = point.x
                return
            _refute(point, path.dy)
        if not path.advance(correctors):
            if path.dy is not None:
                path.point.form.is_last_attempt = True
                _refute(path.point, path.dy)
            return
        yield


def _ray(correctors: int, state: State) -> Iterator[None]:
    """It proves nothing without a feasible point."""
    if state.feasible is None:
        return
    if state.path is None:
        rays = state.start.form.variant("rays")
        state.path = CentralPath.starting_at(starting_point(rays.at(rays.start(None))))
    path = state.path
    while True:
        if path.dx is not None:
            state.ray = path.point.form.unboundedness_proof(path.point.x)
        if state.ray or not path.advance(correctors):
            return
        yield


def _first(near: Iterate, start_scale: float = 1.0) -> Iterate:
    if isinstance(near.form, NonlinearStandardForm):
        return near.form.mehrotras_point(near, start_scale)
    return starting_point(near, start_scale)


def _refute(point: Iterate, dy: Vector) -> None:
    """Where there is no feasible point, the duals grow along a proof of that."""
    for y in dy, point.y:
        if verdict := point.form.infeasibility_proof(y, point.x):
            raise verdict
