"""Stating a quadratic program, and solving one without rows by every smooth method."""

import re

import numpy as np
import pytest
import scipy.sparse
from quadratic_cases import assert_solved, dense_case, grid_case, residual

import opdsl as od
from opdsl.problems import QuadraticProgram, random_quadratic
from opdsl.solvers import minimize, solve

FOR_BOUNDS = ["auto", "spg", "gradient-descent", "asa", "gencan"]
METHODS = [*FOR_BOUNDS, "cg-descent", "block-descent"]
I2, INF, NAN = np.eye(2), np.inf, np.nan


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", [dense_case, grid_case])
def test_an_iteration_takes_one_product(method, case):
    Q, c = case()
    result = solve(QuadraticProgram(c, Q=Q), method=method)
    assert_solved(Q, c, result)
    inner = result.counts.get("hessian_products", 0)
    assert result.counts["products"] - inner <= result.iterations + 2  # the start, and the check


@pytest.mark.parametrize("method", FOR_BOUNDS)
@pytest.mark.parametrize("case", [dense_case, grid_case])
def test_bounds(method, case):
    Q, c = case()
    bounds = {"lower": np.where(np.arange(len(c)) % 3, 0.0, -INF), "upper": 0.1}
    result = solve(QuadraticProgram(c, Q=Q, **bounds), method=method, norm=2)
    assert_solved(Q, c, result, norm=2, **bounds)
    assert result.optimality == pytest.approx(residual(Q, c, result, norm=2, **bounds), abs=1e-13)


@pytest.mark.parametrize("sense", [1, -1])
def test_objective_and_duals_are_in_the_models_own_sense(sense):
    data = {"Q": sense * np.eye(3), "lower": [1, -INF, -5], "upper": [9, 1, 5], "constant": 7}
    result = solve(QuadraticProgram(sense * np.array([1, -4, 2]), maximize=sense < 0, **data))
    assert result.x.gather() == pytest.approx([1, 1, -2])
    assert result.objective == pytest.approx(7 - 4 * sense)
    assert result.history[-1].objective == pytest.approx(result.objective)
    assert result.bound_duals.gather() == pytest.approx([2 * sense, -3 * sense, 0])


@pytest.mark.parametrize("method", FOR_BOUNDS)
def test_a_linear_objective_goes_to_a_corner(method):
    result = solve(QuadraticProgram([1, -2, 0], lower=-1, upper=3), method=method)
    assert (result.status, result.objective) == ("optimal", -7)


def test_every_kind_of_data_gives_the_same_program_and_is_copied():
    Q, c = np.asfortranarray([[2.0, 1], [1, 2]]), np.array([-3.0, -3])
    kinds = Q, Q.tolist(), Q.astype(int), scipy.sparse.coo_matrix(Q), od.matrix(Q), od.matrix(Q).T
    programs = [QuadraticProgram(c, Q=kind) for kind in kinds]
    programs.append(QuadraticProgram(od.vector(c), Q=programs[0].Q, A=np.empty((0, 2))))
    programs.append(QuadraticProgram(c[:, None], Q=Q, lower=[-INF, -INF]))
    Q[:], c[:] = 0, 0
    for program in programs:
        assert solve(program, method="block-descent").objective == pytest.approx(-3)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
def test_mirrored_entries_that_differ_by_rounding_are_averaged(kind):
    Q = QuadraticProgram([1, 1], Q=kind([[2, 2.0**-50], [0, 2]])).Q
    assert Q.to_scipy().toarray().tolist() == [[2, 2.0**-51], [2.0**-51, 2]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"c": []}, "c is empty"),
        ({"c": [1, NAN]}, "c[1] is nan"),
        ({"c": I2}, "c: a vector needs one-dimensional data"),
        ({"Q": np.eye(3)}, "Q is 3 x 3 but c has 2"),
        ({"Q": np.ones((2, 3))}, "Q must be square"),
        ({"Q": [[1, INF], [0, 1]]}, "Q[0, 1] is inf"),
        ({"Q": [[1, 2], [0, 1]]}, "not symmetric: Q[0, 1] is 2.0 but Q[1, 0] is 0.0"),
        ({"Q": scipy.sparse.csr_array([[1, 0], [3, 1]])}, "Q[0, 1] is 0.0 but Q[1, 0] is 3.0"),
        ({"lower": [0, 2], "upper": 1}, "cross, lower[1] = 2.0 > upper = 1.0"),
        ({"lower": 2, "upper": 1}, "cross"),
        ({"lower": [0, NAN]}, "lower[1] cannot be nan"),
        ({"upper": -INF}, "upper cannot be -inf"),
        ({"upper": [1, 2, 3]}, "upper has 3 entries but c has 2"),
        ({"A": np.ones((1, 3))}, "A has 3 columns"),
        ({"A": [[1, NAN]]}, "A[0, 1] is nan"),
        ({"A": I2, "row_lower": [0]}, "row_lower has 1 entries but A has 2 rows"),
        ({"A": I2, "row_lower": 1, "row_upper": [1, 0]}, "row_lower = 1.0 > row_upper[1] = 0.0"),
        ({"row_upper": [1]}, "there is no A"),
        ({"constant": NAN}, "constant must be a finite number"),
        ({"maximize": "no"}, "maximize must be True or False"),
    ],
)
def test_bad_data_is_named(data, message):
    with pytest.raises(od.Error, match=re.escape(message)):
        QuadraticProgram(**{"c": [1, 1], **data})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"lower": 0}, {"method": "block-descent"}, "does not fit"),
        ({}, {"x0": [1]}, "x0 has 1 entries"),
        ({}, {"x0": [1, NAN]}, "x0[1] is nan"),
        ({}, {"method": "block-descent", "blocks": 3}, "more than the 2 variables"),
        ({}, {"method": "block-descent", "probability": 0}, "probability must be above 0"),
        ({}, {"method": "block-descent", "seed": -1}, "seed must be"),
        ({}, {"method": "block-descent", "asynchronous": True, "reproducible": True}, "cannot be"),
        ({}, {"method": "gradient-descent", "step": 1, "lambda_max": 1}, "only one of"),
    ],
)
def test_a_solve_that_cannot_be_done_is_refused(data, options, message):
    with pytest.raises(od.Error, match=re.escape(message)):
        solve(QuadraticProgram([1, 1], Q=I2, **data), **options)


