"""Gradient descent for ridge multinomial regression (10 classes) on sparse data."""

import numpy as np
import scipy.sparse as sp


def make(n, rng, K=10):
    m, d = n // K, max(n // 100, 5)
    A = sp.csr_array(
        (rng.standard_normal(5 * m), (np.repeat(np.arange(m), 5), rng.integers(d, size=5 * m))),
        shape=(m, d),
    )
    return dict(A=A, Y=np.eye(K)[rng.integers(K, size=m)], W=np.zeros((d, K)))


def objective(xp, W, A, Y):
    Z = A @ W
    top = Z.max(axis=1)
    return (
        xp.sum(top + xp.log(xp.exp(Z - top[:, None]).sum(axis=1)))
        - xp.sum(Y * Z)
        + 0.5 * xp.sum(W * W)
    )


def run(xp, iters, A, Y, W):
    for _ in range(iters):
        Z = A @ W
        P = xp.exp(Z - Z.max(axis=1, keepdims=True))
        P = P / P.sum(axis=1, keepdims=True)
        W = W - 0.01 * (A.T @ (P - Y) + W)
    return W
