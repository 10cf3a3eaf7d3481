"""A linear or quadratic program as the interior-point method sees it."""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.problems.presolve.pipeline import Pipeline, Steps, full, light, on_a_tree
from opdsl.problems.presolve.share import LocalProgram, PrimalDual, UsersShare
from opdsl.problems.presolve.slacks_and_scaling import Equalities
from opdsl.problems.standard import certificates, summary
from opdsl.problems.standard.convexity import concavity
from opdsl.problems.standard.memo import Memo
from opdsl.solvers.interfaces.formulation import Point, Traits
from opdsl.solvers.interfaces.result import Halt, Solution, Status
from opdsl.solvers.interfaces.stopwatch import Stopwatch
from opdsl.solvers.interior.standard_form import BoundSide, Iterate, Linearisation, StandardForm
from opdsl.structured.augmented import AugmentedSystem

# A node's products t z follow this power of its likelihood. Even ones take more iterations.
_WEIGHTING = 0.75
_CLEAR, _BEYOND_DOUBT = 100.0, 1e10  # times the iterate, a solution would have to be
# Times tol, the gap that the method aims for: beside the gradient times the distances to bounds,
# times x itself, and where both vanish at the apex of a cone, beside the costs.
_SHIFT_FREE, _SHIFTED, _APEX = 10.0, 1e-5, 1e-8
_CANCELLING = 1e-5  # of the costs: the size of a gradient c + Q x whose terms cancel
_ROUNDING = 1e-14
_NEARLY = 1e-3
_PYTHON_FLOPS = 1e6  # what the statements around a solve cost


