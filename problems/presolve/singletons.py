"""Linear rows with one variable that is not fixed, which are bounds in disguise."""

from typing import Any, NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array

ROUNDING = 1e-12


class Tightened(NamedTuple):
    """Rows with one entry that became the lower bounds of their columns, or the upper."""

    sign: float
    rows: Array
    columns: Array
    entries: Array

    def duals(self, z: Array) -> Array:
        """Of those bounds."""
        return self.sign * np.maximum(self.sign * z[self.columns], 0)


def tighten(
    lower: Array, upper: Array, rows: Array, columns: Array, entries: Array, *ends: Array
) -> tuple[Array, list[Tightened]]:
    """Move the rows ends[0] <= entries * x[columns] <= ends[1] into the bounds, in place. Gives
    the rows that were taken: those that contradict stay, and the method finds a certificate."""
    new_lower, new_upper = lower.copy(), upper.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        low, high = np.sort(np.array(ends) / entries, axis=0)
        np.maximum.at(new_lower, columns, low)
        np.minimum.at(new_upper, columns, high)
        gap = new_upper[columns] - new_lower[columns]
        rounding = ROUNDING * np.minimum(abs(new_lower[columns]), abs(new_upper[columns]))
    is_taken = (gap >= -rounding) & (gap > -np.inf)

    tightened = []
    for sign, own_end, old, new in (1.0, low, lower, new_lower), (-1.0, high, upper, new_upper):
        binds = np.flatnonzero(is_taken & (own_end == new[columns]) & (own_end != old[columns]))
        binds = binds[np.unique(columns[binds], return_index=True)[1]]
        tightened.append(Tightened(sign, rows[binds], columns[binds], entries[binds]))
    closed = columns[is_taken & (gap <= rounding) & (gap < np.inf)]
    new_lower[closed] = new_upper[closed] = new_lower[closed].clip(lower[closed], upper[closed])
    taken = columns[is_taken]
    lower[taken], upper[taken] = new_lower[taken], new_upper[taken]
    return rows[is_taken], tightened


class Singletons:
    """The bounds of a model after such rows have moved to their variables, and become free."""

    def __init__(self, model: Any, rows: Array, columns: Array) -> None:
        is_fixed = model.lower == model.upper
        x = np.where(is_fixed, model.lower, 0.0)
        counts = np.bincount(rows, ~is_fixed[columns], len(model.row_lower))
        places = np.flatnonzero(((counts == 1) & model.linear_rows)[rows] & ~is_fixed[columns])
        i, j = rows[places], columns[places]
        a, offsets = (model.jacobian(x)[places], model.values(x)[1][i]) if len(i) else (x[j], x[j])
        is_usable = (a != 0) & np.isfinite(a + offsets)
        i, j, a, offsets = (v[is_usable] for v in (i, j, a, offsets))
        self.lower, self.upper, self.row_lower, self.row_upper = (
            v.astype(float) for v in (model.lower, model.upper, model.row_lower, model.row_upper)
        )
        ends = self.row_lower[i] - offsets, self.row_upper[i] - offsets
        taken, self._tightened = tighten(self.lower, self.upper, i, j, a, *ends)
        self.row_lower[taken], self.row_upper[taken] = -np.inf, np.inf

    def row_duals(self, y: Array, z: Array) -> Array:
        """y, after each row has taken back the dual of the bound that it set."""
        y = y.copy()
        for side in self._tightened:
            y[side.rows] += side.duals(z) / side.entries
        return y
