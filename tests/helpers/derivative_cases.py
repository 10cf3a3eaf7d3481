"""Checking derivatives against finite differences, and random functions to check."""

import numpy as np
from hypothesis import strategies as st

import opdsl as od
from opdsl.derivatives import differentiate


def rosenbrock(x):
    return od.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def slope(function, x, v, step=1e-4):
    """Of `function` at x along v, by central differences of the fourth order."""
    far, near = (function(x + h * v) - function(x - h * v) for h in (2 * step, step))
    return (8 * near - far) / (12 * step)


def check(f, x, plain=None, second=True):
    """Compare with differences of `plain`, which is f on arrays; by default, f on vectors."""
    plain = plain or (lambda array: f(od.vector(array)))
    x = np.asarray(x, float)
    point = differentiate(f, od.vector(x))
    value, gradient = point.value_and_gradient()
    np.testing.assert_allclose(value, plain(x), rtol=1e-12, atol=1e-12)
    assert gradient.layout is od.vector(x).layout
    expected = np.array([slope(plain, x, unit) for unit in np.eye(len(x))])
    margin = 1e-7 * (1 + abs(value) + np.abs(expected).max(initial=0))
    np.testing.assert_allclose(gradient.gather(), expected, atol=margin, equal_nan=False)

    def derived(array):
        return differentiate(f, array).value_and_gradient()[1].gather()

    for v in np.random.default_rng(0).uniform(-1, 1, (2 * second, len(x))):
        expected = slope(derived, x, v)
        margin += 1e-7 * np.abs(expected).max(initial=0)
        found = point.hessian_product(od.vector(v)).gather()
        np.testing.assert_allclose(found, expected, atol=margin, equal_nan=False)


# A random function is source text that runs on arrays and on vectors alike, through NumPy's names.
SIZE = 12
_UNARY = ("np.tanh({})", "np.sin({})", "({}) ** 2", "-({})", "np.logaddexp({}, 0.5)", "({}) * 0.7")
_BINARY = (
    "({} + {})",
    "({} - {})",
    "({} * {})",
    "({} / (2 + np.cos({})))",
    "np.where(mask[:{size}], {}, {})",
)
_REDUCTIONS = ("np.sum({})", "np.mean({})", "np.linalg.norm(2 + np.tanh({}))", "({})[0]")


def _slice(draw, size, length):
    steps = [step for step in (1, 1, -1, 2, -2, 3, 5) if abs(step) * (length - 1) < size]
    step = draw(st.sampled_from(steps))
    span = abs(step) * (length - 1)
    start = draw(st.integers(0, size - 1 - span)) + span * (step < 0)
    stop = start + step * length
    return f"slice({start}, {stop if stop >= 0 else None}, {step})"


def _vector(draw, size, depth):
    if not depth:
        return f"x[{_slice(draw, SIZE, size)}]"

    def inner(length=size):
        return _vector(draw, length, depth - 1)

    kinds = ["binary", "binary", "unary", "slice", "write", "join", "matrix", "number", "array"]
    kind, other = draw(st.sampled_from(kinds)), draw(st.integers(1, size))
    if kind == "unary":
        return draw(st.sampled_from(_UNARY)).format(inner())
    if kind == "slice":
        longer = draw(st.integers(size, SIZE))
        return f"({inner(longer)})[{_slice(draw, longer, size)}]"
    if kind == "write":
        return f"added({inner()}, {_slice(draw, size, other)}, {inner(other)})"
    if kind == "join" and other < size:
        return f"np.concatenate([{inner(other)}, {inner(size - other)}])"
    if kind == "matrix":
        return f"(matrix({size}, {other}) @ ({inner(other)}))"
    if kind == "number":
        return f"({inner()} * {draw(st.sampled_from(_REDUCTIONS)).format(inner(other))})"
    second = f"weights[:{size}]" if kind == "array" else inner()
    return draw(st.sampled_from(_BINARY)).format(inner(), second, size=size)


@st.composite
def sources(draw, depth=2):
    size = draw(st.integers(2, SIZE))
    return f"lambda x: np.dot({_vector(draw, size, depth)}, {_vector(draw, size, depth - 1)})"


def _added(vector, where, value):
    result = vector.copy()
    result[where] += value
    return result


def check_source(source):
    rng = np.random.default_rng(1)
    entries, weights = rng.uniform(-0.5, 0.5, (SIZE, SIZE)), rng.uniform(-1, 1, SIZE)
    names = {"np": np, "added": _added, "weights": weights, "mask": weights > 0}
    on_arrays = eval(source, {**names, "matrix": lambda m, n: entries[:m, :n]})
    traced = eval(source, {**names, "matrix": lambda m, n: od.matrix(entries[:m, :n])})
    check(traced, rng.uniform(-1, 1, SIZE), on_arrays)
