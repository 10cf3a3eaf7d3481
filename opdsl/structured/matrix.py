"""A sparse matrix whose rows and columns follow one tree."""

from functools import cached_property
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.sparse import SparseBlock
from opdsl.structured.spread import Spread
from opdsl.vectors import Vector


class NestedMatrix:
    """`held` is a SciPy CSR matrix of the entries whose row and column this rank both holds.

    Of an entry's two nodes one descends from the other, so the ranks of the deeper one hold it.
    Where no row reaches down the tree, `A @ x` sends nothing.
    """

    def __init__(self, held: Any, rows: Spread, columns: Spread) -> None:
        self.held, self.rows, self.columns = held, rows, columns
        self.shape = rows.layout.size, columns.layout.size

    def __matmul__(self, x: Vector) -> Vector:
        result = self.rows.blank()
        if self.rows.count:
            self._block.multiply_transposed(self.columns.local(x), result.array)
        if self._reaches_down:
            self.rows.combine(result.array)
        return self.rows.filled(result)

    @cached_property
    def T(self) -> "NestedMatrix":
        return NestedMatrix(self.held.T.tocsr(), self.columns, self.rows)

    def with_values(self, values: Array) -> "NestedMatrix":
        """The same pattern with other values."""
        held = self.held
        twin = type(held)((values, held.indices, held.indptr), shape=held.shape)
        return NestedMatrix(twin, self.rows, self.columns)

    def squared(self) -> "NestedMatrix":
        return self.with_values(self.held.data**2)

    @cached_property
    def diagonal(self) -> Vector:
        return self.rows.vector(self.held.diagonal())

    def row_sums(self, x: Array) -> Array:
        """A x on this rank's arrays, for setting up. Collective."""
        return self.rows.combine(self.counted @ x)

    def column_sums(self, y: Array) -> Array:
        """Likewise A'y."""
        return self.columns.combine(self.counted.T @ y)

    @cached_property
    def counted(self) -> Any:
        """`held`, with zeros for the entries that another rank counts."""
        if self.rows.alone == self.rows.count:
            return self.held
        held, (rows, columns) = self.held, self._shared_rows
        elsewhere = ~self.rows.counted[rows] & ~self.columns.counted[columns]
        if not elsewhere.any():
            return held
        values = held.data.copy()
        values[len(values) - len(rows) :][elsewhere] = 0
        return self.with_values(values).held

    @property
    def _shared_rows(self) -> tuple[Array, Array]:
        """The row and the column of each entry in a shared row."""
        starts = self.held.indptr[self.rows.alone :]
        rows = np.repeat(np.arange(self.rows.alone, self.rows.count), np.diff(starts))
        return rows, self.held.indices[starts[0] : starts[-1]]

    @cached_property
    def _reaches_down(self) -> bool:
        nesting = self.rows.nesting
        if nesting.tiers == 1:
            return False
        rows, columns = self._shared_rows
        return nesting.anywhere((self.columns.nodes[columns] < self.rows.nodes[rows]).any())

    @cached_property
    def _block(self) -> SparseBlock:
        rows = self.counted if self._reaches_down else self.held
        starts, indices = rows.indptr.astype(np.uint64), rows.indices
        return SparseBlock(rows.shape[1], starts, indices.view(f"u{indices.itemsize}"), rows.data)
