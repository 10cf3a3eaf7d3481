"""Sparse Jacobians and Hessians of a graph. Their patterns are found once.

The gradient of a node is a sparse row. One reverse sweep gives each wanted or shared node's
derivatives by the variables and shared nodes next below it, and the rows are combined upwards. So a
shared expression is differentiated once, however many rows use it.

The Hessian is G'CG, where G has the gradients of the arguments of the curved operations, and C has
their own second derivatives times their adjoints. A sum costs nothing beyond its length.

A curved function of a long sum s(x) fills the Hessian. So s may be lifted to a variable of its own:
the Hessian by x is then [I; U]' H [I; U], where H, by (x, s), and the gradients U of s are sparse.
"""

from typing import NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import UnsupportedError
from opdsl.kernels.factors.coordinates import Coordinates
from opdsl.kernels.models.nl_nodes import ABS, ABSENT, DIVIDE, SQUARE, SUM, TIMES
from opdsl.kernels.models.nl_sweeps import UNREACHED, combine_rows, unite_rows
from opdsl.kernels.runtime.memory import available_memory
from opdsl.problems.nonlinear.graph import Graph

_BYTES_PER_ENTRY = 64  # here, while sorting, and in the caller's copies
_MOST_ENTRIES = 2**31  # terms point at them with 32 bits
_ONE, _NONE = np.ones(1), np.zeros(0, np.int64)


class Pattern(NamedTuple):
    """A compressed sparse pattern, sorted and without duplicates."""

    starts: Array
    indices: Array


class _Stage(NamedTuple):
    """The leading arguments of `combine_rows`."""

    term_starts: Array
    terms: Array
    first: int
    triangle: int


class _Rows:
    """A sparse matrix that starts as the identity, and grows by combinations of its rows."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.starts, self.columns = np.arange(n + 1), np.arange(n, dtype=np.uint32)
        self.entries = np.ones(n)
        self._sums = np.full(n, ABSENT)

    def extend(
        self, count: int, rows: Array, terms: tuple[Array, Array, Array], triangle: bool = False
    ) -> _Stage:
        """Add `count` rows. Each term belongs to the new row that `rows` gives."""
        order = np.argsort(rows, kind="stable")
        stage = _Stage(
            np.searchsorted(rows[order], np.arange(count + 1)),
            np.stack(terms, axis=1, dtype=np.uint32, casting="unsafe")[order],
            len(self.starts) - 1,
            int(triangle),
        )
        starts = np.concatenate([self.starts, np.zeros(count, np.int64)])
        columns, seen, done = self.columns, np.full(self.n, -1), 0
        while done < count:
            if len(columns) > min(available_memory() // _BYTES_PER_ENTRY, _MOST_ENTRIES):
                raise UnsupportedError(
                    f"the model's derivatives have over {len(columns) - self.n:,} entries, which "
                    "is more than memory holds; give long sums a variable of their own"
                )
            room = np.empty(len(columns) // 2 + len(rows) + self.n, np.uint32)
            columns = np.concatenate([columns, room])
            done = unite_rows(*stage, starts, columns, seen, done)

        self.starts, self.columns = starts, columns[: starts[-1]].copy()
        added = self.columns[len(self.entries) :]
        offsets = np.repeat(np.arange(count) * self.n, np.diff(starts[stage.first :]))
        added[:] = np.sort(offsets + added) - offsets
        self.entries = np.concatenate([self.entries, np.zeros(len(added))])
        return stage

    def compute(self, stage: _Stage, left: Array, right: Array) -> None:
        combine_rows(*stage, self.starts, self.columns, self.entries, left, right, self._sums)

    def entries_of(self, rows: Array) -> tuple[Array, Array]:
        """For each entry of these rows, the place of its row among them, and its own place."""
        begins, ends = self.starts[rows], self.starts[rows + 1]
        k = np.repeat(np.arange(len(rows)), ends - begins)
        return k, np.arange(len(k)) + (ends - np.cumsum(ends - begins))[k]

    def last_pattern(self, count: int) -> Pattern:
        starts = self.starts[-count - 1 :]
        return Pattern(starts - starts[0], self.columns[starts[0] :].astype(np.int64))

    def last_entries(self, count: int) -> Array:
        return self.entries[self.starts[-count - 1] :] + 0.0


class _Gradients(_Rows):
    """A row for each variable, each of the `roots` and each node that they share, in order.

    To its users, a `lifted` node is a further variable: `source_of` has that row, `row_of` its own.
    """

    def __init__(self, graph: Graph, roots: Array, lifted: Array = _NONE) -> None:
        super().__init__(graph.n + len(lifted))
        self._graph = graph
        owners = graph.owners(np.append(roots, lifted))
        self._has_row = owners == np.arange(graph.size)
        self._has_row[: graph.n] = True
        self._seeds = np.where(self._has_row, 1.0, ABSENT)
        self.row_of = np.cumsum(self._has_row) - 1
        self.row_of[graph.n :] += len(lifted)
        self.source_of = self.row_of.copy()
        self.source_of[lifted] = np.arange(graph.n, self.n)

        users = np.repeat(np.arange(graph.first, graph.size), np.diff(graph.starts))
        edges = np.flatnonzero(self._has_row[graph.arguments] & (owners[users] != UNREACHED))
        self._stage = self.extend(
            int(self._has_row.sum()) - graph.n,
            self.row_of[owners[users[edges]]] - self.n,
            (self.source_of[graph.arguments[edges]], users[edges], edges),
        )

    def update(self) -> None:
        by_owner = self._graph.pull_back(self._seeds.copy(), closed=self._has_row)
        self.compute(self._stage, by_owner, self._graph.slopes)


class Jacobian:
    """Of the graph's last `count` nodes, by rows."""

    def __init__(self, graph: Graph, count: int) -> None:
        self._rows = _Gradients(graph, np.arange(graph.size - count, graph.size))
        self._count = count
        self.pattern = self._rows.last_pattern(count)

    def entries(self) -> Array:
        self._rows.update()
        return self._rows.last_entries(self._count)


