"""Linear rows with one variable that is not fixed, which are bounds in disguise."""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array


class Singletons:
    """The bounds of a model after such rows have moved to their variables, and become free."""

    def __init__(self, model: Any, rows: Array, columns: Array) -> None:
        is_fixed = model.lower == model.upper
        x = np.where(is_fixed, model.lower, 0.0)
        counts = np.bincount(rows, ~is_fixed[columns], len(model.row_lower))
        places = np.flatnonzero(((counts == 1) & model.linear_rows)[rows] & ~is_fixed[columns])
        i, j = rows[places], columns[places]
        a, offsets = (model.jacobian(x)[places], model.values(x)[1][i]) if len(i) else (x[j], x[j])
        with np.errstate(all="ignore"):
            ends = (model.row_lower[i] - offsets) / a, (model.row_upper[i] - offsets) / a
        low, high = np.minimum(*ends), np.maximum(*ends)
        is_usable = (a != 0) & np.isfinite(a + offsets) & (low < np.inf) & (high > -np.inf)

        self.lower, self.upper = model.lower.astype(float), model.upper.astype(float)
        np.maximum.at(self.lower, j[is_usable], low[is_usable])
        np.minimum.at(self.upper, j[is_usable], high[is_usable])
        crossed = self.lower > self.upper  # these stay rows, and the method finds them infeasible
        self.lower[crossed], self.upper[crossed] = model.lower[crossed], model.upper[crossed]
        is_usable &= ~crossed[j]

        self.row_lower, self.row_upper = (
            model.row_lower.astype(float),
            model.row_upper.astype(float),
        )
        self.row_lower[i[is_usable]], self.row_upper[i[is_usable]] = -np.inf, np.inf
        self._owners = []  # for each side: the rows that set a bound, their variables and factors
        for is_tightest in (
            (low == self.lower[j]) & (low > model.lower[j]),
            (high == self.upper[j]) & (high < model.upper[j]),
        ):
            chosen = np.flatnonzero(is_usable & is_tightest)
            chosen = chosen[np.unique(j[chosen], return_index=True)[1]]
            self._owners.append((i[chosen], j[chosen], a[chosen]))

    def row_duals(self, y: Array, z: Array) -> Array:
        """y, after each row has taken back the dual of the bound that it set."""
        y = y.copy()
        for (i, j, a), side in zip(self._owners, (np.maximum, np.minimum), strict=True):
            y[i] += side(z[j], 0.0) / a
        return y
