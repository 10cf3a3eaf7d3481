"""The random instances follow their model. That their bits never vary is tested with products."""

import numpy as np
import pytest
import scipy.stats
from matrix_cases import as_array, assert_same

import opdsl as od
from opdsl.matrices.construction import PARTITIONS
from opdsl.problems.generators.random_lasso import random_dense, random_sparse


def test_dense_entries_are_independent_and_normal():
    A = as_array(random_dense(201, 300, seed=1).A)
    assert scipy.stats.kstest(A.ravel(), "norm").pvalue > 0.001
    for first, second in ((A[1:], A[:-1]), (A[:, 1:], A[:, :-1])):
        assert abs(np.mean(first * second)) < 4 / np.sqrt(first.size)
    assert not np.any(as_array(random_dense(201, 300, seed=2).A) == A)


def test_sparse_entries_are_spread_evenly():
    A = random_sparse(200, 3000, 0.05, seed=1).A.to_scipy()
    assert A.has_canonical_format
    assert abs(A.nnz - 30_000) < 4 * np.sqrt(30_000)
    assert scipy.stats.kstest(A.data, "norm").pvalue > 0.001
    assert scipy.stats.chisquare(np.bincount(A.indices, minlength=200)).pvalue > 0.001
    assert np.var(np.diff(A.indptr)) == pytest.approx(200 * 0.05 * 0.95, rel=0.1)
    assert [random_sparse(3, 4, density, seed=0).A.nonzeros for density in (0, 1)] == [0, 12]


def test_targets_come_from_a_sparse_solution():
    clean, noisy = (random_dense(400, 30, seed=3, support=4, noise=level) for level in (0, 0.1))
    b = clean.b.gather()
    x = np.linalg.lstsq(as_array(clean.A), b)[0]
    assert np.count_nonzero(abs(x) > 1e-10) == 4
    assert np.std(noisy.b.gather() - b) == pytest.approx(0.1 * b.std(), rel=0.15)


def test_the_partition_changes_nothing():
    first = random_sparse(30, 20, 0.3, seed=4)
    for partition in PARTITIONS:
        made = random_sparse(30, 20, 0.3, seed=4, partition=partition, reproducible=True)
        assert made.A.partition == {"auto": "rows"}.get(partition, partition)
        assert made.A.reproducible and made.b.layout is made.A.row_layout
        assert_same(made.A, first.A)
        assert_same(made.b.gather(), first.b.gather())


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        ({"m": 0}, "m is a whole number"),
        ({"density": 1.5}, "density"),
        ({"density": float("nan")}, "density"),
        ({"seed": None}, "seed"),
        ({"support": 6}, "support"),
        ({"dtype": int}, "dtype"),
        ({"partition": "all"}, "partition"),
        ({"m": 10**12, "n": 10**12}, "GB of memory"),
    ],
)
def test_refusals(changed, cause):
    with pytest.raises(od.Error, match=cause):
        random_sparse(**{"m": 4, "n": 5, "density": 0.5, "seed": 0, **changed})
