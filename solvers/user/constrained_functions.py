"""The problem that is made of a user's plain functions, with constraints."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.derivatives.jacobian_products import differentiate_maps
from opdsl.internal import InputError, OperandError, ShapeError, UnsupportedError
from opdsl.matrices.indefinite_system import dense_face_inverse
from opdsl.solvers.interfaces.bounds import checked_limits, cross
from opdsl.solvers.interfaces.constrained import (
    Constrained,
    ConstrainedPoint,
    Operator,
    index_noise,
    indices,
)
from opdsl.solvers.interfaces.formulation import Point
from opdsl.solvers.interfaces.kkt import Limit
from opdsl.solvers.interfaces.options import FUNCTION
from opdsl.solvers.interfaces.problem import Method, Problem, Settings
from opdsl.solvers.user.differences import difference_hessian
from opdsl.solvers.user.functions import Functions
from opdsl.solvers.verdicts import saddles

# Up to these sizes, a product for each variable costs about what conjugate gradients would take.
_DENSE_VARIABLES, _DENSE_ROWS = 32, 2000
_PROBES = 7  # products from which the lengths of the Jacobian's rows are estimated
_TYPICAL = 2.0  # times the mean of a guessed diagonal is added to each entry
_MAX_SADDLES = 3
_STIFFNESS = 100.0  # of the rows, beside the Hessian, in the search for a saddle's way down
_ONE_SIDED = "both default to 0, so for one side alone set the other to math.inf or -math.inf"


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower <= h(x) <= upper, where h gives a vector or a number and is written in the language.

    A bound is a number or has one for each entry; None is no bound. Both default to 0.
    """

    h: Callable[[Vector], Any]
    lower: Any = 0
    upper: Any = 0

    def __post_init__(self) -> None:
        FUNCTION.check("the h of a Constraint", self.h)
        lower, upper = self.lower, self.upper
        if (
            isinstance(lower, numbers.Real)
            and isinstance(upper, numbers.Real)
            and cross(lower, upper)
        ):
            raise InputError(
                f"the bounds of a Constraint cross, lower = {lower} > upper = {upper}; {_ONE_SIDED}"
            )


class Rows(Protocol):
    """The constraints' functions at a point, joined."""

    sizes: list[int]

    @property
    def value(self) -> Vector: ...
    def product(self, v: Vector) -> Vector: ...
    def transposed_product(self, y: Vector) -> Vector: ...
    def hessian(self, y: Vector) -> Operator | None: ...


class ConstrainedFunctions(Problem):
    """The problem `objective`, with constraints on it. `rows(x)` replaces their tracing."""

    default_method = "opal"

    def __init__(
        self,
        objective: Functions,
        constraints: Sequence[Constraint],
        rows: Callable[[Vector], Rows] | None = None,
    ) -> None:
        for k, constraint in enumerate(constraints):
            if not isinstance(constraint, Constraint):
                raise OperandError(
                    f"constraints[{k}] must be a solvers.Constraint(h, lower, upper), not a "
                    f"{type(constraint).__name__}"
                )
        self._objective, self._constraints = objective, constraints
        functions = [constraint.h for constraint in constraints] or [lambda x: x[:0]]
        self._rows = rows or (lambda x: differentiate_maps(functions, x, "constraints"))

    def fits(self, method: Method) -> bool:
        return method.needs is Constrained

    def pose(self, method: Method, settings: Settings) -> Constrained:
        form = _Form(self._objective.pose(method, settings), self._constraints, self._rows)
        choice = settings.options.get("preconditioner", "auto")
        is_small = len(form.start_point) <= _DENSE_VARIABLES and len(form.row_lower) <= _DENSE_ROWS
        if choice in ("factor", "diagonal") and not is_small:
            raise UnsupportedError(
                f"preconditioner={choice!r} needs the entries of the derivatives, and functions "
                "of this size give only products; choose auto or none"
            )
        form.is_dense, form.can_factorise = (
            is_small and choice != "none",
            is_small and choice in ("auto", "factor"),
        )
        return form


class _Form(Constrained):
    is_dense = False  # the derivatives are worked out as matrices

    def __init__(
        self,
        objective: Functions,
        constraints: Sequence[Constraint],
        rows: Callable[[Vector], Rows],
    ) -> None:
        self.objective, self.bounds, self.rows = objective, objective.bounds, rows
        self.start_point = objective.start(None).copy()
        first = rows(self.start_point)
        self.sizes, stop = first.sizes, 0
        self.row_lower, self.row_upper = od.zeros_like(first.value), od.zeros_like(first.value)
        for k, (constraint, size) in enumerate(zip(constraints, self.sizes, strict=False)):
            start, stop = stop, stop + size
            own = self.row_lower[start:stop]
            try:
                limits = checked_limits(
                    constraint.lower, constraint.upper, own, f"h has {size} entries"
                )
            except od.Error as error:
                advice = f"; {_ONE_SIDED}" if "cross" in str(error) else ""
                raise type(error)(f"constraints[{k}]: {error}{advice}") from None
            own[:], self.row_upper[start:stop] = limits

    def start(self, x0: Any) -> Vector:
        self.objective.counts = self.counts
        return self.defined_near(self.checked_start(x0, self.start_point))

    def at(self, x: Vector) -> "_Point":
        return _Point(self, x)

    def way_down(self, point: Any, is_start: bool, **marks: Vector) -> Vector | None:
        """Along the rows that hold x, where the Lagrangian curves downwards."""
        if self.counts["saddles"] >= _MAX_SADDLES:  # the method may keep coming back
            return None
        x, y, sizes = point.x, point.y, (1 + abs(point.x)).copy()
        H, squares = point.hessian(1.0, y), point.row_squares(sizes**2)
        free = saddles.unpressed(x, point.z, self.bounds, self.tol)
        bend = od.norm(sizes * H(sizes * index_noise(x)), math.inf)
        holds = (abs(y) > self.tol) | (self.row_lower == self.row_upper)
        rho = od.where(holds & (squares > 0), _STIFFNESS * bend / squares, 0.0).copy()

        def product(v: Vector) -> Vector:
            return H(v) + point.transposed_product(rho * point.jacobian_product(v))  # type: ignore[no-any-return]

        def lagrangian(z: Vector) -> float:
            trial = self.at(z)
            change = od.where(holds, trial.h - point.h, trial.violation)
            stiffness = od.where(holds | (squares == 0), rho, _STIFFNESS * bend / squares)
            return trial.f + od.dot(change, stiffness * change / 2 - y)

        if (d := saddles.downward(self, product, free, sizes, is_start or self.is_dense)) is None:
            return None
        slope = od.dot(point.g - point.pull - point.z, d)
        lower = saddles.lower_along(x, d, self.bounds.project, lagrangian, slope)
        self.counts["saddles"] += lower is not None
        return lower


