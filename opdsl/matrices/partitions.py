"""The partitions: which rank holds which entries of a matrix."""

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
from opdsl.kernels.products.sparse import SparseBlock
from opdsl.kernels.runtime.launch import Kernel
from opdsl.mpi.comm import Communicator

PARTITIONS = ("auto", "columns", "outside-in", "nonzeros", "rows", "grid", "halo")

# "auto" keeps even columns unless one of up to this many stretches is this much above the mean.
_STRETCHES, _IMBALANCE = 64, 1.1
_LEAST_STRETCH = 20_000  # nonzeros; in fewer, imbalance is chance and costs little
# Another partition must send at most this share of the bytes, since it needs more messages.
_SAVING = 0.7
_GRID_IMBALANCE = 1.25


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
    follows_ranks: bool = False  # whether "auto" would choose another on other ranks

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
    if name == "halo":
        return replace(even, columns=Ranges.between(_balanced(offsets, ranks)), cuts_blocks=True)
    if name == "outside-in":
        return replace(even, columns=_outside_in(offsets, ranks), cuts_blocks=True)
    share, larger = divmod(int(offsets[-1]), ranks)
    cuts = np.arange(ranks + 1) * share + np.minimum(np.arange(ranks + 1), larger)
    return replace(even, columns=_between_cuts(offsets, cuts), cuts=cuts, cuts_blocks=True)


def cheapest_plan(
    comm: Communicator, shape: tuple[int, int], offsets: Array | None, entries: "Pattern | None"
) -> Plan:
    """That of "auto", unless "grid" or "halo" sends far less. Collective as the pattern is."""
    usual, ranks = plan_for("auto", comm, shape, offsets), comm.size
    size = shape[0] * shape[1] if offsets is None else offsets[-1]
    if ranks == 1 or size < 2 * _LEAST_STRETCH:
        return usual
    plans = [(_SAVING * _summed(usual), usual)]
    grid = plan_for("grid", comm, shape, offsets)
    if _summed(grid) < plans[0][0] and (entries is None or entries.fills(grid)):
        plans.append((_summed(grid), grid))
    if offsets is not None and entries is not None:
        halo = plan_for("halo", comm, shape, offsets)
        plans.append((2 * entries.ghosts(halo) / ranks, halo))
    best = min(plans, key=lambda priced: priced[0])[1]
    return usual if best is usual else replace(best, follows_ranks=True)


class Pattern(NamedTuple):
    """A sparse matrix, of which each rank of `comm` has a block of full width from row `top` on."""

    comm: Communicator
    block: SparseBlock
    top: int

    def ghosts(self, plan: Plan) -> int:
        """Over all rows, the stretches of columns that touch one, less the one that owns it."""
        assert isinstance(plan.columns, Ranges)
        last = np.zeros(plan.shape[0], np.int32)
        edges = self.block.offsets[np.append(0, plan.columns.held[1])]
        touches = self.comm.total(_touches(self.block.rows, edges, last[self.top :]))
        self.comm.allreduce(is_touched := last.astype(bool).view(np.uint8), "BOR")
        return touches - int(np.count_nonzero(is_touched))

    def fills(self, grid: Plan) -> bool:
        """Whether the rectangles of a grid would have about as many nonzeros each."""
        assert isinstance(grid.columns, Ranges)
        counts, bottoms = np.zeros(grid.grid[::-1], np.int64), grid.rows.held[1, :: grid.grid[1]]
        for band, (a, b) in enumerate(self.block.offsets[grid.columns.held[:, : len(counts)].T]):
            bands = np.searchsorted(bottoms - self.top, self.block.rows[a:b], "right")
            counts[band] = np.bincount(bands, minlength=len(bottoms))
        self.comm.allreduce(counts)
        return bool(counts.max() <= _GRID_IMBALANCE * counts.mean())


def _summed(plan: Plan) -> float:
    """The numbers that a rank sends for both products, if an allreduce sends each one twice."""
    (m, n), (down, across) = plan.shape, plan.grid
    return 2 * (m * (across - 1) + n * (down - 1)) / (down * across)


def _balanced(offsets: Array, ranks: int) -> Array:
    """The edges of stretches with equal work, of which a column costs as much as a nonzero."""
    work = offsets + np.arange(len(offsets))
    edges: Array = np.searchsorted(work, work[-1] * np.arange(ranks + 1) // ranks)
    return edges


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
def _touches(rows: Array, edges: Array, last: Array) -> int:
    """The distinct rows of each run between two edges, added up. `last` comes zeroed."""
    count = 0
    for run in range(1, len(edges)):
        for k in range(np.uint64(edges[run - 1]), np.uint64(edges[run])):
            count += last[rows[k]] != run
            last[rows[k]] = run
    return count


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
