"""QCG, conjugate gradients on a quadratic model within a face (OPOS, Algorithms 8 to 10)."""

import math
from collections.abc import Callable

import opdsl as od
from opdsl import Vector
from opdsl.internal import kept
from opdsl.solvers.interfaces.bounds import masked
from opdsl.solvers.interfaces.deadline import Watch

_THETA = 1e-6  # the least cosine between the result and -g


def qcg(
    H: Callable[[Vector], Vector],
    g: Vector,
    free: Vector | None,
    d: Vector,
    *,
    radius: float,
    forcing: float,
    patience: float,
    max_iter: int,
    watch: Watch,
    M: Callable[[Vector], Vector] | None = None,
) -> None:
    """Set d to a descent direction that roughly minimises g'd + d'Hd / 2 for |d| <= radius.

    It stops when the residual has shrunk by the factor `forcing`, or a step gains less than
    `patience` times the best one. Beside the product, a step takes one allreduce for the
    curvature and one for the residual. `M` is a preconditioner, close to the inverse of H on the
    face and zero outside; the residual is then measured in its norm.
    """
    with od.fuse():
        d[:] = 0.0
        r = masked(g, free).copy()
        z = kept(M(r)) if M else r
        p = (-z).copy()
        gg = od.dot(r, z)
    rr, dd, gd, beta, best_gain = float(gg), 0.0, 0.0, 0.0, 0.0

    for j in range(max_iter):
        with od.fuse():
            p[:] = beta * p - z
            pp, dp = od.dot(p, p), od.dot(d, p)
            Hp = masked(H(p), free).copy()
            curvature = od.dot(p, Hp)
        if not 0 < pp < math.inf or (j > 0 and not 0 < curvature < math.inf):
            return
        longest = (math.sqrt(dp * dp + pp * max(radius * radius - dd, 0.0)) - dp) / pp
        alpha = min(longest, rr / curvature) if 0 < curvature < math.inf else longest
        dd, gd = dd + alpha * (2 * dp + alpha * pp), gd - alpha * rr
        if not M and gd > -_THETA * math.sqrt(gg * max(dd, 0.0)):
            return

        with od.fuse():
            d += alpha * p
            r += alpha * Hp
            z = kept(M(r)) if M else r
            new_rr = od.dot(r, z)
        del Hp
        best_gain = max(best_gain, gain := alpha * rr)
        if alpha == longest or not new_rr > forcing**2 * gg or gain < patience * best_gain:
            return
        if watch.is_up():
            return
        rr, beta = float(new_rr), new_rr / rr
