"""Minimising the augmented Lagrangian, no more exactly than the outer loop needs."""

import enum
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.constrained import ConstrainedPoint
from opdsl.solvers.interfaces.result import Halt
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.methods.asa import asa
from opdsl.solvers.methods.cg_descent import cg_descent
from opdsl.solvers.methods.face_newton import FaceNewton
from opdsl.solvers.methods.gencan import gencan
from opdsl.solvers.methods.spg import spg
from opdsl.solvers.opal import certificates
from opdsl.solvers.opal.lagrangian import AugmentedLagrangian, LagrangianPoint


class Inner(NamedTuple):
    iterate: Callable[..., Iterator[Any]]
    stint: int  # iterations after which the driver gets its turn
    patience: int  # iterations without a new low


INNER = {
    "gencan": Inner(gencan, 50, 4),
    "spg": Inner(spg, 5000, 200),
    "asa": Inner(asa, 5000, 200),
    "cg-descent": Inner(cg_descent, 5000, 200),
}


class End(enum.Enum):
    ACCURATE = enum.auto()  # to the absolute tolerance
    ENOUGH = enum.auto()  # by the relative-error rule
    STALLED = enum.auto()
    UNFINISHED = enum.auto()
    RAN_AWAY = enum.auto()


def descend(
    L: AugmentedLagrangian,
    origin: ConstrainedPoint,
    outer: State,
    method: Inner,
    sigma: float,
) -> tuple[ConstrainedPoint, End]:
    """The point that is reached, with the updated multipliers."""
    state = State(L, origin.x, outer.inner_tol)
    state.point, state.shift = LagrangianPoint(L, origin), outer.shift
    state.settled = outer.settled
    try:
        end = _iterate(L, state, method, sigma, outer.scales.rows, outer.rho)
    except Halt:
        end = End.STALLED
    outer.shift = state.shift
    last: Any = state.point
    point = last.source.with_multipliers(last.y)
    if L.is_quadratic and end != End.RAN_AWAY:
        point = L.problem.refreshed(point)
    if end == End.STALLED and method.iterate is gencan:
        point = min(point, _polished(L, state, point), key=lambda p: p.measures.stationarity)
    return point, end


def _iterate(
    L: AugmentedLagrangian, state: Any, method: Inner, sigma: float, weights: Vector, rho: float
) -> End:
    origin, lowest_f, lowest_error, idle = state.point.source, state.f, math.inf, 0
    far = 1e8 * (1 + od.norm(origin.x, math.inf))
    for _ in method.iterate(L, state):
        state.iteration += 1
        L.counts["inner_iterations"] += 1
        p, r = L.scaled_gradient(state.point), L.residual(state.point.source.h)
        with od.fuse():
            gradient, residual = od.dot(p, L.metric * p), od.dot(r, weights * r)
            size, error = od.norm(state.x, math.inf), state.point.optimality

        if state.f < -certificates.FAR and state.f < -1e6 * abs(origin.f):
            return End.RAN_AWAY
        if L.is_quadratic and L.weight and size > far and certificates.is_ray(origin, state.x):
            return End.RAN_AWAY
        if error <= state.tol:
            return End.ACCURATE
        if gradient <= sigma**2 * residual:
            return End.ENOUGH
        is_settled = method.iterate is gencan and state.iteration >= state.settled
        if is_settled and state.decrement <= min(sigma, 0.1) ** 2 * rho * residual:
            return End.ENOUGH

        is_lower = error < 0.9 * lowest_error
        idle = 0 if is_lower or state.f < lowest_f - 1e-14 * state.point.size else idle + 1
        lowest_f, lowest_error = min(lowest_f, state.f), min(lowest_error, float(error))
        if idle > method.patience:
            return End.STALLED
        if state.iteration >= method.stint or L.watch.is_up():
            break
    return End.UNFINISHED


def _polished(L: AugmentedLagrangian, state: Any, point: ConstrainedPoint) -> ConstrainedPoint:
    """The multipliers after one more Newton step. A large penalty magnifies the rounding of x and
    h, whereas this step is never rounded into them."""
    state.met_bound = False
    face = FaceNewton(L, state, od.norm(state.x), 1e-3, 2000)
    d = face.direction(L.bounds.free(state.x).copy() if L.bounds else None)
    source = state.point.source
    return point.with_multipliers(L.multipliers(source.h, source.jacobian_product(d)))
