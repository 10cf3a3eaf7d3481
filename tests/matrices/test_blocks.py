"""Nested block matrices multiply, solve and optimise like the assembled ones."""

import numpy as np
import pytest
import scipy.sparse
from block_cases import KINDS, nested, semidefinite
from hypothesis import Phase, given, settings
from hypothesis import strategies as some
from support import call_on_ranks, run_function

import opdsl as od
from opdsl import problems, solvers
from opdsl import structured as st


def check_algebra(seed, kind, depth):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 30, 2).tolist()
    (A, dense_A), (Q, dense_Q) = nested(rng, m, n, depth, kind), semidefinite(rng, n, seed % 3)
    x, y = rng.standard_normal(n), rng.standard_normal(m)
    np.testing.assert_allclose(A.to_scipy().toarray(), dense_A, atol=1e-12)
    np.testing.assert_allclose(A @ od.vector(x), dense_A @ x, atol=1e-11)
    np.testing.assert_allclose(A.T @ y, dense_A.T @ y, atol=1e-11)
    np.testing.assert_allclose(Q @ x, dense_Q @ x, atol=1e-10)

    if seed % 4 == 0:
        Q, dense_Q = None, 0 * dense_Q
    factors = st.Factorisation(A, Q)
    for theta_x, theta_y in (rng.uniform(0.1, 9, n), rng.uniform(0.1, 9, m)), (2.0, 0.01):
        factors.factorise(theta_x, theta_y)
        K = np.block([[-dense_Q - theta_x * np.eye(n), dense_A.T], [dense_A, theta_y * np.eye(m)]])
        found = np.concatenate([v.gather() for v in factors.solve(x, y)])
        np.testing.assert_allclose(found, np.linalg.solve(K, np.r_[x, y]), rtol=1e-7, atol=1e-8)


def random_nestings(examples):
    # All ranks draw the same examples, and none may go on alone to shrink one.
    @settings(
        max_examples=examples,
        phases=[Phase.generate],
        derandomize=True,
        database=None,
        deadline=None,
    )
    @given(some.integers(0, 2**32), some.sampled_from(KINDS), some.integers(1, 3))
    def check(seed, kind, depth):
        check_algebra(seed, kind, depth)

    check()


