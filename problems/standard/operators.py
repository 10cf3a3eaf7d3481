"""A quadratic program with rows that is known by its products, as OPAL sees it."""

import dataclasses
from functools import cached_property
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.distribution.layouts import Layout
from opdsl.solvers.interfaces.bounds import Bounds
from opdsl.solvers.interfaces.constrained import Constrained, ConstrainedPoint, Operator
from opdsl.solvers.interfaces.kkt import Limit
from opdsl.solvers.interfaces.result import Solution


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
        self.c, self.constant = (self.sense * c).copy(), self.sense * constant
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
        return self.jacobian_product(self.x).copy()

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
        return od.sqrt(self.row_squares(self.x * self.x)).copy()  # type: ignore[no-any-return]

    def column_terms(self) -> Limit:
        return od.sqrt(self.column_squares(self.y * self.y)).copy()  # type: ignore[no-any-return]
