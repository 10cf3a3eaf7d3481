"""Sinkhorn's scaling; n is the number of entries of the kernel."""

import numpy as np


def make(n, rng):
    k = round(n**0.5)
    t, a, b = np.linspace(0, 1, k), rng.uniform(1, 2, k), rng.uniform(1, 2, k)
    return dict(K=np.exp(-((t[:, None] - t) ** 2) / 0.01), a=a / a.sum(), b=b / b.sum())


def run(xp, iters, K, a, b):
    v = xp.ones_like(b)
    for _ in range(iters):
        u = a / (K @ v)
        v = b / (K.T @ u)
    return v
