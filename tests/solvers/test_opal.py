"""The augmented Lagrangian method on quadratic programs, and on models from files."""

import json
import math
import sys

import numpy as np
import pytest
import scipy.sparse
from support import DATA, ROOT, needs_data, run, run_function

import opdsl as od
from opdsl import problems, solvers

INF = math.inf
ROUTES = pytest.mark.parametrize("preconditioner", ["factor", "diagonal"])


def opal(preconditioner="auto", options=(), **data):
    program = problems.QuadraticProgram(data.pop("c"), **data)
    return solvers.solve(program, method="opal", preconditioner=preconditioner, **dict(options))


def planted(m=12, n=30):
    """A program with badly scaled rows, built round its solution x and duals y."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.4)
    sizes = 10 ** rng.uniform(-2, 2, m)
    A, q = sizes[:, None] * A, rng.uniform(0.5, 2, n)
    x, y = np.maximum(rng.standard_normal(n) + 0.5, 0), rng.standard_normal(m) / sizes
    y[::3] = 0
    z, h = np.where(x == 0, rng.random(n), 0), A @ x
    data = {"A": scipy.sparse.csr_array(A), "Q": np.diag(q), "lower": 0, "c": y @ A + z - q * x}
    limits = {"row_lower": np.where(y > 0, h, h - 1), "row_upper": np.where(y < 0, h, INF)}
    return {**data, **limits}, x, y, z


@ROUTES
def test_a_planted_solution_is_found_with_its_duals(preconditioner):
    data, x, y, z = planted()
    result = opal(preconditioner, **data)
    assert result.status == "optimal" and result.counts["inner_iterations"] < 100
    for found, expected in (result.x, x), (result.row_duals, y), (result.bound_duals, z):
        assert np.allclose(found, expected, rtol=1e-5, atol=1e-5)


@ROUTES
def test_a_result_is_a_start_with_its_duals(preconditioner):
    data = planted()[0]
    again = opal(preconditioner, {"x0": opal(preconditioner, **data)}, **data)
    assert (again.status, again.iterations) == ("optimal", 0)


def test_a_tolerance_below_rounding_stalls_at_a_good_point():
    result = opal(options={"tol": 1e-30}, **planted()[0])
    assert result.status == "stalled" and result.optimality < 1e-10 and result.iterations < 80


def print_planted(preconditioner):
    result = opal(preconditioner, {"reproducible": True}, **planted()[0])
    od.print(json.dumps([result.status, list(result.x), list(result.row_duals)]))


@pytest.mark.parametrize("route", [pytest.param("factor", marks=pytest.mark.long), "diagonal"])
@pytest.mark.long
def test_ranks_give_the_same_bits(route):
    alone = opal(route, {"reproducible": True}, **planted()[0])
    found = json.loads(run_function(print_planted, route, ranks=2).stdout)
    assert found == ["optimal", list(alone.x), list(alone.row_duals)]


@ROUTES
def test_duals_of_a_maximum_with_trivial_rows_and_a_fixed_variable(preconditioner):
    result = opal(
        preconditioner,
        c=[3, 2, 1],
        A=np.array([[1.0, 1, 0], [-2, 0, 1], [0, 0, 0], [1, 5, 0]]),
        row_lower=[-INF, -1, -1, -INF],
        row_upper=[4, INF, 1, INF],
        lower=[0, 0, 5],
        upper=[INF, INF, 5],
        constant=1,
        maximize=True,
    )
    assert result.status == "optimal" and result.objective == pytest.approx(17)
    assert list(result.x) == pytest.approx([3, 1, 5])
    assert list(result.row_duals) == pytest.approx([2, -0.5, 0, 0], abs=1e-6)
    assert list(result.bound_duals) == pytest.approx([0, 0, 1.5], abs=1e-6)


@ROUTES
@pytest.mark.parametrize(
    ("status", "c", "rows", "more"),
    [
        ("infeasible", [1, 1], [(1, 1, 1, 1)], {"lower": 1}),
        ("infeasible", [1, 1], [(1, 0, 1, INF), (1, 0, -INF, 0)], {"lower": 0}),
        ("infeasible", [1, 1], [(0, 0, 1, 2)], {"lower": 0}),
        ("infeasible", [-1, -1], [(1, -1, 1, INF), (1, -1, -INF, -1)], {"lower": 0}),
        ("unbounded", [-1, -1], [(1, -3, 1, 1)], {"lower": 0}),
        ("unbounded", [0, -1], [(1, 1, 1, INF)], {"lower": 0, "Q": np.diag([1.0, 0])}),
        ("optimal", [-1, -1], [(1, 2, -INF, 1e12)], {"lower": 0}),
        ("optimal", [1, 1], [(1e-9, 1e-9, 1, INF)], {"lower": 0}),
        ("optimal", [0, -1], [(1, 1, 1, INF)], {"lower": 0, "Q": np.diag([1, 1e-10])}),
    ],
)
def test_statuses_are_earned(preconditioner, status, c, rows, more):
    rows = np.array(rows, float)
    data = {"A": rows[:, :2], "row_lower": rows[:, 2], "row_upper": rows[:, 3], **more}
    assert opal(preconditioner, c=c, **data).status == status


@needs_data
@pytest.mark.parametrize(
    ("name", "objective"),
    [("hs071", 17.0140173), ("hs088", 1.3626568), ("lp0", 8.4285714), ("biggsb1", 0.015)],
)
def test_models_from_files(name, objective):
    result = solvers.solve(problems.read(DATA / "nl" / f"{name}.nl"), method="opal")
    assert result.status == "optimal" and result.counts["inner_iterations"] < 100
    assert result.objective == pytest.approx(objective, rel=1e-5)


@needs_data
@pytest.mark.long
def test_the_public_set():
    run([sys.executable, ROOT / "benchmarks" / "nl_set.py", DATA, "--no-time"], timeout=1500)
