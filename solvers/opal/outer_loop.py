"""OPAL, the augmented Lagrangian method of Mátyásfalvi, OPOS (2018): its first layer, Algorithm 6.

The second is in `face_newton`, and the third in `linear.qcg`.
"""

import math
from collections.abc import Iterator
from typing import Annotated, Any

import opdsl as od
from opdsl import Vector
from opdsl.internal import InputError
from opdsl.solvers.interfaces.constrained import Constrained, ConstrainedPoint
from opdsl.solvers.interfaces.options import UP_TO_ONE, Flag, Fraction, Positive, one_of
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.opal import safeguards
from opdsl.solvers.opal.scaling import no_scales, scales
from opdsl.solvers.opal.state import SETTLED, OpalState, Round, resumed
from opdsl.solvers.opal.subproblem import INNER, End, Subproblems

_LARGEST_MULTIPLIER = 1e20
_GENTLE_RHO, _STIFF_RHO = 10.0, 1e3  # a factorisation does not mind the second
_STUCK = 0.9  # of the last residual


def opal(
    problem: Constrained,
    state: State,
    *,
    inner: Annotated[str, one_of(*INNER)] = "gencan",
    preconditioner: Annotated[str, one_of("auto", "factor", "diagonal", "none")] = "auto",
    rho: Positive | None = None,
    tau: Fraction = 0.25,
    sigma: Annotated[float, UP_TO_ONE] | None = None,
    scaling: Flag = True,
) -> Iterator[State]:
    """Minimise f subject to bounds on x and on h(x).

    An iteration minimises the augmented Lagrangian between the bounds on x by the method `inner`,
    until its gradient is `sigma` times the rows' residual, and then updates the multipliers. The
    penalty starts at `rho`, and grows whenever that residual has not fallen by the factor `tau`.
    """
    if inner == "cg-descent" and problem.has_bounds:
        raise InputError("inner='cg-descent' takes no bounds on x; choose from gencan, spg, asa")
    is_direct = inner == "gencan" and problem.can_factorise
    sigma = (0.1 if is_direct else 1.0) if sigma is None else sigma
    if state.iteration == 0:
        start: Any = state.point
        rho = rho or (_STIFF_RHO if is_direct and not problem.is_quadratic else _GENTLE_RHO)
        y = problem.first_multipliers() if problem.given_y is None else problem.given_y
        first = Round.first(y, rho, state.tol)
        state.opal = OpalState(
            (scales if scaling else no_scales)(start), state.x.copy(), rho, first
        )
    own = resumed(state)

    while True:
        safeguards.note_if_feasible(own, state.point)
        subproblems = Subproblems(problem, own.scales, INNER[inner], preconditioner, sigma)
        now = own.round
        L = subproblems.lagrangian(now)
        point, end = subproblems.solve(L, state.x, now)  # line 8
        if end == End.RAN_AWAY:
            safeguards.follow_runaway(subproblems, state, own, point)
        elif end == End.UNFINISHED:
            state.point = point
            safeguards.soften(own, point)
        else:
            state.point = point
            now.y = od.clip(point.y, -_LARGEST_MULTIPLIER, _LARGEST_MULTIPLIER).copy()  # lines 4, 5
            _update_rho(own, L.residual(point.h).copy(), point, end, tau, is_direct)  # line 6
            safeguards.draw_conclusions(state, own, point, end, scaling)
        state.y, state.rho = own.round.y, own.round.penalty.rho  # for callbacks
        yield state


def _update_rho(
    own: OpalState, r: Vector, point: ConstrainedPoint, end: End, tau: float, is_direct: bool
) -> None:
    """The penalty, and with it how exactly the next subproblem is solved."""
    now, errors, tol = own.round, point.errors, point.form.tol
    residual = math.sqrt(od.dot(r, own.scales.rows * r))
    is_slow, is_stuck = residual > tau * now.residual, residual > _STUCK * now.residual

    if errors.infeasibility <= tol < errors.stationarity:
        if end == End.STALLED:  # the penalty magnifies the rounding of the rows
            now.penalty = now.penalty.times(0.1)
    elif is_slow and is_direct:
        now.penalty = now.penalty.times(100 if is_stuck else 10)
    elif is_slow and _lacks_only_feasibility(point):
        now.penalty = now.penalty.grown_by_rows(r, most=10.0)
    elif is_slow:
        now.penalty = now.penalty.grown_by_rows(r, most=4.0).times(2 if is_stuck else 1)

    if end == End.ACCURATE and (is_direct or is_stuck or errors.infeasibility <= tol):
        now.inner_tol /= 3
    now.residual, now.settled = residual, 3 * now.settled if is_stuck else SETTLED


def _lacks_only_feasibility(point: ConstrainedPoint) -> bool:
    """Then x has little way left to go, and stiffness is cheap."""
    errors = point.errors
    others = max(errors.stationarity, errors.complementarity)
    return others < min(10 * point.form.tol, errors.infeasibility / 10)
