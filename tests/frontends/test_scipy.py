"""The methods under `scipy.optimize.minimize`."""

import math

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.sparse.linalg import aslinearoperator
from support import run_function

import opdsl as od
from opdsl.frontends.scipy import asa, cg_descent, gencan, gradient_descent, opal, spg

BOXED = [spg, gradient_descent, asa, gencan]
START = np.array([-1.2, 1.0, 0.5])


def bowl(x, centre, offset):
    return np.sum(np.cosh(x - centre)) + offset


def bowl_gradient(x, centre, _):
    return np.sinh(x - centre)


@pytest.mark.parametrize("method", [*BOXED, cg_descent])
@pytest.mark.parametrize("given", ["function", "together", "absent"])
def test_each_form_of_jac(method, given):
    centre, calls = np.array([1.0, -2.0, 0.5]), []

    def fun(x, *args):
        calls.append(type(x))
        value, gradient = bowl(x, *args), bowl_gradient(x, *args)
        return (value, gradient) if given == "together" else value

    jac = {"function": bowl_gradient, "together": True, "absent": None}[given]
    result = minimize(fun, START, args=(centre, 7.0), jac=jac, method=method)
    assert isinstance(result, OptimizeResult) and result.success and result.status == 0
    np.testing.assert_allclose(result.x, centre, atol=2e-6)
    np.testing.assert_allclose(result.jac, np.sinh(result.x - centre), atol=1e-8)
    assert result.fun == pytest.approx(10) and result.nit > 0 and set(calls) == {np.ndarray}
    assert given == "together" or result.nfev == len(calls)
    assert START.tolist() == [-1.2, 1.0, 0.5]


@pytest.mark.parametrize("method", BOXED)
@pytest.mark.parametrize(
    "bounds", [[(0, 1), (5, 5), (None, -1)], Bounds([0, 5, -math.inf], [1, 5, -1])]
)
def test_differences_stay_inside_both_forms_of_bounds(method, bounds):
    def fun(x):
        assert 0 <= x[0] <= 1 and x[1] == 5 and x[2] <= -1
        return x[0] ** 1.5 + x[0] + (x[1] - 2) ** 2 + (x[2] + 3) ** 2

    result = minimize(fun, [0.7, 0, 0], bounds=bounds, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, [0, 5, -3], atol=2e-6)


@pytest.mark.parametrize(
    "second",
    [
        {"hess": rosen_hess},
        {"hess": lambda x: sparse.csr_array(rosen_hess(x))},
        {"hess": lambda x: aslinearoperator(rosen_hess(x))},
        {"hessp": rosen_hess_prod},
        {"hess": "2-point"},
    ],
)
def test_second_derivatives(second):
    result = minimize(rosen, START, jac=rosen_der, method=gencan, tol=1e-10, **second)
    assert result.success and np.abs(rosen_der(result.x)).max() <= 1e-10
    assert (result.nhev > 0) == (second != {"hess": "2-point"})


@pytest.mark.parametrize("method", [spg, cg_descent, asa, gencan])
def test_rosenbrock_from_values_alone(method):
    result = minimize(rosen, START, method=method)
    assert result.success and np.abs(rosen_der(result.x)).max() < 2e-6


def test_options():
    def run(**options):
        return minimize(rosen, START, jac=rosen_der, method=asa, options=options)

    short = run(maxiter=3)
    assert (short.success, short.status, short.nit) == (False, 1, 3)
    assert 1e-6 < run(gtol=0.1, mu=0.2).optimality <= 0.1
    with pytest.warns(OptimizeWarning, match="Unknown solver options: ftol") as caught:
        assert run(ftol=1e-3).nit == run().nit
    assert caught[0].filename == __file__


def test_both_forms_of_callback():
    points, values = [], []

    def watch(intermediate_result):
        values.append(intermediate_result.fun - rosen(intermediate_result.x))
        if len(values) == 4:
            raise StopIteration

    result = minimize(rosen, START, jac=rosen_der, method=gencan, callback=points.append)
    assert len(points) == result.nit and np.array_equal(points[-1], result.x)
    result = minimize(rosen, START, jac=rosen_der, method=gencan, callback=watch)
    assert (result.success, result.status, result.nit, values) == (False, 99, 4, [0] * 4)


