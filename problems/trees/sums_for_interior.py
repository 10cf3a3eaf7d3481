"""A tree program with sums, as the interior-point method sees it (Gondzio and Grothey, 2.3)."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.kernels.buffer import Array
from opdsl.problems.presolve.rows_and_bounds import RowsAndBounds
from opdsl.problems.presolve.share import PrimalDual
from opdsl.problems.standard.for_interior import StandardProgram
from opdsl.problems.trees.sums import Sums, SumsAt, WithSumRows, inside, root_rows, with_root_rows
from opdsl.solvers.interfaces.result import Halt, Solution
from opdsl.solvers.interior.nonlinear_form import NonlinearStandardForm
from opdsl.solvers.interior.standard_form import BoundSide, Iterate, Linearisation
from opdsl.solvers.interior.start import starting_point
from opdsl.structured.dense_rows import DenseRows

_FIRMER = 1.05
_FAR_OUT, _MAX_RETREATS = 100.0, 60


class _Hessian(NamedTuple):
    """The objective's Q, if there is one, plus the diagonal that the sums add."""

    Q: Any
    diagonal: Vector

    def __matmul__(self, x: Vector) -> Vector:
        return self.diagonal * x if self.Q is None else self.diagonal * x + self.Q @ x


class _SumRows:
    """Presolve by reductions that hold whatever the costs are, since the sums add to those. Their
    rows come last, multiplied by `scales`."""

    def __init__(self, sums: Sums, scales: Array) -> None:
        self.linear, self._scales, self._k = RowsAndBounds(sums.linear), scales, len(scales)
        self.reduced = with_root_rows(vars(self.linear).pop("reduced"), scales * sums.upper)

    def reduce(self, point: PrimalDual) -> PrimalDual:
        x, y, z = self.linear.reduce(point._replace(y=point.y[: -self._k]))
        return PrimalDual(x, np.concatenate([y, point.y[-self._k :] / self._scales]), z)

    def restore(self, point: PrimalDual, ray: bool = False, slopes: Any = None) -> PrimalDual:
        linear, duals = copy.copy(self.linear), point.y[-self._k :] * self._scales
        if slopes is not None:
            linear.original = replace(linear.original, c=linear.original.c - duals @ slopes)
        x, y, z = linear.restore(point._replace(y=point.y[: -self._k]), ray)
        return PrimalDual(x, np.concatenate([y, duals]), z)


