"""A linear or quadratic program as a primal-dual method sees it that takes only products."""

import math
from functools import cached_property
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.distribution.layouts import Layout
from opdsl.internal import ShapeError
from opdsl.problems.presolve.pipeline import Pipeline, full
from opdsl.problems.presolve.rescaled import Rescaled
from opdsl.problems.presolve.share import PrimalDual, UsersShare
from opdsl.problems.standard import certificates, summary
from opdsl.problems.standard.convexity import check_convex
from opdsl.solvers.interfaces.bounds import Bounds
from opdsl.solvers.interfaces.formulation import Point, Traits
from opdsl.solvers.interfaces.kkt import NAMES
from opdsl.solvers.interfaces.quadratic import WithRows
from opdsl.solvers.interfaces.result import Halt, Solution

_GATE = 3.0  # times tol: the estimate from which the real test is applied
_NEARLY = 1e-7  # the share by which a direction may miss, to be tried as a proof


class FirstOrderProgram(WithRows):
    """Each rank presolves all of it. The matrices and vectors are then split over the ranks."""

    def __init__(self, users: UsersShare, reproducible: bool) -> None:
        import scipy.sparse

        self.users, self.sense, comm = users, users.sense, users.rows.nesting.comm
        self.presolve = presolve = Pipeline(users, full)
        presolve.add(Rescaled(presolve.reduced))
        self.scaled = scaled = presolve.reduced
        if users.Q is not None:
            check_convex(users.Q, users.sense)
        Q = scipy.sparse.csr_array((len(scaled.c),) * 2) if scaled.Q is None else scaled.Q.held
        self.A, self.Q = (
            od.matrix(M, comm=comm, reproducible=reproducible) for M in (scaled.A.held, Q)
        )
        self.c, self.is_linear = self._on_columns(scaled.c), not Q.nnz
        self.bounds = Bounds(scaled.lower, scaled.upper, self.c)
        self.row_lower, self.row_upper = map(self._on_rows, (scaled.row_lower, scaled.row_upper))
        self._first_y = od.zeros_like(self.row_lower)
        self._last: tuple[Vector, ...] | None = None

    def start(self, x0: Any) -> Vector:
        x, y, _ = self.presolve.reduce(self.users.start(x0))
        if self.users.has_duals(x0):
            self._first_y = self._on_rows(np.where(np.isfinite(y), y, 0.0))
        return self.project(self._on_columns(x)).copy()

    def at(self, x: Vector, y: Vector | None = None) -> "_Point":
        y = self._first_y if y is None else y
        for name, given, size in ("x", x, len(self.c)), ("y", y, len(self.row_lower)):
            if not isinstance(given, Vector) or len(given) != size:
                raise ShapeError(f"state.{name} must be a vector of {size} entries")
        return _Point(self, self._on_columns(x), self._on_rows(y))

    def gradient(self, x: Vector) -> Vector:
        return self.c if self.is_linear else self.c + self.Q @ x

    def optimality(self, point: Any) -> float:
        """The real test is dear, so it waits for an estimate. A point that gets there ranks before
        all that do not."""
        estimate, gate = max(point.errors), _GATE * self.tol
        if not estimate <= gate:
            return float(estimate)
        error: float = point.verified.optimality
        return error if error <= self.tol else self.tol + (gate - self.tol) / (1 + gate / error)

    def solution(self, point: Any) -> Solution:
        return point.verified  # type: ignore[no-any-return]

    def refreshed(self, point: Point) -> Point:
        return point

    def evidence(self, point: Any) -> Halt | None:
        """Without an optimum the iterates run off, along a proof of that."""
        y, self.presolve.refutation = self.presolve.refutation, None
        if y is not None and (verdict := certificates.infeasibility(self.users, y)):
            return verdict
        now = point.x, point.h, point.y, point.pull
        last, self._last = self._last or now, now
        dx, dh, dy, pull = (new - old for new, old in zip(now, last, strict=True))
        self.ray = self.ray or self._ray(point, dx, dh)
        if self.ray and point.errors[0] <= self.tol and point.verified.infeasibility <= self.tol:
            return self.ray
        return self._refutation(dy, pull) or self._refutation(point.y, point.pull)

    def _refutation(self, y: Vector, pull: Vector) -> Halt | None:
        limits = od.where(y > 0, self.row_lower, self.row_upper)
        ends = self.bounds.room(od.zeros_like(self.c), pull)
        with od.fuse():
            need = od.sum(od.where(od.isfinite(limits), y * limits, 0.0))
            gain = od.sum(od.where(od.isfinite(ends), abs(pull) * ends, 0.0))
            stray = od.norm(od.where(od.isfinite(ends), 0.0, pull), math.inf)
            size = od.norm(y, math.inf)
        if not (need > gain and stray <= _NEARLY * size):
            return None
        for cleaned in map(Vector.gather, certificates.cleaned(y)):
            ray = self.scaled.origin()._replace(y=cleaned, z=-self.scaled.A.column_sums(cleaned))
            if verdict := certificates.infeasibility(
                self.users, self.presolve.restore(ray, True).y
            ):
                return verdict
        return None

    def _ray(self, point: "_Point", d: Vector, image: Vector) -> Halt | None:
        is_limited = od.isfinite(od.where(image > 0, self.row_upper, self.row_lower))
        with od.fuse():
            slope, size = od.dot(self.c, d), od.norm(d, math.inf)
            stopped = od.norm(od.where(is_limited, image, 0.0), math.inf)
            blocked = od.norm(od.where(od.isfinite(self.bounds.room(point.x, d)), d, 0.0), math.inf)
        if not (slope < 0 and stopped + blocked <= _NEARLY * size):
            return None
        for cleaned in certificates.cleaned(d):
            ray = self.presolve.restore(self.scaled.origin()._replace(x=cleaned.gather()), True)
            if verdict := certificates.unboundedness(self.users, ray.x):
                return verdict
        return None

    def preamble(self) -> list[str]:
        return summary.sizes(self.users, self.scaled)

    def log_columns(self, point: Any) -> dict[str, float]:
        return dict(zip(NAMES, point.errors, strict=True))

    def saved(self, point: Any) -> dict[str, Any]:
        return {"x": point.x, "y": point.y}

    def restored(self, x: Vector, **carried: Any) -> Point:
        return self.at(x, carried["y"])

    def row_layout(self) -> Layout:
        return self.row_lower.layout

    def traits(self, x: Vector) -> Traits:
        return {"variables": summary.digests(self.users)}

    def _on_columns(self, v: Any) -> Vector:
        return od.vector(v, layout=self.A.column_layout, dtype=float)

    def _on_rows(self, v: Any) -> Vector:
        return od.vector(v, layout=self.A.row_layout, dtype=float)


