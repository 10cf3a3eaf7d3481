"""What OPAL does where Algorithm 6 would never end: the problem is infeasible or unbounded, the
penalty is too weak or too stiff, or precision has run out."""

import math
from dataclasses import replace

import opdsl as od
from opdsl.solvers.interfaces.constrained import ConstrainedPoint, shaken
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.opal import certificates
from opdsl.solvers.opal.face_newton import FIRST_SHIFT
from opdsl.solvers.opal.state import OpalState, Round
from opdsl.solvers.opal.subproblem import End, Subproblems

_NEARLY_FEASIBLE = 0.05
_PRESSED = 1e6  # the growth of the penalty, before which curved rows are not called infeasible
_RESTART = 1e3  # the growth of the first penalty, from one round to the next
_MAX_IDLE = 8


def soften(own: OpalState, point: ConstrainedPoint) -> None:
    """After an unfinished subproblem. If it was the first, and the rows nearly hold, the start was
    too stiff."""
    now, rho = own.round, own.round.penalty.rho
    if now.residual == math.inf and point.measures.infeasibility < _NEARLY_FEASIBLE:
        now.penalty = replace(now.penalty, rho=max(rho / 10, own.first_rho / 100))
    now.penalty = now.penalty.evened()


def draw_conclusions(state: State, own: OpalState, point: ConstrainedPoint, end: End) -> None:
    is_feasible = point.measures.infeasibility <= state.tol
    if is_feasible and not own.round.weight:
        raise Halt(Status.UNBOUNDED, "x is feasible, and the objective falls without bound")
    is_pressed = point.form.has_linear_rows or own.round.penalty.largest > _PRESSED * own.first_rho
    if not is_feasible and is_pressed and certificates.shows_infeasible(point):
        _doubt_infeasibility(state, own, point)
    else:
        _count_idle(own.round, point, end)


def _doubt_infeasibility(state: State, own: OpalState, point: ConstrainedPoint) -> None:
    """The certificate is a proof for linear rows. With others, a weak penalty may have led astray,
    or symmetry to a saddle of the violation."""
    problem = point.form
    violation = f"they are violated by {od.norm(point.violation, math.inf):.3g} at x"
    if problem.has_linear_rows:
        raise Halt(Status.INFEASIBLE, f"no point satisfies the constraints; {violation}")
    if own.restarts:
        message = f"the constraints are locally infeasible: {violation}, and no less nearby"
        raise Halt(Status.INFEASIBLE, message)
    start = problem.at(shaken(own.first_x, problem.bounds, 0.01))
    state.point = start if math.isfinite(start.f + start.optimality) else problem.at(own.first_x)
    own.restarts += 1
    rho = _RESTART * own.first_rho
    own.round = Round.first(od.zeros_like(point.y), rho, state.tol, own.round.weight)


def _count_idle(now: Round, point: ConstrainedPoint, end: End) -> None:
    is_spent = end == End.STALLED or now.penalty.is_spent
    now.idle = now.idle + 1 if is_spent and not point.optimality < 0.9 * now.lowest else 0
    now.lowest = min(now.lowest, point.optimality)
    if now.idle > _MAX_IDLE:
        message = "the subproblems gain no more; the tolerance may be below what rounding allows"
        raise Halt(Status.STALLED, message)


def follow_runaway(
    subproblems: Subproblems, state: State, own: OpalState, far: ConstrainedPoint
) -> None:
    """The subproblem has no minimum. Either the problem has none, once a feasible point is found,
    or the penalty is too weak."""
    now, zeros = own.round, od.zeros_like(own.round.y)
    if far.form.is_quadratic:
        is_open = certificates.is_ray(far.form.at(state.x), far.x)
    else:
        far = _nearly_feasible(subproblems, now, far)
        is_open = far.f < -certificates.FAR / 10 and certificates.holds_up_to_rounding(far)
        if is_open and od.norm(far.violation, math.inf) <= state.tol:
            state.point = far.with_multipliers(zeros)
            message = f"the objective reached {state.objective:.3g} at a feasible x"
            raise Halt(Status.UNBOUNDED, message)
    if is_open:
        own.round = Round.first(zeros, own.first_rho, state.tol, weight=0.0)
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
