"""Proximal gradient for a group lasso with contiguous groups of 10."""

import numpy as np


def make(n, rng):
    return dict(a=rng.uniform(0.01, 1, n), c=rng.standard_normal(n), x=np.zeros(n), lam=3.0)


def run(xp, iters, a, c, x, lam):
    for _ in range(iters):
        Z = (x - (a * x - c)).reshape(-1, 10)
        size = xp.sqrt(xp.sum(Z * Z, axis=1, keepdims=True))
        x = (Z * xp.maximum(1 - lam / size, 0)).ravel()
    return x
