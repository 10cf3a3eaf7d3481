"""One period of an SMPS core, from which each of its nodes is made by changing a few numbers."""

from itertools import pairwise
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.formats.model import FREE, Entries, leaves_no_value, row_limits
from opdsl.problems.formats.scanning import LineError
from opdsl.problems.formats.smps_data import Kind, RandomData
from opdsl.problems.formats.smps_tree import Level
from opdsl.problems.trees.node import Node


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
        self._limits = model.row_lower[rows], model.row_upper[rows]

        self._places = [self._places_of(change.data) for change in level.changes]
        random = np.concatenate([np.empty(0, np.int64), *self._places])
        self._random_kinds = set((np.searchsorted(self._starts, random, "right") - 1).tolist())
        self._matrices = self._split(entries, random)
        Q = model.Q.take(periods.of_columns[model.Q.rows] == period)
        own = Entries(*np.searchsorted(columns, Q[:2]), Q.values)  # type: ignore[call-arg]
        self._Q = own.to_scipy((len(columns),) * 2) if len(Q.values) else None

    def node(self, i: int) -> Node:
        """Node i of this stage. What is not random is the same object at every node."""
        import scipy.sparse

        numbers, probability = self._numbers_at(i), self._level.probabilities[i]
        starts, random = self._starts, self._random_kinds
        c, lower, upper, rhs, ranges = (
            numbers[starts[kind] : starts[kind + 1]].copy()
            if kind in random
            else self._numbers[starts[kind] : starts[kind + 1]]
            for kind in range(Kind.CONSTANT)
        )
        limits = self._limits
        if Kind.RHS in random or Kind.RANGE in random:
            limits = row_limits(self._row_kinds, rhs, ranges)
            self._check(*limits, self._row_names)
        if Kind.LOWER in random or Kind.UPPER in random:
            self._check(lower, upper, self._column_names)
        A, *links = (
            M
            if at is None
            else scipy.sparse.csr_array((numbers[at].copy(), M.indices, M.indptr), M.shape)
            for M, at in self._matrices
        )
        return Node(
            probability * c,
            A=A,
            links=links,
            Q=None if self._Q is None else probability * self._Q,
            row_lower=limits[0],
            row_upper=limits[1],
            lower=lower,
            upper=upper,
            row_names=self._row_names,
            column_names=self._column_names,
        )

    def expected_constant(self) -> float:
        """Of the objective. The last stage has it."""
        place, chances = self._starts[Kind.CONSTANT], self._level.probabilities
        if Kind.CONSTANT not in self._random_kinds:
            return -float(self._numbers[place])
        return -float(sum(p * self._numbers_at(i)[place] for i, p in enumerate(chances)))

    def nonzeros(self) -> int:
        """Of the matrices of all its nodes."""
        start, nodes = self._starts[Kind.ENTRY], len(self.parents)
        if Kind.ENTRY not in self._random_kinds:
            return nodes * (len(self._numbers) - int(start))
        return sum(int(np.count_nonzero(self._numbers_at(i)[start:])) for i in range(nodes))

    def _numbers_at(self, i: int) -> Array:
        numbers: Array = self._numbers.copy()
        for places, (_, table, stride, operation) in zip(
            self._places, self._level.changes, strict=True
        ):
            values = table[i // stride % len(table)]
            if operation is not None:
                with np.errstate(all="ignore"):
                    values = operation(numbers[places], values)
            numbers[places] = values
        return numbers

    def _keys(self, rows: Array, columns: Array) -> Array:
        """They sort entries by how far back their column is, and then as CSR does."""
        m, n = self._data.core.model.shape
        return ((self._period - self._data.periods.of_columns[columns]) * m + rows) * n + columns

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
        for k in np.flatnonzero(leaves_no_value(lower, upper)):
            raise LineError(
                0,
                f"in some scenario no value of {names[k]!r} lies between its bounds {lower[k]} "
                f"and {upper[k]}",
            )
