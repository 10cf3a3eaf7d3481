"""QCG, conjugate gradients on a quadratic model within a face (OPOS, Algorithms 8 to 10)."""

import math

from opdsl import Vector
from opdsl.solvers.interfaces.bounds import masked
from opdsl.solvers.interfaces.formulation import Formulation
from opdsl.solvers.linear.cg import ConjugateGradients, Operator

_THETA = 1e-6  # the least cosine between the result and -g
_LEAST_GAIN = 0.1  # of a step, beside the best one, on a face that is still changing


def qcg(
    problem: Formulation,
    H: Operator,
    g: Vector,
    free: Vector | None,
    *,
    radius: float,
    forcing: float,
    is_face_changing: bool,
    max_iter: int,
    M: Operator | None = None,
    otherwise: Operator | None = None,
) -> Vector:
    """A descent direction that roughly minimises g'd + d'Hd / 2 for |d| <= radius.

    It stops when the residual has shrunk by the factor `forcing`. `M` is a preconditioner, close to
    the inverse of H on the face and zero outside; the residual is then measured in its norm.
    `otherwise` stands in for H if that gives NaN, as second derivatives do where they do not exist.
    """

    def product(p: Vector) -> Vector:
        problem.counts["hessian_products"] += 1
        return masked(H(p), free).copy()

    preconditioner = M and (lambda r: M(r).copy())
    cg = ConjugateGradients(product, preconditioner, masked(g, free))
    gg, dd, gd, best_gain = cg.measure(), 0.0, 0.0, 0.0
    for j in range(1, max_iter + 1):
        cg.turn(with_lengths=True)
        if j == 1 and otherwise and math.isnan(cg.curvature):
            H, cg = otherwise, ConjugateGradients(product, preconditioner, masked(g, free))
            cg.measure()
            cg.turn(with_lengths=True)
        (pp, dp), curves_up = cg.lengths, 0 < cg.curvature < math.inf
        if not 0 < pp < math.inf or (j > 1 and not curves_up):
            break
        longest = (math.sqrt(dp * dp + pp * max(radius * radius - dd, 0.0)) - dp) / pp
        alpha = min(longest, cg.rho / cg.curvature) if curves_up else longest
        dd, gd = dd + alpha * (2 * dp + alpha * pp), gd - alpha * cg.rho
        if not M and gd > -_THETA * math.sqrt(gg * max(dd, 0.0)):
            break
        cg.alpha, best_gain = alpha, max(best_gain, gain := alpha * cg.rho)
        if (
            alpha == longest
            or j == max_iter
            or (is_face_changing and gain < _LEAST_GAIN * best_gain)
        ):
            break
        if not cg.measure() > forcing**2 * gg or problem.watch.is_up():
            break
    return cg.w.copy()
