"""Penalties for `minimize`. One of your own needs the same two methods: `value(x)`, and
`prox(x, step)`, the z that minimises step * value(z) + |z - x|^2 / 2."""

import math
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import InputError, ShapeError
from opdsl.solvers.interfaces.checks import epsilon
from opdsl.solvers.interfaces.options import FINITE_NOT_NEGATIVE, POSITIVE


class L1:
    """sum(weights |x|). `weights` is a number, or has one for each entry."""

    is_separable = True

    def __init__(self, weights: Any = 1.0) -> None:
        self.weights = _weights(weights)

    def value(self, x: Vector) -> float:
        if isinstance(self.weights, Vector) and len(self.weights) != len(x):
            raise ShapeError(f"L1 has {len(self.weights)} weights but x has {len(x)} entries")
        return od.sum(self.weights * abs(x))

    def prox(self, x: Vector, step: Any) -> Vector:
        return x - od.clip(x, -step * self.weights, step * self.weights)  # type: ignore[no-any-return]


class GroupNorm:
    """The sum over groups of weight * |x in the group|_2. `groups` has a label for each entry, and
    `weights` is a number, or has one for each label in ascending order."""

    def __init__(self, groups: Any, weights: Any = 1.0) -> None:
        import scipy.sparse

        if (groups := np.asarray(groups)).ndim != 1 or not groups.size:
            raise ShapeError(f"groups needs a label for each entry, not the shape {groups.shape}")
        labels, rows = np.unique(groups, return_inverse=True)
        members = scipy.sparse.csc_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)))
        self._members, self.weights = od.matrix(members), _weights(weights)
        if isinstance(self.weights, Vector) and len(self.weights) != len(labels):
            raise ShapeError(f"there are {len(labels)} groups but {len(self.weights)} weights")

    def value(self, x: Vector) -> float:
        if len(x) != (size := self._members.shape[1]):
            raise ShapeError(f"GroupNorm has {size} labels but x has {len(x)} entries")
        return od.sum(self.weights * od.sqrt(self._members @ x**2))

    def prox(self, x: Vector, step: float) -> Vector:
        lengths, cut = od.sqrt(self._members @ x**2), step * self.weights
        return x * (self._members.T @ od.where(lengths > cut, 1 - cut / lengths, 0.0))  # type: ignore[no-any-return]


class Simplex:
    """Keeps x >= 0 and sum(x) = total."""

    def __init__(self, total: float = 1.0) -> None:
        POSITIVE.check("the total of a Simplex", total)
        self.total = total

    def value(self, x: Vector) -> float:
        with od.fuse():
            error = abs(od.sum(x) - self.total) + od.norm(od.minimum(x, 0.0), math.inf)
        return 0.0 if error <= _slack(x) * self.total else math.inf

    def prox(self, x: Vector, step: float) -> Vector:
        """Michelot's method: the level that would suit the entries above the last level."""
        x = (x - od.max(x)).copy()  # or large entries would swallow the total
        level, last = -self.total, math.inf
        while True:
            with od.fuse():
                count, mass = od.sum(x > level), od.sum(od.where(x > level, x, 0.0))
            if not 0 < count < last:
                return od.maximum(x - level, 0.0)  # type: ignore[no-any-return]
            level, last = float((mass - self.total) / count), float(count)


class Ball:
    """Keeps |x|_2 <= radius."""

    def __init__(self, radius: float = 1.0) -> None:
        POSITIVE.check("the radius of a Ball", radius)
        self.radius = radius

    def value(self, x: Vector) -> float:
        return 0.0 if od.norm(x) <= (1 + _slack(x)) * self.radius else math.inf

    def prox(self, x: Vector, step: float) -> Vector:
        return x / max(1.0, od.norm(x) / self.radius)


def _slack(x: Vector) -> float:
    """For the rounding in a projection."""
    return math.sqrt(epsilon(x))


def _weights(given: Any) -> Any:
    if np.ndim(given) == 0:
        FINITE_NOT_NEGATIVE.check("a weight", given := np.asarray(given).item())
        return float(given)
    if not od.all(od.isfinite(weights := od.vector(given, dtype=float)) & (weights >= 0)):
        raise InputError("every weight must be a finite number, 0 or more")
    return weights
