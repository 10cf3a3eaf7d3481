"""A nonlinear program as the interior-point method sees it."""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.kernels.buffer import Array
from opdsl.kernels.factors.coordinates import Coordinates
from opdsl.mpi.comm import Communicator
from opdsl.problems.nonlinear.model import GraphModel
from opdsl.problems.nonlinear.newton_system import NewtonSystem
from opdsl.solvers.interfaces import kkt
from opdsl.solvers.interfaces.checks import checked_start
from opdsl.solvers.interfaces.result import Solution
from opdsl.solvers.interior.nonlinear_form import FilterIterate, NonlinearStandardForm
from opdsl.solvers.interior.standard_form import BoundSide, Iterate, Linearisation
from opdsl.structured.rank_tree import Nesting
from opdsl.structured.tree_layout import TreeLayout

_STEEPEST, _LEAST_SCALE = 100.0, 1e-8  # each function is scaled to this slope at the start
_PUSH = 0.01  # how far inside its bounds a variable starts
_ROUNDING = 1e-14  # of a row's value, relative to its terms


class NonlinearForm(NonlinearStandardForm):
    """The variables are those that are not fixed, and then a slack for each inequality. Every rank
    solves it alike, and the functions are never evaluated outside the bounds."""

    patience = 10.0

    def __init__(self, functions: GraphModel, comm: Communicator) -> None:
        self.functions, self.sense = functions, -1.0 if functions.maximize else 1.0
        self._free = np.flatnonzero(functions.lower < functions.upper)
        self._slacked = np.flatnonzero(functions.row_lower < functions.row_upper)
        m, n, nesting = len(functions.row_lower), len(functions.lower), Nesting.single(comm)
        sizes = m, len(self._free) + len(self._slacked), n
        self.rows, self.columns, self._users = (TreeLayout(nesting, np.array([k])) for k in sizes)
        self.spaces = self.columns, self.rows

        place = np.full(n, -1)
        place[self._free] = np.arange(len(self._free))
        self._users_jacobian = J = Coordinates.of_rows(*functions.jacobian_pattern, n)
        self._of_jacobian = kept = np.flatnonzero(place[J.j] >= 0)
        i = np.append(J.i[kept], self._slacked)
        j = np.append(place[J.j[kept]], np.arange(len(self._free), sizes[1]))
        self._jacobian = A = Coordinates(sizes[:2], i, j)
        if sizes[1]:
            self._system = NewtonSystem(A, functions.lifted, place)

    def start(self, x0: Any) -> Vector:
        """It also fixes the scales."""
        functions, slacked = self.functions, self._slacked
        x = _inside(self._given(x0), functions.lower, functions.upper)
        steepest = np.zeros(self.rows.count + 1)
        np.fmax.at(steepest, self._users_jacobian.i, _finite(abs(functions.jacobian(x))))
        steepest[-1] = _finite(abs(functions.gradient(x)[self._free])).max(initial=0.0)
        scales = (_STEEPEST / steepest.clip(_STEEPEST)).clip(_LEAST_SCALE)
        self._row_scales, self.cost_scale = scales[:-1], float(scales[-1])
        self._weight = self.sense * self.cost_scale
        self._b = np.where(functions.row_lower < functions.row_upper, 0.0, functions.row_lower)

        ends = [(self._row_scales * v)[slacked] for v in (functions.row_lower, functions.row_upper)]
        self.sides, self.pairs = [], 0
        for sign, own, of_rows in zip(
            (1.0, -1.0), (functions.lower, functions.upper), ends, strict=True
        ):
            is_present = np.isfinite(bound := np.concatenate([own[self._free], of_rows]))
            self.sides.append(
                BoundSide(sign, *map(self.columns.vector, (_finite(bound), is_present)))
            )
            self.pairs += int(is_present.sum())
        slacks = _finite(self._row_scales * functions.values(x)[1])[slacked]
        return self.columns.vector(np.concatenate([x[self._free], _inside(slacks, *ends)]))

    def at(self, x: Vector) -> Iterate:
        t = [od.where(side.present, side.sign * (x - side.bound), 1.0) for side in self.sides]
        z = [side.only(1.0) for side in self.sides]
        return FilterIterate(self, x, self.rows.vector(np.zeros(self.rows.count)), t, z)

    def values(self, x: Vector) -> tuple[float, Vector]:
        self.counts["function_evaluations"] += 1
        return self._values(self._users_x(x), x)

    def model(self, x: Vector, y: Vector) -> Linearisation:
        self.counts["gradient_evaluations"] += 1
        functions, at, g = self.functions, self._users_x(x), np.zeros(self.columns.count)
        f, shortfall = self._values(at, x)
        if self._weight:
            g[: len(self._free)] = self._weight * functions.gradient(at)[self._free]
        slopes = functions.jacobian(at) * self._row_scales[self._users_jacobian.i]
        slopes = np.append(slopes[self._of_jacobian], -np.ones(len(self._slacked)))
        A = _Operator(self._jacobian.holding(slopes), self.rows, self.columns)
        Q = _Hessian(self, at, -self._row_scales * self.rows.local(y))
        return Linearisation(f, self.columns.vector(g), shortfall, A, Q)

    def factorise(
        self, model: Linearisation, theta_x: Vector, theta_y: float, floor: float
    ) -> None:
        self.is_definite(model, theta_x, theta_y)

    def is_definite(self, model: Linearisation, theta_x: Vector, theta_y: float) -> bool:
        self.counts["factorisations"] += 1
        Q = 0.0 if model.Q is None else model.Q.entries
        return self._system.factorise(Q, model.A.matrix, self.columns.local(theta_x), theta_y)

    def solve(self, bx: Vector, by: Vector) -> tuple[Vector, Vector]:
        self.counts["solves"] += 1
        x, y = self._system.solve(self.columns.local(bx), self.rows.local(by))
        return self.columns.vector(x), self.rows.vector(y)

    def without_objective(self) -> "NonlinearForm":
        twin = copy.copy(self)
        twin._weight = 0.0
        return twin

    def violation(self, point: Iterate) -> float:
        functions, x = self.functions, self._users_x(point.x)
        h, J = functions.values(x)[1], self._users_jacobian.holding(functions.jacobian(x))
        with np.errstate(all="ignore"):
            terms = abs(h) + _magnitudes(J, x)
            excess = abs(h - h.clip(functions.row_lower, functions.row_upper)) - _ROUNDING * terms
        return float(excess.max(initial=0.0))

    def verify(self, point: Iterate) -> Solution:
        functions, x = self.functions, self._users_x(point.x)
        column, row = self._users.vector, self.rows.vector
        (f, h), J = functions.values(x), self._users_jacobian.holding(functions.jacobian(x))
        with np.errstate(all="ignore"):
            g = self.sense * functions.gradient(x)
            y = self.rows.local(point.y) * self._row_scales / self.cost_scale
            y[np.isinf(np.where(y > 0, functions.row_lower, functions.row_upper))] = 0
            pull = J.T @ y
            # The duals of the bounds take up what they can of the rest of the gradient.
            z, free = _finite(g - pull), self._free
            own = self.columns.local(point.z[0] - point.z[1])[: len(free)] / self.cost_scale
            z[free] = np.where(abs(z[free] - own) < abs(own), z[free], own)
            g = np.where((functions.lower < functions.upper) | np.isfinite(g - pull), g, 0.0)
            pull = np.where(functions.lower < functions.upper, pull, _finite(pull))
        measures = kkt.measure(
            self.sense * f,
            column(g),
            column(pull + 0.0),
            kkt.KktSide(*map(column, (x, functions.lower, functions.upper, z))),
            kkt.KktSide(*map(row, (h, functions.row_lower, functions.row_upper, y))),
            row(_magnitudes(J, x)),
            column(_magnitudes(J.T, y)),
        )
        return Solution(
            x=_split(self._users, x),
            objective=f + 0.0,
            optimality=measures.worst,
            infeasibility=measures.infeasibility,
            row_duals=_split(self.rows, self.sense * y + 0.0),
            bound_duals=_split(self._users, self.sense * z + 0.0),
        )

    def _given(self, x0: Any) -> Array:
        if x0 is None:
            return self.functions.x0
        return checked_start(x0, self._users.count, self.rows.nesting.comm).gather()

    def _users_x(self, x: Vector) -> Array:
        lower, upper = self.functions.lower, self.functions.upper
        whole = lower.copy()
        whole[self._free] = self.columns.local(x)[: len(self._free)]
        return np.minimum(np.maximum(whole, lower), upper)

    def _values(self, at: Array, x: Vector) -> tuple[float, Vector]:
        f, h = self.functions.values(at)
        with np.errstate(all="ignore"):
            shortfall = self._row_scales * (self._b - h)
            shortfall[self._slacked] += self.columns.local(x)[len(self._free) :]
        return self._weight * f, self.rows.vector(shortfall)


