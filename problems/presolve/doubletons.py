"""Presolve: a variable that is only in one row, beside one other variable, follows that one."""

from dataclasses import replace

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.presolve.share import LocalProgram, PrimalDual


class Doubletons:
    """The row a x_j + b x_k holds with equality: it is an equation, or the cost of x_j presses it
    there before x_j can reach its own bound. So x_j = (level - b x_k) / a.

    In `reduced` x_j is fixed at zero, its cost has gone to x_k, and its bounds to the row.
    """

    def __init__(self, original: LocalProgram) -> None:
        A, held = original.A, original.A.held
        pattern = A.with_values(np.ones(held.nnz))
        is_lone = pattern.column_sums(np.ones(A.rows.count)) == 1
        is_lone &= original.lower < original.upper
        if original.Q is not None:
            Q = original.Q.with_values(np.ones(original.Q.held.nnz))
            is_lone &= Q.row_sums(np.ones(A.columns.count)) == 0
        is_pair = pattern.row_sums(np.ones(A.columns.count)) == 2
        rows = np.flatnonzero(is_pair & (np.diff(held.indptr) == 2))
        first = held.indptr[rows]
        is_second = is_lone[held.indices[first + 1]]
        j, k = held.indices[first + is_second], held.indices[first + ~is_second]
        a, b = held.data[first + is_second], held.data[first + ~is_second]
        node = A.rows.nodes[rows]  # within one node, so that all its holders do the same
        fits = is_lone[j] & (A.columns.nodes[j] == node) & (A.columns.nodes[k] == node)
        fits &= (abs(a) > 1e-4 * abs(b)) & (b != 0)
        rows, j, k, a, b = rows[fits], j[fits], k[fits], a[fits], b[fits]

        price, low, high = original.c[j] / a, original.row_lower[rows], original.row_upper[rows]
        level = np.where(price > 0, low, high)
        with np.errstate(invalid="ignore"):
            # The limits that the bounds of x_j put on b x_k, and those that its own do.
            least, most = _in_order(level - a * original.lower[j], level - a * original.upper[j])
            own_least, own_most = _in_order(b * original.lower[k], b * original.upper[k])
        to_low = (low < high) & (price > 0) & (own_most <= most)
        to_high = (low < high) & (price < 0) & (own_least >= least)
        taken = np.isfinite(level) & ((low == high) | to_low | to_high)
        least[to_high], most[to_low] = -np.inf, np.inf
        self._taken = rows, j, k, a, b, level, price = [
            v[taken] for v in (rows, j, k, a, b, level, price)
        ]

        c, lower, upper, row_lower, row_upper = (
            getattr(original, name).copy()
            for name in ("c", "lower", "upper", "row_lower", "row_upper")
        )
        np.subtract.at(c, k, price * b)
        c[j] = lower[j] = upper[j] = 0
        row_lower[rows], row_upper[rows] = least[taken], most[taken]
        paid = np.zeros(A.rows.count)
        paid[rows] = price * level
        constant = original.constant + A.rows.dot(paid, np.ones(len(paid)))
        bounds = {"lower": lower, "upper": upper, "row_lower": row_lower, "row_upper": row_upper}
        self.reduced = replace(original, c=c, constant=constant, **bounds)

    def reduce(self, point: PrimalDual) -> PrimalDual:
        rows, *_, price = self._taken
        point.y[rows] -= price
        return point

    def restore(self, point: PrimalDual, ray: bool = False) -> PrimalDual:
        rows, j, k, a, b, level, price = self._taken
        point.x[j] = ((0.0 if ray else level) - b * point.x[k]) / a
        point.y[rows] += 0.0 if ray else price
        return point


def _in_order(one: Array, other: Array) -> tuple[Array, Array]:
    return np.minimum(one, other), np.maximum(one, other)
