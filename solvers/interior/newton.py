"""The Newton equations at one iterate, reduced to the augmented system (Gondzio and Grothey, 2)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interior.refinement import AugmentedSolver, Pair, Regularisation
from opdsl.solvers.interior.standard_form import Direction, Iterate


class Aim(NamedTuple):
    """What a full step is to reach: the `products` t z for each side, and the shares of the primal
    and the dual infeasibility that it removes."""

    products: Sequence[Vector | float]
    primal: float = 1.0
    dual: float = 1.0


class Newton:
    """Factorises once, and then gives a direction for any aim. It solves

    A dx = xi_p,   Q dx - A'dy - sum(sign dz) = -xi_d,   dt - sign dx = xi_t,
    z dt + t dz = products - t z.
    """

    def __init__(self, point: Iterate, regularisation: Regularisation) -> None:
        self.point, self.regularisation = point, regularisation
        self._sides = [*zip(point.form.sides, point.t, point.z, point.xi_t, strict=True)]
        ratios = [z / t for _, t, z, _ in self._sides] or [od.zeros_like(point.x)]
        self.solver = AugmentedSolver(point, sum(ratios[1:], ratios[0]), regularisation)

    def direction(self, aim: Aim) -> Direction:
        b = Pair(*map(od.Vector.copy, self._reduced(aim)))
        d = self.solver.solve(b)
        if self.regularisation.is_critical:
            d = self.solver.checked(b, d)
        return completed(self.point, d.x, d.y, aim.products, aim.primal)

    def is_accurate(self, d: Direction, aim: Aim, reached: Iterate, share: float) -> bool:
        """Mostly the infeasibility that the step `reached` tells, which spares the products."""
        point, (primal, dual), (wx, wy) = self.point, d.steps(share), self.solver.weights
        rows = reached.row_error - (1 - primal * aim.primal) * point.row_error
        stationarity = reached.dual_error - (1 - dual * aim.dual) * point.dual_error
        if point.model.Q is not None and wx * stationarity > 0.3 * dual:
            # Unequal steps leave a part of Q dx.
            stationarity -= abs(1 - dual / primal) * od.norm(reached.model.g - point.model.g)
        if wy * rows <= 0.3 * primal and wx * stationarity <= 0.3 * dual:
            return True
        return self.solver.error_of(self._reduced(aim), Pair(d.x, d.y)) <= 1

    def _reduced(self, aim: Aim) -> Pair:
        bx = aim.dual * self.point.xi_d
        for (side, t, z, xi_t), product in zip(self._sides, aim.products, strict=True):
            bx = bx - side.sign * (side.only(product - aim.primal * z * xi_t) / t - z)
        return Pair(bx, aim.primal * self.point.xi_p)


def completed(
    point: Iterate, dx: Vector, dy: Vector, products: Sequence[Vector | float], share: float = 0.0
) -> Direction:
    """With the changes of t and z that reach the `products`, and remove a `share` of xi_t."""
    dt, dz, falls = [], [], []
    sides = zip(point.form.sides, point.t, point.z, point.xi_t, products, strict=True)
    with od.fuse():
        for side, t, z, xi_t, product in sides:
            dt.append((side.only(side.sign * dx) + share * xi_t).copy())
            dz.append((side.only(product - z * dt[-1]) / t - z).copy())
            falls += [_steepest_fall(t, dt[-1]), _steepest_fall(z, dz[-1])]
    rates = [*map(float, falls)]
    return Direction(dx, dy, dt, dz, *(1 / max([1e-8, *rates[k::2]]) for k in (0, 1)))


def _steepest_fall(v: Vector, dv: Vector) -> float:
    return od.norm(od.where(dv < 0, dv / v, 0.0), math.inf)
