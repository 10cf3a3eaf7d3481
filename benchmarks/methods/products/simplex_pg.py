"""Projected gradient on the simplex, with the sort-based projection (Duchi et al.)."""

import numpy as np


def make(n, rng):
    return dict(a=rng.uniform(0.01, 1, n), c=rng.standard_normal(n) / n, x=np.full(n, 1 / n))


def project(xp, v):
    u = xp.sort(v)[::-1]
    theta = xp.max((xp.cumsum(u) - 1) / xp.arange(1, len(v) + 1))
    return xp.maximum(v - theta, 0)


def run(xp, iters, a, c, x):
    for _ in range(iters):
        x = project(xp, x - (a * x - c))
    return x
