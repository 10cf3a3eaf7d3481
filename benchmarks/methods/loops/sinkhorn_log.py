"""Sinkhorn in the log domain, as needed for small epsilon."""

import numpy as np


def make(n, rng):
    k = round(n**0.5)
    t, a, b = np.linspace(0, 1, k), rng.uniform(1, 2, k), rng.uniform(1, 2, k)
    return dict(C=(t[:, None] - t) ** 2, a=a / a.sum(), b=b / b.sum(), eps=5e-3)


def logsumexp(xp, M, axis):
    top = M.max(axis=axis, keepdims=True)
    return (top + xp.log(xp.exp(M - top).sum(axis=axis, keepdims=True))).ravel()


def run(xp, iters, C, a, b, eps):
    g = xp.zeros_like(b)
    for _ in range(iters):
        f = eps * (xp.log(a) - logsumexp(xp, (g[None, :] - C) / eps, 1))
        g = eps * (xp.log(b) - logsumexp(xp, (f[:, None] - C) / eps, 0))
    return g
