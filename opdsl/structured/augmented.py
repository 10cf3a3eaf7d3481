"""The augmented system of an interior-point method, for matrices that follow a tree."""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.ldl import LDL
from opdsl.language.vectors import Vector
from opdsl.structured.batched_leaves import Remainder, levels_of
from opdsl.structured.elimination import Unknowns
from opdsl.structured.segmented_scan import Scan
from opdsl.structured.shared_schur import Fronts
from opdsl.structured.tree_matrix import NestedMatrix


class AugmentedSystem:
    """[[-Q - diag(theta_x), A'], [A, diag(theta_y)]] (Gondzio and Grothey, (10)).

    Like leaves go in batches. All else that a rank holds alone is one sparse LDL', so any number
    of small nodes take few compiled calls. That leaves a Schur complement on the unknowns that join
    the ranks. Making one analyses the pattern, once, and is collective. Without a tree, the
    `order` of an earlier one with this pattern saves most of that.
    """

    def __init__(self, A: NestedMatrix, Q: NestedMatrix | None, order: Array | None = None) -> None:
        self._rows, self._columns, nesting = A.rows, A.columns, A.rows.nesting
        K = self.load(A, Q)
        unknowns = Unknowns(K, A.columns, A.rows, order)
        self.order = unknowns.order
        private, kept = len(nesting.held) - len(nesting.shared), unknowns.kept
        left = Remainder(K, A.columns.count, unknowns.nodes, private, unknowns.order)
        is_counted = np.concatenate([A.columns.counted, A.rows.counted])
        self._levels = [] if nesting.is_single else list(levels_of(left))
        in_first = is_counted[self._levels[0].kept] if self._levels else is_counted
        self._counted_elsewhere = np.flatnonzero(~in_first)
        for level in self._levels:
            left, is_counted = level.left, is_counted[level.kept]
        size, self._n = len(left.order), left.n
        with nesting.comm.together():
            negative = np.arange(size) < left.n
            self._factor = LDL(size, left.K.indptr, left.K.indices, negative, left.order, kept)
        effort = np.array([self._factor.flops, self._factor.entries], float)
        for batch in (batch for level in self._levels for batch in level.batches):
            effort += batch.flops, batch.entries
        self._fronts = None
        if nesting.tiers > 1:
            common = left.order[size - kept :]
            nodes, groups = nesting.held[left.nodes[common]], nesting.groups
            with nesting.comm.together():
                self._fronts = Fronts(nesting, groups, nodes, negative[common])
            self._elsewhere = np.flatnonzero(~is_counted)
            # What another rank counts adds nothing to a front, and otherwise solves to zero here.
            signs = np.where(negative[self._elsewhere], -1.0, 1.0)
            self._idle_pivots = np.where(np.isin(self._elsewhere, common), 0.0, signs)
            spreads = A.columns, A.rows
            self._counts_shared = np.concatenate([s.counted[s.alone :] for s in spreads])
            nodes = np.concatenate([s.shared_nodes for s in spreads])
            self._scan = Scan(nesting, np.arange(len(nodes)), nodes)
            nesting.comm.allreduce(effort)
        self.flops, self.entries = effort.tolist()

    def load(self, A: NestedMatrix, Q: NestedMatrix | None) -> Any:
        """Take new values for the same patterns. Gives the lower triangle."""
        K, self._of_Q = _lower_triangle(A.counted, None if Q is None else Q.counted)
        self._values, self._curvatures = K.data, K.data[self._of_Q]
        self._is_curved: bool | None = None
        return K

    def factorise(self, theta_x: Vector, theta_y: Any, floor: float, curved: bool = True) -> int:
        """Gives the number of pivots on this rank that were too small, or of the wrong sign, and
        were replaced. Unless `curved`, Q is left out."""
        negated = -theta_x
        x, y = self._columns.local(negated), theta_y
        y = self._rows.local(y) if isinstance(y, Vector) else np.full(self._rows.count, float(y))
        values, replaced, is_new = self._values, 0, curved != self._is_curved
        if is_new:
            values[self._of_Q], self._is_curved = self._curvatures if curved else 0.0, curved
        for level in self._levels:
            if is_new or level is not self._levels[0]:
                level.load(values)
            replaced += level.factorise(x, y, floor)
            values, (x, y) = level.left.K.data, np.split(level.rest_of(x, y), [level.left.n])
        diagonal = np.concatenate([x, y])
        if self._fronts is None:
            return replaced + self._factor.factorise(values, diagonal, floor)
        diagonal[self._elsewhere] = self._idle_pivots * max(floor, 1.0)
        replaced += self._factor.factorise(values, diagonal, floor)
        return replaced + self._fronts.factorise(self._factor.schur, floor)

    def solve(self, bx: Vector, by: Vector) -> tuple[Vector, Vector]:
        columns, rows = self._columns, self._rows
        x, y = columns.blank(), rows.blank()
        if self._levels or self._fronts:
            self._solve(columns.local(bx), rows.local(by), x.array, y.array)
        else:
            self._factor.solve_halves(columns.local(bx), rows.local(by), x.array, y.array)
        return columns.filled(x), rows.filled(y)

    def _solve(self, bx: Array, by: Array, x: Array, y: Array) -> None:
        levels = self._levels
        rests = [levels[0].rest_of(bx, by) if levels else np.concatenate([bx, by])]
        if self._fronts:  # a right-hand side counts once
            rests[0][self._counted_elsewhere] = 0
        for k, level in enumerate(levels):
            if k:
                bx, by = np.split(rests[-1], [levels[k - 1].left.n])
                rests.append(level.rest_of(bx, by))
            level.forward(bx, by, rests[-1])
        b = rests[-1]
        if self._fronts:
            self._factor.backward(self._fronts.solve(self._factor.forward(b)), b)
        else:
            self._factor.solve(b, b)
        for k in reversed(range(len(levels))):
            halves = np.split(rests[k - 1], [levels[k - 1].left.n]) if k else (x, y)
            levels[k].backward(rests[k], *halves)
        if not levels:
            x[:], y[:] = b[: self._n], b[self._n :]
        if self._fronts:
            x, y = x[self._columns.alone :], y[self._rows.alone :]
            shared = self._scan.add_up(np.concatenate([x, y]) * self._counts_shared)
            x[:], y[:] = shared[: len(x)], shared[len(x) :]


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
