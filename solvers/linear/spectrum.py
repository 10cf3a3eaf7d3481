"""The two ends of a symmetric matrix's spectrum, as far as a few products show them."""

import math

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.matrices.symmetric import Symmetric
from opdsl.solvers.interfaces.bounds import masked
from opdsl.solvers.interfaces.constrained import index_noise
from opdsl.solvers.linear.cg import FLAT, ConjugateGradients, Operator

_LANCZOS_STEPS = 30
_UNSEEN = 1e-4  # the part of a random vector that may be left unexamined; an entry is about 1


def largest_eigenvalue(Q: Symmetric, times: Operator) -> float:
    """An estimate meant to lie just above: Lanczos's largest Ritz value plus its residual, and no
    more than Gershgorin's bound. It is 0 or less if no direction curves upwards."""
    scale = od.max(Q.row_sizes)
    if not 0 < scale < math.inf:
        return scale
    v, previous, beta = index_noise(Q.diagonal), od.zeros_like(Q.diagonal), 0.0
    v /= od.norm(v)
    alphas, betas = [], []
    for _ in range(min(_LANCZOS_STEPS, len(v))):
        w = times(v)
        w[:] = w / scale - beta * previous
        alphas.append(od.dot(w, v))
        w -= alphas[-1] * v
        betas.append(beta := od.norm(w))
        if beta <= FLAT:
            break
        w /= beta
        previous, v = v, w
    values, vectors = np.linalg.eigh(np.diag(alphas) + np.diag(betas[:-1], -1))
    return scale * min(1.0, float(values[-1] + beta * abs(vectors[-1, -1])))


def not_upward(
    times: Operator, weights: Vector, free: Vector | None, steps: int, flat: float = FLAT
) -> Vector | None:
    """A direction in the `free` variables with d'Qd <= flat * sum(weights d^2), if one is found.

    Conjugate gradients on a random right-hand side cannot shrink the part of it that lies in such
    directions without meeting one, so they may stop once the residual is small.
    """
    g = masked(od.sqrt(weights) * index_noise(weights), free)
    cg = ConjugateGradients(lambda p: masked(times(p), free).copy(), lambda r: r / weights, g)
    for _ in range(steps):
        if not cg.measure() > _UNSEEN**2:
            break
        cg.turn()
        if cg.curvature <= flat * cg.size:
            return cg.p
        cg.alpha = cg.rho / cg.curvature
    return None


def bend(d: Vector, image: Vector, weights: Vector) -> tuple[float, float]:
    """d'Qd, and the size that it is to be compared with."""
    with od.fuse():
        curvature, size = od.dot(d, image), od.dot(d, weights * d)
    return float(curvature), float(size)
