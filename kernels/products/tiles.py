"""A second copy of a sparse block, laid out for one product with a dense vector.

A *line* is the row or column whose inner product with x gives one entry of the result. The block is
cut into tiles whose stretches of x and of the result stay in the cache, and whose indices fit 16
bits. In a tile the lines are sorted by length and taken four at a time, entry beside entry: four
sums advance together, and the end of a loop is foreseen. This is the sliced ELLPACK format without
its padding, which would turn an infinity in x into NaN in lines that do not touch it.

Each line is summed from left to right, so the bits are those of the block's own product.
"""

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.primitives import floats_at
from opdsl.kernels.products.sparse import SparseBlock
from opdsl.kernels.products.sparse_products import LONG, add_columns, clear, dot, is_dense
from opdsl.kernels.runtime.launch import Bound, Kernel

_BITS = 15
_SIDE = 2**_BITS  # of a tile
_LINE_COST = 2  # in entries
# A copy takes up to 12 bytes an entry. So it is made only of a matrix, or of a rank's share of a
# larger one, whose size is of no concern: 64 MB and 12 MB, in nonzeros.
SMALL_MATRIX, _SMALL_SHARE = 2**26 // 12, 2**20
_LEAST = 2**12  # nonzeros; with fewer, a product costs little more than its call
_FULL_TILE, _FEW_TILES = 2**14, 8  # emptier tiles would fetch x from memory as often as the block
# Tiling costs about this many products, and loading its kernels what this many entries do.
_PATIENCE, _PATIENCE_IN_ENTRIES = 24, 2**22
# A run is `count` lines of a tile with `length` entries each: in fours, and the rest singly.
_LEFT, _LENGTH, _COUNT = range(3)
# A band is the lines of a tile or of several side by side. Its row says where it begins in each.
_LINE, _RUN, _LABEL, _ENTRY = range(4)


def for_products(block: Any, whole: int) -> Any:
    """A block of a matrix that has so many nonzeros, or a `TiledBlock` if that suits it."""
    own = len(block.values) if isinstance(block, SparseBlock) else 0
    suits = own >= _LEAST and (whole <= SMALL_MATRIX or own <= _SMALL_SHARE)
    return TiledBlock(block) if suits else block


