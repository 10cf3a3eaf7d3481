"""Sending the entries of a matrix to the ranks that a plan names, a little at a time."""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from opdsl.distribution.pieces import Ranges
from opdsl.kernels.buffer import Array
from opdsl.kernels.products.dense import DenseBlock
from opdsl.kernels.products.sparse import SparseBlock, index_type, offsets_of
from opdsl.matrices.partitions import Plan
from opdsl.mpi.comm import Communicator

ROUND = 2**21  # about the entries that a rank sends and receives in one round

Rectangle = tuple[range, range]
AnyBlock = TypeVar("AnyBlock", DenseBlock, SparseBlock)


class Tile(NamedTuple):
    """Entries of a sparse matrix, from row `top` and column `left` on; `ahead` as in `Plan.runs`.

    In each round every rank gives one. Taken by round and then by rank, the tiles go down each
    column.
    """

    block: SparseBlock
    top: int = 0
    left: int = 0
    ahead: Any = 0

    def towards(self, rank: int) -> "Tile":
        return self

    def runs(self, plan: Plan, rank: int) -> tuple[Array, Array]:
        """Where the entries for a rank begin and end, in each of its columns that the tile has."""
        begin, end = plan.runs(rank, self.block.offsets, self.left, self.ahead)
        band = plan.band(rank)
        begin = self.block.seek(begin, end, band.start - self.top)
        return begin, self.block.seek(begin, end, band.stop - self.top)

    def part(self, plan: Plan, rank: int) -> SparseBlock:
        band = plan.band(rank)
        return self.block.runs(*self.runs(plan, rank), len(band), self.top - band.start)


class _Windows(NamedTuple):
    """Of a tile of full width, the columns `lefts[r]:rights[r]` for each rank r.

    Were all to get the same columns, only the few that hold those would receive in a round.
    """

    whole: Tile
    lefts: Array
    rights: Array

    def towards(self, rank: int) -> Tile:
        left, right, (block, top, _, ahead) = int(self.lefts[rank]), self.rights[rank], self.whole
        window = replace(block, starts=block.starts[left : right + 1])
        return Tile(window, top, left, ahead[left:right])


def count_entries(counts: Array, plan: Plan, rounds: Iterable[Tile | _Windows]) -> None:
    """Add how many entries this rank will get in each of its columns. Values are not looked at."""
    for given in rounds:
        tiles = [given.towards(rank) for rank in range(plan.comm.size)]
        runs = (tile.runs(plan, rank) for rank, tile in enumerate(tiles))
        for columns, lengths in _announced(plan, tiles, (end - begin for begin, end in runs)):
            counts[columns] += lengths


def fill(block: SparseBlock, plan: Plan, rounds: Iterable[Tile | _Windows]) -> None:
    """Put this rank's entries into a blank block that has room for exactly them."""
    comm = plan.comm
    # The start of each column serves as its cursor, and so ends up as the start of the next.
    cursors = block.offsets[:-1]
    for given in rounds:
        tiles = [given.towards(rank) for rank in range(comm.size)]
        parts = [tile.part(plan, rank) for rank, tile in enumerate(tiles)]
        announced = _announced(plan, tiles, (np.diff(part.offsets) for part in parts))
        index = index_type(plan.shape[0])  # one type, whatever the heights of the bands
        rows = comm.all_to_all([part.rows.astype(index, copy=False) for part in parts])
        values = comm.all_to_all([part.values for part in parts])
        for (columns, lengths), *entries in zip(announced, rows, values, strict=True):
            edges = offsets_of(lengths)
            arrived = SparseBlock(block.height, edges.view(np.uint64), *entries)
            arrived.copy_runs(edges[:-1], edges[1:], block, cursors[columns])
            cursors[columns] += lengths
    block.offsets[1:] = cursors
    block.offsets[0] = 0


