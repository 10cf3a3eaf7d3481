"""Laying the blocks of A and Q out on one elimination tree, and that on the ranks (Gondzio and
Grothey, 3.4 and 6.1)."""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.kernels.ldl.routine import offset_type
from opdsl.kernels.products.sparse import offsets_of
from opdsl.language.creation import vector
from opdsl.language.vectors import Vector
from opdsl.mpi.comm import Communicator
from opdsl.mpi.same_data import require_same
from opdsl.structured.entries import Entries, multiplied_out, of_leaves
from opdsl.structured.outline import Leaf, LowRank, Outline, Part
from opdsl.structured.rank_tree import Nesting
from opdsl.structured.tree_layout import TreeLayout
from opdsl.structured.tree_matrix import NestedMatrix, asymmetric_entry


class Placement:
    """This rank's `A` and `Q`. The places say which of the user's rows and columns it holds.

    A low-rank term U W V' has auxiliary variables t, with rows V'x - t = 0, whose places are -1.
    It then stands in A as U W t, or in Q as t'W t, if `sense` * W is not negative. Collective.
    """

    def __init__(self, A: Part, Q: Part | None, comm: Communicator, sense: float = 1.0) -> None:
        self.shape = m, n = A.shape
        with comm.together():
            a, q = Outline.of(A), Outline((n, n)) if Q is None else Outline.of(Q)
            tree = _Tree(a, q)
            in_A, in_Q = (of_leaves([f for f in o.leaves if not f.block.is_lazy]) for o in (a, q))
            squares = [term for term in q.low_ranks if _is_square(term, sense)]
            others = (term for term in q.low_ranks if not _is_square(term, sense))
            in_Q = Entries.joined([in_Q, *map(multiplied_out, others)])
            tree.join(tree.rows, in_A, a.leaves)
            tree.join(tree.columns, in_Q, q.leaves)
            for_A, for_Q = tree.add_auxiliaries(a.low_ranks, squares)
        require_same(comm, A=(in_A, for_A), Q=(in_Q, for_Q))

        sizes = [np.bincount(v, minlength=len(tree.parent)) for v in (tree.rows, tree.columns)]
        nesting = Nesting(comm, tree.parent, sizes[0] + sizes[1])
        self.rows, self.columns = (TreeLayout(nesting, own[nesting.held]) for own in sizes)
        rows, columns = _Held(nesting, tree.rows), _Held(nesting, tree.columns)
        self.row_places = np.where(rows.indices < m, rows.indices, -1)
        self.column_places = np.where(columns.indices < n, columns.indices, -1)
        self.has_auxiliaries = len(tree.rows) > m
        with comm.together():
            held = _held_matrix([in_A, *for_A], a.leaves, rows, columns)
            self.A, self.Q = NestedMatrix(held, self.rows, self.columns), None
            if Q is not None:
                held = _held_matrix([in_Q, *for_Q], q.leaves, columns, columns)
                self.Q = NestedMatrix(_symmetric(held, columns), self.columns, self.columns)

    def times(self, x: Any) -> Vector:
        return self._product(self.A, x, self.column_places, self.row_places, self.shape[0])

    def transposed_times(self, y: Any) -> Vector:
        return self._product(self.A.T, y, self.row_places, self.column_places, self.shape[1])

    def _product(
        self, M: NestedMatrix, x: Any, sources: Array, targets: Array, size: int
    ) -> Vector:
        part = M.columns.from_order(vector(x, comm=M.rows.nesting.comm, dtype=FLOAT64), sources)
        if self.has_auxiliaries:
            part[sources < 0] = M.rows.local(M @ M.columns.vector(part))[targets < 0]
        return M.rows.in_order(M.rows.local(M @ M.columns.vector(part)), targets, size)


