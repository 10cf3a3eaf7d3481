"""With reproducible=True, bits depend on neither ranks nor threads, and no accuracy is lost."""

import hashlib
import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from matrix_cases import as_array, awkward, random_sparse
from support import long, run_function

import opdsl as od
from opdsl.matrices.construction import PARTITIONS
from opdsl.problems.generators.random_lasso import random_dense
from opdsl.problems.generators.random_lasso import random_sparse as generated


def spread_out(size, seed, decades=12):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(size) * 10 ** rng.uniform(-decades, decades, size)


def skewed():
    """Long columns and then short ones, with enough entries for two threads."""
    rng = np.random.default_rng(3)
    columns = (3000 * rng.random(70_000) ** 4).astype(int)
    places = rng.integers(0, 900, len(columns)), columns
    return sp.csc_array((spread_out(len(columns), 4, decades=5), places), (900, 3000))


def print_fingerprints():
    cut = awkward()["one column over three ranks, and empty columns"] * math.pi
    dense = spread_out((301, 411), 1, decades=2)
    for data in (skewed(), skewed().T, cut, dense, dense.T):
        m, n = data.shape
        for partition in PARTITIONS:
            A = od.matrix(data, partition=partition).as_reproducible()
            y, g = A @ (spread_out(n, 5, 3) * (np.arange(n) % 5 > 0)), A.T @ spread_out(m, 6, 3)
            with od.fuse():
                sums = od.dot(g, g), od.dot(y, y), od.sum(g[1:])
            parts = y, g, A.column_squares(), np.array([float(total) for total in sums])
            od.print(data.shape, partition, *map(fingerprint, parts))
    for partition in ("auto", "grid"):
        for made in (
            random_dense(45, 301, seed=1, partition=partition),
            random_dense(301, 45, seed=1, partition=partition),
            generated(200, 900, 0.1, seed=1, partition=partition),
        ):
            od.print(fingerprint(as_array(made.A)), fingerprint(made.b))


def fingerprint(values):
    return hashlib.sha256(np.asarray(values).tobytes()).hexdigest()[:12]


@pytest.fixture(scope="module")
def serial():
    return run_function(print_fingerprints, env={"OPDSL_NUM_THREADS": 1}).stdout.splitlines()


@pytest.mark.parametrize(("ranks", "threads"), [(1, 2), long(2, 1), long(3, 1), (4, 1)])
def test_same_bits(serial, ranks, threads):
    run = run_function(print_fingerprints, ranks=ranks, env={"OPDSL_NUM_THREADS": threads})
    assert len(serial) == 41
    assert run.stdout.splitlines() == serial


def check_tiles_change_no_bit():
    rng, n = np.random.default_rng(1), 70_000  # three tiles each way
    places = (n * rng.random((2, 150_000)) ** 3).astype(int)
    uneven = sp.csc_array((spread_out(150_000, 2, 3), tuple(places)), (n, n))
    for data in (uneven, uneven.sign()[:900], skewed().T.astype(np.float32)):
        A = od.matrix(data, partition="columns")
        for transposed, M in ((False, data), (True, data.T)):
            dense = spread_out(M.shape[1], 5, 3)
            operands = dense, dense * (dense > 100), np.where(dense > 900, np.inf, dense)
            results = np.full((2, 3, M.shape[0]), 7.0)
            for x, y in zip(operands, results[0], strict=True):
                A.product_into(x, y, transposed)
            launch, leading = A.bound_product(transposed)
            for x, y in zip(operands, results[1], strict=True):
                launch(*leading, x, y)
            np.testing.assert_array_equal(*results)
            assert np.all(abs(results[1, 0] - M @ dense) <= 1e-13 * (abs(M) @ abs(dense)))
            A.product_into(np.stack(operands, axis=1), several := results[0].T.copy(), transposed)
            np.testing.assert_allclose(several.T, results[1], 1e-9)


def test_tiles_change_no_bit():
    check_tiles_change_no_bit()


@pytest.mark.long
def test_tiles_change_no_bit_on_threads():
    run_function(check_tiles_change_no_bit, env={"OPDSL_NUM_THREADS": 2})


def test_only_a_repeated_product_with_a_dense_vector_takes_a_copy():
    A = od.matrix(sp.eye_array(200_000))

    def turns_to_tiles(x):
        with od.profile() as p:
            for _ in range(30):
                A.product_into(x, np.empty_like(x), transposed=False)
        return "tiles.multiply" in str(p)

    assert not turns_to_tiles(np.arange(200_000) % 8 // 7 * 1.0)
    assert turns_to_tiles(np.ones(200_000))


def binned_sums(terms):
    """The sum of each row of `terms`, by both products that cross ranks."""
    ones = np.ones(terms.shape[1])
    by_columns = od.matrix(sp.csc_array(terms), partition="columns", reproducible=True)
    by_rows = od.matrix(sp.csc_array(terms.T), partition="rows", reproducible=True)
    sums = (by_columns @ ones).gather()
    np.testing.assert_array_equal((by_rows.T @ ones).gather(), sums)
    return sums


@pytest.mark.parametrize("decades", [0, 6, 30, 250])
def test_sums_are_accurate_in_every_row_and_have_no_order(decades):
    terms = spread_out((40, 50), 7, min(decades, 12)) * spread_out((40, 1), 8, decades)
    sums = binned_sums(terms)
    for row, total in zip(terms, sums, strict=True):
        assert abs(Fraction(total) - sum(map(Fraction, row))) <= 2.0**-50 * np.abs(row).max()
    shuffled = np.random.default_rng(0).permuted(terms, axis=1)
    assert binned_sums(shuffled).tobytes() == sums.tobytes()


def test_sums_at_the_ends_of_the_range():
    big, tiny, inf, nan = 1.7e308, 5e-324, math.inf, math.nan
    rows = {
        (big, big, -big): big,
        (big, big, 0): inf,
        (tiny, tiny, tiny): 3 * tiny,
        (1, 2.0**-60, -1): 2.0**-60,
        (inf, 1, inf): inf,
        (1e300, -inf, 1): -inf,
        (inf, 1, -inf): nan,
        (1, nan, inf): nan,
    }
    np.testing.assert_array_equal(binned_sums(np.array(list(rows))), list(rows.values()))


@pytest.mark.parametrize("partition", ["columns", "rows"])
def test_long_and_short_columns_match_scipy(partition):
    data = sp.hstack([skewed(), random_sparse(900, 700, 0.001)], format="csc")
    x, r = spread_out(3700, 1, 0) * (np.arange(3700) % 100 < 9), spread_out(900, 2, 0)
    for reproducible in (False, True):
        A = od.matrix(data, partition=partition, reproducible=reproducible)
        assert np.all(abs((A @ x).gather() - data @ x) <= 1e-13 * (abs(data) @ abs(x)))
        assert np.all(abs((A.T @ r).gather() - data.T @ r) <= 1e-13 * (abs(data).T @ abs(r)))
        np.testing.assert_allclose(A.column_squares().gather(), (data**2).sum(axis=0), 1e-13)
