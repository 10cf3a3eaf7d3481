"""The sparse LDL' against dense NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from opdsl.kernels.ldl import LDL, factor, ordering, partition


def augmented(A, Q=None, dual=1.0):
    """[[-Q - I, A'], [A, dual I]], and which of its pivots are negative."""
    m, n = A.shape
    Q = sp.eye_array(n) if Q is None else Q + sp.eye_array(n)
    K = sp.block_array([[-Q, A.T], [A, dual * sp.eye_array(m)]], format="csc")
    return K, np.arange(n + m) < n


def lower(K):
    """The pattern, with every diagonal entry, and its values."""
    K, n = sp.tril(K, format="coo"), K.shape[0]
    places = np.r_[K.row, :n].astype(int), np.r_[K.col, :n].astype(int)
    T = sp.csc_array((np.r_[K.data, np.zeros(n)], places), K.shape)
    return (n, T.indptr, T.indices), T.data


def factorised(K, negative, order=None, kept=0, floor=1e-12, **options):
    pattern, values = lower(K)
    order = ordering(*pattern, negative) if order is None else order
    ldl = LDL(*pattern, negative, order, kept)
    return ldl, ldl.factorise(values, np.zeros(len(order)), floor, **options)


def solved(ldl, b):
    x = np.full(len(b), np.nan)
    ldl.backward(np.linalg.solve(ldl.schur, ldl.forward(b)), x)
    return x


def entries_of_factor(K, order, kept):
    filled = K.toarray()[np.ix_(order, order)] != 0
    for j in range(len(order) - kept):
        below = j + 1 + np.flatnonzero(filled[j + 1 :, j])
        filled[np.ix_(below, below)] = True
    return np.tril(filled, -1)[:, : len(order) - kept].sum()


@settings(
    max_examples=200,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
    report_multiple_bugs=False,
)
@given(
    seed=st.integers(0, 2**32),
    n=st.integers(1, 200),
    m=st.integers(1, 160),
    per_column=st.sampled_from([0.3, 1, 2, 4, 30, 200]),
    quadratic=st.booleans(),
    shuffled=st.booleans(),
    kept_share=st.sampled_from([0, 0, 0.02, 0.2, 0.7, 1]),
    split=st.booleans(),
    blas=st.booleans(),
)
def test_agrees_with_dense_algebra(
    seed, n, m, per_column, quadratic, shuffled, kept_share, split, blas
):
    rng = np.random.default_rng(seed)
    A = sp.random_array((m, n), density=min(1, per_column / m), rng=rng)
    F = sp.random_array((n, n), density=quadratic / n, rng=rng)
    K, negative = augmented(A, F @ F.T)
    mixed, size = rng.permutation(n + m), n + m
    K, negative = K[mixed][:, mixed], negative[mixed]
    (pattern, values), kept = lower(K), int(kept_share * size)
    order = rng.permutation(size) if shuffled else ordering(*pattern, negative)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(partition, "SPLIT_FROM", 0 if split else 10**9)
        patch.setattr(factor, "BLAS_FROM", 0 if blas else 10**12)
        ldl = LDL(*pattern, negative, order, kept)
    assert ldl.entries == entries_of_factor(K, order, kept)

    diagonal, b = np.where(negative, -1, 1) * rng.random(size), rng.standard_normal(size)
    ldl.factorise(3 * values, diagonal, 1e-12)  # must leave no trace
    assert ldl.factorise(values, diagonal, 1e-12) == 0
    dense = K.toarray() + np.diag(diagonal)
    gone, rest = order[: size - kept], order[size - kept :]
    border = dense[np.ix_(gone, rest)]
    update = border.T @ np.linalg.solve(dense[np.ix_(gone, gone)], border)
    np.testing.assert_allclose(ldl.schur, dense[np.ix_(rest, rest)] - update, atol=1e-9)
    np.testing.assert_allclose(solved(ldl, b), np.linalg.solve(dense, b), atol=1e-9)
    assert ldl.negatives == negative[gone].sum()
