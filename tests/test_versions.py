"""One use of each library that we depend on, and of what differs between Pythons.

`make test-lowest` and `make test-newest` run this on the ends of the ranges that we allow.
"""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from command import TABLE, opdsl
from files import saved
from model_files import LP
from nl_cases import nl_bytes
from support import run_python

import opdsl as od
from opdsl import problems
from opdsl.kernels.ldl import graphs
from opdsl.kernels.ldl.tree import checked_pattern


def report(*arguments):
    status, text, error = opdsl(*arguments, "--json", "--quiet")
    assert status == 0, error
    return json.loads(text)


def test_multigrid():
    found = report(
        "demo", "bearing", "--size", 60, "--eccentricity", 0.1, "--set", "preconditioner=multigrid"
    )
    assert found["objective"] == pytest.approx(-0.1805, abs=1e-3)


def test_programs(tmp_path):
    model = nl_bytes(2, "o0 o44 v0 o77 v1", [("o2 v0 v1", ("2", 0.0)), ("v0", ("2", 0.0))])
    assert report("solve", saved(tmp_path, "a.nl", model))["objective"] == pytest.approx(1, 1e-4)
    assert report("solve", saved(tmp_path, "a.lp", LP))["status"] == "optimal"


def test_data_files_and_plots(tmp_path):
    table = saved(tmp_path, "a.csv", TABLE)
    for name in "a.mtx", "a.npz":
        assert opdsl("convert", table, tmp_path / name)[0] == 0
        assert problems.read_matrix(tmp_path / name).to_scipy().toarray().tolist() == [
            [1, 0],
            [0, 1],
        ]
    found = report("lasso", table, "--nu", 1, "--path", 2, "--plot", tmp_path / "a.svg")
    assert found["objective"] == pytest.approx(3)


def test_orderings():
    pytest.importorskip("pymetis")
    K = sp.csc_array(sp.eye_array(50) + sp.eye_array(50, k=-1)).sorted_indices()
    graph = graphs.graph_of(checked_pattern(50, K.indptr, K.indices))
    for order in graphs.nested_dissection, graphs.minimum_degree, graphs._amd_by_factorising:
        assert sorted(order(graph)) == list(range(50))


def test_a_users_function_and_a_derivative_through_writes():
    table = np.array([1.0, 2.0, 4.0])
    looked_up = od.elementwise(lambda x: table[int(x)] * 2 ** -int(x))
    assert list(looked_up(od.vector([0.5, 2.0]))) == [1, 1]

    def f(x):
        y = x * x
        view = y[1:]
        y[:] = 3 * y
        return od.sum(view)

    assert list(od.grad(f)(od.vector([1.0, 2.0]))) == [0, 12]


def test_a_rank_that_leaves_is_named():
    source = "import sys, opdsl as od; od.vector([1.0]); od.rank() and sys.exit(); od.vector([1.0])"
    done = run_python(source, ranks=2, check=False, timeout=120)
    assert "rank 1: an exit with status 0 at <string>:1" in done.stderr
