"""Algebraic multigrid for every face of a matrix, from one hierarchy.

On a face, the first level leaves out the rows of the active variables. To their free neighbours
they are springs that pull towards zero. The coarser levels keep all rows and feel those springs as
an addition to the diagonal, so a new face costs one restriction a level.
"""

import importlib.util
import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opdsl.graph.expressions import entries, stored
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import UnsupportedError
from opdsl.kernels.factors import gauss_seidel
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.kernels.products import submatrices
from opdsl.kernels.products.sparse import SparseBlock
from opdsl.kernels.runtime.thread_pool import parts_for
from opdsl.language.vectors import Vector
from opdsl.matrices.split_rows import SplitRows, dealt, dealt_rows
from opdsl.matrices.symmetric import Symmetric
from opdsl.mpi.comm import Communicator
from opdsl.preconditioning.coarsening import Coarser, coarser
from opdsl.preconditioning.reduced_matrix import Cuts, as_sparse

_GRAIN = 5000  # the rows that pay for a thread
_MOST_ENTRIES, _MOST_STEPS = 8, 25  # in all levels, and in one product, for each entry of Q
_GIVE = 0.5  # a spring's point gives way, as if this many times 1 / diagonal were in series with it
_FLOOR = 1e-14  # times the diagonal: a spring on each variable, in case Q is singular


def is_installed(comm: Communicator) -> bool:
    """Whether every rank has PyAMG. Collective."""
    try:
        is_here = importlib.util.find_spec("pyamg") is not None
    except ImportError:
        is_here = False
    return comm.everywhere(is_here)


class Level:
    """A matrix of the hierarchy, and the way to the next if there is one."""

    def __init__(self, A: Symmetric, cuts: Cuts) -> None:
        assert isinstance(A.rows, SparseBlock)
        self.A, self.cuts, self.edges = A, cuts, cuts.own(A.comm.rank)
        self.below: Coarser | None = None
        self.matrix = A.rows.starts, A.rows.rows, A.rows.values, A.halo.own.start
        self.weights = A.local(A.weights)
        # Half of what couples a row to other blocks keeps the sweeps convergent (l1 smoothing).
        self.damped = (
            self.weights + submatrices.sizes_outside(A.rows, A.halo.own.start, self.edges) / 2
        )
        self.x, self.b = np.zeros(A.rows.height), np.zeros(len(self.weights))
        self.work = np.zeros(len(self.weights))

    def restrict(self, v: Vector) -> Vector:
        """P'v."""
        assert self.below
        return _times(self.below.R, self.A.local(v), self.below.A)

    def interpolate(self, v: Vector) -> Vector:
        """Pv."""
        assert self.below
        return _times(self.below.P, self.below.A.local(v), self.A)

    def inject(self, v: Vector) -> Vector:
        """The entries at the points that the next level keeps."""
        assert self.below
        A, part = self.below.A, self.A.local(v)[self.below.points]
        return A.from_local(dealt(A.comm, part, self.below.found, A.edges))


def hierarchy(Q: Symmetric, fixed_blocks: bool) -> list[Level]:
    """The levels, finest first. With `fixed_blocks`, no bit depends on the ranks. Collective."""
    comm = Q.comm
    if not is_installed(comm):
        raise UnsupportedError(
            "the multigrid preconditioner needs PyAMG: pip install pyamg, or choose 'ilu2'"
        )
    cuts = Cuts.even(Q.width, comm, fixed_blocks)
    if not isinstance(Q.rows, SparseBlock) or not np.array_equal(cuts.ranks, Q.edges):
        rows = dealt_rows(comm, as_sparse(Q.numbered_globally()), Q.edges, cuts.ranks)
        Q = Symmetric(rows, comm, cuts.ranks)
    levels, sizes = [Level(Q, cuts)], [Q.entry_count()]
    while sum(sizes) <= _MOST_ENTRIES * sizes[0]:
        last = levels[-1]
        last.below = coarser(last.A, last.cuts, _MOST_STEPS * sizes[0], fixed_blocks)
        if last.below is None:
            break
        levels.append(Level(last.below.A, last.below.cuts))
        sizes.append(last.below.A.entry_count())
    return levels


@dataclass(frozen=True)
class _Smoother:
    level: Level
    steps: Array
    extra: Array


class Cycle:
    """A V-cycle for the face of `levels[0].A` on which the variables of a mask are free. It is
    symmetric and positive definite there, whatever the matrix. Collective."""

    def __init__(self, levels: Sequence[Level], free: Vector, counts: Counter[str]) -> None:
        first, self._counts = levels[0], counts
        A, springs = first.A, _FLOOR * first.weights
        self._smoothers, is_free = [self._smoother(first, springs)], entries(free)
        self._smoothers[0].steps[~is_free] = 0
        A.multiply(1.0 - is_free, first.work, counts)
        springs = (springs + abs(first.work)) * is_free
        for above, level in itertools.pairwise(levels):
            assert above.below
            above.below.R.multiply(springs, level.work, counts)
            springs = abs(level.work)
            self._smoothers.append(self._smoother(level, springs))
            springs = springs / (1 + _GIVE * springs / np.maximum(level.weights, _FLOOR * springs))

    def __call__(self, r: Vector) -> Vector:
        A = self._smoothers[0].level.A
        return A.from_local(self._descend(0, A.local(r)))

    @staticmethod
    def _smoother(level: Level, springs: Array) -> _Smoother:
        extra = springs + (level.weights - level.A.local(level.A.diagonal))
        return _Smoother(level, 1 / (level.damped + springs), extra)

    def _descend(self, depth: int, b: Array) -> Array:
        smoother, counts = self._smoothers[depth], self._counts
        level, steps, extra = smoother.level, smoother.steps, smoother.extra
        halo, x, work, blocks = level.A.halo, level.x, level.work, len(level.edges) - 1
        parts = parts_for(len(b) // _GRAIN)
        sweep = min(parts, max(blocks, 1)), *level.matrix, level.edges, steps

        gauss_seidel.sweep_from_zero.in_parts(*sweep, b, x)
        if level.below:
            halo.refresh(x, counts)
            gauss_seidel.residual.in_parts(parts, *level.matrix, steps, extra, b, x, work)
            coarse_b = self._smoothers[depth + 1].level.b
            level.below.R.multiply(work, coarse_b, counts)
            level.below.P.multiply(self._descend(depth + 1, coarse_b), work, counts)
            gauss_seidel.correct.in_parts(parts, steps, work, x[halo.own])
        halo.refresh(x, counts)
        gauss_seidel.sweep_back.in_parts(*sweep, extra, b, x.copy() if blocks > 1 else x, x)
        return x[halo.own]


def _times(matrix: SplitRows, own: Array, like: Symmetric) -> Vector:
    result = like.layout.allocate(FLOAT64)
    matrix.multiply(own, result.array, Counter())
    return stored(result, like.layout)  # type: ignore[no-any-return]
