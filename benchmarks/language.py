"""The language beside NumPy, numexpr, JAX, BLAS and a hand-written Numba loop.

BENCHMARK_CORES=2 gives everyone two cores.
"""

import timing

timing.pin_cores()

import math
import tracemalloc

import jax
import jax.numpy as jnp
import numba
import numexpr
import numpy as np

import opdsl as od

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)


@numba.njit(parallel=timing.CORES > 1)
def update_by_hand(z, w, a, x, b, y):
    for i in numba.prange(len(z)):
        z[i] = w[i] + a * x[i] - b * y[i]


def update(n):
    a, b = 0.3, 0.7
    arrays = W, X, Y, Z = [rng.standard_normal(n) for _ in range(4)]
    w, x, y, z = map(od.vector, arrays)
    jw, jx, jy, _ = map(jnp.asarray, arrays)
    jitted = jax.jit(lambda w, a, x, b, y: w + a * x - b * y)
    names = {"w": W, "x": X, "y": Y, "a": a, "b": b}

    def ours():
        z[:] = w + a * x - b * y

    def numpy():
        Z[:] = W + a * X - b * Y

    peers = {
        "NumPy": numpy,
        "numexpr": lambda: numexpr.evaluate("w + a*x - b*y", local_dict=names, out=Z),
        "JAX": lambda: jitted(jw, a, jx, b, jy).block_until_ready(),
    }
    by_hand = {"Numba": lambda: update_by_hand(Z, W, a, X, b, Y)} if n >= 10**5 else {}
    times = timing.side_by_side({"opdsl": ours, **by_hand, **peers})
    np.testing.assert_allclose(z.gather(), W + a * X - b * Y, atol=1e-14)
    timing.show(f"update, n = {n:.0e}", times)
    if n == 10:
        timing.check("time over NumPy's", times["opdsl"] / times["NumPy"], at_most=1.5)
    else:
        best = min(times[name] for name in peers)
        timing.check("speed over the best library's", best / times["opdsl"], at_least=1)
    if by_hand:
        timing.check("time over the Numba loop's", times["opdsl"] / times["Numba"], at_most=1.1)


def dot(n):
    X, Y = rng.standard_normal(n), rng.standard_normal(n)
    x, y = od.vector(X), od.vector(Y)
    assert math.isclose(od.dot(x, y), X @ Y, rel_tol=1e-9)
    times = timing.side_by_side({"opdsl": lambda: od.dot(x, y), "BLAS": lambda: X @ Y}, rounds=21)
    timing.show(f"dot, n = {n:.0e}", times)
    timing.check("time over BLAS's", times["opdsl"] / times["BLAS"], at_most=1.2)


def spg_step(n):
    """Three passes, since a line search and a gradient come between them in a real iteration."""
    step, alpha = 0.3, 0.7
    arrays = abs(rng.standard_normal(n)), *rng.standard_normal((2, n))
    x, g, g1 = map(od.vector, arrays)
    d, x1 = od.zeros_like(x), od.zeros_like(x)

    def ours():
        with od.fuse():
            d[:] = od.maximum(x - step * g, 0) - x
            slope = od.dot(g, d)
        x1[:] = x + alpha * d
        with od.fuse():
            s, y = x1 - x, g1 - g
            rest = od.dot(s, s), od.dot(s, y), od.norm(od.maximum(x1 - g1, 0) - x1, math.inf)
        return slope, *rest

    def stages(xp, wrap):
        @wrap
        def direction(x, g, step):
            d = xp.maximum(x - step * g, 0) - x
            return d, g @ d

        @wrap
        def measures(x, x1, g, g1):
            s, y = x1 - x, g1 - g
            return s @ s, s @ y, xp.abs(xp.maximum(x1 - g1, 0) - x1).max()

        move = wrap(lambda x, alpha, d: x + alpha * d)
        x, g, g1 = map(xp.asarray, arrays)

        def run():
            d, slope = direction(x, g, step)
            return float(slope), *map(float, measures(x, move(x, alpha, d), g, g1))

        return run

    contenders = {"opdsl": ours, "NumPy": stages(np, lambda f: f), "JAX": stages(jnp, jax.jit)}
    for contender in contenders.values():
        np.testing.assert_allclose([*map(float, contender())], contenders["NumPy"](), rtol=1e-9)
    times = timing.side_by_side(contenders, rounds=9)
    timing.show(f"spg-step, n = {n:.0e}", times)
    timing.check("speed over NumPy's", times["NumPy"] / times["opdsl"], at_least=4)
    timing.check("speed over JAX's", times["JAX"] / times["opdsl"], at_least=2.5)
    tracemalloc.start()
    ours()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    timing.check("memory allocated, in vectors", peak / (8 * n), at_most=0.01)


for size in (10, 10**3, 10**4, 10**5, 10**6, 10**7):
    update(size)
for size in (10**5, 10**6, 10**7):
    dot(size)
if timing.CORES == 1:
    for size in (10**6, 10**7):
        spg_step(size)
timing.finish()
