"""Seeded quadratics, and their optimality as NumPy measures it."""

import numpy as np
import scipy.sparse


def dense_case(n=60, condition=20, seed=0):
    random = np.random.default_rng(seed)
    U = np.linalg.qr(random.standard_normal((n, n)))[0]
    return (U * np.linspace(1, condition, n)) @ U.T, random.standard_normal(n)


def grid_case(side=12, shift=0.2):
    """A five-point stencil."""
    line = scipy.sparse.diags_array([-1.0, 2 + shift, -1], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line, "csr"), np.sin(np.arange(side * side) / 7)


def coupled_case(n=12, coupling=0.9):
    """Positive definite, but Jacobi's iteration diverges with three or more blocks."""
    return np.full((n, n), coupling) + (1 - coupling) * np.eye(n), np.cos(np.arange(n)) + 1


def residual(Q, c, result, lower=-np.inf, upper=np.inf, norm=np.inf):
    x = result.x.gather()
    return np.linalg.norm(np.clip(x - (Q @ x + c), lower, upper) - x, norm)


def assert_solved(Q, c, result, **bounds):
    x = result.x.gather()
    assert result.status == "optimal", result.message
    assert residual(Q, c, result, **bounds) <= 1.001e-6
    assert np.isclose(result.objective, c @ x + x @ (Q @ x) / 2, rtol=1e-12, atol=1e-12)


def random_bounds(n, reach=1.0, seed=0):
    """Some are absent, and a few fix their variable."""
    lower, upper, kind = np.random.default_rng(seed).random((3, n))
    lower = np.where(kind < 0.2, -np.inf, -reach * lower)
    upper = np.where(kind > 0.8, np.inf, reach * upper)
    return {"lower": np.where(abs(kind - 0.5) < 0.02, upper, lower), "upper": upper}
