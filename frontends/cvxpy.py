"""A solver for CVXPY's linear and quadratic programs. Each process solves alone.

from opdsl.frontends.cvxpy import OPDSL

problem.solve(solver=OPDSL(), tol=1e-9)
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import opdsl as od
from opdsl import problems, solvers
from opdsl.frontends.adapting import ALONE, admits_nothing, solve_or_raise

try:
    import cvxpy.settings as keys
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
    from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
except ImportError as error:
    error.add_note("This solver needs CVXPY 1.8 or later: pip install 'opdsl[cvxpy]'")
    raise

__all__ = ["OPDSL"]

_STATUSES = {
    "optimal": keys.OPTIMAL,
    "infeasible": keys.INFEASIBLE,
    "unbounded": keys.UNBOUNDED,
    "iteration_limit": keys.USER_LIMIT,
    "time_limit": keys.USER_LIMIT,
    "stopped": keys.USER_LIMIT,
}
_NEARLY = 1e-5  # a stalled run within this optimality is `optimal_inaccurate`


class _Solved(NamedTuple):
    data: dict[str, Any]
    program: problems.QuadraticProgram
    result: solvers.Result


class OPDSL(QpSolver):  # type: ignore[misc]
    """Further keywords of `problem.solve` are those of `opdsl.solvers.solve`, but for `method`,
    which CVXPY takes for itself: give that one here. `solver_stats.extra_stats` is the `Result`.

    With `warm_start`, CVXPY's default, a solve for new parameters updates the last one's program.
    """

    MIP_CAPABLE = False
    BOUNDED_VARIABLES = True

    def __init__(self, method: str = "interior-point") -> None:
        super().__init__()
        self.method = method

    # CVXPY compiles a problem again unless it is given an equal solver.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, OPDSL) and other.method == self.method

    def __hash__(self) -> int:
        return hash(self.method)

    def name(self) -> str:
        return "OPDSL"

    def import_solver(self) -> None:
        pass

    def cite(self, data: Any) -> str:
        return f"@misc{{opdsl, title = {{opdsl {od.__version__}}}}}"

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> solvers.Result | None:
        """None if the bounds alone admit no point."""
        stated, cache = _stated(data), {} if solver_cache is None else solver_cache
        if admits_nothing(stated):
            return None
        options = {"method": self.method, "verbose": verbose, **solver_opts}
        options.pop("use_quad_obj", None)  # CVXPY's own
        last = cache.pop(self.name(), None) if warm_start else None
        if last and last.program.shape == (data["n_eq"] + data["n_ineq"], data["n_var"]):
            program = last.program
            program.update(**{k: v for k, v in stated.items() if _differ(v, last.data[k])})
            if last.result.status == "optimal":
                options.setdefault("x0", last.result)
        else:
            rest = {name: value for name, value in stated.items() if name != "c"}
            program = problems.QuadraticProgram(od.vector(stated["c"], comm=ALONE), **rest)
        result = solve_or_raise(program, **options)
        cache[self.name()] = _Solved(stated, program, result)
        return result

    def invert(self, result: solvers.Result | None, inverse_data: Any) -> Any:
        if result is None:
            return failure_solution(keys.INFEASIBLE)
        stats = {
            keys.SOLVE_TIME: result.times["total"],
            keys.NUM_ITERS: result.iterations,
            keys.EXTRA_STATS: result,
        }
        is_near = result.status == "stalled" and result.optimality <= _NEARLY
        status = _STATUSES.get(
            result.status, keys.OPTIMAL_INACCURATE if is_near else keys.SOLVER_ERROR
        )
        if status not in keys.SOLUTION_PRESENT:
            return failure_solution(status, stats)
        y = np.zeros(0) if result.row_duals is None else -result.row_duals.gather()
        rows = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = get_dual_values(y, extract_dual_value, rows)
        primal = {inverse_data[self.VAR_ID]: result.x.gather()}
        return Solution(status, result.objective + inverse_data[keys.OFFSET], primal, duals, stats)


def _stated(data: dict[str, Any]) -> dict[str, Any]:
    """CVXPY's min x'Px / 2 + q'x, A x = b, F x <= g, as the keywords of a `QuadraticProgram`."""
    P, b, g = data[keys.P], data[keys.B], data[keys.G]
    stated = {
        "c": np.array(data[keys.Q]),
        "Q": (P + P.T) / 2 if P.nnz else None,
        "lower": np.array(-np.inf if (v := data.get(keys.LOWER_BOUNDS)) is None else v),
        "upper": np.array(np.inf if (v := data.get(keys.UPPER_BOUNDS)) is None else v),
    }
    if len(b) + len(g):
        stated["A"] = scipy.sparse.vstack([data[keys.A], data[keys.F]], format="csr")
        stated["row_lower"] = np.append(b, np.full(len(g), -np.inf))
        stated["row_upper"] = np.append(b, g)
    return stated


def _differ(new: Any, old: Any) -> bool:
    if scipy.sparse.issparse(new) and scipy.sparse.issparse(old):
        return bool((new != old).nnz)
    return type(new) is not type(old) or not np.array_equal(new, old)
