"""A program that is spread over a tree, as OPAL sees it."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import FactorTooLargeError
from opdsl.problems.presolve.pipeline import Pipeline, light
from opdsl.problems.presolve.share import LocalProgram, PrimalDual, UsersShare
from opdsl.problems.standard.operators import OperatorForm, OperatorPoint
from opdsl.solvers.interfaces.constrained import Operator
from opdsl.solvers.interfaces.result import Solution
from opdsl.structured.augmented import AugmentedSystem

_PRODUCTS_FIRST = 3000  # before `auto` takes to factorising: easy programs are done by then
_APART = 1e100  # on the diagonal, it takes a variable or a row out of the system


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
        return self.bounds.project(self.share.columns.vector(self.share.start(x0).x)).copy()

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


class PresolvedProgram(ShareForm):
    """With the tree's factorisation to precondition QCG where its diagonal will not do."""

    def __init__(self, users: UsersShare, preconditioner: str) -> None:
        self._products_first = {"auto": _PRODUCTS_FIRST, "factor": 0}.get(preconditioner, np.inf)
        self.users, self._presolve = users, Pipeline(users, light)
        self.reduced = self._presolve.reduced
        super().__init__(self.reduced, users.sense)

    @property
    def can_factorise(self) -> bool:  # type: ignore[override]
        return self.counts["products"] >= self._products_first and self.system is not None

    @cached_property
    def system(self) -> AugmentedSystem | None:
        try:
            return AugmentedSystem(self.reduced.A, self.reduced.Q)
        except FactorTooLargeError:
            if self._products_first:
                return None
            raise

    def start(self, x0: Any) -> Vector:
        own, y, _ = self._presolve.reduce(self.users.start(x0))
        if self.users.has_duals(x0):
            has_bound = np.isfinite(np.where(y > 0, self.reduced.row_lower, self.reduced.row_upper))
            self.given_y = self.reduced.rows.vector(np.where(has_bound & np.isfinite(y), y, 0.0))
        return self.bounds.project(self.reduced.columns.vector(own)).copy()

    def at(self, x: Vector) -> "_Point":
        return _Point(self, x)

    def optimality(self, point: Any) -> float:
        reduced = super().optimality(point)
        return reduced if not reduced <= self.tol else self.solution(point).optimality

    def solution(self, point: Any) -> Solution:
        users, rows, columns = self.users, self.reduced.rows, self.reduced.columns
        own = PrimalDual(columns.local(point.x), rows.local(point.y), columns.local(point.z))
        with np.errstate(all="ignore"):
            return users.verified(self._presolve.restore(own), self.tol)[0]


class _Point(OperatorPoint):
    form: PresolvedProgram

    def inverse(
        self, weight: float, y: Vector, rho: Vector, shift: Vector, free: Vector | None
    ) -> Operator | None:
        form, system = self.form, self.form.system
        assert system is not None
        form.counts["factorisations"] += 1
        theta_x = shift if free is None else od.where(free, shift, _APART)
        theta_y = od.where(rho > 0, 1 / rho, _APART).copy()
        replaced = system.factorise(theta_x, theta_y, 0.0, curved=bool(weight))
        if form.reduced.rows.nesting.anywhere(replaced):
            return None
        return lambda r: system.solve((-r).copy(), od.zeros_like(y))[0]
