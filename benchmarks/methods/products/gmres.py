"""GMRES(20) with classical Gram-Schmidt; `iters` counts Arnoldi steps."""

import numpy as np
import scipy.sparse as sp


def make(n, rng):
    A = sp.diags_array([-1.2, 2.01, -0.8], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    return dict(A=A, b=rng.standard_normal(n), x=np.zeros(n))


def run(xp, iters, A, b, x, m=20):
    for _ in range(iters // m):
        V, H = xp.zeros((m + 1, len(b))), np.zeros((m + 1, m))
        r = b - A @ x
        beta = xp.linalg.norm(r)
        V[0] = r / beta
        for j in range(m):
            w = A @ V[j]
            H[: j + 1, j] = h = V[: j + 1] @ w
            w = w - h @ V[: j + 1]
            H[j + 1, j] = xp.linalg.norm(w)
            V[j + 1] = w / H[j + 1, j]
        y = np.linalg.lstsq(H, beta * np.eye(m + 1)[0])[0]
        x = x + y @ V[:m]
    return x
