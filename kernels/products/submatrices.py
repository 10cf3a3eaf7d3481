"""Parts of a sparse symmetric matrix. A block has some of its rows as columns, and the diagonal
entry of row i has the index i + `shift`."""

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.products.sparse import SparseBlock, index_type
from opdsl.kernels.runtime.launch import Kernel


def diagonal(rows: SparseBlock, shift: int) -> Array:
    found = np.empty(rows.shape[1])
    _diagonal(rows.starts, rows.rows, rows.values, shift, found)
    return found


def sizes(rows: SparseBlock) -> Array:
    """The sum of the magnitudes in each row."""
    found = np.empty(rows.shape[1])
    _sizes_outside(rows.starts, rows.rows, rows.values, 0, 0, found)
    return found


def sizes_outside(rows: SparseBlock, shift: int, edges: Array) -> Array:
    """Like `sizes`, without the diagonal blocks between these edges."""
    found = np.empty(rows.shape[1])
    for first, last in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        arrays = rows.starts[first : last + 1], rows.rows, rows.values
        _sizes_outside(*arrays, first + shift, last + shift, found[first:last])
    return found


def extracted(rows: SparseBlock, chosen: Array, numbers: Array, width: int) -> SparseBlock:
    """The `chosen` rows, with each index i replaced by `numbers[i]`, or dropped if that is -1."""
    starts = np.zeros(len(chosen) + 1, np.uint64)
    room = len(rows.values)  # what is not used is never touched, and takes no memory
    indices, values = np.empty(room, index_type(width)), np.empty(room, rows.values.dtype)
    used = _extract(rows.starts, rows.rows, rows.values, chosen, numbers, starts, indices, values)
    return SparseBlock(width, starts, indices[:used], values[:used])


def strong(rows: SparseBlock, shift: int, share: float) -> SparseBlock:
    """The negative entries off the diagonal that are at least this share of their row's lowest."""
    kept = np.zeros_like(rows.starts), np.empty_like(rows.rows), np.empty(len(rows.values))
    used = _strong(rows.starts, rows.rows, rows.values, shift, share, *kept)
    return SparseBlock(rows.height, kept[0], kept[1][:used], kept[2][:used])


@Kernel
def _diagonal(starts: Array, indices: Array, values: Array, shift: int, out: Array) -> None:
    one = np.uint64(1)
    for i in range(np.uint64(len(out))):
        k, stop, wanted = starts[i], starts[i + one], i + np.uint64(shift)
        while k < stop and indices[k] < wanted:
            k += one
        out[i] = values[k] if k < stop and indices[k] == wanted else 0.0


@Kernel
def _sizes_outside(
    starts: Array, indices: Array, values: Array, first: int, last: int, out: Array
) -> None:
    one = np.uint64(1)
    for i in range(np.uint64(len(out))):
        k, total = starts[i], 0.0
        while k < starts[i + one]:
            if not first <= np.int64(indices[k]) < last:
                total += abs(values[k])
            k += one
        out[i] = total


@Kernel
def _extract(
    starts: Array,
    indices: Array,
    values: Array,
    chosen: Array,
    numbers: Array,
    new_starts: Array,
    new_indices: Array,
    new_values: Array,
) -> int:
    one, used = np.uint64(1), np.uint64(0)
    for place in range(np.uint64(len(chosen))):
        i = np.uint64(chosen[place])
        k = starts[i]
        while k < starts[i + one]:
            number = numbers[indices[k]]
            new_indices[used], new_values[used] = number, values[k]
            used += np.uint64(number >= 0)
            k += one
        new_starts[place + one] = used
    return np.int64(used)  # type: ignore[return-value]


@Kernel
def _strong(
    starts: Array,
    indices: Array,
    values: Array,
    shift: int,
    share: float,
    new_starts: Array,
    new_indices: Array,
    new_values: Array,
) -> int:
    one, used = np.uint64(1), np.uint64(0)
    for i in range(np.uint64(len(starts) - 1)):
        k, stop, here, lowest = starts[i], starts[i + one], i + np.uint64(shift), 0.0
        while k < stop:
            lowest = min(lowest, 0.0 if indices[k] == here else values[k])
            k += one
        k = starts[i]
        while k < stop and lowest < 0:
            new_indices[used], new_values[used] = indices[k], values[k]
            used += np.uint64((values[k] <= share * lowest) & (indices[k] != here))
            k += one
        new_starts[i + one] = used
    return np.int64(used)  # type: ignore[return-value]