class TiledBlock:
    """The products of a block, which turn to tiles once they have been repeated often enough."""

    def __init__(self, block: SparseBlock) -> None:
        self._block = block
        patience = max(_PATIENCE, _PATIENCE_IN_ENTRIES // len(block.values))
        self._waits, self._transposed_waits = patience, patience

    def is_waiting(self, transposed: bool) -> bool:
        return (self._transposed_waits if transposed else self._waits) > 0

    def multiply(self, x: Array, out: Array, skip_zeros: bool, in_order: bool = False) -> None:
        if self._waits == 0 and (bound := self.bound_product(skip_zeros, in_order)):
            bound[0](*bound[1], x, out)
            return
        # In the order of the tiles to come, so that their coming changes no bit.
        in_order = in_order or (self._block.sharing(False)[1] > 0 and self._has_full_tiles)
        self._block.multiply(x, out, skip_zeros, in_order)
        self._waits -= self._waits > 0 and (not skip_zeros or _is_dense(x))

    def multiply_transposed(self, r: Array, out: Array) -> None:
        if self._transposed_waits == 0:
            launch, leading = self._transposed_product
            launch(*leading, r, out)
        else:
            self._block.multiply_transposed(r, out)
            self._transposed_waits -= 1

    def multiply_several(self, X: Array, out: Array, transposed: bool) -> None:
        """Along the longer side, so that the array that is read at random is the smaller."""
        if self._block.height > self._block.shape[1]:
            self._by_rows.multiply_several(X, out, not transposed)
        else:
            self._block.multiply_several(X, out, transposed)

    def bound_product(self, skip_zeros: bool, in_order: bool = False) -> Bound | None:
        if not self._has_full_tiles:
            return self._block.bound_product(skip_zeros, in_order)
        self._waits = 0
        return self._products[skip_zeros]

    def bound_transposed_product(self) -> Bound:
        self._transposed_waits = 0
        return self._transposed_product

    @cached_property
    def _by_rows(self) -> SparseBlock:
        return self._block.transposed()

    @cached_property
    def _products(self) -> list[Bound]:
        """Without skipping the zeros of x, and with."""
        block, parts = self._block, self._block.parts()
        arrays = *_tiled(*block.transposed().arrays, parts, block.shape[1]), *block.arrays
        return [multiply.bound(parts, *arrays, count) for count in (0, block.sharing(True)[0])]

    @cached_property
    def _transposed_product(self) -> Bound:
        block, parts, lengths = self._block, self._block.parts(), np.diff(self._block.offsets)
        long_columns = np.flatnonzero(lengths >= LONG)
        if 2 * lengths[long_columns].sum() > len(block.values) or not self._has_full_tiles:
            return block.bound_transposed_product()
        tiles = _tiled(*block.arrays, parts, LONG - 1)
        return multiply_transposed.bound(parts, *tiles, *block.arrays, long_columns)

    @cached_property
    def _has_full_tiles(self) -> bool:
        block, most = self._block, _FEW_TILES + len(self._block.values) // _FULL_TILE
        edges = np.append(block.offsets[:-1:_SIDE], len(block.values)).tolist()
        if (len(edges) - 1) * -(-block.height // _SIDE) <= most:
            return True
        tiles = (block.rows[a:b] >> _BITS for a, b in itertools.pairwise(edges))
        return sum(len(np.flatnonzero(np.bincount(own.astype(np.intp)))) for own in tiles) <= most


def _tiled(
    starts: Array, indices: Array, values: Array, parts: int, longest: int
) -> tuple[Array, ...]:
    """Line i has the entries `starts[i]:starts[i + 1]`. Lines past `longest` are left out.

    Gives the first band of each thread, the bands, the runs, each line's place in its band, each
    entry's place in its tile's stretch of x, and the values: as float32 if that loses nothing.
    """
    offsets = starts.view(np.int64)
    work = offsets + _LINE_COST * np.arange(len(offsets))
    cuts = np.searchsorted(work, work[-1] * np.arange(parts + 1) // parts).tolist()
    tops = [top for a, b in itertools.pairwise(cuts) for top in range(a, b, _SIDE)] + cuts[-1:]
    with np.errstate(all="ignore"):
        is_narrow = np.array_equal(values.astype(np.float32), values)
    size = len(values)  # room that is not used is never touched, and takes no memory
    bands, runs = np.zeros((len(tops), 4), np.int64), np.empty((size, 3), np.int64)
    labels, places = np.empty(size, np.uint16), np.empty(size, np.uint16)
    moved, keys = np.empty(size, np.float32 if is_narrow else np.float64), np.empty(size, np.int64)
    for band, (top, bottom) in enumerate(itertools.pairwise(tops)):
        pieces = keys[: _cut_lines(offsets[top : bottom + 1], indices, longest, keys)]
        pieces.sort()
        bands[band + 1] = bands[band]
        cursors, used = offsets[top:bottom].copy(), bands[band + 1]
        _lay_out(pieces, cursors, indices, values, used, runs, labels, places, moved)
        used[_LINE] = bottom
    runs = runs[: bands[-1, _RUN]].copy()
    return np.searchsorted(tops, cuts), bands, runs, labels, places, moved


@Kernel
def _is_dense(x: Array) -> int:
    return 1 if is_dense(x) else 0


@Kernel
def multiply(
    part: int,
    parts: int,
    shares: Array,
    bands: Array,
    runs: Array,
    labels: Array,
    places: Array,
    moved: Array,
    starts: Array,
    rows: Array,
    values: Array,
    skipping_parts: int,
    x: Array,
    out: Array,
) -> None:
    """out = A x. Unless `skipping_parts` is 0, that many take a sparse x through the block."""
    if not skipping_parts or is_dense(x):
        _multiply(shares[part], shares[part + 1], bands, runs, labels, places, moved, x, out)
    elif part < skipping_parts:
        top, bottom = len(out) * part // skipping_parts, len(out) * (part + 1) // skipping_parts
        clear(out, top, bottom)
        add_columns(0, len(x), top, bottom, starts, rows, values, 1, x, out)


@Kernel
def multiply_transposed(
    part: int,
    parts: int,
    shares: Array,
    bands: Array,
    runs: Array,
    labels: Array,
    places: Array,
    moved: Array,
    starts: Array,
    rows: Array,
    values: Array,
    long_columns: Array,
    r: Array,
    out: Array,
) -> None:
    """out = A'r. The long columns, which the block sums in another order, are read there."""
    _multiply(shares[part], shares[part + 1], bands, runs, labels, places, moved, r, out)
    for k in range(len(long_columns)):
        j = long_columns[k]
        if bands[shares[part], _LINE] <= j < bands[shares[part + 1], _LINE]:
            out[j] = dot(rows, values, starts[j], starts[j + 1], r)


def _multiply(
    first: int,
    last: int,
    bands: Array,
    runs: Array,
    labels: Array,
    places: Array,
    values: Array,
    x: Array,
    out: Array,
) -> None:
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    line, k = np.uint64(bands[first, _LABEL]), np.uint64(bands[first, _ENTRY])
    for band in range(first, last):
        clear(out, bands[band, _LINE], bands[band + 1, _LINE])
        y = floats_at(out.ctypes.data + 8 * bands[band, _LINE])
        for run in range(bands[band, _RUN], bands[band + 1, _RUN]):
            v = floats_at(x.ctypes.data + 8 * runs[run, _LEFT])
            length, end = np.uint64(runs[run, _LENGTH]), line + np.uint64(runs[run, _COUNT])
            while line + four <= end:
                p, q = labels[line], labels[line + one]
                r, s = labels[line + two], labels[line + three]
                a, b, c, d, stop = y[p], y[q], y[r], y[s], k + four * length
                while True:
                    a += values[k] * v[places[k]]
                    b += values[k + one] * v[places[k + one]]
                    c += values[k + two] * v[places[k + two]]
                    d += values[k + three] * v[places[k + three]]
                    k += four
                    if k == stop:
                        break
                y[p], y[q], y[r], y[s] = a, b, c, d
                line += four
            while line < end:
                a, stop = y[labels[line]], k + length
                while k < stop:
                    a += values[k] * v[places[k]]
                    k += one
                y[labels[line]] = a
                line += one


@Kernel
def _cut_lines(offsets: Array, indices: Array, longest: int, keys: Array) -> int:
    """A key for the piece of each line in each tile: from the top, its tile, length and label."""
    count = 0
    for line in range(len(offsets) - 1):
        k, stop = offsets[line], offsets[line + 1]
        k = stop if stop - k > longest else k
        while k < stop:
            first, tile = k, np.int64(indices[k]) >> _BITS
            while k < stop and np.int64(indices[k]) >> _BITS == tile:
                k += 1
            keys[count] = tile << 32 | (k - first) << 16 | line
            count += 1
    return count


@Kernel
def _lay_out(
    pieces: Array,
    cursors: Array,
    indices: Array,
    values: Array,
    used: Array,
    runs: Array,
    labels: Array,
    places: Array,
    moved: Array,
) -> None:
    """Append the sorted pieces of a band. `used` is its row of `bands`, and becomes the next."""
    p, first_run, tails = 0, used[_RUN], 0
    while p < len(pieces):
        tile, length = pieces[p] >> 32, pieces[p] >> 16 & 0xFFFF
        if length == 0:
            p, tails = p + 1, tails - 1
            continue
        # Four go together as far as the first and shortest. Their tails then go singly.
        lanes = 4 if not tails and p + 3 < len(pieces) and pieces[p + 3] >> 32 == tile else 1
        run, left = used[_RUN] - 1, tile << _BITS
        is_alike = run >= first_run and runs[run, _LEFT] == left and runs[run, _LENGTH] == length
        if not is_alike or runs[run, _COUNT] & 3:
            run += 1
            runs[run, _LEFT], runs[run, _LENGTH], runs[run, _COUNT] = left, length, 0
        for lane in range(lanes):
            line = pieces[p + lane] & 0xFFFF
            labels[used[_LABEL] + lane] = line
            for t in range(length):
                k, source = used[_ENTRY] + t * lanes + lane, cursors[line] + t
                places[k], moved[k] = np.int64(indices[source]) - left, values[source]
            cursors[line] += length
            pieces[p + lane] -= length << 16
        runs[run, _COUNT] += lanes
        used[_RUN], tails = run + 1, tails or lanes
        used[_LABEL] += lanes
        used[_ENTRY] += lanes * length
