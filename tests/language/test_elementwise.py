"""Every elementwise operation against NumPy, and functions of the user's own."""

import itertools
import math

import numpy as np
import pytest
from support import run_python

import opdsl as od
from opdsl.graph.operations import BY_UFUNC

SPECIAL = [0.0, 5e-324, 1e-300, 1e-40, 1e-9, 0.1, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 8.0, 90.0, 709.7]
SPECIAL += [745.0, 1e17, 3e38, 1.7e308, math.inf]
SPECIAL = [*SPECIAL, *(-value for value in SPECIAL), math.nan]
SCALE = 2.0


def pairs(dtype):
    with np.errstate(all="ignore"):
        return np.array(list(itertools.product(SPECIAL, repeat=2))).T.astype(dtype)


def defined(ufunc, arrays):
    try:
        with np.errstate(all="ignore"):
            return ufunc(*arrays[: ufunc.nin])
    except TypeError:
        return None


@pytest.mark.parametrize("dtype", ["float64", "float32", "bool"])
def test_every_ufunc_has_numpys_values_and_type(dtype):
    arrays = pairs(dtype)
    vectors = [od.vector(array) for array in arrays]
    expected = {ufunc: defined(ufunc, arrays) for ufunc in BY_UFUNC}
    with od.fuse():
        got = {f: f(*vectors[: f.nin]).copy() for f in BY_UFUNC if expected[f] is not None}
    for ufunc in BY_UFUNC.keys() - got.keys():
        with pytest.raises(TypeError, match="not defined for"):
            ufunc(*vectors[: ufunc.nin])
    wrong = {}
    for ufunc, result in got.items():
        want, have = expected[ufunc], result.gather()
        if want.dtype.kind == "i":  # we have no integers, and NumPy's give 0 for a division by 0
            want = np.where(np.isfinite(have), want, have)
        elif want.dtype != np.float16:
            assert have.dtype == want.dtype, ufunc
        info = np.finfo(want.dtype if want.dtype.kind == "f" else float)
        slack = info.eps if ufunc is np.logaddexp else info.smallest_subnormal  # its terms cancel
        with np.errstate(all="ignore"):
            same = np.isclose(have, want, 4 * info.eps, slack, equal_nan=True)
        if ufunc not in (np.maximum, np.minimum, np.fmax, np.fmin):  # either zero may win
            same &= (want != 0) | (np.signbit(want) == np.signbit(have))
        if not same.all():
            wrong[ufunc] = np.array([*arrays, have, want]).T[~same][:4].tolist()
    assert not wrong, str(wrong)


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="no wider float to compare with")
def test_exp_log_and_their_relatives_are_within_three_last_places():
    random = np.random.default_rng(0)
    magnitudes = np.concatenate([
        10 ** random.uniform(-320, 308, 50_000),
        10 ** random.uniform(-18, 3, 50_000),
        random.uniform(0, 3, 100_000),
        random.uniform(700, 750, 10_000),
        1 + random.normal(size=10_000) * 1e-7,
    ])  # fmt: skip
    values = np.concatenate([magnitudes, -magnitudes])
    x = od.vector(values)
    with od.fuse():
        functions = np.exp, np.expm1, np.log, np.log1p, np.log2, np.log10, np.tanh
        results = {function: function(x).copy() for function in functions}
        results[lambda v: np.logaddexp(v, 0)] = np.logaddexp(x, 0).copy()
    for function, result in results.items():
        with np.errstate(all="ignore"):
            exact = function(values.astype(np.longdouble))
            nearest, got = exact.astype(float), result.gather()
            error = abs(got - exact) / np.spacing(abs(nearest))
        finite = np.isfinite(nearest)
        np.testing.assert_array_equal(got[~finite], nearest[~finite])
        assert error[finite].max() <= 3, function


def test_logarithms_of_whole_powers_are_whole():
    exponents = np.arange(-20.0, 23)
    with od.fuse():
        tens = od.log10(od.vector([float(f"1e{k:.0f}") for k in exponents])).copy()
        twos = od.log2(od.vector(2**exponents)).copy()
    assert list(tens) == list(twos) == list(exponents)


def test_powers_with_kernels_of_their_own_are_numpys():
    values = np.array(SPECIAL)
    x, exponents = od.vector(values), [0.5, 1, 2, -1, 3, 4, 0, -2.5]
    with od.fuse():
        results = [(x**exponent).copy() for exponent in exponents]
    for exponent, result in zip(exponents, results, strict=True):
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(result, values**exponent, rtol=1e-15)


