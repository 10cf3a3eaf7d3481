"""The interior-point method on linear and quadratic programs, judged by code of its own here."""

import csv
import sys
import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as some
from program_cases import check_answer, random_program
from support import DATA, ROOT, needs_data, run, run_function

import opdsl as od
from opdsl import problems, solvers

INF = np.inf


def solve(c, options=None, **data):
    program = problems.QuadraticProgram(c, **data)
    return solvers.solve(program, method="interior-point", **options or {})


@settings(max_examples=60)
@given(some.integers(0, 2**32), some.booleans())
def test_every_small_program_ends_with_a_proof(seed, curved):
    program = random_program(seed, curved)
    check_answer(program, solvers.solve(program))


@pytest.mark.long
def test_thousands_of_small_programs_end_with_a_proof():
    statuses = set()
    for seed in range(3000):
        program = random_program(seed, seed % 2)
        check_answer(program, result := solvers.solve(program))
        statuses.add(result.status)
    assert statuses == {"optimal", "infeasible", "unbounded"}


def public(largest):
    if not DATA.is_dir():
        return []
    with open(DATA / "references.tsv", encoding="utf-8") as table:
        return [
            pytest.param(r, id=r["file"], marks=[pytest.mark.long] * (int(r["nonzeros"]) > largest))
            for r in csv.DictReader(table, delimiter="\t")
            if r["kind"] in ("lp", "qp")
        ]


@needs_data
@pytest.mark.parametrize("reference", public(largest=6000))
def test_the_public_programs(reference):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = problems.read(DATA / reference["file"])
    result = solvers.solve(program, method="interior-point", tol=1e-8)
    assert result.status == reference["status"]
    if result.status == "optimal":
        assert result.objective == pytest.approx(float(reference["objective"]), rel=1e-6, abs=1e-6)
    check_answer(program, result)


def test_a_dual_is_the_change_of_the_optimum_in_the_model_s_own_sense():
    data = {"A": [[1, 1], [1, 3]], "row_upper": [4, 6], "lower": 0, "upper": [3.5, INF]}
    result = solve([3, 2], maximize=True, **data)
    assert (*result.x, result.objective) == pytest.approx((3.5, 0.5, 11.5))
    assert (*result.row_duals, *result.bound_duals) == pytest.approx((2, 0, 1, 0), abs=1e-7)
    assert solve([1], A=[[1]], row_lower=1).row_duals[0] == pytest.approx(1)
    assert solve([-1], A=[[1]], row_upper=1).row_duals[0] == pytest.approx(-1)


@pytest.mark.parametrize("norm", [2, INF])
def test_with_bounds_alone_tol_limits_the_projected_gradient(norm):
    c = np.array([0.0, -1e4, 3.0, 0.0])  # two bounds are met with a dual of zero
    result = solve(c, {"norm": norm}, Q=np.eye(4), lower=0)
    x = result.x.gather()
    assert result.status == "optimal"
    assert result.optimality == pytest.approx(np.linalg.norm(np.minimum(x, x + c), norm), rel=1e-4)


def test_an_unbounded_quadratic_and_an_infeasible_one():
    result = solve([0, -1], Q=np.diag([1, 0]), lower=0, upper=[40, INF])
    assert (result.status, list(result.certificate)) == ("unbounded", [0, 1])
    data = {"A": [[1, 1], [1, -1]], "row_lower": [1, -9], "row_upper": [1, 9], "lower": 1}
    result = solve([0, 0], Q=np.eye(2), row_names=["budget", "idle"], **data)
    assert result.status == "infeasible"
    assert "budget" in result.message


def test_a_ray_does_not_make_an_infeasible_program_unbounded():
    A = [[0, 1, 1], [0, 1, 1]]
    assert solve([-1, 0, 0], A=A, row_lower=[2, -INF], row_upper=[INF, 1]).status == "infeasible"


def test_a_huge_solution_is_neither_infeasible_nor_unbounded():
    result = solve([-1], Q=[[1e-12]], lower=0)
    assert (result.status, result.x[0]) == ("optimal", pytest.approx(1e12, rel=1e-3))
    chain = np.eye(12) - 10 * np.eye(12, k=-1)  # each is ten times the one before
    result = solve(np.ones(12), A=chain, row_lower=np.eye(12)[0], lower=0)
    assert (result.status, result.x[11]) == ("optimal", pytest.approx(1e11, rel=1e-6))


def test_a_small_contradiction_is_not_lost_beside_large_numbers():
    A, lower = [[1, 1, 0], [0, 0, 1], [0, 1, 1]], [0.5005, 0.5, 0]
    result = solve([1, 1, 1], A=A, row_lower=[1, 1e9, 0], row_upper=[1, INF, INF], lower=lower)
    assert result.status == "infeasible"


