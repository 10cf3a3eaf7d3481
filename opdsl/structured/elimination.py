"""The order in which a rank eliminates the unknowns of an augmented system: node by node, children
first. Nodes with the same pattern share one ordering."""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.ldl import ordering
from opdsl.structured.spread import Spread


class Unknowns:
    """This rank's columns and then its rows, with the lower triangle `K` of their matrix, by
    columns. An unknown is `late` if it must wait for the others of its node: a descendant uses it,
    or it is a row with no other pivot than its regularisation until such a column is gone."""

    def __init__(self, K: Any, columns: Spread, rows: Spread) -> None:
        self.K, self.columns, self.rows = K, columns, rows
        self.count = columns.count + rows.count
        self.is_column = np.arange(self.count) < columns.count
        self.nodes = np.concatenate([columns.nodes, rows.nodes])
        if columns.nesting.is_single:
            self.order, self.kept = ordering(self.count, K.indptr, K.indices, self.is_column), 0
            return
        i, j = K.indices, np.repeat(np.arange(self.count, dtype=K.indices.dtype), np.diff(K.indptr))
        is_inside = self.nodes[i] == self.nodes[j]
        self.late = self._late(i, j, is_inside)
        self.order = self._by_nodes(i[is_inside], j[is_inside])
        # What ranks have in common goes last, in an order on which they agree.
        tail = self.order[columns.alone + rows.alone :]
        common = np.sort(tail[self.late[tail]])
        common = common[np.argsort(self.nodes[common], kind="stable")]
        tail[:], self.kept = np.concatenate([tail[~self.late[tail]], common]), len(common)

    def _late(self, i: Array, j: Array, is_inside: Array) -> Array:
        late, n = np.zeros(self.count, bool), self.columns.count
        one, other = i[~is_inside], j[~is_inside]
        late[np.where(self.nodes[one] > self.nodes[other], one, other)] = True
        for spread, own in (self.columns, late[:n]), (self.rows, late[n:]):
            own[spread.alone :] = spread.marked_anywhere(own[spread.alone :])
        has_pivot = self.is_column.copy()
        has_pivot[i[is_inside & (j < n) & ~late[j]]] = True
        return late | ~has_pivot

    def _by_nodes(self, i: Array, j: Array) -> Array:
        import scipy.sparse

        columns, rows, n = self.columns, self.rows, self.columns.count
        sizes, offsets = columns.sizes + rows.sizes, columns.offsets + rows.offsets
        # The unknowns node by node, and the place of each within its node.
        listed = np.argsort(self.nodes, kind="stable")
        within = np.empty(self.count, np.int64)
        within[listed] = np.arange(self.count) - np.repeat(offsets[:-1], sizes)

        # Two patterns that are taken for one lose some speed, and nothing else.
        marks = np.sin(np.arange(1, sizes.max(initial=0) + 1) ** 2.0)
        pattern = np.bincount(self.nodes[j], marks[within[i]] * marks[within[j]], len(sizes))
        pattern += np.bincount(self.nodes[self.late], marks[within[self.late]], len(sizes))
        _, models, kinds = np.unique(pattern + 1j * sizes, return_index=True, return_inverse=True)

        is_model = np.isin(self.nodes, models)
        chosen, number = np.flatnonzero(is_model), np.cumsum(is_model) - 1
        own = is_model[j]
        places = number[i[own]], number[j[own]]
        K = scipy.sparse.csc_array((np.ones(len(places[0])), places), shape=(len(chosen),) * 2)
        order = chosen[ordering(len(chosen), K.indptr, K.indices, chosen < n)]
        order = order[np.lexsort((self.late[order], kinds[self.nodes[order]]))]

        starts = np.cumsum(sizes[models]) - sizes[models]
        steps = np.arange(self.count) + np.repeat(starts[kinds] - offsets[:-1], sizes)
        return listed[within[order][steps] + np.repeat(offsets[:-1], sizes)]  # type: ignore[no-any-return]
