"""The factors of the diagonal blocks in one rank's rows of a symmetric matrix."""

import itertools
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import UnsupportedError
from opdsl.kernels.factors import envelope
from opdsl.kernels.products.dense import DenseBlock
from opdsl.kernels.products.sparse import SparseBlock, offsets_of

_LAPACK_FROM = 256  # rows of a dense block
_WIDE = 64  # a sparse block whose envelope has this mean width is reordered
_LARGEST_ENVELOPE = 2**28


class BlockFactors:
    """Block k has the rows `edges[k]:edges[k + 1]`; row i has its diagonal at `i + shift`.

    Large blocks go to LAPACK or SuperLU, except with `reproducible`: their bits may depend on
    threads. `failed` is the first block that is not positive definite, or None.
    """

    def __init__(
        self, rows: DenseBlock | SparseBlock, shift: int, edges: Array, reproducible: bool
    ) -> None:
        self._edges = edges
        self._reordered: dict[int, Any] = {}
        tops = np.repeat(edges[:-1], np.diff(edges))
        if isinstance(rows, DenseBlock):
            self.failed = self._dense(rows.columns[:, shift:], tops, reproducible)
        else:
            self.failed = self._sparse(rows, shift, tops, reproducible)

    def solve(self, b: Array, chosen: Array, x: Array) -> None:
        """Solve with each chosen block, and put zeros in the others."""
        envelope.solve(self._starts, self._L, self._edges, chosen.view(np.uint8), b, x)
        for k, factors in self._reordered.items():
            if chosen[k]:
                own = slice(*self._edges[k : k + 2])
                x[own] = factors.solve(b[own])

    def _dense(self, rows: Array, tops: Array, reproducible: bool) -> int | None:
        starts = self._starts = offsets_of(np.arange(len(tops)) - tops + 1)
        L = self._L = np.empty(starts[-1])
        for k, (top, bottom) in enumerate(itertools.pairwise(self._edges.tolist())):
            square, size = rows[top:bottom, top:bottom], bottom - top
            by_lapack = size >= _LAPACK_FROM and not reproducible
            if by_lapack:
                try:
                    square = np.linalg.cholesky(square.astype(np.float64, copy=False))
                except np.linalg.LinAlgError:
                    return k
            L[starts[top] : starts[bottom]] = square[np.tri(size, dtype=bool)]
            if not by_lapack and envelope.factorise(starts, L, top, bottom) < bottom:
                return k
        return None

    def _sparse(self, rows: SparseBlock, shift: int, tops: Array, reproducible: bool) -> int | None:
        edges, size = self._edges, len(tops)
        i, j = np.repeat(np.arange(size), np.diff(rows.offsets)), rows.rows.astype(np.int64) - shift
        inside = (tops[i] <= j) & (j <= i)
        i, j, values = i[inside], j[inside], rows.values[inside].astype(np.float64)
        widths = np.ones(size, np.int64)
        np.maximum.at(widths, i, i - j + 1)
        stored = np.diff(offsets_of(widths)[edges])
        if reproducible and stored.max(initial=0) > _LARGEST_ENVELOPE:
            raise UnsupportedError(
                f"with reproducible=True a block's factor would have {stored.max()} entries; "
                "use more blocks"
            )
        wide = (stored > _WIDE * np.diff(edges)) & (not reproducible)
        failures = []
        for k in np.flatnonzero(wide).tolist():
            top, bottom = edges[k : k + 2]
            own = slice(*np.searchsorted(i, [top, bottom]))
            self._reordered[k] = _superlu(i[own] - top, j[own] - top, values[own], bottom - top)
            failures += [k] * (self._reordered[k] is None)

        is_narrow = np.repeat(~wide, np.diff(edges))  # the envelope has an identity for the others
        starts = self._starts = offsets_of(np.where(is_narrow, widths, 1))
        self._L = np.zeros(starts[-1])
        self._L[starts[:-1][~is_narrow]] = 1.0
        self._L[(starts[i + 1] - 1 - (i - j))[is_narrow[i]]] = values[is_narrow[i]]
        if (row := envelope.factorise(starts, self._L, 0, size)) < size:
            failures.append(int(np.searchsorted(edges, row, "right")) - 1)
        return min(failures, default=None)


def _superlu(i: Array, j: Array, values: Array, size: int) -> Any:
    """Factors from the lower triangle, pivoting on the diagonal; None unless that is positive."""
    import scipy.sparse
    from scipy.sparse.linalg import splu

    lower = scipy.sparse.csc_array((values, (i.astype(np.int32), j.astype(np.int32))), (size, size))
    whole = (lower + scipy.sparse.tril(lower, -1).T).tocsc()
    if not (whole.diagonal() > 0).all():
        return None
    try:
        factors = splu(whole, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # exactly singular
        return None
    pivots = factors.U.diagonal()[factors.perm_c]
    is_definite = (pivots > envelope.LEAST_PIVOT * whole.diagonal()).all()
    return factors if is_definite and np.array_equal(factors.perm_r, factors.perm_c) else None
