"""The augmented system of an interior-point method, for matrices that follow a tree."""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.ldl import LDL
from opdsl.structured.elimination import Unknowns
from opdsl.structured.fronts import Fronts
from opdsl.structured.matrix import NestedMatrix
from opdsl.vectors import Vector


class AugmentedSystem:
    """[[-Q - diag(theta_x), A'], [A, diag(theta_y)]] (Gondzio and Grothey, (10)).

    All that a rank holds alone is one sparse LDL', so any number of small nodes take one compiled
    call. It leaves a Schur complement on the unknowns that join the ranks. Making one analyses the
    pattern, once, and is collective.
    """

    def __init__(self, A: NestedMatrix, Q: NestedMatrix | None) -> None:
        self._rows, self._columns = A.rows, A.columns
        nesting, n = A.rows.nesting, A.columns.count
        K, self._of_Q = _lower_triangle(A.counted, None if Q is None else Q.counted)
        self._values, self._curvatures = K.data, K.data[self._of_Q]
        unknowns = Unknowns(K, A.columns, A.rows)
        size, order, kept = unknowns.count, unknowns.order, unknowns.kept
        with nesting.comm.together():
            self._factor = LDL(size, K.indptr, K.indices, unknowns.is_column, order, kept)
        self._work, self._fronts = np.empty(size), None
        self._x, self._y = self._work[:n], self._work[n:]
        effort = np.array([self._factor.flops, self._factor.entries + size], float)
        if nesting.tiers > 1:
            common = order[size - kept :]
            self._fronts = Fronts(nesting, nesting.held[unknowns.nodes[common]], common < n)
            self._elsewhere = np.flatnonzero(~np.concatenate([A.columns.counted, A.rows.counted]))
            self._is_common = np.isin(self._elsewhere, common)
            nesting.comm.allreduce(effort)
        self.flops, self.entries = effort.tolist()

    def factorise(self, theta_x: Vector, theta_y: Any, floor: float, curved: bool = True) -> int:
        """Gives the number of pivots on this rank that were too small, or of the wrong sign, and
        were replaced. Unless `curved`, Q is left out."""
        np.negative(self._columns.local(theta_x), out=self._x)
        self._y[:] = self._rows.local(theta_y) if isinstance(theta_y, Vector) else theta_y
        self._values[self._of_Q] = self._curvatures if curved else 0.0
        if self._fronts is None:
            return self._factor.factorise(self._values, self._work, floor)  # type: ignore[no-any-return]
        # What another rank counts adds nothing to a front, and otherwise solves to zero here.
        signs = np.where(self._elsewhere < len(self._x), -1.0, 1.0)
        self._work[self._elsewhere] = np.where(self._is_common, 0.0, signs * max(floor, 1.0))
        replaced: int = self._factor.factorise(self._values, self._work, floor)
        return replaced + self._fronts.factorise(self._factor.schur, floor)

    def solve(self, bx: Vector, by: Vector) -> tuple[Vector, Vector]:
        columns, rows = self._columns, self._rows
        x, y = columns.blank(), rows.blank()
        if self._fronts is None:
            self._factor.solve_halves(columns.local(bx), rows.local(by), x.array, y.array)
        else:
            self._x[:], self._y[:] = columns.local(bx), rows.local(by)
            self._work[self._elsewhere] = 0
            self._factor.backward(self._fronts.solve(self._factor.forward(self._work)), self._work)
            self._work[self._elsewhere] = 0
            x.array[:], y.array[:] = columns.combine(self._x), rows.combine(self._y)
        return columns.filled(x), rows.filled(y)


def _lower_triangle(A: Any, Q: Any) -> tuple[Any, Array]:
    """[[-Q, .], [A, 0]] by columns, with every diagonal entry, and where Q's entries lie in it."""
    import scipy.sparse

    m, n = A.shape
    diagonal, entries = np.arange(n + m, dtype=A.indices.dtype), A.tocoo()
    parts = [(diagonal, diagonal, np.zeros(n + m)), (n + entries.row, entries.col, entries.data)]
    if Q is not None:
        entries = Q.tocoo()
        is_below = entries.row > entries.col
        parts.insert(1, (entries.row[is_below], entries.col[is_below], -entries.data[is_below]))
        parts[0][2][:n] = -Q.diagonal()
    i, j, values = map(np.concatenate, zip(*parts, strict=True))
    K = scipy.sparse.csc_array((values, (i, j)), shape=(n + m, n + m))
    return K, np.flatnonzero((K.indices < n) & (K.data != 0))