class Couplings(NamedTuple):
    """The entries of C: operation `node` has the second derivative `slot` by the nodes a and b."""

    node: Array
    slot: Array
    a: Array
    b: Array


def find_couplings(graph: Graph, roots: Array) -> Couplings:
    is_used = graph.owners(roots)[graph.first :] != UNREACHED
    curved = np.flatnonzero(is_used & (graph.operations > SUM) & (graph.operations < ABS))
    operation = graph.operations[curved]
    a, b = graph.arguments[graph.starts[curved]], graph.arguments[graph.starts[curved + 1] - 1]
    of_two, found = operation < SQUARE, []
    for slot, left, right, exists in (
        (0, a, a, operation > DIVIDE),
        (1, a, b, of_two),
        (1, b, a, of_two),
        (2, b, b, of_two & (operation != TIMES)),
    ):
        kept = exists & (graph.widths[left] > 0) & (graph.widths[right] > 0)
        found.append((graph.first + curved[kept], 3 * curved[kept] + slot, left[kept], right[kept]))
    return Couplings(*map(np.concatenate, zip(*found, strict=True)))


class Hessian:
    """The lower triangle, by columns. `links` are the places of U, which has a row for each lifted
    node and a column for each variable and each of those."""

    def __init__(self, graph: Graph, couplings: Couplings, lifted: Array = _NONE) -> None:
        self._graph = graph
        coupled, place = np.unique(couplings.a, return_inverse=True)
        self._rows = rows = _Gradients(graph, coupled, lifted)
        self._weighted = rows.extend(
            len(coupled), place, (rows.source_of[couplings.b], couplings.node, couplings.slot)
        )
        # Column j of G'(CG) takes row k of CG as many times as G[k, j] says.
        k, entries = rows.entries_of(rows.source_of[coupled])
        terms = self._weighted.first + k, entries, np.zeros_like(k)
        self._product = rows.extend(rows.n, rows.columns[entries], terms, triangle=True)
        self.pattern = rows.last_pattern(rows.n)
        k, self._of_links = rows.entries_of(rows.row_of[lifted])
        self.links = Coordinates((len(lifted), rows.n), k, rows.columns[self._of_links].astype(int))
        self._updated_at: object = None

    def entries(self, adjoints: Array, point: object) -> Array:
        """Of H, and then of U. `point` is the same object until the graph moves."""
        rows = self._rows
        if point is not self._updated_at:
            rows.update()
            self._updated_at = point
        rows.compute(self._weighted, adjoints, self._graph.curvatures)
        rows.compute(self._product, rows.entries, _ONE)
        return np.append(rows.last_entries(rows.n), rows.entries[self._of_links])
