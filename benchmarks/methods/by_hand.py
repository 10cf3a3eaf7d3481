"""Some of the methods as one Numba function each, with their loops fused by hand."""

import numba
import numpy as np

compiled = numba.njit(error_model="numpy")


@compiled
def adam(iters, a, c, x):
    x, m, v = x.copy(), np.zeros_like(x), np.zeros_like(x)
    for k in range(1, iters + 1):
        first, second = 1 - 0.9**k, 1 - 0.999**k
        for i in range(len(x)):
            g = a[i] * x[i] - c[i]
            m[i], v[i] = 0.9 * m[i] + 0.1 * g, 0.999 * v[i] + 0.001 * g * g
            x[i] -= 1e-3 * (m[i] / first) / (np.sqrt(v[i] / second) + 1e-8)
    return x


@compiled
def obstacle(iters, psi):
    u = np.maximum(psi, 0)
    new, k = u.copy(), len(u)
    for _ in range(iters):
        for i in range(k - 2):
            above, row, below, floor, out = u[i], u[i + 1], u[i + 2], psi[i + 1], new[i + 1]
            for j in range(k - 2):
                mean = 0.25 * (above[j + 1] + below[j + 1] + row[j] + row[j + 2])
                out[j + 1] = max(mean, floor[j + 1])
        u, new = new, u
    return u


@compiled
def chambolle_pock_tv(iters, f, lam, tau=0.35, sigma=0.35):
    u, ubar, px, py, k = f.copy(), f.copy(), np.zeros_like(f), np.zeros_like(f), len(f)
    for _ in range(iters):
        for i in range(k):
            for j in range(k):
                a = px[i, j] + sigma * (ubar[min(i + 1, k - 1), j] - ubar[i, j])
                b = py[i, j] + (sigma * (ubar[i, j + 1] - ubar[i, j]) if j < k - 1 else 0.0)
                size = max(1.0, np.sqrt(a * a + b * b))
                px[i, j], py[i, j] = a / size, b / size
        for i in range(k):
            for j in range(k):
                div = px[i, j] + py[i, j]
                div -= (px[i - 1, j] if i else 0.0) + (py[i, j - 1] if j else 0.0)
                new = (u[i, j] + tau * (div + lam * f[i, j])) / (1 + tau * lam)
                u[i, j], ubar[i, j] = new, 2 * new - u[i, j]
    return u


@compiled
def group_lasso(iters, a, c, x, lam):
    x = x.copy()
    for _ in range(iters):
        for start in range(0, len(x), 10):
            squares = 0.0
            for i in range(start, start + 10):
                x[i] -= a[i] * x[i] - c[i]
                squares += x[i] * x[i]
            factor = max(1 - lam / np.sqrt(squares), 0.0)
            for i in range(start, start + 10):
                x[i] *= factor
    return x


@compiled
def graph_huber(iters, i, j, y):
    x, g = y.copy(), np.empty_like(y)
    for _ in range(iters):
        for k in range(len(x)):
            g[k] = x[k] - y[k]
        for k in range(len(i)):
            d = x[i[k]] - x[j[k]]
            flow = d / np.sqrt(1 + d * d)
            g[i[k]] += flow
            g[j[k]] -= flow
        for k in range(len(x)):
            x[k] -= 0.05 * g[k]
    return x


@compiled
def _product(x, v, below, above, w):
    n = len(x)
    w[0] = (3 - 4 * x[0]) * v[0] - above * v[1]
    for i in range(n - 2):
        w[i + 1] = (3 - 4 * x[i + 1]) * v[i + 1] - below * v[i] - above * v[i + 2]
    w[n - 1] = (3 - 4 * x[n - 1]) * v[n - 1] - below * v[n - 2]


@compiled
def gauss_newton(iters, x, damping=100.0):
    x, r, q, w = x.copy(), np.empty_like(x), np.empty_like(x), np.empty_like(x)
    for _ in range(iters // 10):
        w[:] = (3 - 2 * x) * x + 1
        w[1:] -= x[:-1]
        w[:-1] -= 2 * x[1:]
        _product(x, -w, 2, 1, r)
        d, p, rr = np.zeros_like(x), r.copy(), r @ r
        for _ in range(10):
            _product(x, p, 1, 2, w)
            _product(x, w, 2, 1, q)
            for i in range(len(x)):
                q[i] += damping * p[i]
            alpha = rr / (p @ q)
            for i in range(len(x)):
                d[i] += alpha * p[i]
                r[i] -= alpha * q[i]
            rr, previous = r @ r, rr
            for i in range(len(x)):
                p[i] = r[i] + rr / previous * p[i]
        x += d
    return x
