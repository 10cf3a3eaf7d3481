"""The factor as its user sees it: analysed once, then factorised and solved with many times."""

import contextlib
import itertools

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError, ShapeError
from opdsl.kernels.ldl import blas, narrow, panels, substitution
from opdsl.kernels.ldl.partition import WIDEST
from opdsl.kernels.ldl.pivots import BY_INERTIA, CAUTIOUS, LEAST_FLOOR, OVERFLOWS, REPLACED, TICKET
from opdsl.kernels.ldl.storage import HEIGHT, PANELS, STRIDE, VALUES, WIDTH, FactorStorage
from opdsl.kernels.ldl.tree import checked_pattern
from opdsl.kernels.runtime.thread_pool import parts_for

BLAS_FROM = 300_000  # flops in panels that pay for loading BLAS
GRAIN = 50_000  # stored numbers that pay for a thread
STRETCH = 1e10  # flops
_JOB_FLOPS = 20_000  # what a job must have on average, or threads would mostly wait on each other


class LDL:
    """P K P' = L D L' with a diagonal D, for a symmetric K with a fixed pattern.

    `starts` and `rows` give the lower triangle by columns, sorted, with every diagonal entry.
    `negative` marks the unknowns whose pivots are negative. `order` lists the unknowns as they are
    eliminated, up to exchanges that leave L as it is; its last `kept` are not eliminated.

    `entries` counts the nonzeros of L below the diagonal, and `flops` the operations of one
    factorisation. Results have the same bits on any number of threads.
    """

    def __init__(
        self, n: int, starts: Array, rows: Array, negative: Array, order: Array, kept: int = 0
    ) -> None:
        pattern, kept = checked_pattern(n, starts, rows), int(kept)
        self._n = n = pattern.n
        if not 0 <= kept <= n:
            raise InputError(f"cannot keep {kept} of {n} unknowns")
        if len(negative) != n:
            raise ShapeError(f"there are {n} unknowns but {len(negative)} signs")
        self._layout = layout = FactorStorage(pattern, np.ascontiguousarray(order, np.int64), kept)
        self.entries, self.flops = layout.entries, layout.flops
        self.schur = np.zeros((kept, kept))
        self._last = n - kept
        self._storage = np.zeros(layout.pivots_at + 2 * n)
        self._factor, self._pivots = np.split(self._storage, [layout.pivots_at])
        self._inverses, self._x = np.zeros(n), np.zeros(n)
        self._counters = np.zeros(panels.DONE + len(layout.panels), np.int64)
        self._plan_threads()
        self._bind(pattern.starts, np.asarray(negative, bool)[layout.order].view(np.uint8))

    def _plan_threads(self) -> None:
        layout = self._layout
        bounds, records = layout.tasks[:, PANELS], layout.panels
        self._jobs = np.concatenate([bounds[: layout.top], np.arange(bounds[-2], bounds[-1] + 1)])
        widths, heights = records[:, WIDTH], records[:, HEIGHT]
        flops = float(widths @ (heights + widths / 2) ** 2)
        self._gemm = blas.gemm_address() if flops >= BLAS_FROM else 0
        self._load_grains = len(self._storage) // GRAIN
        self._task_grains = min(layout.top, self._load_grains)
        jobs = len(self._jobs) - 1
        self._stretches = [(0, jobs)] if flops < STRETCH else self._cut_into_stretches()
        self._job_grains = self._task_grains
        if flops >= _JOB_FLOPS * jobs:
            self._job_grains = max(self._task_grains, min(jobs, int(flops) // (40 * GRAIN)))
        self._tallest = int(records[:, STRIDE].max())
        self._widest = min(WIDEST, int(widths.max()))
        self._scratches: list[Array] = []
        self._addresses = np.empty(0, np.int64)

    def _cut_into_stretches(self) -> list[tuple[int, int]]:
        """Runs of jobs that each take under a second. Between them Python can act on Ctrl-C."""
        layout = self._layout
        sources, skipped, columns = layout.updates.reshape(-1, 3).T
        flops = 2.0 * columns * layout.panels[sources, WIDTH]
        flops *= layout.panels[sources, HEIGHT] - skipped
        done = np.append(0, np.cumsum(flops))[layout.update_starts[self._jobs[:-1]]] // STRETCH
        edges = [0, *(np.flatnonzero(np.diff(done)) + 1).tolist(), len(done)]
        return list(itertools.pairwise(edges))

    def _bind(self, pattern_starts: Array, negative: Array) -> None:
        layout, n = self._layout, self._n
        storage, counters = self._storage.ctypes.data, self._counters.ctypes.data
        self._load = narrow.load.bound(
            n, layout.pivots_at, pattern_starts, layout.destinations, self._storage
        )
        self._eliminate_narrow = narrow.eliminate.bound(
            layout.top, layout.shared, layout.tasks, layout.starts, layout.rows, layout.targets,
            negative, self._factor, self._pivots, self._inverses, counters,
        )  # fmt: skip
        self._eliminate_panels = panels.eliminate.bound(
            self._jobs, layout.narrow, self._last, self._tallest, self._widest,
            layout.panels, layout.rows, layout.update_starts, layout.updates, negative,
            self._inverses, storage, storage + 8 * layout.pivots_at, self._gemm, counters,
        )  # fmt: skip
        factor = (
            len(layout.panels) - 1 - (self._last < n), layout.tasks, layout.panels, layout.order,
            layout.starts, layout.rows, storage, self._x,
        )  # fmt: skip
        self._forward = substitution.forward.bound(
            layout.top, *factor, layout.columns, layout.shared, len(layout.deferred),
            layout.deferred, layout.spilled, np.empty(len(layout.spilled)),
        )  # fmt: skip
        self._backward = substitution.backward.bound(*factor, self._inverses)

    def _parts(self, grains: int) -> int:
        """How many threads to use. Each gets its scratch memory here."""
        parts = parts_for(grains) if grains > 1 else 1
        while len(self._scratches) < parts:
            size = panels.scratch_size(self._tallest, self._widest, self._n - self._layout.narrow)
            self._scratches.append(np.empty(size + 8))
            self._addresses = np.array([s.ctypes.data + 63 & -64 for s in self._scratches])
        return parts

    def factorise(
        self, values: Array, diagonal: Array, floor: float, *, by_inertia: bool = False
    ) -> int:
        """Factorises the matrix of these values plus a diagonal; returns the pivots replaced.

        A pivot is replaced if it has the wrong sign, is smaller than `floor`, or is mostly rounding
        error. With `by_inertia`, any sign will do. The Schur complement of the kept unknowns is
        left in `schur`.
        """
        values = _readable(values, len(self._layout.destinations))
        diagonal = _readable(diagonal, self._n)
        floor, mode = max(LEAST_FLOOR, float(floor)), BY_INERTIA if by_inertia else 0
        with blas.one_thread() if self._gemm else contextlib.nullcontext():
            self._eliminate(values, diagonal, floor, mode)
            if self._counters[OVERFLOWS] or self._kept_overflowed():
                self._eliminate(values, diagonal, floor, mode | CAUTIOUS)
        if kept := self._n - self._last:
            upper = self._factor[self._layout.panels[-2, VALUES] :].reshape(kept, kept)
            self.schur = np.where(np.tri(kept, dtype=bool), upper.T, upper)
            self.schur.reshape(-1)[:: kept + 1] += self._pivots[2 * self._last :: 2]
        return int(self._counters[REPLACED])

    def _eliminate(self, values: Array, diagonal: Array, floor: float, mode: int) -> None:
        layout = self._layout
        self._counters.fill(0)
        parts = parts_for(self._load_grains)
        self._load(parts, 1, values, diagonal)
        self._load(parts, 0, values, diagonal)
        self._eliminate_narrow(parts_for(self._task_grains), floor, mode)
        if len(layout.deferred):
            narrow.update_shared(
                len(layout.deferred), len(layout.targets), layout.deferred, layout.starts,
                layout.rows, layout.columns, layout.targets, self._factor, self._pivots,
            )  # fmt: skip
        if layout.narrow < self._n:
            parts = self._parts(self._job_grains)
            for first, stop in self._stretches:
                self._counters[TICKET] = first
                self._eliminate_panels(parts, stop, self._addresses, floor, mode)

    def _kept_overflowed(self) -> bool:
        return self._last < self._n and not np.isfinite(self._pivots[2 * self._last :]).all()

    @property
    def negatives(self) -> int:
        """How many pivots of the last factorisation are negative."""
        return int(np.count_nonzero(self._inverses < 0))

    def solve(self, b: Array, out: Array) -> None:
        """Solves K out = b. The two may be one array."""
        self.solve_halves(b, _NOTHING, out, _NOTHING)

    def solve_halves(self, bx: Array, by: Array, x: Array, y: Array) -> None:
        """Solves K (x, y) = (bx, by)."""
        if self._last < self._n:
            raise InputError("a factor with kept unknowns solves by `forward` and `backward`")
        self._down(bx, by)
        self._up(x, y)

    def forward(self, b: Array) -> Array:
        """The right-hand side that goes with `schur`. One call of `backward` may follow."""
        self._down(b, _NOTHING)
        return self._x[self._last :].copy()

    def backward(self, x_kept: Array, out: Array) -> None:
        """Writes all unknowns, given the kept ones."""
        self._x[self._last :] = _readable(x_kept, self._n - self._last)
        self._up(out, _NOTHING)

    def _down(self, upper: Array, lower: Array) -> None:
        split, top, parts = self._n - len(lower), self._layout.top, self._parts(self._task_grains)
        upper, lower = _readable(upper, split), _readable(lower, len(lower))
        if parts > 1:
            self._forward(parts, self._addresses, 0, top, split, upper, lower)
        self._forward(1, self._addresses, top if parts > 1 else 0, top + 1, split, upper, lower)

    def _up(self, upper: Array, lower: Array) -> None:
        split, top, parts = self._n - len(lower), self._layout.top, self._parts(self._task_grains)
        x, y = _writable(upper, split), _writable(lower, len(lower))
        self._backward(1, self._addresses, top if parts > 1 else 0, top + 1, split, x, y)
        if parts > 1:
            self._backward(parts, self._addresses, 0, top, split, x, y)
        if x is not upper:
            upper[:] = x
        if y is not lower:
            lower[:] = y


_NOTHING = np.empty(0)


def _readable(vector: Array, length: int) -> Array:
    vector = np.ascontiguousarray(vector, np.float64)
    if vector.shape != (length,):
        raise ShapeError(f"the factor needs {length} numbers, not an array of shape {vector.shape}")
    return vector


def _writable(vector: Array, length: int) -> Array:
    """The vector, or a stand-in if compiled code cannot write to it."""
    return _readable(vector, length) if vector.flags.writeable else np.empty(length)
