"""The verdict on a linear or quadratic program does not depend on its units."""

import collections
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some
from program_cases import INF, check_answer, judged, whole_numbers

from opdsl import problems, solvers

MANUAL = {"A": [[1, 1], [1, 3]], "row_upper": [4, 6], "lower": 0, "upper": [3.5, INF]}
TINY, FAR = 1e-5 * np.array([[2.0, 1], [1, -3]]), np.array([81848.1, 63489.3, 52048.7])
THIRDS, MOST = [0.333333333, 0.333333333, 0.666666667], sys.float_info.max

# fmt: off
OPTIMA = {
    "tiny costs": ([3.5, 0.5], [-3e-9, -2e-9], MANUAL),
    "a large constant": ([3.5, 0.5], [-3, -2], MANUAL | {"constant": 1e12}),
    "a large penalty": ([1, 10, 0], [1e12, 2, 3],
        {"A": [[1, 0, 0], [0, 1, 1]], "row_lower": [1, 10], "lower": 0}),
    "tiny least squares": ([1, 2], -TINY.T @ TINY @ [1, 2],
        {"Q": TINY.T @ TINY, "A": [[1, 1]], "row_upper": 100}),
    "a far target": (FAR - 0.5, -2 * FAR,
        {"Q": 2 * np.eye(3), "constant": FAR @ FAR, "A": [[1, 1, 1]],
         "row_upper": FAR.sum() - 1.5, "lower": 0}),
}
AWKWARD = {
    "rounded data": (2 / 3, [1, 2, 3],
        {"A": [[1, 1, 0], [0, 1, 1], [1, 2, 1]], "row_lower": THIRDS, "row_upper": THIRDS,
         "lower": 0}),
    "dust": (-998, [-1, -1],
        {"A": [[4e-17, 1], [0, 1]], "row_lower": [-INF, -2], "row_upper": -2,
         "lower": [-4, -1000], "upper": 1000}),
    "the largest float": (-241 / 48, [-1, -2, 0.5],
        {"Q": np.diag([1, 0, 2]), "A": [[1, 1, 1], [1, -1, 0], [0, 1, -1]], "row_lower": -MOST,
         "row_upper": [4, MOST, 2], "lower": -MOST, "upper": MOST}),
    "large bounds": (-1e14, [-1, -6, 6],
        {"A": [[0, 4, -3], [0, 4, -3]], "row_lower": [-1e14, -6], "row_upper": [-5, -6],
         "lower": [3, -1, -1e14], "upper": 1e14}),
    "big M": (6, [0, 1, 2, 0, 0, -1, 89, 51],
        {"A": [[-1, 0, 1, 0, -2, -1, 0, 0], [1, 0, 0, 0, 0, 0, 0, 0],
               [0, 1, 0, 0, 0, 0, -1e10, 0], [0, 0, 1, 0, 0, 0, 0, -1e10]],
         "row_lower": [-10, -INF, -INF, -INF], "row_upper": [-10, 0, 0, 0],
         "lower": [-INF, 4, 1, -5, -INF, -2, 0, 0], "upper": [INF, INF, INF, -1, INF, 0, 1, 1]}),
}
WITHOUT_OPTIMUM = {
    "a large right-hand side": ("infeasible", [1, 1],
        {"A": [[1, 1], [1, 1]], "row_lower": [1e9 + 5, -INF], "row_upper": [INF, 1e9], "lower": 0}),
    "timestamps": ("infeasible", [1, 1],
        {"A": [[-1, 1]], "row_lower": 60, "lower": 1.7e9, "upper": [INF, 1.7e9 + 58]}),
    "a tiny cost": ("unbounded", [-1e-9, 0], {"A": [[1, -1]], "row_lower": 0, "lower": 0}),
}
# fmt: on


@pytest.mark.parametrize("method", ["interior-point", "opal"])
@pytest.mark.parametrize("name", OPTIMA)
def test_the_point_is_that_of_plain_units(name, method):
    x, c, data = OPTIMA[name]
    result = solvers.solve(problems.QuadraticProgram(c, **data), method=method)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x.gather(), x, rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_numbers_do_not_stall(name):
    objective, c, data = AWKWARD[name]
    result = solvers.solve(problems.QuadraticProgram(c, **data))
    assert (result.status, result.objective) == ("optimal", pytest.approx(objective))


@pytest.mark.parametrize("method", ["interior-point", "opal"])
@pytest.mark.parametrize("name", WITHOUT_OPTIMUM)
def test_both_methods_prove_that_there_is_no_optimum(name, method):
    status, c, data = WITHOUT_OPTIMUM[name]
    result = solvers.solve(program := problems.QuadraticProgram(c, **data), method=method)
    assert result.status == status
    check_answer(program, result)


def test_a_rare_scenario_is_solved_too():
    def node(k):
        if k == 0:
            return problems.Node([1], lower=0)
        p, demand = [(1 - 1e-9, 100), (1e-9, 150)][k - 1]
        data = {"A": [[1, 1]], "links": [[[1]]], "row_lower": demand, "lower": 0, "upper": 1000}
        return problems.Node([3 * p, 5 * p], **data)

    result = solvers.solve(problems.TreeProgram([-1, 0, 0], node))
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x.gather(), [100, 0, 0, 50, 0], atol=1e-2)


@settings(max_examples=40)
@given(some.integers(0, 2**32), some.booleans())
def test_no_change_of_units_draws_a_false_verdict(seed, curved):
    assert judged(seed, curved) != "false"


@pytest.mark.long
def test_nearly_all_rescaled_programs_are_answered():
    verdicts = collections.Counter(judged(seed, seed % 2) for seed in range(3000))
    assert verdicts["false"] == 0 and verdicts["none"] <= 15


@pytest.mark.parametrize("seed", range(0, 24, 2))
def test_dust_and_timestamps_change_no_answer(seed):
    data, rng = whole_numbers(seed, False), np.random.default_rng(seed)
    data |= {"lower": data["lower"].clip(-50), "upper": data["upper"].clip(max=50)}
    plain, A = solvers.solve(problems.QuadraticProgram(**data)), data["A"]
    dusty = {"A": np.where(A == 0, 4e-17 * rng.normal(size=A.shape), A)}
    now = np.full(A.shape[1], 1.7e9)
    later = {name: data[name] + now for name in ("lower", "upper")}
    later |= {name: data[name] + A @ now for name in ("row_lower", "row_upper")}
    for change, origin in (dusty, 0), (later, now):
        result = solvers.solve(problems.QuadraticProgram(**data | change))
        assert result.status == plain.status
        if result.status == "optimal":
            missed = data["c"] @ (result.x.gather() - origin - plain.x.gather())
            assert abs(missed) <= 1e-4


@pytest.mark.parametrize("seed", [38, 134])
def test_an_entry_in_tiny_units_is_not_taken_for_dust(seed):
    assert judged(seed, False) == "right"


@pytest.mark.parametrize("seed", [2267, 2449])
def test_a_shifted_quadratic_in_tiny_units_is_solved_to_the_end(seed):
    assert judged(seed, True) == "right"
