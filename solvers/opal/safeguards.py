"""What OPAL does where Algorithm 6 would never end: the problem is infeasible or unbounded, the
penalty is too weak or too stiff, or precision has run out."""

import math
from dataclasses import replace
from typing import Any

import opdsl as od
from opdsl.solvers.interfaces.constrained import ConstrainedPoint, shaken
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.opal import certificates
from opdsl.solvers.opal.face_newton import FIRST_SHIFT
from opdsl.solvers.opal.scaling import local_scales, scales
from opdsl.solvers.opal.state import OpalState, Round
from opdsl.solvers.opal.subproblem import End, Subproblems

_NEARLY_FEASIBLE = 0.05
_PRESSED = 1e6  # the growth of the penalty, before which curved rows are not called infeasible
_RESTART, _STIFFEST_RESTART = 100.0, 3  # the first penalty grows by this factor, in so many rounds
_MAX_RETURNS, _BISECTIONS = 8, 40
_SHAKES = 0.01, 1.0, 100.0  # of the start, beside 1 + |x|
_MAX_IDLE = 8  # subproblems in a row


def soften(own: OpalState, point: ConstrainedPoint) -> None:
    """After an unfinished subproblem. If it was the first, and the rows nearly hold, the start was
    too stiff."""
    now, rho = own.round, own.round.penalty.rho
    if now.residual == math.inf and point.errors.infeasibility < _NEARLY_FEASIBLE:
        now.penalty = replace(now.penalty, rho=max(rho / 10, own.first_rho / 100))
    now.penalty = now.penalty.evened()


def note_if_feasible(own: OpalState, point: Any) -> None:
    if point.errors.infeasibility <= point.form.tol and point.f < own.feasible_f:
        own.feasible_x, own.feasible_f = point.x, float(point.f)


def draw_conclusions(
    state: State, own: OpalState, point: ConstrainedPoint, end: End, scaling: bool
) -> None:
    """Ends the run, or begins another round, if this one leads no further."""
    now, problem = own.round, point.form
    is_feasible = point.errors.infeasibility <= state.tol
    can_return = own.feasible_x is not None and not (is_feasible or problem.has_linear_rows)
    is_pressed = problem.has_linear_rows or now.penalty.largest > _PRESSED * own.first_rho
    is_trapped = (
        not is_feasible and (is_pressed or can_return) and certificates.shows_infeasible(point)
    )
    if is_feasible and own.has_ray:
        ray = None if own.ray is None else certificates.users_ray(point, own.ray)
        raise Halt(Status.UNBOUNDED, "x is feasible, and the objective falls without bound", ray)
    if is_feasible and not now.weight:
        note_if_feasible(own, point)
        start, weight = point, 1.0
    elif not (is_trapped or _is_idle(now, point, end)):
        return
    elif can_return and own.restarts < _MAX_RETURNS:
        start, weight = _last_feasible(own, point), now.weight
    elif is_trapped and own.feasible_x is None:
        start, weight = _elsewhere(own, point)
    else:
        raise Halt(Status.STALLED, "the subproblems gain no more")

    own.restarts += 1
    state.point = start = start.with_multipliers(zeros := od.zeros_like(now.y))
    if scaling:
        own.scales = (scales if own.feasible_x is None else local_scales)(start)
    rho = own.first_rho * _RESTART ** min(own.restarts, _STIFFEST_RESTART)
    own.round = Round.first(zeros, rho, state.tol, weight)


def _is_idle(now: Round, point: ConstrainedPoint, end: End) -> bool:
    is_spent = end == End.STALLED or now.penalty.is_spent
    now.idle = now.idle + 1 if is_spent and not point.optimality < 0.9 * now.lowest else 0
    now.lowest = min(now.lowest, point.optimality)
    return now.idle > _MAX_IDLE


def _last_feasible(own: OpalState, trap: ConstrainedPoint) -> ConstrainedPoint:
    """A penalty that was too weak, or scaled far from the solution, let the objective pull x into a
    trap. Bisection finds where the way there left the feasible set."""
    assert own.feasible_x is not None
    problem = trap.form
    good, bad = problem.at(own.feasible_x), trap
    for _ in range(_BISECTIONS):
        middle = problem.at((good.x + bad.x) / 2)
        if not od.any(middle.violation != 0) and middle.f <= good.f and _is_usable(middle):
            good = middle
        else:
            bad = middle
    return good


def _elsewhere(own: OpalState, trap: ConstrainedPoint) -> tuple[ConstrainedPoint, float]:
    """Another start, and the objective's weight from there; or the verdict `infeasible`.

    The certificate is a proof for linear rows. With others, a weak penalty may have led astray, or
    symmetry to a saddle of the violation. And where a violated row is flat it says nothing at all,
    so starts farther away are tried, without the objective that leads back.
    """
    problem = trap.form
    violation = f"they are violated by {od.norm(trap.violation, math.inf):.3g} at x"
    if problem.has_linear_rows:
        proof = certificates.farkas_multipliers(trap)
        raise Halt(Status.INFEASIBLE, f"no point satisfies the constraints; {violation}", proof)
    if own.restarts >= (len(_SHAKES) if certificates.has_flat_violation(trap) else 1):
        message = f"the constraints are locally infeasible: {violation}, and no less nearby"
        raise Halt(Status.INFEASIBLE, message)
    start = problem.at(shaken(own.first_x, problem.bounds, _SHAKES[own.restarts]))
    weight = 0.0 if own.restarts else own.round.weight
    return start if _is_usable(start) else problem.at(own.first_x), weight


def _is_usable(point: ConstrainedPoint) -> bool:
    return math.isfinite(point.f + point.optimality)


def follow_runaway(
    subproblems: Subproblems, state: State, own: OpalState, far: ConstrainedPoint
) -> None:
    """The subproblem has no minimum. Either the problem has none, once a feasible point is found,
    or the penalty is too weak."""
    now, zeros = own.round, od.zeros_like(own.round.y)
    if far.form.is_quadratic:
        own.ray = certificates.ray(far.form.at(state.x), far.x)
        is_open = own.ray is not None
    else:
        far = _nearly_feasible(subproblems, now, far)
        is_open = far.f < -certificates.FAR / 10 and certificates.holds_up_to_rounding(far)
        if is_open and od.norm(far.violation, math.inf) <= state.tol:
            state.point = far.with_multipliers(zeros)
            message = f"the objective reached {state.objective:.3g} at a feasible x"
            raise Halt(Status.UNBOUNDED, message)
    if is_open:
        own.round, own.has_ray = Round.first(zeros, own.first_rho, state.tol, weight=0.0), True
    elif not now.penalty.is_spent:
        now.penalty, now.shift = now.penalty.times(100), FIRST_SHIFT
    else:
        raise Halt(Status.STALLED, "no penalty keeps the objective from falling without bound")


def _nearly_feasible(
    subproblems: Subproblems, now: Round, far: ConstrainedPoint
) -> ConstrainedPoint:
    """From a point that is far out, by minimising the violation alone."""
    if not far.f > -math.inf or certificates.holds_up_to_rounding(far):
        return far
    blind = replace(now, y=od.zeros_like(now.y), weight=0.0)
    return subproblems._replace(sigma=0.0).solve(subproblems.lagrangian(blind), far.x, blind)[0]
