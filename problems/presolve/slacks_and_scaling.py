"""Scaling a program, and giving each inequality a slack, so that its rows are A x = b."""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.presolve.share import LocalProgram, PrimalDual
from opdsl.structured.tree_layout import TreeLayout
from opdsl.structured.tree_matrix import NestedMatrix

_GEOMETRIC_PASSES, _RUIZ_PASSES = 2, 2
_NEGLIGIBLE = 1e-4  # of its row: such an entry would spoil a geometric mean


class Equalities:
    """`reduced` is `original` in the variables x / `units`, with slacks among them, and with its
    rows multiplied by `row_scales`. All factors are powers of 2, which round nothing."""

    def __init__(self, original: LocalProgram) -> None:
        import scipy.sparse

        A, Q, rows = original.A, original.Q, original.rows
        self.row_scales, scales = _scales(A)
        self._slacked = slacked = original.row_lower < original.row_upper
        slacks = rows.chosen(slacked)
        columns = TreeLayout(rows.nesting, original.columns.sizes + slacks.sizes)
        # In each node the slacks follow the variables.
        self._variables = np.arange(len(scales)) + slacks.offsets[original.columns.nodes]
        self._slacks = np.arange(slacks.count) + original.columns.offsets[1:][slacks.nodes]
        lower = self.joined(original.lower, original.row_lower)
        upper = self.joined(original.upper, original.row_upper)
        # Mirrored, a lone upper bound is a lower one, and many programs then need only that side.
        signs = np.where(np.isinf(lower) & np.isfinite(upper), -1.0, 1.0)
        self.units = signs * self.joined(scales, 1 / self.row_scales)
        scales, ends = self.units[self._variables], (lower / self.units, upper / self.units)

        def rescaled(M: Any, row_scales: Array, starts: Array) -> Any:
            values = M.data * np.repeat(row_scales, np.diff(M.indptr)) * scales[M.indices]
            arrays = values, self._variables.astype(M.indices.dtype)[M.indices], starts
            return scipy.sparse.csr_array(arrays, shape=(len(starts) - 1, columns.count))

        held = rescaled(A.held, self.row_scales, A.held.indptr)
        if slacks.count:
            starts = np.concatenate([[0], np.cumsum(slacked)]).astype(held.indptr.dtype)
            arrays = signs[self._slacks], self._slacks.astype(starts.dtype), starts
            held = held - scipy.sparse.csr_array(arrays, shape=held.shape)
        if Q is not None:
            starts = np.zeros(columns.count + 1, Q.held.indptr.dtype)
            starts[self._variables + 1] = np.diff(Q.held.indptr)
            Q = NestedMatrix(rescaled(Q.held, scales, starts.cumsum(out=starts)), columns, columns)
        b = np.where(slacked, 0.0, original.row_lower) * self.row_scales
        self.reduced = LocalProgram(
            c=self.joined(original.c, np.zeros(rows.count)) * self.units,
            Q=Q,
            constant=original.constant,
            A=NestedMatrix(held, rows, columns),
            row_lower=b,
            row_upper=b,
            lower=np.minimum(*ends),
            upper=np.maximum(*ends),
        )

    def joined(self, of_variables: Array, of_rows: Array) -> Array:
        """An entry for each variable, and its row's for each slack."""
        both = np.empty(len(self._variables) + len(self._slacks))
        both[self._variables], both[self._slacks] = of_variables, of_rows[self._slacked]
        return both

    def reduce(self, point: PrimalDual) -> PrimalDual:
        """With slacks of zero."""
        x, z = self.joined(point.x, 0 * point.y), self.joined(point.z, point.y)
        return PrimalDual(x / self.units, point.y / self.row_scales, z * self.units)

    def restore(self, point: PrimalDual, ray: bool = False) -> PrimalDual:
        y, z = point.y * self.row_scales, point.z / self.units
        # An inequality's dual must have a sign that its bounds allow, as its slack's dual has.
        own, of_slacks = y[self._slacked], z[self._slacks]
        y[self._slacked] = np.where(np.sign(own) == np.sign(of_slacks), own, of_slacks)
        return PrimalDual((point.x * self.units)[self._variables], y, z[self._variables])


def _scales(A: NestedMatrix) -> tuple[Array, Array]:
    """Factors for rows and columns. First the entries' geometric means approach 1, whatever the
    units, and then the lengths of the rows and columns do (Ruiz)."""
    squares = A.squared()
    r, c = np.ones(A.rows.count), np.ones(A.columns.count)  # the factors' squares
    if _GEOMETRIC_PASSES:
        in_its_row = np.repeat(squares.row_sums(c), np.diff(A.held.indptr))
        counts = squares.held.data > _NEGLIGIBLE**2 * in_its_row
        pattern = A.with_values(counts.astype(float))
        logs = A.with_values(np.log2(squares.held.data, out=np.zeros(len(counts)), where=counts))
        in_row, in_column = pattern.row_sums(c).clip(1), pattern.column_sums(r).clip(1)
        row_logs, column_logs, c = logs.row_sums(c), logs.column_sums(r), 0 * c
        for _ in range(_GEOMETRIC_PASSES):
            r = -(row_logs + pattern.row_sums(c)) / in_row
            c = -(column_logs + pattern.column_sums(r)) / in_column
        r, c = np.exp2(r), np.exp2(c)
    for _ in range(_RUIZ_PASSES):
        rows, columns = r * squares.row_sums(c), c * squares.column_sums(r)
        r, c = r / _length(rows), c / _length(columns)
    return _power_of_2(r), _power_of_2(c)


def _power_of_2(squares: Array) -> Array:
    """Ties are common, and the last bits of a sum over the ranks must not decide them."""
    return np.exp2(np.rint((np.log2(squares) / 2).round(9)))


def _length(squares: Array) -> Array:
    return np.sqrt(np.where((squares > 1e-200) & (squares < 1e200), squares, 1.0))
