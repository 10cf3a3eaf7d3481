"""Expressions of matrices, work on entries, operators and factors give SciPy's values."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as linalg
from matrix_cases import as_array, assert_close, awkward, distinct_partitions, random_sparse
from support import long, run_function

import opdsl as od
from opdsl.matrices.matrix import Matrix


def assert_multiplies_like(M, array):
    x, r = (np.cos(np.arange(size)) for size in array.shape[::-1])
    assert M.shape == array.shape
    assert_close(M @ od.vector(x), array @ x)
    assert_close(M.T.dot(r), array.T @ r)
    assert_close(od.vector(r) @ M, array.T @ r)


def assert_has_entries(M, array):
    assert_multiplies_like(M, array)
    assert_close(as_array(M), array)


EXPRESSIONS = [
    "2 * A", "A.T * np.float32(0.5)", "np.float64(3) * A / 4", "-A.T", "A + A", "A - S",
    "S - 2 * A", "sum([A, S, A])", "A.T @ A + 0.5 * I", "A @ S.T", "S.T @ A",
    "(A + S) @ (A - S).T @ A", "A.dot(I - A.T @ S).T", "D @ A @ (2 * I)", "A + S.toarray()",
    "abs(D @ A - S).T", "A.multiply(S)", "A * A", "A.T.power(2)", "A.multiply(3)",
]  # fmt: skip


def check_expressions():
    data, S = awkward()["wide"], random_sparse(13, 70, 0.1, seed=3)
    others = {"S": S, "I": sp.eye_array(70), "D": sp.diags_array(np.arange(13.0)), "np": np}
    for partition in ("auto", "grid") if od.num_ranks() > 1 else ("auto",):
        for A in (data, data.toarray()):
            ours = {**others, "A": od.matrix(A, partition=partition)}
            for text in EXPRESSIONS:
                assert_has_entries(eval(text, ours), as_array(eval(text, {**others, "A": data})))


def check_entries_on_every_partition():
    cases = awkward()
    cases["negative"] = -abs(cases["ranks in two zones"])
    names = "wide", "one column over three ranks, and empty columns", "negative", "dense tall"
    for data in map(cases.get, (*names, "no entries")):
        for partition in distinct_partitions(data):
            A = od.matrix(data, partition=partition)
            for M, array in ((A, as_array(data)), (A.T, as_array(data).T)):
                for axis in (None, 0, -1):
                    for name in ("sum", "max", "min"):
                        assert_close(getattr(M, name)(axis), getattr(array, name)(axis))
                    for order in (None, 1, np.inf):
                        assert_close(M.norm(order, axis), np.linalg.norm(array, order, axis))
                for k in (0, 2, -3, 99):
                    assert_close(M.diagonal(k), array.diagonal(k))
                rows, columns = (np.arange(size) - 2.0 for size in M.shape)
                scaled = (M * od.vector(columns)).multiply(rows[:, None])
                assert scaled.row_layout is M.row_layout and scaled.column_layout is M.column_layout
                assert_multiplies_like(scaled, rows[:, None] * array * columns)


def check_ruiz_scaling_gathers_nothing():
    def ruiz(A, sqrt):
        for _ in range(4):
            rows, columns = (1 / sqrt(abs(A).max(axis=axis)) for axis in (1, 0))
            A = (A.T * rows).T * columns
        return A

    data = awkward()["wide"] + sp.csc_array(np.tile(np.eye(13), 6)[:, :70])
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(Matrix, "take_columns")
        patch.delattr(od.Vector, "gather")
        found = [ruiz(od.matrix(data, partition=p), od.sqrt) for p in distinct_partitions(data)]
    for A in found:
        assert_close(as_array(A), ruiz(data.toarray(), np.sqrt))


def check_extremes_keep_nan():
    array = awkward()["wide"].toarray()
    array[5, 60], array[11, 3] = np.nan, -np.inf
    for data in (array, sp.csc_array(array)):
        for axis in (0, 1):
            assert_close(od.matrix(data, partition="grid").min(axis), array.min(axis))


def check_choosing_rows_and_columns():
    keys = np.s_[
        [5, 0, 5, -1], 3:11:2, ::-1, np.arange(13) % 3 == 0, [], (..., [69, 2]), (slice(2), 4), 3
    ]
    array = awkward()["wide"].toarray()
    for data in (array, sp.csc_array(array)):
        A = od.matrix(data, partition="nonzeros")
        for key in (*keys, np.ix_([4, 1], [0, 9, 9]), (2, -7)):
            assert_close(as_array(A[key]), array[key])
        assert_has_entries(A.T[od.vector(np.arange(70)) > 50], array.T[51:])


def check_matrices_from_local_rows():
    rank, ranks = od.rank(), od.num_ranks()
    array = awkward()["tall"].toarray()
    own = np.split(array, [0, 50, 51][: ranks - 1])[rank]  # of several ranks, the first has no rows
    for kind in (np.array, sp.coo_array, sp.csr_array if rank % 2 else np.array):
        for partition in ("auto", "nonzeros"):
            A = od.matrix_from_local(rows := kind(own), partition=partition)
            rows *= 0
            assert_has_entries(A, array)
    if ranks > 1:
        with pytest.raises(od.Error, match="rows differ in length"):
            od.matrix_from_local(np.ones((1, 2 + rank)))
        with pytest.raises(od.Error, match="two-dimensional"):
            od.matrix_from_local(np.ones(2 if rank else (1, 2)))


def differences(x):
    return x[1:] - x[:-1]


def check_operators():
    D, A = np.diff(np.eye(13), axis=0), awkward()["wide"]

    def adjoint(y):
        y *= -1  # its argument is its own
        return np.diff(y.gather(), prepend=0, append=0)

    for K in (
        od.operator(differences, None, D.shape),
        od.operator(differences, adjoint, D.shape),
        od.operator(linalg.aslinearoperator(D)),
    ):
        K.check_adjoint()
        assert_multiplies_like(K, D)
        assert_close(K @ od.array(A.toarray()[:, :3]), D @ A[:, :3])
        x, y = np.cos(np.arange(13.0)), np.sin(np.arange(12.0))
        for M, array, at in ((K, D, x), (K.T, D.T, y)):
            slope = od.grad(lambda v, M=M: od.sum((M @ v) ** 3))(at)
            assert_close(slope, 3 * array.T @ (array @ at) ** 2)
        assert_multiplies_like(2 * K @ A - od.matrix(D @ A), D @ A)
        with pytest.raises(od.Error, match=r"needs the entries of <12 x 13 operator"):
            abs(K)
    assert_multiplies_like(od.matrix(D) @ linalg.aslinearoperator(A), D @ A)


def check_derivatives_see_through_expressions():
    data, D = awkward()["wide"], np.diff(np.eye(13), axis=0)
    K, A, x = od.operator(differences, shape=D.shape), od.matrix(data), np.cos(np.arange(70.0))
    M, array = K @ (A / 2) @ (A.T @ A + sp.eye_array(70)), D @ data @ (data.T @ data + np.eye(70))
    assert_close(od.grad(lambda x: od.sum((M @ x) ** 2))(x), array.T @ array @ x / 2, 1e-10)
    slope = od.grad(lambda x: od.sum(od.sum(x) * A @ x))(x)  # the factor is traced too
    assert_close(slope, (data @ x).sum() + x.sum() * data.sum(axis=0))


def check_expressions_with_arrays_and_under_jit():
    data, shift = awkward()["wide"], sp.eye_array(70)
    A, X, d = od.matrix(data), np.cos(np.arange(140.0)).reshape(70, 2), np.arange(13.0)
    H, array = A.T @ A + 2 * shift, data.T @ data + 2 * np.eye(70)
    assert_close(H @ od.array(X), array @ X)
    assert_close(od.array(X.T) @ H, X.T @ array)
    scaled = od.array(d)[:, None] * A / od.array(X[:, 0])
    assert_has_entries(scaled, d[:, None] * data.toarray() / X[:, 0])

    @od.jit
    def step(x, t):
        return x - t * A.T @ (A @ x) - (H / od.norm(x)) @ x

    x, expected = od.vector(X[:, 0]), X[:, 0]
    for t in np.linspace(0.01, 0.02, 5).tolist():
        x = step(x, t)
        expected = (
            expected - t * data.T @ (data @ expected) - array @ expected / np.linalg.norm(expected)
        )
    assert_close(x, expected, 1e-9)


def check_bad_operators():
    def wrong(y):
        return od.concatenate([-y[:1], y[:-1] - y[1:], 0 * y[-1:]])

    last = od.rank() == od.num_ranks() - 1
    for forward, adjoint, cause in [
        (differences, wrong, "adjoint of <4 x 5 operator differences> is wrong"),
        (differences, differences, r"differences>.T returned the shape \(3,\); it must be \(5"),
        (lambda x: np.ones(4 + last), wrong, r"returned the shape \(5,\)"),
        (lambda x: None, wrong, "must return a vector of real numbers, not None"),
        (lambda x: od.log(x[1:]), wrong, "<lambda>> returned nan for a vector of finite"),
        (lambda x: x[1:] + 1, None, "is not linear"),
        (lambda x: np.diff(x.gather()), None, "adjoint of <lambda> could not be derived"),
        (linalg.LinearOperator((4, 5), np.diff, dtype=float), None, "needs rmatvec"),
        (linalg.LinearOperator((4, 5), np.abs, dtype=float), None, "matvec of the operator"),
    ]:
        with pytest.raises(od.Error, match=cause):
            shape = None if hasattr(forward, "shape") else (4, 5)
            od.operator(forward, adjoint, shape).check_adjoint()


def check_factors():
    B, b = awkward()["wide"], np.cos(np.arange(83.0))
    A, identity = od.matrix(B), functools.partial(sp.eye_array, format="csc")
    definite = B.T @ B + identity(70)
    saddle = sp.block_array([[1e-9 * identity(70), B.T], [B, -1e-3 * identity(13)]])
    for given, S in [
        (A.T @ A + identity(70), definite),
        (-definite.toarray(), -definite),
        (saddle, saddle),
    ]:
        rhs = od.vector(b[: S.shape[0]])
        x = od.factorize(given).solve(rhs)
        assert x.layout is rhs.layout
        assert np.all(abs(S @ x.gather() - rhs.gather()) <= 1e-13 * (abs(S) @ abs(x.gather()) + 1))
    D = sp.csc_array(np.diff(np.eye(60), axis=0) * np.linspace(1, 2, 59)[:, None] ** 0.5)
    for S, cause in [
        (D.T @ D, "singular"),
        (np.ones((2, 2)), "singular"),
        ([[1, 1], [1, 0]], r"quasidefinite: S\[1, 1\] is 0"),
        ([[1, 2], [3, 9]], "S is not symmetric"),
        ([[1, 0], [0, np.nan]], r"S\[1, 1\] is nan"),
        (linalg.aslinearoperator(np.eye(2)), "needs the entries"),
    ]:
        with pytest.raises(od.Error, match=cause):
            od.factorize(S)
    with pytest.raises(od.Error, match="S is 2 x 2 but b has 3"):
        od.factorize(np.eye(2)).solve(np.ones(3))


CHECKS = [function for name, function in dict(globals()).items() if name.startswith("check_")]


def run_checks():
    for check in CHECKS:
        check()


@pytest.mark.parametrize("check", CHECKS)
def test_on_one_rank(check):
    check()


@pytest.mark.parametrize("ranks", [2, long(3), long(4)])
def test_on_ranks(ranks):
    run_function(run_checks, ranks=ranks)


@pytest.mark.parametrize(
    ("text", "kind", "cause"),
    [
        ("A + A.T", ValueError, r"shapes \(2, 3\) and \(3, 2\) cannot be added"),
        ("A @ A", ValueError, "cannot be multiplied"),
        ("A + 1", TypeError, "a number cannot be added"),
        ("1j * A", TypeError, "real numbers"),
        ("A * np.ones(2)", ValueError, r"for its rows give v\[:, None\]"),
        ("A.power(0)", ValueError, "positive power"),
        ("A.sum(2)", ValueError, "axes 0 and 1"),
        ("A[:0].max(0)", ValueError, "no extreme"),
        ("A[:, [0, 3]]", IndexError, "index 3 is outside"),
        ("A[[True]]", IndexError, "a mask of the shape"),
        ("A[0.5]", TypeError, "indexed by integers"),
        ("A[[0, 1], [0, 1]]", NotImplementedError, "np.ix_"),
        ("od.operator(abs, abs, 3)", ValueError, "shape of an operator"),
        ("od.operator(abs, (3, 3))", TypeError, "two functions"),
    ],
)
def test_refusals(text, kind, cause):
    with pytest.raises(kind, match=cause) as caught:
        eval(text, {"A": od.matrix(np.ones((2, 3))), "np": np, "od": od})
    assert isinstance(caught.value, od.Error)
