"""One period of an SMPS core, from which each of its nodes is made by changing a few numbers."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.formats.common.parsed_program import FREE, Entries, leaves_no_value, row_limits
from opdsl.problems.formats.common.scanning import LineError
from opdsl.problems.formats.smps.random_data import Kind, RandomData
from opdsl.problems.formats.smps.tree import Level, combined
from opdsl.problems.trees.node import Node

_NUMBERS_AT_ONCE = 2**15


class Stage:
    """Its numbers lie in one array: the vectors by `Kind`, and then the matrices' entries."""

    def __init__(self, data: RandomData, period: int, entries: Entries, level: Level) -> None:
        """`entries` are the period's own, with a zero wherever only the stoch file has one."""
        core, model, periods = data.core, data.core.model, data.periods
        self._data, self._period, self._level = data, period, level
        self.parents = level.parents
        self._rows = rows = np.flatnonzero(periods.of_rows == period)
        self._columns = columns = np.flatnonzero(periods.of_columns == period)
        self.shape = len(rows), len(columns)
        self._row_names = [model.row_names[i] for i in rows.tolist()]
        self._column_names = [model.column_names[j] for j in columns.tolist()]

        order = np.argsort(keys := self._keys(entries.rows, entries.columns))
        entries, self._entry_keys = entries.take(order), keys[order]
        declared = np.flatnonzero(core.kinds != FREE)[rows]
        self._row_kinds = core.kinds[declared]
        parts = [model.c[columns], model.lower[columns], model.upper[columns]]
        parts += [core.rhs[declared], core.ranges[declared], np.array([-model.constant])]
        self._numbers = np.concatenate([*parts, entries.values])
        self._starts = np.cumsum([0, *map(len, parts)]).tolist()
        self._batch_size = max(1, _NUMBERS_AT_ONCE // len(self._numbers))
        self._made: tuple[int, list[Node]] = -1, []
        self._limits = model.row_lower[rows], model.row_upper[rows]

        self._places = [self._places_of(change.data) for change in level.changes]
        random = np.concatenate([np.empty(0, np.int64), *self._places])
        self._random_kinds = set((np.searchsorted(self._starts, random, "right") - 1).tolist())
        self._matrices = self._split(entries, random)
        Q = model.Q.take(periods.of_columns[model.Q.rows] == period)
        own = Entries(*np.searchsorted(columns, Q[:2]), Q.values)  # type: ignore[call-arg]
        self._Q = own.to_scipy((len(columns),) * 2) if len(Q.values) else None

    def node(self, i: int) -> Node:
        """Node i of this stage. Its neighbours are made with it, as they will be asked for next."""
        first = i - i % self._batch_size
        if self._made[0] != first:
            self._made = first, self._nodes(first)
        return self._made[1][i - first]

    def expected_constant(self) -> float:
        """Of the objective. The last stage has it."""
        place = self._starts[Kind.CONSTANT]
        if Kind.CONSTANT not in self._random_kinds:
            return -float(self._numbers[place])
        values = np.concatenate([numbers[:, place].copy() for numbers in self._batches()])
        return -float(self._level.probabilities @ values)

    def nonzeros(self) -> int:
        """Of the matrices of all its nodes."""
        start = int(self._starts[Kind.ENTRY])
        if Kind.ENTRY not in self._random_kinds:
            return len(self.parents) * (len(self._numbers) - start)
        return sum(int(np.count_nonzero(numbers[:, start:])) for numbers in self._batches())

    def _nodes(self, first: int) -> list[Node]:
        """What is not random is the same at every node, and takes no more memory."""
        import scipy.sparse

        numbers, starts, random = self._batch(first), self._starts, self._random_kinds
        chances = self._level.probabilities[first : first + len(numbers)]

        def shared(values: Array) -> Array:
            return np.broadcast_to(values, (len(numbers), len(values)))

        c, lower, upper, rhs, ranges = (
            numbers[:, start:stop].copy() if kind in random else shared(self._numbers[start:stop])
            for kind, (start, stop) in enumerate(pairwise(starts[: Kind.CONSTANT + 1]))
        )
        row_lower, row_upper = map(shared, self._limits)
        if Kind.RHS in random or Kind.RANGE in random:
            row_lower, row_upper = row_limits(self._row_kinds, rhs, ranges)
        self._check(row_lower, row_upper, self._row_names)
        self._check(lower, upper, self._column_names)
        matrices = [
            [M] * len(numbers)
            if at is None
            else [
                scipy.sparse.csr_array((values.copy(), M.indices, M.indptr), M.shape)
                for values in numbers[:, at]
            ]
            for M, at in self._matrices
        ]
        with np.errstate(all="ignore"):  # the program refuses what is not finite
            c = chances[:, None] * c
        return [
            Node(
                c[k],
                A=A,
                links=links,
                Q=None if self._Q is None else chances[k] * self._Q,
                row_lower=row_lower[k],
                row_upper=row_upper[k],
                lower=lower[k],
                upper=upper[k],
                row_names=self._row_names,
                column_names=self._column_names,
            )
            for k, (A, *links) in enumerate(zip(*matrices, strict=True))
        ]

    def _batches(self) -> Iterator[Array]:
        return map(self._batch, range(0, len(self.parents), self._batch_size))

    def _batch(self, first: int) -> Array:
        """The numbers of some nodes, a row for each."""
        nodes = np.arange(first, min(first + self._batch_size, len(self.parents)))
        numbers: Array = np.tile(self._numbers, (len(nodes), 1))
        for places, change in zip(self._places, self._level.changes, strict=True):
            values = change.table[nodes // change.stride % len(change.table)]
            if change.operation is not None:
                values = combined(change.operation, numbers[:, places], values)
            numbers[:, places] = values
        return numbers

    def _keys(self, rows: Array, columns: Array) -> Array:
        """They sort entries by how far back their column is, and then as CSR does."""
        m, n = self._data.core.model.shape
        return np.asarray(
            ((self._period - self._data.periods.of_columns[columns]) * m + rows) * n + columns
        )

    def _places_of(self, numbers: Array) -> Array:
        kinds, rows, columns = np.array([self._data.data[k] for k in numbers.tolist()]).T
        within = np.select(
            [kinds == Kind.ENTRY, kinds == Kind.CONSTANT, kinds >= Kind.RHS],
            [
                np.searchsorted(self._entry_keys, self._keys(rows, columns)),
                0,
                np.searchsorted(self._rows, rows),
            ],
            np.searchsorted(self._columns, columns),
        )
        return np.array(self._starts)[kinds] + within  # type: ignore[no-any-return]

    def _split(self, entries: Entries, random: Array) -> list[tuple[Any, slice | None]]:
        """A and the links; with each that is random, where its entries lie among the numbers."""
        import scipy.sparse

        of_columns = self._data.periods.of_columns
        distances = self._period - of_columns[entries.columns]
        edges = np.searchsorted(distances, np.arange(distances.max(initial=0) + 2))
        matrices: list[tuple[Any, slice | None]] = []
        for back, (start, stop) in enumerate(pairwise(edges)):
            if back and start == stop:
                matrices.append((None, None))
                continue
            own = entries.take(slice(start, stop))
            columns = np.flatnonzero(of_columns == self._period - back)
            pointers = np.append(np.searchsorted(own.rows, self._rows), stop - start)
            indices = np.searchsorted(columns, own.columns)
            matrix = scipy.sparse.csr_array(
                (own.values, indices.astype(np.int32), pointers.astype(np.int32)),
                (len(self._rows), len(columns)),
            )
            at = slice(self._starts[Kind.ENTRY] + start, self._starts[Kind.ENTRY] + stop)
            matrices.append(
                (matrix, at if ((at.start <= random) & (random < at.stop)).any() else None)
            )
        return matrices

    def _check(self, lower: Array, upper: Array, names: list[str]) -> None:
        for i, k in np.argwhere(leaves_no_value(lower, upper)):
            raise LineError(
                0,
                f"in some scenario no value of {names[k]!r} lies between its bounds {lower[i, k]} "
                f"and {upper[i, k]}",
            )
