"""The sparse LDL' against dense NumPy."""

import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import run

from opdsl.kernels.errors import InputError, ShapeError, UnsupportedError
from opdsl.kernels.ldl import LDL, blas, factor, graphs, ordering, orders, partition, storage, tree
from opdsl.kernels.runtime import memory, thread_pool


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
    max_examples=100,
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
    with_blas=st.booleans(),
)
def test_agrees_with_dense_algebra(
    seed, n, m, per_column, quadratic, shuffled, kept_share, split, with_blas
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
        patch.setattr(factor, "BLAS_FROM", 0 if with_blas else 10**12)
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


def grid(side):
    """The augmented system of a flow on a square grid."""
    step, eye = sp.eye_array(side - 1, side) - sp.eye_array(side - 1, side, k=1), sp.eye_array(side)
    return augmented(sp.vstack([sp.kron(step, eye), sp.kron(eye, step)]).T)


def test_no_unknown_and_one():
    ldl, replaced = factorised(sp.csc_array((0, 0)), np.zeros(0, bool))
    assert (replaced, ldl.entries, ldl.flops, solved(ldl, np.zeros(0)).shape) == (0, 0, 0, (0,))
    for kept in 0, 1:
        ldl, _ = factorised(sp.csc_array([[-4.0]]), np.ones(1, bool), kept=kept)
        assert solved(ldl, np.array([2.0])) == [-0.5]


def test_vectors_may_be_shared_halved_or_strided():
    K, negative = grid(12)
    ldl, _ = factorised(K, negative)
    b, n = np.arange(float(len(negative))), negative.sum()
    expected = solved(ldl, b)
    np.testing.assert_allclose(K @ expected, b, atol=1e-10)
    same, strided, x, y = b.copy(), np.zeros(2 * len(b)), np.empty(n), np.empty(len(b) - n)
    ldl.solve(same, same)
    ldl.solve(np.arange(len(b)), strided[::2])
    ldl.solve_halves(b[:n], b[n:], x, y)
    for found in same, strided[::2], np.r_[x, y]:
        assert np.array_equal(found, expected)


@pytest.mark.parametrize("m", [4, 60])  # narrow columns, and panels
@pytest.mark.parametrize("scale", [1, 1e8])
def test_dependent_rows_are_regularised(m, scale):
    rng = np.random.default_rng(m)
    A = rng.standard_normal((m, 3 * m))
    K, negative = augmented(sp.csc_array(scale * np.vstack([A, A[0] - A[1], 0 * A[0]])), dual=0)
    ldl, replaced = factorised(K, negative)
    b = K @ rng.standard_normal(len(negative))
    assert replaced == 2
    assert abs(K @ solved(ldl, b) - b).max() < 1e-6 * abs(b).max()


@pytest.mark.parametrize(
    ("pivot", "by_inertia", "used"),
    [
        (3, False, 3),
        (0, False, 0.5),
        (0.1, False, 0.5),
        (-3, False, 3),
        (-3, True, -3),
        (-0.1, True, -0.5),
        (0, True, 0.5),
    ],
)
def test_which_pivots_are_replaced(pivot, by_inertia, used):
    K = sp.csc_array([[float(pivot)]])
    ldl, replaced = factorised(K, np.zeros(1, bool), floor=0.5, by_inertia=by_inertia)
    assert (replaced, solved(ldl, np.ones(1))) == (pivot != used, [1 / used])


@pytest.mark.parametrize("band", [5, 200])
def test_an_indefinite_matrix(band):
    B = np.triu(np.tril(np.random.default_rng(0).standard_normal((200, 200))), -band)
    K, positive, b = sp.csc_array(B + B.T), np.zeros(200, bool), np.ones(200)
    ldl, replaced = factorised(K, positive, by_inertia=True)
    assert (replaced, ldl.negatives) == (0, (np.linalg.eigvalsh(B + B.T) < 0).sum())
    np.testing.assert_allclose(K @ solved(ldl, b), b, atol=1e-6)
    ldl, replaced = factorised(K, positive)
    assert replaced > 0 and ldl.negatives == 0 and np.isfinite(solved(ldl, b)).all()


@pytest.mark.parametrize("kept", [0, 150])
def test_threads_leave_the_bits_alone(monkeypatch, kept):
    K, negative = grid(90)
    (pattern, values), b = lower(K), np.sin(np.arange(len(negative)))
    order, results = ordering(*pattern, negative), set()
    monkeypatch.setattr(factor, "GRAIN", 1000)
    for threads in 1, 2, 5:
        monkeypatch.setattr(thread_pool, "thread_count", lambda threads=threads: threads)
        ldl = LDL(*pattern, negative, order, kept)
        ldl.factorise(values, 0 * b, 1e-12)
        x = solved(ldl, b)
        assert ldl._layout.top >= 5 and len(ldl._scratches) == threads
        results.add(x.tobytes() + ldl.schur.tobytes())
    assert len(results) == 1
    np.testing.assert_allclose(K @ x, b, atol=1e-10)


def test_blas_gets_its_threads_back():
    get_threads, set_threads = blas.thread_controls()
    before = get_threads()
    set_threads(2)
    outside = get_threads()
    with blas.one_thread(), blas.one_thread():
        inside = get_threads()
    after = get_threads()
    set_threads(before)
    assert (inside, after) == (1, outside)


@pytest.mark.long  # compiles most kernels again
def test_positions_of_64_bits(monkeypatch):
    monkeypatch.setattr(storage, "offset_type", lambda size: np.int64)
    monkeypatch.setattr(partition, "SPLIT_FROM", 0)
    K, negative = grid(40)
    b = np.ones(len(negative))
    np.testing.assert_allclose(K @ solved(factorised(K, negative)[0], b), b, atol=1e-10)


def test_separable_unknowns_go_first_and_dense_columns_last():
    m = 400
    banded = sp.eye_array(m, 2 * m) + sp.eye_array(m, 2 * m, k=1) + sp.eye_array(m, 2 * m, k=m)
    K, negative = augmented(sp.hstack([np.ones((m, 2)), banded]))
    order = ordering(*lower(K)[0], negative)
    assert set(order[: 2 * m]) == set(range(2, 2 * m + 2)) and set(order[-2:]) == {0, 1}


def test_a_tall_matrix_avoids_the_normal_equations():
    K, negative = augmented(sp.csc_array(np.ones((500, 8))))
    assert factorised(K, negative)[0].entries == 500 * 8 + 8 * 7 // 2


def test_many_hubs_are_ordered_apart(monkeypatch):
    stars, rays = 60, 600
    chain = sp.eye_array(stars) + sp.eye_array(stars, k=1)
    edges = sp.kron(sp.eye_array(stars), np.ones((1, rays)))
    K = sp.block_array([[sp.eye_array(stars * rays), None], [edges, chain + chain.T]]).tocsr()
    K.eliminate_zeros()
    sizes, amd = [], graphs._amd
    monkeypatch.setattr(graphs, "_amd", lambda graph: sizes.append(graph.size) or amd(graph))
    assert factorised(K, np.zeros(K.shape[0], bool))[0].entries == stars * rays + stars - 1
    assert sizes == [stars * rays, stars]


def test_the_other_sources_of_an_order(monkeypatch):
    K, negative = grid(25)
    pattern = lower(K)[0]
    graph = graphs.graph_of(tree.checked_pattern(*pattern))
    direct = LDL(*pattern, negative, graphs.minimum_degree(graph)).entries
    monkeypatch.setattr(graphs, "_amd_function", lambda: None)
    for order in graphs.minimum_degree(graph), graphs.nested_dissection(graph):
        assert LDL(*pattern, negative, order).entries < 1.3 * direct


def test_a_factor_too_large_is_refused_before_it_is_allocated(monkeypatch):
    n = 300_000  # an arrow that points the wrong way fills in completely
    starts, rows = np.r_[0, n : 2 * n], np.r_[:n, 1:n]
    monkeypatch.setattr(memory, "_on_machine", lambda: 10**10)
    LDL(1, np.arange(2), np.arange(1), np.zeros(1, bool), np.arange(1))  # compiles
    tracemalloc.start()
    with pytest.raises(UnsupportedError, match=r"44,999,850,000 entries and needs 36\d\.\d+ GB"):
        LDL(n, starts, rows, np.zeros(n, bool), np.arange(n))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300 * n


def test_memory_is_limited_by_control_groups_and_shared_by_ranks(monkeypatch, tmp_path):
    for name, text in {
        "proc/meminfo": "MemTotal: 9000 kB\nMemAvailable: 8000 kB\n",
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/memory.max": "5000\n",
        "sys/fs/cgroup/job/memory.current": "3000\n",
        "sys/fs/cgroup/job/memory.stat": "anon 2000\ninactive_file 400\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setenv("MPI_LOCALNRANKS", "4")
    assert memory.available_memory() == 600
    (tmp_path / "proc/self/cgroup").unlink()
    assert memory.available_memory() == 8000 * 1024 // 4


def test_bad_input_is_named():
    starts, rows, signs = np.array([0, 2, 3]), np.array([0, 1, 1]), np.zeros(2, bool)
    for order in [0, 0], [0, 2], [-1, 0], [0]:
        with pytest.raises(InputError, match="not a permutation"):
            LDL(2, starts, rows, signs, np.array(order))
    for bad in [1, 0, 1], [0, 2, 1], [0, 0, 1]:
        with pytest.raises(InputError, match="column 0 must hold its diagonal"):
            ordering(2, starts, np.array(bad), signs)
    ldl = LDL(2, starts, rows, signs, np.arange(2), kept=1)
    with pytest.raises(ShapeError, match="needs 3 numbers"):
        ldl.factorise(np.ones(2), np.ones(2), 1e-8)
    with pytest.raises(InputError, match="kept"):
        ldl.solve(np.ones(2), np.ones(2))


def test_a_long_factorisation_returns_to_python_in_between(monkeypatch):
    K, negative = augmented(sp.random_array((300, 600), density=0.03, random_state=0))
    whole, _ = factorised(K, negative)
    monkeypatch.setattr(factor, "STRETCH", whole.flops / 20)
    cut, _ = factorised(K, negative)
    assert len(whole._stretches) == 1 and len(cut._stretches) >= 3
    assert np.array_equal(cut._storage, whole._storage)


def test_an_order_needs_no_metis(monkeypatch):
    K, negative = augmented(sp.random_array((30, 60), density=0.1, random_state=0))
    monkeypatch.setattr(orders, "_SEARCH_FROM", 1e-9)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert sorted(ordering(*lower(K)[0], negative)) == list(range(90))


def test_blas_is_loaded_without_scipys_linear_algebra_and_leaves_that_whole():
    source = """
import sys
from opdsl.kernels.ldl import blas
blas.thread_controls()
assert "scipy.linalg" not in sys.modules
import scipy.linalg.cython_blas
print(scipy.linalg.solve([[2.0]], [1.0]), "dgemm" in scipy.linalg.cython_blas.__pyx_capi__)
"""
    assert run([sys.executable, "-c", source]).stdout == "[0.5] True\n"
