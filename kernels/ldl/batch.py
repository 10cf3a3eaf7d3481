"""Many small systems of one pattern: analysed once, and eliminated side by side."""

from typing import NamedTuple, Self

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.cores import thread_count
from opdsl.kernels.ldl import lanes as kernels
from opdsl.kernels.ldl.factor import GRAIN
from opdsl.kernels.ldl.pivots import LEAST_FLOOR
from opdsl.kernels.ldl.routine import offset_type
from opdsl.kernels.pool import parts_for
from opdsl.kernels.sparse import offsets_of

LANES = 32
_MOST_ENTRIES = 20_000  # beyond, a group would not stay in the cache
_MOST_UPDATES = 12  # for each entry; beyond, dense panels do better


class Analysis(NamedTuple):
    """Of a system whose own unknowns, n with negative pivots and then m, come before its border.

    `order[k]` is eliminated at step k, and then has the `rows[starts[k]:starts[k + 1]]` below it.
    `slots` has the place of each given entry, `targets` that of each update, and `schur` the two
    border unknowns of each of the last slots.
    """

    n: int
    m: int
    border: int
    order: Array
    starts: Array
    rows: Array
    slots: Array
    targets: Array
    schur: Array

    @classmethod
    def of(cls, n: int, m: int, border: int, i: Array, j: Array, order: Array) -> Self | None:
        """None if the factor is too large for a batch to pay."""
        size, count = n + m, n + m + border
        unknown = np.concatenate([order, np.arange(size, count)])
        step = np.argsort(unknown)
        i, j = np.maximum(step[i], step[j]), np.minimum(step[i], step[j])
        if (columns := _filled(size, i, j)) is None:
            return None
        heights = np.array([len(column) for column in columns], np.int64)
        starts, rows = offsets_of(heights), np.array([r for c in columns for r in c], np.int64)
        if heights @ (heights + 1) // 2 > _MOST_UPDATES * (len(rows) + size):
            return None

        # Each entry of a column meets itself and those above it.
        tops = np.repeat(starts[:-1], heights)
        met = np.arange(len(rows)) - tops + 1
        one = np.repeat(rows, met)
        other = rows[np.arange(met.sum()) + np.repeat(tops - offsets_of(met)[:-1], met)]
        schur = np.unique((other * count + one)[other >= size])
        keys = np.concatenate([np.repeat(np.arange(size), heights) * count + rows, schur])

        def slots(i: Array, j: Array) -> Array:
            is_pivot = (i == j) & (i < size)
            return np.where(is_pivot, unknown[i], size + np.searchsorted(keys, j * count + i))

        pairs = np.array(np.divmod(schur, count)) - size
        return cls(
            n, m, border, order, starts, unknown[rows], slots(i, j), slots(one, other), pairs
        )


def _filled(size: int, i: Array, j: Array) -> list[list[int]] | None:
    columns: list[set[int]] = [set() for _ in range(size)]
    for row, column in zip(i[i > j].tolist(), j[i > j].tolist(), strict=True):
        columns[column].add(row)
    filled, total = [], 0
    for below in map(sorted, columns):
        if (total := total + len(below)) > _MOST_ENTRIES:
            return None
        if below and below[0] < size:
            columns[below[0]].update(below[1:])
        filled.append(below)
    return filled


class Batch:
    """Member k has its unknowns from `x_starts[k]` and `y_starts[k]` on, and its entries at
    `positions[k]` of the values. Its border is `borders[kinds[k]]`, of the remaining unknowns."""

    def __init__(
        self,
        analysis: Analysis,
        x_starts: Array,
        y_starts: Array,
        positions: Array,
        borders: Array,
        kinds: Array,
    ) -> None:
        self.analysis, self.borders, self._members = analysis, borders, len(kinds)
        n, m, border, order, starts, rows, entries, targets, schur = analysis
        groups = -(-len(kinds) // LANES)

        def padded(array: Array) -> Array:
            spare = np.full((-len(kinds) % LANES, *array.shape[1:]), -1, array.dtype)
            return np.concatenate([array, spare])

        self._kinds, self._slots = padded(kinds), n + m + len(rows) + schur.shape[1]
        self._factor = np.zeros(groups * self._slots * LANES)
        self._replaced = np.zeros(groups, np.int64)
        self._work = np.zeros(groups * (n + m + border) * LANES)
        self.entries, self.flops = len(kinds) * len(rows), 2 * len(kinds) * len(targets)
        self._grains = min(groups, len(self._factor) // GRAIN)

        positions = padded(positions.astype(offset_type(int(positions.max()) + 1), copy=False))
        self._positions = positions.reshape(groups, LANES, -1).transpose(0, 2, 1).reshape(-1)
        self._values = np.zeros(len(self._positions))
        scratch = (n + m + border + 1) * LANES
        summed, scaled, unscaled = (np.zeros(thread_count() * scratch) for _ in range(3))
        common = (
            groups, LANES, n, m, self._slots, padded(x_starts), padded(y_starts), order, starts,
            rows * LANES, self._factor,
        )  # fmt: skip
        self._factorise = kernels.factorise.bound(
            *common, len(entries), entries * LANES, self._values, targets * LANES, self._replaced,
            scratch, summed, scaled, unscaled,
        )  # fmt: skip
        solving = *common, border, self._work, scratch, scaled
        self._forward = kernels.forward.bound(*solving)
        self._backward = kernels.backward.bound(*solving, borders, self._kinds)

    def load(self, values: Array) -> None:
        np.take(values, self._positions, out=self._values, mode="clip")

    def factorise(self, x_diagonal: Array, y_diagonal: Array, floor: float) -> int:
        floor = max(LEAST_FLOOR, float(floor))
        self._factorise(parts_for(self._grains), x_diagonal, y_diagonal, floor)
        return int(self._replaced.sum())

    def add_schur(self, places: Array, values: Array) -> None:
        """`places[kind]` has the place in the values of each pair in `analysis.schur`."""
        shape = self._members, LANES, self._slots, places.shape[1]
        kernels.add_up(*shape, self._factor, places, self._kinds, values)

    def forward(self, bx: Array, by: Array, rest: Array) -> None:
        """Updates the right-hand side of the remaining unknowns."""
        n, m, border, *_ = self.analysis
        self._forward(parts_for(self._grains), bx, by)
        shape = self._members, LANES, n + m + border, border
        kernels.add_up(*shape, self._work, self.borders, self._kinds, rest)

    def backward(self, rest: Array, x: Array, y: Array) -> None:
        """From the solution for the remaining unknowns, writes that for the members'."""
        self._backward(parts_for(self._grains), rest, x, y)
