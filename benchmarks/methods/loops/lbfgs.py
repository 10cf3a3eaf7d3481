"""L-BFGS (two-loop recursion, 10 pairs, Armijo) on a badly scaled separable convex function."""

import numpy as np


def make(n, rng):
    return dict(a=np.logspace(0, 5, n), c=rng.standard_normal(n), x=np.ones(n))


def run(xp, iters, a, c, x):
    f = lambda x: xp.sum(0.5 * a * x**2 + 0.25 * x**4 - c * x)
    grad = lambda x: a * x + x**3 - c
    fx, g, history = f(x), grad(x), []
    for _ in range(iters):
        q, alphas = g, []
        for s, y, rho in reversed(history):
            alphas.append(rho * (s @ q))
            q = q - alphas[-1] * y
        r = q * (
            (history[-1][0] @ history[-1][1]) / (history[-1][1] @ history[-1][1])
            if history
            else 1e-5
        )
        for (s, y, rho), alpha in zip(history, reversed(alphas)):
            r = r + (alpha - rho * (y @ r)) * s
        t, slope = 1.0, g @ r
        while (f_new := f(x - t * r)) > fx - 1e-4 * t * slope:
            t /= 2
        x_new = x - t * r
        g_new = grad(x_new)
        s, y = x_new - x, g_new - g
        history = history[-9:] + [(s, y, 1 / (s @ y))]
        x, g, fx = x_new, g_new, f_new
    return x
