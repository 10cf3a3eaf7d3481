"""The primal-dual interior-point method (Gondzio and Grothey 2004, section 2)."""

import math
from collections.abc import Generator, Iterator
from typing import Annotated

from opdsl import Vector
from opdsl.solvers.interior.barrier import barrier_path
from opdsl.solvers.interior.curved import Curved
from opdsl.solvers.interior.path import ATTEMPTS, central_path
from opdsl.solvers.interior.standard import Iterate, Standard
from opdsl.solvers.interior.start import starting_point
from opdsl.solvers.options import WHOLE
from opdsl.solvers.result import Halt, Status
from opdsl.solvers.state import State


def interior_point(
    form: Standard, state: State, *, correctors: Annotated[int, WHOLE] | None = None
) -> Iterator[None]:
    """min f(x) subject to h(x) = b and bounds, from a point that need not be feasible.

    An iteration takes one factorisation, two solves, and one more for each of Gondzio's
    `correctors`; by default there are more of those where a factorisation is dear. If the path
    leads nowhere, two simpler problems decide whether there is a feasible point, and a ray.

    A nonlinear program takes the line search of `barrier_path` instead, unless it is known to be
    convex and the correctors succeed.
    """
    start = form.at(state.x)
    if not isinstance(form, Curved) or form.is_convex:
        yield from _predict_and_correct(start, state, correctors)
    if isinstance(form, Curved):
        for state.point in barrier_path(form.interior(start)):
            yield
    raise Halt(
        Status.STALLED, "the steps became too short, or rounding too large, for this tolerance"
    )


def _predict_and_correct(near: Iterate, state: State, correctors: int | None) -> Iterator[None]:
    form = near.form
    if correctors is None:
        correctors = min(4, 1 + int(math.log(form.factor_cost, 3)))
    correctors, ray, feasible = int(min(correctors, 100)), None, None
    for attempt in ATTEMPTS:
        before = _first(near, attempt.boldness)
        for point, d in central_path(before, correctors, attempt):
            state.point = point
            yield
            if (
                point.primal_worth > 0.9 * point.gap
                and point.primal_error > before.primal_error / 10
            ):
                _refute(point, d.y)
            if point.primal_size > 2 * before.primal_size and (
                ray := form.unboundedness_proof(d.x)
            ):
                break
            before = point
        if feasible is None:
            feasible = yield from _feasible_point(form, near, correctors)
            ray = ray or (yield from _ray(form, correctors))
        if ray and feasible:
            state.point = form.at(feasible.x)
            raise ray


def _first(near: Iterate, boldness: float = 1.0) -> Iterate:
    if isinstance(near.form, Curved):
        return near.form.mehrotras_point(near, boldness)
    return starting_point(near, boldness)


def _feasible_point(
    form: Standard, near: Iterate, correctors: int
) -> Generator[None, None, Iterate | None]:
    first = _first(form.without_objective().at(near.x))
    for point, d in central_path(first, correctors):
        yield
        if point.infeasibility <= form.tol and point.verified.infeasibility <= form.tol:
            return point
        _refute(point, d.y)
    return None


def _ray(form: Standard, correctors: int) -> Generator[None, None, Halt | None]:
    if (rays := form.rays()) is not None:
        for point, _ in central_path(starting_point(rays.at(rays.start(None))), correctors):
            yield
            if verdict := rays.unboundedness_proof(point.x):
                return verdict
    return None


def _refute(point: Iterate, dy: Vector) -> None:
    """Where there is no feasible point, the duals grow along a proof of that."""
    for y in dy, point.y:
        if verdict := point.form.infeasibility_proof(y, point.x):
            raise verdict
