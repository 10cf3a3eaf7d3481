"""Objectives that misbehave, and bad input. Most are in NumPy, so as to compile nothing."""

import math

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import opdsl as od
from opdsl import solvers

BOXED = ["spg", "gradient-descent", "asa", "gencan", "lbfgs"]
boxed = pytest.mark.parametrize("method", BOXED)
every = pytest.mark.parametrize("method", [*BOXED, "cg-descent"])


def minimize(f, grad, x0, method, lower=None, upper=None, **options):
    def inside(function):
        def checked(x):
            x = x.gather()
            assert lower is None or (np.all(lower <= x) and np.all(x <= upper))
            with np.errstate(all="ignore"):
                return function(x)

        return checked

    return solvers.minimize(
        inside(f), x0, grad=inside(grad), lower=lower, upper=upper, method=method, **options
    )


@every
def test_nan_is_named(method):
    result = minimize(lambda x: math.nan, np.ones_like, [1, 2], method)
    assert result.status == "numerical_error" and "objective is nan" in result.message
    result = minimize(np.sum, lambda x: x * math.nan, [1, 2], method)
    assert result.status == "numerical_error" and "gradient has nan" in result.message
    result = minimize(lambda x: 1.0 if x[0] == 1 else math.nan, np.ones_like, [1.0], method)
    assert result.status == "stalled" and list(result.x) == [1]


@boxed
def test_an_infinite_value_at_a_bound(method):
    result = minimize(lambda x: np.sum(10 * x - np.log(x)), lambda x: 10 - 1 / x, [1], method, 0, 1)
    assert result.status == "optimal" and result.objective == pytest.approx(1 + math.log(10))


@boxed
def test_an_infinite_gradient_at_a_finite_value(method):
    f, grad = lambda x: np.sum(10 * x - np.sqrt(x)), lambda x: 10 - 0.5 / np.sqrt(x)
    result = minimize(f, grad, [1, 0.3], method, 0, 1)
    assert result.status == "optimal" and list(result.x) == pytest.approx([1 / 400] * 2, abs=1e-8)


@every
def test_a_domain_that_no_bound_describes(method):
    c = np.linspace(0, 4, 20)
    f, grad = lambda x: np.sum(x * np.log(x) + c * x), lambda x: np.log(x) + 1 + c
    result = minimize(f, grad, np.full(20, 5.0), method)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x, np.exp(-1 - c), rtol=2e-6)
    assert result.iterations < 400 or method == "gradient-descent"


@boxed
def test_differences_stay_inside_the_bounds(method):
    f, grad = lambda x: np.sum(x**1.5 + x), lambda x: 1.5 * np.sqrt(x) + 1
    result = minimize(f, grad, [1e-9, 0.5, 1 - 1e-9], method, 0, 1)
    assert result.status == "optimal" and result.objective < 1e-5


def test_differences_stand_in_for_a_hessian_that_is_nan():
    result = minimize(rosen, rosen_der, [-1.2, 1], "gencan", hessp=lambda x, v: math.nan * v)
    assert result.status == "optimal" and result.iterations < 60


@boxed
def test_equal_bounds(method):
    f, grad = lambda x: np.sum((x - [1, 2]) ** 2), lambda x: 2 * (x - [1, 2])
    result = minimize(f, grad, [0, 0], method, np.array([-9, 5]), 5)
    assert result.status == "optimal" and list(result.x) == pytest.approx([1, 5])
    assert list(result.bound_duals) == pytest.approx([0, 6])
    result = minimize(np.sum, np.ones_like, [5], method, 4, 4)
    assert (result.status, result.objective, result.iterations) == ("optimal", 4, 0)


@pytest.mark.parametrize(
    ("lower", "upper"), [(0.1 + 0.2, 0.3), ([0.1 + 0.2, 0.3], 0.3), (0.1 + 0.2 - 0.3, [0, 0])]
)
def test_bounds_that_cross_by_rounding_are_equal(lower, upper):
    result = solvers.minimize(od.sum, [5, 5], grad=od.ones_like, lower=lower, upper=upper)
    assert result.status == "optimal" and np.all(result.x.gather() == upper)


