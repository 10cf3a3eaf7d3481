"""Derived gradients and Hessian products have the right values."""

import math

import numpy as np
import pytest
import scipy.sparse
from derivative_cases import check, check_source, rosenbrock, sources
from hypothesis import HealthCheck, Phase, given, settings
from interpreter import interpreted
from support import call_on_ranks

import opdsl as od
from opdsl.derivatives import differentiate
from opdsl.graph.operations import BY_UFUNC

X = np.array([0.3, -0.8, 0.55, 0.9, -0.15, 0.7])
M = np.random.default_rng(0).uniform(-1, 1, (4, 6))


def gradient(f, x=X):
    return od.grad(f)(x).gather().tolist()


@pytest.fixture
def without_compiling():
    with interpreted():
        yield


def check_random_functions(examples, depth):
    @settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(sources(depth))
    def agrees(source):
        check_source(source)

    agrees()


def random_functions_agree_with_differences(examples):
    check_random_functions(2, depth=1)
    with interpreted():
        check_random_functions(examples, depth=3)


@pytest.mark.parametrize(("ranks", "examples"), [(1, 25), (3, 5)])
def test_random_functions_agree_with_differences(ranks, examples):
    call_on_ranks(random_functions_agree_with_differences, examples, ranks=ranks)


REAL_UFUNCS = [ufunc for ufunc in BY_UFUNC if "d" * ufunc.nin + "->d" in ufunc.types]


@pytest.mark.parametrize("ufunc", REAL_UFUNCS, ids=lambda ufunc: ufunc.__name__)
def test_every_ufunc(ufunc, without_compiling):
    def called(a, b):
        return ufunc(*(a + (ufunc is np.arccosh), b)[: ufunc.nin])

    def f(x):
        return called(x[0], x[1]) ** 2 + np.sum(called(x[::2], x[1::-1]) * x[1])

    check(f, [0.7, -0.3, 0.43], f)


def test_functions_on_vectors():
    def f(x):
        return np.sum(np.clip(x, -0.5, 0.6) ** 4 + abs(x) ** 1.5 + (x > 0) * x)

    check(f, X, f)


def test_reductions_inside_expressions(without_compiling):
    def f(x):
        top = np.max(x)
        norms = sum(np.linalg.norm(x, order) for order in (1, 2, 3, math.inf, -math.inf, 0))
        return top + np.log(np.sum(np.exp(x - top))) * np.min(x) + norms + np.any(x > 0) * x[1]

    check(f, X, f)


def test_ties_share_the_slope(without_compiling):
    assert gradient(od.max, [2, 1, 2, 0, 0, 0]) == [0.5, 0, 0.5, 0, 0, 0]
    assert gradient(od.min, [2, 1, 2, 1, 1, 1]) == [0, 0.25, 0, 0.25, 0.25, 0.25]
    assert gradient(lambda x: od.maximum(x[0], x[1]), [1, 1]) == [0.5, 0.5]


def test_norms_at_zero(without_compiling):
    zero = np.zeros(6)
    assert gradient(od.norm, zero) == gradient(lambda x: od.norm(x, 3), zero) == [0] * 6
    squared = differentiate(lambda x: od.norm(x) ** 2, zero)
    assert squared.hessian_product(X).gather().tolist() == (2 * X).tolist()


@pytest.mark.parametrize(
    "f",
    [
        lambda x: od.sum(od.where(x > 0, od.sqrt(x) * od.log(x), x)),
        lambda x: od.sum(od.sqrt(od.maximum(x, 0))),
        lambda x: od.sum(od.log(x)[2:4]),
        lambda x: od.where(x[1] > 0, od.sqrt(x[1]), x[0] ** 2),
    ],
)
def test_nan_that_the_value_does_not_use_stays_out(f, without_compiling):
    check(f, X)


def test_nan_stays_out_of_compiled_loops_too():
    point = differentiate(lambda x: od.sum(od.where(x > 0, od.sqrt(x), 0)), [4, -1, 0])
    assert list(point.gradient) == [0.25, 0, 0]
    assert list(point.hessian_product([1, 1, 1])) == [-1 / 32, 0, 0]


def test_the_logistic_loss_has_finite_derivatives_in_its_tails():
    point = differentiate(lambda x: od.sum(od.logaddexp(0, x)), [-1e4, 0, 1e4])
    assert list(point.gradient) == [0, 0.5, 1]
    assert list(point.hessian_product([1, 1, 1])) == [0, 0.25, 0]


@pytest.mark.parametrize("make", [od.matrix, np.asarray, scipy.sparse.csr_array])
def test_matrix_products(make, without_compiling):
    def function(A):
        return lambda x: np.sum((A.T @ np.tanh(A @ x - M[:, 0])) ** 2) + ((A @ x) @ A) @ x

    check(function(make(M)), X, function(M))


