"""A rank's share of a linear or quadratic program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import ShapeError
from opdsl.kernels.buffer import Array
from opdsl.solvers.interfaces import kkt
from opdsl.solvers.interfaces.checks import checked_start
from opdsl.solvers.interfaces.program_units import in_own_units
from opdsl.solvers.interfaces.result import Result, Solution, Status
from opdsl.structured.tree_layout import TreeLayout
from opdsl.structured.tree_matrix import NestedMatrix

Names = Callable[[], Sequence[str] | None]

_NO_BOUND = 1e100  # as the largest float is often meant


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

    @cached_property
    def _curvatures(self) -> NestedMatrix | None:
        return self.Q and self.Q.with_values(abs(self.Q.held.data))

    def jacobian_product(self, v: Vector) -> Vector:
        return self.A @ v

    def row_sizes(self, v: Vector) -> Vector:
        return self.magnitudes @ v

    def column_sizes(self, w: Vector) -> Vector:
        return self.columns.vector(self.magnitudes.column_sums(self.rows.local(w)))

    def curvature_sizes(self, v: Vector) -> kkt.Limit:
        return self._curvatures @ v if self._curvatures else 0.0

    def sides(self, point: PrimalDual, h: Array) -> tuple[kkt.KktSide, kkt.KktSide]:
        """The variables, and the rows with their values h."""
        return (
            kkt.KktSide(*map(self.columns.vector, (point.x, self.lower, self.upper, point.z))),
            kkt.KktSide(*map(self.rows.vector, (h, self.row_lower, self.row_upper, point.y))),
        )

    def measure(self, point: PrimalDual, tol: float) -> tuple[float, kkt.Measures]:
        """The objective and the errors of the KKT conditions."""
        column, g = self.columns.vector, self.gradient(point.x)
        variables, rows = self.sides(point, self.A.row_sums(point.x))
        size = abs(variables.values).copy()
        f = od.dot(column((self.c + g) / 2), variables.values) + self.constant
        known = column(g), column(self.A.column_sums(point.y)), variables, rows
        terms = (self.column_sizes(abs(rows.duals)) + self.curvature_sizes(size)).copy()
        errors = self._as_stated(point, kkt.measure(f, *known, self.row_sizes(size), terms))
        return f, in_own_units(errors, tol, *known, self)

    def _as_stated(self, point: PrimalDual, errors: kkt.Measures) -> kkt.Measures:
        return errors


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

    def __post_init__(self) -> None:
        for bound in self.lower, self.row_lower:
            bound[bound < -_NO_BOUND] = -np.inf
        for bound in self.upper, self.row_upper:
            bound[bound > _NO_BOUND] = np.inf

    def settled(self, point: PrimalDual) -> PrimalDual:
        """With the auxiliaries and their duals exactly as they follow from the user's, so that all
        errors show in the user's rows and variables."""
        if self.has_auxiliaries:
            (x, y, _), rows, columns = point, self.row_places < 0, self.column_places < 0
            x[columns] += self.A.row_sums(x)[rows]
            y[rows] -= (self.gradient(x) - self.A.column_sums(y))[columns]
        return point

    def _as_stated(self, point: PrimalDual, errors: kkt.Measures) -> kkt.Measures:
        """Where there are only bounds, `tol` is a limit on P(x - g) - x, as for every method."""
        if self.shape[0]:
            return errors
        g = self.gradient(point.x) - self.A.column_sums(point.y)
        step = self.columns.vector(np.clip(-g, self.lower - point.x, self.upper - point.x))
        return kkt.Measures(0.0, od.norm(step, self.norm), 0.0)

    def start(self, x0: Any) -> PrimalDual:
        """This rank's entries of a starting point, which is zero if there is none."""
        point = self.origin()
        if x0 is not None:
            x = checked_start(x0, self.shape[1], self.rows.nesting.comm)
            point.x[:] = self.columns.from_order(x, self.column_places)
        if isinstance(x0, Result) and x0.row_duals is not None:
            if (count := len(x0.row_duals)) != (m := self.shape[0]):
                raise ShapeError(f"x0 is the result of a problem with {count} rows, not {m}")
            if m and self.has_duals(x0):
                y = od.vector(x0.row_duals, comm=self.rows.nesting.comm)
                point.y[:] = self.sense * self.rows.from_order(y, self.row_places)
        return point

    def has_duals(self, x0: Any) -> bool:
        """Whether x0 is a result whose duals are worth starting from."""
        return (
            isinstance(x0, Result)
            and x0.status not in (Status.INFEASIBLE, Status.UNBOUNDED, Status.NUMERICAL_ERROR)
            and (x0.row_duals is not None or not self.shape[0])
        )

    def verified(self, point: PrimalDual, tol: float) -> tuple[Solution, kkt.Measures]:
        """The point, moved within the bounds, with its errors. Collective."""
        np.clip(point.x, self.lower, self.upper, out=point.x)
        for duals, lower, upper in (
            (point.y, self.row_lower, self.row_upper),
            (point.z, self.lower, self.upper),
        ):
            duals[np.isinf(np.where(duals > 0, lower, upper))] = 0
        (f, measures), (m, n) = self.measure(self.settled(point), tol), self.shape
        solution = Solution(
            x=self.columns.in_order(point.x, self.column_places, n),
            objective=self.sense * f + 0.0,
            optimality=measures.worst,
            infeasibility=measures.infeasibility,
            row_duals=self.rows.in_order(self.sense * point.y + 0.0, self.row_places, m),
            bound_duals=self.columns.in_order(self.sense * point.z + 0.0, self.column_places, n),
        )
        return solution, measures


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
