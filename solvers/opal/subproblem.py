"""Minimising the augmented Lagrangian, no more exactly than the outer loop needs."""

import enum
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.constrained import Constrained, ConstrainedPoint
from opdsl.solvers.interfaces.result import Halt
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.methods.asa import asa
from opdsl.solvers.methods.cg_descent import cg_descent
from opdsl.solvers.methods.gencan import gencan
from opdsl.solvers.methods.spg import spg
from opdsl.solvers.opal import certificates
from opdsl.solvers.opal.face_newton import TIGHT_FORCING, FaceNewton, NewtonState, newton
from opdsl.solvers.opal.lagrangian import AugmentedLagrangian, LagrangianPoint
from opdsl.solvers.opal.scaling import Scales
from opdsl.solvers.opal.state import Round

_UNEVEN = 30.0
_RAY = 1e8  # a point that has grown by this factor is examined for one
_LOOSEST_DECREMENT = 0.1  # as sigma is for the gradient


class Inner(NamedTuple):
    iterate: Callable[..., Iterator[Any]]
    max_inner: int  # iterations after which the driver gets its turn
    patience: int  # iterations without a new low


INNER = {
    "gencan": Inner(newton, 50, 4),
    "spg": Inner(spg, 5000, 200),
    "asa": Inner(asa, 5000, 200),
    "cg-descent": Inner(cg_descent, 5000, 200),
    "plain-gencan": Inner(gencan, 500, 20),
}


class End(enum.Enum):
    ACCURATE = enum.auto()  # to the absolute tolerance
    ENOUGH = enum.auto()  # by the relative-error rule
    STALLED = enum.auto()
    UNFINISHED = enum.auto()
    RAN_AWAY = enum.auto()


class Subproblems(NamedTuple):
    """What all subproblems of a run have in common."""

    problem: Constrained
    scales: Scales
    method: Inner
    preconditioner: str
    sigma: float

    def lagrangian(self, now: Round) -> AugmentedLagrangian:
        rho = (now.penalty.rho * now.penalty.row_factors * self.scales.rows).copy()
        L = AugmentedLagrangian(
            self.problem, now.y, rho, self.scales, now.weight, self.preconditioner
        )
        L.is_uneven = (
            self.preconditioner != "none" and now.penalty.largest > _UNEVEN * now.penalty.rho
        )
        return L

    def solve(self, L: AugmentedLagrangian, x: Vector, now: Round) -> tuple[ConstrainedPoint, End]:
        """The point that is reached from x, with the updated multipliers."""
        state = State(L, x, now.inner_tol)
        state.newton = NewtonState(now.shift)
        try:
            end = self._iterate(L, state, now)
        except Halt:
            end = End.STALLED
        now.shift, last = state.newton.shift, L.own(state.point)
        point = last.source.with_multipliers(last.y)
        if L.is_quadratic and end != End.RAN_AWAY:
            point = self.problem.refreshed(point)
        if end == End.STALLED and self.method.iterate is newton:
            polished = point.with_multipliers(_polished_multipliers(last, now.shift))
            point = min(point, polished, key=lambda p: p.measures.stationarity)
        return point, end

    def _iterate(self, L: AugmentedLagrangian, state: State, now: Round) -> End:
        origin, lowest_f, lowest_error, idle = L.own(state.point).source, state.f, math.inf, 0
        far = _RAY * (1 + od.norm(origin.x, math.inf))
        for _ in self.method.iterate(L, state):
            state.iteration += 1
            L.counts["inner_iterations"] += 1
            point = L.own(state.point)
            p, r = L.scaled_gradient(point), L.residual(point.source.h)
            with od.fuse():
                gradient, residual = od.dot(p, L.metric * p), od.dot(r, self.scales.rows * r)
                size, error = od.norm(point.x, math.inf), point.optimality

            if point.f < -certificates.FAR and point.f < -1e6 * abs(origin.f):
                return End.RAN_AWAY
            is_far = L.is_quadratic and L.weight and size > far
            if is_far and certificates.ray(origin, point.x) is not None:
                return End.RAN_AWAY
            if error <= now.inner_tol:
                return End.ACCURATE
            if self._is_enough(state, now, gradient, residual):
                return End.ENOUGH

            is_lower = error < 0.9 * lowest_error or point.f < lowest_f - 1e-14 * point.size
            idle = 0 if is_lower else idle + 1
            lowest_f, lowest_error = min(lowest_f, point.f), min(lowest_error, float(error))
            if idle > self.method.patience:
                return End.STALLED
            if state.iteration >= self.method.max_inner or L.watch.is_up():
                break
            del point, p, r  # or they would keep this iterate's storage through the next
        return End.UNFINISHED

    def _is_enough(self, state: State, now: Round, gradient: float, residual: float) -> bool:
        """The relative-error rule, on the squares of the two. A stiff penalty keeps the gradient
        large however near the minimum is, so in the end Newton's decrement may stand for it."""
        if gradient <= self.sigma**2 * residual:
            return True
        allowed = min(self.sigma, _LOOSEST_DECREMENT) ** 2 * now.penalty.rho * residual
        return bool(state.iteration >= now.settled and state.newton.decrement <= allowed)


def _polished_multipliers(point: LagrangianPoint, shift: float) -> Vector:
    """Those after one more Newton step. A large penalty magnifies the rounding of x and h, whereas
    this step is never rounded into them."""
    L, source = point.form, point.source
    face = FaceNewton(point, NewtonState(shift), od.norm(point.x), TIGHT_FORCING)
    d = face.direction(L.bounds.free(point.x).copy() if L.bounds else None)
    return L.multipliers(source.h, source.jacobian_product(d))
