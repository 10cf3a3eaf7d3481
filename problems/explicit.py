"""A program whose sparse derivatives are at hand as arrays. Every rank solves it alike."""

import copy
import dataclasses
from functools import cached_property
from typing import Any, Protocol

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.distribution.layouts import Layout, replicated
from opdsl.graph.expressions import entries, stored
from opdsl.kernels.buffer import Array
from opdsl.kernels.factors.coordinates import Coordinates
from opdsl.matrices.indefinite_system import FaceSystem
from opdsl.mpi.comm import Communicator
from opdsl.problems.presolve.singletons import Singletons
from opdsl.solvers.interfaces.bounds import Bounds
from opdsl.solvers.interfaces.constrained import Constrained, ConstrainedPoint, Operator
from opdsl.solvers.interfaces.kkt import Limit
from opdsl.solvers.interfaces.problem import Settings
from opdsl.solvers.interfaces.result import Solution

_LARGEST_GATHERED = 150_000  # variables, rows and nonzeros together
_LARGEST_HESSIAN = 5e6  # entries; beyond, it is only multiplied by
_MOST_FLOPS = 2e9  # of a factorisation that is worth making unasked


class SparseModel(Protocol):
    """Derivatives are values on fixed patterns of (starts, indices): the Jacobian's by rows, and
    the Hessian's of one triangle."""

    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    x0: Array
    y0: Array
    maximize: bool
    linear_rows: Array
    objective_degree: int

    @property
    def hessian_work(self) -> float: ...
    @property
    def jacobian_pattern(self) -> tuple[Array, Array]: ...
    @property
    def hessian_pattern(self) -> tuple[Array, Array]: ...
    def values(self, x: Array) -> tuple[float, Array]: ...
    def gradient(self, x: Array) -> Array: ...
    def jacobian(self, x: Array) -> Array: ...
    def hessian(self, x: Array, weight: float, y: Array) -> Array:
        """Of weight * f + y'h."""

    def hessian_product(self, x: Array, weight: float, y: Array, v: Array) -> Array: ...


def wants_factors(settings: Settings, size: float) -> bool:
    """Whether to give every rank the whole of a program. The number of ranks has no say."""
    choice = settings.options.get("preconditioner", "auto")
    return choice == "factor" or (choice == "auto" and size <= _LARGEST_GATHERED)


class ExplicitForm(Constrained):
    """A linear row on one variable becomes a bound on it, and is free from then on."""

    def __init__(
        self, model: SparseModel, comm: Communicator, settings: Settings, aims_absolute: bool
    ) -> None:
        self.model, self.aims_absolute = model, aims_absolute
        self.sense = -1.0 if model.maximize else 1.0
        self.has_linear_rows = bool(model.linear_rows.all())
        self.is_quadratic = self.has_linear_rows and model.objective_degree <= 2
        self.columns = replicated(comm, len(model.lower))
        self.rows = replicated(comm, len(model.row_lower))
        self.jacobian_pattern = J = Coordinates.of_rows(*model.jacobian_pattern, len(model.lower))
        self.has_sparse_hessian = model.hessian_work <= _LARGEST_HESSIAN + 100 * len(model.lower)
        self._choice = settings.options.get("preconditioner", "auto")
        self._singletons = Singletons(model, J.i, J.j)
        is_boxless = settings.options.get("inner") == "cg-descent"
        self._limit(model if is_boxless else self._singletons)

    def _limit(self, limits: "SparseModel | Singletons") -> None:
        self._limits = limits
        self.row_lower = _vector(limits.row_lower, self.rows)
        self.row_upper = _vector(limits.row_upper, self.rows)
        # Vectors even where all are infinite, so that all models share their kernels.
        self.bounds = Bounds(None, None, self.row_lower)
        self.bounds.lower = _vector(limits.lower, self.columns)
        self.bounds.upper = _vector(limits.upper, self.columns)

    @property
    def has_bounds(self) -> bool:
        return bool(np.isfinite([self._limits.lower, self._limits.upper]).any())

    @property
    def can_factorise(self) -> bool:  # type: ignore[override]
        return self.system is not None

    def start(self, x0: Any) -> Vector:
        x = self.checked_start(x0, _vector(self.model.x0, self.columns))
        return x if self.is_quadratic else self.defined_near(x)

    def first_multipliers(self) -> Vector:
        return _vector(self.sense * np.nan_to_num(self.model.y0, posinf=0, neginf=0), self.rows)

    def at(self, x: Vector) -> "ExplicitPoint":
        return ExplicitPoint(self, x)

    def gradient(self, x: Vector) -> Vector:
        return _vector(self.sense * self.model.gradient(entries(x)), self.columns)

    def solution(self, point: Any) -> Solution:
        if self._limits is self._singletons:
            y = self._singletons.row_duals(entries(point.y), entries(point.z))
            stated = copy.copy(self)
            stated._limit(self.model)
            point = stated.at(point.x).with_multipliers(_vector(y, self.rows))
        found = super().solution(point)
        names = "x", "row_duals", "bound_duals"
        split: Any = {name: od.vector(getattr(found, name), layout="split") for name in names}
        return dataclasses.replace(found, **split)

    @cached_property
    def hessian_pattern(self) -> Coordinates:
        return Coordinates.of_rows(*self.model.hessian_pattern, self.columns.size, True)

    @cached_property
    def system(self) -> FaceSystem | None:
        is_asked = self._choice == "factor"
        if not (is_asked or (self._choice == "auto" and self.has_sparse_hessian)):
            return None
        system = FaceSystem(self.hessian_pattern, self.jacobian_pattern)
        return system if is_asked or system.flops <= _MOST_FLOPS else None


