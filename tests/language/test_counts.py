"""What the language costs: passes, allreduces, compilations and memory."""

import contextlib
import math
import tracemalloc

import numpy as np

import opdsl as od
from opdsl.graph import plans
from opdsl.kernels.compiler import linker


@contextlib.contextmanager
def counted():
    """Afterwards the counters, the new `kernels` (compiled or loaded) and the `peak` of bytes."""
    used, kernels, before = {}, len(linker._addresses), od.counters()
    tracemalloc.start()
    try:
        yield used
        used["peak"] = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    used.update((od.counters() - before)._asdict(), kernels=len(linker._addresses) - kernels)


def new_kernels(work):
    before = len(linker._addresses)
    work()
    return len(linker._addresses) - before


def vectors(count, size=100):
    return [od.vector(row) for row in np.random.default_rng(0).normal(size=(count, size))]


def test_a_step_takes_one_pass_one_allreduce_and_no_temporary():
    def step(size):
        x, g, d = vectors(3, size)

        def run():
            with od.fuse():
                d[:] = od.clip(x - 0.5 * g, -1.0, 1.0) - x
                od.dot(g, d), od.norm(d, math.inf)
                x.__iadd__(0.25 * d)
            d[:] = d + 2.0 * x - 3.0 * g
            d[1:] += x[1:]

        return run

    step(300_000)()
    run = step(300_001)  # another length, so that no spare storage hides an allocation
    with counted() as used:
        run()
    assert (used["passes"], used["allreduces"], used["kernels"]) == (3, 1, 0)
    assert used["peak"] < 100_000


def test_fuse_splits_where_a_statement_needs_a_finished_reduction():
    x, y = vectors(2)
    before = od.counters()
    with od.fuse():
        ratio = od.sum(x) / od.sum(y)
        y[:] = ratio * x
        od.sum(y)
    assert (od.counters() - before)[:2] == (2, 2)


def test_reductions_of_unlike_lengths_share_an_allreduce():
    x, y, before = od.vector([1, 2]), od.vector([3, 4, 5]), od.counters()
    with od.fuse():
        results = od.sum(x), od.max(y), od.max(x)
    assert results == (3, 5, 2)
    assert (od.counters() - before)[:2] == (2, 1)


def test_statements_share_subexpressions(monkeypatch):
    from opdsl.kernels.fused import codegen

    sources, generate = [], codegen.generate
    monkeypatch.setattr(codegen, "generate", lambda *a: sources.append(generate(*a)) or sources[-1])
    x, y = vectors(2)
    with od.fuse():
        y[:] = od.cos(3.0 * x) - y
        od.sum(od.cos(3.0 * x))
    assert [source.text.count("cos") for source in sources] == [1]


def test_scalars_and_lengths_never_recompile():
    def update(a, b, size):
        w, x, y, z = vectors(4, size)
        z[:] = w + a * x - b * y
        np.testing.assert_array_equal(z, w.local + a * x.local - b * y.local)

    update(2.0, 3.0, 5)
    cases = [(2.0, 2.0, 5), (0, 1, 0), (-0.0, 0.0, 9), (math.nan, 1e300, 2000)]
    assert new_kernels(lambda: [update(*case) for case in cases]) == 0


def test_scalars_that_happen_to_be_equal_compile_a_bounded_number_of_variants():
    (x,) = vectors(1)
    od.sum(x)
    array = x.gather()

    def work():
        for factors in np.random.default_rng(0).choice([1.0, 2.0, 3.0], (60, 5)).tolist():
            a, b, c, d, e = (factor * x for factor in factors)
            assert od.sum(a + b + c + d + e) == od.sum(od.vector(sum(f * array for f in factors)))

    assert new_kernels(work) <= 3


def test_rebinding_in_a_loop_compiles_few_kernels_in_bounded_memory():
    size = 20_011
    x, g, h = vectors(3, size)
    expected = x.gather()

    def descend(steps):
        nonlocal x
        for step in range(1, steps):
            g[:] = h * float(step)
            x = x - (1 / (step + 0.5)) * g
            expected[:] -= (1 / (step + 0.5)) * (h.local * step)

    assert new_kernels(lambda: descend(30)) <= 12
    with counted() as used:
        descend(300)
    assert used["kernels"] == 0
    assert used["peak"] < 8 * 8 * size
    np.testing.assert_array_equal(x, expected)


def test_a_huge_expression_is_cut():
    x, total = od.vector([1.0, 2.0]), od.zeros(2)
    before, kernels = od.counters(), len(linker._addresses)
    for k in range(2000):
        total = total + (k + 0.5) * x
    assert list(total) == [2e6, 4e6]
    assert 2 <= (od.counters() - before).passes <= 200
    assert len(linker._addresses) - kernels <= 8


def test_a_very_long_block_is_cut_but_keeps_to_one_allreduce():
    x, before = od.vector([0.0, 0.0]), od.counters()
    with od.fuse():
        sums = []
        for _ in range(320):
            x += 1.0
            sums.append(od.sum(x))
        total = sum(sums)
    assert (sums, total) == (list(range(2, 642, 2)), 320 * 321)
    assert (od.counters() - before)[:2] == (10, 1)


def test_a_new_length_is_not_planned_again(monkeypatch):
    def check(n, m):
        a, b, c = np.linspace(1, 2, n), np.linspace(-1, 3, n), np.linspace(0, 1, m)
        x, y, z = (od.vector(v) for v in (a, b, c))
        with od.fuse():
            step, other = x - 0.375 * y, od.exp(z) * z
            dot, largest = od.dot(step, x), od.sum(other)
        assert np.allclose([float(dot), float(largest)], [(a - 0.375 * b) @ a, np.exp(c) @ c])
        assert np.allclose(step.gather(), a - 0.375 * b)
        assert np.allclose(other.gather(), np.exp(c) * c)

    for n, m in (7, 5), (6, 6), (1, 4), (0, 3):
        check(n, m)
    monkeypatch.setattr(plans, "Schedule", None)
    for n, m in (2, 3), (100_003, 17), (31, 200_000), (9, 9), (1, 77), (0, 8):
        check(n, m)
