"""Random nestings of every kind of block, each beside the dense matrix that it stands for."""

import numpy as np
import scipy.linalg
import scipy.sparse

from opdsl import structured as st

KINDS = "diagonal", "primal", "dual", "bordered", "banded", "corrector", "transposed"


def leaf(rng, m, n):
    kind = rng.choice(["sparse", "dense", "network", "lazy"])
    if kind == "network" and m:
        tails, heads = rng.integers(0, m, (2, n))
        return st.Network(tails, heads, m), np.eye(m)[:, tails] - np.eye(m)[:, heads]
    M = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.6)
    if kind == "lazy":
        return st.Lazy((m, n), lambda: M), M
    return (st.Dense(M) if kind == "dense" else st.Sparse(scipy.sparse.csr_array(M))), M


def cuts(rng, size, count):
    edges = np.concatenate([[0], np.sort(rng.integers(0, size + 1, count - 1)), [size]])
    return [slice(*edges[k : k + 2].tolist()) for k in range(count)]


def nested(rng, m, n, depth, kind=None):
    """Any m x n block."""
    if depth == 0:
        return leaf(rng, m, n)
    kind = kind or rng.choice(KINDS)
    if kind == "transposed":
        block, M = nested(rng, n, m, depth - 1)
        return block.T, M.T
    if kind == "corrector":
        (base, M), k = nested(rng, m, n, depth - 1), rng.integers(0, 3)
        U, w, V = rng.standard_normal((m, k)), rng.standard_normal(k), rng.standard_normal((n, k))
        return st.RankCorrector(base, V, w, U=U), M + (U * w) @ V.T

    count, M = int(rng.integers(1, 5)), np.zeros((m, n))
    height = min(m, 2) * (kind in ("primal", "bordered"))
    width = min(n, 2) * (kind in ("dual", "bordered"))
    rows = [*cuts(rng, m - height, count), slice(m - height, m)]
    columns = [*cuts(rng, n - width, count), slice(n - width, n)]

    def part(i, j, deep=False):
        below = depth - 1 if deep else rng.integers(0, depth)
        block, M[rows[i], columns[j]] = nested(rng, *M[rows[i], columns[j]].shape, below)
        return block

    def maybe(i, j):
        return part(i, j) if rng.random() < 0.8 else None

    diagonal = [part(k, k, deep=True) for k in range(count)]
    if kind == "diagonal":
        return st.BlockDiagonal(diagonal), M
    if kind == "primal":
        return st.PrimalAngular(diagonal, [part(-1, k) for k in range(count)]), M
    if kind == "dual":
        return st.DualAngular(diagonal, [part(k, -1) for k in range(count)]), M
    if kind == "bordered":
        below, right = [maybe(-1, k) for k in range(count)], [maybe(k, -1) for k in range(count)]
        return st.Bordered(diagonal, below=below, right=right, corner=part(-1, -1)), M
    bands = {
        d: [maybe(k + max(0, -d), k + max(0, d)) for k in range(count - abs(d))]
        for d in (-2, -1, 1)
        if abs(d) < count
    }
    return st.Banded(diagonal, bands), M


def semidefinite(rng, n, depth):
    """A symmetric block, cut without regard to any other."""
    kind = rng.choice(["diagonal", "bordered", "banded", "corrector"]) if depth else "leaf"
    if kind == "leaf":
        F = rng.standard_normal((n, n)) * (rng.random((n, n)) < 1.5 / max(n, 1))
        return (
            st.Lazy((n, n), lambda: F @ F.T) if rng.random() < 0.3 else st.Sparse(F @ F.T)
        ), F @ F.T
    if kind == "corrector":
        (base, M), V = semidefinite(rng, n, depth - 1), rng.standard_normal((n, 2))
        return st.RankCorrector(base, V, [0.5, 2.0]), M + (V * [0.5, 2.0]) @ V.T
    spans = cuts(rng, n, 3)
    parts, dense = zip(
        *(semidefinite(rng, s.stop - s.start, depth - 1) for s in spans), strict=True
    )
    M = scipy.linalg.block_diag(*dense)
    if kind == "diagonal":
        return st.BlockDiagonal(parts), M
    joins = []
    for i, j in ((2, 0), (2, 1)) if kind == "bordered" else ((1, 0), (2, 1)):
        block, J = nested(rng, *M[spans[i], spans[j]].shape, 1)
        M[spans[i], spans[j]], M[spans[j], spans[i]] = J, J.T
        joins.append(block)
    # Enough on the diagonal to outweigh the joins.
    shift = abs(M).sum(axis=1, initial=0)
    parts = [Sum(p, st.Sparse(np.diag(shift[s]))) for p, s in zip(parts, spans, strict=True)]
    mirrored, M = [block.T for block in joins], M + np.diag(shift)
    if kind == "banded":
        return st.Banded(parts, {-1: joins, 1: mirrored}), M
    return st.Bordered(parts[:2], below=joins, right=mirrored, corner=parts[2]), M


class Sum(st.Block):
    """A kind of block that the library does not know."""

    def __init__(self, first, second):
        self.first, self.second, self.shape = first, second, first.shape

    def place(self, site):
        site.diagonal(self.first)
        site.border(self.second)
