"""ADMM for the LASSO with a cached factorisation (Boyd et al., section 6.4)."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu


def make(n, rng):
    A = sp.diags_array(
        [rng.standard_normal(n - k) for k in range(3)], offsets=[0, 1, 2], format="csc"
    )
    factor = splu((A.T @ A + sp.eye_array(n)).tocsc(), permc_spec="NATURAL")
    return dict(factor=factor, Atb=A.T @ rng.standard_normal(n), z=np.zeros(n), lam=0.5, rho=1.0)


def run(xp, iters, factor, Atb, z, lam, rho):
    u = xp.zeros_like(z)
    for _ in range(iters):
        x = factor.solve(Atb + rho * (z - u))
        z = xp.sign(x + u) * xp.maximum(xp.abs(x + u) - lam / rho, 0)
        u = u + x - z
    return z
