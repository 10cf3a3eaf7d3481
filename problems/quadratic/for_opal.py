"""A quadratic program with rows, as OPAL sees it."""

import math
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Matrix, Vector
from opdsl.distribution.layouts import Layout
from opdsl.kernels.buffer import Array
from opdsl.matrices.matrix_free import is_matrix_free
from opdsl.matrices.probing import squares_times
from opdsl.problems.explicit import ExplicitForm, wants_factors
from opdsl.problems.quadratic.data import ProgramData
from opdsl.problems.standard.operators import OperatorForm, OperatorPoint
from opdsl.solvers.interfaces.constrained import Constrained, ConstrainedPoint
from opdsl.solvers.interfaces.kkt import Limit
from opdsl.solvers.interfaces.problem import Settings


def constrained_form(program: ProgramData, settings: Settings) -> Constrained:
    A, Q = program.A, program.Q
    comm, is_free = program.c.layout.comm, is_matrix_free(A) or is_matrix_free(Q)
    size = math.inf if is_free else sum(program.shape) + (A.nonzeros if A else 0)
    size += 0 if Q is None or is_free else Q.entry_count()
    if A is None or wants_factors(settings, size):
        return ExplicitForm(_Model(program), comm, settings, aims_absolute=False)
    A = A.as_reproducible() if settings.reproducible else A
    columns = A.column_layout

    def spread(limit: Limit, layout: Layout) -> Vector:
        vector = od.zeros(layout.size, layout=layout)
        vector[:] = limit
        return vector

    return (_MatrixFreeForm if is_matrix_free(A) else OperatorForm)(
        od.vector(program.c, layout=columns),
        A=_Rows(A),
        Q=None if Q is None else _Square(Q, columns),
        lower=program.lower,
        upper=program.upper,
        row_lower=spread(program.row_lower, A.row_layout),
        row_upper=spread(program.row_upper, A.row_layout),
        constant=program.constant,
        maximize=program.maximize,
        users_layout=program.c.layout,
    )


class _MatrixFreeForm(OperatorForm):
    def at(self, x: Vector) -> ConstrainedPoint:
        return _MatrixFreePoint(self, x)


class _MatrixFreePoint(OperatorPoint):
    """Estimates take many products, and the test of optimality is the stricter without them."""

    row_terms = 0.0

    def row_squares(self, v: Vector) -> Vector:
        return squares_times(self.jacobian_product, v)

    def column_squares(self, w: Vector) -> Any:
        return None

    def column_terms(self) -> Limit:
        return 0.0


class _Rows:
    def __init__(self, A: Matrix) -> None:
        self._A, self.T = A, A.T

    def __matmul__(self, x: Vector) -> Vector:
        return self._A @ x

    def squared(self) -> Any:
        return None if is_matrix_free(self._A) else self._A.astype(float).power(2)


class _Square:
    """Q, with its results in the layout of A's columns."""

    def __init__(self, Q: Any, layout: Layout) -> None:
        self._Q, self._layout = Q, layout
        self.diagonal = od.vector(Q.diagonal, layout=layout)

    def __matmul__(self, x: Vector) -> Vector:
        return od.vector(self._Q @ x, layout=self._layout)


class _Model:
    """The whole program on each rank, as a `problems.explicit.Model`."""

    def __init__(self, program: ProgramData) -> None:
        import scipy.sparse

        m, n = program.shape
        self._A = scipy.sparse.csr_array((m, n) if program.A is None else program.A.to_scipy())
        self._Q = scipy.sparse.csr_array((n, n) if program.Q is None else program.Q.to_scipy())
        self._c, self._constant = program.c.gather(), program.constant
        self.lower, self.upper = (np.full(n, b) for b in (program.lower, program.upper))
        self.row_lower, self.row_upper = (
            np.full(m, b) for b in (program.row_lower, program.row_upper)
        )
        self.x0, self.y0, self.maximize = np.zeros(n), np.zeros(m), program.maximize
        self.linear_rows, self.objective_degree = np.ones(m, bool), 2
        self.hessian_work = 0.0
        A, Q = self._A.astype(float), scipy.sparse.tril(self._Q, format="csr").astype(float)
        self.jacobian_pattern, self._jacobian = (A.indptr, A.indices), A.data
        self.hessian_pattern, self._hessian = (Q.indptr, Q.indices), Q.data

    def values(self, x: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            return float(np.sum(x * (self._c + 0.5 * (self._Q @ x)))) + self._constant, self._A @ x

    def gradient(self, x: Array) -> Array:
        return self._c + self._Q @ x  # type: ignore[no-any-return]

    def jacobian(self, x: Array) -> Array:
        return self._jacobian  # type: ignore[no-any-return]

    def hessian(self, x: Array, weight: float, y: Array) -> Array:
        return weight * self._hessian  # type: ignore[no-any-return]

    def hessian_product(self, x: Array, weight: float, y: Array, v: Array) -> Array:
        return weight * (self._Q @ v)  # type: ignore[no-any-return]
