"""The problem that is made of a user's plain functions."""

import copy
import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import InputError, OperandError, ShapeError, kept
from opdsl.solvers.bounds import Bounds
from opdsl.solvers.options import FUNCTION
from opdsl.solvers.protocols import Method, Point, Problem, Settings, Smooth, check_finite
from opdsl.solvers.result import Solution

VectorFunction = Callable[[Vector], Any]


class Functions(Problem, Smooth):
    """min f(x) between bounds, or over the set onto which `project` projects."""

    def __init__(
        self,
        f: VectorFunction,
        x0: Any,
        grad: VectorFunction,
        lower: Any = None,
        upper: Any = None,
        project: VectorFunction | None = None,
    ) -> None:
        for name, function in ("f", f), ("grad", grad), ("project", project or f):
            FUNCTION.check(name, function)
        self._f, self._grad, self._project = f, grad, project
        self._x0 = od.vector(x0)
        if self._x0.dtype == bool:
            self._x0 = self._x0.astype(float)
        check_finite(self._x0, "x0")
        self.bounds = Bounds(lower, upper, self._x0)
        if self.bounds and project:
            raise InputError("give either bounds or project; a projection can include the bounds")
        self.norm = math.inf

    def pose(self, method: Method, settings: Settings) -> "Functions":
        posed = copy.copy(self)
        posed.norm = settings.norm or math.inf
        return posed

    def start(self, x0: Any) -> Vector:
        return self.project(self._x0)

    def value(self, x: Vector) -> float:
        value = self._f(x)
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if not isinstance(value, numbers.Real):
            advice = "; did you mean od.sum(...)?" if isinstance(value, Vector | np.ndarray) else ""
            raise OperandError(f"f must return a scalar, not a {type(value).__name__}{advice}")
        return float(value)

    def gradient(self, x: Vector) -> Vector:
        return self._like_x(self._grad(x), "grad")

    def project(self, x: Vector) -> Vector:
        if self._project is None:
            return self.bounds.project(x)
        return self._like_x(self._project(kept(x)), "project")

    def repair(self, x: Vector) -> Vector:
        return self.bounds.project(x)

    def optimality(self, point: Point) -> float:
        x, g = point.x, point.g
        if self._project is None:
            return od.norm(self.bounds.projected_gradient(x, g), self.norm)
        lost = (x - g) - x + g  # what of g a much larger x swallows
        return od.norm(abs(self.project(x - g) - x) + abs(lost), self.norm)

    def solution(self, point: Point) -> Solution:
        solution = super().solution(point)
        if self._project is None:
            return dataclasses.replace(solution, bound_duals=self.bounds.duals(point.x, point.g))
        distance = od.norm(self.project(point.x) - point.x, math.inf)
        return dataclasses.replace(solution, infeasibility=distance)

    def _like_x(self, value: Any, name: str) -> Vector:
        x = self._x0
        if isinstance(value, Vector) and value.layout is x.layout and value.dtype == x.dtype:
            return value
        if np.shape(value) != x.shape:
            got = f"the shape {np.shape(value)}" if np.ndim(value) else repr(value)
            raise ShapeError(f"{name} must return a vector of {len(x)} entries, like x; got {got}")
        result = od.zeros_like(x)
        result[:] = value
        return result
