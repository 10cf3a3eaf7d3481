"""Preconditioned conjugate gradients, and the preconditioners themselves."""

import re
from collections import Counter

import numpy as np
import pytest
import scipy.sparse
from quadratic_cases import dense_case, grid_case
from support import run_function

import opdsl as od
from opdsl.kernels.factors.incomplete import IncompleteFactors
from opdsl.matrices.symmetric import symmetric
from opdsl.preconditioning.multigrid import Cycle, hierarchy
from opdsl.preconditioning.reduced_matrix import Reduced
from opdsl.solvers import pcg


def check_solves(A, b, **options):
    result = pcg(A, b, **options)
    x = result.x.gather()
    assert result.status == "optimal", result.message
    assert np.linalg.norm(A @ x - b) <= 1.001e-8 * np.linalg.norm(b)
    assert result.objective == pytest.approx(x @ (A @ x) / 2 - b @ x)
    return result


def test_each_level_of_fill_saves_steps():
    A, b = grid_case(30, shift=0)
    kinds = "jacobi", "ilu0", "ilu1", "ilu2", "multigrid", "ilu999"
    steps = [check_solves(A, b, preconditioner=kind).iterations for kind in kinds]
    assert steps == sorted(set(steps), reverse=True) and steps[-1] <= 2


@pytest.mark.parametrize("level", range(4))
def test_the_factors_are_those_of_ilu_by_its_definition(level):
    A = scipy.sparse.random_array((30, 30), density=0.06, rng=np.random.default_rng(level))
    LU = (A + A.T).toarray() + 4 * np.eye(30)
    rows, levels = symmetric(scipy.sparse.csr_array(LU)).rows, np.where(LU != 0, 0, np.inf)
    factors = IncompleteFactors(rows, 0, np.array([0, 30]), LU.diagonal().copy(), level)
    for i in range(30):
        for k in range(i):
            if levels[i, k] <= level:
                LU[i, k] /= LU[k, k]
                LU[i, k + 1 :] -= LU[i, k] * LU[k, k + 1 :]
                levels[i, k + 1 :] = np.minimum(levels[i], levels[i, k] + levels[k] + 1)[k + 1 :]
        LU[i, levels[i] > level], levels[i, levels[i] > level] = 0, np.inf
    factors.solve(r := np.cos(np.arange(30)), z := np.empty(30))
    assert (np.tril(LU, -1) + np.eye(30)) @ np.triu(LU) @ z == pytest.approx(r, abs=1e-6)


def test_a_factorisation_that_breaks_down_recovers_with_a_shift():
    kershaw = scipy.sparse.csr_array([[3, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])
    assert check_solves(kershaw, np.arange(4.0), preconditioner="ilu0").counts["shifts"] > 0
    assert check_solves(kershaw, np.arange(4.0), preconditioner="ilu1").counts["shifts"] == 0


@pytest.mark.parametrize("shift", [0, -1.5])
def test_the_cycle_is_symmetric_and_positive_on_a_face_even_if_the_matrix_is_not(shift):
    Q, free = symmetric(grid_case(9, shift)[0]), np.sin(np.arange(81) / 5) < 0.7
    cycle = Cycle(hierarchy(Q, False), od.vector(free), Counter())
    M = np.array([cycle(od.vector(column)).gather() for column in np.eye(81)[free]])
    assert not M[:, ~free].any()
    assert M[:, free] == pytest.approx(M[:, free].T, abs=1e-12 * abs(M).max())
    assert np.linalg.eigvalsh(M[:, free])[0] > 0


def test_a_function_may_stand_for_the_matrix_or_the_preconditioner():
    A, b = dense_case()
    plain, inverse = pcg(lambda v: A @ v.gather(), b), np.linalg.inv(A)
    assert plain.x.gather() == pytest.approx(inverse @ b, abs=1e-7)
    assert check_solves(A, b, preconditioner=lambda r: inverse @ r.gather()).iterations == 1
    assert check_solves(A, b, x0=plain.x).iterations == 0
    assert not pcg(A, 0 * b, x0=b).x.gather().any()


@pytest.mark.parametrize(
    ("shift", "options", "status"),
    [
        (0, {"max_iter": 3}, "iteration_limit"),
        (0, {"max_time": 0}, "time_limit"),
        (0, {"tol": 0}, "stalled"),
        (-1, {}, "unbounded"),
    ],
)
def test_an_unfinished_solve_says_why(shift, options, status):
    A, b = grid_case(shift=shift)
    result = pcg(A, b, preconditioner="jacobi", **options)
    assert result.status == status and result.iterations == options.get(
        "max_iter", result.iterations
    )
    residual = np.linalg.norm(A @ result.x.gather() - b) / np.linalg.norm(b)
    assert result.optimality == pytest.approx(residual, abs=1e-14)


@pytest.mark.parametrize(
    ("A", "b", "options", "message"),
    [
        ([[1, 2], [0, 1]], [1, 1], {}, "A is not symmetric"),
        (np.eye(3), [1, 1], {}, "A is 3 x 3 but b has 2"),
        (np.eye(2), [1, np.nan], {}, "b[1] is nan"),
        (np.eye(2), [1, 1], {"x0": [1]}, "x0 has 1 entries"),
        (lambda v: v, [1, 1], {"preconditioner": "ilu0"}, "needs the entries of A"),
    ],
)
def test_bad_arguments_are_named(A, b, options, message):
    with pytest.raises(od.Error, match=re.escape(message)):
        pcg(A, b, **options)


def check_distributed():
    A, b = grid_case(90, shift=0)
    assert check_solves(A, b, preconditioner="multigrid").iterations <= 10  # 7 on one rank

    Q, free, counts = symmetric(A), np.arange(8100) < 2700, Counter()
    assert np.array_equal(Q.times(od.vector(b), counts).gather(), A @ b)
    assert counts["bytes"] == 8 * 90 * counts["messages"] == 8 * 90 * (1 + (od.rank() == 1))

    reduced = Reduced(Q, od.vector(free), False)  # all on rank 0, until they are dealt
    assert abs(reduced.matrix.layout.local_size - 900) <= 128
    assert (reduced.matrix.to_scipy() != A[free][:, free]).nnz == 0
    assert np.array_equal(reduced.extend(reduced.restrict(od.vector(b))).gather(), b * free)


def test_three_ranks_send_only_the_rim_share_a_face_evenly_and_keep_multigrid_fast():
    run_function(check_distributed, ranks=3)
