"""Verdicts of `minimize`, GPCG and LASSO: they hold in any units, and a stall names its cause."""

import math

import numpy as np
import pytest
import scipy.sparse
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der
from support import call_on_ranks, long

import opdsl as od
from opdsl import problems, solvers
from opdsl.solvers import Constraint

INF = math.inf
BOXED = ["gencan", "lbfgs", "asa", "spg"]
POWERS = st.integers(-30, 30).map(lambda k: 2.0**k)
SEEDS = st.integers(0, 2**16)
some_methods = pytest.mark.parametrize("method", [*BOXED[:2], *map(long, BOXED[2:])])
lengths = pytest.mark.parametrize("examples", [6, long(400)])


def in_numpy(f, grad, x0, **options):
    return solvers.minimize(lambda x: f(x.gather()), x0, grad=lambda x: grad(x.gather()), **options)


def is_answered(result, x, expected, atol):
    """A verdict must be right. The only other end allowed is an honest lack of one."""
    if result.status == "optimal":
        np.testing.assert_allclose(x, expected, rtol=0, atol=atol)
    else:
        assert result.status in ("stalled", "iteration_limit"), result
    return result.status == "optimal"


@pytest.mark.parametrize("method", [*BOXED[:2], *map(long, [*BOXED[2:], "cg-descent"])])
@pytest.mark.parametrize(
    ("weight", "unit", "shift", "constant"),
    [(1e-9, 1, 0, 0), (1e-5, 1, 0, 1e6), (1, 1e9, 0, 0), (1e-9, 1, 1e6, 0), (1e-15, 1e-6, 0, 0)],
)
def test_rosenbrock_in_other_units(method, weight, unit, shift, constant):
    result = in_numpy(
        lambda x: weight * rosen((x - shift) / unit) + constant,
        lambda x: weight / unit * rosen_der((x - shift) / unit),
        np.array([-1.2, 1]) * unit + shift,
        method=method,
    )
    assert result.status == "optimal"
    np.testing.assert_allclose((result.x.gather() - shift) / unit, 1, atol=1e-2)


@lengths
@pytest.mark.parametrize("kind", ["function", "quadratic"])
def test_boxes_in_any_units(kind, examples):
    answers = []

    @settings(max_examples=examples, phases=[Phase.generate])
    @given(SEEDS, POWERS, POWERS, st.sampled_from([0, 1000]), st.sampled_from([0, 1e6]))
    def check(seed, weight, unit, shift, constant):
        rng = np.random.default_rng(seed)
        B, best = rng.integers(-2, 3, (4, 4)), rng.integers(-3, 4, 4) * 1.0
        Q, pressed = B @ B.T + np.eye(4), rng.integers(0, 3, 4) * rng.integers(0, 2, 4)
        units = unit * 2.0 ** rng.integers(-3, 4, 4)
        lower = (np.where(pressed > 0, best, -9) + shift) * units
        x0 = (rng.uniform(-5, 5, 4) + shift) * units
        if kind == "quadratic":
            c = weight * (pressed - Q @ (best + shift)) / units
            Q = weight * Q / np.outer(units, units)
            program = problems.QuadraticProgram(c, Q=Q, lower=lower, constant=constant)
            result = solvers.solve(program, x0=x0)
        else:

            def f(x):
                d = x / units - shift - best
                return weight * (d @ Q @ d / 2 + pressed @ d + np.sum(d**4) / 4) + constant

            def grad(x):
                d = x / units - shift - best
                return weight * (Q @ d + pressed + d**3) / units

            result = in_numpy(f, grad, x0, lower=lower, max_iter=3000)
        x = result.x.gather() / units - shift
        answers.append(is_answered(result, x, best, 1e-2))

    check()
    assert np.mean(answers) > 0.5  # at large weights, rounding keeps the gradient above tol


@pytest.mark.parametrize("method", BOXED)
def test_a_light_term_counts_beside_heavy_ones(method):
    weights = np.array([1, 1e-9])
    f, grad = lambda x: weights @ (x - [1, 2]) ** 2, lambda x: 2 * weights * (x - [1, 2])
    result = in_numpy(f, grad, [0, 0], lower=-5, method=method)
    assert result.status == "optimal" and list(result.x) == pytest.approx([1, 2], abs=1e-2)


def test_a_narrow_box_and_a_large_variable():
    result = solvers.solve(problems.QuadraticProgram([-1e9], lower=0, upper=5e-7))
    assert (result.status, result.objective) == ("optimal", pytest.approx(-500))
    f, grad = lambda x: np.sum(np.log(x) + 3e7 / x), lambda x: 1 / x - 3e7 / x**2
    for x0 in 1e7, 1:
        result = in_numpy(f, grad, [x0], lower=1)
        assert result.status == "optimal" and result.x[0] == pytest.approx(3e7, rel=1e-3)


