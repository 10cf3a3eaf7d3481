"""SciPy's constraint objects and dictionaries, as the rows of a constrained problem."""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import InputError, OperandError, ShapeError, UnsupportedError
from opdsl.kernels.buffer import Array
from opdsl.solvers import Constraint
from opdsl.solvers.interfaces.constrained import Operator
from opdsl.solvers.user.differences import difference_product
from opdsl.solvers.user.functions import Functions

Slopes = Callable[[Callable[[Array], Any], Array], Array]


@dataclass(frozen=True)
class ArrayConstraint:
    """lower <= fun(x) <= upper. A derivative that is None is found by differences."""

    name: str
    fun: Callable[[Array], Any]
    jac: Callable[[Array], Any] | None
    hess: Callable[[Array, Array], Any] | None
    lower: Any
    upper: Any
    is_linear: bool = False

    def value(self, x: Array) -> Array:
        value = np.atleast_1d(self.fun(x.copy()))
        if value.dtype.kind not in "iuf" or value.size != max(value.shape):
            raise OperandError(f"{self.name} must give a real number or a vector, not {value!r}")
        return value.astype(float).ravel()

    def stated(self) -> Constraint:
        """For its bounds. SciPy's objects keep a single bound as an array of one entry."""
        lower, upper = (np.squeeze(b) if np.size(b) == 1 else b for b in (self.lower, self.upper))
        return Constraint(self.fun, lower, upper)  # type: ignore[arg-type]


def read_constraints(given: Any, n: int) -> list[ArrayConstraint]:
    given = () if given is None else given if isinstance(given, list | tuple) else [given]
    return [_read(item, f"constraints[{k}]", n) for k, item in enumerate(given)]


def _read(item: Any, name: str, n: int) -> ArrayConstraint:
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    if isinstance(item, Mapping):
        kind, fun = str(item.get("type")).lower(), item.get("fun")
        if kind not in ("eq", "ineq") or not callable(fun):
            raise InputError(f"{name} needs a 'type' of 'eq' or 'ineq', and a function 'fun'")
        args, upper = item.get("args", ()), 0.0 if kind == "eq" else math.inf
        slopes = (lambda x: item["jac"](x, *args)) if callable(item.get("jac")) else None
        return ArrayConstraint(name, lambda x: fun(x, *args), slopes, None, 0.0, upper)
    if not isinstance(item, LinearConstraint | NonlinearConstraint):
        raise OperandError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict, not a "
            f"{type(item).__name__}"
        )
    if np.any(item.keep_feasible):
        raise UnsupportedError(f"{name} asks for keep_feasible; opal keeps only bounds feasible")
    if isinstance(item, NonlinearConstraint):
        jac, hess = (f if callable(f) else None for f in (item.jac, item.hess))
        return ArrayConstraint(name, item.fun, jac, hess, item.lb, item.ub)
    if (A := item.A).shape[1] != n:
        raise ShapeError(f"{name} has {A.shape[1]} columns but x0 has {n} entries")
    return ArrayConstraint(name, lambda x: A @ x, lambda x: A, None, item.lb, item.ub, True)


class ArrayRows:
    """All constraints at one point. `slopes(f, x)` takes differences within the bounds."""

    def __init__(
        self, constraints: list[ArrayConstraint], objective: Functions, slopes: Slopes, x: Vector
    ) -> None:
        self._constraints, self._bounds, self._slopes = constraints, objective.bounds, slopes
        self._x, self._array = x, x.gather()
        values = [constraint.value(self._array) for constraint in constraints]
        self.sizes, self._comm = [len(value) for value in values], x.layout.comm
        self.value = self._joined(values)

    def product(self, v: Vector) -> Vector:
        return self._joined([J @ v.gather() for J in self._jacobians])

    def transposed_product(self, y: Vector) -> Vector:
        return self._sum([J.T @ w for J, w in zip(self._jacobians, self._split(y), strict=True)])

    def hessian(self, y: Vector) -> Operator | None:
        pairs = zip(self._constraints, self._split(y), strict=True)
        curved = [(c, w) for c, w in pairs if not c.is_linear and w.any()]
        given = [c.hess(self._array.copy(), w) for c, w in curved if c.hess]
        others = [(c, w) for c, w in curved if not c.hess]

        def pull(x: Vector) -> Vector:
            return self._sum([self._jacobian(c, x.gather(), len(w)).T @ w for c, w in others])

        is_exact = all(c.jac for c, _ in others)
        step = sys.float_info.epsilon ** (1 / 2 if is_exact else 1 / 4)
        differences = difference_product(pull, self._x, pull(self._x), self._bounds, step)
        return lambda v: self._sum([H @ v.gather() for H in given]) + differences(v)

    @cached_property
    def _jacobians(self) -> list[Any]:
        pairs = zip(self._constraints, self.sizes, strict=True)
        return [self._jacobian(constraint, self._array, size) for constraint, size in pairs]

    def _jacobian(self, constraint: ArrayConstraint, x: Array, size: int) -> Any:
        if not constraint.jac:
            return self._slopes(constraint.value, x).T
        J = constraint.jac(x.copy())
        J = J if len(getattr(J, "shape", ())) == 2 else np.atleast_2d(J)
        if J.shape != (size, len(x)):
            raise ShapeError(
                f"the jac of {constraint.name} must have the shape {(size, len(x))}, not {J.shape}"
            )
        return J

    def _split(self, y: Vector) -> list[Array]:
        return np.split(y.gather(), np.cumsum(self.sizes))[:-1]

    def _joined(self, parts: list[Any]) -> Vector:
        return od.vector(np.concatenate([[], *map(np.ravel, parts)]), comm=self._comm)

    def _sum(self, parts: list[Any]) -> Vector:
        return od.vector(sum(map(np.ravel, parts), np.zeros(len(self._x))), layout=self._x.layout)
