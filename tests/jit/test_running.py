"""Compiled calls as they run: their counts, signals, threads, ranks and memory."""

import contextlib
import gc
import math
import os
import random
import signal
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import long, run_function

import opdsl as od
from opdsl.graph import plans
from opdsl.graph.traces import Plain
from opdsl.jitting import signals


def relax(x, t, turns):
    for _ in range(turns):
        x = 0.5 * x + t
        if od.norm(x, math.inf) > od.sum(x):
            t = -t
    return x


def poke(x, picks, t):
    for k in range(4):
        x[k] = x[k + 1] * t
        np.add.at(x, picks, x[picks])
    return x[-1]


def python_calls(function, *arguments):
    names = []
    sys.setprofile(lambda frame, event, _: event == "call" and names.append(frame.f_code.co_name))
    try:
        function(*arguments)
    finally:
        sys.setprofile(None)
    return [name for name in names if name != "__call__"]


def test_new_numbers_and_lengths_compile_nothing():
    jitted = od.jit(relax)
    jitted(od.ones(10), 1.0, 2)
    before = od.counters()
    found = [jitted(od.ones(n), 1 / n, n % 7) for n in (10, 11, 500, 3000)]
    assert (od.counters() - before).compilations == 0
    for x in found:
        assert x.tolist() == relax(od.ones(len(x)), 1 / len(x), len(x) % 7).tolist()


def test_no_python_runs_between_entry_and_return():
    x, picks = od.array(np.ones(8)), od.array([1, 1, -2])
    for function, arguments in (relax, (x, 1.0, 5)), (poke, (x, picks, 0.5)):
        jitted = od.jit(function)
        jitted(*arguments), jitted(*arguments)
        assert python_calls(jitted, *arguments) == []


def on_ranks(plain_rank):
    if od.rank() == plain_rank:
        os.environ["OPDSL_JIT"] = "0"
    jitted, x = od.jit(relax), od.array(np.linspace(-9, 5, 11))
    before = od.counters()
    found = jitted(x, 0.25, 50)
    assert (od.counters() - before).allreduces == 100
    assert found.tolist() == relax(x, 0.25, 50).tolist()
    assert bool(python_calls(jitted, x, 0.25, 5)) == (od.rank() == plain_rank)
    with od.profile() as profile:
        jitted(x, 0.25, 5)
    rows = profile.as_dict()["collectives"]
    assert sum(row["calls"] for row in rows if row["name"] == "reduction") == 10


@pytest.mark.parametrize(("ranks", "plain_rank"), [(2, 1), long(3, None)])
def test_messages_are_compiled_and_those_of_plain_code(ranks, plain_rank):
    run_function(on_ranks, plain_rank, ranks=ranks)


AGAIN = 5  # seconds
may_drop = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


@contextlib.contextmanager
def alarm(seconds, handler):
    """Python drops an exception in a weak reference's callback, so the alarm comes again."""
    earlier = signal.signal(signal.SIGALRM, handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, seconds, AGAIN)
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)


def out_of_time(*_):
    raise ValueError("out of time")  # as a statement might


def sorting(x, t, turns):
    for _ in range(turns):
        x = np.sort(x)  # Python runs in it, and so does a handler
    return x


@may_drop
@pytest.mark.parametrize("function", [relax, sorting])
@pytest.mark.parametrize(
    ("handler", "error"),
    [(signal.default_int_handler, KeyboardInterrupt), (out_of_time, ValueError)],
)
def test_signals_reach_a_long_loop(function, handler, error):
    x = od.array(np.arange(9.0))
    expected = od.jit(function)(x, 1.0, 3).tolist()
    late = 0
    for k in range(1, 12):  # the early ones come while it is translated
        jitted, began = od.jit(function), time.monotonic()
        with pytest.raises(error), alarm(1e-5 * 2**k, handler):
            jitted(x, 1.0, 10**15)
        late += time.monotonic() - began > AGAIN
        assert jitted(x, 1.0, 3).tolist() == expected
        assert type(od.sum(x)) is float
    assert late <= 1


def test_a_handlers_error_is_not_taken_for_a_statements():
    with signals.suppress(ValueError):
        int("x")
    timed = alarm(1e-2, out_of_time)
    with pytest.raises(ValueError, match="out of time"), timed, signals.suppress(ValueError):
        time.sleep(1)


@may_drop
def test_an_interrupt_never_leaves_fuse_open():
    x, d, moments = od.vector(np.arange(50.0)), od.zeros(50), random.Random(0)

    def step():
        with od.fuse():
            d[:] = 2 * x
            od.dot(d, x)

    step(), od.sum(x)
    for _ in range(500):
        moment = moments.uniform(1e-5, 3e-4)
        with pytest.raises(KeyboardInterrupt), alarm(moment, signal.default_int_handler):
            while True:
                step()
        assert type(total := od.sum(x)) is float and total == 1225


def test_threads_share_a_function():
    jitted, x = od.jit(relax), od.array(np.linspace(-9, 5, 11))
    steps = [k / 8 for k in range(12)]
    with ThreadPoolExecutor(4) as threads:
        found = list(threads.map(lambda t: jitted(x, t, 600).tolist(), steps))
    assert found == [od.jit(relax)(x, t, 600).tolist() for t in steps]


def growth(turn, count):
    """In bytes, after a warm-up."""
    tracemalloc.start()
    try:
        sizes = []
        for turns in count // 10, count:
            for _ in range(turns):
                turn()
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    return sizes[1] - sizes[0]


@pytest.mark.parametrize("count", [5000, long(100_000)])
def test_calls_leak_nothing(count):
    @od.jit
    def step(x, t):
        return [relax(x, t, 2), x], {"t": t + 1}, x[1:]

    x, t = od.ones(10), math.sqrt(2)
    step(x, t)
    gc.collect()
    before = sys.getrefcount(x), sys.getrefcount(t)
    assert growth(lambda: step(x, t), count) < 4000
    assert (sys.getrefcount(x), sys.getrefcount(t)) == before


@pytest.mark.long
@pytest.mark.parametrize("reduces", [True, False])
def test_plain_code_that_branches_stops_compiling(reduces):
    choices, g = random.Random(0), od.vector(np.linspace(0, 1, 20))
    plans._spent.clear()

    def turns(x, count):
        for _ in range(count):
            r = choices.random()
            x = x - 1e-3 * g if r < 0.4 else od.maximum(x, 0.1 * g) if r < 0.8 else 0.999 * x
            if reduces:
                od.dot(x, x)
        return x

    x = turns(g, 5000)
    before = od.counters()
    turns(x, 100_000 if reduces else 20_000)
    assert (od.counters() - before).compilations == 0
    assert len(Plain.graph.nodes) < 100 if reduces else len(Plain.graph.nodes) < 60_000
