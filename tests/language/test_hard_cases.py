"""Loops that keep changing, interrupts, and the way that a derivative meets plain arrays."""

import numpy as np
import pytest
from interpreter import interpreted
from support import run_python

import opdsl as od


@pytest.mark.long
def test_a_loop_that_branches_at_random_stops_compiling(tmp_path):
    program = """
        import numpy as np, opdsl as od
        rng = np.random.default_rng(0)
        x, g = od.vector(rng.random(1000)), od.vector(rng.random(1000))
        for _ in range(2):
            before = od.counters()
            for r in rng.random(100):
                x = x - 1e-3 * g if r < 0.4 else od.maximum(x, 0.1 * g) if r < 0.8 else 0.999 * x
                od.dot(x, x)
            print((od.counters() - before).compilations)
    """
    first, second = map(int, run_python(program, env={"OPDSL_CACHE_DIR": tmp_path}).stdout.split())
    assert first > 0 and second <= 5


def test_an_interrupt_leaves_no_block_open():
    run_python("""
        import random, signal
        import opdsl as od

        signal.signal(signal.SIGALRM, signal.default_int_handler)  # what Ctrl-C does
        x, d = od.vector(range(50)), od.zeros(50)

        def step():
            with od.fuse():
                d[:] = 2 * x
                return od.dot(d, x)

        step(), od.sum(x), random.seed(0)
        for _ in range(300):
            try:
                signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-4, 1e-3))
                for _ in range(10**5):
                    step()
            except KeyboardInterrupt:
                pass
            assert type(od.sum(x)) is float and step() == 80850
    """)


def test_a_view_of_a_plain_array_follows_what_a_traced_function_writes():
    work = od.zeros((2, 3))
    row = work[1]

    def f(x):
        work[:] = x * np.array([[1.0], [2.0]])
        return od.sum(row**2)

    with interpreted():
        assert list(od.grad(f)([1, 2, 3])) == [8, 16, 24] and list(row) == [2, 4, 6]
