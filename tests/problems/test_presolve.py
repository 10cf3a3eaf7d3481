"""Presolve keeps the status and the optimum, and postsolve the KKT conditions."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as some
from program_cases import INF, check_answer

from opdsl import problems, solvers
from opdsl.problems.presolve.pipeline import Pipeline, full
from opdsl.problems.presolve.share import PrimalDual
from opdsl.problems.standard.sources import plain_share


def reducible(seed, curved=False):
    """Short rows and columns, some of them multiples of others."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(2, 12, 2)
    A = rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < rng.uniform(1.5, 4) / n)
    c = rng.integers(-2, 4, n) * (rng.random(n) < 0.7)
    rows, columns = rng.integers(0, m, rng.integers(3)), rng.integers(0, n, rng.integers(4))
    A = np.vstack([A, A[rows] * rng.choice([-2, 1, 3], (len(rows), 1))])
    ratios = rng.choice([-1, 1, 2], len(columns))
    A = np.hstack([A, A[:, columns] * ratios])
    c = np.concatenate([c, c[columns] * ratios + rng.choice([0, 0, 1], len(columns))])
    x = rng.integers(-2, 3, len(c))

    def around(centre, gaps):
        gaps = rng.choice(gaps, (2, len(centre)))
        return centre - gaps[0], centre + gaps[1]

    lower, upper = around(x, [0, 1, 2, 3, 5, INF])
    ends = around(A @ x + (rng.random(len(A)) < 0.03), [0, 0, 0, 1, INF])
    F = rng.integers(-2, 3, (len(c), 2)) * (rng.random((len(c), 1)) < 0.3)
    return problems.QuadraticProgram(
        c, Q=F @ F.T if curved else None, A=A, row_lower=ends[0], row_upper=ends[1],
        lower=lower, upper=upper,
    )  # fmt: skip


def by_scipy(program):
    """A local program's optimum and its point, or None."""
    if not len(program.c):
        is_met = np.all((program.row_lower <= 0) & (program.row_upper >= 0))
        return (program.constant, program.origin()) if is_met else None
    A, m = program.A.held.toarray(), len(program.row_lower)
    ends = np.concatenate([program.row_upper, -program.row_lower]).clip(max=1e30)
    bounds = np.c_[program.lower, program.upper]
    found = scipy.optimize.linprog(program.c, np.vstack([A, -A]), ends, bounds=bounds)
    if found.status:
        return None
    y = found.ineqlin.marginals[:m] - found.ineqlin.marginals[m:]
    return found.fun + program.constant, PrimalDual(found.x, y, program.c - A.T @ y)


def check_postsolve(seed):
    users = plain_share(reducible(seed))
    presolve = Pipeline(users, full)
    whole, reduced = by_scipy(users), by_scipy(presolve.reduced)
    assert (whole is None) == (reduced is None)
    if whole is not None:
        assert presolve.refutation is None
        solution, _ = users.verified(presolve.restore(reduced[1]), 0.0)
        assert solution.optimality <= 1e-12
        assert (solution.objective, reduced[0]) == pytest.approx((whole[0], whole[0]), abs=1e-9)


@settings(max_examples=60)
@given(some.integers(0, 2**32))
def test_postsolve_makes_a_vertex_of_the_reduced_program_exactly_optimal(seed):
    check_postsolve(seed)


@settings(max_examples=40)
@given(some.integers(0, 2**32), some.booleans())
def test_a_presolved_program_ends_with_a_proof(seed, curved):
    check_answer(program := reducible(seed, curved), solvers.solve(program))


@pytest.mark.long
def test_thousands_of_presolved_programs():
    for seed in range(2000):
        check_postsolve(seed)
        check_answer(program := reducible(seed, seed % 2), solvers.solve(program))


DENSE = np.array([[1, 2, 3, 1], [3, 1, 2, 5], [2, 5, 1, 1.5]])


@pytest.mark.parametrize(
    ("row", "ends", "column", "cost", "upper", "left"),
    [
        ([1, 1, 1, 1], (-INF, 40), None, None, None, (3, 4)),  # dominated
        ([1, 1, 0, 0], (-INF, 0), None, None, None, (3, 2)),  # forcing
        (2 * DENSE[0], (5, 11), None, None, None, (3, 4)),  # parallel
        ([1, -2, 0, 0], (0.5, 0.5), None, None, None, (3, 3)),  # a doubleton equation
        (None, None, 2 * DENSE[:, 0], 2, 5, (3, 4)),  # duplicate
        (None, None, [0, 0, 0], 1, 5, (3, 4)),  # dominated
        ([1, 1, 1, 1], (50, 50), [0, 0, 0, 1], 1, 60, (3, 4)),  # implied free
    ],
)
def test_each_reduction(row, ends, column, cost, upper, left):
    A, c, low, high, most = DENSE, [1, -1, 2, -3], [2, 2, 2], [9, 9, 9], [9] * 4
    if row is not None:
        A, low, high = np.vstack([A, row]), [*low, ends[0]], [*high, ends[1]]
    if column is not None:
        A, c, most = np.c_[A, column], [*c, cost], [*most, upper]
    program = problems.QuadraticProgram(c, A=A, row_lower=low, row_upper=high, lower=0, upper=most)
    assert Pipeline(plain_share(program), full).reduced.A.shape == left
    check_answer(program, solvers.solve(program))


def test_a_contradiction_is_refuted_without_an_iteration():
    A = [[1, -1, 0], [0, 1, -1], [-2, 0, 2]]
    program = problems.QuadraticProgram([1, 1, 1], A=A, row_lower=[1, 1, 1], row_upper=[1, 1, INF])
    result = solvers.solve(program)
    assert (result.status, result.iterations) == ("infeasible", 0)
    check_answer(program, result)


def test_the_log_has_the_sizes_and_the_three_errors(capsys):
    A = np.vstack([DENSE, DENSE[0]])
    program = problems.QuadraticProgram([1, -1, 2, -3], A=A, row_lower=2, row_upper=9, lower=0)
    solvers.solve(program, verbose=True)
    program, presolved, factor, header, first, *_ = capsys.readouterr().err.splitlines()
    assert program == "program: 4 rows, 4 columns, 16 nonzeros"
    assert presolved == "presolved: 3 rows, 4 columns, 12 nonzeros"
    assert "nonzeros" in factor and "flops" in factor
    assert header.split()[3:] == ["primal", "error", "dual", "error", "gap", "seconds"]
    assert len(first.split()) == 7
