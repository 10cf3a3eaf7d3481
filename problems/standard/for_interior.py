"""A linear or quadratic program as the interior-point method sees it."""

import copy
import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.problems.presolve.pipeline import LIGHT, Pipeline, Steps
from opdsl.problems.presolve.share import PrimalDual, UsersShare
from opdsl.problems.presolve.slacks_and_scaling import Equalities
from opdsl.problems.standard import certificates
from opdsl.problems.standard.convexity import concavity
from opdsl.solvers.interfaces.result import Halt, Solution, Status
from opdsl.solvers.interfaces.stopwatch import Stopwatch
from opdsl.solvers.interior.standard_form import BoundSide, Iterate, Linearisation, StandardForm
from opdsl.structured.augmented import AugmentedSystem

# A node's products t z follow this power of its likelihood. Even ones take more iterations.
_WEIGHTING = 0.75
_CLEAR, _BEYOND_DOUBT = 100.0, 1e10  # times the iterate, a solution would have to be
_PYTHON_FLOPS = 1e6  # what the statements around a solve cost


class StandardProgram(StandardForm):
    _is_last_resort = False

    def __init__(self, users: UsersShare, steps: Steps = LIGHT) -> None:
        self.users, self.sense = users, users.sense
        self._proven_for = users
        self.presolve = Pipeline(users, [*steps, Equalities])
        self.scaled = scaled = self.presolve.reduced
        self._equalities = cast(Equalities, self.presolve.steps[-1])
        self.rows, self.columns = scaled.rows, scaled.columns
        self.spaces = self.columns, self.rows
        self.A, self.Q, self.constant = scaled.A, scaled.Q, scaled.constant
        self.c, self.b = self.columns.vector(scaled.c), self.rows.vector(scaled.row_lower)
        self.sides, self.pairs = [], 0.0
        if users.is_stochastic and not (nesting := self.rows.nesting).is_single:
            weights = nesting.shares[nesting.held] ** _WEIGHTING
            self.weights = self.columns.vector(np.repeat(weights, self.columns.sizes))
        for sign, bound in (1.0, scaled.lower), (-1.0, scaled.upper):
            is_present = np.isfinite(bound)
            present = self.columns.vector(is_present)
            if od.any(present):
                bounds = self.columns.vector(np.where(is_present, bound, 0.0))
                self.sides.append(BoundSide(sign, bounds, present))
                self.pairs += od.sum(self.sides[-1].only(self.weights))
        self.times = self._stopwatch = Stopwatch()
        with self._stopwatch.on("analysis"):
            self._system = AugmentedSystem(self.A, self.Q)
        streamed = self._system.entries + 4 * sum(self.A.shape)
        self.factor_cost = 1 + self._system.flops / (16 * streamed + _PYTHON_FLOPS)
        self._concavity = 0.0
        if self.Q is not None:
            self._concavity = concavity(self.Q, self._equalities.units, self._system, self.sense)

    def start(self, x0: Any) -> Vector:
        x = self.presolve.reduce(self.users.start(x0)).x
        return self.columns.vector(x.clip(self.scaled.lower, self.scaled.upper))

    def at(self, x: Vector) -> Iterate:
        t = [od.where(s.present, s.sign * (x - s.bound), 1.0) for s in self.sides]
        z = [od.zeros_like(x)] * len(t)
        return Iterate(self, x, od.zeros_like(self.b), t, z)

    def model(self, x: Vector, y: Vector) -> Linearisation:
        shortfall = self.b - self.A @ x
        if self.Q is None:
            return Linearisation(od.dot(self.c, x) + self.constant, self.c, shortfall, self.A, None)
        g = self.c + self.Q @ x
        return Linearisation(
            od.dot(self.c + g, x) / 2 + self.constant, g, shortfall, self.A, self.Q
        )

    def factorise(
        self, model: Linearisation, theta_x: Vector, theta_y: float, floor: float
    ) -> None:
        self.counts["factorisations"] += 1
        self.counts["factor_entries"] = int(self._system.entries)
        self.counts["factor_flops"] = int(self._system.flops)
        with self._stopwatch.on("factorisations"):
            self._system.factorise(theta_x, theta_y, floor, curved=model.Q is not None)

    def solve(self, bx: Vector, by: Vector) -> tuple[Vector, Vector]:
        self.counts["solves"] += 1
        with self._stopwatch.on("solves"):
            return self._system.solve(bx, by)

    def without_objective(self) -> "StandardProgram":
        twin = copy.copy(self)
        twin.c, twin.Q, twin.constant = od.zeros_like(self.c), None, 0.0
        twin._is_last_resort = True
        return twin

    def least_gap(self, f: float) -> float:
        return super().least_gap(f) if self.users.shape[0] else 1e-2 * self.tol**2

    def rays(self) -> "StandardProgram":
        rays = StandardProgram(certificates.recession(self.users))
        rays.counts, rays.tol, rays._proven_for = self.counts, 1e-12, self.users
        return rays

    def infeasibility_proof(self, y: Vector, x: Vector) -> Halt | None:
        w = self.A.T @ y
        stray, reach = w, self.b @ y
        with od.fuse():
            for side in self.sides:
                is_stopped = side.present & (side.sign * w < 0)
                stray = od.where(is_stopped, 0.0, stray)
                reach -= od.sum(od.where(is_stopped, w * side.bound, 0.0))
            doubt = od.sum(abs(stray) * (1 + abs(x)))
        if not reach > _CLEAR * doubt:
            return None
        # Duals of very many sizes may never be exact enough. It must then do that a solution
        # would be larger than the iterate by many orders.
        if self._is_last_resort and reach > _BEYOND_DOUBT * doubt:
            return self._refuted(y, exactly=False)
        return next(filter(None, map(self._refuted, _cleaned(y))), None)

    def _refuted(self, y: Vector, exactly: bool = True) -> Halt | None:
        own = self.rows.local(y)
        point = PrimalDual(np.zeros(self.columns.count), own, -self.A.column_sums(own))
        return certificates.infeasibility(self.users, self._restored(point, True).y, exactly)

    def unboundedness_proof(self, dx: Vector) -> Halt | None:
        if not self.c @ dx < 0:
            return None
        for cleaned in _cleaned(dx):
            duals = np.zeros(self.rows.count), np.zeros(self.columns.count)
            ray = self._restored(PrimalDual(self.columns.local(cleaned), *duals), True).x
            if verdict := certificates.unboundedness(self._proven_for, ray):
                return verdict
        return None

    def verify(self, point: Iterate) -> Solution:
        z = np.zeros(self.columns.count)
        for side, duals in zip(self.sides, point.z, strict=True):
            z += side.sign * self.columns.local(duals)
        # A bound that presses takes up what is left of the dual residual.
        residual, users = self.columns.local(point.xi_d), self.users
        z += np.where(abs(residual) < abs(z), residual, 0.0)
        with np.errstate(all="ignore"):
            found = self._restored(
                PrimalDual(self.columns.local(point.x), self.rows.local(point.y), z)
            )
            return users.verified(found)

    def _restored(self, point: PrimalDual, ray: bool = False) -> PrimalDual:
        return self.presolve.restore(point, ray)

    def verdict(self, solution: Solution, ending: Halt) -> Halt:
        if ending.status == Status.OPTIMAL and self._concavity:
            caveat = f"Q is convex only after adding {self._concavity:g} of its diagonal"
            return Halt(ending.status, f"{ending.message}; {caveat}")
        return ending


def _cleaned(v: Vector) -> Iterator[Vector]:
    """A proof is zero where an iterate that tends to it is only small."""
    largest = od.norm(v, math.inf)
    if 0 < largest < math.inf:
        for share in 1e-6, 1e-9, 1e-12, 1e-15:
            yield od.where(abs(v) > share * largest, v / largest, 0.0)
