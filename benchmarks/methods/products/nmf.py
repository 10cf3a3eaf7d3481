"""Lee and Seung's multiplicative updates for NMF of rank 10."""


def make(n, rng):
    k = round(n**0.5)
    return dict(X=rng.random((k, k)), W=rng.random((k, 10)), H=rng.random((10, k)))


def run(xp, iters, X, W, H):
    for _ in range(iters):
        H = H * (W.T @ X) / (W.T @ W @ H)
        W = W * (X @ H.T) / (W @ (H @ H.T))
    return W
