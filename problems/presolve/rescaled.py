"""Scaling a program that each rank holds whole, for a method that takes only products."""

import math
from dataclasses import replace

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.presolve import balancing
from opdsl.problems.presolve.share import LocalProgram, PrimalDual
from opdsl.structured.tree_matrix import NestedMatrix

_RUIZ_PASSES = 8


class Rescaled:
    """Ruiz's passes bring the largest entry of each row and column near 1. Pock and Chambolle's
    pass then makes the 2-norm of A at most 1. Last, the costs and the right-hand sides get one
    size. The objective keeps its value."""

    def __init__(self, original: LocalProgram) -> None:
        entries, (r, s) = original.A.held.tocoo(), balancing.scales(original, unit_free=True)
        for gather in [np.maximum] * _RUIZ_PASSES + [np.add]:
            sizes = abs(entries.data) * r[entries.row] * s[entries.col]
            for factors, places in (r, entries.row), (s, entries.col):
                gather.at(norms := np.zeros(len(factors)), places, sizes)
                factors /= np.sqrt(np.where(norms > 0, norms, 1.0))
        nearest = np.clip(0, original.row_lower, original.row_upper) * r
        costs, sides = (math.sqrt((v * v).sum()) for v in (original.c * s, nearest))
        unit = math.sqrt(sides / costs) if costs and sides else 1.0
        self._r, self._s = r, s = r / unit, s * unit
        self.reduced = replace(
            original,
            c=original.c * s,
            Q=original.Q and _scaled(original.Q, s, s),
            A=_scaled(original.A, r, s),
            row_lower=original.row_lower * r,
            row_upper=original.row_upper * r,
            lower=original.lower / s,
            upper=original.upper / s,
        )

    def reduce(self, point: PrimalDual) -> PrimalDual:
        return PrimalDual(point.x / self._s, point.y / self._r, point.z * self._s)

    def restore(self, point: PrimalDual, ray: bool = False) -> PrimalDual:
        return PrimalDual(point.x * self._s, point.y * self._r, point.z / self._s)


def _scaled(M: NestedMatrix, r: Array, s: Array) -> NestedMatrix:
    held = M.held
    return M.with_values(held.data * (np.repeat(r, np.diff(held.indptr)) * s[held.indices]))
