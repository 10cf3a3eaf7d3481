"""Updating a program, and starting from an earlier result."""

import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some
from program_cases import check_answer, whole_numbers
from scipy.sparse.linalg import aslinearoperator

import opdsl as od
from opdsl import problems, solvers
from opdsl.structured import elimination


def portfolio(curved=True, seed=0):
    rng = np.random.default_rng(seed)
    A, F = rng.random((8, 30)) * (rng.random((8, 30)) < 0.5), rng.normal(size=(30, 3))
    return {
        "c": rng.normal(size=30), "Q": F @ F.T if curved else None, "A": A,
        "row_lower": 0.2 * A.sum(1), "row_upper": 0.4 * A.sum(1), "lower": 0, "upper": 1,
    }  # fmt: skip


def bits(result):
    return result.status, result.iterations, result.x.gather().tobytes()


@settings(max_examples=30)
@given(some.integers(0, 2**32), some.booleans(), some.integers(1, 15))
def test_an_updated_program_gives_the_result_of_a_fresh_one(seed, curved, which):
    data, rng = whole_numbers(seed, curved), np.random.default_rng(seed)
    m, n = data["A"].shape
    changes = [
        {"c": rng.integers(-3, 4, n)},
        {"A": data["A"] * rng.integers(1, 3, (m, n))},
        {"row_lower": data["row_lower"] - 1, "upper": data["upper"] + 1},
        {"Q": 2 * data["Q"] if curved else None, "constant": 2.0},
    ]
    change = {name: v for k in range(4) if which >> k & 1 for name, v in changes[k].items()}
    first = solvers.solve(program := problems.QuadraticProgram(**data))
    program.update(**change)
    fresh = solvers.solve(problems.QuadraticProgram(**data | change))
    assert bits(solvers.solve(program)) == bits(fresh)
    warm = solvers.solve(program, x0=first)
    assert warm.status == fresh.status
    check_answer(program, warm)


def test_the_same_pattern_is_ordered_once(monkeypatch):
    orderings, real = [], elimination.ordering
    monkeypatch.setattr(elimination, "ordering", lambda *a: orderings.append(1) or real(*a))
    program = problems.QuadraticProgram(**(data := portfolio()))
    for change in {}, {"c": -data["c"]}, {"A": 1.1 * data["A"], "Q": 2 * data["Q"]}:
        program.update(**change)
        check_answer(program, solvers.solve(program))
    assert len(orderings) == 1
    program.update(A=data["A"][::-1] + 0.01)
    check_answer(program, solvers.solve(program))
    assert len(orderings) == 2
    assert len(pickle.dumps(program._memo)) < 100


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"c": np.ones(29)}, "c has 29 entries"),
        ({"c": np.zeros(30), "upper": np.full(30, np.nan)}, r"upper\[0\]"),
        ({"row_lower": np.ones(7)}, "row_lower has 7 entries"),
        ({"row_lower": 100}, "cross"),
        ({"A": np.ones((7, 30))}, "A has 7 rows"),
        ({"A": np.full((8, 30), np.nan)}, "nan"),
        ({"Q": np.eye(3)}, "Q is 3 x 3"),
        ({"b": 1}, "cannot change 'b'; it takes c, Q, A"),
    ],
)
def test_a_refused_update_changes_nothing(change, cause):
    before = solvers.solve(program := problems.QuadraticProgram(**portfolio()))
    with pytest.raises(od.Error, match=cause):
        program.update(**change)
    assert bits(solvers.solve(program)) == bits(before)


@pytest.mark.parametrize("curved", [False, True])
def test_a_result_starts_the_duals_too(curved):
    iterations = np.zeros(2)
    for data in (portfolio(curved, seed) for seed in range(6)):
        first = solvers.solve(program := problems.QuadraticProgram(**data))
        assert solvers.solve(program, x0=first).iterations <= 1
        program.update(c=data["c"] + 0.01, row_upper=1.01 * data["row_upper"])
        warm, cold = solvers.solve(program, x0=first), solvers.solve(program)
        assert warm.objective == pytest.approx(cold.objective)
        iterations += warm.iterations, cold.iterations
    assert iterations[0] <= (0.7 if curved else 0.9) * iterations[1]


@pytest.mark.parametrize("method", ["interior-point", "opal"])
def test_a_tree_starts_from_a_result(method):
    first = solvers.solve(tree := problems.capacity_expansion((2, 2), 3), tol=1e-10)
    again = solvers.solve(tree, x0=first, method=method, tol=1e-6)
    assert again.status == "optimal" and again.iterations <= 1


def test_a_bad_start_costs_only_time_and_a_foreign_one_is_refused():
    first = solvers.solve(program := problems.QuadraticProgram(**portfolio()))
    for size in 1e-9, 1e12, 1e200:
        bad = dataclasses.replace(first, x=1 - first.x, row_duals=-size * first.row_duals)
        assert solvers.solve(program, x0=bad).objective == pytest.approx(first.objective)
    with pytest.raises(od.Error, match="result of a problem with 3 rows, not 8"):
        solvers.solve(program, x0=dataclasses.replace(first, row_duals=od.zeros(3)))


def test_an_update_keeps_operators_as_they_are():
    data = portfolio()
    maps = {name: aslinearoperator(data[name]) for name in ("A", "Q")}
    program = problems.QuadraticProgram(**data | maps)
    A, Q = program.A, program.Q
    program.update(upper=2)
    assert program.A is A and program.Q is Q and program.upper == 2
