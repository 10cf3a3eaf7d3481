"""What is compiled, what runs as plain code, and that neither changes a result."""

import collections
import copy
import functools
import inspect
import math
import pickle
import random
import time
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from interpreter import interpreted

import opdsl as od
from opdsl.kernels.errors import JitWarning, ShapeError

DATA = np.array([3.0, -1.0, 0.5, 2.0, -4.0, 1.25])
WEIGHTS, PICKS = np.arange(6.0), np.array([4, 0, -1])
DENSE = np.arange(36.0).reshape(6, 6) % 7
A, F = od.matrix(DENSE), od.factorize(sp.csc_array(DENSE @ DENSE.T + np.eye(6)))
K = od.operator(lambda v: 2 * v[::-1], lambda v: 2 * v[::-1], (6, 6))
Settings = collections.namedtuple("Settings", "rate steps")
SETTINGS, LOG = Settings(0.5, [1.0, 2.0, 0.25]), []


@pytest.fixture(autouse=True, scope="module")
def _without_compiling():
    with interpreted():
        yield


def told(value):
    if type(value) in (tuple, list):
        return type(value), [told(item) for item in value]
    return type(value), repr(value.tolist() if isinstance(value, od.Vector) else value)


def assert_same(function, jitted):
    for make in od.array, od.vector:
        for sign, t in (1, 0.5), (-1, 3.0), (1, -2.0):
            x, y = make(sign * DATA), make(sign * DATA)
            assert told((jitted(x, t), x)) == told((function(y, t), y))


def energy(v):
    return od.sum(v**4) + od.dot(v, A @ v)


def halved(t):
    if t > 1:
        return t / 2
    return t


def bumped(x):
    x += 1
    return od.sum(x)


@od.elementwise
def shrunk(v, t):
    return v - t if v > t else 0.0


def scaled_across_a_loop(x, t):
    M = od.sum(x) * A + A.T @ A
    for _ in range(3):
        x = x / 2 if od.sum(x) > t else -x
    return M @ x


def gradient_across_a_branch(x, t):
    weight = od.norm(x)
    gradient = od.grad(lambda v: weight * energy(v))
    if od.sum(x) > t:
        x = 2 * x
    return gradient(x)


def powers(x, t):
    total = x / 3
    for k in range(5):
        total = total + (x / 7) ** k
    return total, abs(x / 7) ** t, (x / 7) ** (od.max(x) if t > 0 else 7.0)


def copy_or_itself(x, t):
    return x if od.sum(x) > 0 else x.copy()


def entries(x, t):
    i = od.argmax(x)
    x[i] = x[i - 1] * t
    np.add.at(x, PICKS, x[:3])
    return x[-1], x[PICKS]


def schedule(x, t):
    for k in range(len(SETTINGS.steps)):
        x = x * SETTINGS.steps[k] + SETTINGS.rate * WEIGHTS[k]
    return x


INSIDE = {
    "matrices": lambda x, t: (t * A) @ x - A.T @ (A @ x) + F.solve(x) + K.T @ (K @ x),
    "elementwise": lambda x, t: shrunk(x, t) + 1,
    "grad": lambda x, t: x - t * od.grad(energy)(x),
    "grad of a jitted function": lambda x, t, f=od.jit(energy): od.grad(f)(x),  # noqa: B008
    "jvp": lambda x, t: od.jvp(lambda v: t * v * v, x, x + 1),
    "vjp": lambda x, t: od.vjp(lambda v: t * v * v, x, x + 1),
    "numbers": lambda x, t: (math.exp(t), np.sqrt(abs(t)), round(t, ndigits=1), 2 ** int(t)),
    "NumPy operands": lambda x, t: np.maximum(WEIGHTS * x, WEIGHTS) + len(WEIGHTS),
    "order of arguments": lambda x, t: (lambda a, b: a - 2 * b)(bumped(x), b=bumped(x)),
    "any stops early": lambda x, t: any(bumped(x) > limit for limit in (t, 9, 99)),
    "map with branches": lambda x, t: list(map(halved, [od.sum(x) * 3, od.max(x), t])),
    "empty range": lambda x, t: 1 if range(int(t)) else 0,
    **{
        f.__name__: f
        for f in (scaled_across_a_loop, gradient_across_a_branch, powers, entries, schedule)
    },
}


@pytest.mark.parametrize("name", INSIDE)
def test_inside_the_subset(name):
    assert_same(INSIDE[name], od.jit(INSIDE[name]))  # a warning would be an error


def test_a_copy_is_not_its_original():
    jitted = od.jit(copy_or_itself)
    assert jitted(x := od.array(DATA), 0) is x
    assert jitted(x := od.array(-DATA), 0) is not x


def clock(x, t):
    y = x * t
    return y * (time.time() > 0)  # here


def draw(x, t):
    return x * (random.random() < 2) + (np.random.rand() < 2)  # here


