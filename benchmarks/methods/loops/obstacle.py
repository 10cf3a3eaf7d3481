"""Projected Jacobi for the obstacle problem, 5-point stencil."""

import numpy as np


def make(n, rng):
    t = np.linspace(-1, 1, round(n**0.5))
    return dict(psi=0.5 - t[:, None] ** 2 - t[None, :] ** 2)


def run(xp, iters, psi):
    u = xp.maximum(psi, 0)
    for _ in range(iters):
        mean = 0.25 * (u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:])
        u[1:-1, 1:-1] = xp.maximum(mean, psi[1:-1, 1:-1])
    return u