def test_the_rounding_of_data_is_no_contradiction():
    result = solve([1, 1, 1], A=[[3, 1, 1]], row_upper=0.3, lower=[0.1, 0, 0], upper=[0.1, 1, 1])
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.1))


def test_dependent_rows_free_variables_and_empty_rows_and_columns():
    A = [[1, 1, 0, 0], [2, 2, 0, 0], [0, 0, 0, 0], [1, -1, 0, 0]]
    b = [2, 4, 0, 0]
    result = solve([1, 2, 0, 1], A=A, row_lower=b, row_upper=b, lower=[-INF, -INF, -INF, 3])
    assert (result.status, result.objective) == ("optimal", pytest.approx(6))
    assert solve([1], A=[[0]], row_lower=1, lower=0).status == "infeasible"


@pytest.mark.parametrize("bound", [1e9, 1e15, 1e30])
def test_a_distant_bound_costs_no_accuracy(bound):
    data = {"A": [[1, 1], [1, -1]], "row_lower": [1, -0.5], "row_upper": [INF, 0.5]}
    result = solve([1, 2], lower=-bound, upper=bound, **data)
    assert (result.status, *result.x) == ("optimal", pytest.approx(0.75), pytest.approx(0.25))


@pytest.mark.parametrize("Q", [[[1, 0], [0, -1e-6]], [[1, 2], [2, 1]], [[0, 1], [1, 0]]])
def test_a_program_that_is_not_convex_is_refused(Q):
    with pytest.raises(od.Error, match=r"not positive semidefinite.*opal"):
        solve([0, 0], Q=Q, A=[[1, 1]], row_upper=1, lower=0, upper=1)
    with pytest.raises(od.Error, match="not negative semidefinite"):
        solve([0, 0], Q=-np.array(Q), lower=0, upper=1, maximize=True)


@pytest.mark.parametrize("entry", [1e-4, 1e4])
def test_scaling_does_not_hide_negative_curvature(entry):
    data = {"row_lower": -1e5, "row_upper": 1e5, "lower": [-INF, -1], "upper": [INF, 1]}
    with pytest.raises(od.Error, match="not positive semidefinite"):
        solve([0, 0], Q=[[1, 0], [0, -1]], A=[[entry, 1 / entry]], **data)


def test_a_q_that_is_convex_only_up_to_a_file_s_digits_is_named():
    data = {"A": [[1, 1, 1]], "row_lower": 1, "lower": 0, "upper": 1}
    assert "convex" not in solve([1, 2, 3], Q=np.ones((3, 3)), **data).message
    result = solve([1, 2, 3], Q=np.ones((3, 3)) - 1e-5 * np.eye(3), **data)
    assert result.status == "optimal" and "convex only after" in result.message


def transport(size=12):
    rng, eye, ones = np.random.default_rng(1), np.eye(size), np.ones((1, size))
    A, b = np.vstack([np.kron(eye, ones), np.kron(ones, eye)]), np.ones(2 * size)
    return rng.random(size * size), {"A": A, "row_lower": b, "row_upper": b, "lower": 0}


def test_an_iteration_takes_one_factorisation_and_a_solve_for_each_direction():
    c, data = transport()
    result = solve(c, {"correctors": 0}, **data)
    rows, columns = scipy.optimize.linear_sum_assignment(costs := c.reshape(12, 12))
    assert result.objective == pytest.approx(costs[rows, columns].sum())
    assert result.counts["factorisations"] == 1 + result.iterations <= 12
    assert result.counts["solves"] == 2 + 2 * result.iterations
    assert result.counts["redistributions"] == 0


def test_limits_leave_a_measured_point_and_options_are_checked():
    c, data = transport()
    result = solve(c, {"max_iter": 2}, **data)
    assert (result.status, result.iterations) == ("iteration_limit", 2)
    assert result.objective == pytest.approx(c @ result.x.gather())
    assert result.optimality > 1e-8
    assert solve(c, {"tol": 0}, **data).status == "stalled"
    with pytest.raises(od.Error, match="correctors must be"):
        solve(c, {"correctors": -1}, **data)
    with pytest.raises(od.Error, match="x0 has 2 entries"):
        solve(c, {"x0": [1, 2]}, **data)


def same_bits(expected):
    c, data = transport()
    assert solve(c, {"reproducible": True}, **data).x.gather().tobytes().hex() == expected
    for seed in range(12):
        program = random_program(seed, seed % 2)
        check_answer(program, solvers.solve(program))


@pytest.mark.long
def test_any_number_of_ranks_gives_the_same_bits():
    c, data = transport()
    run_function(same_bits, solve(c, **data).x.gather().tobytes().hex(), ranks=3)


@pytest.mark.parametrize("example", ["multicommodity_flow.py 4 6", "factor_portfolio.py 300 3"])
def test_the_examples(example):
    name, *sizes = example.split()
    assert run([sys.executable, ROOT / "examples" / name, *sizes]).stdout.count("optimal") == 1