def test_nan_and_infinity_survive_fusion():
    with od.fuse():
        finite = od.isfinite(od.vector([1, math.nan, math.inf]) * 1.0).copy()
        clipped = od.clip(od.vector([2, math.nan, -math.inf]), -math.inf, math.inf).copy()
    assert list(finite) == [True, False, False]
    np.testing.assert_array_equal(clipped, [2, math.nan, -math.inf])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "other",
    [2, 2.0, True, np.float32(2), np.float64(2), np.int64(2), np.array(2.0), np.ones(2, "f4")],
)
def test_result_types_are_numpys(dtype, other):
    array = np.ones(2, dtype)
    x = od.vector(array)
    assert (x * other).dtype == (other * x).dtype == (array * other).dtype
    assert od.where(x > 0, x, other).dtype == np.where(array > 0, array, other).dtype


def test_functions_of_plain_numbers_give_plain_numbers():
    results = od.sqrt(4.0), od.clip(5.0, 0.0, 2.0), od.where(False, 1.0, 2.0)
    assert [(type(result), result) for result in results] == [(float, 2.0)] * 3
    assert math.isnan(od.log(-1.0))


def test_a_users_function_fuses_like_a_built_in_one():
    def half_square(r):
        return 0.5 * r * r

    @od.elementwise
    def huber(r, delta=1.0):
        return half_square(r) if abs(r) <= delta else delta * (abs(r) - 0.5 * delta)

    x, before = od.vector([0.25, -1.5]), od.counters()
    assert od.sum(huber(2 * x)) == 2.625
    assert (od.counters() - before).passes == 1
    assert od.sum(huber(2 * x, delta=4)) == 4.625
    assert huber(-3.0) == 2.5


def test_a_users_test_gives_a_mask():
    @od.elementwise
    def is_whole(value) -> bool:
        return value == math.floor(value)

    mask = is_whole(od.vector([1.0, 1.5]))
    assert mask.dtype == bool
    assert list(mask) == [True, False]


def test_a_users_function_sees_its_globals_as_they_were_at_the_call(monkeypatch):
    scaled = od.elementwise(lambda value: SCALE * value)
    x = od.vector([1.0])
    early = scaled(x)
    monkeypatch.setitem(globals(), "SCALE", 5.0)
    assert list(early + 10 * scaled(x)) == [52.0]


def test_a_users_function_keeps_a_table_as_it_was_at_the_call():
    table = np.array([1.0, 2.0])
    looked_up = od.elementwise(lambda index: table[int(index)])
    x = od.vector([1.0])
    early = looked_up(x)
    table[1] = 5.0
    assert list(early + 10 * looked_up(x)) == [52.0]


def test_a_users_function_may_have_any_name_and_keyword_parameters():
    def select(value, *, shift=1.0):
        return value + shift

    shifted, x = od.elementwise(select), od.vector([1.0])
    assert list(shifted(x) + shifted(x, shift=10.0)) == [13.0]
    assert shifted(1.0, shift=2.0) == 3.0
    assert list(od.elementwise(lambda value, unused: 2 * value)(x, x)) == [2.0]


def test_a_function_that_cannot_be_compiled_is_named_with_its_place():
    @od.elementwise
    def opens(value):
        return open(value)

    with pytest.raises(od.Error, match=r"opens \(.*test_elementwise.py, line \d+\)") as caught:
        opens(od.vector([1.0]))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("function", [lambda v: (v, v), lambda v: np.ones(3).sum(), lambda *v: 1])
def test_functions_of_an_unfit_kind_are_refused(function):
    with pytest.raises(od.Error):
        od.elementwise(function)(od.vector([1.0]))


def test_a_function_of_too_many_parameters_is_refused():
    function = eval(f"lambda {', '.join(f'p{k}' for k in range(33))}: p0")
    with pytest.raises(od.Error, match="33 parameters"):
        od.elementwise(function)


def test_a_users_function_that_raises_gives_an_error_and_spares_other_statements():
    @od.elementwise
    def checked(value):
        if value < 0:
            raise ValueError
        return value

    x, y = od.vector([-1.0]), od.vector([1.0, 2.0])
    with pytest.raises(od.Error, match="raised"), od.fuse():
        total = od.sum(checked(x))
        doubled = (y + y).copy()
    assert list(doubled) == [2.0, 4.0]
    with pytest.raises(od.Error, match="never computed"):
        float(total)


def test_no_built_in_function_needs_numba_once_it_is_cached():
    source = """
        import sys, numpy as np, opdsl as od
        from opdsl.graph.operations import BY_UFUNC
        x, y = od.vector([1.0]), od.vector([2.0])
        with od.fuse():
            kept = [f(*[x, y][: f.nin]).copy() for f in BY_UFUNC if "d" in "".join(f.types)]
        print("numba" in sys.modules)
    """
    run_python(source)
    assert run_python(source).stdout == "False\n"
