"""The problem as the user states it."""

import copy
import math
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import InputError, ShapeError
from opdsl.matrices.construction import as_matrix
from opdsl.matrices.matrix_free import is_matrix_free, watched
from opdsl.mpi.same_data import called, require_same
from opdsl.problems.lasso.for_prox import CompositeForm
from opdsl.problems.lasso.for_spg import SplitForm
from opdsl.problems.lasso.model import Data, LassoMath
from opdsl.problems.pickling import Pickled
from opdsl.solvers import Result, solve
from opdsl.solvers.checkpoints.folder import within
from opdsl.solvers.interfaces import signals
from opdsl.solvers.interfaces.checks import check_finite, refuse_where
from opdsl.solvers.interfaces.composite import Separable
from opdsl.solvers.interfaces.formulation import Formulation
from opdsl.solvers.interfaces.options import FINITE_NOT_NEGATIVE, POSITIVE, Count, check_annotation
from opdsl.solvers.interfaces.problem import Method, Problem, Settings


class Lasso(Pickled, Problem):
    """min 0.5 |Ax + c - b|^2 + nu sum(weights |x|) + 0.5 ridge |x|^2. Collective.

    The constant c is 0 unless `intercept` is true; for rows that were scaled, give the column that
    c multiplies instead. `positive` adds x >= 0. Give `nu`, or `nu_ratio` for that share of
    `nu_max`. `tol` bounds the duality gap over 0.5 b'b.
    A NumPy or SciPy A may be read in place: it is never changed, and must not be during a solve.
    It may also be an operator.
    """

    default_method = "working-set"

    def __init__(
        self,
        A: Any,
        b: Any,
        nu: float | None = None,
        *,
        nu_ratio: float | None = None,
        weights: Any = None,
        ridge: float = 0.0,
        positive: bool = False,
        intercept: Any = False,
    ) -> None:
        if (nu is None) == (nu_ratio is None):
            raise InputError("give one of nu and nu_ratio")
        for name, value in ("nu", nu), ("nu_ratio", nu_ratio), ("ridge", ridge):
            FINITE_NOT_NEGATIVE.check(name, 0.0 if value is None else value)
        comm = b.layout.comm if isinstance(b, Vector) else None
        with called("A"):
            self.A: Any = watched(A, comm) if is_matrix_free(A) else as_matrix(A, comm)
        flags = {"positive": bool(positive), "intercept": np.ndim(intercept) or bool(intercept)}
        require_same(self.A.comm, nu=nu, nu_ratio=nu_ratio, ridge=ridge, **flags)
        if 0 in self.A.shape:
            raise ShapeError(f"A has the shape {self.A.shape}; it needs rows and columns")
        self.b = _along(b, "b", self.A.row_layout, "rows")
        if not isinstance(self.A, od.Matrix):
            self.default_method = "spg"
        elif place := self.A.first_non_finite:
            raise InputError("A[{}, {}] is {}; it must be a finite number".format(*place))
        self.weights = None
        if weights is not None:
            given = self.weights = _along(weights, "weights", self.A.column_layout, "columns")
            refuse_where(given < 0, lambda i: f"weights[{i}] is {given[i]}; it must be 0 or more")
        self.ridge, self.positive = float(ridge), bool(positive)
        self._unit = None
        if np.ndim(intercept):
            self._unit = _along(intercept, "intercept", self.A.row_layout, "rows")
            POSITIVE.check("the norm of the intercept's column", od.norm(self._unit))
        elif intercept:
            self._unit = od.ones_like(self.b)
        self.intercept = self._unit is not None
        self._data: dict[bool, Data] = {}
        self._nu, self._nu_ratio = nu, nu_ratio
        self._data_for(False)

    def _pickled(self) -> tuple[type, dict[str, Any]]:
        given = {name: getattr(self, name) for name in ("A", "b", "weights", "ridge", "positive")}
        given |= {"nu": self._nu, "nu_ratio": self._nu_ratio if self._nu is None else None}
        return Lasso, given | {"intercept": self.intercept and self._unit}

    def __repr__(self) -> str:
        given = f"nu_ratio={self._nu_ratio:g}" if self._nu is None else f"nu={self._nu:g}"
        return f"Lasso({self.A!r}, {given})"

    @property
    def nu(self) -> float:
        return self._nu_for(False)

    @nu.setter
    def nu(self, nu: float) -> None:
        FINITE_NOT_NEGATIVE.check("nu", nu)
        self._nu = nu

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("A", "b", "intercept") and name in vars(self):
            raise InputError(f"{name} of a Lasso cannot be changed; make a new problem")
        if name == "ridge":
            FINITE_NOT_NEGATIVE.check(name, value)
        super().__setattr__(name, float(value) if name == "ridge" else value)

    @property
    def nu_max(self) -> float:
        """The least nu at which x = 0 is optimal, if no weight is 0. Plainly, max |A'b|."""
        return self._nu_max_for(False)

    def intercept_at(self, x: Any) -> float:
        """The best constant c for the coefficients x; 0 without `intercept`."""
        if self._unit is None:
            return 0.0
        return od.dot(self._unit, self.b - self.A @ x) / od.dot(self._unit, self._unit)

    def path(
        self, nus: Iterable[float] | int = 20, *, lowest_ratio: float = 0.01, **options: Any
    ) -> list[tuple[float, Result]]:
        """Solve for each nu in turn, starting from the last solution. Keywords go to `solve`.

        A count stands for that many values from `nu_max` down to `lowest_ratio` times it, evenly
        spaced in the logarithm. The problem's own nu plays no part. Ctrl-C ends the path early.
        """
        if not isinstance(nus, Iterable):
            check_annotation("the number of values on a path", nus, Count)
            POSITIVE.check("lowest_ratio", lowest_ratio)
            largest = self._nu_max_for(bool(options.get("reproducible")))
            nus = (largest * np.geomspace(1.0, lowest_ratio, nus)).tolist()
        nus = list(nus)
        require_same(self.A.comm, nus=nus)
        for nu in nus:
            FINITE_NOT_NEGATIVE.check("nu", nu)
        found, folder = [], options.get("checkpoint")
        with signals.noting(folder is not None) as noted:
            for step, nu in enumerate(nus, 1):
                problem = copy.copy(self)
                problem.nu = nu
                if options.get("verbose") and self.A.comm.rank == 0:
                    print(f"nu = {nu:.6g} ({step} of {len(nus)})", file=sys.stderr, flush=True)
                found.append((float(nu), solve(problem, **options)))
                if noted.is_heeded:
                    break
                options |= {"x0": found[-1][1].x, "checkpoint": within(folder, f"step-{step + 1}")}
        return found

    def fits(self, method: Method) -> bool:
        return issubclass(SplitForm, method.needs) or issubclass(CompositeForm, method.needs)

    def pose(self, method: Method, settings: Settings) -> Formulation:
        if settings.norm is not None:
            raise InputError("norm does not apply to LASSO, where tol bounds the duality gap")
        if issubclass(method.needs, Separable):
            self.A.assembled()  # an operator refuses
        data, penalty = self._data_for(settings.reproducible), self._nu_for(settings.reproducible)
        weighted = None if self.weights is None else self._weights_for(data) * penalty
        model = LassoMath(
            data, penalty if weighted is None else weighted.copy(), self.ridge, self.positive
        )
        return (SplitForm if issubclass(SplitForm, method.needs) else CompositeForm)(
            model, method.projected
        )

    def _data_for(self, reproducible: bool) -> Data:
        reproducible = reproducible and (is_matrix_free(self.A) or not self.A.reproducible)
        if reproducible not in self._data:
            A = self.A.as_reproducible() if reproducible else self.A
            unit = None if self._unit is None else od.vector(self._unit, layout=A.row_layout)
            data = Data(A, od.vector(self.b, layout=A.row_layout), unit)
            _check_range(data)
            self._data[reproducible] = data
        return self._data[reproducible]

    def _weights_for(self, data: Data) -> Vector:
        return od.vector(self.weights, layout=data.A.column_layout)

    def _nu_for(self, reproducible: bool) -> float:
        if self._nu is None:
            return float(self._nu_ratio or 0.0) * self._nu_max_for(reproducible)
        return float(self._nu)

    def _nu_max_for(self, reproducible: bool) -> float:
        data = self._data_for(reproducible)
        pull = -data.gradient_at_zero if self.positive else abs(data.gradient_at_zero)
        if self.weights is not None:
            weights = self._weights_for(data)
            pull = od.where(weights > 0, pull / weights, 0.0)
        return max(od.max(pull), 0.0)


def _along(values: Any, name: str, layout: Any, side: str) -> Vector:
    if not isinstance(values, Vector):
        if np.ndim(values) == 2 and np.shape(values)[1] == 1:
            values = np.asarray(values)[:, 0]
        with called(name):
            values = od.vector(values, comm=layout.comm, layout="replicated")
    if len(values) != layout.size:
        raise ShapeError(f"A has {layout.size} {side} but {name} has {len(values)} entries")
    vector = od.vector(values, layout=layout, dtype=float)
    check_finite(vector, name)
    return vector


def _check_range(data: Data) -> None:
    """Squares that leave the range of floats would make any point look optimal."""
    if not math.isfinite(data.half_bb) or not math.isfinite(od.max(data.squares)):
        raise InputError("the squares of the entries of A or b overflow; scale the data down")
    if data.half_bb < 1e-290 and od.any(data.b):
        raise InputError("the squares of the entries of b underflow; scale the data up")
