"""The decorator never changes a result: random functions, run in four ways."""

import contextlib
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from interpreter import interpreted
from support import call_on_ranks, long
from written_programs import LENGTH, imported, source_of

import opdsl as od
from opdsl.graph.pending import known

# What the manual says about variables that differ between the ways through a function.
LIMITS = "is another one on some ways", "a view", "a slice depends on a number"
ON_SEVERAL_RANKS = "waits in od.fuse()", "layout of an array"


def leaves(value):
    if isinstance(value, dict):
        value = list(value.values())
    return [x for item in value for x in leaves(item)] if type(value) in (list, tuple) else [value]


def entries(x):
    return x.tolist() if isinstance(x, np.ndarray) else x.gather().tolist()


def observed(values):
    """The values, which arrays are the same object, and what a write to each of them reaches."""
    arrays = [x for x in values if np.ndim(x)]
    numbers = [known(x) for x in values if not np.ndim(x)]
    before = [entries(x) for x in arrays]
    for k, x in enumerate(arrays):
        x += 100.0 * 2**k
    same = [[x is y for y in arrays] for x in arrays]
    return (numbers, before, same, [entries(x) for x in arrays]), [type(x) for x in numbers]


def outcomes(module, seed, array, wrapped):
    """Of some calls, between which everything outside changes."""
    rng = np.random.default_rng(seed)
    module.fuse = contextlib.nullcontext if array is np.array else od.fuse
    f, change = module.make(None, None)
    f, found, sent = wrapped(f), [], []
    for turn in range(4):
        arrays = [array(rng.integers(-3, 4, LENGTH) * 1.0) for _ in range(7)]
        if turn == 2:
            arrays[rng.integers(3)] = arrays[rng.integers(7)]
        if turn == 3 and seed % 3 == 0:
            arrays[1] = arrays[0][::-1]
        x, y, first, module.G, enclosed, module.box.array, module.table["array"] = arrays
        s, second, module.c, number, module.box.number = (rng.integers(-2, 4, 5) * 1.0).tolist()
        change(enclosed, number)
        before = od.counters()
        result = f(x, y, (first, second), s, n=int(rng.integers(5)))
        sent.append((od.counters() - before).allreduces)
        found.append(observed(leaves([result, arrays])))
    return found, sent


def fused(f):
    def call(*arguments, **options):
        with od.fuse():
            return f(*arguments, **options)

    return call


def check(seed, folder):
    """Gives whether the function was compiled."""
    source = source_of(seed)
    module = imported(Path(folder) / f"program_{seed}.py", source)
    expected, _ = outcomes(module, seed, np.array, lambda f: f)
    plain, sent = outcomes(module, seed, od.array, lambda f: f)
    assert [values for values, _ in plain] == [values for values, _ in expected], source
    assert outcomes(module, seed, od.array, fused)[0] == plain, source
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jitted, jitted_sent = outcomes(module, seed, od.array, od.jit)
    assert jitted == plain, source
    # On one rank, where nothing is sent, a branch ends the wait of a fuse() block's totals.
    assert jitted_sent == sent or (od.num_ranks() == 1 and "with fuse" in source), source
    if od.num_ranks() > 1:  # the ranks would block, or end the job, if their messages differed
        with warnings.catch_warnings(action="ignore"):
            mixed = outcomes(module, seed, od.array, od.jit if od.rank() else lambda f: f)
        assert mixed == (plain, sent), source
    limits = LIMITS + ON_SEVERAL_RANKS * (od.num_ranks() > 1)
    for warning in caught:
        assert any(limit in str(warning.message) for limit in limits), (warning.message, source)
    return not caught


def check_many(count, loops_are_compiled=False):
    compiled = []

    def check_one(seed):
        compiled.append(check(seed, folder))

    engine = contextlib.nullcontext() if loops_are_compiled else interpreted()
    with tempfile.TemporaryDirectory() as folder, engine:
        if od.num_ranks() == 1:
            settings(max_examples=count)(given(st.integers(0, 2**32))(check_one))()
        else:  # Hypothesis would draw other seeds on each rank
            for seed in range(1, count + 1):
                check_one(seed)
    assert sum(compiled) > 0.3 * len(compiled)


@pytest.mark.parametrize(
    ("ranks", "count"), [(1, 12), (2, 3), long(1, 500), long(2, 100), long(3, 40)]
)
def test_random_functions(ranks, count):
    call_on_ranks(check_many, count, ranks=ranks)


@pytest.mark.long
def test_random_functions_with_compiled_loops():
    check_many(6, loops_are_compiled=True)
