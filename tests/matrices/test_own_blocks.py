"""Blocks that have no entries, but products and a factorisation of their own."""

import numpy as np
import pytest
from program_cases import INF, check_answer

import opdsl as od
from opdsl import problems, solvers, structured


class Hidden(structured.Block):
    def __init__(self, matrix):
        self.M, self.shape = matrix, matrix.shape

    def multiply(self, x):
        return self.M @ x

    def multiply_transposed(self, y):
        return y @ self.M

    def factorise(self, theta_x, theta_y):
        K = np.block([[-np.diag(theta_x), self.M.T], [self.M, np.diag(theta_y)]])
        return lambda bx, by: np.split(np.linalg.solve(K, np.r_[bx, by]), [len(bx)])


RNG = np.random.default_rng(0)
M, N, BELOW, RIGHT = (RNG.normal(size=shape) for shape in ((3, 7), (5, 2), (2, 7), (3, 1)))


def shapes(leaf):
    return {
        "alone": leaf(M),
        "bordered": structured.Bordered(
            [leaf(M), leaf(N).T, M], below=[BELOW, None, BELOW], right=[RIGHT, None, RIGHT]
        ),
    }


def program(A, level=0.0, bound=1.0, curved=False):
    m, n = A.shape
    lower = np.where(np.arange(m) % 2, level, level - 0.5)
    return problems.QuadraticProgram(
        np.sin(np.arange(n)), Q=np.diag(np.arange(n) % 2) if curved else None, A=A,
        row_lower=lower, row_upper=level, lower=-bound, upper=bound,
    )  # fmt: skip


@pytest.mark.parametrize("name", ["alone", "bordered"])
@pytest.mark.parametrize(
    ("data", "status"),
    [
        ({}, "optimal"),
        ({"curved": True}, "optimal"),
        ({"level": 50.0}, "infeasible"),
        ({"bound": INF}, "unbounded"),
    ],
)
def test_the_verdict_holds_for_the_entries(name, data, status):
    A, plain = shapes(Hidden)[name], shapes(structured.Dense)[name].to_scipy()
    x = np.arange(A.shape[1])
    np.testing.assert_allclose((A.T @ (A @ x)).gather(), plain.T @ (plain @ x))
    result = solvers.solve(program(A, **data))
    assert (result.status, result.method) == (status, "interior-point")
    check_answer(program(plain, **data), result)


def test_opal_needs_only_the_products():
    result = solvers.solve(program(Hidden(M), curved=True), method="opal", tol=1e-6)
    expected = solvers.solve(program(M, curved=True)).objective
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected, abs=1e-5))


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        ({"multiply": lambda self, x: x}, r"multiply of <3 x 7 Faulty block> gave the shape \(7,"),
        ({"multiply": lambda self, x: np.nan * (M @ x)}, "Faulty block> do not agree.*nan"),
        ({"multiply_transposed": lambda self, y: -y @ M}, "Faulty block> do not agree"),
        ({"factorise": lambda self, x, y: None}, "Faulty block> must return a function"),
        ({"factorise": lambda self, x, y: Hidden(-M).factorise(x, y)}, "Faulty block> misses by"),
    ],
)
def test_a_faulty_block_is_named(methods, cause):
    with pytest.raises(od.Error, match=cause):
        solvers.solve(program(type("Faulty", (Hidden,), methods)(M)))


def test_what_needs_entries_says_so():
    with pytest.raises(od.Error, match="Hidden block> has no entries"):
        Hidden(M).to_scipy()
    with pytest.raises(od.Error, match="Q must be diagonal"):
        solvers.solve(problems.QuadraticProgram(np.ones(7), Q=M.T @ M, A=Hidden(M), row_lower=1))
    with pytest.raises(od.Error, match="in no other part of A"):
        solvers.solve(program(structured.Banded([Hidden(M), Hidden(M)], {-1: [M]})))