def test_blocks_are_refused_for_a_plain_function():
    with pytest.raises(od.Error, match="need a QuadraticProgram"):
        minimize(od.sum, [1.0], grad=od.ones_like, method="gradient-descent", probability=0.5)


def indefinite(n=40):
    """Q has a positive diagonal. One c leads down for ever; the other leads to the saddle."""
    Q, c = dense_case(n)
    v = np.linalg.eigh(Q)[1][:, 0]
    return Q - 1.5 * np.outer(v, v), c, c - (c @ v) * v


@pytest.mark.parametrize("method", METHODS)
def test_an_indefinite_matrix_is_named_even_at_its_saddle(method):
    Q, *costs = indefinite()
    cases = [(Q, c) for c in (*costs, np.zeros(len(Q)))]
    cases += [(np.diag([1, -1]), [1, 0]), (-I2, [0, 0]), (-I2, [1, 1]), ([[0, 1], [1, 0]], [1, 1])]
    for Q, c in cases:
        result = solve(QuadraticProgram(c, Q=Q), method=method)
        assert result.status == "unbounded"
        assert "Q is not positive definite" in result.message
    assert "not negative definite" in solve(QuadraticProgram([0, 0], Q=I2, maximize=True)).message


@pytest.mark.parametrize("method", FOR_BOUNDS)
@pytest.mark.parametrize(
    ("Q", "c", "bounds", "status", "message"),
    [
        (-I2, [0, 0], (0, 1), "stalled", "stationary, but no minimum"),
        (-I2, [1, 1], (0, 1), "optimal", "may be only local"),
        (-I2, [1, 1], (0, INF), "unbounded", "not positive definite"),
        ([[0, 1], [1, 0]], [0, 0], (0, 1), "optimal", "may be only local"),
        ([[1, 2], [2, 1]], [0, 0], (-1, 1), "stalled", "stationary, but no minimum"),
        (np.diag([1, 0]), [0, -1], (0, [40, INF]), "unbounded", "zero in row 1"),
        (np.diag([1, -1]), [1, 1], ([-INF, 2], [INF, 2]), "optimal", "within tol"),
    ],
)
def test_bounds_decide_what_an_indefinite_matrix_means(method, Q, c, bounds, status, message):
    result = solve(QuadraticProgram(c, Q=Q, lower=bounds[0], upper=bounds[1]), method=method)
    assert result.status == status
    assert message in result.message


@pytest.mark.parametrize("method", METHODS)
def test_a_singular_matrix_is_solved_if_there_is_a_minimum(method):
    Q, c = np.array([[1.0, 2], [2, 4]]), np.array([1.0, 2])
    assert_solved(Q, c, solve(QuadraticProgram(c, Q=Q), method=method))
    result = solve(QuadraticProgram([1, 0], Q=Q), method=method, max_iter=500)
    assert result.status == "unbounded"
    assert "singular" in result.message


def test_bad_scaling_is_not_taken_for_a_singular_matrix():
    Q, c = dense_case(10)
    scale = np.logspace(-5, 5, 10)
    result = solve(
        QuadraticProgram(c, Q=Q * np.outer(scale, scale)), method="block-descent", tol=1e-4
    )
    assert (result.status, "definite" in result.message) == ("optimal", False)


@pytest.mark.parametrize("method", METHODS)
def test_a_tolerance_below_rounding_is_not_met_by_the_recurrence(method):
    Q, c = dense_case(20, 3)
    result = solve(QuadraticProgram(c, Q=Q), method=method, tol=1e-30)
    assert result.status == "stalled"
    assert 1e-18 < result.optimality < 1e-7


def test_the_generator_has_the_chosen_spectrum():
    made = random_quadratic(50, 100, lambda_min=3, seed=1)
    eigenvalues = np.linalg.eigvalsh(made.Q.to_scipy().toarray())
    assert eigenvalues[[0, -1]] == pytest.approx([3, 300])
    assert made.c[0] == random_quadratic(50, 100, seed=1).c[0] != random_quadratic(50, 100).c[0]
    for bad in (0, 10), (5, 0.5), (5, NAN), (10**7, 10):
        with pytest.raises(od.Error):
            random_quadratic(*bad)
