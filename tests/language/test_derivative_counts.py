"""What derivatives cost: passes, allreduces, products, compilations and memory."""

import tracemalloc

import numpy as np
from derivative_cases import rosenbrock
from support import run_function
from test_counts import new_kernels

import opdsl as od
from opdsl.derivatives import differentiate

RNG = np.random.default_rng(0)


def cost(action):
    before = od.counters()
    action()
    used = od.counters() - before
    return used.passes, used.allreduces


def test_a_separable_function_takes_one_pass():
    x, w = od.vector(RNG.normal(size=100)), od.vector(RNG.normal(size=100))
    point = differentiate(lambda x: od.dot(w, x**4) + od.norm(x - 1) ** 2, x)
    assert cost(point.value_and_gradient) == (1, 1)
    assert cost(lambda: (point.value, point.gradient)) == (0, 0)
    assert cost(lambda: point.hessian_product(w)) == (1, 0)


def test_nothing_is_computed_until_it_is_read():
    x = od.vector(RNG.normal(size=100))
    assert cost(lambda: differentiate(rosenbrock, x)) == (0, 0)
    assert cost(lambda: differentiate(rosenbrock, x).value) == (1, 1)
    assert cost(lambda: differentiate(rosenbrock, x).gradient) == (3, 0)  # two are single entries


def test_products_are_shared(monkeypatch):
    A = od.matrix(RNG.normal(size=(5, 8)))
    x, calls = od.vector(RNG.normal(size=8)), []
    multiply = od.Matrix.product_into

    def counted(self, x, out, transposed):
        calls.append("A.T" if transposed else "A")
        return multiply(self, x, out, transposed)

    monkeypatch.setattr(od.Matrix, "product_into", counted)
    point = differentiate(lambda x: od.sum(od.logaddexp(0, A @ x)) + od.sum(A @ x), x)
    assert point.value and calls == ["A"]
    assert len(point.gradient) and calls == ["A", "A.T"]
    point.hessian_product(x)
    calls.clear()
    assert cost(lambda: point.hessian_product(x))[0] == 1 and calls == ["A", "A.T"]


def test_new_points_numbers_and_lengths_compile_nothing():
    def solve(size, weight):
        x = od.vector(RNG.normal(size=size))
        for _ in range(3):
            x -= 1e-4 * od.grad(lambda x: weight * rosenbrock(x))(x)

    def solve_others():
        for size in range(102, 112):
            solve(size, RNG.uniform())

    solve(100, 0.3)
    solve(101, 0.3)  # at this length the two ends have one layout, and share a loop
    assert new_kernels(solve_others) == 0


def test_a_loop_runs_in_bounded_memory():
    x, gradient = od.vector(RNG.normal(size=100_000)), od.grad(rosenbrock)
    x -= 1e-4 * gradient(x)
    tracemalloc.start()
    for _ in range(50):
        x -= 1e-4 * gradient(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * x.local.nbytes


def least_squares_moves_no_more_than_its_value():
    entries, b = RNG.normal(size=(30, 40)), RNG.normal(size=30)
    for partition in ("columns", "rows"):
        A = od.matrix(entries, partition=partition)
        x = od.vector(np.ones(40), layout=A.column_layout)
        for target in (b, od.vector(b, layout=A.row_layout)):
            before = od.counters()
            point = differentiate(lambda x: od.norm(A @ x - target) ** 2, x)  # noqa: B023
            gradient, product = point.value_and_gradient()[1], point.hessian_product(x)
            assert (od.counters() - before).redistributions == 0
            np.testing.assert_allclose(gradient, 2 * entries.T @ (entries.sum(1) - b))
            np.testing.assert_allclose(product, 2 * entries.T @ entries.sum(1))

    # A split b is gathered once for as long as no rank changes it.
    A, x, target = od.matrix(entries, partition="columns"), od.vector(np.ones(40)), od.vector(b)
    for moves in (1, 0, 0, 1, 0):
        if moves:
            b[-1] = target[-1] = b[-1] + 1
        before = od.counters()
        gradient = od.grad(lambda x: od.dot(r := A @ x - target, r))(x)
        assert (od.counters() - before).redistributions == moves
        np.testing.assert_allclose(gradient, 2 * entries.T @ (entries.sum(1) - b))


def test_least_squares_moves_no_more_than_its_value():
    run_function(least_squares_moves_no_more_than_its_value, ranks=3)