class StandardSums(StandardProgram, NonlinearStandardForm):
    """The k sums are the last rows, and their slacks the last variables. The tree's factorisation
    leaves them out: they are a border on it, which costs k solves and a k x k Schur complement."""

    is_convex = True

    def __init__(self, sums: Sums) -> None:
        self.sums, self._k = sums, len(sums.terms)
        self._scales = np.array([1 / od.norm(terms.weights) for terms in sums.terms])
        self._is_flat = False
        self._sum_rows = _SumRows(sums, self._scales)
        super().__init__(sums.share, lambda pipeline: pipeline.add(self._sum_rows))
        kept_columns, equalities = self._sum_rows.linear.kept_columns, self._equalities
        counts = int(kept_columns.sum()), self.rows.count
        self._fixed = self.presolve.restore(self.scaled.origin()).x[sums.columns]
        # The terms that presolve has not fixed, and their places among the scaled variables.
        self._moving = kept_columns[sums.columns]
        variables = np.flatnonzero(equalities.joined(np.ones(counts[0]), np.zeros(counts[1])))
        self._i = sums.rows[self._moving]
        self._j = variables[(np.cumsum(kept_columns) - 1)[sums.columns[self._moving]]]
        self._units = equalities.units[self._j]
        self._factors = self._scales * equalities.row_scales[-self._k :]
        self._of_slacks = self.A.held[-self._k :, -self._k :].diagonal()
        # A ray may not move a term.
        lower, upper = sums.share.lower.copy(), sums.share.upper.copy()
        lower[sums.columns] = upper[sums.columns] = 0
        self._proven_for = replace(sums.share, lower=lower, upper=upper)

    def start(self, x0: Any) -> Vector:
        """Off the bounds, on which a sum may have no value."""
        x0 = x0.x if isinstance(x0, Solution) else x0
        x, scaled, j = (
            self.columns.local(super().start(x0)).copy(),
            self.scaled,
            self._j,
        )
        x[j] = inside(x[j], scaled.lower[j], scaled.upper[j])
        return self.columns.vector(x)

    def values(self, x: Vector) -> tuple[float, Vector]:
        linear = super().model(x, self.b)
        return float(linear.f), self._shortfall(linear, self._sums_at(x))

    def model(self, x: Vector, y: Vector) -> Linearisation:
        linear = super().model(x, y)
        if self._is_flat:
            return linear
        at, diagonal = self._sums_at(x), np.zeros(self.columns.count)
        prices = (abs(self.rows.local(y)[-self._k :]) * self._factors)[self._i]
        np.add.at(diagonal, self._j, prices * at.curvatures[self._moving] * self._units**2)
        Q = _Hessian(linear.Q, self.columns.vector(diagonal))
        return Linearisation(linear.f, linear.g, self._shortfall(linear, at), self._jacobian(at), Q)

    def factorise(
        self, model: Linearisation, theta_x: Vector, theta_y: float, floor: float
    ) -> None:
        if self._is_flat:
            return super().factorise(model, theta_x, theta_y, floor)
        if model.Q is not None:
            model, theta_x = model._replace(Q=model.Q.Q), theta_x + model.Q.diagonal
        super().factorise(model, theta_x, theta_y, floor)
        self._theta = self.columns.local(theta_x)[-self._k :].copy()
        gradients = [*map(self.columns.vector, model.A.J.held[-self._k :].toarray())]
        corner = self._of_slacks**2 / self._theta + theta_y
        self._border = DenseRows(super().solve, gradients, corner, od.zeros_like(self.b))
        return None

    def is_definite(self, model: Linearisation, theta_x: Vector, theta_y: float) -> bool:
        self.factorise(model, theta_x, theta_y, 1e-12)
        return True

    def solve(self, bx: Vector, by: Vector) -> tuple[Vector, Vector]:
        x, y = super().solve(bx, by)
        if self._is_flat:
            return x, y
        k, a = self._k, self._of_slacks
        of_slacks = self.columns.local(bx)[-k:].copy()
        right = self.rows.local(by)[-k:] + a * of_slacks / self._theta
        x, y, duals = self._border.corrected(x, y, right)
        own_x, own_y = self.columns.local(x).copy(), self.rows.local(y).copy()
        own_x[-k:], own_y[-k:] = (a * duals - of_slacks) / self._theta, duals
        return self.columns.vector(own_x), self.rows.vector(own_y)

    def mehrotras_point(self, near: Iterate, start_scale: float) -> Iterate:
        """That of the program without sums, with the terms' variables moved inside their bounds."""
        flat = copy.copy(self)
        flat._is_flat = True
        first = starting_point(flat.at(near.x), start_scale)
        scaled, j, local = self.scaled, self._j, self.columns.local
        x, t = local(first.x).copy(), [local(v).copy() for v in first.t]
        x[j] = inside(x[j], scaled.lower[j], scaled.upper[j], t[0][j])
        # Where a sum is steep, that may be hopelessly far out.
        excess = self._excess(x)
        for _ in range(_MAX_RETREATS):
            nearer = x.copy()
            nearer[j] = (x[j] + local(near.x)[j]) / 2
            if excess <= _FAR_OUT or (less := self._excess(nearer)) > excess / 2:
                break
            x, excess = nearer, less
        for side, distances in zip(self.sides, t, strict=True):
            gaps = side.sign * (x[j] - local(side.bound)[j])
            distances[j] = np.where(local(side.present)[j], gaps, 1.0)
        y = self.rows.local(first.y).copy()
        y[-self._k :] = -local(first.z[0])[-self._k :] / self._of_slacks
        column = self.columns.vector
        return Iterate(self, column(x), self.rows.vector(y), [*map(column, t)], first.z)

    def interior(self, near: Iterate) -> Iterate:
        scaled = self.scaled
        x = inside(self.columns.local(near.x), scaled.lower, scaled.upper)
        t = self.at(moved := self.columns.vector(x)).t
        return Iterate(self, moved, near.y, t, [side.only(1.0) for side in self.sides])

    def least_excess(self) -> "_LeastExcess":
        return _LeastExcess(cast(StandardSums, self.without_objective()))

    def infeasibility_proof(self, y: Vector, x: Vector) -> Halt | None:
        """What no point can meet of the tangents, none can of the sums. The slopes have moved since
        y was found, which somewhat larger multipliers of the sums may make up for."""
        tangent, firmer = self._tangent(x), self.rows.local(y).copy()
        firmer[-self._k :] *= _FIRMER
        proof = StandardProgram.infeasibility_proof
        return proof(tangent, y, x) or proof(tangent, self.rows.vector(firmer), x)

    def verify(self, point: Iterate) -> Solution:
        return StandardProgram.verify(self._tangent(point.x), point)

    def consistent_at(self, x: Vector) -> Self:
        return self

    def optimality(self, point: Any) -> float:
        return NonlinearStandardForm.optimality(self, point)

    def _excess(self, x: Array) -> float:
        """How many times the worst sum exceeds its limit."""
        values, upper = self._sums_at(self.columns.vector(x)).values, self.sums.upper
        ratios = (values - upper) / (1 / self._scales + abs(upper))
        return float(np.where(np.isnan(ratios), np.inf, ratios).max())

    def _tangent(self, x: Vector) -> Self:
        twin, at = copy.copy(self), self._sums_at(x)
        twin.users, twin.A = self.sums.tangent(at), self._jacobian(at)  # type: ignore[assignment]
        twin.b = (self.values(x)[1] + twin.A @ x).copy()
        return twin

    def _restored(self, point: PrimalDual, ray: bool = False) -> PrimalDual:
        slopes = self.users.A.held[-self._k :]
        return self._sum_rows.restore(self._equalities.restore(point), ray, slopes)

    def _sums_at(self, x: Vector) -> SumsAt:
        entries = self._fixed.copy()
        entries[self._moving] = self.columns.local(x)[self._j] * self._units
        return self.sums.at(entries)

    def _shortfall(self, linear: Linearisation, at: SumsAt) -> Vector:
        values = np.zeros(self.rows.count)
        values[-self._k :] = self._factors * at.values
        return linear.shortfall - self.rows.vector(values)

    def _jacobian(self, at: SumsAt) -> WithSumRows:
        slopes = at.slopes[self._moving] * self._units * self._factors[self._i]
        J = root_rows(self.rows, self.columns, self._k, self._i, self._j, slopes)
        return WithSumRows(self.A, J)


