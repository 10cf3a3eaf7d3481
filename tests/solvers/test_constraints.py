"""Constraints that are written in the language."""

import json
import math
import sys

import numpy as np
import pytest
from support import ROOT, run, run_function

import opdsl as od
from opdsl import solvers
from opdsl.derivatives.jacobian_products import differentiate_maps
from opdsl.solvers import Constraint

INF = math.inf


def hs71(**options):
    return solvers.minimize(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        [1, 5, 5, 1],
        lower=1,
        upper=5,
        constraints=[
            Constraint(lambda x: x[0] * x[1] * x[2] * x[3], 25, INF),
            Constraint(lambda x: od.dot(x, x), 40, 40),
        ],
        **options,
    )


def square(x):
    return od.dot(x, x)


def chain(n, **options):
    """Neighbours lie in a disc and the mean is fixed: many rows, and one dense one."""
    target = od.vector(1 + np.sin(np.arange(n)))
    rows = [
        Constraint(lambda x: x[1:] ** 2 + x[:-1] ** 2, -INF, 2),
        Constraint(lambda x: od.sum(x) / n, 0.6, 0.6),
    ]
    return solvers.minimize(lambda x: square(x - target), od.zeros(n), constraints=rows, **options)


def test_the_solution_and_duals_of_hock_and_schittkowski_71():
    result = hs71()
    assert (result.status, result.method) == ("optimal", "opal")
    assert result.objective == pytest.approx(17.0140173, abs=1e-5)
    assert list(result.x) == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-5)
    assert list(result.row_duals) == pytest.approx([0.5522937, -0.1614686], abs=1e-5)
    assert list(result.bound_duals) == pytest.approx([1.0878712, 0, 0, 0], abs=1e-5)


def test_many_rows_meet_the_kkt_conditions_when_checked_with_numpy():
    n = 300
    result = chain(n)
    x, (*y, mean) = result.x.gather(), result.row_duals
    rows, pull = x[1:] ** 2 + x[:-1] ** 2, 2 * x * np.convolve(y, [1, 1]) + mean / n
    assert result.status == "optimal" and result.counts["inner_iterations"] < 80
    assert rows.max() < 2 + 1e-6 and abs(x.mean() - 0.6) < 1e-6
    assert np.abs(2 * (x - 1 - np.sin(np.arange(n))) - pull).max() < 1e-5
    assert max(y) <= 0 and np.abs(y * (rows - 2)).max() < 1e-5 < -min(y)


@pytest.mark.long
def test_a_guessed_diagonal_spares_products_once_the_penalty_is_uneven():
    rng = np.random.default_rng(0)
    t, sums = od.vector(rng.normal(0.5, 1, 10_000)), od.vector(rng.uniform(0, 1.5, 5000))
    rows = [
        Constraint(lambda x: x[1:] ** 2 + x[:-1] ** 2, -INF, 2),
        Constraint(lambda x: x[::2] + x[1::2], sums, sums),
    ]
    plain, guessed = (
        solvers.minimize(
            lambda x: square(x - t), 0 * t, constraints=rows, method="opal", preconditioner=choice
        )
        for choice in ("none", "auto")
    )
    assert guessed.success and guessed.objective == pytest.approx(plain.objective, rel=1e-7)
    assert guessed.counts["hessian_products"] < 0.8 * plain.counts["hessian_products"]


def print_chain(n):
    result = chain(n, reproducible=True)
    od.print(json.dumps([result.status, result.objective, list(result.x), list(result.row_duals)]))


@pytest.mark.parametrize("n", [pytest.param(5, marks=pytest.mark.long), 2500])
def test_ranks_give_the_same_bits(n):
    alone = chain(n, reproducible=True)
    found = json.loads(run_function(print_chain, n, ranks=2).stdout)
    assert found == ["optimal", alone.objective, list(alone.x), list(alone.row_duals)]


