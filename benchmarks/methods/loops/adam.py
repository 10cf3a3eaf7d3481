"""Adam on a separable function: only elementwise work, in rebinding style."""

import numpy as np


def make(n, rng):
    return dict(a=rng.uniform(1, 2, n), c=rng.standard_normal(n), x=np.zeros(n))


def run(xp, iters, a, c, x):
    m, v = xp.zeros_like(x), xp.zeros_like(x)
    for k in range(1, iters + 1):
        g = a * x - c
        m = 0.9 * m + 0.1 * g
        v = 0.999 * v + 0.001 * g**2
        x = x - 1e-3 * (m / (1 - 0.9**k)) / (xp.sqrt(v / (1 - 0.999**k)) + 1e-8)
    return x
