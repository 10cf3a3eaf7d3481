"""Scaling a program, and giving each inequality a slack, so that its rows are A x = b."""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.presolve import balancing
from opdsl.problems.presolve.share import LocalProgram, PrimalDual
from opdsl.structured.tree_layout import TreeLayout
from opdsl.structured.tree_matrix import NestedMatrix


class Equalities:
    """`reduced` is `original` in the variables x / `units`, with slacks among them, and with its
    rows multiplied by `row_scales`. All factors are powers of 2, which round nothing."""

    def __init__(self, original: LocalProgram, unit_free: bool = True) -> None:
        import scipy.sparse

        A, Q, rows = original.A, original.Q, original.rows
        self.row_scales, scales = balancing.scales(original, unit_free)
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

    def fill_slacks(self, x: Array, rows: Array) -> None:
        """Give slacks of zero the values that meet their rows, which add up to `rows` at x."""
        x[self._slacks] = rows[self._slacked] * np.sign(self.units[self._slacks])

    def restore(self, point: PrimalDual, ray: bool = False) -> PrimalDual:
        y, z = point.y * self.row_scales, point.z / self.units
        # An inequality's dual must have a sign that its bounds allow, as its slack's dual has.
        own, of_slacks = y[self._slacked], z[self._slacks]
        y[self._slacked] = np.where(np.sign(own) == np.sign(of_slacks), own, of_slacks)
        return PrimalDual((point.x * self.units)[self._variables], y, z[self._variables])
