"""Many small systems of one pattern: analysed once, and eliminated side by side."""

from typing import NamedTuple, Self

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.ldl import lanes as kernels
from opdsl.kernels.ldl.factor import GRAIN
from opdsl.kernels.ldl.pivots import LEAST_FLOOR
from opdsl.kernels.products.sparse import offsets_of
from opdsl.kernels.runtime.cores import thread_count
from opdsl.kernels.runtime.thread_pool import parts_for

LANES = 32
_MOST_ENTRIES = 20_000  # beyond, a group would not stay in the cache
_MOST_UPDATES = 20  # for each entry; beyond, dense panels do better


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
    `positions[k]` of the values. Its border is `borders[k]`, of the remaining unknowns.

    Neighbours in one group that have one border make a run. `self.borders` has that of each run.
    """

    def __init__(
        self, analysis: Analysis, x_starts: Array, y_starts: Array, positions: Array, borders: Array
    ) -> None:
        n, m, border, order, starts, rows, entries, targets, schur = self.analysis = analysis
        members, size, pairs = len(borders), n + m, schur.shape[1]
        groups = -(-members // LANES)
        is_first = np.arange(members) % LANES == 0
        is_first[1:] |= (borders[1:] != borders[:-1]).any(axis=1)
        self.borders, runs = borders[is_first], np.cumsum(is_first) - 1
        self.entries, self.flops = members * len(rows), 2 * members * len(targets)
        self._grains = min(groups, members * (size + len(rows) + pairs) // GRAIN)

        positions = np.pad(positions, ((0, -members % LANES), (0, 0)), "edge")
        self._positions = positions.reshape(groups, LANES, -1).transpose(0, 2, 1).reshape(-1)
        self._values, self._replaced = _zeros(len(self._positions)), np.zeros(groups, np.int64)
        self.schur, self._changes = (np.zeros((len(self.borders), k)) for k in (pairs, border))
        inverses, work, factor = (_zeros(groups * LANES * k) for k in (size, size, len(rows)))
        scratch = (size + max(len(rows) + pairs, border)) * LANES
        slots, summed, column = (_zeros(thread_count() * scratch) for _ in range(3))
        common = (
            members, LANES, n, m, x_starts, y_starts, runs, order, starts, rows * LANES, inverses,
            factor, scratch, slots,
        )  # fmt: skip
        self._factorise = kernels.factorise.bound(
            *common, pairs, self.schur, len(entries), entries * LANES, self._values,
            targets * LANES, self._replaced, summed, column,
        )  # fmt: skip
        self._forward = kernels.forward.bound(*common, border, work, column, self._changes)
        self._backward = kernels.backward.bound(*common, border, work, column, runs * border)

    def load(self, values: Array) -> None:
        np.take(values, self._positions, out=self._values, mode="clip")

    def factorise(self, x_diagonal: Array, y_diagonal: Array, floor: float) -> int:
        """Leaves in `schur`, for each run, what it adds to each pair in `analysis.schur`."""
        floor = max(LEAST_FLOOR, float(floor))
        self._factorise(parts_for(self._grains), x_diagonal, y_diagonal, floor)
        return int(self._replaced.sum())

    def forward(self, bx: Array, by: Array, rest: Array) -> None:
        """Updates the right-hand side of the remaining unknowns."""
        self._forward(parts_for(self._grains), bx, by)
        np.add.at(rest, self.borders.reshape(-1), self._changes.reshape(-1))

    def backward(self, rest: Array, x: Array, y: Array) -> None:
        """From the solution for the remaining unknowns, writes that for the members'."""
        self._backward(parts_for(self._grains), rest.take(self.borders), x, y)


def _zeros(size: int) -> Array:
    """Each slot begins on a cache line."""
    spare = np.zeros(size + 8)
    return spare[-spare.ctypes.data // 8 % 8 :][:size]