class _Operator(NamedTuple):
    matrix: Coordinates
    rows: TreeLayout
    columns: TreeLayout

    @property
    def T(self) -> "_Operator":
        return _Operator(self.matrix.T, self.columns, self.rows)

    def __matmul__(self, x: Vector) -> Vector:
        return self.rows.vector(self.matrix @ self.columns.local(x))


class _Hessian:
    """Evaluated when first needed. Where an entry is not finite, the first derivatives must do."""

    def __init__(self, form: NonlinearForm, x: Array, y: Array) -> None:
        self._form, self._where = form, (x, form._weight, y)

    @cached_property
    def entries(self) -> Array:
        form = self._form
        return _finite(form._system.select(form.functions.hessian(*self._where, lifted=True)))

    def __matmul__(self, x: Vector) -> Vector:
        form, free = self._form, self._form._free
        if not form.functions.is_lifted:
            return (
                _Operator(form._system.curvature.holding(self.entries), form.columns, form.columns)
                @ x
            )
        v, image = np.zeros(len(self._where[0])), np.zeros(len(x))
        v[free] = form.columns.local(x)[: len(free)]
        image[: len(free)] = _finite(form.functions.hessian_product(*self._where, v)[free])
        return form.columns.vector(image)


def _magnitudes(matrix: Coordinates, v: Array) -> Array:
    """For each entry of the product, the sum of the sizes of its finite terms."""
    return matrix.holding(_finite(abs(matrix.values))) @ abs(v)


def _inside(x: Array, lower: Array, upper: Array) -> Array:
    below, above = (
        _finite(_PUSH * np.minimum(np.maximum(1.0, abs(end)), upper - lower))
        for end in (lower, upper)
    )
    return x.clip(lower + below, upper - above)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _split(spread: TreeLayout, whole: Array) -> Vector:
    return spread.in_order(whole, np.arange(len(whole)), len(whole))