class _LeastExcess(StandardSums):
    """Half the sum of the squared excesses over the limits, in place of the slacks' bounds.

    Where the limits cannot be met, Newton's method on `strict` has no point to tend to, so the
    tangents never settle. This problem has an optimum, and its multipliers are the proof.
    """

    def __init__(self, strict: StandardSums) -> None:
        vars(self).update(vars(strict))
        self._strict, self.tol = strict, 1e-14
        self._limits = self.scaled.lower[-self._k :]
        lower, *upper = strict.sides
        present = lower.present & ~self._on_slacks(np.ones(self._k, bool))
        self.sides = [
            BoundSide(1.0, od.where(present, lower.bound, 0.0).copy(), present.copy()),
            *upper,
        ]
        self.pairs = sum(od.sum(side.only(self.weights)) for side in self.sides)

    def model(self, x: Vector, y: Vector) -> Linearisation:
        model = super().model(x, y)
        excess = np.maximum(self._limits - self.columns.local(x)[-self._k :], 0)
        Q = _Hessian(None, (model.Q.diagonal + self._on_slacks(np.sign(excess))).copy())
        return model._replace(f=excess @ excess / 2, g=self._on_slacks(-excess), Q=Q)

    def mehrotras_point(self, near: Iterate, start_scale: float) -> Iterate:
        """The slacks' duals become their excesses, which is what they are at the optimum."""
        first = self._strict.mehrotras_point(self._strict.at(near.x), start_scale)
        x, k, lower = self.columns.local(first.x).copy(), self._k, self.sides[0]
        beyond = self._limits - self.columns.local(first.z[0])[-k:]
        x[-k:] = np.where(np.isfinite(beyond), beyond, x[-k:])
        t = [od.where(lower.present, first.t[0], 1.0), *first.t[1:]]
        z = [lower.only(first.z[0]), *first.z[1:]]
        return Iterate(self, self.columns.vector(x), first.y, t, z)

    def infeasibility_proof(self, y: Vector, x: Vector) -> Halt | None:
        return self._strict.infeasibility_proof(y, x)

    def _on_slacks(self, values: Array) -> Vector:
        return self.columns.vector(np.pad(values, (self.columns.count - self._k, 0)))
