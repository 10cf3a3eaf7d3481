"""The solvers find with an operator what they find with its matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from matrix_cases import random_sparse
from scipy.sparse.linalg import aslinearoperator
from support import long, run_function

import opdsl as od
from opdsl import problems, solvers

DATA = random_sparse(45, 70, 0.3) @ sp.diags_array(np.geomspace(0.1, 10, 70))
B, C = np.cos(np.arange(45.0)) + 1, np.sin(np.arange(70.0))
SQUARE = sp.csc_array(DATA.T @ DATA + sp.eye_array(70))


def operators(data):
    A = od.matrix(data)
    return od.operator(lambda x: A @ x, None, A.shape), aslinearoperator(data)


def assert_solved_alike(problem, twin, tolerance=1e-5, **options):
    result, expected = solvers.solve(problem, **options), solvers.solve(twin)
    assert result.status == expected.status == "optimal"
    assert result.objective == pytest.approx(expected.objective, tolerance)


def check_lasso():
    for K, extras in zip(operators(DATA), ({}, {"intercept": True}), strict=True):
        problem, twin = (problems.Lasso(A, B, nu_ratio=0.05, **extras) for A in (K, DATA))
        assert_solved_alike(problem, twin, reproducible=True)
        assert_solved_alike(problem, twin, method="proximal-bb")
        with pytest.raises(od.Error, match="needs the entries of <45 x 70 operator"):
            solvers.solve(problem, method="working-set")
    assert solvers.solve(problems.Lasso(2 * od.matrix(DATA), B, 1.0)).method == "working-set"


def check_quadratics():
    A = od.matrix(DATA)
    for Q in (*operators(SQUARE), A.T @ A + sp.eye_array(70)):
        for limits in ({}, {"lower": -0.1}):
            problem, twin = (problems.QuadraticProgram(C, Q=Q, **limits) for Q in (Q, SQUARE))
            assert_solved_alike(problem, twin)
        x = solvers.pcg(Q, C).x.gather()
        assert np.linalg.norm(SQUARE @ x - C) <= 1e-8 * np.linalg.norm(C)
    for options in ({"preconditioner": "ilu2"}, {"method": "interior-point"}):
        with pytest.raises(od.Error, match="needs the entries"):
            solvers.solve(problem, **options)
    maximum = problems.QuadraticProgram(C, Q=-Q, maximize=True)
    assert_solved_alike(maximum, problems.QuadraticProgram(C, Q=-SQUARE, maximize=True))


def check_a_saddle_is_not_optimal():
    Q = od.operator(lambda x: od.concatenate([x[:-1], -x[-1:]]), None, (70, 70))
    assert solvers.solve(problems.QuadraticProgram(np.zeros(70), Q=Q)).status == "unbounded"


def check_opal():
    rows, limits = DATA[:9], {"row_lower": B[:9], "row_upper": B[:9] + 1, "lower": -1, "upper": 1}
    Q, (K, L) = sp.diags_array(2 + C), operators(rows)
    twin = problems.QuadraticProgram(C, Q=Q, A=rows, **limits)
    for A, square in ((K, Q), (L, operators(Q)[0]), (rows, operators(Q)[1])):
        problem = problems.QuadraticProgram(C, Q=square, A=A, **limits)
        assert_solved_alike(problem, twin, tol=1e-6)
        with pytest.raises(od.Error, match="needs the entries"):
            solvers.solve(problem, method="interior-point")


def check_faults_name_the_operator():
    A, calls = od.matrix(DATA), []

    def flaky(x):
        calls.append(None)
        return A @ x * (1.0 if len(calls) < 8 else np.nan)

    with pytest.raises(od.Error, match="operator flaky> returned nan"):
        solvers.solve(problems.Lasso(od.operator(flaky, A.T.dot, A.shape), B, nu_ratio=0.01))
    wrong = od.operator(A.dot, (1.001 * A.T).dot, A.shape)
    with pytest.raises(od.Error, match="the adjoint of <45 x 70 operator dot> is wrong"):
        problems.Lasso(wrong, B, 1.0)
    with pytest.raises(od.Error, match=r"Q, <45 x 45 operator .* is not symmetric"):
        problems.QuadraticProgram(B, Q=operators(DATA[:, :45])[0])


CHECKS = [function for name, function in dict(globals()).items() if name.startswith("check_")]


def run_checks():
    for check in CHECKS:
        check()


@pytest.mark.parametrize("check", CHECKS)
def test_on_one_rank(check):
    check()


@pytest.mark.parametrize("ranks", [long(2), long(3)])
def test_on_ranks(ranks):
    run_function(run_checks, ranks=ranks)
