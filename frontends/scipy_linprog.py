"""`linprog`, with the arguments and the result of `scipy.optimize.linprog`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import opdsl as od
from opdsl import problems
from opdsl.frontends.adapting import ALONE, admits_nothing, known_options, solve_or_raise
from opdsl.internal import Array, InputError, ShapeError
from opdsl.solvers import State

_CODES = {"optimal": 0, "iteration_limit": 1, "time_limit": 1, "infeasible": 2, "unbounded": 3}
_DIFFICULTIES = 4
_SCIPY_METHODS = "highs", "highs-ds", "highs-ipm", "simplex", "revised simplex", "auto"
_SCIPY_NAMES = {
    "maxiter": "max_iter",
    "time_limit": "max_time",
    "disp": "verbose",
    "ipm_optimality_tolerance": "tol",
}


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: str = "interior-point",
    callback: Callable[[Any], Any] | None = None,
    options: Mapping[str, Any] | None = None,
    x0: Any = None,
    integrality: Any = None,
) -> Any:
    """min c'x subject to A_ub x <= b_ub, A_eq x = b_eq and bounds.

    `method` is one of ours; SciPy's names all give the interior point, whose solution need not be a
    vertex. The options are `maxiter`, `time_limit`, `disp`, and those of `opdsl.solvers.solve`.
    """
    import scipy.sparse
    from scipy.optimize import OptimizeResult

    if integrality is not None and np.any(integrality):
        raise InputError("integer variables are not supported; use scipy.optimize.milp")
    c = _flat(c, "c")
    (A_ub, b_ub), (A_eq, b_eq) = _rows(A_ub, b_ub, "ub", len(c)), _rows(A_eq, b_eq, "eq", len(c))
    lower, upper = _limits(bounds, len(c))
    method = "interior-point" if str(method).lower() in _SCIPY_METHODS else method
    own = known_options(method, options or {}, _SCIPY_NAMES, stacklevel=3)
    stated: dict[str, Any] = {"lower": lower, "upper": upper}
    if len(b_ub) + len(b_eq):
        stated["A"] = scipy.sparse.vstack([A_ub, A_eq], format="csr")
        stated["row_lower"] = np.append(np.full(len(b_ub), -np.inf), b_eq)
        stated["row_upper"] = np.append(b_ub, b_eq)

    def report(x: Array | None, status: int, message: str, nit: int) -> Any:
        found = OptimizeResult(x=x, fun=None, slack=None, con=None, status=status, nit=nit)
        found.update(success=status == 0, message=message)
        if x is not None:
            found.update(fun=float(c @ x), slack=b_ub - A_ub @ x, con=b_eq - A_eq @ x)
        for name in "ineqlin", "eqlin", "lower", "upper":
            found[name] = OptimizeResult(residual=None, marginals=None)
        return found

    def tell(state: State) -> None:
        assert callback
        so_far = report(state.solution().x.gather(), 0, "", state.iteration)
        so_far.update(success=False, phase=1)
        callback(so_far)

    if admits_nothing(stated):
        return report(None, _CODES["infeasible"], "infeasible: some bounds admit no value", 0)
    program = problems.QuadraticProgram(od.vector(c, comm=ALONE), **stated)
    result = solve_or_raise(program, method=method, x0=x0, callback=callback and tell, **own)
    status, message = _CODES.get(result.status, _DIFFICULTIES), f"{result.status}: {result.message}"
    if result.status in ("infeasible", "unbounded"):
        return report(None, status, message, result.iterations)
    found = report(x := result.x.gather(), status, message, result.iterations)
    y, z = (
        np.zeros(0) if v is None else v.gather() for v in (result.row_duals, result.bound_duals)
    )
    found.ineqlin.update(residual=found.slack, marginals=y[: len(b_ub)])
    found.eqlin.update(residual=found.con, marginals=y[len(b_ub) :])
    found.lower.update(residual=x - lower, marginals=np.maximum(z, 0.0))
    found.upper.update(residual=upper - x, marginals=np.minimum(z, 0.0))
    return found


def _numbers(given: Any, name: str) -> Array:
    try:
        return np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None


def _flat(given: Any, name: str) -> Array:
    array = _numbers([] if given is None else given, name)
    if array.squeeze().ndim > 1:
        raise ShapeError(f"{name} must have one dimension, not the shape {array.shape}")
    if np.isnan(array).any():
        raise InputError(f"{name} must not contain NaN or None")
    return array.reshape(-1)


def _rows(A: Any, b: Any, kind: str, n: int) -> tuple[Any, Array]:
    import scipy.sparse

    b = _flat(b, f"b_{kind}")
    if not scipy.sparse.issparse(A):
        A = _numbers([] if A is None else A, f"A_{kind}")
        A = A if A.size else np.zeros((0, n))
    if A.shape != (len(b), n):
        raise ShapeError(
            f"A_{kind} has the shape {A.shape}, but b_{kind} has {len(b)} entries and c has {n}"
        )
    return scipy.sparse.csr_array(A, dtype=float), b


def _limits(bounds: Any, n: int) -> tuple[Array, Array]:
    """From one (lower, upper) pair, or one for each variable, with None for no bound."""
    pairs = _numbers([] if bounds is None else bounds, "bounds")
    if pairs.shape != (n, 2):
        if pairs.size not in (0, 2):
            raise ShapeError(f"bounds must be one pair or {n}, not of the shape {pairs.shape}")
        pairs = np.tile(pairs.reshape(2) if pairs.size else [0.0, np.inf], (n, 1))
    lower, upper = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
    return lower, upper
