"""A tree program with sums, as OPAL sees it."""

from functools import cached_property
from typing import Any

import numpy as np

from opdsl import Vector
from opdsl.problems.standard.for_opal import SpreadProgram
from opdsl.problems.standard.operators import OperatorPoint
from opdsl.problems.trees.sums import Sums, SumsAt, inside, root_rows
from opdsl.solvers.interfaces.constrained import Operator
from opdsl.structured.tree_matrix import NestedMatrix


class SpreadSums(SpreadProgram):
    is_quadratic = has_linear_rows = False

    def __init__(self, sums: Sums) -> None:
        super().__init__(sums.share)
        self.sums = sums

    def start(self, x0: Any) -> Vector:
        """Off the bounds, if a sum has no value or no slope on them."""
        share, j = self.share, self.sums.columns
        x = share.columns.local(super().start(x0)).copy()
        at = self.sums.at(x[j])
        is_finite = np.isfinite(at.values).all() & np.isfinite(at.slopes).all()
        if share.rows.nesting.anywhere(not is_finite):
            x[j] = inside(x[j], share.lower[j], share.upper[j])
        return share.columns.vector(x)

    def at(self, x: Vector) -> "_Point":
        return _Point(self, x)


class _Point(OperatorPoint):
    form: SpreadSums

    @cached_property
    def h(self) -> Vector:
        rows, values = self.form.share.rows, self._sums.values
        h = rows.local(super().jacobian_product(self.x)).copy()
        h[-len(values) :] = values
        return rows.vector(h)

    def jacobian_product(self, v: Vector) -> Vector:
        return super().jacobian_product(v) + self._J @ v

    def transposed_product(self, y: Vector) -> Vector:
        return super().transposed_product(y) + self._J.T @ y

    def hessian(self, weight: float, y: Vector) -> Operator:
        Q, diagonal = super().hessian(weight, y), self._curvatures(y)
        return lambda v: diagonal * v + Q(v) if Q else diagonal * v

    def hessian_diagonal(self, weight: float, y: Vector) -> Vector:
        return self._curvatures(y) + super().hessian_diagonal(weight, y)

    def row_squares(self, v: Vector) -> Vector:
        return super().row_squares(v) + self._squares @ v

    def column_squares(self, w: Vector) -> Vector:
        return super().column_squares(w) + self._squares.T @ w

    def _curvatures(self, y: Vector) -> Vector:
        sums, share = self.form.sums, self.form.share
        prices = -share.rows.local(y)[-len(sums.terms) :][sums.rows]
        diagonal = np.zeros(share.columns.count)
        np.add.at(diagonal, sums.columns, prices * self._sums.curvatures)
        return share.columns.vector(diagonal).copy()

    @cached_property
    def _sums(self) -> SumsAt:
        sums = self.form.sums
        return sums.at(sums.share.columns.local(self.x)[sums.columns])

    @cached_property
    def _J(self) -> NestedMatrix:
        sums, share = self.form.sums, self.form.share
        entries = sums.rows, sums.columns, self._sums.slopes
        return root_rows(share.rows, share.columns, len(sums.terms), *entries)

    @cached_property
    def _squares(self) -> NestedMatrix:
        return self._J.squared()