def test_a_tiny_objective_over_a_ball():
    f, grad = lambda x: 1e-9 * np.sum((x - [3, 4]) ** 2), lambda x: 2e-9 * (x - [3, 4])
    result = in_numpy(f, grad, [0, 0], project=lambda x: x / max(1.0, od.norm(x)))
    assert result.status == "optimal" and list(result.x) == pytest.approx([0.6, 0.8], abs=1e-4)


def test_a_well_scaled_run_is_not_prolonged_and_its_end_is_a_good_start():
    result = in_numpy(rosen, rosen_der, [-1.2, 1, 0.5])
    assert [record.optimality <= 1e-6 for record in result.history].count(True) == 1
    assert in_numpy(rosen, rosen_der, result.x).iterations == 0


@some_methods
def test_an_objective_that_falls_without_end_is_never_optimal(method):
    def end(f, grad):
        return in_numpy(lambda x: f(x[0]), grad, [1.0], lower=1, method=method)

    assert end(lambda x: -math.sqrt(x), lambda x: -0.5 / np.sqrt(x)).status == "unbounded"
    assert end(lambda x: -math.log(x), lambda x: -1 / x).status in ("unbounded", "stalled")
    assert end(lambda x: -1e-9 * x, lambda x: 0 * x - 1e-9).status == "unbounded"
    assert end(lambda x: 1 / x, lambda x: -(x**-2)).status == "stalled"
    assert end(lambda x: math.exp(-x), lambda x: -np.exp(-x)).status == "optimal"


@pytest.mark.parametrize("method", [*BOXED, "cg-descent"])
@pytest.mark.parametrize("x0", [[0, 0], [1, 0]])
def test_a_saddle_is_left(method, x0):
    f, grad = lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, lambda x: [2, 4 * x[1] ** 2 - 4] * x
    result = in_numpy(f, grad, x0, method=method)
    assert result.status == "optimal" and result.objective < 1e-10


def test_a_saddle_in_a_corner_is_left_and_a_minimum_there_is_kept():
    for sign, lowest in (-1, -1), (1, 0):
        f, grad = lambda x, s=sign: s * x[0] * x[1], lambda x, s=sign: s * x[::-1]
        result = in_numpy(f, grad, [0, 0], lower=0, upper=1)
        assert (result.status, result.objective) == ("optimal", lowest)


def test_a_maximum_along_the_constraints_is_left():
    circle = Constraint(lambda x: od.dot(x, x), 1, 1)
    result = solvers.minimize(od.sum, np.full(2, 0.5**0.5), constraints=circle)
    assert result.status == "optimal" and result.objective == pytest.approx(-(2**0.5), abs=1e-5)


def test_a_start_on_a_bound_with_an_infinite_slope_is_moved_inside():
    with np.errstate(divide="ignore"):
        f, grad = lambda x: np.sum(x - np.sqrt(x)), lambda x: 1 - 0.5 / np.sqrt(x)
        assert list(in_numpy(f, grad, [0, 1], lower=0).x) == pytest.approx([0.25] * 2, abs=1e-5)
        result = in_numpy(lambda x: np.sum(x**0.5), lambda x: 0.5 * x**-0.5, [0.0], lower=0)
    assert (result.status, result.objective) == ("optimal", 0)


@some_methods
def test_a_stall_names_what_was_measured(method):
    def causes(f, grad, x0, **options):
        result = in_numpy(f, grad, x0, method=method, patience=50, **options)
        assert result.status == "stalled"
        return [word for word in ("kink", "rounding", "gradient right") if word in result.message]

    f, grad = lambda x: abs(x[0] ** 2 - 2), lambda x: 2 * x * np.sign(x**2 - 2)
    assert causes(f, grad, [3.0]) == ["kink"]
    f, grad = lambda x: np.sum(x**3 / 3 - 2 * x), lambda x: x**2 - 2
    assert causes(f, grad, [3.0], tol=0, lower=0) == ["rounding"]
    assert causes(lambda x: x @ x, lambda x: -2 * x, [0.3, 0.1]) == ["gradient right"]


def test_patience_is_for_those_who_ask():
    def idle(problem, state):
        while True:
            yield state

    def own(problem, state, *, patience):
        raise solvers.Halt("stalled", f"mine is {patience}")
        yield state

    def end(**options):
        return in_numpy(rosen, rosen_der, [-1.2, 1], max_iter=500, **options)

    assert end(method=idle).status == "iteration_limit"
    result = end(method=idle, patience=7)
    assert (result.status, result.iterations) == ("stalled", 8) and "rounding" not in result.message
    assert end(method="spg", patience=0).status == "stalled"
    assert end(method=own, patience=3).message.startswith("mine is 3")
    with pytest.raises(od.Error, match="patience must be"):
        end(patience=-1)


