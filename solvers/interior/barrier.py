"""The interior-point method for nonlinear programs, convex or not: where its paths begin.

The Newton equations are those of Gondzio and Grothey (2004), 2.3. What makes them converge from
afar is the method of Wächter and Biegler (2006), in `descent`. If its first path leads nowhere, a
second begins at a feasible point: one that the first has met, or else one sought from beside the
start. Only that search can end `infeasible`.
"""

import math
from collections.abc import Iterator

import opdsl as od
from opdsl.solvers.interfaces.constrained import index_noise
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.interior.descent import FIRST_MU, Descent, with_central_duals, with_multipliers
from opdsl.solvers.interior.filter import Filter
from opdsl.solvers.interior.nonlinear_form import SPARE, FilterIterate
from opdsl.solvers.interior.restoration import Restoration, infeasibility

_NUDGES = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6
_ON_BOUNDS = 1e-20  # a mu that moves no point by more than rounding
_WARM, _WARM_TRIES = 1e-3, 8


def _from_start(state: State) -> Iterator[None]:
    if state.path is None:
        form = state.start.form
        first = form.interior(state.start)
        state.start = FilterIterate(form, first.x, od.zeros_like(first.y), first.t, first.z)
        if not len(first.x):
            state.point = state.start
            raise infeasibility(state.start)
        state.start = form.rescaled(state.start, is_first=True)
        if given := state.start.form.as_given(_ON_BOUNDS):
            _note_if_feasible(state, given)
            state.path = _warm(given) if form.has_duals and given.is_finite else None
    try:
        if state.path or state.start.is_finite:
            yield from _followed(state)
    except Halt as halt:
        if halt.status == Status.UNBOUNDED:
            raise


def _towards_feasibility(state: State) -> Iterator[None]:
    if (refuge := getattr(state, "refuge", None)) and state.path is None:
        state.start = with_central_duals(refuge.form.rescaled(refuge), FIRST_MU)
        if state.start.is_finite:
            return
        state.start = refuge
    if state.path is None:
        state.start = _nudged(state.start)
        if not state.start.is_finite:
            message = "a constraint or a slope is not finite at the start"
            raise Halt(Status.NUMERICAL_ERROR, message)
        state.path = Restoration.starting_at(state.start)
    path, enough = state.path, 1e-3 * min(1.0, state.start.row_error)
    while not (path.steps and path.point.row_error <= enough) and _advance(state):
        state.point = _note_if_feasible(state, path.point)
        yield
    state.start = with_central_duals(path.point, FIRST_MU)


def _followed(state: State) -> Iterator[None]:
    if state.path is None:
        first = with_multipliers(state.start)
        state.path = Descent(first, Filter.around(first))
    while point := _advance(state):
        state.point = _note_if_feasible(state, point)
        yield


BARRIER_STAGES = _from_start, _towards_feasibility, _followed


def _advance(state: State) -> FilterIterate | None:
    """A run that has met a feasible point never ends `infeasible`."""
    try:
        return state.path.advance()  # type: ignore[no-any-return]
    except Halt as halt:
        if halt.status != Status.INFEASIBLE or getattr(state, "refuge", None) is None:
            raise
    raise Halt(Status.STALLED, "the method has lost the feasible points that it had met")


def _note_if_feasible(state: State, point: FilterIterate) -> FilterIterate:
    if getattr(state, "refuge", None) is None and point.form.violation(point) <= point.form.tol:
        state.refuge = point
    return point


def _warm(given: FilterIterate) -> Descent | None:
    """The path is joined where the duality gap is a share of what the given point's errors are
    worth. x leaves the bounds only so far as not to add much to those errors."""
    form, size = given.form, 1 + abs(given.x)
    worth = od.dot(abs(given.y), abs(given.xi_p)) + od.dot(abs(given.xi_d), size)
    mu = min(FIRST_MU, max(form.least_mu(given), (given.gap + _WARM * worth) / (form.pairs or 1)))
    for k in range(_WARM_TRIES):
        first = form.as_given(mu / 100**k)
        if first and first.is_finite and first.row_error <= 3 * given.row_error + SPARE * form.tol:
            return Descent(first, Filter.around(first), mu)
    return None


def _nudged(point: FilterIterate) -> FilterIterate:
    """Off any symmetry or kink, if the functions have values there, and not far off the rows."""
    room, sides = 1 + abs(point.x), [*zip(point.form.sides, point.t, strict=True)]
    for side, t in sides:
        room = od.where(side.present, od.minimum(room, t), room)
    allowed = 2 * point.row_error + 1 if point.is_finite else math.inf
    for share in (sign * size for size in _NUDGES for sign in (1, -1)):
        dx = (share * room * index_noise(point.x)).copy()
        gaps = [t + side.only(side.sign * dx) for side, t in sides]
        near = FilterIterate(point.form, point.x + dx, od.zeros_like(point.y), gaps, point.z)
        if near.is_finite and near.row_error <= allowed:
            return near
    return point