class _Point(ConstrainedPoint):
    form: _Form
    _hessian: tuple[float, Vector, Any] | None = None

    @cached_property
    def f(self) -> float:
        return self._objective.f

    @cached_property
    def g(self) -> Vector:
        return self._objective.g

    @cached_property
    def h(self) -> Vector:
        return self._rows.value

    def jacobian_product(self, v: Vector) -> Vector:
        return self._rows.product(v)

    def transposed_product(self, y: Vector) -> Vector:
        return self._rows.transposed_product(y)

    def hessian(self, weight: float, y: Vector) -> Operator:
        objective, point, rows = self.form.objective, self._objective, self._rows.hessian(y)
        H = objective.hessian(point) or difference_hessian(objective, point)
        return (lambda v: weight * H(v) - rows(v)) if rows else lambda v: weight * H(v)

    def row_squares(self, v: Vector) -> Vector:
        if self.form.is_dense:
            return od.vector(self._squares @ v.gather(), layout=self.h.layout)
        return _probed_squares(self.jacobian_product, v, self.h)

    def guessed_diagonal(self, weight: float, y: Vector, rho: Vector) -> Vector:
        """Only entries far above the mean are told apart, so that the guess can do little harm."""
        squares, v = _probed_squares(self.transposed_product, rho, self.x), index_noise(self.x)
        bend = self.hessian(weight, y)(v)
        with od.fuse():
            typical = od.sum(squares) / len(v) + od.norm(bend) / od.norm(v)
        return (squares + _TYPICAL * float(typical)).copy()

    def column_squares(self, w: Vector) -> Vector | None:
        if not self.form.is_dense:
            return None
        return od.vector(w.gather() @ self._squares, layout=self.x.layout)

    def hessian_diagonal(self, weight: float, y: Vector) -> Vector | None:
        if not self.form.is_dense:
            return None
        return od.vector(self._hessian_matrix(weight, y).diagonal(), layout=self.x.layout)

    def inverse(
        self, weight: float, y: Vector, rho: Vector, shift: Vector, free: Vector | None
    ) -> Operator | None:
        self.form.counts["factorisations"] += 1
        H, chosen = self._hessian_matrix(weight, y), np.ones(len(self.x), bool)
        chosen = chosen if free is None else free.gather()
        solve = dense_face_inverse(H, self._jacobian, rho.gather(), shift.gather(), chosen)
        return solve and (lambda r: od.vector(solve(r.gather()), layout=r.layout))

    @cached_property
    def row_terms(self) -> Limit:
        return od.sqrt(self.row_squares(self.x * self.x)).copy() if self.form.is_dense else 0.0

    def column_terms(self) -> Limit:
        squares = self.column_squares(self.y * self.y)
        return 0.0 if squares is None else od.sqrt(squares).copy()

    def _hessian_matrix(self, weight: float, y: Vector) -> Any:
        if not (self._hessian and self._hessian[0] == weight and self._hessian[1] is y):
            self._hessian = weight, y, _matrix_of(self.hessian(weight, y), self.x)
        return self._hessian[2]

    @cached_property
    def _jacobian(self) -> Any:
        return _matrix_of(self.jacobian_product, self.x)

    @cached_property
    def _squares(self) -> Any:
        return self._jacobian.clip(-1e100, 1e100) ** 2

    @cached_property
    def _objective(self) -> Point:
        return self.form.objective.at(self.x)

    @cached_property
    def _rows(self) -> Rows:
        rows = self.form.rows(self.x)
        if rows.sizes != self.form.sizes:
            raise ShapeError(
                f"the constraints had {self.form.sizes} entries at x0, but have {rows.sizes} here"
            )
        return rows


def _matrix_of(product: Operator, x: Vector) -> Any:
    """On every rank, with 0 for an entry that is not finite."""
    units = (od.vector(unit, layout=x.layout) for unit in np.eye(len(x)))
    return np.nan_to_num([product(unit).gather() for unit in units], posinf=0, neginf=0).T


def _probed_squares(product: Operator, v: Vector, like: Vector) -> Vector:
    """The product of v >= 0 with a matrix's squared entries. It is right on average, and exact
    unless two entries of a row are a multiple of `_PROBES` apart."""
    total, group = od.zeros_like(like), (indices(v) % _PROBES).copy()
    signed = od.copysign(od.sqrt(v), index_noise(v)).copy()
    for k in range(min(_PROBES, len(v))):
        total += product(od.where(group == float(k), signed, 0.0)) ** 2
    return total
