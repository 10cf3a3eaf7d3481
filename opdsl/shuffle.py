"""Sending the entries of a matrix to the ranks that a plan names, a little at a time."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from opdsl.comm import Communicator
from opdsl.kernels.buffer import Array
from opdsl.kernels.dense import DenseBlock
from opdsl.kernels.sparse import SparseBlock, index_type, offsets_of
from opdsl.pieces import Ranges
from opdsl.plans import Plan

ROUND = 2**21  # about the entries that all ranks together send in one round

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

    def runs(self, plan: Plan, rank: int) -> tuple[Array, Array]:
        """Where the entries for a rank begin and end, in each of its columns that the tile has."""
        begin, end = plan.runs(rank, self.block.offsets, self.left, self.ahead)
        band = plan.band(rank)
        begin = self.block.seek(begin, end, band.start - self.top)
        return begin, self.block.seek(begin, end, band.stop - self.top)

    def part(self, plan: Plan, rank: int) -> SparseBlock:
        band = plan.band(rank)
        return self.block.runs(*self.runs(plan, rank), len(band), self.top - band.start)


def count_entries(counts: Array, plan: Plan, tiles: Iterable[Tile]) -> None:
    """Add how many entries this rank will get in each of its columns. Values are not looked at."""
    comm = plan.comm
    for tile in tiles:
        runs = (tile.runs(plan, rank) for rank in range(comm.size))
        for columns, lengths in _announced(plan, tile, [end - begin for begin, end in runs]):
            counts[columns] += lengths


def fill(block: SparseBlock, plan: Plan, tiles: Iterable[Tile]) -> None:
    """Put this rank's entries into a blank block that has room for exactly them."""
    comm = plan.comm
    # The start of each column serves as its cursor, and so ends up as the start of the next.
    cursors = block.offsets[:-1]
    for tile in tiles:
        parts = [tile.part(plan, rank) for rank in range(comm.size)]
        announced = _announced(plan, tile, [np.diff(part.offsets) for part in parts])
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
    inner = np.searchsorted(offsets, np.arange(ROUND, offsets[-1], ROUND))
    edges = np.unique([0, *inner, block.shape[1]]).tolist()
    tiles = [
        Tile(replace(block, starts=block.starts[left : right + 1]), top, left, ahead[left:right])
        for left, right in itertools.pairwise(edges)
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
    rounds = -(-plan.shape[0] * plan.shape[1] // ROUND)
    for columns in _stretches(given[0], rounds):
        tile = columns, given[1]
        parcels = [_window(block.columns, given, tile, other).ravel() for other in wanted]
        for theirs, parcel in zip(comm.collect(tile), comm.all_to_all(parcels), strict=True):
            window = _window(own, wanted[comm.rank], theirs, wanted[comm.rank])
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


def _window(array: Array, place: Rectangle, one: Rectangle, other: Rectangle) -> Array:
    """Where two rectangles meet, in an array that covers `place`."""
    sides = []
    for covered, a, b in zip(place, one, other, strict=True):
        start = max(a.start, b.start) - covered.start
        sides.append(slice(start, max(start, min(a.stop, b.stop) - covered.start)))
    return array[tuple(sides)]


def _stretches(whole: range, count: int) -> Iterator[range]:
    return (whole[len(whole) * k // count : len(whole) * (k + 1) // count] for k in range(count))


def _announced(plan: Plan, tile: Tile, lengths: list[Array]) -> list[tuple[slice, Array]]:
    """Send each rank the lengths of its columns. Gives those from each, with the local columns."""
    comm = plan.comm
    firsts = [plan.columns.position(comm.rank, left) for left in comm.collect(tile.left)]
    arrived = zip(firsts, comm.all_to_all(lengths), strict=True)
    return [(slice(first, first + len(part)), part) for first, part in arrived]
