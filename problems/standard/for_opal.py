"""A program that is spread over a tree, as OPAL sees it."""

from dataclasses import replace
from typing import Any

from opdsl import Vector
from opdsl.internal import kept
from opdsl.problems.presolve.share import LocalProgram, UsersShare
from opdsl.problems.quadratic.for_opal import OperatorForm
from opdsl.solvers.interfaces.result import Solution


class ShareForm(OperatorForm):
    def __init__(self, share: LocalProgram, sense: float) -> None:
        column, row, Q = share.columns.vector, share.rows.vector, share.Q
        super().__init__(
            column(sense * share.c),
            A=share.A,
            Q=None if Q is None else Q.with_values(sense * Q.held.data),
            lower=column(share.lower),
            upper=column(share.upper),
            row_lower=row(share.row_lower),
            row_upper=row(share.row_upper),
            constant=sense * share.constant,
            maximize=sense < 0,
        )
        self.spaces = share.columns, share.rows


class SpreadProgram(ShareForm):
    """As the user stated it, without a presolve."""

    def __init__(self, share: UsersShare) -> None:
        super().__init__(share, share.sense)
        self.share = share

    def start(self, x0: Any) -> Vector:
        return kept(self.bounds.project(self.share.columns.vector(self.share.own_part(x0))))

    def solution(self, point: Any) -> Solution:
        found, share = super().solution(point), self.share
        rows, columns, (m, n) = share.rows, share.columns, share.shape
        assert found.row_duals is not None and found.bound_duals is not None
        return replace(
            found,
            x=columns.in_order(columns.local(found.x), share.column_places, n),
            bound_duals=columns.in_order(columns.local(found.bound_duals), share.column_places, n),
            row_duals=rows.in_order(rows.local(found.row_duals), share.row_places, m),
        )
