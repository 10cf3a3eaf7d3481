"""Presolve: numbers that would cost the method its precision."""

from dataclasses import replace

import numpy as np

from opdsl.problems.presolve.balancing import residuals
from opdsl.problems.presolve.share import LocalProgram, PrimalDual
from opdsl.structured.tree_matrix import NestedMatrix

_DUST, _LEAST_REAL = 1e-15, 1e-9
_UNEXPLAINED = 6.0  # binary digits
_FAR = 1e5


def without_dust(program: LocalProgram) -> LocalProgram:
    """Entries like 4e-17 that lie far below all others are the rounding of a zero, unless other
    units would explain them. The answer is still judged with them."""
    held = program.A.held
    sizes = abs(held.data)
    unit = min(1.0, sizes.max(initial=0.0))
    is_dust = sizes <= _DUST * unit
    if not is_dust.any() or (sizes[~is_dust] < _LEAST_REAL * unit).any():
        return program
    if not (residuals(program)[is_dust] < -_UNEXPLAINED).any():
        return program
    held = held.copy()
    held.data[is_dust] = 0
    held.eliminate_zeros()
    return replace(program, A=NestedMatrix(held, program.rows, program.columns))


class Shifted:
    """Variables whose bounds lie far from 0, as times do, count from the nearer one."""

    def __init__(self, original: LocalProgram) -> None:
        origin = np.clip(0.0, original.lower, original.upper)
        self._origin, self.reduced = np.where(abs(origin) > _FAR, origin, 0.0), original
        if original.columns.nesting.anywhere(self._origin.any()):
            origin = self._origin
            g, h = original.gradient(origin), original.A.row_sums(origin)
            self.reduced = replace(
                original,
                c=g,
                constant=original.constant + original.columns.dot((original.c + g) / 2, origin),
                row_lower=original.row_lower - h,
                row_upper=original.row_upper - h,
                lower=original.lower - origin,
                upper=original.upper - origin,
            )

    def reduce(self, point: PrimalDual) -> PrimalDual:
        return point._replace(x=point.x - self._origin)

    def restore(self, point: PrimalDual, ray: bool = False) -> PrimalDual:
        return point if ray else point._replace(x=point.x + self._origin)