def test_failures_are_not_successes():
    assert minimize(lambda x: math.nan, START, method=gencan).status == 3
    assert minimize(np.sum, START, jac=np.ones_like, method=asa).status == 4
    swamped = minimize(lambda x: 1e18 + x @ x, START, method=asa)
    assert not swamped.success and "give jac" in swamped.message


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"constraints": {"type": "eq", "fun": np.sum}}, "no constraints"),
        ({"constraints": [LinearConstraint(np.ones(3), 0, 1)]}, "no constraints"),
        ({"bounds": [(0, 1), (0, 1)]}, "3 entries"),
        ({"bounds": [(0, 1), (2, 1), (0, 1)]}, r"cross, lower\[1\]"),
        ({"bounds": [(0, 1)] * 3, "method": cg_descent}, "does not fit"),
        ({"fun": np.square}, "one real number"),
        ({"jac": lambda x: x[:2]}, "jac must return 3"),
        ({"hess": lambda x: np.eye(2)}, "hess must have"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(od.Error, match=message):
        minimize(**{"fun": rosen, "x0": START, "method": gencan, **arguments})


def on_one_rank_alone():
    if od.rank() == 1:
        assert minimize(rosen, START, jac=rosen_der, method=asa, callback=len).success


def test_a_call_involves_no_other_rank():
    run_function(on_one_rank_alone, ranks=2)


def ring(x):
    return np.array([x[0] ** 2 + x[1], x[0] ** 2 - x[1]])


def ring_jacobian(x):
    return sparse.csr_array([[2 * x[0], 1], [2 * x[0], -1]])


@pytest.mark.parametrize(
    "curved",
    [
        NonlinearConstraint(ring, -np.inf, 1),
        NonlinearConstraint(ring, -np.inf, 1, ring_jacobian, lambda x, v: np.diag([2 * sum(v), 0])),
        {"type": "ineq", "fun": lambda x, top: top - ring(x), "args": (1,)},
    ],
)
def test_opal_agrees_with_slsqp(curved):
    flat = LinearConstraint([[1, 2], [2, 1]], [-np.inf, 1], [1, 1])
    ours = minimize(rosen, [0.5, 0], method=opal, bounds=Bounds(-1, 2), constraints=[flat, curved])
    rows = [{"type": "eq", "fun": lambda x: 2 * x[0] + x[1] - 1}]
    theirs = minimize(rosen, [0.5, 0], method="SLSQP", constraints=rows, tol=1e-14)
    assert ours.success and ours.maxcv <= 1e-6 and np.allclose(ours.x, theirs.x, atol=1e-5)
    assert np.allclose(rosen_der(ours.x) + ours.v[0] @ flat.A, 0, atol=1e-4)
    assert list(ours.v[1]) == [0, 0]


def test_opal_on_a_curved_boundary_and_without_a_feasible_point():
    disc = NonlinearConstraint(lambda x: x @ x, 0, 2)
    result = minimize(np.sum, [1, 0], method=opal, constraints=disc)
    assert result.success and np.allclose([*result.x, *result.v[0]], [-1, -1, 0.5], atol=1e-5)
    result = minimize(np.sum, [1, 0], method=opal, bounds=Bounds(2, 3), constraints=disc)
    assert not result.success and "infeasible" in result.message


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ({"type": "less", "fun": np.sum}, "'eq' or 'ineq'"),
        ({"type": "eq", "fun": np.sum, "jac": lambda x: x[:2]}, r"shape \(1, 3\)"),
        (LinearConstraint(np.ones(2), 0, 1), "2 columns"),
        (LinearConstraint(np.ones(3), 0, 1, keep_feasible=True), "keep_feasible"),
        (np.sum, "must be a LinearConstraint"),
    ],
)
def test_bad_constraints(constraint, message):
    with pytest.raises(od.Error, match=message):
        minimize(rosen, START, method=opal, constraints=constraint)
