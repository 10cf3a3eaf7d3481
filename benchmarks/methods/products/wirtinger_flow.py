"""Wirtinger flow for complex phase retrieval; n is about the number of entries of A."""


def make(n, rng):
    k = round(n**0.5) // 2
    normal = lambda *shape: (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5
    A, truth = normal(4 * k, k), normal(k) / k**0.5
    return dict(A=A, y=abs(A @ truth) ** 2, z=truth + 0.3 * normal(k) / k**0.5)


def run(xp, iters, A, y, z):
    AH = A.conj().T
    for _ in range(iters):
        w = A @ z
        z = z - 0.02 / len(y) * (AH @ ((xp.abs(w) ** 2 - y) * w))
    return z