class _Tree:
    """The node of every row and column: by A's blocks or, if A has no structure, by Q's."""

    def __init__(self, a: Outline, q: Outline) -> None:
        by_A = len(a.claims) > 1 or len(q.claims) < 2
        self.parent = np.array((a if by_A else q).parent)
        self.rows, self.columns = (np.zeros(size, np.int32) for size in a.shape)
        for node, rows, columns in (a if by_A else q).claims:
            self.columns[columns] = node
            if by_A:
                self.rows[rows] = node
        self._whole = Nesting(Communicator(), self.parent)

    def join(self, row_nodes: Array, entries: Entries, leaves: list[Leaf]) -> None:
        """Move columns up until each entry's row and column are on one path from the root. A leaf
        that is not built yet counts as full."""
        i, j = entries.i, entries.j
        if row_nodes is self.columns:  # of a mirrored pair, one column is enough
            i, j = np.minimum(i, j), np.maximum(i, j)
        while (apart := self._are_apart(row_nodes[i], self.columns[j])).any():
            i, j = i[apart], j[apart]
            self.columns[j] = self.parent[self.columns[j]]
        for rows, columns in (leaf.spans for leaf in leaves if leaf.block.is_lazy):
            own = self.columns[columns]
            while True:
                nodes = np.unique(own)
                low = nodes[self._are_apart(np.unique(row_nodes[rows])[:, None], nodes).any(axis=0)]
                if not len(low):
                    break
                own[:] = np.where(np.isin(own, low), self.parent[own], own)

    def add_auxiliaries(
        self, of_A: list[LowRank], of_Q: list[LowRank]
    ) -> tuple[list[Entries], list[Entries]]:
        """Their entries in A and in Q. They lie at the lowest node above all that they use."""
        import scipy.sparse

        for_A, for_Q, nodes, m, n = [], [], [], len(self.rows), len(self.columns)
        for k, (U, weights, V, row, column) in enumerate(of_A + of_Q):
            own, used = np.arange(len(weights)), [self.columns[column : column + V.shape[0]]]
            for_A.append(Entries.of(scipy.sparse.coo_array(V).T, m, column))
            for_A.append(Entries(m + own, n + own, -np.ones(len(own))))
            if k < len(of_A):
                for_A.append(Entries.of(scipy.sparse.coo_array(U).multiply(weights), row, n))
                used.append(self.rows[row : row + U.shape[0]])
            else:
                for_Q.append(Entries(n + own, n + own, weights))
            nodes.append(np.full(len(own), self._above(np.unique(np.concatenate(used)))))
            m, n = m + len(own), n + len(own)
        self.rows, self.columns = (np.concatenate([v, *nodes]) for v in (self.rows, self.columns))
        return for_A, for_Q

    def _above(self, nodes: Array) -> int:
        node = nodes[0] if len(nodes) else 0
        while not self._whole.is_within(nodes, np.array(node)).all():
            node = self.parent[node]
        return int(node)

    def _are_apart(self, one: Array, other: Array) -> Array:
        return ~(self._whole.is_within(one, other) | self._whole.is_within(other, one))


class _Held:
    """The `indices` that this rank holds, in its order, and for each index its `position` or -1."""

    def __init__(self, nesting: Nesting, nodes: Array) -> None:
        self.indices = nesting.held_of(nodes)
        self.position: Array = np.full(len(nodes), -1, offset_type(len(nodes)))
        self.position[self.indices] = np.arange(len(self.indices))
        self._before = offsets_of(self.position >= 0)

    def has_any(self, span: slice) -> bool:
        return bool(self._before[span.stop] > self._before[span.start])


def _held_matrix(known: list[Entries], leaves: list[Leaf], rows: _Held, columns: _Held) -> Any:
    import scipy.sparse

    lazy = [leaf for leaf in leaves if leaf.block.is_lazy]
    own = [leaf for leaf in lazy if rows.has_any(leaf.spans[0]) and columns.has_any(leaf.spans[1])]
    i, j, values = Entries.joined([*known, of_leaves(own)])
    i, j = rows.position[i], columns.position[j]
    is_held, shape = (i >= 0) & (j >= 0), (len(rows.indices), len(columns.indices))
    return scipy.sparse.csr_array((values[is_held], (i[is_held], j[is_held])), shape=shape)


def _is_square(term: LowRank, sense: float) -> bool:
    return term.U is term.V and term.row == term.column and bool((sense * term.weights >= 0).all())


def _symmetric(Q: Any, columns: _Held) -> Any:
    if entry := asymmetric_entry(Q):
        i, j = entry
        row, column = columns.indices[[i, j]]
        raise InputError(
            f"Q is not symmetric: Q[{row}, {column}] is {Q[i, j]} but Q[{column}, {row}] is "
            f"{Q[j, i]}; give both triangles"
        )
    return (Q + Q.T) / 2
