"""The smooth methods, for `scipy.optimize.minimize` and functions of NumPy arrays; and `linprog`.

from scipy.optimize import minimize, rosen, rosen_der
from opdsl.frontends.scipy import gencan

result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=gencan)
"""

import functools
import inspect
import math
import numbers
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector, solvers
from opdsl.frontends.adapting import ALONE, known_options, solve_or_raise
from opdsl.frontends.scipy_constraints import ArrayConstraint, ArrayRows, read_constraints
from opdsl.frontends.scipy_linprog import linprog
from opdsl.internal import InputError, OperandError, ShapeError, UnsupportedError
from opdsl.kernels.buffer import Array
from opdsl.solvers import State, Status
from opdsl.solvers.interfaces.formulation import Point
from opdsl.solvers.user.constrained_functions import ConstrainedFunctions
from opdsl.solvers.user.differences import difference_hessian
from opdsl.solvers.user.functions import Functions

__all__ = ["asa", "cg_descent", "gencan", "gradient_descent", "lbfgs", "linprog", "opal", "spg"]

_CODES = {
    Status.OPTIMAL: 0,
    Status.ITERATION_LIMIT: 1,
    Status.TIME_LIMIT: 1,
    Status.STALLED: 2,
    Status.NUMERICAL_ERROR: 3,
    Status.UNBOUNDED: 4,
    Status.INFEASIBLE: 5,
    Status.STOPPED: 99,
}
_SCIPY_NAMES = {"maxiter": "max_iter", "gtol": "tol", "disp": "verbose"}
_EPSILON = sys.float_info.epsilon
_LONGEST = 1e-2  # step of differences, relative to max(1, |x|)


def _method(name: str) -> Callable[..., Any]:
    def method(
        fun: Callable[..., Any],
        x0: Any,
        args: tuple[Any, ...] = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        **options: Any,
    ) -> Any:
        rows = read_constraints(constraints, np.size(x0))
        if rows and name != "opal":
            raise UnsupportedError(f"{name} takes bounds but no constraints; use opal")
        options = known_options(name, options, _SCIPY_NAMES, stacklevel=4)
        problem = _Arrays(fun, x0, args, jac, hess, hessp, bounds, options.get("tol"))
        posed = problem.constrained(rows) if name == "opal" else problem
        result = solve_or_raise(posed, method=name, callback=_reporting(callback), **options)
        report = problem.report(result)
        if name == "opal":
            report.update(_multipliers(result, rows))
        return report

    method.__name__ = method.__qualname__ = name.replace("-", "_")
    method.__doc__ = (
        f"`{name}` as the `method` of `scipy.optimize.minimize`. The options are `maxiter`, "
        "`gtol`, `disp`, and those of `opdsl.solvers.solve`."
    )
    return method


spg, gradient_descent, cg_descent, asa, gencan, lbfgs, opal = map(
    _method, ("spg", "gradient-descent", "cg-descent", "asa", "gencan", "lbfgs", "opal")
)


def _multipliers(result: Any, rows: list[ArrayConstraint]) -> dict[str, Any]:
    """`v` has the sign and shape that trust-constr gives it; the duals are those of `Result`."""
    x, y = result.x.gather(), result.row_duals.gather()
    values = [row.value(x) for row in rows]
    excess = [np.abs(h - np.clip(h, r.lower, r.upper)) for r, h in zip(rows, values, strict=True)]
    violation = float(np.concatenate([[0.0], *excess]).max())
    return {
        "v": np.split(-y, np.cumsum([len(h) for h in values], dtype=int))[:-1],
        "row_duals": y,
        "bound_duals": result.bound_duals.gather(),
        "constr_violation": violation,
        "maxcv": violation,
    }


