"""Methods on programs with rows that take only products: the user's own, and `pdhg`."""

import numpy as np
import pytest
from checkpoint_cases import outcome
from hypothesis import given, settings
from hypothesis import strategies as some
from program_cases import INF, check_answer, random_program
from support import run_function

import opdsl as od
from opdsl import problems, solvers


def program(curved=False, **changes):
    rng = np.random.default_rng(3)
    A, F = rng.random((6, 12)) * (rng.random((6, 12)) < 0.6), rng.normal(size=(12, 2))
    data = {
        "Q": -F @ F.T if curved else None, "A": 100 * A, "row_lower": 20 * A.sum(1),
        "row_upper": 40 * A.sum(1), "lower": 0, "upper": 1, "maximize": True, "constant": 3,
    }  # fmt: skip
    return problems.QuadraticProgram(rng.normal(size=12), **data | changes)


def in_place(problem, state):
    A, x, y = problem.A, state.x, state.y
    step = 1 / (1.1 + od.max(abs(problem.Q) @ od.ones_like(x)))
    while True:
        for _ in range(20):
            new = problem.project(x - step * (problem.c + problem.Q @ x - A.T @ y))
            v = A @ (2 * new - x) - y
            x[:] = new
            y[:] = od.clip(v, problem.row_lower, problem.row_upper) - v
        yield state


def rebinding(problem, state):
    while True:
        for _ in range(20):
            x = problem.project(state.x - 0.9 * (problem.c - problem.A.T @ state.y))
            v = problem.A @ (2 * x - state.x) - state.y
            state.x, state.y = x, od.clip(v, problem.row_lower, problem.row_upper) - v
        yield state


@pytest.mark.parametrize(
    ("method", "curved"),
    [(in_place, True), (rebinding, False), ("pdhg", False), ("pdhg", True)],
)
def test_the_answer_is_judged_in_the_user_s_terms(method, curved, tmp_path):
    result = solvers.solve(given := program(curved), method=method)
    assert result.status == "optimal"
    check_answer(given, result)
    solvers.solve(given, method=method, checkpoint=tmp_path, max_iter=2)
    assert outcome(solvers.solve(given, method=method, checkpoint=tmp_path)) == outcome(result)
    assert solvers.solve(given, method=method, x0=solvers.solve(given), tol=1e-6).iterations <= 1


def test_a_right_x_with_wrong_duals_is_not_optimal():
    def forgetful(problem, state):
        state.y = od.zeros_like(state.y)
        yield state

    def careless(problem, state):
        state.y = state.x
        yield state

    best = solvers.solve(given := program())
    assert solvers.solve(given, method=forgetful, x0=best.x).status == "stalled"
    with pytest.raises(od.Error, match=r"state\.y must be a vector of \d entries"):
        solvers.solve(given, method=careless)


@settings(max_examples=10)
@given(some.integers(0, 2**32), some.booleans())
def test_pdhg_ends_small_programs_with_a_proof(seed, curved):
    given = random_program(seed, curved)
    check_answer(given, solvers.solve(given, method="pdhg", max_iter=300))


@pytest.mark.parametrize(
    ("status", "changes"),
    [
        ("infeasible", {"row_lower": [90, 0, 0, 0, 0, 0], "row_upper": [INF, 1, 1, 1, 1, 1]}),
        ("unbounded", {"lower": -INF, "upper": INF}),
    ],
)
def test_pdhg_finds_certificates_in_its_iterates(status, changes):
    result = solvers.solve(given := program(**changes), method="pdhg")
    assert result.status == status and result.iterations > 0
    check_answer(given, result)


def test_a_q_that_is_not_convex_is_refused():
    with pytest.raises(od.Error, match="not positive semidefinite"):
        solvers.solve(program(True, maximize=False), method="pdhg")


def reproducible_bits():
    results = (solvers.solve(program(k), method="pdhg", reproducible=True) for k in (False, True))
    return [outcome(result)["bits"] for result in results]


def check_bits(expected):
    assert reproducible_bits() == expected
    check_answer(given := program(), solvers.solve(given, method="pdhg"))


@pytest.mark.long
def test_two_ranks_give_the_same_bits():
    run_function(check_bits, reproducible_bits(), ranks=2)
