"""The functions of a nonlinear program and their derivatives, on NumPy arrays."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, fields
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
_LONG = 500  # terms, from which a sum inside a curved function is lifted
_NEAR, _NEARER = 1e-9, 1e-12  # distances, relative to x, from which a limit is judged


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
    the result is NaN. Nothing communicates: every rank has the whole model. Threads take turns.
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
        self._lock = threading.RLock()
        self.objective_degree = int(self.graph.degrees[self._objective])  # 3: beyond quadratic
        self.linear_rows: Array = self.graph.degrees[self._objective + 1 :] <= 1

    def __getstate__(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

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
        return self._work(self.graph.widths)

    @property
    def lifted_work(self) -> float:
        """The same for `lifted`."""
        return self._lifting[1]

    @property
    def is_lifted(self) -> bool:
        return len(self._lifting[0]) > 0

    @cached_property
    def lifted(self) -> Hessian:
        """The Hessian with long sums as further variables, where that makes it far smaller."""
        if not self.is_lifted:
            return self._hessian
        return Hessian(self.graph, self._couplings, self._lifting[0])

    def values(self, x: Any) -> tuple[float, Array]:
        with self._lock:
            self._move_to(x)
            values = self.graph.values
            return float(values[self._objective]), values[self._objective + 1 :].copy()

    def gradient(self, x: Any) -> Array:
        def at(_: Array) -> Array:
            return self.graph.pull_back(self.graph.seeds(self._objective, _ONE))[: self.graph.n]

        with self._lock:
            if (point := self._move_to(x)).gradient is None:
                point.gradient = self._continued(at, x)
            return point.gradient + 0.0

    def jacobian(self, x: Any) -> Array:
        with self._lock:
            if (point := self._move_to(x)).jacobian is None:
                point.jacobian = self._continued(lambda _: self._jacobian.entries(), x)
            return point.jacobian.copy()

    def hessian(self, x: Any, weight: float, y: Any, lifted: bool = False) -> Array:
        """The entries of the Hessian of weight * f + y'h; those of `lifted` end with its links."""
        form = self.lifted if lifted else self._hessian
        return self._continued(lambda u: form.entries(self._adjoints(u, weight, y), self._point), x)

    def hessian_product(self, x: Any, weight: float, y: Any, v: Any) -> Array:
        """That Hessian times v, in two sweeps however dense it is."""
        v, graph = _checked(v, "v", self.graph.n), self.graph
        return self._continued(lambda u: graph.hessian_product(self._adjoints(u, weight, y), v), x)

    def _continued(self, derivative: Callable[[Array], Array], x: Any) -> Array:
        """The chain rule gives NaN for 0 * inf, as in x sqrt(x) or sqrt(x'x)^2 at 0. Such an entry
        becomes its limit from inside the bounds, unless it grows on the way to x."""

        def at(u: Array) -> Array:
            self._move_to(u)
            return derivative(u)

        with self._lock:
            entries = at(x := _checked(x, "x", self.graph.n))
            for way in 1.0, -1.0:
                if not np.isnan(entries).any():
                    break
                signs = np.where(x <= self.lower, 1.0, np.where(x >= self.upper, -1.0, way))
                d = signs * (1 + np.sin(np.arange(len(x))) / 2)  # unequal, to leave x[0] = x[1]
                near, nearer = (at(x + d * np.maximum(h * abs(x), h * h)) for h in (_NEAR, _NEARER))
                limits = np.where(abs(nearer) < abs(near) / 2, 0.0, nearer)
                has_limit = np.isfinite(near) & (abs(nearer) <= 1.005 * abs(near))
                entries = np.where(np.isnan(entries) & has_limit, limits, entries)
            return entries

    def _work(self, widths: Array) -> float:
        return float(widths[self._couplings.a].astype(float) @ widths[self._couplings.b])

    @cached_property
    def _lifting(self) -> tuple[Array, float]:
        """The nodes, and the work with them."""
        nodes, widths = self.graph.long_nodes(self._couplings.a, _LONG)
        work = self._work(widths) + float(self.graph.widths[nodes].sum())
        if 10 * work < min(self.hessian_work, self.graph.n**2):
            return nodes, work
        return nodes[:0], self.hessian_work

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
