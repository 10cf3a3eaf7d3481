"""The solver for CVXPY, beside the one that CVXPY brings."""

import sys

import numpy as np
import pytest
from support import run

import opdsl as od

cp = pytest.importorskip("cvxpy")
from opdsl.frontends.cvxpy import OPDSL  # noqa: E402

RANDOM = np.random.default_rng(0)
A, B, COSTS = RANDOM.normal(size=(8, 5)), RANDOM.normal(size=8), RANDOM.random(5)


def models():
    x, X = cp.Variable(5), cp.Variable((2, 3), bounds=[-1, 2])
    simplex = [cp.sum(x) == 1, x >= 0]
    return {
        "lp": (cp.Maximize(COSTS @ x + 3), [*simplex, A @ x <= 1 + abs(B)]),
        "qp": (cp.Minimize(cp.sum_squares(A @ x - B) + cp.norm1(x + 1)), [*simplex, x[:2] <= 0.17]),
        "no rows": (cp.Minimize(cp.quad_form(x, A.T @ A) + COSTS @ x), []),
        "only bounds": (cp.Minimize(cp.sum(X[0] - X[1])), []),
        "matrix": (cp.Minimize(cp.sum_squares(X - A[:2, :3])), [cp.sum(X, axis=0) == 1, X >= 0.3]),
    }


@pytest.mark.parametrize("name", models())
def test_values_and_duals_are_those_of_clarabel(name):
    problem, found = cp.Problem(*models()[name]), []
    for solver in cp.CLARABEL, OPDSL():
        value = problem.solve(solver=solver)
        assert problem.status == "optimal"
        parts = [v.value for v in problem.variables()] + [c.dual_value for c in problem.constraints]
        found.append(np.concatenate([[value, problem.solution.opt_val], *map(np.ravel, parts)]))
    assert found[1] == pytest.approx(found[0], abs=1e-4)
    assert problem.solver_stats.solver_name == "OPDSL"
    assert problem.solver_stats.num_iters == problem.solver_stats.extra_stats.iterations


def test_statuses_and_options():
    x = cp.Variable(2)
    for rows, status in (
        ([x >= 1, cp.sum(x) <= 1], "infeasible"),
        ([x <= 1], "unbounded"),
        ([x <= -np.inf], "infeasible"),
    ):
        problem = cp.Problem(cp.Minimize(cp.sum(x)), rows)
        problem.solve(solver=OPDSL())
        assert (problem.status, x.value) == (status, None)
    problem = cp.Problem(*models()["qp"])
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=OPDSL(), max_iter=1)
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", 1)
    with pytest.raises(od.Error, match="no option 'eps'"):
        problem.solve(solver=OPDSL(), eps=1e-3)
    problem.solve(solver=OPDSL("opal"), tol=1e-6)
    assert (problem.status, problem.solver_stats.extra_stats.method) == ("optimal", "opal")


def test_new_parameters_update_the_program():
    x, b, weight, slope = cp.Variable(5), cp.Parameter(8), cp.Parameter(nonneg=True), cp.Parameter()
    objective = cp.Minimize(cp.sum_squares(A @ x - b) + weight * cp.sum_squares(x))
    problem, kept = cp.Problem(objective, [x >= 0, slope * x[0] + x[1] <= 0.2]), set()
    twin = cp.Problem(problem.objective, problem.constraints)
    for b.value, weight.value, slope.value in (B, 1, 1), (1.01 * B, 1, 1), (-B, 0, 0), (B, 2, 3):
        assert problem.solve(solver=OPDSL()) == pytest.approx(twin.solve(solver=cp.CLARABEL))
        kept.add((problem._solver_cache["OPDSL"].program, problem._cache.param_prog))
    assert len(kept) == 1


def test_cones_and_integers_are_refused_as_cvxpy_does_it():
    x = cp.Variable(2)
    for objective in cp.norm2(x - 1), cp.sum(cp.exp(x)), cp.abs(cp.Variable(integer=True) - 0.4):
        with pytest.raises(cp.SolverError):
            cp.Problem(cp.Minimize(objective), [x >= 0]).solve(solver=OPDSL())


def test_without_cvxpy_the_error_names_the_extra():
    source = """
import sys
sys.modules["cvxpy"] = None
try:
    import opdsl.frontends.cvxpy
except ImportError as error:
    print(error.__notes__)
"""
    assert "opdsl[cvxpy]" in run([sys.executable, "-c", source]).stdout
