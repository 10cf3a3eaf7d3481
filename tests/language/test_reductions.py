"""Reductions: their values, their exact accumulator, and the same bits everywhere."""

import functools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import long, run_function

import opdsl as od
from opdsl.kernels.runtime import cores


@pytest.mark.parametrize("size", [1, 63, 64, 65, 1024, 16383, 16385, 300_001])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_reductions_have_numpys_values(size, dtype):
    a, b = np.random.default_rng(size).uniform(-1, 2, (2, size)).astype(dtype)
    x, y, orders = od.vector(a), od.vector(b), (0, 1, 2, 3, math.inf, -1, -math.inf)
    with od.fuse():
        got = [od.sum(x), od.dot(x, y), od.min(x), od.max(x), od.any(x > 1.9), od.all(x > -0.9)]
        got += [od.norm(x, order) for order in orders]
    a, b = a.astype(float), b.astype(float)
    expected = [a.sum(), a @ b, a.min(), a.max(), (a > 1.9).any(), (a > -0.9).all()]
    expected += [np.linalg.norm(a, order) for order in orders]
    np.testing.assert_allclose(got, expected, rtol=20 * np.finfo(dtype).eps)


def test_reductions_give_python_numbers_also_of_empty_vectors():
    empty = od.vector([])
    results = od.sum(empty), od.dot(empty, empty), od.norm(empty), od.norm(empty, math.inf)
    assert [(type(result), result) for result in results] == [(float, 0)] * 4
    assert od.any(empty) is False
    assert od.all(empty) is True


@pytest.mark.parametrize("size", [2, 70, 40_000])
@pytest.mark.parametrize("nan", [math.nan, -math.nan])
def test_nan_wins_wherever_it_sits(size, nan):
    for place in (0, 1, size // 2, size - 1):
        x = od.vector(np.where(np.arange(size) == place, nan, 5))
        assert np.isnan([od.max(x), od.min(x), od.sum(x), od.norm(x, math.inf)]).all()


def test_infinities():
    both, low = od.vector([math.inf, 1, -math.inf]), od.vector([-math.inf, -math.inf])
    assert math.isnan(od.sum(both))
    assert (od.max(both), od.min(both)) == (math.inf, -math.inf)
    assert od.sum(low) == od.max(low) == -math.inf
    assert od.sum(od.vector([1.7e308, 1.7e308])) == od.norm(od.vector([1e308] * 9), 0.5) == math.inf


finite = st.floats(allow_nan=False, allow_infinity=False)


@settings(max_examples=400)
@given(st.lists(finite, max_size=10), st.lists(st.floats(-1e300, 1e300), max_size=10))
def test_block_sums_are_added_exactly(cancelling, terms):
    x = od.vector([*cancelling, *terms, *(-value for value in cancelling)])  # blocks of one entry
    assert od.sum(x) == math.fsum(terms) == float(sum(map(Fraction, terms)))


@pytest.mark.parametrize(
    "terms", [[1, 2**-53], [1 + 2**-52, 2**-53], [1, 2**-53, 5e-324], [-1, 2**-54, 5e-324]]
)
def test_ties_round_once(terms):
    assert od.sum(od.vector(terms)) == math.fsum(terms)


def test_a_slice_that_fits_no_blocks_is_summed_exactly():
    random = np.random.default_rng(0)
    values = random.normal(size=9000) * 10 ** random.uniform(-30, 30, 9000)
    assert od.sum(od.vector(values)[::3]) == math.fsum(values[::3])


def print_bits(threads):
    cores.thread_count.cache_clear()
    cores._affinity = cores._quota = lambda *_: 64  # threads even where ranks fill the cores
    assert cores.thread_count() == threads
    for size in (7, 1000, 16385, 400_003):
        random = np.random.default_rng(size)
        x, y = (
            od.vector(random.normal(size=size) * 10 ** random.uniform(-3, 3, size)) for _ in "xy"
        )
        both = od.concatenate([x, od.vector(x.gather()[:99], layout="replicated"), y])
        parts = x, x[3:-2], x[1::2], x[::3], x[::-1], x[-2::-4], both, both[5:-3]
        reductions = [functools.partial(od.sum, part) for part in parts]
        reductions += [functools.partial(od.dot, x[1:], y[:-1]), functools.partial(od.max, x)]
        reductions += [functools.partial(od.sum, od.tanh(x) * y)]
        alone = [reduction().hex() for reduction in reductions]
        with od.fuse():
            fused = [reduction() for reduction in reductions]
        assert [number.hex() for number in fused] == alone
        assert x.layout.comm.collect(alone) == [alone] * od.num_ranks()
        od.print(*alone)


@pytest.mark.parametrize("others", [[(1, 2), (3, 1)], long([(2, 1), (2, 2), (4, 1)])], ids=str)
def test_the_same_bits_on_any_number_of_ranks_and_threads(others):
    outputs = {
        run_function(print_bits, threads, ranks=ranks, env={"OPDSL_NUM_THREADS": threads}).stdout
        for ranks, threads in [(1, 1), *others]
    }
    assert [output.count("0x") for output in outputs] == [44]