class _Point(Point):
    form: FirstOrderProgram

    def __init__(self, form: FirstOrderProgram, x: Vector, y: Vector) -> None:
        super().__init__(form, x)
        self.y = y.copy()

    @cached_property
    def f(self) -> float:
        return float(od.dot(self.x, self.form.c + self.g)) / 2 + self.form.scaled.constant

    @cached_property
    def h(self) -> Vector:
        return (self.form.A @ self.x).copy()

    @cached_property
    def pull(self) -> Vector:
        return (self.form.A.T @ self.y).copy()

    @cached_property
    def z(self) -> Vector:
        """The reduced costs, where they would carry x to a bound."""
        left = self.g - self.pull
        return od.where(self.form.bounds.room(self.x, -left) <= abs(left), left, 0.0).copy()  # type: ignore[no-any-return]

    @cached_property
    def errors(self) -> tuple[float, float, float]:
        """Of the scaled program, in the 2-norm: primal, dual, and the gap."""
        form, x, y, h, z = self.form, self.x, self.y, self.h, self.z
        slack = h - od.where(y > 0, form.row_lower, form.row_upper)
        is_priced, residual = (y != 0) & od.isfinite(slack), self.g - self.pull - z
        with od.fuse():
            primal = od.norm(h - od.clip(h, form.row_lower, form.row_upper)), od.norm(h)
            dual = od.norm(residual), od.norm(self.g)
            gaps = od.sum(od.where(is_priced, abs(y * slack), 0.0)), od.dot(residual, x)
        gap = (float(gaps[0]) + abs(float(gaps[1]))) / (1 + abs(self.f))
        return float(primal[0] / (1 + primal[1])), float(dual[0] / (1 + dual[1])), gap

    @cached_property
    def verified(self) -> Solution:
        form, own = self.form, PrimalDual(self.x.gather(), self.y.gather(), self.z.gather())
        with np.errstate(all="ignore"):
            return form.users.verified(form.presolve.restore(own), form.tol)[0]
