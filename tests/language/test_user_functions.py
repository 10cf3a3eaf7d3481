"""`od.elementwise` means what Python means, or refuses."""

import itertools
import math
import random
import types

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import opdsl as od

TABLE, GRID, RATES = np.array([4.0, 6.0, 9.0]), np.arange(6.0).reshape(2, 3), [1, 2.5, 4]
EDGES = [-3.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0, 3.0, 40.0, 64.0, 1e10, 1e300, math.inf, math.nan]


def compare(function, points):
    """Gives the points at which the compiled function refuses, though Python has a value."""
    compiled, refused = od.elementwise(function), []
    for point in points:
        try:
            expected = float(function(*point))
        except (ArithmeticError, IndexError, ValueError, UnboundLocalError):
            expected = None
        try:
            (found,) = compiled(od.vector(point[:1]), *point[1:]).gather()
        except od.Error as error:
            assert "raised" in str(error)
            refused += [point] * (expected is not None)
        else:
            assert expected is not None or not math.isfinite(found), point
            assert expected is None or found == pytest.approx(expected, nan_ok=True), point
    return refused


def of_floats(x, case):
    if case == 0:
        return sum((2**-1, 2 ** int(min(x, 100)), 10 ** (1 - int(min(max(x, -9), 9)))))
    if case == 1:
        return TABLE[int(x)] + GRID[1, int(x)] + RATES[int(x)] + [1, 0.5, 3][int(x)]
    if case == 2:
        return max(x, 1.0) + 2 * max(1.0, x)
    if case == 3:
        return min(1, x, 2.0)
    if case == 4:
        return np.where(x > 0, x, 0) + np.clip(x, 0.0, 1) + np.clip(x, None, 2.0)
    if case == 5:
        return np.interp(x, [0, 0.5, 2], TABLE) + np.interp(x, RATES, TABLE, right=-1.0)
    if x > 1:
        value = x
    return value


def test_powers_tables_extremes_and_numpys_functions():
    assert compare(of_floats, itertools.product(EDGES, range(7))) == []


def of_integers(x, case):
    k, product = math.floor(x), 1
    if case == 0:
        for factor in range(1, min(k, 99) + 1):
            product *= factor
        return product % 1001
    if case == 1:
        return 3 ** min(k, 99) % 7
    if case == 2:
        return 2 ** -min(k, 99)
    return (1 << min(k, 99)) % 5 if case == 3 else 7 // k


def test_integers_are_exact_or_refused():
    refused = compare(of_integers, itertools.product(EDGES, range(5)))
    assert all(x >= 40 or (case == 1 and x < 0) for x, case in refused)
    assert compare(lambda x: TABLE[2 ** int(x)], [(0.0,), (1.0,), (2.0,)]) == []


INTEGERS = st.recursive(
    st.sampled_from(["k", "k", "1", "3", "-2", "2**31", "round(x)", "(1 * (x > 0))"]),
    lambda n: (
        st.builds("({} {} {})".format, n, st.sampled_from([*"+-*%&", "//", ">>"]), n)
        | st.builds("({} {} min(abs({}), 70))".format, n, st.sampled_from(["**", "<<"]), n)
        | st.builds("({} if {} < x else {})".format, n, n, n)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), n, n)
    ),
    max_leaves=4,
)
FORMULAS = st.builds(
    str.format, st.sampled_from(["{}", "x * {}", "TABLE[+{}]", "2 ** -({} % 9)"]), INTEGERS
)


@settings(max_examples=3, phases=[Phase.generate])  # each step of shrinking would compile
@given(st.lists(FORMULAS, min_size=6, max_size=6, unique=True))
def test_random_formulas_agree_with_python(formulas):
    cases = "".join(f"    if case == {n}: return 1.0 * {f}\n" for n, f in enumerate(formulas))
    exec(f"def f(x, case):\n    k = int(x)\n{cases}    return 0.0", found := {"TABLE": TABLE})
    points = list(itertools.product(EDGES[:11], range(len(formulas))))
    assert len(compare(found["f"], points)) < len(points) / 2


def test_a_helper_may_be_called_through_its_module_and_is_differentiated():
    losses = types.ModuleType("losses")
    exec("import numpy as np\nC = 2.0\ndef of(r): return C * np.clip(r, 0, 3) ** 2", vars(losses))
    loss, x = od.elementwise(lambda r: losses.of(r)), od.vector([1.0, 5.0])
    early, losses.C = loss(x), 1.0
    assert list(early + loss(x)) == [3, 27]
    assert list(od.grad(lambda x: od.sum(loss(x)))(x)) == [2, 0]


def guarded(x):
    try:
        return 1 / x
    except Exception:
        return 0.0


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x + np.random.random(), "seed"),
        (lambda x: x + random.gauss(0, 1), "seed"),
        (guarded, "cannot catch"),
    ],
)
def test_what_would_mean_something_else_is_refused(function, cause):
    with pytest.raises(od.Error, match=cause):
        od.elementwise(function)(od.vector([0.0]))
