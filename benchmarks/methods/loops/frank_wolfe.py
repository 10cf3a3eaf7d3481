"""Frank-Wolfe on the simplex."""

import numpy as np


def make(n, rng):
    return dict(a=rng.uniform(1, 2, n), c=0.01 * rng.standard_normal(n), x=np.full(n, 1 / n))


def run(xp, iters, a, c, x):
    for k in range(iters):
        i = xp.argmin(a * x - c)
        gamma = 2 / (k + 2)
        x = (1 - gamma) * x
        x[i] += gamma
    return x