class StandardProgram(StandardForm):
    _is_last_resort = False
    _given_y: Vector | None = None

    def __init__(
        self, users: UsersShare, steps: Steps | None = None, memo: Memo | None = None
    ) -> None:
        if steps is None:
            self.edition = "2"
            steps = full if users.rows.nesting.is_single else on_a_tree
        self.users, self.sense = users, users.sense
        self._proven_for = users
        self.times = self._stopwatch = Stopwatch()
        with self._stopwatch.on("presolve"):
            self.presolve = presolve = Pipeline(users, steps)
            self._sizes = summary.sizes(users, presolve.reduced) if users.A.held is not None else []
            self._equalities = presolve.add(self._with_slacks(presolve.reduced))
        self.scaled = scaled = presolve.reduced
        self.rows, self.columns = scaled.rows, scaled.columns
        self.spaces = self.columns, self.rows
        self.A, self.Q, self.constant = scaled.A, scaled.Q, scaled.constant
        self.c, self.b = self.columns.vector(scaled.c), self.rows.vector(scaled.row_lower)
        self._bend = 0.0 * self.c if self.Q is None else self.Q.diagonal
        self._given_b, self._typical = self.b, od.norm(self.c) + _APEX * od.norm(self._bend)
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
        with self._stopwatch.on("analysis"):
            self._memo = memo or Memo()
            self._system = self._analysed()
        streamed = self._system.entries + 4 * sum(self.A.shape)
        self.factor_cost = 1 + self._system.flops / (16 * streamed + _PYTHON_FLOPS)
        self._concavity = 0.0
        if self.Q is not None:
            self._concavity = concavity(self.Q, self._equalities.units, self._system, self.sense)

    def _with_slacks(self, program: LocalProgram) -> Equalities:
        return Equalities(program, unit_free=bool(self.edition))

    def _analysed(self) -> AugmentedSystem:
        return self._memo.system_for(self.A, self.Q)

    def _alike(self, users: UsersShare) -> "StandardProgram":
        return StandardProgram(users, None if self.edition else light)

    def first_edition(self) -> "StandardProgram":
        return StandardProgram(self.users, light)

    def traits(self, x: Vector) -> Traits:
        found, stated = super().traits(x), summary.digests(self.users) if self.edition else {}
        return found | {"variables": stated | found["variables"]}

    def preamble(self) -> list[str]:
        entries, flops = int(self._system.entries), self._system.flops
        return [*self._sizes, f"factor: {entries:,} nonzeros, {flops:.2g} flops"]

    def evidence(self, point: Point) -> Halt | None:
        y, self.presolve.refutation = self.presolve.refutation, None
        return None if y is None else certificates.infeasibility(self.users, y)

    def start(self, x0: Any) -> Vector:
        x, y, _ = self.presolve.reduce(self.users.start(x0))
        if self.users.has_duals(x0):
            self._given_y = self.rows.vector(y)
            self._equalities.fill_slacks(x, self.A.row_sums(x))
        return self.columns.vector(x.clip(self.scaled.lower, self.scaled.upper))

    def usable(self, start: Point) -> Point:
        """A warm start has the duals of the bounds that go with its y."""
        if (y := self._given_y) is None:
            return start
        x, costs = start.x, (self.model(start.x, y).g - self.A.T @ y).copy()
        t = [od.where(s.present, s.sign * (x - s.bound), 1.0) for s in self.sides]
        z = [s.only(od.maximum(s.sign * costs, 0.0)) for s in self.sides]
        warm = Iterate(self, x, y, t, z)
        self.is_warm = warm.is_finite and bool(self.sides)
        return warm if warm.is_finite else start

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

    def consistent_at(self, x: Vector) -> "StandardProgram":
        twin = copy.copy(self)
        twin.b = (self.A @ self.admissible(x)).copy()
        return twin

    def saved(self, point: Any) -> dict[str, Any]:
        return super().saved(point) | ({} if self.b is self._given_b else {"rows": self.b})

    def restored(self, x: Vector, **carried: Any) -> Iterate:
        if "rows" not in carried:
            return super().restored(x, **carried)
        twin = copy.copy(self)
        twin.b = carried.pop("rows")
        return twin.restored(x, **carried)

    def optimality(self, point: Any) -> float:
        """A verdict must allow for large terms. The method aims further where those are due to a
        shift of the variables."""
        primal, dual, gap = point.errors
        dual = min(dual, point.dual_error / (1 + _CANCELLING * self._typical))
        if not max(primal, dual, gap) <= self.tol:
            return point.estimate  # type: ignore[no-any-return]
        error: float = point.verified.optimality
        is_early = error <= self.tol and point.gap > self.tol * self._worth(point)
        return math.nextafter(self.tol, 1) if is_early else error

    def least_gap(self, point: Iterate) -> float:
        least = super().least_gap(point) if self.users.shape[0] else 1e-2 * self.tol**2
        if point.gap > 1e5 * least:
            return least
        if point.estimate <= self.tol and point.verified and point.has_open_gap:
            least = min(least, 1e-4 * point.gap)
        return min(least, 1e-4 * self.tol * self._worth(point))

    @cached_property
    def _least_length(self) -> float:
        """A share of the data's size, since scaling fixes no common unit for the variables."""
        data = max(od.norm(v, math.inf) for v in (self._given_b, *(s.bound for s in self.sides)))
        return min(1.0, _SHIFTED * data) or 1.0

    def _worth(self, point: Iterate) -> float:
        """A generous size of the objective's changes, from the distances to nearby bounds."""
        if "worth" not in vars(point):
            lengths = _SHIFTED * (size := abs(point.x))
            for side, t in zip(self.sides, point.t, strict=True):
                lengths = lengths + _SHIFT_FREE * side.only(od.minimum(t, size))
            slopes = abs(point.model.g) + self._bend * _SHIFTED * size
            worth = od.dot(slopes, lengths) + _APEX * self._typical * self._least_length
            vars(point)["worth"] = worth if self._typical else math.inf
        return vars(point)["worth"]  # type: ignore[no-any-return]

    def rays(self) -> "StandardProgram":
        rays = self._alike(certificates.recession(self._proven_for))
        rays.counts, rays.tol, rays._proven_for = self.counts, 1e-12, self._proven_for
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
        if self._is_last_resort and self.presolve.is_exact and reach > _BEYOND_DOUBT * doubt:
            return self._refuted(y, exactly=False)
        return next(filter(None, map(self._refuted, certificates.cleaned(y))), None)

    def _refuted(self, y: Vector, exactly: bool = True) -> Halt | None:
        own = self.rows.local(y)
        point = PrimalDual(np.zeros(self.columns.count), own, -self.A.column_sums(own))
        y_of_users = self._restored(point, True).y
        return certificates.infeasibility(self.users, y_of_users, exactly, self.is_last_attempt)

    def unboundedness_proof(self, dx: Vector) -> Halt | None:
        if not self.c @ dx < 0 or not (self.variant_name == "rays" or self._is_nearly_open(dx)):
            return None
        for cleaned in certificates.cleaned(dx):
            duals = np.zeros(self.rows.count), np.zeros(self.columns.count)
            ray = self._restored(PrimalDual(self.columns.local(cleaned), *duals), True).x
            if verdict := certificates.unboundedness(self._proven_for, ray):
                return verdict
        return None

    def _is_nearly_open(self, d: Vector) -> bool:
        """A cheap test, before d is taken back to the user's data."""
        image = self.A @ d
        with od.fuse():
            stopped = [od.norm(s.only(od.minimum(s.sign * d, 0.0)), math.inf) for s in self.sides]
            stopped.append(od.norm(image, math.inf))
            size = od.norm(d, math.inf)
        return bool(max(map(float, stopped)) <= _NEARLY * size)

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
            solution, errors = users.verified(found, self.tol)
        point.has_open_gap = errors.complementarity > max(self.tol, *errors[:2])
        return solution

    def _restored(self, point: PrimalDual, ray: bool = False) -> PrimalDual:
        return self.presolve.restore(point, ray)

    def stall_cause(self, point: Any, **marks: Vector) -> str:
        primal, dual = point.primal_size, point.dual_size + self._typical
        errors = point.primal_error / (primal or 1), point.dual_error / (dual or 1)
        if not max(*errors, point.gap / (primal * dual or 1)) <= _ROUNDING:
            return ""
        return "the errors are as small as rounding leaves them, so precision has run out"

    def verdict(self, solution: Solution, ending: Halt) -> Halt:
        self._memo.keep(self._system)
        if ending.status == Status.OPTIMAL and self._concavity:
            caveat = f"Q is convex only after adding {self._concavity:g} of its diagonal"
            return Halt(ending.status, f"{ending.message}; {caveat}")
        return ending
