"""A symmetric matrix that is factorised once and solved with many times."""

import math
from typing import Any

import numpy as np

from opdsl.distribution import layouts, spaces
from opdsl.graph.expressions import on_space
from opdsl.graph.nodes import Routine
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError, ShapeError
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.kernels.ldl import LDL, ordering
from opdsl.kernels.products.sparse import SparseBlock
from opdsl.language import creation
from opdsl.language.basics import call
from opdsl.language.joining import stack
from opdsl.language.vectors import Vector
from opdsl.matrices.symmetric import symmetric
from opdsl.mpi.comm import Communicator

_SINGULAR = 1e15  # the norm of the inverse, once the diagonal is scaled to ones
_ACCURATE, _TOLERABLE = 1e-14, 1e-10  # backward errors
_MAX_REFINEMENTS = 8
_NOT_QUASIDEFINITE = "S is singular, or neither definite nor quasidefinite"


def factorize(S: Any, *, comm: Any = None) -> "Factor":
    """The sparse LDL' factor of a symmetric matrix that is definite or quasidefinite. Collective.

    Every rank gets the whole matrix and the whole factor.
    """
    Q = symmetric(S, comm, "S")
    return Factor(Q.to_scipy().astype(FLOAT64), Q.comm)


def _solved(factor: Any, b: Any, gathers: int = 0) -> Any:
    routine = Routine("solve", Factor.solve_into, adjoint=_adjoint, gathers=gathers)
    return call(routine, b._node.sort, factor, b)


def _adjoint(position: int, slope: Any, x: Any, factor: Any, b: Any) -> Any:
    return _solved(factor, on_space(slope, x._node.space, FLOAT64))


class Factor:
    """Make one with `od.factorize`."""

    def __init__(self, S: Any, comm: Communicator) -> None:
        import scipy.sparse

        n, diagonal = S.shape[0], S.diagonal()
        self.shape, self.layout = (n, n), layouts.replicated(comm, n)
        if not n:
            raise ShapeError("S is empty")
        if len(zeros := np.flatnonzero(diagonal == 0)):
            raise InputError(f"{_NOT_QUASIDEFINITE}: S[{zeros[0]}, {zeros[0]}] is 0")
        lower = scipy.sparse.tril(S, format="csc")
        lower.sort_indices()
        pattern = n, lower.indptr.astype(np.int64), lower.indices.astype(np.int64), diagonal < 0
        self._ldl = LDL(*pattern, np.arange(n) if S.nnz == n * n else ordering(*pattern))
        self._matrix: SparseBlock | None = None
        self._refinements = 0
        with comm.together(), np.errstate(all="ignore"):
            if self._ldl.factorise(lower.data, np.zeros(n), 0.0, by_inertia=True):
                raise InputError(f"{_NOT_QUASIDEFINITE}: a pivot of its factor vanishes")
            self._examine(S, np.sqrt(abs(diagonal)))

    def __repr__(self) -> str:
        return "<factor of a {} x {} matrix, with {} entries>".format(
            *self.shape, self._ldl.entries
        )

    def solve(self, b: Any) -> Vector:
        """The x with S x = b, in the layout of b. Collective: each rank gets all of b."""
        b, n = creation.as_vector(b, self.layout.comm), self.shape[0]
        if b.ndim == 2:
            return stack([self.solve(column) for column in b.T], 1)  # type: ignore[no-any-return]
        if b.shape != (n,):
            raise ShapeError(f"S is {n} x {n} but b has {b.size} entries")
        own, whole = b._node.space, spaces.line(self.layout)
        x = _solved(self, on_space(b, whole, FLOAT64), gathers=int(not own.replicated))
        return on_space(x, own)  # type: ignore[no-any-return]

    def solve_into(self, b: Array, out: Array) -> None:
        """For whole vectors of float64, contiguous and apart. It sends no message."""
        self._ldl.solve(b, out)
        for _ in range(self._refinements):
            self._refine(b, out)

    def _refine(self, b: Array, x: Array) -> None:
        assert self._matrix is not None
        self._matrix.multiply_transposed(x, image := np.empty_like(x))
        with np.errstate(all="ignore"):
            self._ldl.solve(b - image, image)
            x += image

    def _examine(self, S: Any, scales: Array) -> None:
        """No pivots are exchanged, so the factor may be inexact. Trial solves show by how much,
        and so how many steps of refinement each solve needs."""
        b = scales * np.random.default_rng(0).standard_normal(len(scales))
        x, y, sizes = np.empty_like(b), np.empty_like(b), abs(S)
        self._ldl.solve(b, x)
        self._ldl.solve(scales**2 * x, y)
        if not np.linalg.norm(scales * y) < _SINGULAR * np.linalg.norm(scales * x):
            raise InputError("S is singular to working precision")
        self._matrix = SparseBlock.checked(len(b), S.indptr, S.indices, S.data, copy=False)
        errors = [math.inf]
        while len(errors) <= _MAX_REFINEMENTS + 1:
            errors.append(float(np.max(abs(b - S @ x) / (sizes @ abs(x) + abs(b)))))
            if errors[-1] <= _ACCURATE or not errors[-1] < errors[-2] / 2:
                break
            self._refine(b, x)
        gains = errors[1:] if errors[-1] < errors[-2] / 2 else errors[1:-1]
        if not (gains and gains[-1] <= _TOLERABLE):
            raise InputError(f"{_NOT_QUASIDEFINITE}: its factor is too inexact")
        self._refinements = len(gains) - 1
        self._matrix = self._matrix if self._refinements else None
