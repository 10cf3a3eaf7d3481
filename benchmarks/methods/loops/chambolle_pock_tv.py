"""Chambolle-Pock for isotropic TV denoising of an image."""

import numpy as np


def make(n, rng):
    k = round(n**0.5)
    return dict(f=np.tri(k) + 0.3 * rng.standard_normal((k, k)), lam=4.0)


def run(xp, iters, f, lam, tau=0.35, sigma=0.35):
    u, ubar, px, py = f, f, xp.zeros_like(f), xp.zeros_like(f)
    for _ in range(iters):
        px[:-1, :] += sigma * (ubar[1:, :] - ubar[:-1, :])
        py[:, :-1] += sigma * (ubar[:, 1:] - ubar[:, :-1])
        size = xp.maximum(1, xp.sqrt(px**2 + py**2))
        px, py = px / size, py / size
        div = px + py
        div[1:, :] -= px[:-1, :]
        div[:, 1:] -= py[:, :-1]
        u_new = (u + tau * (div + lam * f)) / (1 + tau * lam)
        u, ubar = u_new, 2 * u_new - u
    return u
