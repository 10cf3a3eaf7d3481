"""An LDL' factorisation, row by row."""

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.launch import Kernel


class LDL:
    def __init__(
        self, n: int, starts: Array, rows: Array, negative: Array, order: Array, kept: int = 0
    ) -> None:
        self._order, self._last = np.array(order, np.int64), n - kept
        place = np.empty(n, np.int64)
        place[order] = np.arange(n)
        i, j = place[rows], np.repeat(place, np.diff(starts))
        self._source = np.argsort(np.maximum(i, j), kind="stable")
        self._columns = np.minimum(i, j)[self._source]
        self._starts = np.searchsorted(np.maximum(i, j)[self._source], np.arange(n + 1))
        self._signs = np.where(negative[order], -1.0, 1.0)
        self._parent, counts = np.full(n, n), np.zeros(n, np.int64)
        _count(self._starts, self._columns, self._parent, counts, np.full(n, -1), self._last)
        self.entries, self.flops = int(counts.sum()), float(counts @ counts)
        self._first = np.concatenate([[0], np.cumsum(counts)])
        self._factor = self._first, np.empty(self.entries, np.int64), np.empty(self.entries)
        self._d, self._x = np.empty(n), np.empty(n)
        self.schur, self.negatives = np.zeros((kept, kept)), 0

    def factorise(
        self, values: Array, diagonal: Array, floor: float, *, by_inertia: bool = False
    ) -> int:
        n = len(self._d)
        replaced = _factorise(
            self._starts, self._columns, values[self._source], diagonal[self._order], self._parent,
            *self._factor, self._d, self._signs, self.schur, np.zeros((3, n), np.int64),
            np.zeros(n), float(floor), int(by_inertia),
        )  # fmt: skip
        self.negatives = int((self._d[: self._last] < 0).sum())
        return replaced

    def forward(self, b: Array) -> Array:
        self._x[:] = b[self._order]
        _forward(*self._factor, self._d, self._x, self._last)
        return self._x[self._last :].copy()

    def backward(self, x_kept: Array, out: Array) -> None:
        self._x[self._last :] = x_kept
        _backward(*self._factor, self._x, self._last)
        out[self._order] = self._x

    def solve(self, b: Array, out: Array) -> None:
        self.backward(self.forward(b), out)

    def solve_halves(self, bx: Array, by: Array, x: Array, y: Array) -> None:
        both = np.concatenate([bx, by])
        self.solve(both, both)
        x[:], y[:] = both[: len(x)], both[len(x) :]


@Kernel
def _count(
    starts: Array, columns: Array, parent: Array, counts: Array, seen: Array, last: int
) -> None:
    for i in range(len(parent)):
        for j in columns[starts[i] : starts[i + 1]]:
            while j < min(i, last) and seen[j] != i:
                seen[j], parent[j] = i, min(parent[j], i)
                counts[j] += 1
                j = parent[j]


@Kernel
def _factorise(
    starts: Array, columns: Array, values: Array, diagonal: Array, parent: Array, first: Array,
    rows: Array, factor: Array, d: Array, signs: Array, schur: Array, work: Array, y: Array,
    floor: float, by_inertia: int,
) -> int:  # fmt: skip
    n, replaced = len(d), 0
    last, seen, stack, ends = n - len(schur), work[0], work[1], work[2]
    for i in range(n):
        top, ends[i] = n, first[i]
        for k in range(starts[i], starts[i + 1]):
            j, length = columns[k], 0
            y[j] += values[k]
            while j < min(i, last) and seen[j] != i:
                seen[j], stack[length] = i, j
                length += 1
                j = parent[j]
            for t in range(length - 1, -1, -1):
                top -= 1
                stack[top] = stack[t]
        pivot = y[i] + diagonal[i]
        size, y[i] = abs(pivot), 0.0
        for j in stack[top:]:
            entry, y[j] = y[j], 0.0
            for k in range(first[j], ends[j]):
                y[rows[k]] -= factor[k] * entry
            rows[ends[j]], factor[ends[j]] = i, entry / d[j]
            ends[j] += 1
            pivot -= entry * (entry / d[j])
            size += abs(entry * (entry / d[j]))
        if i >= last:
            y[i] = pivot
            for j in range(last, i + 1):
                schur[i - last, j - last] = schur[j - last, i - last] = y[j]
                y[j] = 0.0
            continue
        sign = (-1.0 if pivot < 0 else 1.0) if by_inertia and pivot != 0 else signs[i]
        if not sign * pivot >= max(floor, 1e-15 * size, 1e-150):
            pivot = sign * max(floor, abs(pivot), 1e-8 * size, 1e-150)
            replaced += 1
        d[i] = pivot
    return replaced


@Kernel
def _forward(first: Array, rows: Array, factor: Array, d: Array, x: Array, last: int) -> None:
    for j in range(last):
        for k in range(first[j], first[j + 1]):
            x[rows[k]] -= factor[k] * x[j]
        x[j] /= d[j]


@Kernel
def _backward(first: Array, rows: Array, factor: Array, x: Array, last: int) -> None:
    for j in range(last - 1, -1, -1):
        for k in range(first[j], first[j + 1]):
            x[j] -= factor[k] * x[rows[k]]