def test_a_doubted_run_resumes_to_the_same_bits(tmp_path):
    def run(**options):
        f, grad = lambda x: 1e-9 * rosen(x), lambda x: 1e-9 * rosen_der(x)
        return in_numpy(f, grad, [-1.2, 1], **options)

    assert run(checkpoint=tmp_path, max_iter=5).status == "iteration_limit"
    assert list(run(checkpoint=tmp_path).x) == list(run().x)


@lengths
def test_products_from_feasible_starts_near_and_far(examples):
    """min c'x with prod(x)^p >= 10: the means of c x are equal, by their inequality."""
    answers = []

    @settings(max_examples=examples, phases=[Phase.generate])
    @given(SEEDS, st.sampled_from([1.0, 2.0, 3.0]), st.sampled_from([3, 30, 1000]), POWERS, POWERS)
    def check(seed, p, far, weight, row):
        rng = np.random.default_rng(seed)
        c, x0 = rng.integers(1, 10, 3), far * rng.uniform(1, 2, 3)
        weight, row = (1.0, 1.0) if seed % 2 else (weight, row)
        costs = od.vector(weight * c)
        volume = Constraint(lambda x: row * (x[0] * x[1] * x[2]) ** p, row * 10, INF)
        result = solvers.minimize(lambda x: od.dot(costs, x), x0, lower=0, constraints=volume)
        best = (10 ** (1 / p) * c.prod()) ** (1 / 3) / c
        answers.append(is_answered(result, result.x.gather() / best, 1, 2e-2))

    check()
    assert np.mean(answers) >= 0.995


def test_a_flat_minimum_under_constraints_takes_no_overtime():
    result = solvers.minimize(
        lambda x: od.sum((x - 1) ** 6),
        [0, 0],
        constraints=Constraint(od.sum, -INF, 9),
        method="opal",
    )
    assert (result.status, result.iterations) == ("optimal", 1)


@pytest.mark.parametrize("lower", [None, 0])
def test_a_flat_row_proves_nothing(lower):
    heat = Constraint(lambda x: 5.67e-8 * x**4, 459.27, 459.27)
    result = solvers.minimize(lambda x: od.dot(x, x), [0.0], lower=lower, constraints=heat)
    assert result.status == "optimal" and abs(result.x[0]) == pytest.approx(300, abs=1e-2)


def planted_lasso(rng, sizes):
    """With nu = 1. The solution stays what it is when a coefficient in use is enlarged."""
    A = np.linalg.qr(rng.standard_normal((12, 6)))[0] @ (np.eye(6) + 0.2 * rng.random((6, 6)))
    x = rng.integers(1, 4, 6) * np.array([1, -1, 1, 0, 0, -1]) * sizes
    pull = np.where(x == 0, rng.uniform(-0.8, 0.8, 6), np.sign(x))
    return A, A @ x + A @ np.linalg.solve(A.T @ A, pull), x


@lengths
@pytest.mark.parametrize("method", ["working-set", "proximal-bb", "spg"])
def test_lasso_in_any_units_and_with_a_dominant_feature(method, examples):
    answers = []

    @settings(max_examples=examples, phases=[Phase.generate])
    @given(SEEDS, POWERS, POWERS, st.integers(0, 30), st.booleans())
    def check(seed, row, unit, dominance, has_units):
        rng = np.random.default_rng(seed)
        A, b, x = planted_lasso(rng, [2.0**dominance, 1, 1, 1, 1, 1])
        units = unit * 2.0 ** (has_units * rng.integers(-20, 21, 6))
        problem = problems.Lasso(row * A * units, row * b, row**2, weights=units)
        result = solvers.solve(problem, method=method)
        answers.append(is_answered(result, result.x.gather() * units, x, 0.05))

    check()
    assert np.mean(answers) >= 0.995


def shift_columns():
    rng = np.random.default_rng(0)
    A, b, _ = planted_lasso(rng, 1)
    A = np.c_[A, np.ones(12)]
    expected = solvers.solve(problems.Lasso(A, b, 0.5, intercept=True), tol=1e-12).x.gather()
    for kind in np.asarray, scipy.sparse.csc_array:
        moved = kind(A + np.array([1e7, 0, 1.7e9, 0, 0, 0, 0.1]))
        problem = problems.Lasso(moved, b + 1e8, 0.5, intercept=True)
        result = solvers.solve(problem, tol=1e-12)
        assert result.status == "optimal"
        np.testing.assert_allclose(result.x, expected, atol=1e-5)


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_large_means_change_no_coefficient(ranks):
    call_on_ranks(shift_columns, ranks=ranks)