def sparse(plan: Plan, block: SparseBlock, top: int, offsets: Array) -> SparseBlock:
    """From blocks of full width that go down each column in rank order.

    `offsets` are the starts of the columns in the whole matrix.
    """
    ahead = block.offsets[:-1] - offsets[:-1] - plan.comm.sum_before(np.diff(block.offsets))
    spans = np.repeat([[0], [block.shape[1]]], plan.comm.size, axis=1)
    spans = plan.columns.held if isinstance(plan.columns, Ranges) else spans
    rounds, (first, last) = _rounds(plan.comm, int(offsets[-1])), offsets[spans]
    inner = (
        np.searchsorted(offsets, first + (last - first) * k // rounds).clip(*spans)
        for k in range(1, rounds)
    )
    whole = Tile(block, top, 0, ahead)
    upper, lower = plan.rows.held
    meets = (upper < top + block.height) & (top < lower)  # the others get no columns at all
    tiles = [
        _Windows(whole, lefts, np.where(meets, rights, lefts))
        for lefts, rights in itertools.pairwise([spans[0], *inner, spans[1]])
    ]
    counts = np.zeros(plan.columns.count(plan.comm.rank), np.int64)
    count_entries(counts, plan, tiles)
    own = SparseBlock.blank(len(plan.band(plan.comm.rank)), offsets_of(counts), block.values.dtype)
    fill(own, plan, tiles)
    return own


def dense(plan: Plan, block: DenseBlock, top: int, left: int) -> DenseBlock:
    """From rectangles that cover the matrix once, this rank's from row `top` and column `left`."""
    comm = plan.comm
    wanted = [rectangle(plan, rank) for rank in range(comm.size)]
    own = np.empty([len(side) for side in wanted[comm.rank]], block.columns.dtype)
    height, width = block.shape
    given = range(left, left + width), range(top, top + height)
    all_given, rounds = comm.collect(given), _rounds(comm, plan.shape[0] * plan.shape[1])
    for k in range(rounds):
        sent = (_stretch(given, other, k, rounds) for other in wanted)
        parcels = [_window(block.columns, given, part).ravel() for part in sent]
        for theirs, parcel in zip(all_given, comm.all_to_all(parcels), strict=True):
            window = _window(own, wanted[comm.rank], _stretch(theirs, wanted[comm.rank], k, rounds))
            window[:] = parcel.reshape(window.shape)
    return DenseBlock(own)


def all_gathered(
    comm: Communicator, part: AnyBlock, columns: Any, shape: tuple[int, int], top: int = 0
) -> AnyBlock:
    """On every rank, the block of which each has a part: some `columns`, from row `top` on."""
    if comm.size == 1:
        return part
    if isinstance(part, DenseBlock):
        whole = np.zeros(shape[::-1], part.columns.dtype)
        whole[columns, top : top + part.shape[0]] = part.columns
        comm.assemble(whole)
        return DenseBlock(whole)
    counts = np.zeros(shape[1], np.int64)
    counts[columns] = np.diff(part.offsets)
    above = comm.sum_before(counts)
    comm.allreduce(counts)
    block = SparseBlock.blank(shape[0], offsets_of(counts), part.values.dtype)
    places = (block.offsets[:-1] + above)[columns]
    part.copy_runs(part.offsets[:-1], part.offsets[1:], block, places, top)
    comm.assemble(block.rows)
    comm.assemble(block.values)
    return block


def rectangle(plan: Plan, rank: int) -> Rectangle:
    """The columns and the rows that a rank holds of a dense matrix."""
    assert isinstance(plan.columns, Ranges)
    return range(*plan.columns.held[:, rank].tolist()), plan.band(rank)


def _rounds(comm: Communicator, entries: int) -> int:
    return max(1, -(-2 * entries // (ROUND * comm.size)))


def _stretch(one: Rectangle, other: Rectangle, k: int, count: int) -> Rectangle:
    """Where two rectangles meet, and of those columns stretch k of `count`."""
    columns, rows = (
        range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True)
    )
    return columns[len(columns) * k // count : len(columns) * (k + 1) // count], rows


def _window(array: Array, place: Rectangle, part: Rectangle) -> Array:
    """A part of an array that covers `place`."""
    starts = [side.start - covered.start for side, covered in zip(part, place, strict=True)]
    return array[tuple(slice(a, a + len(side)) for a, side in zip(starts, part, strict=True))]


def _announced(
    plan: Plan, tiles: list[Tile], lengths: Iterable[Array]
) -> list[tuple[slice, Array]]:
    """Send each rank the lengths of its columns. Gives those from each, with the local columns."""
    headed = [np.append(tile.left, part) for tile, part in zip(tiles, lengths, strict=True)]
    arrived = plan.comm.all_to_all(headed)
    firsts = (plan.columns.position(plan.comm.rank, int(part[0])) for part in arrived)
    return [(slice(k, k + len(a) - 1), a[1:]) for k, a in zip(firsts, arrived, strict=True)]