class _Arrays(Functions):
    """SciPy's statement of a problem. Each call gets an array of its own."""

    def __init__(
        self, fun: Any, x0: Any, args: Any, jac: Any, hess: Any, hessp: Any, bounds: Any, tol: Any
    ) -> None:
        start = od.vector(np.atleast_1d(x0), comm=ALONE, dtype=np.float64)
        self._lower, self._upper = _limits(bounds, len(start))
        self._fun, self._args, self._jac = fun, args, jac
        self._hess, self._array_hessp = (h if callable(h) else None for h in (hess, hessp))
        self._tol, self._epsilon = tol, _EPSILON  # the precision of the values of fun
        self._calls = {"nfev": 0, "njev": 0, "nhev": 0}
        super().__init__(
            lambda x: self._value(x.gather()),
            start,
            lambda x: self._gradient(x.gather()),
            self._lower,
            self._upper,
        )

    def constrained(self, rows: list[ArrayConstraint]) -> ConstrainedFunctions:
        evaluate = functools.partial(ArrayRows, rows, self, self.slopes)
        return ConstrainedFunctions(self, [row.stated() for row in rows], evaluate)

    def hessian(self, point: Point) -> Callable[[Vector], Vector] | None:
        if self._hess:
            self._calls["nhev"] += 1
            H = self._hess(point.x.gather(), *self._args)
            H = H if len(getattr(H, "shape", ())) == 2 else np.atleast_2d(H)
            if H.shape != 2 * point.x.shape:
                raise ShapeError(f"hess must have the shape {2 * point.x.shape}, not {H.shape}")
            return lambda v: self.like_x(np.ravel(H @ v.gather()), "hess")
        if hessp := self._array_hessp:

            def product(v: Vector) -> Vector:
                self._calls["nhev"] += 1
                Hv = hessp(point.x.gather(), v.gather(), *self._args)
                return self.like_x(np.ravel(Hv), "hessp")

            return product
        return None if self._jac else difference_hessian(self, point, self._epsilon ** (1 / 4))

    def report(self, result: solvers.Result) -> Any:
        from scipy.optimize import OptimizeResult

        x, status, message = result.x.gather(), result.status, result.message
        is_blind = self._epsilon * abs(result.objective) > self._accuracy * _LONGEST * np.abs(
            x
        ).clip(1)
        if status == Status.OPTIMAL and not self._jac and np.any(is_blind):
            status, message = Status.STALLED, "fun is too large for differences to show; give jac"
        return OptimizeResult(
            x=x,
            fun=result.objective,
            jac=self._gradient(x.copy()),
            success=status == Status.OPTIMAL,
            status=_CODES[status],
            message=f"{status}: {message}",
            nit=result.iterations,
            optimality=result.optimality,
            **self._calls,
        )

    @property
    def _accuracy(self) -> float:
        """What is asked of a gradient from differences."""
        return float(max(self._tol or 0.0, self.default_tol))

    def _value(self, x: Array) -> float:
        self._calls["nfev"] += 1
        value = self._fun(x, *self._args)
        own = value[0] if self._jac is True else value
        if getattr(own, "dtype", None) in (np.float32, np.float16):
            self._epsilon = float(np.finfo(own.dtype).eps)
        array = np.asarray(own, dtype=object)
        if array.size != 1 or not isinstance(number := array.item(), numbers.Real):
            raise OperandError(f"fun must return one real number, not {value!r}")
        return float(number)

    def _gradient(self, x: Array) -> Array:
        self._calls["njev"] += 1
        if not self._jac:
            return self.slopes(self._value, x)
        g = self._fun(x, *self._args)[1] if self._jac is True else self._jac(x, *self._args)
        if np.size(g) != len(x):
            raise ShapeError(f"jac must return {len(x)} entries, like x; got {np.size(g)}")
        return np.ravel(g).astype(np.float64)

    def slopes(self, function: Callable[[Array], Any], x: Array) -> Array:
        """For each variable, the slope of a parabola through x and two neighbours in the bounds."""
        f, scale = function(x.copy()), np.abs(x).clip(1)
        if not math.isfinite(size := np.abs(f).max(initial=0.0)):
            return np.full(x.shape + np.shape(f), math.nan)
        g = np.zeros(x.shape + np.shape(f))
        steps = np.clip(
            self._epsilon * size / self._accuracy,
            self._epsilon ** (1 / 3) * scale,
            _LONGEST * scale,
        )
        for i, (low, high, h) in enumerate(zip(self._lower, self._upper, steps, strict=True)):
            below, above = x[i] - low, high - x[i]
            side = min(h, above / 2) if above > below else -min(h, below / 2)
            offsets = (-h, h) if min(below, above) >= h else (side, 2 * side)
            near, far = x.copy(), x.copy()
            near[i], far[i] = np.clip(x[i] + np.array(offsets), low, high)
            a, b = float(near[i] - x[i]), float(far[i] - x[i])
            if a and b and a != b:
                slope_a, slope_b = (function(near) - f) / a, (function(far) - f) / b
                g[i] = (b * slope_a - a * slope_b) / (b - a)
        return g


def _limits(bounds: Any, n: int) -> tuple[Array, Array]:
    """From a `Bounds`, or a (lower, upper) pair for each variable with None for no bound."""
    try:
        if bounds is None:
            lower, upper = [-math.inf], [math.inf]
        elif hasattr(bounds, "lb"):
            lower, upper = bounds.lb, bounds.ub
        else:
            lower = [-math.inf if low is None else low for low, _ in bounds]
            upper = [math.inf if high is None else high for _, high in bounds]
        low, high = (np.broadcast_to(np.ravel(b).astype(float), n) for b in (lower, upper))
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be a Bounds or (lower, upper) pairs, for the {n} entries of x0"
        ) from None
    return low, high


def _reporting(callback: Callable[..., Any] | None) -> Callable[[State], bool] | None:
    """As in SciPy, the name of its parameter says what it gets, and StopIteration ends the run."""
    if callback is None:
        return None
    from scipy.optimize import OptimizeResult

    try:
        takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        takes_result = False

    def report(state: State) -> bool:
        x = state.x.gather()
        try:
            if takes_result:
                so_far = OptimizeResult(x=x, fun=state.objective, nit=state.iteration)
                callback(intermediate_result=so_far)
            else:
                callback(x)
        except StopIteration:
            return True
        return False

    return report
