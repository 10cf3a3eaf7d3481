"""The order in which a rank eliminates the unknowns of an augmented system: node by node, children
first. Nodes with the same pattern share one ordering."""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.ldl import ordering
from opdsl.structured.tree_layout import TreeLayout


class Unknowns:
    """This rank's columns and then its rows, with the lower triangle `K` of their matrix, by
    columns. An unknown is `late` if it must wait for the others of its node: a descendant uses it,
    or it is a row with no other pivot than its regularisation until such a column is gone."""

    def __init__(
        self, K: Any, columns: TreeLayout, rows: TreeLayout, order: Array | None = None
    ) -> None:
        self.columns, self.rows = columns, rows
        self.count = columns.count + rows.count
        self.is_column = np.arange(self.count) < columns.count
        self.nodes = np.concatenate([columns.nodes, rows.nodes])
        if columns.nesting.is_single:
            pattern = self.count, K.indptr, K.indices, self.is_column
            self.order, self.kept = ordering(*pattern) if order is None else order, 0
            return
        is_inside = self.nodes.take(K.indices) == np.repeat(self.nodes, np.diff(K.indptr))
        inside = type(K)((is_inside.astype(float), K.indices, K.indptr), shape=K.shape)
        self.late = self._late(inside, np.flatnonzero(~is_inside))
        self.order = self._by_nodes(inside)
        # What ranks have in common goes last, in an order on which they agree.
        tail = self.order[columns.alone + rows.alone :]
        common = np.sort(tail[self.late[tail]])
        common = common[np.argsort(self.nodes[common], kind="stable")]
        tail[:], self.kept = np.concatenate([tail[~self.late[tail]], common]), len(common)

    def _late(self, inside: Any, links: Array) -> Array:
        """`inside` is K with 1 for the entries within a node; the `links` are the others."""
        late, n = np.zeros(self.count, bool), self.columns.count
        one, other = inside.indices[links], np.searchsorted(inside.indptr, links, "right") - 1
        late[np.where(self.nodes[one] > self.nodes[other], one, other)] = True
        for spread, own in (self.columns, late[:n]), (self.rows, late[n:]):
            own[spread.alone :] = spread.marked_anywhere(own[spread.alone :])
        has_pivot = self.is_column | (inside @ (self.is_column & ~late) > 0)
        return late | ~has_pivot  # type: ignore[no-any-return]

    def _by_nodes(self, inside: Any) -> Array:
        columns, rows, n = self.columns, self.rows, self.columns.count
        sizes, offsets = columns.sizes + rows.sizes, columns.offsets + rows.offsets
        # The unknowns node by node, and the place of each within its node.
        listed = np.argsort(self.nodes, kind="stable")
        within = np.empty(self.count, np.int64)
        within[listed] = np.arange(self.count) - np.repeat(offsets[:-1], sizes)

        # Two patterns that are taken for one lose some speed, and nothing else.
        marks = np.sin(np.arange(1, sizes.max(initial=0) + 1) ** 2.0)[within]
        pattern = np.bincount(self.nodes, marks * (inside.T @ marks + self.late), len(sizes))
        _, models, kinds = np.unique(pattern + 1j * sizes, return_index=True, return_inverse=True)

        is_model = np.zeros(len(sizes), bool)
        is_model[models] = True
        chosen = np.flatnonzero(is_model[self.nodes])
        K = inside[:, chosen]
        K.eliminate_zeros()
        K = K[chosen]
        K.sort_indices()
        order = chosen[ordering(len(chosen), K.indptr, K.indices, chosen < n)]
        order = order[np.lexsort((self.late[order], kinds[self.nodes[order]]))]

        starts = np.cumsum(sizes[models]) - sizes[models]
        steps = np.arange(self.count) + np.repeat(starts[kinds] - offsets[:-1], sizes)
        return listed[within[order][steps] + np.repeat(offsets[:-1], sizes)]  # type: ignore[no-any-return]
