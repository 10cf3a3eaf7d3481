"""The functions of a nonlinear program and their derivatives, on NumPy arrays."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import ShapeError
from opdsl.problems.nonlinear.graph import Graph
from opdsl.problems.nonlinear.sparse_derivatives import (
    Couplings,
    Hessian,
    Jacobian,
    Pattern,
    find_couplings,
)

_ONE = np.ones(1)


@dataclass
class _Point:
    """What is known where the graph stands."""

    x: bytes
    gradient: Array | None = None
    jacobian: Array | None = None
    adjoints: dict[bytes, Array] = field(default_factory=dict)  # for the latest multipliers


@dataclass(kw_only=True, eq=False, repr=False)
class GraphModel:
    """min or max f(x), row_lower <= h(x) <= row_upper, lower <= x <= upper.

    The graph's last nodes are f and then h. `y0` are starting duals, with the sign of `row_duals`.
    Calls at one x share their work, and each returns arrays of its own. Outside a function's domain
    the result is NaN. Nothing communicates: every rank has the whole model.
    """

    graph: Graph
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    x0: Array
    y0: Array
    maximize: bool

    def __post_init__(self) -> None:
        self._objective = self.graph.size - len(self.row_lower) - 1
        self._point: _Point | None = None
        self.objective_degree = int(self.graph.degrees[self._objective])  # 3: beyond quadratic
        self.linear_rows: Array = self.graph.degrees[self._objective + 1 :] <= 1

    @property
    def jacobian_pattern(self) -> Pattern:
        """The rows' starts, and the columns."""
        return self._jacobian.pattern

    @property
    def hessian_pattern(self) -> Pattern:
        """Of the lower triangle: the columns' starts, and the rows."""
        return self._hessian.pattern

    @cached_property
    def hessian_work(self) -> float:
        """About a bound on the entries of `hessian` and on its multiplications, found without it.

        Where it is far above `graph.size`, as for the square of a long sum, use `hessian_product`.
        """
        widths = self.graph.widths.astype(float)
        return float(np.sum(widths[self._couplings.a] * widths[self._couplings.b]))

    def values(self, x: Any) -> tuple[float, Array]:
        self._move_to(x)
        values = self.graph.values
        return float(values[self._objective]), values[self._objective + 1 :].copy()

    def gradient(self, x: Any) -> Array:
        point, graph = self._move_to(x), self.graph
        if point.gradient is None:
            point.gradient = graph.pull_back(graph.seeds(self._objective, _ONE))[: graph.n]
        return point.gradient + 0.0

    def jacobian(self, x: Any) -> Array:
        point = self._move_to(x)
        if point.jacobian is None:
            point.jacobian = self._jacobian.entries()
        return point.jacobian.copy()

    def hessian(self, x: Any, weight: float, y: Any) -> Array:
        """The entries of the Hessian of weight * f + y'h."""
        return self._hessian.entries(self._adjoints(x, weight, y), self._point)

    def hessian_product(self, x: Any, weight: float, y: Any, v: Any) -> Array:
        """That Hessian times v, in two sweeps however dense it is."""
        v = _checked(v, "v", self.graph.n)
        return self.graph.hessian_product(self._adjoints(x, weight, y), v)

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self.graph, len(self.row_lower))

    @cached_property
    def _couplings(self) -> Couplings:
        return find_couplings(self.graph, np.arange(self._objective, self.graph.size))

    @cached_property
    def _hessian(self) -> Hessian:
        return Hessian(self.graph, self._couplings)

    def _move_to(self, x: Any) -> _Point:
        x = _checked(x, "x", self.graph.n)
        key = x.tobytes()
        if self._point is None or key != self._point.x:
            self.graph.evaluate(x)
            self._point = _Point(key)
        return self._point

    def _adjoints(self, x: Any, weight: float, y: Any) -> Array:
        point = self._move_to(x)
        weights = np.concatenate([[weight], _checked(y, "y", len(self.row_lower))])
        if (key := weights.tobytes()) not in point.adjoints:
            point.adjoints = {key: self.graph.pull_back(self.graph.seeds(self._objective, weights))}
        return point.adjoints[key]


def _checked(given: Any, name: str, length: int) -> Array:
    array = np.asarray(given, float)
    if array.shape != (length,):
        raise ShapeError(f"{name} has the shape {array.shape}, but the model needs ({length},)")
    return array