def test_jacobian_and_hessian_products():
    A = np.arange(6.0).reshape(2, 3)
    x, v, y = np.array([1.0, 2, 3]), np.array([1.0, -1, 2]), np.array([2.0, 1, -1, 3, 5])
    functions = [lambda x: x[1:] * x[:-1], lambda x: A @ x, square]
    rows = differentiate_maps(functions, od.vector(x))
    J = np.vstack([[2, 1, 0], [0, 3, 2], A, 2 * x])
    H = 10 * np.eye(3) + [[0, 2, 0], [2, 0, 1], [0, 1, 0]]
    assert rows.sizes == [2, 2, 1] and list(rows.value) == [2, 6, 8, 26, 14]
    assert list(rows.product(od.vector(v))) == list(J @ v)
    assert list(rows.transposed_product(od.vector(y))) == list(y @ J)
    assert list(rows.hessian(od.vector(y))(od.vector(v))) == list(H @ v)


@pytest.mark.parametrize(
    "options",
    [
        {"inner": "spg"},
        {"inner": "plain-gencan"},
        {"preconditioner": "none"},
        {"grad": lambda x: 2 * x},
    ]
    + [
        pytest.param(options, marks=pytest.mark.long)
        for options in ({"inner": "asa"}, {"inner": "cg-descent"}, {"scaling": False, "sigma": 0})
    ],
)
def test_a_dual_is_the_change_per_unit_of_its_bound(options):
    for lower, upper, dual in (2, 2, 2), (2, 5, 2), (-INF, -2, -2), (-1, 1, 0):
        rows = [Constraint(od.sum, lower, upper)]
        result = solvers.minimize(square, [3, -1], constraints=rows, **options)
        assert result.status == "optimal"
        assert list(result.row_duals) == pytest.approx([dual], abs=1e-5)


def test_contradictory_constraints_are_infeasible():
    rows = [Constraint(od.sum, 1, INF), Constraint(od.sum, -INF, 0)]
    result = solvers.minimize(square, [3, -1], constraints=rows)
    assert result.status == "infeasible" and "locally" in result.message
    assert solvers.minimize(od.sum, [3, -1], constraints=Constraint(square, -1, -1)).status == (
        "infeasible"
    )


def test_a_start_at_a_maximum_of_the_violation_is_not_infeasible():
    result = solvers.minimize(square, [0, 0], constraints=[Constraint(square, 1, 1)])
    assert result.status == "optimal" and result.objective == pytest.approx(1, abs=1e-5)


def test_unbounded_needs_a_feasible_point():
    def gap(x):
        return x[0] - x[1]

    assert solvers.minimize(od.sum, [3, -1], constraints=Constraint(gap)).status == "unbounded"
    rows = [Constraint(gap, 1, INF), Constraint(gap, -INF, -1)]
    assert solvers.minimize(od.sum, [3, -1], constraints=rows).status == "infeasible"


def test_a_subproblem_without_a_minimum_raises_the_penalty():
    rows = [Constraint(lambda x: x, -2, 2)]
    result = solvers.minimize(lambda x: -(square(x) ** 2), [1, 1], constraints=rows, rho=1e-3)
    assert result.status == "optimal" and result.objective == pytest.approx(-64, abs=1e-3)


def test_a_domain_error_shortens_the_step():
    rows = [Constraint(lambda x: od.sum(od.log(x)), 0, INF)]
    result = solvers.minimize(od.sum, [9, 0.01], constraints=rows)
    assert result.status == "optimal" and list(result.x) == pytest.approx([1, 1], abs=1e-5)
    result = solvers.minimize(od.sum, [9, -1], lower=0, constraints=rows)
    assert result.status == "optimal" and list(result.x) == pytest.approx([1, 1], abs=1e-5)
    result = solvers.minimize(od.sum, [9, -1], constraints=rows)
    assert result.status == "numerical_error" and "constraint" in result.message


