"""Adam on least squares, with random minibatches of 32 rows; n is the number of entries of A."""

import numpy as np


def make(n, rng):
    k = round(n**0.5)
    return dict(A=rng.standard_normal((4 * k, k)), b=rng.standard_normal(4 * k), x=np.zeros(k))


def run(xp, iters, A, b, x):
    rng, m, v = np.random.default_rng(0), xp.zeros_like(x), xp.zeros_like(x)
    for k in range(1, iters + 1):
        rows = rng.integers(len(b), size=32)
        B = A[rows]
        g = B.T @ (B @ x - b[rows]) / 32
        m = 0.9 * m + 0.1 * g
        v = 0.999 * v + 0.001 * g**2
        x = x - 1e-3 * (m / (1 - 0.9**k)) / (xp.sqrt(v / (1 - 0.999**k)) + 1e-8)
    return x
