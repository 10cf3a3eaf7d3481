"""The partitions: which rank holds which entries of a matrix. Nothing here communicates."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from opdsl.distribution import layouts
from opdsl.distribution.layouts import Layout
from opdsl.distribution.pieces import Piece, Ranges, block_for, default_edges
from opdsl.distribution.scattered import Scattered
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError
from opdsl.kernels.fused.drivers import EXACT
from opdsl.kernels.runtime.launch import Kernel
from opdsl.mpi.comm import Communicator

PARTITIONS = ("auto", "columns", "outside-in", "nonzeros", "rows", "grid")

# "auto" keeps even columns unless one of up to this many stretches is this much above the mean.
_STRETCHES, _IMBALANCE = 64, 1.1
_LEAST_STRETCH = 20_000  # nonzeros; in fewer, imbalance is chance and costs little


@dataclass(frozen=True, eq=False)
class Plan:
    """A rank holds the entries that lie in its rows and its columns.

    With `cuts`, rank r holds of those only `cuts[r]:cuts[r + 1]`, counted column by column
    through the whole matrix. `grid` is the number of bands of rows and of columns.
    """

    name: str
    comm: Communicator
    rows: Ranges
    columns: Piece
    grid: tuple[int, int]
    cuts: Array | None = None
    cuts_blocks: bool = False  # whether some rank count would cut a block of a reduction

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.columns.size

    def layouts(self, reproducible: bool) -> tuple[Layout, Layout]:
        exact = reproducible and self.cuts_blocks
        columns = replace(self.columns, block=EXACT) if exact else self.columns
        return layouts.layout_of(self.comm, [self.rows]), layouts.layout_of(self.comm, [columns])

    def band(self, rank: int) -> range:
        """The rows of a rank."""
        return range(*self.rows.held[:, rank].tolist())

    def runs(self, rank: int, offsets: Array, left: int = 0, ahead: Any = 0) -> tuple[Array, Array]:
        """Where a rank's columns begin and end in a sparse block, before rows are told apart.

        The block begins with column `left`, and a position in it is `ahead` of the same entry's
        in the whole matrix by one number, or by one for each column.
        """
        chosen = self._within(rank, left, left + len(offsets) - 1)
        begin, end = offsets[:-1][chosen], offsets[1:][chosen]
        if self.cuts is None:
            return begin, end
        ahead = ahead[chosen] if np.ndim(ahead) else ahead
        first, last = self.cuts[rank] + ahead, self.cuts[rank + 1] + ahead
        return np.clip(first, begin, end), np.clip(last, begin, end)

    def zones(self) -> list["Zone"]:
        """The columns that a cut of the nonzeros goes through, in ascending order."""
        if self.cuts is None:
            return []
        assert isinstance(self.columns, Ranges)
        start, stop = self.columns.held
        shared = np.unique(start[start < self.columns.owned[0]]).tolist()
        return [Zone(j, np.flatnonzero((start <= j) & (j < stop)).tolist()) for j in shared]

    def _within(self, rank: int, left: int, right: int) -> slice | Array:
        if isinstance(self.columns, Scattered):
            return self.columns.within(rank, left, right)
        return slice(*(self.columns.held[:, rank].clip(left, right) - left).tolist())


class Zone(NamedTuple):
    column: int
    ranks: list[int]


def check_name(partition: Any) -> None:
    if not isinstance(partition, str) or partition not in PARTITIONS:
        raise InputError(f"partition is one of {', '.join(PARTITIONS)}; not {partition!r}")


def plan_for(name: str, comm: Communicator, shape: tuple[int, int], offsets: Array | None) -> Plan:
    """`offsets` are the starts of all columns of a sparse matrix, and None for a dense one."""
    (m, n), ranks = shape, comm.size
    name = _choice(m, n, offsets) if name == "auto" else name
    if name == "rows":
        return Plan(name, comm, _even(m, ranks), Ranges.everywhere(n, ranks), (ranks, 1))
    if name == "grid":
        short = max(k for k in range(1, math.isqrt(ranks) + 1) if ranks % k == 0)
        down, across = (ranks // short, short) if m > n else (short, ranks // short)
        row, column = np.divmod(np.arange(ranks), across)
        rows, columns = _bands(m, down, row, column == 0), _bands(n, across, column, row == 0)
        return Plan(name, comm, rows, columns, (down, across))
    even = Plan(name, comm, Ranges.everywhere(m, ranks), _even(n, ranks), (1, ranks))
    if name == "columns" or offsets is None or n == 0:  # dense columns are balanced as they are
        return even
    if ranks == 1:
        return replace(even, cuts_blocks=True)
    if name == "outside-in":
        return replace(even, columns=_outside_in(offsets, ranks), cuts_blocks=True)
    share, larger = divmod(int(offsets[-1]), ranks)
    cuts = np.arange(ranks + 1) * share + np.minimum(np.arange(ranks + 1), larger)
    return replace(even, columns=_between_cuts(offsets, cuts), cuts=cuts, cuts_blocks=True)


def _choice(m: int, n: int, offsets: Array | None) -> str:
    """By the matrix alone, since the choice decides the bits of a reproducible result."""
    if m > n:
        return "rows"
    if offsets is None or (count := min(_STRETCHES, int(offsets[-1]) // _LEAST_STRETCH)) < 2:
        return "columns"
    edges = np.arange(count + 1) * n // count
    density = np.diff(offsets[edges]) / np.diff(edges)
    return "columns" if density.max() <= _IMBALANCE * offsets[-1] / n else "outside-in"


def _even(size: int, ranks: int) -> Ranges:
    return Ranges.between(default_edges(size, ranks))


def _bands(size: int, count: int, band: Array, owns: Array) -> Ranges:
    """Rank r holds band number `band[r]` of `count`."""
    edges = default_edges(size, count)
    held = np.array([edges[band], edges[band + 1]], np.int64)
    return Ranges(size, held, np.where(owns, held, held[1]), block_for(size))


def _between_cuts(offsets: Array, cuts: Array) -> Ranges:
    """A column belongs to the rank where it begins, and is held by all that have entries of it."""
    size = len(offsets) - 1
    edges = np.append(np.searchsorted(offsets[:-1], cuts[:-1]), size)
    owned = np.array([edges[:-1], edges[1:]], np.int64)
    held = owned.copy()
    held[0] -= offsets[edges[:-1]] > cuts[:-1]
    return Ranges(size, held, owned, block_for(size))


def _outside_in(offsets: Array, ranks: int) -> Scattered:
    """From the densest column down, deal to the first rank, the last, the second, and so on."""
    turns = np.arange(ranks)
    order = np.where(turns % 2, ranks - 1 - turns // 2, turns // 2)
    owners = np.empty(len(offsets) - 1, np.min_scalar_type(ranks - 1))
    _deal(offsets, np.zeros(_longest(offsets) + 1, np.int64), order, owners)
    return Scattered(owners, block_for(len(owners)))


@Kernel
def _longest(offsets: Array) -> int:
    longest = 0
    for j in range(len(offsets) - 1):
        longest = max(longest, offsets[j + 1] - offsets[j])
    return longest


@Kernel
def _deal(offsets: Array, turns: Array, order: Array, owners: Array) -> None:
    """A counting sort that keeps no more than whose turn it is, for each length of a column."""
    for j in range(len(owners)):
        turns[offsets[j + 1] - offsets[j]] += 1
    denser = 0
    for length in range(len(turns) - 1, -1, -1):
        turns[length], denser = denser % len(order), denser + turns[length]
    for j in range(len(owners)):
        length = offsets[j + 1] - offsets[j]
        owners[j] = order[turns[length]]
        turns[length] = turns[length] + 1 if turns[length] + 1 < len(order) else 0
