"""Leaves of the tree that have one pattern are eliminated in batches, before all else."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.ldl.batch import LANES, Analysis, Batch
from opdsl.kernels.products.sparse import offsets_of

_LEAST_UNKNOWNS = 5000  # in a batch: fewer do not repay its analysis
_PATTERNS = 3  # that are tried among the leaves of one size


class Remainder(NamedTuple):
    """Unknowns still to be eliminated: `n` columns and then the rows, each kind node by node.

    `K` is their lower triangle by columns. Nodes below `private` are this rank's alone.
    """

    K: Any
    n: int
    nodes: Array
    private: int
    order: Array


class _Members(NamedTuple):
    nodes: Array
    analysis: Analysis
    positions: Array
    borders: Array


class Level:
    """The batches of one round, and what is `left`, whose unknowns were the `kept` ones."""

    def __init__(self, before: Remainder, leaves: "_Leaves", found: list[_Members]) -> None:
        K, n, nodes, private, order = before
        is_gone = np.zeros(len(leaves.widths), bool)
        is_gone[np.concatenate([members.nodes for members in found])] = True
        is_kept = ~is_gone[nodes]
        self.kept, number = np.flatnonzero(is_kept), np.cumsum(is_kept) - 1
        self._x, self._y = self.kept[self.kept < n], self.kept[self.kept >= n] - n
        self._staying = np.flatnonzero(~is_gone[leaves.owners])
        count = len(self.kept)
        keys = [number[leaves.j[self._staying]] * count + number[leaves.i[self._staying]]]
        self.batches = []
        for members in found:
            firsts = leaves.x_starts[members.nodes], leaves.y_starts[members.nodes]
            batch = Batch(members.analysis, *firsts, members.positions, number[members.borders])
            self.batches.append(batch)
            columns, rows = members.analysis.schur
            keys.append(batch.borders[:, columns] * count + batch.borders[:, rows])
        pattern = np.sort(np.concatenate([key.reshape(-1) for key in keys]), kind="stable")
        pattern = pattern[np.diff(pattern, prepend=-1) > 0]  # `np.unique` ignores the sorted runs
        self._places = [np.searchsorted(pattern, key.reshape(-1)) for key in keys]
        columns, rows = np.divmod(pattern, max(count, 1))
        starts = offsets_of(np.bincount(columns, minlength=count))
        arrays = np.zeros(len(rows)), rows.astype(K.indices.dtype), starts.astype(K.indptr.dtype)
        self.left = Remainder(
            type(K)(arrays, shape=(count, count)),
            len(self._x),
            nodes[self.kept],
            private,
            number[order[is_kept[order]]],
        )

    def rest_of(self, x: Array, y: Array) -> Array:
        return np.concatenate([x[self._x], y[self._y]])

    def load(self, values: Array) -> None:
        self._own_values = values[self._staying]
        for batch in self.batches:
            batch.load(values)

    def factorise(self, x_diagonal: Array, y_diagonal: Array, floor: float) -> int:
        """Of the values last loaded. It leaves those of `left.K`."""
        left, replaced = self.left.K.data, 0
        left[:] = 0
        left[self._places[0]] = self._own_values
        for batch, places in zip(self.batches, self._places[1:], strict=True):
            replaced += batch.factorise(x_diagonal, y_diagonal, floor)
            np.add.at(left, places, batch.schur.reshape(-1))
        return replaced

    def forward(self, bx: Array, by: Array, rest: Array) -> None:
        for batch in self.batches:
            batch.forward(bx, by, rest)

    def backward(self, rest: Array, x: Array, y: Array) -> None:
        x[self._x], y[self._y] = rest[: len(self._x)], rest[len(self._x) :]
        for batch in self.batches:
            batch.backward(rest, x, y)


def levels_of(remainder: Remainder) -> Iterator[Level]:
    """Once its children are gone, a node is a leaf too."""
    while len(remainder.nodes) >= _LEAST_UNKNOWNS:
        leaves = _Leaves(remainder)
        if not (found := list(leaves.alike())):
            return
        level = Level(remainder, leaves, found)
        remainder = level.left
        yield level


class _Leaves:
    """An entry belongs to the deeper of its two nodes; the other end is in that one's border."""

    def __init__(self, remainder: Remainder) -> None:
        K, n, nodes, private, order = self._remainder = remainder
        count = int(nodes.max()) + 1
        self.i = K.indices
        self.j = np.repeat(np.arange(len(nodes), dtype=K.indices.dtype), np.diff(K.indptr))
        one, other = nodes.take(self.i), np.repeat(nodes, np.diff(K.indptr))
        self.owners = np.minimum(one, other)
        self.widths, self.heights = (
            np.bincount(v, minlength=count) for v in (nodes[:n], nodes[n:])
        )
        self.x_starts, self.y_starts = offsets_of(self.widths), offsets_of(self.heights)
        self._entries = np.bincount(self.owners, minlength=count)
        self._is_leaf = (np.arange(count) < private) & (self._entries > 0)
        links = np.flatnonzero(one != other)
        self._is_leaf[np.maximum(one[links], other[links])] = False
        self._ordered_nodes = nodes[order[: np.count_nonzero(nodes < private)]]

    def alike(self) -> Iterator[_Members]:
        leaves = np.flatnonzero(self._is_leaf)
        sizes = np.array([self.widths[leaves], self.heights[leaves], self._entries[leaves]])
        by_size = np.lexsort(sizes)
        cuts = np.flatnonzero(np.diff(sizes[:, by_size]).any(axis=0)) + 1
        listed = None
        for nodes in np.split(leaves[by_size], cuts):
            for _ in range(_PATTERNS):
                if not self._pays(nodes):
                    break
                if listed is None:
                    listed = np.argsort(self.owners, kind="stable")
                members, nodes = self._like_the_first(nodes, listed)
                if members is not None:
                    yield members

    def _pays(self, nodes: Array) -> bool:
        unknowns = (self.widths[nodes] + self.heights[nodes]).sum()
        return len(nodes) >= LANES and bool(unknowns >= _LEAST_UNKNOWNS)

    def _like_the_first(self, nodes: Array, listed: Array) -> tuple[_Members | None, Array]:
        """Those that have the first one's pattern, and the others."""
        model, remainder = nodes[0], self._remainder
        n, m = int(self.widths[model]), int(self.heights[model])
        positions = listed[offsets_of(self._entries)[nodes, None] + np.arange(self._entries[model])]
        ends = np.concatenate([self.i.take(positions), self.j.take(positions)], axis=1)
        is_own = remainder.nodes[ends[0]] == model
        _, firsts, inverse = np.unique(ends[0, ~is_own], return_index=True, return_inverse=True)
        borders = ends[:, np.flatnonzero(~is_own)[firsts]]
        # A node's unknowns, and then its border's, as the whole system numbers them.
        own = (
            self.x_starts[nodes, None] + np.arange(n),
            remainder.n + self.y_starts[nodes, None] + np.arange(m),
        )
        unknowns = np.concatenate([*own, borders], axis=1, dtype=ends.dtype)
        within = np.searchsorted(unknowns[0, : n + m], ends[0])
        within[~is_own] = n + m + inverse
        is_like = (np.take(unknowns, within, axis=1) == ends).all(axis=1)
        is_like &= (np.diff(borders) > 0).all(axis=1)
        is_like &= (remainder.nodes[borders] != nodes[:, None]).all(axis=1)
        if not self._pays(nodes[is_like]):
            return None, nodes[~is_like]
        start = np.searchsorted(self._ordered_nodes, model)
        order = np.searchsorted(unknowns[0, : n + m], remainder.order[start : start + n + m])
        i, j = within.reshape(2, -1)
        analysis = Analysis.of(n, m, len(firsts), i, j, order)
        like = slice(None) if is_like.all() else is_like
        members = analysis and _Members(nodes[like], analysis, positions[like], borders[like])
        return members, nodes[~is_like]
