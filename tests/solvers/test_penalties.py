"""`minimize` with a penalty."""

import math
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from lasso_cases import instance
from support import ROOT, call_on_ranks, long, run

import opdsl as od
from opdsl import problems, solvers

TARGET, GROUPS = np.array([3.0, -4, 0.5, 0.2, 2.5, -0.1]), ["a", "a", "c", "c", "b", "c"]


def nearest(penalty, weight=1.0, **options):
    target = od.vector(TARGET)
    result = solvers.minimize(
        lambda x: weight / 2 * od.sum((x - target) ** 2),
        np.full(6, 7.0),
        penalty=penalty,
        **options,
    )
    assert (result.status, result.method) == ("optimal", "proximal-bb"), result
    return pytest.approx(result.x.gather(), abs=1e-5)


def check_closed_forms():
    assert nearest(solvers.L1()) == [2, -3, 0, 0, 1.5, 0]
    assert nearest(solvers.L1([0, 1, 0, 1, 3, 1]), lower=-2) == [3, -2, 0.5, 0, 0, 0]
    assert nearest(solvers.GroupNorm(GROUPS, [2.5, 1, 1])) == [1.5, -2, 0, 0, 1.5, 0]
    assert nearest(solvers.Simplex(2)) == [1.25, 0, 0, 0, 0.75, 0]
    assert nearest(solvers.Ball(2)) == 2 * TARGET / np.linalg.norm(TARGET)


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_the_shipped_penalties(ranks):
    call_on_ranks(check_closed_forms, ranks=ranks)


def test_a_tiny_objective_changes_nothing():
    assert nearest(solvers.L1(1e-9), 1e-9) == [2, -3, 0, 0, 1.5, 0]
    assert nearest(solvers.Simplex(2), 1e-9) == [1.25, 0, 0, 0, 0.75, 0]


def test_a_penalty_of_ones_own_in_numpy_solves_lasso():
    A, b = instance()
    own = SimpleNamespace(
        value=lambda x: 8 * np.abs(x.gather()).sum(),
        prox=lambda x, step: np.sign(x.gather()) * np.maximum(abs(x.gather()) - 8 * step, 0),
    )

    def f(x):
        r = A @ x.gather() - b
        return r @ r / 2, A.T @ r

    result = solvers.minimize(f, np.zeros(A.shape[1]), grad=True, penalty=own, tol=1e-9)
    expected = solvers.solve(problems.Lasso(A, b, 8.0), tol=1e-13)
    assert result.success and result.objective == pytest.approx(expected.objective, rel=1e-11)
    assert np.array_equal(result.x.gather() == 0, expected.x.gather() == 0)


class Mine:
    def __init__(self, value=od.sum, prox=lambda x, step: x - step):
        self.value, self.prox = value, prox


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (lambda: Mine(prox=None), {}, "this Mine has no prox"),
        (lambda: Mine(prox=lambda x, step: x[1:]), {}, r"Mine\.prox must return a vector of 6"),
        (lambda: Mine(prox=lambda x, step: math.nan * x), {}, r"Mine\.prox returned NaN"),
        (lambda: Mine(value=abs), {}, r"Mine\.value must return a number"),
        (lambda: Mine(value=lambda x: math.nan), {}, r"Mine\.value returned NaN"),
        (lambda: solvers.L1([1, 2]), {}, "L1 has 2 weights but x has 6"),
        (lambda: solvers.L1(-1), {}, "a weight must be"),
        (lambda: solvers.GroupNorm([0, 1]), {}, "2 labels but x has 6"),
        (lambda: solvers.GroupNorm(GROUPS, [1, 1]), {}, "3 groups but 2 weights"),
        (lambda: solvers.Simplex(0), {}, "total of a Simplex"),
        (solvers.Ball, {"lower": 0}, "bounds cannot be added to a Ball"),
        (solvers.L1, {"method": "lbfgs"}, "choose from auto, proximal-bb$"),
        (solvers.L1, {"project": abs}, "neither constraints nor project"),
    ],
)
def test_bad_input_is_named(make, options, words):
    with pytest.raises(od.Error, match=words):
        nearest(make(), **options)


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_example_of_logistic_regression(ranks, tmp_path):
    A, b = instance()
    rows = (" ".join(f"{j}:{v}" for j, v in enumerate(row, 1)) for row in A)
    (path := tmp_path / "data.libsvm").write_text(
        "".join(f"{int(y > np.median(b))} {row}\n" for y, row in zip(b, rows, strict=True))
    )
    done = run([sys.executable, ROOT / "examples" / "sparse_logistic.py", path], ranks=ranks)
    assert done.stdout.startswith("optimal")
