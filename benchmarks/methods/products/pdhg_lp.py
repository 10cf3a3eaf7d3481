"""PDHG with averaging for min c'x, Ax = b, x >= 0."""

import numpy as np
import scipy.sparse as sp


def make(n, rng):
    m = n // 2
    A = sp.csr_array(
        (rng.standard_normal(3 * n), (rng.integers(m, size=3 * n), np.repeat(np.arange(n), 3))),
        shape=(m, n),
    )
    step = (abs(A).sum(0).max() * abs(A).sum(1).max()) ** -0.5
    return dict(A=A, b=A @ rng.random(n), c=rng.random(n), step=float(step))


def run(xp, iters, A, b, c, step):
    x, y, mean = xp.zeros_like(c), xp.zeros_like(b), xp.zeros_like(c)
    for k in range(1, iters + 1):
        x_new = xp.maximum(x - step * (c - A.T @ y), 0)
        y = y + step * (b - A @ (2 * x_new - x))
        x = x_new
        mean = mean + (x - mean) / k
    return mean
