"""A light presolve: fixed variables, rows with one entry, and rows that cannot bind."""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.presolve.share import LocalProgram, PrimalDual
from opdsl.problems.presolve.singletons import ROUNDING, Tightened, tighten
from opdsl.structured.tree_layout import TreeLayout
from opdsl.structured.tree_matrix import NestedMatrix

_ROUNDS = 10
_FAR = 1e150  # stands for an infinite bound, which a product could not multiply by zero


class RowsAndBounds:
    """`reduced` has the solutions of `original`. Nothing is decided here: rows that contradict
    each other stay, so that the method finds a certificate for them. Collective."""

    def __init__(self, original: LocalProgram) -> None:
        self.original, A = original, original.A
        self._lower, self._upper = original.lower.copy(), original.upper.copy()
        self._rounds: list[list[Tightened]] = []
        self.kept_rows = np.ones(A.rows.count, bool)
        pattern = A.with_values((A.held.data != 0).astype(float))
        self._fix()
        for _ in range(_ROUNDS):
            is_single = self.kept_rows & (pattern.row_sums(self.kept_columns.astype(float)) == 1)
            if not A.rows.nesting.anywhere(is_single.any()):
                break
            self._rounds.append(self._tighten(np.flatnonzero(is_single)))
            before = self.kept_columns.sum()
            self._fix()
            if not A.rows.nesting.anywhere(self.kept_columns.sum() < before):
                break
        self._drop_idle_rows()
        drops = not (self.kept_rows.all() and self.kept_columns.all())
        self._keeps_all = not A.rows.nesting.anywhere(drops)
        self.reduced = original if self._keeps_all else self._reduced()

    def reduce(self, point: PrimalDual) -> PrimalDual:
        columns = self.kept_columns
        return PrimalDual(point.x[columns], point.y[self.kept_rows], point.z[columns])

    def restore(self, point: PrimalDual, ray: bool = False) -> PrimalDual:
        original = self.original
        if self._keeps_all:
            return PrimalDual(*map(np.copy, point))
        x = np.zeros_like(self._fixed) if ray else self._fixed.copy()
        y = np.zeros(len(self.kept_rows))
        x[self.kept_columns], y[self.kept_rows] = point.x, point.y
        z = (0.0 if ray else original.gradient(x)) - original.A.column_sums(y)
        z[self.kept_columns] = point.z
        for tightened in reversed(self._rounds):
            change, before = np.zeros_like(y), z.copy()
            moved = [side.duals(z) for side in tightened]
            for (_, rows, _, entries), duals in zip(tightened, moved, strict=True):
                change[rows] += duals / entries
            y += change
            z -= original.A.column_sums(change)
            for _, _, columns, _ in tightened:  # exactly, since a sign may have no bound behind it
                z[columns] = before[columns]
            for (_, _, columns, _), duals in zip(tightened, moved, strict=True):
                z[columns] -= duals
        return PrimalDual(x, y, z)

    def _fix(self) -> None:
        self.kept_columns = self._lower < self._upper
        self._fixed = np.where(self.kept_columns, 0.0, self._lower)
        A = self.original.A
        self._is_shifted = A.rows.nesting.anywhere(self._fixed.any())
        self._offset = A.row_sums(self._fixed) if self._is_shifted else np.zeros(A.rows.count)

    def _tighten(self, rows: Array) -> list[Tightened]:
        original = self.original
        found = original.A.held[rows].tocoo()
        rows, columns = rows[found.row], found.col
        # Within one node, so that all its holders do the same.
        own = original.rows.nodes[rows] == original.columns.nodes[columns]
        own &= self.kept_columns[columns] & (found.data != 0)
        rows, columns, entries = rows[own], columns[own], found.data[own]
        ends = [(bound - self._offset)[rows] for bound in (original.row_lower, original.row_upper)]
        taken, tightened = tighten(self._lower, self._upper, rows, columns, entries, *ends)
        self.kept_rows[taken] = False
        return tightened

    def _drop_idle_rows(self) -> None:
        original, A = self.original, self.original.A
        positive, negative = (A.with_values(f(A.held.data, 0)) for f in (np.maximum, np.minimum))
        lower, upper = self._lower.clip(-_FAR), self._upper.clip(None, _FAR)
        least = positive.row_sums(lower) + negative.row_sums(upper)
        most = positive.row_sums(upper) + negative.row_sums(lower)
        terms = original.magnitudes.row_sums(abs(self._fixed)) if self._is_shifted else 0.0
        slack = ROUNDING * (1 + terms)
        is_free = np.isinf(original.row_lower), np.isinf(original.row_upper)
        is_above = is_free[0] | ((least >= original.row_lower - slack) & (least > -1e-50 * _FAR))
        is_below = is_free[1] | ((most <= original.row_upper + slack) & (most < 1e-50 * _FAR))
        self.kept_rows &= ~(is_above & is_below)

    def _reduced(self) -> LocalProgram:
        original, kept_rows, kept = self.original, self.kept_rows, self.kept_columns
        rows, columns = original.rows.chosen(kept_rows), original.columns.chosen(kept)
        g, Q = original.gradient(self._fixed), original.Q
        return LocalProgram(
            c=g[kept],
            Q=None if Q is None else part_of(Q.held, kept, kept, columns, columns),
            constant=original.constant + original.columns.dot((original.c + g) / 2, self._fixed),
            A=part_of(original.A.held, kept_rows, kept, rows, columns),
            row_lower=(original.row_lower - self._offset)[kept_rows],
            row_upper=(original.row_upper - self._offset)[kept_rows],
            lower=self._lower[kept],
            upper=self._upper[kept],
        )


def part_of(
    M: Any, kept_rows: Array, kept: Array, rows: TreeLayout, columns: TreeLayout
) -> NestedMatrix:
    M = M if kept_rows.all() else M[np.flatnonzero(kept_rows)]
    return NestedMatrix(M if kept.all() else M[:, np.flatnonzero(kept)], rows, columns)