@every
@pytest.mark.parametrize(
    ("f", "grad"),
    [
        (np.sum, np.ones_like),
        (lambda x: -x @ x, lambda x: -2 * x),
        (lambda x: x[0] ** 2 - x[1], lambda x: [2 * x[0], -1]),
        (lambda x: -np.sum(np.exp(x)), lambda x: -np.exp(x)),
    ],
)
def test_unbounded(method, f, grad):
    result = minimize(f, grad, [0, 2], method, max_iter=1000)
    assert result.status == "unbounded", result.message


@every
@pytest.mark.parametrize("wrong", [lambda x: -2 * x, lambda x: 2 * (x - 1), lambda x: x * 0 + 1])
def test_a_wrong_gradient_stalls_soon(method, wrong):
    result = minimize(lambda x: x @ x + 1, wrong, [0.3, 0.1, -0.2], method, max_iter=1000)
    assert result.status == "stalled" and "gradient" in result.message
    assert result.objective <= 1.14 + 1e-15 and result.counts["function_evaluations"] < 1000


@every
@pytest.mark.parametrize("constant", [1e6, 1e17, "cancelled"])
def test_values_that_rounding_hides(method, constant):
    c = np.linspace(1, 50, 20)

    def f(x):
        value = np.sum(c * (np.exp(x) - x))
        return value - c.sum() if constant == "cancelled" else value + constant

    result = minimize(f, lambda x: c * np.expm1(x), np.ones(20), method, tol=1e-11)
    assert result.status == "optimal" and np.abs(c * np.expm1(result.x.gather())).max() <= 1e-11


@every
def test_a_tolerance_out_of_reach(method):
    f, grad = lambda x: np.sum(x**4 / 4 - 3 * x), lambda x: x**3 - 3
    result = minimize(f, grad, [0.5, 3], method, tol=0.0, max_iter=5000)
    assert result.status == "stalled" and result.optimality < 1e-7


@pytest.mark.parametrize("method", ["spg", "asa", "gencan", "lbfgs"])
def test_float32(method):
    x0 = np.array([-1.25, 1, 0.5], np.float32)
    result = minimize(rosen, rosen_der, x0, method, -2, 2, tol=1e-3)
    assert result.status == "optimal" and result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


@pytest.mark.parametrize("method", ["spg", "asa", "gencan", "lbfgs"])
def test_variables_of_unlike_scale(method):
    """Brown's function, with one variable close to its bound."""

    def residuals(x):
        return np.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])

    def grad(x):
        return 2 * residuals(x) @ [[1, 0], [0, 1], [x[1], x[0]]]

    result = minimize(lambda x: np.sum(residuals(x) ** 2), grad, [1, 1], method, 0, 1e10)
    assert result.status == "optimal" and result.iterations < 100
    np.testing.assert_allclose(result.x, [1e6, 2e-6])


@every
def test_no_variables(method):
    assert minimize(np.sum, np.ones_like, [], method).status == "optimal"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"f": lambda x: x * x}, "must return a scalar"),
        ({"f": lambda x: x * x, "grad": lambda x: x}, "must return a scalar"),
        ({"grad": lambda x: x[1:]}, "grad must return a vector of 2"),
        ({"hessp": lambda x, v: 1.0, "opening": 0}, "hessp must return a vector of 2"),
        ({"f": lambda x: math.sqrt(od.dot(x, x))}, "float"),
        ({"hessp": 3}, "hessp must be a function"),
        ({"lower": [0, 3], "upper": 2}, r"cross, lower\[1\] = 3.0 > upper = 2.0"),
        ({"x0": [1, math.nan]}, r"x0\[1\] is nan"),
        ({"lower": 0, "method": "cg-descent"}, "does not fit.*asa, gencan"),
        ({"project": abs, "method": "asa"}, "does not fit.*spg"),
        ({"method": "asa", "mu": 2}, "mu must be between"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(od.Error, match=message):
        solvers.minimize(**{"f": lambda x: od.dot(x, x), "x0": [1, 2], **arguments})
