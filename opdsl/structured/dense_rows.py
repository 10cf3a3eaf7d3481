"""A few rows beside a factorised augmented system (Gondzio and Grothey, 5.1)."""

from collections.abc import Callable

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.language.vectors import Vector


class DenseRows:
    """[[K, G'], [G, diag(corner)]], where `solve` is with K and the k `rows` of G use only its
    variables. It costs k solves and a k x k Schur complement. `zero` is like K's rows."""

    def __init__(
        self,
        solve: Callable[[Vector, Vector], tuple[Vector, Vector]],
        rows: list[Vector],
        corner: Array,
        zero: Vector,
    ) -> None:
        self._rows, self._responses = rows, [solve(row, zero) for row in rows]
        schur = np.diag(corner) - [[float(g @ v) for v, _ in self._responses] for g in rows]
        self._scales = np.sqrt(abs(schur.diagonal()))
        with np.errstate(invalid="ignore"):  # rows that are alike make it singular to rounding
            self._schur = schur / np.outer(self._scales, self._scales) + 1e-14 * np.eye(len(rows))

    def corrected(self, x: Vector, y: Vector, right: Array) -> tuple[Vector, Vector, Array]:
        """From the solution with K alone, that with the rows, whose right-hand side is given."""
        right, duals = right - [float(g @ x) for g in self._rows], np.full_like(right, np.nan)
        if np.isfinite(self._schur).all():
            duals = np.linalg.solve(self._schur, right / self._scales) / self._scales
        for dual, (vx, vy) in zip(duals.tolist(), self._responses, strict=True):
            x, y = x - dual * vx, y - dual * vy
        return x, y, duals
