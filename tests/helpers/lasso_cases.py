"""Small LASSO instances, and checks of a solution that use nothing of opdsl."""

import csv

import numpy as np
import scipy.sparse as sp
from support import DATA

METHODS = ("spg", "proximal-bb", "working-set")


def references():
    with open(DATA / "references.tsv", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if row["kind"] == "lasso"]
    assert len(rows) >= 16
    return [(DATA / r["file"], float(r["parameter"]), float(r["objective"])) for r in rows]


def instance(m=40, n=90, sparse=False, seed=0):
    """Columns of unlike scale and with a mean, one of them empty."""
    rng = np.random.default_rng(seed)
    A = (rng.standard_normal((m, n)) + 0.3) * rng.uniform(0.2, 5, n) * (rng.random((m, n)) < 0.4)
    A[:, 3] = 0
    x = np.where(rng.random(n) < 0.15, rng.standard_normal(n), 0)
    return sp.csc_array(A) if sparse else A, A @ x + 0.3 * rng.standard_normal(m) + 2


def objective_and_gap(A, b, nu, x):
    r = b - A @ x
    primal = 0.5 * r @ r + nu * np.abs(x).sum()
    theta = r * min(1.0, nu / np.abs(A.T @ r).max())
    return primal, (primal - (theta @ b - 0.5 * theta @ theta)) / (0.5 * b @ b)


def stationarity(A, b, x, nu, weights=1.0, ridge=0.0, positive=False, intercept=False):
    """The largest violation of the optimality conditions, as a share of max |A'b|."""
    r = A @ x - b
    g = A.T @ (r - r.mean() if intercept else r) + ridge * x
    at_zero = np.maximum((-g if positive else abs(g)) - nu * weights, 0)
    return np.where(x == 0, at_zero, abs(g + nu * weights * np.sign(x))).max() / abs(A.T @ b).max()
