"""Matrices and problems can be sent to the workers of joblib and multiprocessing."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from support import ROOT, run_function

import opdsl as od
from opdsl import problems, solvers, structured

M = np.array([[2.0, 0, 1], [0, 3, 1]])
SAMPLE = ROOT / "tests" / "data" / "problems-v1.pickle"


def again(value):
    return pickle.loads(pickle.dumps(value))


def test_matrices():
    A = od.matrix(sp.csr_array(M), partition="rows", reproducible=True)
    assert (again(A).partition, again(A).reproducible) == ("rows", True)
    assert again(od.matrix(M.astype("f4"))).dtype == np.float32
    for B in A, od.matrix(M), 2 * A - A, structured.Sparse(sp.coo_array(M)):
        assert list(B @ od.vector([1, 2, 3])) == list(again(B) @ od.vector([1, 2, 3])) == [5, 9]
    assert list(again(A.T) @ od.vector([1, 1])) == [2, 3, 2]


def named_node(k):
    links, names = [[[1.0]]] * (k > 0), {"row_names": ["need"], "column_names": ["x"]}
    return problems.Node([1 / (1 + k)], A=[[1.0]], links=links, row_lower=k, lower=0, **names)


def examples():
    return {
        "lasso": problems.Lasso(M, [3, 1], nu_ratio=0.1, weights=[1, 2, 1], intercept=True),
        "program": problems.QuadraticProgram([1, 2, 1], Q=M.T @ M, A=M, row_lower=1, lower=0),
        "bearing": problems.journal_bearing(4, 4, 0.1),
        "tree": problems.TreeProgram([-1, 0, 0], named_node),
        "sums": problems.asset_liability((2, 2), 2, shortfall_limit=0.01),
    }


def test_problems():
    for problem in examples().values():
        twin = again(problem)
        ours, theirs = solvers.solve(problem), solvers.solve(twin)
        assert type(twin) is type(problem) and theirs.status == "optimal"
        assert theirs.objective == pytest.approx(ours.objective, abs=1e-9)
        assert vars(copy.copy(problem)).keys() == vars(problem).keys()
    assert again(examples()["tree"]).column_names == ["x@0", "x@1", "x@2"]


def load_the_sample():
    loaded = pickle.loads(SAMPLE.read_bytes())
    for name, problem in examples().items():
        ours, theirs = (solvers.solve(own) for own in (problem, loaded[name]))
        assert theirs.objective == pytest.approx(ours.objective, rel=1e-5)
        if od.num_ranks() > 1:
            with pytest.raises(od.Error, match="several ranks cannot be pickled"):
                pickle.dumps(problem)


def test_stored_problems_open():
    load_the_sample()


@pytest.mark.long
def test_on_several_ranks_a_pickle_is_loaded_but_not_made():
    run_function(load_the_sample, ranks=2)
