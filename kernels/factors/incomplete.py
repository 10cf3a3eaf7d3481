"""Incomplete factorisations U'DU of the diagonal blocks of a symmetric matrix, by levels of fill.

That is ILU(k) with half of the entries. U has a unit diagonal, and is kept in float32: both sweeps
read the same numbers, so the preconditioner is symmetric and positive definite all the same.
"""

from collections.abc import Iterator

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.primitives import multiply_add
from opdsl.kernels.errors import UnsupportedError
from opdsl.kernels.products.sparse import SparseBlock
from opdsl.kernels.runtime.launch import Kernel
from opdsl.kernels.runtime.thread_pool import parts_for

_GRAIN = 20_000  # the rows that pay for a thread
_MOST_ENTRIES = 2**31 - 1
_LEAST_PIVOT = 1e-13  # times the diagonal entry
_FULL, _BROKE_DOWN = -2, -3
_NONE = -1


class IncompleteFactors:
    """For the blocks between `edges`. `rows` and `shift` are as in `submatrices`.

    The positive `weights` stand in for the diagonal. A block whose factorisation breaks down is
    done again with them enlarged, which `shifts` counts. With `most_fill`, a factor that needs more
    than this many entries for each of its block's takes a lower level.
    """

    def __init__(
        self,
        rows: SparseBlock,
        shift: int,
        edges: Array,
        weights: Array,
        level: int,
        most_fill: float | None = None,
    ) -> None:
        n = rows.shape[1]
        self._edges, self.shifts = edges, 0
        self._ends, self._inverses = np.empty(n, np.uint32), np.empty(n)
        self._beside = np.zeros(n, np.float32)
        blocks = [
            self._factorised(rows, shift, slice(first, last), weights, level, most_fill)
            for first, last in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)
        ]
        self._firsts = np.cumsum([0, *(len(values) for _, values in blocks)])
        self._indices = np.concatenate([np.empty(0, np.uint32), *(block[0] for block in blocks)])
        self._values = np.concatenate([np.empty(0, np.float32), *(block[1] for block in blocks)])

    def solve(self, r: Array, z: Array) -> None:
        parts = parts_for(min(len(self._edges) - 1, len(r) // _GRAIN))
        factors = self._ends, self._indices, self._values, self._beside, self._inverses
        _solve.in_parts(parts, self._edges, self._firsts, *factors, r, z)

    def _factorised(
        self,
        rows: SparseBlock,
        shift: int,
        block: slice,
        weights: Array,
        level: int,
        most_fill: float | None,
    ) -> tuple[Array, Array]:
        n, starts = block.stop - block.start, rows.starts[block.start : block.stop + 1]
        matrix = starts, rows.rows, rows.values, block.start + shift
        entries, level = int(starts[-1] - starts[0]), min(level, n)
        room = min(int((most_fill or 2) * entries) + n, _MOST_ENTRIES)
        diagonals = _diagonals(weights[block], rows, starts)
        diagonal, ends, inverses = next(diagonals), self._ends[block], self._inverses[block]
        while True:
            factor = ends, np.empty(room, np.uint32), np.empty(room), inverses
            work = np.empty(room, np.int32), np.full((5, n), _NONE, np.int32), np.empty(n)
            outcome = _factorise(*matrix, diagonal, level, *factor, *work)
            if outcome == _BROKE_DOWN:
                self.shifts, diagonal = self.shifts + 1, next(diagonals, diagonal[:0])
                if not len(diagonal):  # it overflows, and the diagonal alone must do
                    ends[:], inverses[:] = 0, 1 / weights[block]
                    return np.empty(0, np.uint32), np.empty(0, np.float32)
            elif outcome == _FULL and most_fill and level:
                level -= 1
            elif outcome == _FULL and room < _MOST_ENTRIES:
                room = min(4 * room, _MOST_ENTRIES)
            elif outcome == _FULL:
                raise UnsupportedError(
                    f"ilu{level} needs more than {room} entries on one rank; take a lower level"
                )
            else:
                values = np.empty(outcome, np.float32)
                used = _pack(*factor[:3], values, self._beside[block])
                return factor[1][:used], values[:used]


def _diagonals(weights: Array, rows: SparseBlock, starts: Array) -> Iterator[Array]:
    """Ever larger ones (Manteuffel's shift). The last dominates, and so cannot break down."""
    yield weights
    for shift in 1e-8, *(1e-3 * 4.0 ** np.arange(8)):
        yield weights * (1 + shift)
    sizes = abs(rows.values[starts[0] : starts[-1]])
    lengths: Array = np.diff(starts).astype(np.int64)
    owners = np.repeat(np.arange(len(weights)), lengths)
    yield weights + np.bincount(owners, sizes, len(weights))


@Kernel
def _factorise(
    starts: Array,
    indices: Array,
    values: Array,
    shift: int,
    diagonal: Array,
    level: int,
    ends: Array,
    columns: Array,
    entries: Array,
    inverses: Array,
    levels: Array,
    lists: Array,
    row: Array,
) -> int:
    """Row i of U is the matrix's, less a multiple of each earlier row with an entry in column i.

    Those rows are found on a list: each waits for the column of its next entry.
    """
    waiting, behind, cursor, level_of, pattern = lists[0], lists[1], lists[2], lists[3], lists[4]
    n, used, one = len(diagonal), np.uint64(0), np.uint64(1)
    for i in range(np.uint64(n)):
        pivot, count, k = diagonal[i], np.uint64(0), starts[i]
        while k < starts[i + one]:
            if np.int64(i) < np.int64(indices[k]) - shift < n:
                j = np.uint64(np.int64(indices[k]) - shift)
                row[j], level_of[j], pattern[count] = values[k], 0, j
                count += one
            k += one

        following = waiting[i]
        while following != _NONE:
            earlier = np.uint64(following)
            following, k, stop = behind[earlier], np.uint64(cursor[earlier]), ends[earlier]
            multiple, above = entries[k] / inverses[earlier], levels[k] + 1
            pivot -= multiple * entries[k]
            k += one
            if k < stop:
                cursor[earlier], behind[earlier] = k, waiting[columns[k]]
                waiting[columns[k]] = earlier
            while k < stop:
                j = np.uint64(columns[k])
                if level_of[j] == _NONE:
                    row[j], level_of[j], pattern[count] = 0.0, above + levels[k], j
                    count += one
                row[j] -= multiple * entries[k]
                level_of[j] = min(level_of[j], above + levels[k])
                k += one

        if not pivot > _LEAST_PIVOT * diagonal[i]:
            return _BROKE_DOWN
        if used + count > np.uint64(len(entries)):
            return _FULL
        inverses[i], first, k = 1.0 / pivot, used, np.uint64(0)
        while k < count:
            j, place = np.uint64(pattern[k]), used
            if level_of[j] <= level:
                while place > first and columns[place - one] > j:
                    columns[place] = columns[place - one]
                    place -= one
                columns[place] = j
                used += one
            else:
                level_of[j] = _NONE
            k += one
        ends[i], k = used, first
        while k < used:
            j = np.uint64(columns[k])
            entries[k], levels[k], level_of[j] = row[j] * inverses[i], level_of[j], _NONE
            if not abs(entries[k]) < 1e38:
                return _BROKE_DOWN
            k += one
        if first < used:
            cursor[i], behind[i] = first, waiting[columns[first]]
            waiting[columns[first]] = i
    return np.int64(used)  # type: ignore[return-value]


@Kernel
def _pack(ends: Array, columns: Array, entries: Array, values: Array, beside: Array) -> int:
    """Round the entries, and move those next to the diagonal to an array of their own."""
    one, k, used = np.uint64(1), np.uint64(0), np.uint64(0)
    for i in range(np.uint64(len(ends))):
        while k < ends[i]:
            if columns[k] == i + one:
                beside[i] = entries[k]
            else:
                columns[used], values[used] = columns[k], entries[k]
                used += one
            k += one
        ends[i] = used
    return np.int64(used)  # type: ignore[return-value]


@Kernel
def _solve(
    part: int,
    parts: int,
    edges: Array,
    firsts: Array,
    all_ends: Array,
    all_columns: Array,
    all_values: Array,
    all_beside: Array,
    all_inverses: Array,
    all_r: Array,
    all_z: Array,
) -> None:
    """Each row waits for the one before. `beside` lets that value stay in a register."""
    one = np.uint64(1)
    for block in range(part, len(edges) - 1, parts):
        first, last = edges[block], edges[block + 1]
        ends, beside, inverses = all_ends[first:], all_beside[first:], all_inverses[first:]
        columns, values = all_columns[firsts[block] :], all_values[firsts[block] :]
        r, z, n = all_r[first:], all_z[first:], np.uint64(last - first)
        for i in range(n):
            z[i] = r[i]
        k, y, coupling = np.uint64(0), 0.0, 0.0
        for i in range(n):
            y = multiply_add(coupling, y, z[i])
            z[i], coupling, stop = y * inverses[i], -np.float64(beside[i]), np.uint64(ends[i])
            while k < stop:
                z[columns[k]] -= values[k] * y
                k += one
        y = 0.0
        for done in range(n):
            i = n - one - np.uint64(done)  # type: ignore[assignment]
            total, start = z[i], np.uint64(ends[i - one]) if i else np.uint64(0)
            while k > start:
                k -= one
                total -= values[k] * z[columns[k]]
            y = multiply_add(-np.float64(beside[i]), y, total)
            z[i] = y
