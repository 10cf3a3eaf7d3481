"""Gradient descent for ridge logistic regression on sparse data."""

import numpy as np
import scipy.sparse as sp


def make(n, rng):
    d = max(n // 10, 5)
    A = sp.csr_array(
        (rng.standard_normal(5 * n), (np.repeat(np.arange(n), 5), rng.integers(d, size=5 * n))),
        shape=(n, d),
    )
    return dict(A=A, y=np.sign(A @ rng.standard_normal(d) + rng.standard_normal(n)), w=np.zeros(d))


def objective(xp, w, A, y):
    return xp.sum(xp.logaddexp(0, -y * (A @ w))) + 0.5 * xp.dot(w, w)


def run(xp, iters, A, y, w):
    for _ in range(iters):
        w = w - 0.01 * (A.T @ (-y / (1 + xp.exp(y * (A @ w)))) + w)
    return w