def test_statements_inside_f(without_compiling):
    def f(x):
        r = np.zeros_like(x)
        tail = r[1:]
        with od.fuse():
            r[1:] = x[:-1] ** 2
            kept = 2 * r
            r += x
        r[0] = x[2] * r[3]
        r[x < 0] = 1.5
        return np.dot(tail, kept[:-1]) + r[0]

    check(f, X, f)


def test_slices_with_long_steps_and_numpy_functions(without_compiling):
    def f(x):
        joined = np.concatenate([x[::5], [x[1] * x[2], 1.0], np.diff(x)[::-2]])
        return np.sum(joined**3, axis=0) + np.dot(np.roll(x, 2), x) + np.std(x) + np.sum(x[3:3])

    check(f, X, f)


def test_a_plain_vector_takes_traced_values_and_keeps_them(without_compiling):
    work = od.ones_like(X)
    tail = work[1:]

    def f(x):
        work[1:] += x[1:]
        return od.dot(work, work)

    assert gradient(f) == [0, *(2 * (1 + X[1:]))]
    assert type(work) is od.Vector and list(tail) == list(1 + X[1:])

    def through_an_earlier_view(x):
        work[:] = x
        return od.sum(tail * 2.0)

    def failing(x):
        work[:] = 3 * x
        raise KeyError

    assert gradient(through_an_earlier_view) == [0, 2, 2, 2, 2, 2]
    with pytest.raises(KeyError):
        gradient(failing)
    assert list(work) == list(X)


def test_branches_and_closures_are_followed():
    scale = [1.0]
    derived = od.grad(lambda x: scale[0] * x[0] if od.sum(x) > 0 else max(x[1], x[2]) ** 2)
    assert list(derived([1, 1, 1])) == [1, 0, 0]
    assert list(derived([-9, 1, 2])) == [0, 0, 4]
    assert list(derived([-9, 3, 2])) == [0, 6, 0]
    scale[0] = 5.0
    assert list(derived([1, 1, 1])) == [5, 0, 0]


def test_later_writes_change_nothing():
    x, weights = od.vector(X), od.vector(X)
    point = differentiate(lambda x: od.dot(weights, x * x), x)
    x[:], weights[0] = 0, 7
    point.gradient[:] = 0
    assert list(point.gradient) == list(2 * X * X)


def test_a_constant_has_gradient_zero():
    point = differentiate(lambda x: 3, X)
    assert point.value == 3 and list(point.gradient) == list(point.hessian_product(X)) == [0] * 6
    assert gradient(od.sum, []) == []


def test_float32_stays_float32():
    found = od.grad(lambda x: od.sum(x.astype(float) ** 2))(X.astype(np.float32))
    assert found.dtype == np.float32 and list(found) == list(2 * X.astype(np.float32))


def test_a_gradient_inside_f(without_compiling):
    def f(x):
        return od.sum(od.grad(lambda y: od.dot(y * y, x))(x))

    assert gradient(f) == list(4 * X)


def test_long_python_loops():
    def f(x):
        return sum((x[k % 6] - k) ** 2 for k in range(3000))

    assert gradient(f) == pytest.approx(
        [2 * (X[k] - np.arange(k, 3000, 6)).sum() for k in range(6)]
    )


def _tail(r, delta):
    return delta * math.log(r / delta)


def test_elementwise_functions_are_differentiated_through_their_branches(without_compiling):
    @od.elementwise
    def loss(r, delta=0.5):
        total = 0.0
        for k in range(1, 3):
            total += r**k
        return _tail(r, delta) if r > delta else max(total, np.sin(r) / 2)

    check(lambda x: od.sum(loss(x, x[0] + 0.1)), X)


def test_elementwise_functions_without_a_derivative_are_refused():
    @od.elementwise
    def special(r):
        return math.erf(r)

    with pytest.raises(od.Error, match=r"special \(.*line \d+\) cannot be differentiated.*grad="):
        gradient(lambda x: od.sum(special(x)))


def _into_an_array(x):
    array = np.zeros(6)
    array += x


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: math.sqrt(od.dot(x, x)), "od.sqrt"),
        (lambda x: float(x[0]), "float"),
        (lambda x: x.gather().sum(), "gather"),
        (lambda x: x.local.sum(), "local"),
        (lambda x: np.asarray(x).sum(), "array"),
        (lambda x: sum(x), "iterating"),
        (lambda x: np.unwrap(x)[-1], "unwrap"),
        (_into_an_array, "NumPy array"),
        (lambda x: x * x, "scalar, not a vector"),
        (lambda x: None, "scalar, not a NoneType"),
        (lambda x: 1 if x > 0 else 0, "truth value"),
        (lambda x: od.sum(x + x[1:]), "6 and 5 entries"),
        (lambda x: od.sum(od.matrix(M).T @ x), "did you mean A @ x"),
        (lambda x: od.sum(od.grad(lambda y: od.dot(x, y))(X)), "both being traced"),
    ],
)
def test_what_would_lose_the_derivative_is_refused(f, message):
    with pytest.raises(od.Error, match=message):
        gradient(f)


def test_rosenbrock():
    check(rosenbrock, X)
