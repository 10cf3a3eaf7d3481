"""Every partition gives SciPy's values. The `check_` functions run on 1 to 4 ranks."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from matrix_cases import (
    as_array,
    assert_close,
    assert_same,
    awkward,
    distinct_partitions,
    random_sparse,
)
from support import long, run_function

import opdsl as od
from opdsl.kernels.products.dense import DenseBlock
from opdsl.kernels.products.sparse import SparseBlock
from opdsl.matrices import construction, redistribute
from opdsl.matrices.construction import PARTITIONS, as_matrix
from opdsl.mpi import comm

NAMED = PARTITIONS[1:]


def assert_acts_like(A, data, tolerance=1e-12):
    (m, n), array, rng = data.shape, as_array(data), np.random.default_rng(0)
    x, r = rng.standard_normal(n) * (rng.random(n) < 0.7), rng.standard_normal(m)
    chosen, wide = np.flatnonzero(np.arange(n) % 3 != 2), array.astype(np.float64)
    assert A.shape == data.shape
    assert A.nonzeros == (data.nnz if sp.issparse(data) else m * n)
    y, g = A @ x, A.T @ r
    assert y.layout is A.row_layout and g.layout is A.column_layout
    # Every holder of an entry must have it right, not only its owner.
    assert_close(y.local, (wide @ x)[A.row_layout.indices()], tolerance)
    assert_close(g.local, (wide.T @ r)[A.column_layout.indices()], tolerance)
    assert_close(od.dot(g, g), np.sum((wide.T @ r) ** 2), tolerance)
    assert_close(od.dot(y, y), np.sum((wide @ x) ** 2), tolerance)
    assert_close(A.column_squares(), (wide**2).sum(axis=0), tolerance)
    assert_close(A.gram(chosen), wide[:, chosen].T @ wide[:, chosen], tolerance)
    assert_same(A.take_columns(chosen), array[:, chosen])
    assert_same(A, array)


def check_products():
    for data in awkward().values():
        for partition in distinct_partitions(data):
            A = od.matrix(data, partition=partition)
            assert (A.partition, A.reproducible) == (partition, False)
            assert_acts_like(A, data)
            twin = A.as_reproducible()
            assert twin.reproducible and (partition == "halo" or twin.block is A.block)
            assert_close(twin @ np.ones(A.shape[1]), as_array(data).sum(axis=1))
            assert_close((twin.T @ np.ones(A.shape[0])).gather(), as_array(data).sum(axis=0))
            assert_close(twin.column_squares(), (as_array(data) ** 2).sum(axis=0))


def check_products_on_storage():
    cases, rng = awkward(), np.random.default_rng(1)
    names = "wide", "ranks in two zones", "no rows", "no columns", "dense tall", "dense no rows"
    for data in (*map(cases.get, names), cases["dense wide"].astype(np.float32)):
        for partition in distinct_partitions(data):
            plain = od.matrix(data, partition=partition)
            for A, transposed in itertools.product((plain, plain.as_reproducible()), (False, True)):
                M, array = (A.T, as_array(data).T) if transposed else (A, as_array(data))
                X = rng.standard_normal((M.shape[1], 15))
                own, rows = X[M.column_layout.indices()], M.row_layout.indices()
                for k in (0, 1, 2, 15):
                    out = np.full((len(rows), k), np.nan)
                    A.product_into(own[:, :k].copy(), out, transposed)
                    assert_close(out, (array @ X)[rows, :k])
                before, x, y = od.counters().allreduces, own[:, 0].copy(), np.empty(len(rows))
                A.product_into(x, y, transposed)
                assert od.counters().allreduces - before == A.allreduces_of_product(transposed)
                assert_close(y, out[:, 0])
                if bound := A.bound_product(transposed):
                    result = M.row_layout.allocate(y.dtype)
                    bound[0](*bound[1], x, result)
                    assert_same(result.array, y)
                assert bound or A.reproducible or od.num_ranks() > 1


def check_float32():
    sparse = awkward()["wide"].astype(np.float32)
    for data in (sparse, sparse.toarray()):
        for partition in NAMED:
            A = od.matrix(data, partition=partition)
            assert A.dtype == (A @ np.ones(70, np.float32)).dtype == np.float32
            assert_acts_like(A, data)


def check_non_finite():
    array = awkward()["wide"].toarray()
    array[5, 60], array[11, 3], array[12, 3] = np.nan, -np.inf, np.nan
    for data in (array, sp.csc_array(array)):
        for partition in NAMED:
            for reproducible in (False, True):
                A = od.matrix(data, partition=partition, reproducible=reproducible)
                assert A.first_non_finite == (11, 3, -np.inf)
                assert np.flatnonzero(np.isnan((A @ np.zeros(70)).gather())).tolist() == [5, 11, 12]
                assert np.flatnonzero(np.isnan((A.T @ np.ones(13)).gather())).tolist() == [3, 60]
    assert od.matrix(np.array([[1e200, 1.0]])).first_non_finite is None


def check_loops_move_nothing():
    data = awkward()["wide"]
    for partition in NAMED:
        A = od.matrix(data, partition=partition)
        b, x = od.vector(np.ones(13), layout=A.row_layout), od.zeros(70, layout=A.column_layout)
        before = od.counters().redistributions
        z = od.concatenate([x, x])
        z[:70] = A.T @ (A @ (z[:70] - z[70:]) - b)
        assert od.counters().redistributions == before
        assert_close(z, np.append(-data.sum(axis=0), np.zeros(70)))


def check_vectors_on_every_layout():
    data, values = awkward()["wide"], np.arange(70.0) ** 2
    kinds = [od.matrix(data, partition=name).column_layout for name in NAMED]
    kinds.append(od.matrix(random_sparse(13, 70, 0.4, 5), partition="outside-in").column_layout)
    for layout in kinds:
        x = od.from_local(values[layout.indices()], layout=layout)
        assert (x[0], x[37], x[-1], od.sum(x)) == (0, 37**2, 69**2, values.sum())
        for chosen in (np.s_[5:61], np.s_[::-1], np.s_[50:3:-1], np.s_[8:9], np.s_[4:4]):
            assert_same(x[chosen].gather(), values[chosen])
            assert od.sum(x[chosen]) == values[chosen].sum()
        for other in kinds:
            assert_same(od.vector(x, layout=other).local, values[other.indices()])
        expected = values.copy()
        for target in (x, expected):
            target[1:] += target[:-1]
            target[33] = -1
        assert_same(x.gather(), expected)
        assert_same(od.concatenate([x, x])[60:80].gather(), np.tile(expected, 2)[60:80])


def check_dealing_anew():
    cases = awkward()
    for name in ("wide", "one column over three ranks, and empty columns", "dense tall"):
        for old, new in zip(NAMED, NAMED[2:] + NAMED[:2], strict=True):
            A = od.matrix(cases[name], partition=old)
            assert_same(od.matrix(A, partition=new), cases[name])
            assert_same(as_matrix(A.T, partition=new), cases[name].T)
            assert as_matrix(A) is A


def check_row_blocks():
    world = comm.world()
    for data in awkward().values():
        edges = np.append(0, np.linspace(0, data.shape[0], world.size).round()).astype(int)
        edges[-1] = data.shape[0]  # of several ranks, the first has no rows
        own = as_matrix(data[edges[world.rank] : edges[world.rank + 1]], comm.Communicator()).block
        for partition in distinct_partitions(data):
            A = construction.from_row_blocks(own, world, partition)
            direct = od.matrix(data, partition=partition)
            assert A.column_layout is direct.column_layout and A.row_layout is direct.row_layout
            assert_same(A.block, direct.block)


def check_shares():
    ranks, world = od.num_ranks(), comm.world()
    heavy = awkward()["one column over three ranks, and empty columns"]
    A = od.matrix(heavy, partition="nonzeros")
    assert np.ptp(world.collect(len(A.block.values))) <= 1
    assert sum(world.collect(4 in A.column_layout.indices())) >= min(ranks, 3)

    counts = np.array([3, 9, 1, 7, 5, 8, 2, 6, 4])
    A = od.matrix(sp.csc_array(np.arange(9)[:, None] < counts), partition="outside-in")
    turns = {1: [0], 2: [0, 1], 3: [0, 2, 1], 4: [0, 3, 1, 2]}[ranks]
    expected = [9 - k for k in range(9) if turns[k % ranks] == world.rank]
    assert sorted(counts[A.column_layout.indices()], reverse=True) == expected

    shape = od.matrix(np.ones((12, 12)), partition="grid").block.shape
    assert shape == {1: (12, 12), 2: (12, 6), 3: (12, 4), 4: (6, 6)}[ranks]


def banded(n):
    return sp.diags_array([1.0, -2.5, 3.0], offsets=[-1, 0, 2], shape=(n, n), format="csc")


def check_a_halo_sends_only_shared_rows():
    n, ranks, world = 15_000, od.num_ranks(), comm.world()
    x, order = np.cos(np.arange(n)), np.random.default_rng(0).permutation(n)
    for data, is_in_stretches in ((banded(n), True), (sp.csr_array(banded(n))[order], False)):
        own = np.array_split(np.arange(n), ranks)[world.rank]
        for A in (od.matrix(data), od.matrix_from_local(data[own])):
            v = od.vector(x, layout=A.column_layout)
            assert_close(A.T @ (A @ v), data.T @ (data @ x))
            assert_close(A.as_reproducible() @ x, data @ x)
            assert A.as_reproducible().partition == as_matrix(A).partition == "columns"
            if ranks == 1:
                continue
            assert A.partition == "halo" and bool(A.row_layout.stretches) == is_in_stretches
            assert abs(A.row_layout.local_size - n / ranks) < 9
            assert abs(len(A.block.values) - data.nnz / ranks) < 9
            before, counts = od.counters(), A._halo.shared.counts
            counts.clear()
            A.T @ (A @ v)
            work = od.counters() - before
            assert work.allreduces == work.redistributions == 0 and counts["messages"] <= 4
            assert world.total(counts["bytes"]) == 2 * 8 * 3 * (ranks - 1)


def check_auto_counts_bytes():
    square = sp.random_array((600, 600), density=0.2, rng=0)
    best = "grid" if od.num_ranks() == 4 else "columns"
    assert od.matrix(square).partition == od.matrix(np.ones((300, 300))).partition == best
    assert od.matrix(square, reproducible=True).partition == "columns"
    assert od.matrix(sp.tril(np.ones((400, 400)))).partition != "grid"  # a rank would get nothing
    assert od.matrix(np.ones((20, 3000))).partition == "columns"


def check_zones_are_combined_among_their_sharers():
    if od.num_ranks() == 4:
        data = np.zeros((4, 5))
        data[:, 0], data[0, 1:] = 1, 1  # ranks 0 and 1 share the first column
        A = od.matrix(sp.csc_array(data), partition="nonzeros")
        r = od.vector(np.ones(4), layout=A.row_layout)
        before = od.counters().allreduces
        if od.rank() < 2:  # the others take no part, so this would hang if they had to
            assert (A.T @ r).local.tolist() == [4]
        assert od.counters().allreduces - before == (od.rank() < 2)


def check_sub_communicator():
    if od.num_ranks() == 4:
        from mpi4py import MPI

        half = MPI.COMM_WORLD.Split(od.rank() % 2)
        data = random_sparse(11, 23, 0.4, seed=od.rank() % 2)
        for partition in NAMED:
            assert_acts_like(od.matrix(data, comm=half, partition=partition), data)
        assert_same(od.matrix(od.matrix(np.eye(5)), comm=half), np.eye(5))


def check_small_messages():
    comm.PIECE, redistribute.ROUND, usual = 29, 70, (comm.PIECE, redistribute.ROUND)
    for data in (awkward()["wide"], awkward()["dense tall"]):
        for old, new in (("rows", "outside-in"), ("outside-in", "nonzeros"), ("columns", "grid")):
            assert_acts_like(od.matrix(od.matrix(data, partition=old), partition=new), data)
    comm.PIECE, redistribute.ROUND = usual


def check_refusals():
    with pytest.raises(ValueError, match="partition is one of auto, columns"):
        od.matrix(np.eye(2), partition="diagonal")
    for broken in (sp.csc_array(np.eye(3)), sp.csr_array(np.eye(3))):
        broken.indices[2] = 3 if od.rank() == od.num_ranks() - 1 else 2
        with pytest.raises(od.Error, match="damaged"):
            od.matrix(broken)
    A = od.matrix(np.eye(3))
    for indices, cause in (([3], "outside"), ([-1], "outside"), ([1, 0], "ascending")):
        with pytest.raises(od.Error, match=cause):
            A.take_columns(indices)
    if od.num_ranks() > 1:
        with pytest.raises(od.Error, match="2 x 2 float64, dense on rank 0 but 3 x 3"):
            od.matrix(np.eye(2 + od.rank()))
        with pytest.raises(od.Error, match="partition is rows on rank 0 but grid"):
            od.matrix(np.eye(2), partition="grid" if od.rank() else "rows")
        x = od.matrix(awkward()["wide"], partition="outside-in").column_squares()
        assert np.array_equal(x[::2].gather(), x.gather()[::2])


CHECKS = [function for name, function in dict(globals()).items() if name.startswith("check_")]


def run_checks():
    """Ranks beyond the cores make messages slow, so three and four ranks share the checks."""
    on_three = [check_float32, check_non_finite, check_small_messages, check_refusals]
    for check in CHECKS:
        always = od.num_ranks() == 2 or check in (check_products, check_shares)
        if always or (check in on_three) == (od.num_ranks() == 3):
            check()


@pytest.mark.parametrize("check", CHECKS)
def test_on_one_rank(check):
    check()


@pytest.mark.parametrize("ranks", [long(2), long(3), 4])
def test_on_ranks(ranks):
    run_function(run_checks, ranks=ranks)


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("kind", [sp.csc_array, sp.csr_array])
def test_unsorted_and_repeated_indices(kind, index):
    arrays = np.array([2.0, 1, 3]), np.array([1, 0, 0], index), np.array([0, 3, 3], index)
    data = kind(tuple(array.copy() for array in arrays), (2, 2))
    expected = np.array([[4.0, 0], [2, 0]])
    assert_same(as_matrix(data), expected if kind is sp.csc_array else expected.T)
    for now, before in zip((data.data, data.indices, data.indptr), arrays, strict=True):
        assert_same(now, before)


def test_only_as_matrix_shares_the_callers_arrays():
    for data in (awkward()["wide"], awkward()["dense wide"]):
        values = data.data if sp.issparse(data) else data
        for partition in PARTITIONS:
            assert np.shares_memory(as_matrix(data, partition=partition).block.values, values)
            assert not np.shares_memory(od.matrix(data, partition=partition).block.values, values)


@pytest.mark.parametrize("form", ["coo", "lil", "dia", "bsr", "dok", "csr"])
def test_every_scipy_format(form):
    data = awkward()["ranks in two zones"]
    assert_same(od.matrix(data.astype(np.int16).asformat(form)), data)


def test_automatic_choice():
    even = sp.csc_array(np.ones((100, 2000)))
    skewed = sp.hstack([even, sp.eye_array(100, 50_000)])
    assert od.matrix(even).partition == od.matrix(np.ones((3, 4))).partition == "columns"
    assert od.matrix(even.T).partition == od.matrix(np.ones((4, 3))).partition == "rows"
    assert od.matrix(skewed).partition == "outside-in"
    assert od.matrix(skewed).column_layout is od.zeros(52_000).layout


def test_taken_columns_keep_their_storage():
    assert isinstance(od.matrix(awkward()["wide"]).take_columns([1]), SparseBlock)
    assert isinstance(od.matrix(np.eye(2)).take_columns([]), DenseBlock)