def append(x, t):
    LOG.append(t)  # here
    return x + LOG.pop()


def printing(x, t):
    print(end="")  # here


def numpy_work(x, t):
    return x * (WEIGHTS @ WEIGHTS)  # here


def numpy_write(x, t):
    WEIGHTS[0] = 0.0  # here


def used_twice(x, t):
    pairs = zip([x], [t], strict=True)  # here
    return list(pairs), list(pairs)


def growing(x, t):
    items = [1, 2]
    for k in items:
        if k == 1:
            items.append(5)  # here
        x = x + k
    return x


def write_to_either(x, t):
    y = x if od.sum(x) > 0 else x + 1
    y[0] = t  # here
    return y


@pytest.mark.parametrize(
    "function",
    [clock, draw, append, printing, numpy_work, numpy_write, used_twice, growing, write_to_either],
)
def test_outside_the_subset(function):
    jitted, (lines, first) = od.jit(function), inspect.getsourcelines(function)
    with pytest.warns(JitWarning, match=f"{function.__name__} runs as plain code") as caught:
        assert_same(function, jitted)
    (warning,) = caught
    assert warning.filename == __file__
    assert "# here" in lines[warning.lineno - first] or function is growing
    assert "plain code" in od.explain(jitted)


def test_derivatives_of_a_jitted_function():
    x, jitted, squared = od.array(DATA), od.jit(energy), od.jit(lambda v: v * v)
    assert jitted(x) == energy(x)
    assert told(od.grad(jitted)(x)) == told(od.grad(energy)(x))
    assert told(od.jvp(squared, x, x)) == told(od.jvp(squared.jitted, x, x))
    assert told(od.vjp(squared, x, x)) == told(od.vjp(squared.jitted, x, x))
    inside = od.jit(lambda pair: od.sum(pair[0] * pair[1]))
    assert od.grad(lambda v: inside((x, od.sum(v))))(x).tolist() == [DATA.sum()] * 6


def test_what_is_outside_is_read_at_each_call():
    weights, x = np.ones(6), od.array(DATA)
    jitted = od.jit(lambda M, t: M @ (weights * x) * t)
    for k in range(1, 50):
        weights[:] = k
        with od.fuse():
            t = od.sum(x)
        assert told(jitted(k / 2 * A.T, t)) == told(jitted.jitted(k / 2 * A.T, t))
    assert jitted._translations == 1


class Model:
    rate = 2.0

    @property
    def twice(self):
        return 2 * self.rate

    @od.jit
    def step(self, x, /, shift=1.0, *more, scale=None, **others):
        return x * (scale or self.twice) + shift + sum(more) + len(others)


@od.jit
def documented(x):
    """Its own words."""
    return x + 1


def test_methods_defaults_and_keywords():
    model, x = Model(), od.array(DATA)
    for arguments, options in ((), {}), ((2.0, 3, 4), {}), ((), {"scale": 3.0, "x": 1}):
        for model.rate in 1.0, 5:
            expected = Model.step.jitted(model, x, *arguments, **options)
            assert told(model.step(x, *arguments, **options)) == told(expected)
    assert od.jit(functools.partial(model.step, shift=0))(x).tolist() == (10 * DATA).tolist()
    with warnings.catch_warnings(action="error"), pytest.raises(TypeError, match="positional"):
        model.step()


def test_it_pickles_and_looks_like_its_function():
    assert (documented.__name__, documented.__doc__) == ("documented", "Its own words.")
    for function in documented, Model.step:
        assert pickle.loads(pickle.dumps(function)) is copy.deepcopy(function) is function
    assert pickle.loads(pickle.dumps(od.jit(halved)))(4.0) == 2.0


def failing(x, t):
    x += 1
    if t == 1:
        raise KeyError(f"not {t}")
    x[t] = 1 / t
    return x + x[:t]


@pytest.mark.parametrize(
    ("t", "error", "statement"),
    [
        (1, KeyError, "raise"),
        (0, ZeroDivisionError, "1 / t"),
        (9, IndexError, "x[t] ="),
        (3, ShapeError, "x + x[:t]"),
    ],
)
def test_an_error_comes_from_its_statement_after_the_earlier_writes(t, error, statement):
    jitted, x = od.jit(failing), od.array(DATA)
    jitted(x.copy(), -5)
    with pytest.raises(error) as caught:
        jitted(x, t)
    assert any(statement in str(e.statement) for e in caught.traceback if e.name == "failing")
    assert x[0] == DATA[0] + 1


def test_explain_shows_passes_and_messages():
    jitted = od.jit(lambda x: x / od.norm(x))
    assert "not run" in od.explain(jitted)
    jitted(od.array(DATA))
    assert od.explain(jitted).count("pass over (6,)") == 2
    assert od.explain(jitted).count("allreduce of 1") == 1
