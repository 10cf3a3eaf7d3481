"""Linear systems, by preconditioned conjugate gradients."""

import math
import time
from collections import Counter
from functools import partial
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.internal import InputError, ShapeError, compile_seconds, kept, reproducible_products
from opdsl.matrices.symmetric import symmetric
from opdsl.solvers.interfaces import signals
from opdsl.solvers.interfaces.checks import check_finite, checked_start
from opdsl.solvers.interfaces.deadline import Watch
from opdsl.solvers.interfaces.options import (
    FINITE_NOT_NEGATIVE,
    NOT_NEGATIVE,
    WHOLE,
    check_annotation,
)
from opdsl.solvers.interfaces.result import Halt, Record, Result, Status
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

    A is a matrix, or a function that multiplies a vector by one. `preconditioner` is as for the
    method `gpcg`; with a function for A it can only be a function too. The result's `optimality`
    is |A x - b| / |b|, and its `objective` is 0.5 x'Ax - b'x.
    """
    began, counted, compiling = time.perf_counter(), od.counters(), compile_seconds()
    check_annotation("preconditioner", preconditioner, Preconditioner)
    FINITE_NOT_NEGATIVE.check("tol", tol)
    WHOLE.check("max_iter", max_iter := math.inf if max_iter is None else max_iter)
    NOT_NEGATIVE.check("max_time", max_time := math.inf if max_time is None else max_time)
    b = od.vector(b, dtype=float)
    x = od.zeros_like(b) if x0 is None else checked_start(x0, len(b), b.layout.comm)
    check_finite(b, "b")

    if not len(b):
        raise ShapeError("b is empty")
    counts, times = Counter(products=0), Stopwatch()
    with reproducible_products(bool(reproducible)), times.on("updates"), signals.noting(False):
        face = _whole_face(A, b, preconditioner, bool(reproducible), counts, times)
        run = _Run(face, b, x, began, times)
        try:
            ending = run.solve(tol, max_iter, Watch(b.layout.comm, began, max_time))
        except Halt as halt:
            ending = halt.with_traceback(None)
    return Result(
        x=run.x,
        objective=run.history[-1].objective,
        optimality=run.history[-1].optimality,
        status=ending.status,
        message=ending.message,
        method="pcg",
        iterations=len(run.history) - 1,
        counts={**counts, **(od.counters() - counted)._asdict()},
        times={
            **times,
            "total": time.perf_counter() - began,
            "compile": compile_seconds() - compiling,
        },
        history=run.history,
    )


class _Run:
    """The last record of `history` is measured at `x`; the others may follow the recurrence."""

    def __init__(
        self, face: ReducedSystem, b: Vector, x: Vector, began: float, times: Stopwatch
    ) -> None:
        self._face, self._b, self._began, self._times = face, b, began, times
        self._scale = od.norm(b)
        self.x = od.vector(x, layout=b.layout) if self._scale else od.zeros_like(b)
        self.history = [Record(0, math.nan, math.nan, 0.0)]

    def solve(self, tol: float, max_iter: float, watch: Watch) -> Halt:
        """Where the recurrence has drifted from the true residual, it begins again."""
        last, g = math.inf, self._measure()
        while not (residual := self.history[-1].optimality) <= tol:
            if not math.isfinite(residual):
                return Halt(Status.NUMERICAL_ERROR, f"the residual is {residual}")
            if len(self.history) > max_iter:
                return Halt(Status.ITERATION_LIMIT, f"max_iter = {max_iter} iterations are done")
            if ending := watch.ending():
                return ending
            if residual > last / 2:
                return Halt(
                    Status.STALLED,
                    "the residual stopped falling; is A singular, or tol below rounding?",
                )
            cg = ConjugateGradients(self._face, g, self._times)
            self._iterate(cg, tol, max_iter, watch)
            self.x += cg.w
            last, g = residual, self._measure()
            if cg.not_upward is not None and not self.history[-1].optimality <= tol:
                return Halt(
                    Status.UNBOUNDED, "A is not positive definite: a direction has no minimum"
                )
        return Halt(Status.OPTIMAL, f"optimality is within tol = {tol:g}")

    def _iterate(self, cg: ConjugateGradients, tol: float, max_iter: float, watch: Watch) -> None:
        history = self.history
        last = min(max_iter, len(history) + _STEPS_A_VARIABLE * len(self.x))
        while len(history) <= last and (gain := cg.step(tol * self._scale)) is not None:
            history[-1] = history[-1]._replace(optimality=cg.residual / self._scale)
            seconds = time.perf_counter() - self._began
            history.append(Record(len(history), history[-1].objective - gain, math.nan, seconds))
            if watch.is_up():
                return

    def _measure(self) -> Vector:
        face = self._face
        g = kept(face.extend(face.A(face.restrict(self.x))) - self._b)
        with od.fuse():
            objective, residual = 0.5 * od.dot(self.x, g - self._b), od.norm(g)
        optimality, seconds = (
            float(residual) / (self._scale or 1.0),
            time.perf_counter() - self._began,
        )
        self.history[-1] = Record(len(self.history) - 1, float(objective), optimality, seconds)
        return g


def _whole_face(
    A: Any, b: Vector, kind: Any, reproducible: bool, counts: Counter[str], times: Stopwatch
) -> ReducedSystem:
    if not callable(A):
        Q = symmetric(A, b.layout.comm, "A")
        if Q.width != len(b):
            raise ShapeError(f"A is {Q.width} x {Q.width} but b has {len(b)} entries")
        return Faces(Q, kind, reproducible, counts, times).face(kept(od.isfinite(Q.diagonal)))
    if not (callable(kind) or kind == "auto"):
        raise InputError(f"the preconditioner {kind!r} needs the entries of A, not a function")

    def product(v: Vector) -> Vector:
        counts["products"] += 1
        with times.on("products"):
            return checked(A, v, "A")

    return ReducedSystem(product, partial(checked, kind) if callable(kind) else kept, kept, kept)
