"""The elimination tree of a pattern in a given order, and the length of each column of L."""

from typing import NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError, UnsupportedError
from opdsl.kernels.ldl.routine import Pointer, Routine, offset_type


class Pattern(NamedTuple):
    """A lower triangle by columns, each of which begins with its diagonal entry."""

    n: int
    starts: Array
    rows: Array


def checked_pattern(n: int, starts: Array, rows: Array) -> Pattern:
    n = int(n)
    if n >= 2**31 - 1:
        raise UnsupportedError(f"a sparse factor has fewer than 2**31 unknowns; this one has {n:,}")
    if len(starts) != n + 1 or starts[0] != 0 or starts[n] != len(rows):
        raise InputError(f"the column starts do not describe {n} columns of {len(rows)} entries")
    pattern = Pattern(
        n, np.array(starts, offset_type(len(rows))), np.ascontiguousarray(rows, np.int32)
    )
    if (column := _first_bad_column(*pattern)) < n:
        raise InputError(f"column {column} must hold its diagonal and then rows below it, in order")
    return pattern


class Tree:
    """All is numbered by place in the order.

    `starts` and `columns` hold the strict lower triangle by rows, and `sources` the position of
    each entry in the pattern. A root's `parent` is n. `counts` leave out the diagonal.
    The four rows of `spare` are free for later steps: fresh memory costs as much as their work.
    """

    def __init__(self, pattern: Pattern, order: Array, kept: int = 0) -> None:
        n, offsets = pattern.n, pattern.starts.dtype
        self.last = n - kept
        self.starts = np.zeros(n + 2, offsets)
        self.columns = np.empty(len(pattern.rows) - n, np.int32)
        self.sources = np.empty(len(self.columns), offsets)
        self.parent, self.counts = np.full(n, n, np.int32), np.zeros(n, np.int32)
        by_rows = self.starts, self.columns
        if len(order) != n or _by_rows(*pattern, order, self.parent, *by_rows, self.sources):
            raise InputError(f"the order is not a permutation of the {n} unknowns")
        sums, self.spare = np.zeros(2), np.empty((4, n + 1), np.int32)
        _count(n, self.last, *by_rows, self.parent, self.counts, self.spare, sums)
        self.entries, self.flops = int(sums[0]), float(sums[1])


@Routine
def _first_bad_column(n: int, starts: Pointer, rows: Pointer) -> int:
    for j in range(n):
        start, stop = starts[j], starts[j + 1]
        if stop <= start or stop > starts[n] or rows[start] != j or rows[stop - 1] >= n:
            return j
        while start + 1 < stop:
            start += 1
            if rows[start] <= rows[start - 1]:
                return j
    return n


@Routine
def _by_rows(
    n: int,
    starts: Pointer,
    rows: Pointer,
    order: Pointer,
    place: Pointer,
    row_starts: Pointer,
    columns: Pointer,
    sources: Pointer,
) -> int:
    """`place` comes filled with n. Returns 1 if `order` is no permutation."""
    for i in range(n):
        if order[i] < 0 or order[i] >= n or place[order[i]] != n:
            return 1
        place[order[i]] = i
    for j in range(n):
        for k in range(starts[j] + 1, starts[j + 1]):
            row_starts[max(place[j], place[rows[k]]) + 2] += 1
    for i in range(n):
        row_starts[i + 2] += row_starts[i + 1]
    for j in range(n):
        for k in range(starts[j] + 1, starts[j + 1]):
            a, b = place[j], place[rows[k]]
            slot = row_starts[max(a, b) + 1]
            row_starts[max(a, b) + 1] = slot + 1
            columns[slot], sources[slot] = min(a, b), k
    return 0


_CHAIN, _TOP, _SEEN, _LOWEST = range(4)


@Routine
def _count(
    n: int,
    last: int,
    starts: Pointer,
    columns: Pointer,
    parent: Pointer,
    counts: Pointer,
    work: Pointer,
    sums: Pointer,
) -> None:
    """Row i of L holds the paths from the entries of row i of the matrix up to i.

    Walking them would take a step for each entry of L. So the tree is cut into chains, each named
    by its first column, and a path crosses a chain in one step: `counts` first holds differences
    along the chains. A column continues the chain of its last child.
    """
    for i in range(n):
        parent[i], child, stop = n, -1, min(i, last)
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            while j < stop:
                chain = 4 * work[4 * j + _CHAIN]
                if work[chain + _SEEN] == i:
                    if j < work[chain + _LOWEST]:
                        counts[j] += 1
                        counts[work[chain + _LOWEST]] -= 1
                        work[chain + _LOWEST] = j
                    break
                work[chain + _SEEN], work[chain + _LOWEST] = i, j
                counts[j] += 1
                top = work[chain + _TOP]
                if parent[top] == n:
                    parent[top], child = i, max(child, top)
                j = parent[top]
        chain = i
        if child >= 0 and i < last:
            chain, counts[i] = work[4 * child + _CHAIN], -1
        work[4 * i + _CHAIN], work[4 * chain + _TOP], work[4 * i + _SEEN] = chain, i, i
    for j in range(last):
        if parent[j] < last and work[4 * parent[j] + _CHAIN] == work[4 * j + _CHAIN]:
            counts[parent[j]] += counts[j]
        sums[0] += counts[j]
        sums[1] += float(counts[j]) * counts[j]