@pytest.mark.parametrize(("ranks", "examples"), [(1, 100), (3, 12)])
def test_random_nestings_multiply_and_solve_like_the_assembled_matrix(ranks, examples):
    call_on_ranks(random_nestings, examples, ranks=ranks)


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_many_random_nestings(ranks):
    run_function(random_nestings, 600 // ranks, ranks=ranks)


def random_programs(count):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        (A, dense_A), (Q, dense_Q) = (
            nested(rng, 12, 25, 2, KINDS[seed % 7]),
            semidefinite(rng, 25, 2),
        )
        level, slack = dense_A @ rng.random(25), rng.random(12) * (rng.random(12) < 0.5)
        c, data = rng.standard_normal(25), {"lower": 0, "upper": 1}
        data |= {"row_lower": level - slack, "row_upper": level + slack}
        result = solvers.solve(problems.QuadraticProgram(c, A=A, Q=Q, **data))
        assembled = solvers.solve(problems.QuadraticProgram(c, A=dense_A, Q=dense_Q, **data))
        assert result.status == assembled.status == "optimal", seed
        assert result.objective == pytest.approx(assembled.objective, rel=1e-6, abs=1e-6)
        x, y, z = (v.gather() for v in (result.x, result.row_duals, result.bound_duals))
        assert result.objective == pytest.approx(c @ x + x @ dense_Q @ x / 2, rel=1e-12, abs=1e-12)
        np.testing.assert_allclose(c + dense_Q @ x, dense_A.T @ y + z, atol=1e-5)


@pytest.mark.parametrize(("ranks", "count"), [(1, 21), (2, 7)])
def test_a_program_of_blocks_has_the_assembled_program_s_solution(ranks, count):
    call_on_ranks(random_programs, count, ranks=ranks)


def lazy_leaves():
    built = []

    def leaf(k, shape):
        return st.Lazy(shape, lambda: built.append(k) or np.ones(shape))

    A = st.PrimalAngular([leaf(k, (1, 3)) for k in range(8)], [leaf(k, (1, 3)) for k in range(8)])
    limits = np.r_[np.ones(8), 6.0]
    result = solvers.solve(
        problems.QuadraticProgram(-np.arange(24.0), A=A, row_upper=limits, lower=0)
    )
    assert result.objective == pytest.approx(-(8 + 11 + 14 + 17 + 20 + 23))
    assert sorted(built) == sorted(2 * [*range(4 * od.rank(), 4 * od.rank() + 4)])


def test_a_lazy_leaf_is_built_only_where_it_is_held():
    run_function(lazy_leaves, ranks=2)


def test_any_number_of_leaves_takes_one_call_of_the_factorisation(monkeypatch):
    from opdsl.kernels.ldl import LDL

    calls, factorise = [], LDL.factorise
    monkeypatch.setattr(LDL, "factorise", lambda *given: calls.append(1) or factorise(*given))
    part = np.array([[1.0, 2.0]])
    st.Factorisation(st.PrimalAngular([part] * 500, [part] * 500)).factorise(1.0, 1.0)
    assert len(calls) == 1


def like_leaves():
    """Two levels of many like nodes, among which a few have another pattern of the same size."""
    rng = np.random.default_rng(0)
    usual, odd = (np.roll(np.tri(3, 5) + np.eye(3, 5, 2), k, axis=1) != 0 for k in (0, 1))

    def small(pattern):
        return pattern * rng.uniform(1, 2, pattern.shape)

    def parent(k):
        leaves = [small(odd if (k + j) % 50 == 0 else usual) for j in range(3)]
        links = [small(np.eye(3, 40, j)) for j in range(3)]
        return st.DualAngular(leaves, links, corner=small(np.eye(9, 40) + np.eye(9, 40, 9)))

    parents = [parent(k) for k in range(450)]
    A = st.DualAngular(parents, [small(np.eye(18, 2, -9)) for _ in parents])
    (m, n), factors = A.shape, st.Factorisation(A)
    assert len(factors._system._levels) == 2
    theta_x, theta_y, bx, by = (rng.uniform(0.1, 9, size) for size in (n, m, n, m))
    factors.factorise(theta_x, theta_y)
    rows, columns = factors._placed.rows, factors._placed.columns
    places = factors._placed.column_places, factors._placed.row_places
    # Without the refinement, which could hide a wrong factor.
    x, y = factors._system.solve(columns.vector(bx[places[0]]), rows.vector(by[places[1]]))
    x, y = columns.in_order(x.local, places[0], n), rows.in_order(y.local, places[1], m)
    M, x, y = A.to_scipy(), x.gather(), y.gather()
    np.testing.assert_allclose(M.T @ y - theta_x * x, bx, atol=1e-9)
    np.testing.assert_allclose(M @ x + theta_y * y, by, atol=1e-9)


@pytest.mark.parametrize("ranks", [1, 2])
def test_like_nodes_are_eliminated_side_by_side(ranks):
    call_on_ranks(like_leaves, ranks=ranks)


def test_nesting_has_no_limit_of_depth():
    A = st.Dense([[1.0]])
    for _ in range(1500):
        A = st.BlockDiagonal([A])
    assert list(A @ [3.0]) == [3.0]


def test_a_rank_corrector_is_never_multiplied_out():
    n, rng = 50_000, np.random.default_rng(0)  # assembled, Q would take 20 GB
    V, c = rng.standard_normal((n, 2)), rng.standard_normal(n)
    Q = st.RankCorrector(scipy.sparse.eye_array(n), V)
    result = solvers.solve(problems.QuadraticProgram(c, Q=Q))
    x = result.x.gather()
    assert result.status == "optimal"
    np.testing.assert_allclose(x + V @ (V.T @ x), -c, atol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"method": "opal"}, {"method": "gpcg"}, {"reproducible": True}], ids=str
)
def test_a_maximum_with_a_negative_corrector_by_any_method(options):
    Q = st.RankCorrector(-np.eye(2), [[1.0], [1.0]], -1.0)
    result = solvers.solve(
        problems.QuadraticProgram([3, 3], Q=Q, lower=0, maximize=True), **options
    )
    assert result.status == "optimal"
    assert (*result.x, result.objective) == pytest.approx((1, 1, 3), abs=1e-5)


ONE, WIDE = np.ones((1, 1)), np.ones((1, 2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: st.PrimalAngular([ONE, ONE], [ONE, WIDE]), r"below\[1\] has the shape \(1, 2\)"),
        (lambda: st.DualAngular([ONE, ONE], [ONE]), "right has 1 blocks, not 2"),
        (lambda: st.BlockDiagonal([]), "at least one"),
        (lambda: st.BlockDiagonal(ONE), "list of blocks"),
        (lambda: st.BlockDiagonal([ONE, None]), "cannot be None"),
        (lambda: st.Banded([ONE, ONE], {0: [ONE, ONE]}), "no band 0"),
        (lambda: st.Banded([ONE, ONE], {1: [WIDE]}), r"bands\[1\]\[0\]"),
        (lambda: st.RankCorrector(ONE, WIDE.T), "V has the shape"),
        (lambda: st.RankCorrector(ONE, WIDE, [1.0]), "weights has the shape"),
        (lambda: st.Dense([[1.0, np.nan]]), r"\[0, 1\] of a block is nan"),
        (lambda: st.Sparse([1.0, 2.0]), "two dimensions"),
        (lambda: st.Dense([[1j]]), "real numbers"),
        (lambda: st.Network([0, 1], [1, 2], 2), "arc 1 goes from 1 to 2"),
        (lambda: st.Lazy((1, 1), lambda: WIDE) @ [1.0], r"gave a matrix of the shape \(1, 2\)"),
        (lambda: st.Dense(WIDE) @ [1.0], "vector of 1 entries"),
        (lambda: st.Factorisation(ONE, [[-5.0]]).factorise(1, 1), "not positive semidefinite"),
        (lambda: st.Factorisation(ONE).factorise(0, 1), "positive, finite"),
        (lambda: st.Factorisation(ONE).solve([1], [1]), "before solve"),
        (lambda: st.Factorisation(WIDE, st.Dense([[1, 2], [0, 1]])), "not symmetric"),
    ],
)
def test_a_bad_block_is_refused_by_name(make, message):
    with pytest.raises(od.Error, match=message):
        make()
