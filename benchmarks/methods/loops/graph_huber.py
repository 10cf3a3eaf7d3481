"""Gradient descent for smoothed total variation on a graph: gather and scatter-add."""

import numpy as np


def make(n, rng):
    return dict(
        i=np.repeat(np.arange(n), 3), j=rng.integers(n, size=3 * n), y=rng.standard_normal(n)
    )


def run(xp, iters, i, j, y):
    x = y
    for _ in range(iters):
        d = x[i] - x[j]
        flow = d / xp.sqrt(1 + d * d)
        g = x - y
        xp.add.at(g, i, flow)
        xp.add.at(g, j, -flow)
        x = x - 0.05 * g
    return x
