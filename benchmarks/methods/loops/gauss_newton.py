"""Levenberg-Marquardt with 10 CG steps on Broyden's tridiagonal system; `iters` counts CG steps."""


def make(n, rng):
    return dict(x=-1 + 0.1 * rng.standard_normal(n))


def residual(x):
    r = (3 - 2 * x) * x + 1
    r[1:] -= x[:-1]
    r[:-1] -= 2 * x[1:]
    return r


def product(x, v, below, above):
    w = (3 - 4 * x) * v
    w[1:] -= below * v[:-1]
    w[:-1] -= above * v[1:]
    return w


def run(xp, iters, x, damping=100.0):
    for _ in range(iters // 10):
        r = -product(x, residual(x), 2, 1)
        d, p, rr = xp.zeros_like(x), r, r @ r
        for _ in range(10):
            q = product(x, product(x, p, 1, 2), 2, 1) + damping * p
            alpha = rr / (p @ q)
            d, r = d + alpha * p, r - alpha * q
            rr, previous = r @ r, rr
            p = r + rr / previous * p
        x = x + d
    return x