class ExplicitPoint(ConstrainedPoint):
    form: ExplicitForm
    _hessian: tuple[float, Vector, Coordinates] | None = None

    @cached_property
    def f(self) -> float:
        return self.form.sense * float(self._values[0])

    @cached_property
    def h(self) -> Vector:
        return self._values[1]

    def jacobian_product(self, v: Vector) -> Vector:
        return _product(self._jacobian, v, self.form.rows)

    def transposed_product(self, y: Vector) -> Vector:
        return _product(self._jacobian.T, y, self.form.columns)

    def row_squares(self, v: Vector) -> Vector:
        return _product(self._squares, v, self.form.rows)

    def column_squares(self, w: Vector) -> Vector:
        return _product(self._squares.T, w, self.form.columns)

    @cached_property
    def row_terms(self) -> Limit:
        return _product(abs(self._jacobian), abs(self.x), self.form.rows)

    def column_terms(self) -> Limit:
        return _product(abs(self._jacobian).T, abs(self.y), self.form.columns)

    def hessian(self, weight: float, y: Vector) -> Operator | None:
        form, layout = self.form, self.form.columns
        if not form.has_sparse_hessian:
            where = entries(self.x).copy(), form.sense * weight, -entries(y)
            return lambda v: _vector(form.model.hessian_product(*where, entries(v)), layout)
        H = self._hessian_matrix(weight, y)
        return (lambda v: _product(H, v, layout)) if len(H.values) else None

    def hessian_diagonal(self, weight: float, y: Vector) -> Limit | None:
        if not self.form.has_sparse_hessian:
            return None
        H, layout = self._hessian_matrix(weight, y), self.form.columns
        return _vector(np.bincount(H.i, np.where(H.i == H.j, H.values, 0.0), layout.size), layout)

    def inverse(
        self, weight: float, y: Vector, rho: Vector, shift: Vector, free: Vector | None
    ) -> Operator | None:
        system, layout = self.form.system, self.form.columns
        assert system and free is not None
        self.form.counts["factorisations"] += 1
        arrays = (entries(vector).copy() for vector in (rho, shift, free))
        solve = system.inverse(self._hessian_matrix(weight, y), self._jacobian, *arrays)
        return solve and (lambda r: _vector(solve(entries(r)), layout))

    @cached_property
    def _values(self) -> tuple[float, Vector]:
        self.form.counts["function_evaluations"] += 1
        f, h = self.form.model.values(entries(self.x))
        return f, _vector(h, self.form.rows)

    @cached_property
    def _jacobian(self) -> Coordinates:
        slopes = np.array(self.form.model.jacobian(entries(self.x)))
        return self.form.jacobian_pattern.holding(slopes)

    @cached_property
    def _squares(self) -> Coordinates:
        with np.errstate(all="ignore"):
            return self._jacobian.holding(np.square(self._jacobian.values))

    def _hessian_matrix(self, weight: float, y: Vector) -> Coordinates:
        """Where a second derivative is infinite or undefined, the first ones must do."""
        if not (self._hessian and self._hessian[0] == weight and self._hessian[1] is y):
            form = self.form
            values = form.model.hessian(entries(self.x), form.sense * weight, -entries(y))
            H = form.hessian_pattern.holding(np.where(np.isfinite(values), values, 0.0))
            self._hessian = weight, y, H
        return self._hessian[2]


def _product(matrix: Coordinates, v: Vector, layout: Layout) -> Vector:
    return _vector(matrix @ entries(v), layout)


def _vector(array: Array, layout: Layout) -> Vector:
    """Unlike `od.vector`, this sends no message."""
    buffer = layout.allocate(np.dtype(float))
    buffer.array[:] = array
    return stored(buffer, layout)  # type: ignore[no-any-return]
