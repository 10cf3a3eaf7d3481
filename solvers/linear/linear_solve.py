"""Linear systems, by preconditioned conjugate gradients."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.internal import InputError, ShapeError
from opdsl.matrices.matrix_free import SymmetricOperator, is_matrix_free
from opdsl.matrices.symmetric import symmetric
from opdsl.solvers.driver.controls import Controls
from opdsl.solvers.driver.run import drive
from opdsl.solvers.interfaces.checks import check_finite, checked_start
from opdsl.solvers.interfaces.formulation import Formulation, Point
from opdsl.solvers.interfaces.options import (
    check_annotation,
)
from opdsl.solvers.interfaces.problem import Method, Problem, Settings
from opdsl.solvers.interfaces.result import Halt, Result, Solution, Status
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.interfaces.stopwatch import Stopwatch
from opdsl.solvers.linear.cg import ConjugateGradients
from opdsl.solvers.linear.preconditioners import Faces, Preconditioner, ReducedSystem, checked

_STEPS_A_VARIABLE = 100


def pcg(
    A: Any,
    b: Any,
    *,
    x0: Any = None,
    preconditioner: Preconditioner = "auto",
    tol: float = 1e-8,
    max_iter: float | None = None,
    max_time: float | None = None,
    reproducible: bool = False,
) -> Result:
    """Solve A x = b for a symmetric positive definite A, until |A x - b| <= tol |b|. Collective.

    A is a matrix, an operator, or a function that multiplies. `preconditioner` is as for the
    method `gpcg`; without the entries of A it can only be a function. The result's `optimality`
    is |A x - b| / |b|, and its `objective` is 0.5 x'Ax - b'x.
    """
    check_annotation("preconditioner", preconditioner, Preconditioner)
    controls = Controls(
        tol=tol,
        max_iter=math.inf if max_iter is None else max_iter,
        max_time=math.inf if max_time is None else max_time,
    )
    system, method = _System(A, b, preconditioner), Method("pcg", _restarted, _System)
    return drive(system, method, x0, Settings(reproducible=bool(reproducible)), controls, {})


class _System(Problem, Formulation):
    """min 0.5 x'Ax - b'x, in the layout in which the preconditioner works."""

    patience = far = math.inf
    times: Stopwatch

    def __init__(self, A: Any, b: Any, preconditioner: Any) -> None:
        self._A, self._b, self._preconditioner = A, od.vector(b, dtype=float), preconditioner
        if not len(self._b):
            raise ShapeError("b is empty")
        check_finite(self._b, "b")

    def pose(self, method: Method, settings: Settings) -> Formulation:
        self._reproducible, self.times = settings.reproducible, Stopwatch()
        return self

    def start(self, x0: Any) -> Vector:
        b, self.counts["products"] = self._b, 0
        x = od.zeros_like(b) if x0 is None else checked_start(x0, len(b), b.layout.comm)
        self.face = _whole_face(
            self._A, b, self._preconditioner, self._reproducible, self.counts, self.times
        )
        self.b, self.scale = self.face.restrict(b).copy(), od.norm(b)
        return self.face.restrict(x).copy() if self.scale else od.zeros_like(self.b)

    def at(self, x: Vector) -> Point:
        return _Iterate(self, x)

    def gradient(self, x: Vector) -> Vector:
        return self.face.A(x) - self.b

    def optimality(self, point: Point) -> float:
        return od.norm(point.g) / (self.scale or 1.0)

    def solution(self, point: Point) -> Solution:
        exact = self.refreshed(point) if point.is_carried else point
        x = od.vector(self.face.extend(exact.x), layout=self._b.layout)
        return Solution(x=x, objective=exact.f, optimality=exact.optimality)


class _Iterate(Point):
    form: _System

    @cached_property
    def f(self) -> float:
        return 0.5 * od.dot(self.x, self.g - self.form.b)


def _restarted(system: _System, state: State) -> Iterator[State]:
    """Where the recurrence has drifted from the true residual, it begins again."""
    last, enough = math.inf, state.tol * system.scale
    while state.optimality <= last / 2:
        last, f, end = state.optimality, state.f, state.iteration + _STEPS_A_VARIABLE * len(state.x)
        cg = ConjugateGradients(system.face.A, system.face.M, state.g, system.times, state.x)
        gain = cg.step(enough)
        while gain is not None:
            with system.times.on("updates"):  # only the next step measures this one's residual
                f, gain = f - gain, cg.step(enough) if state.iteration < end else None
            state.point = point = system.at(cg.w if gain is None else cg.origin)
            if gain is not None:
                point.is_carried, point.f, point.optimality = True, f, cg.residual / system.scale
            yield state
        if cg.not_upward is not None:
            raise Halt(Status.UNBOUNDED, "A is not positive definite: a direction has no minimum")
    message = "the residual stopped falling; is A singular, or tol below rounding?"
    raise Halt(Status.STALLED, message)


def _whole_face(
    A: Any, b: Vector, kind: Any, reproducible: bool, counts: Counter[str], times: Stopwatch
) -> ReducedSystem:
    if is_matrix_free(A):
        A = SymmetricOperator(A, b.layout.comm, "A").__matmul__
    if not callable(A):
        Q = symmetric(A, b.layout.comm, "A")
        if Q.width != len(b):
            raise ShapeError(f"A is {Q.width} x {Q.width} but b has {len(b)} entries")
        return Faces(Q, kind, reproducible, counts, times).face(od.isfinite(Q.diagonal).copy())
    if not (callable(kind) or kind == "auto"):
        raise InputError(f"the preconditioner {kind!r} needs the entries of A, not a function")

    def product(v: Vector) -> Vector:
        counts["products"] += 1
        with times.on("products"):
            return checked(A, v, "A")

    copy = od.Vector.copy
    return ReducedSystem(product, partial(checked, kind) if callable(kind) else copy, copy, copy)
