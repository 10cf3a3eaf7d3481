"""A linear or quadratic program on a tree, for OPAL: presolved, and with the tree's factorisation
to precondition QCG where its diagonal will not do."""

from functools import cached_property
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import FactorTooLargeError, kept
from opdsl.problems.presolve.doubletons import Doubletons
from opdsl.problems.presolve.rows_and_bounds import Presolve
from opdsl.problems.presolve.share import PrimalDual, UsersShare
from opdsl.problems.quadratic.for_opal import OperatorPoint
from opdsl.problems.standard.for_opal import ShareForm
from opdsl.solvers.interfaces.constrained import Operator
from opdsl.solvers.interfaces.result import Solution
from opdsl.structured.augmented import AugmentedSystem

_PRODUCTS_FIRST = 3000  # before `auto` takes to factorising: easy programs are done by then
_APART = 1e100  # on the diagonal, it takes a variable or a row out of the system


class PresolvedProgram(ShareForm):
    def __init__(self, users: UsersShare, preconditioner: str) -> None:
        self._products_first = {"auto": _PRODUCTS_FIRST, "factor": 0}.get(preconditioner, np.inf)
        self.users, self._doubletons = users, Doubletons(users)
        self._presolve = Presolve(self._doubletons.reduced)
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
        own = self.users.own_part(x0)[self._presolve.kept_columns]
        return kept(self.bounds.project(self.reduced.columns.vector(own)))

    def at(self, x: Vector) -> "_Point":
        return _Point(self, x)

    def optimality(self, point: Any) -> float:
        reduced = super().optimality(point)
        return reduced if not reduced <= self.tol else self.solution(point).optimality

    def solution(self, point: Any) -> Solution:
        users, rows, columns = self.users, self.reduced.rows, self.reduced.columns
        own = PrimalDual(columns.local(point.x), rows.local(point.y), columns.local(point.z))
        with np.errstate(all="ignore"):
            return users.verified(self._doubletons.restore(self._presolve.restore(own)))


class _Point(OperatorPoint):
    form: PresolvedProgram

    def inverse(
        self, weight: float, y: Vector, rho: Vector, shift: Vector, free: Vector | None
    ) -> Operator | None:
        form, system = self.form, self.form.system
        assert system is not None
        form.counts["factorisations"] += 1
        theta_x = shift if free is None else od.where(free, shift, _APART)
        theta_y = kept(od.where(rho > 0, 1 / rho, _APART))
        replaced = system.factorise(theta_x, theta_y, 0.0, curved=bool(weight))
        if form.reduced.rows.nesting.anywhere(replaced):
            return None
        return lambda r: system.solve(kept(-r), od.zeros_like(y))[0]
