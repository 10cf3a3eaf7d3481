"""A rank's share of a linear or quadratic program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.kernels.buffer import Array
from opdsl.solvers.interfaces import kkt
from opdsl.solvers.interfaces.checks import checked_start
from opdsl.solvers.interfaces.result import Solution
from opdsl.structured.tree_layout import TreeLayout
from opdsl.structured.tree_matrix import NestedMatrix

Names = Callable[[], Sequence[str] | None]


class PrimalDual(NamedTuple):
    """This rank's variables, row duals and bound duals, for a minimisation."""

    x: Array
    y: Array
    z: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalProgram:
    """min c'x + 0.5 x'Qx + constant, row_lower <= A x <= row_upper, lower <= x <= upper.

    The arrays have the entries of the nodes that this rank holds.
    """

    c: Array
    Q: NestedMatrix | None
    constant: float
    A: NestedMatrix
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array

    @property
    def rows(self) -> TreeLayout:
        return self.A.rows

    @property
    def columns(self) -> TreeLayout:
        return self.A.columns

    def origin(self) -> PrimalDual:
        return PrimalDual(
            *(np.zeros(side.count) for side in (self.columns, self.rows, self.columns))
        )

    def gradient(self, x: Array) -> Array:
        return self.c if self.Q is None else self.c + self.Q.row_sums(x)

    @cached_property
    def magnitudes(self) -> NestedMatrix:
        return self.A.with_values(abs(self.A.held.data))

    def measure(self, point: PrimalDual) -> tuple[float, kkt.Measures]:
        """The objective and the errors of the KKT conditions."""
        x, y, z = point
        column, row = self.columns.vector, self.rows.vector
        g, terms = self.gradient(x), self.magnitudes.column_sums(abs(y))
        if self.Q is not None:
            terms += self.Q.with_values(abs(self.Q.held.data)).row_sums(abs(x))
        variables = kkt.KktSide(*map(column, (x, self.lower, self.upper, z)))
        rows = kkt.KktSide(*map(row, (self.A.row_sums(x), self.row_lower, self.row_upper, y)))
        f = od.dot(column((self.c + g) / 2), variables.values) + self.constant
        pull, row_terms = column(self.A.column_sums(y)), row(self.magnitudes.row_sums(abs(x)))
        return f, kkt.measure(f, column(g), pull, variables, rows, row_terms, column(terms))


@dataclass(frozen=True, eq=False, kw_only=True)
class UsersShare(LocalProgram):
    """The program as it was stated, negated if `sense` is -1. The places say which of the user's
    rows and variables this rank's are; a negative one marks an auxiliary."""

    sense: float
    shape: tuple[int, int]
    row_places: Array
    column_places: Array
    row_names: Names
    column_names: Names
    is_stochastic: bool = True  # its nodes, if it has several, are those of a scenario tree
    has_auxiliaries: bool = False
    norm: float = np.inf

    def settled(self, point: PrimalDual) -> PrimalDual:
        """With the auxiliaries and their duals exactly as they follow from the user's, so that all
        errors show in the user's rows and variables."""
        if self.has_auxiliaries:
            (x, y, _), rows, columns = point, self.row_places < 0, self.column_places < 0
            x[columns] += self.A.row_sums(x)[rows]
            y[rows] -= (self.gradient(x) - self.A.column_sums(y))[columns]
        return point

    def measure(self, point: PrimalDual) -> tuple[float, kkt.Measures]:
        """Where there are only bounds, `tol` is a limit on P(x - g) - x, as for every method."""
        f, measures = super().measure(point)
        if self.shape[0]:
            return f, measures
        g = self.gradient(point.x) - self.A.column_sums(point.y)
        step = self.columns.vector(np.clip(-g, self.lower - point.x, self.upper - point.x))
        return f, kkt.Measures(0.0, od.norm(step, self.norm), 0.0)

    def start(self, x0: Any) -> PrimalDual:
        """This rank's entries of a starting point, which is zero if there is none."""
        point = self.origin()
        if x0 is not None:
            x0 = checked_start(x0, self.shape[1], self.rows.nesting.comm)
            point.x[:] = self.columns.from_order(x0, self.column_places)
        return point

    def verified(self, point: PrimalDual) -> Solution:
        """The point, moved within the bounds, with its errors. Collective."""
        np.clip(point.x, self.lower, self.upper, out=point.x)
        (f, measures), (m, n) = self.measure(self.settled(point)), self.shape
        return Solution(
            x=self.columns.in_order(point.x, self.column_places, n),
            objective=self.sense * f + 0.0,
            optimality=measures.worst,
            infeasibility=measures.infeasibility,
            row_duals=self.rows.in_order(self.sense * point.y + 0.0, self.row_places, m),
            bound_duals=self.columns.in_order(self.sense * point.z + 0.0, self.column_places, n),
        )


def share_of(
    program: Any, A: Any, Q: Any, rows: TreeLayout, columns: TreeLayout, places: Any
) -> UsersShare:
    """From a QuadraticProgram, this rank's CSR matrices, and its row and column `places`."""
    row_places, column_places = places
    sense = -1.0 if program.maximize else 1.0

    def own(data: Vector | float, spread: TreeLayout, places: Array, auxiliary: float) -> Array:
        part = spread.from_order(data, places) if isinstance(data, Vector) else data
        return np.where(places < 0, auxiliary, part)

    return UsersShare(
        c=sense * own(program.c, columns, column_places, 0.0),
        Q=None if Q is None else NestedMatrix(sense * Q, columns, columns),
        constant=sense * program.constant,
        A=NestedMatrix(A, rows, columns),
        row_lower=own(program.row_lower, rows, row_places, 0.0),
        row_upper=own(program.row_upper, rows, row_places, 0.0),
        lower=own(program.lower, columns, column_places, -np.inf),
        upper=own(program.upper, columns, column_places, np.inf),
        sense=sense,
        shape=program.shape,
        row_places=row_places,
        column_places=column_places,
        row_names=lambda: program.row_names,
        column_names=lambda: program.column_names,
    )
