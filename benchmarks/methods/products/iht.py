"""Iterative hard thresholding: keep the k largest entries."""

import numpy as np
import scipy.sparse as sp


def make(n, rng):
    m = n // 2
    A = sp.csr_array(
        (rng.standard_normal(5 * n), (rng.integers(m, size=5 * n), np.repeat(np.arange(n), 5))),
        shape=(m, n),
    )
    return dict(A=A, b=rng.standard_normal(m), x=np.zeros(n), k=n // 20)


def run(xp, iters, A, b, x, k):
    for _ in range(iters):
        z = x - 0.01 * (A.T @ (A @ x - b))
        keep = xp.argpartition(xp.abs(z), -k)[-k:]
        x = xp.zeros_like(z)
        x[keep] = z[keep]
    return x