def test_limits_end_a_run():
    assert hs71(max_iter=1).status == "iteration_limit"
    assert hs71(max_time=0).status == "time_limit"
    assert hs71(callback=lambda state: state.rho > 0).status == "stopped"


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (lambda: Constraint(od.sum, lower=1), {}, "cross.*both default to 0"),
        (
            lambda: Constraint(lambda x: x, [0, 1], 0),
            {},
            r"constraints\[0\].*cross, lower\[1\].*default to 0",
        ),
        (lambda: Constraint(lambda x: x, [0, 0, 0]), {}, "but h has 2 entries"),
        (lambda: Constraint(od.sum, math.nan), {}, "cannot be nan"),
        (lambda: Constraint(od.sum, "low"), {}, "must be a number"),
        (lambda: Constraint(3), {}, "must be a function"),
        (lambda: Constraint(lambda x: x > 0), {}, "returns a comparison"),
        (lambda: Constraint(lambda x: None), {}, "must return a vector"),
        (lambda: od.sum, {}, "must be a solvers.Constraint"),
        (lambda: Constraint(od.sum), {"method": "spg"}, "choose from auto, opal"),
        (lambda: Constraint(od.sum), {"inner": "newton"}, "one of gencan, spg"),
        (lambda: Constraint(od.sum), {"inner": "cg-descent", "lower": 0}, "no bounds"),
        (lambda: Constraint(od.sum), {"project": abs}, "no project"),
    ],
)
def test_bad_input_is_refused(make, options, words):
    with pytest.raises(od.Error, match=words):
        solvers.minimize(square, [1, 2], constraints=[make()], **options)


def million_variables():
    """Pairs with given sums, between bounds and inside one ball."""
    rng = np.random.default_rng(0)
    t, sums = od.vector(rng.normal(0.5, 1, 10**6)), od.vector(rng.uniform(0, 1, 10**6 // 2))
    rows = [
        Constraint(lambda x: x[::2] + x[1::2], sums, sums),
        Constraint(lambda x: od.dot(x, x) / len(x), -INF, 0.2),
    ]
    result = solvers.minimize(
        lambda x: od.sum((x - t) ** 2 + 0.1 * x**4), od.zeros_like(t), upper=1, constraints=rows
    )
    ball, some = result.row_duals[10**6 // 2], result.x[::10_007].gather().tolist()
    od.print(json.dumps([result.status, result.objective, ball, some]))


@pytest.mark.long
def test_a_million_variables_have_one_answer_on_one_rank_and_two():
    runs = [run_function(million_variables, ranks=ranks, timeout=600) for ranks in (1, 2)]
    one, two = (json.loads(done.stdout) for done in runs)
    assert one[0] == two[0] == "optimal" and one[2] < 0
    assert one[1] == pytest.approx(two[1], rel=1e-6)
    np.testing.assert_allclose(one[3], two[3], atol=1e-5)


def test_a_result_starts_the_multipliers_too():
    def run(x0, volume=25):
        rows = [
            Constraint(lambda x: x[0] * x[1] * x[2] * x[3], volume, INF),
            Constraint(square, 40, 40),
        ]
        f = lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]  # noqa: E731
        return solvers.minimize(f, x0, lower=1, upper=5, constraints=rows)

    first = hs71()
    assert run(first).iterations == 0 < run(first.x).iterations
    warm, cold = run(first, 25.25), run([1, 5, 5, 1], 25.25)
    assert warm.objective == pytest.approx(cold.objective, abs=1e-5)
    assert warm.counts["inner_iterations"] <= cold.counts["inner_iterations"] / 2
    with pytest.raises(od.Error, match="with 2 rows, not 1"):
        solvers.minimize(square, first, constraints=Constraint(od.sum))


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_example_of_collocation(ranks):
    words = run([sys.executable, ROOT / "examples" / "collocation.py"], ranks=ranks).stdout.split()
    assert words[0] == "optimal:" and float(words[2]) == pytest.approx(2.8694, abs=1e-3)
