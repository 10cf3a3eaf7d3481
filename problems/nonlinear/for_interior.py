"""A nonlinear program as the interior-point method sees it."""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import ShapeError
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
_TINY = 1e-3  # a function whose slopes and values are all smaller is magnified
_DRIFT = 1e3  # of a row's scale from the one that suits it, at which all rows are scaled anew
_PUSH = 0.01  # how far inside its bounds a variable starts
_ROUNDING = 1e-14  # of a row's value, relative to its terms


class _Start(NamedTuple):
    """The duals have the signs of a `Result`'s, and are zero if not known."""

    x: Array
    y: Array
    z: Array


class NonlinearForm(NonlinearStandardForm):
    """The variables are those that are not fixed, and then a slack for each inequality. Every rank
    solves it alike, and the functions are never evaluated outside the bounds."""

    patience = 10.0
    _share = 1.0  # of the objective

    def __init__(self, functions: GraphModel, comm: Communicator, z0: Array) -> None:
        """`z0` are the bound duals that go with the model's own start."""
        self._given = _Start(functions.x0, functions.y0, z0)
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
        functions = self.functions
        self._given = given = self._given if x0 is None else self._checked(x0)
        self.has_duals = isinstance(x0, Solution) or bool(given.y.any() or given.z.any())
        x = given.x.clip(functions.lower, functions.upper)
        self._first = x, functions.values(x)[0]
        x = _inside(x, functions.lower, functions.upper)
        scales = (_STEEPEST / self._steepest(x).clip(_STEEPEST)).clip(_LEAST_SCALE)
        self._scale(scales)
        self._first_scales = scales
        if not np.isfinite(self._first[1]):
            self._first = x, functions.values(x)[0]
        return self._pushed(x)

    def as_given(self, mu: float) -> FilterIterate:
        functions, given, (lower, upper) = self.functions, self._given, self._limits
        x = given.x.clip(functions.lower, functions.upper)
        y, z = (self._weight * _finite(duals) for duals in given[1:])
        if self.has_duals and not z.any():
            z = self._weight * functions.gradient(x) - self._jacobian_at(x).T @ y
        y = y / self._row_scales
        x, z = self._with_slacks(x), _finite(np.append(z[self._free], y[self._slacked]))
        gaps = [np.minimum(mu / np.maximum(v, mu**0.5), (upper - lower) / 4) for v in (z, -z)]
        x = x.clip(lower + gaps[0], upper - gaps[1])
        t, duals = [], []
        for side, bound, gap in zip(self.sides, self._limits, gaps, strict=True):
            distance = np.where(np.isinf(bound), 1.0, np.maximum(side.sign * (x - bound), gap))
            t.append(self.columns.vector(distance))
            duals.append(side.only(self.columns.vector(np.maximum(side.sign * z, mu / distance))))
        return FilterIterate(self, self.columns.vector(x), self.rows.vector(y), t, duals)

    def rescaled(self, point: FilterIterate, is_first: bool = False) -> FilterIterate:
        """A start far out scales rows down that are not steep later, and tiny units hide errors."""
        functions, x, old = self.functions, self._users_x(point.x), self._scales
        if not is_first and old[:-1].min(initial=1.0) > 1 / _DRIFT:
            return point
        steepest = self._steepest(x)
        if is_first:
            bend = functions.hessian_product(
                x, 1.0, np.zeros(self.rows.count), np.cos(range(len(x)))
            )
            levels = _finite(
                np.abs([functions.values(x)[1], functions.row_lower, functions.row_upper])
            )
            sizes = np.maximum(
                steepest, np.append(levels.max(0), _finite(abs(bend)).max(initial=0.0))
            )
            scales = np.where((sizes > 1e-100) & (sizes < _TINY), 1 / sizes.clip(1e-100), old)
        else:
            scales = np.append(np.maximum(old, _STEEPEST / steepest.clip(_STEEPEST))[:-1], old[-1])
        if not (scales > _DRIFT * old).any():
            return point
        (twin := copy.copy(self))._scale(scales)
        if is_first:
            return twin.at(twin._pushed(x))
        ratios = (scales / old)[:-1]
        factors = self.columns.vector(np.append(np.ones(len(self._free)), ratios[self._slacked]))
        t = [
            od.where(s.present, factors * v, 1.0) for s, v in zip(self.sides, point.t, strict=True)
        ]
        y, z = point.y / self.rows.vector(ratios), [v / factors for v in point.z]
        return FilterIterate(twin, factors * point.x, y, t, z)

    def variation(self, point: FilterIterate) -> tuple[float, float, float]:
        functions, x, (first, f) = self.functions, self._users_x(point.x), self._first
        with np.errstate(all="ignore"):
            y = self.rows.local(point.y) * self._row_scales / self.cost_scale
            g = _finite(abs(functions.gradient(x))) + _magnitudes(self._jacobian_at(x).T, y)
            bend = _finite(abs(functions.hessian_product(x, self.sense, -y, x)))
            fall = _finite(np.abs(functions.values(x)[0] - f))
        sizes = np.array([g @ abs(x), bend @ abs(x), fall + g @ abs(x - first)])
        return tuple((self.cost_scale * sizes).tolist())

    def saved(self, point: Any) -> dict[str, Any]:
        if self._scales is self._first_scales:
            return super().saved(point)
        scales = {"rows": self.rows.vector(self._row_scales), "cost": self.cost_scale}
        return super().saved(point) | scales

    def restored(self, x: Vector, **carried: Any) -> Iterate:
        if "rows" not in carried:
            return super().restored(x, **carried)
        scales = np.append(self.rows.local(carried.pop("rows")), carried.pop("cost"))
        (twin := copy.copy(self))._scale(scales)
        return twin.restored(x, **carried)

    def at(self, x: Vector) -> FilterIterate:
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
        twin._share = 0.0
        return twin

    def slack_change(self, shortfall: Vector) -> Vector | None:
        if not len(self._slacked):
            return None
        change = np.zeros(self.columns.count)
        change[len(self._free) :] = -_finite(self.rows.local(shortfall)[self._slacked])
        return self.columns.vector(change)

    def violation(self, point: Iterate, is_magnified: bool = True) -> float:
        functions, x = self.functions, self._users_x(point.x)
        h, J = functions.values(x)[1], self._jacobian_at(x)
        with np.errstate(all="ignore"):
            terms = abs(h) + _magnitudes(J, x)
            excess = abs(h - h.clip(functions.row_lower, functions.row_upper)) - _ROUNDING * terms
            excess *= self._row_scales.clip(1.0) if is_magnified else 1.0
        return float(excess.max(initial=0.0))

    def verify(self, point: Iterate) -> Solution:
        functions, x = self.functions, self._users_x(point.x)
        column, row = self._users.vector, self.rows.vector
        (f, h), J = functions.values(x), self._jacobian_at(x)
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

    @property
    def _weight(self) -> float:
        return self._share * self.sense * self.cost_scale

    def _checked(self, x0: Any) -> _Start:
        (m, n), comm = self._users_jacobian.shape, self.rows.nesting.comm
        if not isinstance(x0, Solution):
            return _Start(checked_start(x0, n, comm).gather(), np.zeros(m), np.zeros(n))
        y, z = (
            np.zeros(k) if v is None else v.gather()
            for v, k in ((x0.row_duals, m), (x0.bound_duals, n))
        )
        if (len(y), len(x0.x)) != (m, n):
            raise ShapeError(
                f"x0 is the result of another problem, with {len(x0.x)} variables and {len(y)} "
                f"rows; this one has {n} and {m}"
            )
        return _Start(checked_start(x0.x, n, comm).gather(), y, z)

    def _steepest(self, x: Array) -> Array:
        """The largest slope of each row, and last of the objective."""
        steepest, J = np.zeros(self.rows.count + 1), self._jacobian_at(x)
        np.maximum.at(steepest, J.i, _finite(abs(J.values)))
        steepest[-1] = _finite(abs(self.functions.gradient(x)[self._free])).max(initial=0.0)
        return steepest

    def _scale(self, scales: Array) -> None:
        """Of the rows, and last of the objective."""
        functions, rows = self.functions, scales[:-1]
        self._scales, self._row_scales, self.cost_scale = scales, rows, float(scales[-1])
        self._b = np.where(functions.row_lower < functions.row_upper, 0.0, functions.row_lower)
        ends = (functions.lower, functions.row_lower), (functions.upper, functions.row_upper)
        self._limits = [np.append(own[self._free], (rows * v)[self._slacked]) for own, v in ends]
        self.sides = [
            BoundSide(sign, *map(self.columns.vector, (_finite(bound), np.isfinite(bound))))
            for sign, bound in zip((1.0, -1.0), self._limits, strict=True)
        ]
        self.pairs = int(np.isfinite(self._limits).sum())

    def _with_slacks(self, x: Array) -> Array:
        slacks = _finite(self._row_scales * self.functions.values(x)[1])[self._slacked]
        return np.append(x[self._free], slacks)

    def _pushed(self, x: Array) -> Vector:
        """x is inside already."""
        return self.columns.vector(_inside(self._with_slacks(x), *self._limits))

    def _jacobian_at(self, x: Array) -> Coordinates:
        return self._users_jacobian.holding(self.functions.jacobian(x))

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
