"""A quadratic program with rows, as OPAL sees it."""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

import opdsl as od
from opdsl import Matrix, Vector
from opdsl.distribution.layouts import Layout
from opdsl.internal import kept
from opdsl.kernels.buffer import Array
from opdsl.kernels.products.dense import DenseBlock
from opdsl.problems.explicit import ExplicitForm, wants_factors
from opdsl.solvers.interfaces.bounds import Bounds
from opdsl.solvers.interfaces.constrained import Constrained, ConstrainedPoint, Operator
from opdsl.solvers.interfaces.kkt import Limit
from opdsl.solvers.interfaces.problem import Settings
from opdsl.solvers.interfaces.result import Solution

if TYPE_CHECKING:
    from opdsl.problems.quadratic.problem import QuadraticProgram


def constrained_form(program: "QuadraticProgram", settings: Settings) -> Constrained:
    A, Q = program.A, program.Q
    size = sum(program.shape) + (A.nonzeros if A else 0)
    size += 0 if Q is None else Q.entry_count()
    comm = program.c.layout.comm
    if A is None or wants_factors(settings, size):
        return ExplicitForm(_Model(program), comm, settings, aims_absolute=False)
    A = A.as_reproducible() if settings.reproducible else A
    columns = A.column_layout

    def spread(limit: Limit, layout: Layout) -> Vector:
        vector = od.zeros(layout.size, layout=layout)
        vector[:] = limit
        return vector

    return OperatorForm(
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


class OperatorForm(Constrained):
    """min or max c'x + x'Qx / 2 + constant, with A and Q known only by their products.

    `A` has `A @ x`, `A.T @ y` and `A.squared()`, the like of its squared entries. `Q` has `Q @ x`
    and `Q.diagonal`. The products lie in the layouts of `c` and of the row bounds.

    For further rows, subclass `OperatorPoint`, return it from `at`, and clear `is_quadratic`
    and `has_linear_rows`.
    """

    is_quadratic = has_linear_rows = True
    aims_absolute = False

    def __init__(
        self,
        c: Vector,
        *,
        A: Any,
        Q: Any,
        lower: Limit,
        upper: Limit,
        row_lower: Vector,
        row_upper: Vector,
        constant: float = 0.0,
        maximize: bool = False,
        users_layout: Layout | None = None,
    ) -> None:
        self.sense = -1.0 if maximize else 1.0
        self.c, self.constant = kept(self.sense * c), self.sense * constant
        self.A, self.squares, self.Q = A, A.squared(), Q
        self.bounds = Bounds(lower, upper, self.c)
        self.row_lower, self.row_upper = row_lower, row_upper
        self._users_layout = users_layout

    def start(self, x0: Any) -> Vector:
        return self.checked_start(x0, od.zeros_like(self.c))

    def at(self, x: Vector) -> ConstrainedPoint:
        return OperatorPoint(self, x)

    def gradient(self, x: Vector) -> Vector:
        return self.c if self.Q is None else self.c + self.sense * (self.Q @ x)

    def solution(self, point: Any) -> Solution:
        found = super().solution(point)
        if (layout := self._users_layout) is None:
            return found
        return dataclasses.replace(
            found,
            x=od.vector(found.x, layout=layout),
            bound_duals=od.vector(found.bound_duals, layout=layout),
            row_duals=od.vector(found.row_duals, layout="split"),
        )


class OperatorPoint(ConstrainedPoint):
    form: OperatorForm

    @cached_property
    def f(self) -> float:
        self.form.counts["function_evaluations"] += 1
        return 0.5 * float(od.dot(self.x, self.g + self.form.c)) + self.form.constant

    @cached_property
    def h(self) -> Vector:
        return kept(self.jacobian_product(self.x))

    def jacobian_product(self, v: Vector) -> Vector:
        self.form.counts["products"] += 1
        return self.form.A @ v  # type: ignore[no-any-return]

    def transposed_product(self, y: Vector) -> Vector:
        self.form.counts["products"] += 1
        return self.form.A.T @ y  # type: ignore[no-any-return]

    def hessian(self, weight: float, y: Vector) -> Operator | None:
        Q, factor = self.form.Q, weight * self.form.sense
        return None if Q is None else lambda v: factor * (Q @ v)

    def hessian_diagonal(self, weight: float, y: Vector) -> Limit:
        Q = self.form.Q
        return 0.0 if Q is None else weight * self.form.sense * Q.diagonal

    def row_squares(self, v: Vector) -> Vector:
        return self.form.squares @ v  # type: ignore[no-any-return]

    def column_squares(self, w: Vector) -> Vector:
        return self.form.squares.T @ w  # type: ignore[no-any-return]

    @cached_property
    def row_terms(self) -> Limit:
        return kept(od.sqrt(self.row_squares(self.x * self.x)))

    def column_terms(self) -> Limit:
        return kept(od.sqrt(self.column_squares(self.y * self.y)))


class _Rows:
    def __init__(self, A: Matrix) -> None:
        self._A, self.T = A, A.T

    def __matmul__(self, x: Vector) -> Vector:
        return self._A @ x

    def squared(self) -> Matrix:
        A, block = self._A, self._A.block
        if isinstance(block, DenseBlock):
            block = DenseBlock(np.square(block.columns, dtype=float))
        else:
            block = dataclasses.replace(block, values=np.square(block.values, dtype=float))
        return Matrix(block, A.plan, A.reproducible)


class _Square:
    """Q, with its results in the layout of A's columns."""

    def __init__(self, Q: Any, layout: Layout) -> None:
        self._Q, self._layout = Q, layout
        self.diagonal = od.vector(Q.diagonal, layout=layout)

    def __matmul__(self, x: Vector) -> Vector:
        return od.vector(self._Q @ x, layout=self._layout)


class _Model:
    """The whole program on each rank, as a `problems.explicit.Model`."""

    def __init__(self, program: "QuadraticProgram") -> None:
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
