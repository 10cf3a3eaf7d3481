"""An image or a matrix of weights as the variable. The methods see its entries as a vector, in
row-major order, and the user's functions see a view of that in the first shape."""

import dataclasses
from types import SimpleNamespace
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import ShapeError
from opdsl.solvers.interfaces.result import Result
from opdsl.solvers.user.constrained_functions import Constraint


class Flattening:
    def __init__(self, x0: Any) -> None:
        x = self._x0 = od.asarray(x0)
        if x.split == 0 and x.layout.comm.size > 1 and x.layout.is_partition:
            self.start = od.from_local(x.copy().local.ravel(), comm=x.layout.comm)  # nothing moves
        else:
            self.start = od.vector(x.ravel())

    def arguments(self, f: Any, constraints: Any, penalty: Any, **others: Any) -> dict[str, Any]:
        """Those of `minimize`, for the vector. What is no function is left for it to refuse."""
        flat = {"f": self._of_vector(f), "constraints": list(map(self._constraint, constraints))}
        if others["grad"] is True and callable(f):
            flat["f"] = lambda x: self._flat_pair(f(self.shaped(x)))
        if penalty is not None:
            value, prox = (getattr(penalty, name, None) for name in ("value", "prox"))
            flat["penalty"] = SimpleNamespace(
                value=self._of_vector(value), prox=self._of_vector(prox, "prox")
            )
        for name in "grad", "project", "hessp":
            flat[name] = self._of_vector(others[name], name)
        return flat | {name: self._bound(others[name], name) for name in ("lower", "upper")}

    def shaped(self, x: Any) -> Any:
        return x.reshape(self._x0.shape) if np.ndim(x) else x

    def flat_result(self, result: Result) -> Result:
        duals = result.bound_duals
        duals = None if duals is None else self._flat(duals, "x0")
        return dataclasses.replace(result, x=self.start, bound_duals=duals)

    def shaped_result(self, result: Result) -> Result:
        arrays: dict[str, Any] = {
            name: od.array(self.shaped(vector), split=self._x0.split)
            for name in ("x", "bound_duals")
            if (vector := getattr(result, name)) is not None
        }
        return dataclasses.replace(result, **arrays)

    def _of_vector(self, function: Any, name: str = "") -> Any:
        """With a name, it gives an array like x."""
        if not callable(function):
            return function

        def on_vectors(*arguments: Any) -> Any:
            value = function(*map(self.shaped, arguments))
            return self._flat(value, name) if name else value

        return on_vectors

    def _flat(self, value: Any, name: str) -> Any:
        if np.shape(value) != self._x0.shape:
            raise ShapeError(f"{name} gave the shape {np.shape(value)}, but x has {self._x0.shape}")
        if not isinstance(value, Vector):
            return np.ravel(value)
        return od.vector(value.ravel(), layout=self.start.layout)

    def _flat_pair(self, both: Any) -> Any:
        is_pair = isinstance(both, tuple | list) and len(both) == 2
        return (both[0], self._flat(both[1], "the gradient of f")) if is_pair else both

    def _bound(self, bound: Any, name: str) -> Any:
        if not np.ndim(bound):
            return bound
        full = od.zeros_like(self._x0, dtype=float)
        try:
            full[...] = bound
        except ShapeError:
            raise ShapeError(
                f"{name} has the shape {np.shape(bound)}, but x {full.shape}"
            ) from None
        return self._flat(full, name)

    def _constraint(self, given: Any) -> Any:
        if not isinstance(given, Constraint):
            return given
        bounds = [np.ravel(b) if np.ndim(b) > 1 else b for b in (given.lower, given.upper)]
        return Constraint(self._of_vector(given.h), *bounds)
