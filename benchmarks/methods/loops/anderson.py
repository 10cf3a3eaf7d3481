"""Anderson acceleration (type II, memory 5) of projected gradient steps."""

import numpy as np


def make(n, rng):
    return dict(a=np.logspace(-4, 0, n), c=rng.standard_normal(n), x=np.zeros(n))


def run(xp, iters, a, c, x):
    G = lambda x: xp.maximum(x - (a * x - c), 0)
    g = G(x)
    f, x, dF, dG = g - x, g, [], []
    for _ in range(iters):
        g_new = G(x)
        f_new = g_new - x
        dF, dG = dF[-4:] + [f_new - f], dG[-4:] + [g_new - g]
        f, g = f_new, g_new
        F = xp.stack(dF)
        H = F @ F.T
        gamma = np.linalg.solve(H + 1e-3 * np.trace(H) * np.eye(len(dF)), F @ f)
        x = g - gamma @ xp.stack(dG)
    return x
