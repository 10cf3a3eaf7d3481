"""OPAL, the augmented Lagrangian method of Mátyásfalvi, OPOS (2018), Algorithm 6."""

import math
from collections.abc import Iterator
from typing import Annotated, Any

import opdsl as od
from opdsl.internal import InputError, kept
from opdsl.solvers.interfaces.constrained import Constrained, ConstrainedPoint, shaken
from opdsl.solvers.interfaces.options import UP_TO_ONE, Allowed, Flag, Fraction, Positive
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.methods.face_newton import FIRST_SHIFT
from opdsl.solvers.opal import certificates
from opdsl.solvers.opal.lagrangian import AugmentedLagrangian
from opdsl.solvers.opal.scaling import no_scales, scales
from opdsl.solvers.opal.subproblem import INNER, End, descend

_LARGEST_MULTIPLIER = 1e20
_LARGEST_RHO = 1e24
_NEARLY_FEASIBLE = 0.05
_SETTLED = 10  # Newton steps, after which their decrement may end a subproblem
_MAX_IDLE = 8  # subproblems in a row that end at the limits of precision and gain nothing


def _one_of(*names: str) -> Allowed:
    return Allowed(
        f"one of {', '.join(names)}", lambda name: isinstance(name, str) and name in names
    )


def opal(
    problem: Constrained,
    state: State,
    *,
    inner: Annotated[str, _one_of(*INNER)] = "gencan",
    preconditioner: Annotated[str, _one_of("auto", "factor", "diagonal", "none")] = "auto",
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
    if sigma is None:
        sigma = 0.1 if is_direct else 1.0
    if state.iteration == 0:
        start: Any = state.point
        state.scales = scales(start) if scaling else no_scales(start)
        state.first_x, state.restarted = kept(state.x), False
        state.first_rho = rho or (1e3 if is_direct and not problem.is_quadratic else 10.0)
        _begin(state, problem.first_multipliers(), state.first_rho, weight=1.0)

    while True:
        L = _lagrangian(problem, state, state.y, state.weight, preconditioner)
        point, end = descend(L, problem.at(state.x), state, INNER[inner], sigma)
        if end == End.RAN_AWAY:
            _follow_runaway(problem, state, point, inner, preconditioner)
        elif end == End.UNFINISHED:
            state.point = point
            if state.residual == math.inf and point.measures.infeasibility < _NEARLY_FEASIBLE:
                state.rho = max(state.rho / 10, state.first_rho / 100)  # it was too stiff a start
            state.emphasis = kept(od.maximum(state.emphasis / 2, 1.0))
        else:
            state.point = point
            state.y = kept(od.clip(point.y, -_LARGEST_MULTIPLIER, _LARGEST_MULTIPLIER))
            _update_rho(state, L, point, end, tau, by_rows=not is_direct)
            _draw_conclusions(problem, state, point, end)
        yield state


def _begin(state: State, y: od.Vector, rho: float, weight: float) -> None:
    """A `weight` of 0 leaves the objective out, to look for a feasible point."""
    state.y, state.rho, state.weight = y, rho, weight
    state.residual = state.lowest = math.inf
    state.settled, state.emphasis = _SETTLED, od.ones_like(y)
    state.inner_tol, state.shift, state.idle = 0.3 * state.tol, FIRST_SHIFT, 0


def _lagrangian(
    problem: Constrained, state: State, y: od.Vector, weight: float, preconditioner: str
) -> AugmentedLagrangian:
    rho = kept(state.rho * state.emphasis * state.scales.rows)
    return AugmentedLagrangian(problem, y, rho, state.scales.columns, weight, preconditioner)


def _update_rho(
    state: State,
    L: AugmentedLagrangian,
    point: ConstrainedPoint,
    end: End,
    tau: float,
    by_rows: bool,
) -> None:
    """Growing `by_rows`, the penalty stays small on those that nearly hold, which spares QCG."""
    r, errors = kept(L.residual(point.h)), point.measures
    residual, last = math.sqrt(od.dot(r, state.scales.rows * r)), state.residual
    is_stuck = residual > 0.9 * last
    lacks_only_stationarity = errors.infeasibility <= state.tol < errors.stationarity
    if lacks_only_stationarity and end == End.STALLED:
        state.rho /= 10
    elif residual > tau * last and not lacks_only_stationarity:
        growth = 100 if is_stuck else 10
        if by_rows:
            others = max(errors.stationarity, errors.complementarity)
            # Once only feasibility is missing, x has little way left to go, and stiffness is cheap.
            most = 10.0 if others < min(10 * state.tol, errors.infeasibility / 10) else 4.0
            factors, growth = (
                od.maximum(most * abs(r) / od.norm(r, math.inf), 1.0),
                1 + (is_stuck and most < 10),
            )
            state.emphasis = kept(od.minimum(state.emphasis * factors, _LARGEST_RHO))
        state.rho = min(growth * state.rho, _LARGEST_RHO)
    if end == End.ACCURATE and (not by_rows or is_stuck or errors.infeasibility <= state.tol):
        state.inner_tol /= 3
    state.residual, state.settled = residual, 3 * state.settled if is_stuck else _SETTLED


def _draw_conclusions(
    problem: Constrained, state: State, point: ConstrainedPoint, end: End
) -> None:
    is_feasible = point.measures.infeasibility <= state.tol
    if is_feasible and not state.weight:
        raise Halt(Status.UNBOUNDED, "x is feasible, and the objective falls without bound")

    growth = state.rho / state.first_rho * od.norm(state.emphasis, math.inf)
    is_pressed = problem.has_linear_rows or growth > 1e6
    if not is_feasible and is_pressed and certificates.shows_infeasible(point):
        violation = f"they are violated by {od.norm(point.violation, math.inf):.3g} at x"
        if problem.has_linear_rows:
            raise Halt(Status.INFEASIBLE, f"no point satisfies the constraints; {violation}")
        if state.restarted:
            message = f"the constraints are locally infeasible: {violation}, and no less nearby"
            raise Halt(Status.INFEASIBLE, message)
        _restart(problem, state)
        return

    is_spent = end == End.STALLED or growth * state.first_rho >= _LARGEST_RHO
    state.idle = state.idle + 1 if is_spent and not point.optimality < 0.9 * state.lowest else 0
    state.lowest = min(state.lowest, point.optimality)
    if state.idle > _MAX_IDLE:
        message = "the subproblems gain no more; the tolerance may be below what rounding allows"
        raise Halt(Status.STALLED, message)


def _restart(problem: Constrained, state: State) -> None:
    """A weak penalty may have led astray, or symmetry to a saddle of the violation."""
    x = state.first_x
    point = problem.at(shaken(x, problem.bounds, 0.01))
    is_usable = math.isfinite(point.f + point.optimality)
    state.point, state.restarted = point if is_usable else problem.at(x), True
    _begin(state, od.zeros_like(state.y), 1e3 * state.first_rho, state.weight)


def _follow_runaway(
    problem: Constrained, state: Any, far: ConstrainedPoint, inner: str, preconditioner: str
) -> None:
    """The subproblem has no minimum. Either the problem has none, or the penalty is too weak."""
    zeros = od.zeros_like(state.y)
    if problem.is_quadratic:
        is_open = certificates.is_ray(state.point, far.x)
    else:
        if far.f > -math.inf and not certificates.holds_up_to_rounding(far, state.tol):
            L = _lagrangian(problem, state, zeros, 0.0, preconditioner)
            far, _ = descend(L, problem.at(far.x), state, INNER[inner], 0.0)
        is_open = far.f < -certificates.FAR / 10 and certificates.holds_up_to_rounding(
            far, state.tol
        )
        if is_open and od.norm(far.violation, math.inf) <= state.tol:
            state.point = far.with_multipliers(zeros)
            raise Halt(
                Status.UNBOUNDED, f"the objective reached {state.objective:.3g} at a feasible x"
            )
    if is_open:
        _begin(state, zeros, state.first_rho, weight=0.0)
    elif state.rho < _LARGEST_RHO:
        state.rho, state.shift = min(100 * state.rho, _LARGEST_RHO), FIRST_SHIFT
    else:
        raise Halt(Status.STALLED, "no penalty keeps the objective from falling without bound")
