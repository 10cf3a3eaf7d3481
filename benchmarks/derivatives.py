"""The value and derived gradient of chained Rosenbrock, against NumPy and JAX."""

import timing  # isort: skip

import jax
import numpy as np

import opdsl as od
from opdsl.derivatives import differentiate


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def written_out(x):
    head = x[:-1]
    valley, distance = x[1:] - head * head, 1 - head
    gradient = np.zeros_like(x)
    gradient[:-1] = -400 * head * valley - 2 * distance
    gradient[1:] += 200 * valley
    return 100 * (valley @ valley) + distance @ distance, gradient


def compare(n):
    array = np.random.default_rng(0).uniform(-2, 2, n)
    ours, theirs = od.vector(array), jax.numpy.asarray(array)
    jitted = jax.jit(jax.value_and_grad(rosenbrock))
    both = lambda x: differentiate(rosenbrock, x).value_and_gradient()  # noqa: E731
    compiled = od.jit(both)
    contenders = {
        "opdsl": lambda: both(ours),
        "od.jit": lambda: compiled(ours),
        "NumPy": lambda: written_out(array),
        "JAX": lambda: jax.block_until_ready(jitted(theirs)),
    }
    value, gradient = written_out(array)
    for contender in contenders.values():
        found = contender()
        np.testing.assert_allclose(found[0], value, rtol=1e-10)
        np.testing.assert_allclose(np.asarray(found[1]), gradient, rtol=1e-10, atol=1e-9)
    times = timing.side_by_side(contenders)
    timing.show(f"value and gradient, n = {n}", times)
    return times


def main():
    timing.pin_cores()
    jax.config.update("jax_enable_x64", True)
    for n in 10, 10_000:
        times = compare(n)
        timing.check("time under od.jit over JAX's", times["od.jit"] / times["JAX"], at_most=0.5)
    times = compare(1_000_000)
    timing.check("times as fast as NumPy", times["NumPy"] / times["opdsl"], at_least=5)
    timing.check("time over JAX's", times["opdsl"] / times["JAX"], at_most=1)
    timing.finish()


if __name__ == "__main__":
    main()
