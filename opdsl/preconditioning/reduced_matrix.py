"""The rows and columns of the free variables, as a matrix of their own (GPCG, section 4)."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from opdsl.distribution.pieces import default_edges
from opdsl.graph.expressions import entries, on_layout, stored
from opdsl.kernels.buffer import Array
from opdsl.kernels.factors.incomplete import IncompleteFactors
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.kernels.products import submatrices
from opdsl.kernels.products.dense import DenseBlock
from opdsl.kernels.products.sparse import SparseBlock, index_type, offsets_of
from opdsl.language.vectors import Vector
from opdsl.matrices.matrix import LocalMatrix
from opdsl.matrices.split_rows import dealt, dealt_rows
from opdsl.matrices.symmetric import Symmetric
from opdsl.mpi.comm import Communicator

# Fixed blocks are no shorter than the first, and come in dozens once they pass the second.
_SHORTEST, _LONGEST, _DOZEN = 2000, 2**16, 12
_BALANCED = 1.02  # times the mean share: to even out less would cost more than it saves


class Cuts(NamedTuple):
    """The edges of a preconditioner's blocks, and those of the ranks, which hold whole blocks."""

    blocks: Array
    first_blocks: Array  # of each rank, and the number of blocks

    @classmethod
    def even(cls, size: int, comm: Communicator, fixed: bool) -> "Cuts":
        """A block for each rank, or `fixed` ones that depend on the size alone."""
        count = comm.size
        if fixed:
            count = max(1, min(size // _SHORTEST, _DOZEN * -(-size // (_DOZEN * _LONGEST))))
        return cls(default_edges(size, count), -(-np.arange(comm.size + 1) * count // comm.size))

    def joined(self, count: int) -> "Cuts":
        """About `count` blocks, each made of neighbours and held by the rank of its first."""
        size = int(self.blocks[-1])
        firsts = np.unique(np.searchsorted(self.blocks[:-1], np.arange(count) * size // count))
        firsts = firsts[self.blocks[firsts] < size]
        return Cuts(
            np.append(self.blocks[firsts], size), np.searchsorted(firsts, self.first_blocks)
        )

    @property
    def ranks(self) -> Array:
        return self.blocks[self.first_blocks]

    def own(self, rank: int) -> Array:
        """The edges of a rank's blocks, within its part."""
        edges = self.blocks[self.first_blocks[rank] : self.first_blocks[rank + 1] + 1]
        return edges - edges[0]  # type: ignore[no-any-return]


class Reduced:
    """Z'QZ as `matrix`, dealt evenly to the ranks. Z has a unit column for each free variable, and
    there must be one. Making it and moving vectors are collective.

    Under `reproducible`, a preconditioner that `has_blocks` gets `cuts` that ignore the ranks.
    """

    def __init__(
        self, Q: Symmetric, free: Vector, reproducible: bool, has_blocks: bool = True
    ) -> None:
        comm, self._Q = Q.comm, Q
        self._chosen = np.flatnonzero(entries(on_layout(free, Q.layout)))
        self._found = comm.edges([len(self._chosen)])
        size = int(self._found[-1])
        self.cuts = Cuts.even(size, comm, reproducible and has_blocks)
        if not reproducible and np.diff(self._found).max() <= _BALANCED * size / comm.size:
            self.cuts = self.cuts._replace(blocks=self._found)
        rows = dealt_rows(comm, self._extracted(), self._found, self.cuts.ranks)
        self.matrix = Symmetric(rows, comm, self.cuts.ranks)

    def restrict(self, v: Vector) -> Vector:
        """Z'v."""
        part = self._Q.local(v)[self._chosen]
        return self.matrix.from_local(dealt(self._Q.comm, part, self._found, self.matrix.edges))

    def extend(self, w: Vector) -> Vector:
        """Zw."""
        Q, A = self._Q, self.matrix
        part, result = dealt(Q.comm, A.local(w), A.edges, self._found), Q.layout.allocate(FLOAT64)
        result.array[:] = 0
        result.array[self._chosen] = part
        return stored(result, Q.layout)  # type: ignore[no-any-return]

    def _extracted(self) -> LocalMatrix:
        Q = self._Q
        numbers = np.full(Q.layout.local_size, -1.0)
        numbers[self._chosen] = np.arange(*self._found[Q.comm.rank : Q.comm.rank + 2])
        numbers, size = Q.halo.extend(numbers, Counter()), int(self._found[-1])
        if isinstance(Q.rows, SparseBlock):
            return submatrices.extracted(Q.rows, self._chosen, numbers, size)
        columns = Q.rows.columns[np.ix_(self._chosen, np.flatnonzero(numbers >= 0))]
        return DenseBlock(columns.reshape(len(self._chosen), size))


class BlockJacobi:
    """Incomplete factors of the diagonal blocks, as in `IncompleteFactors`. Making them is
    collective; no other rank takes part in applying them."""

    def __init__(
        self, A: Symmetric, cuts: Cuts, weights: Vector, level: int, most_fill: float | None
    ) -> None:
        self._A, edges, scales = A, cuts.own(A.comm.rank), A.local(weights)
        with A.comm.together():
            rows = as_sparse(A.rows)
            factors = IncompleteFactors(rows, A.halo.own.start, edges, scales, level, most_fill)
        self._factors, self.shifts = factors, A.comm.total(factors.shifts)

    def __call__(self, r: Vector) -> Vector:
        z = self._A.layout.allocate(FLOAT64)
        self._factors.solve(self._A.local(r), z.array)
        return stored(z, self._A.layout)  # type: ignore[no-any-return]


def as_sparse(rows: LocalMatrix) -> SparseBlock:
    if isinstance(rows, SparseBlock):
        return rows
    width, present = rows.shape[0], rows.columns != 0
    starts = offsets_of(present.sum(axis=1)).view(np.uint64)
    indices = np.nonzero(present)[1].astype(index_type(width))
    return SparseBlock(width, starts, indices, rows.columns[present])
