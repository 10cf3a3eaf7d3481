"""A sparse matrix whose rows and columns follow one tree."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.products.sparse import SparseBlock
from opdsl.language.vectors import Vector
from opdsl.matrices.symmetric import rounding_of
from opdsl.structured.segmented_scan import Scan
from opdsl.structured.tree_layout import TreeLayout


class NestedMatrix:
    """`held` is a SciPy CSR matrix of the entries whose row and column this rank both holds.

    Of an entry's two nodes one descends from the other, so the ranks of the deeper one hold it.
    `A @ x` sends only for the rows that reach down the tree.
    """

    def __init__(self, held: Any, rows: TreeLayout, columns: TreeLayout) -> None:
        self.held, self.rows, self.columns = held, rows, columns
        self.shape = rows.layout.size, columns.layout.size

    def __matmul__(self, x: Vector) -> Vector:
        result, (block, scan) = self.rows.blank(), self._product
        if self.rows.count:
            block.multiply_transposed(self.columns.local(x), result.array)
        if scan:
            scan.add_up(result.array)
        return self.rows.filled(result)

    @cached_property
    def T(self) -> "NestedMatrix":
        return NestedMatrix(self.held.T.tocsr(), self.columns, self.rows)

    def with_values(self, values: Array) -> "NestedMatrix":
        """The same pattern with other values."""
        twin = copy.copy(self.held)  # SciPy's constructor would check the pattern again
        twin.data = values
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
        return self.columns.combine(self._by_columns @ y)

    @cached_property
    def _by_columns(self) -> Any:
        return self.counted.T

    @cached_property
    def counted(self) -> Any:
        """`held`, with zeros for the entries that another rank counts."""
        return self._counted_in(np.ones(self.rows.count - self.rows.alone, bool))

    def _counted_in(self, chosen: Array) -> Any:
        """Likewise, but only in the chosen ones of the shared rows."""
        if not chosen.any():
            return self.held
        rows, columns = self._shared_rows
        elsewhere = ~self.rows.counted[rows] & ~self.columns.counted[columns]
        elsewhere &= chosen[rows - self.rows.alone]
        if not elsewhere.any():
            return self.held
        values = self.held.data.copy()
        values[len(values) - len(rows) :][elsewhere] = 0
        return self.with_values(values).held

    @property
    def _shared_rows(self) -> tuple[Array, Array]:
        """The row and the column of each entry in a shared row."""
        starts = self.held.indptr[self.rows.alone :]
        rows = np.repeat(np.arange(self.rows.alone, self.rows.count), np.diff(starts))
        return rows, self.held.indices[starts[0] : starts[-1]]

    @cached_property
    def _product(self) -> tuple[SparseBlock, Scan | None]:
        """A row that does not reach down is whole on each of its holders. Collective."""
        spread, held, scan = self.rows, self.held, None
        if spread.nesting.tiers > 1:
            (rows, columns), reaches = (
                self._shared_rows,
                np.zeros(spread.count - spread.alone, bool),
            )
            reaches[rows[self.columns.nodes[columns] < spread.nodes[rows]] - spread.alone] = True
            if spread.nesting.anywhere(reaches.any()):
                reaches = spread.marked_anywhere(reaches)
                held, positions = self._counted_in(reaches), spread.alone + np.flatnonzero(reaches)
                scan = Scan(spread.nesting, positions, spread.shared_nodes[reaches])
        starts, indices = held.indptr.astype(np.uint64), held.indices
        indices = indices.view(f"u{indices.itemsize}")
        return SparseBlock(held.shape[1], starts, indices, held.data), scan


def asymmetric_entry(Q: Any) -> tuple[int, int] | None:
    """The first entry of a SciPy matrix that differs from its mirror by more than rounding."""
    gaps = abs(Q - Q.T).tocoo()
    bad = np.flatnonzero(gaps.data > rounding_of(Q.dtype) * abs(Q).sum(1)[gaps.row])
    return (gaps.row[bad[0]], gaps.col[bad[0]]) if len(bad) else None
