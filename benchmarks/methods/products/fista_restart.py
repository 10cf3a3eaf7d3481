"""FISTA with gradient restart (O'Donoghue and Candes) for the LASSO."""

import numpy as np
import scipy.sparse as sp


def make(n, rng):
    m = n // 2
    A = sp.csr_array(
        (rng.standard_normal(5 * n), (rng.integers(m, size=5 * n), np.repeat(np.arange(n), 5))),
        shape=(m, n),
    )
    L = abs(A).sum(0).max() * abs(A).sum(1).max()
    return dict(A=A, b=rng.standard_normal(m), x=np.zeros(n), lam=0.5, L=float(L))


def run(xp, iters, A, b, x, lam, L):
    y, t = x, 1.0
    for _ in range(iters):
        z = y - A.T @ (A @ y - b) / L
        x_new = xp.sign(z) * xp.maximum(xp.abs(z) - lam / L, 0)
        if xp.dot(y - x_new, x_new - x) > 0:
            t = 1.0
        t_new = (1 + (1 + 4 * t * t) ** 0.5) / 2
        y = x_new + (t - 1) / t_new * (x_new - x)
        x, t = x_new, t_new
    return x
