"""Bad trees, nodes and model sizes are refused on every rank."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from support import run_function

import opdsl as od
from opdsl import problems, solvers
from opdsl.problems import Node, QuadraticProgram, ScenarioTree, TreeProgram

STAR = [-1, 0, 0, 0]
ROOT = Node([1.0, 1.0], lower=0)
LEAF = Node([1.0, 1.0], A=[[1, 1]], links=[[[1, 0]]], row_lower=1, lower=0)


def last_leaf(**changes):
    """On several ranks only the last one sees it."""
    return lambda: TreeProgram(STAR, [ROOT, LEAF, LEAF, replace(LEAF, **changes)].__getitem__)


def tree(parent=STAR, **options):
    return lambda: TreeProgram(parent, lambda k: LEAF if k else ROOT, **options)


def whole(A=None, Q=None, nodes=((0, 1, 2, 3), (0, 1, 2, 3)), **options):
    def solve():
        matrices = {"A": np.eye(4), "Q": np.eye(4)}
        if A:
            matrices["A"][A] = 1
        if Q:
            matrices["Q"][Q] = matrices["Q"][Q[::-1]] = 0.5
        given = {"tree": ScenarioTree(STAR, *nodes)} | options
        solvers.solve(QuadraticProgram(np.ones(4), **matrices, row_lower=0, **given))

    return solve


def at(node):
    return lambda: tree()().at(None, node)


FAULTS = [
    (last_leaf(c=[1.0, math.nan]), "node 3: c[1] cannot be nan"),
    (last_leaf(c=[1.0, math.inf]), "node 3: c[1] cannot be inf"),
    (last_leaf(c=["a", "b"]), "node 3: c does not fit"),
    (last_leaf(c=[[1.0], [2.0]]), "node 3: c does not fit"),
    (last_leaf(c=[1.0, [2.0, 3.0]]), "node 3: c"),
    (last_leaf(c=np.array([1j, 1])), "node 3: c"),
    (last_leaf(c=[1.0]), "node 3: A is 1 x 2, not 1 x 1"),
    (last_leaf(A=[1, 1]), "node 3: A must be a two-dimensional array"),
    (last_leaf(A="text"), "node 3: A must be a two-dimensional array"),
    (last_leaf(A=[[1, 1], [1]]), "node 3: A must be a two-dimensional array"),
    (last_leaf(A=[[1j, 1]]), "not real numbers"),
    (last_leaf(A=[[1, math.inf]]), "node 3: row 0 of A or a link has inf"),
    (last_leaf(A=scipy.sparse.csr_array(([1.0], [2], [0, 1]), (1, 2))), "node 3"),
    (last_leaf(links=[[[math.nan, 0]]]), "node 3: row 0 of A or a link has nan"),
    (last_leaf(links=np.ones((1, 2))), "node 3: links is a list of matrices"),
    (last_leaf(links=[np.ones((2, 2))]), "node 3: links[0] is 2 x 2, not 1 x 2"),
    (last_leaf(links=[np.ones((1, 3))]), "node 3: links[0] is 1 x 3, not 1 x 2"),
    (last_leaf(links=[None, np.ones((1, 2))]), "node 3: links[1] reaches above the root"),
    (last_leaf(Q=np.eye(3)), "node 3: Q is 3 x 3, not 2 x 2"),
    (last_leaf(Q=[[1, 1], [0, 1]]), "node 3: Q is not symmetric in row 0"),
    (last_leaf(Q=[[1, 0], [0, math.nan]]), "node 3: row 1 of Q has nan"),
    (lambda: solvers.solve(last_leaf(Q=[[1, 2], [2, 1]])()), "not positive semidefinite"),
    (last_leaf(lower=[0, 0, 0]), "node 3: lower does not fit: it has 3 entries, not 2"),
    (last_leaf(lower=math.inf), "node 3: lower[0] cannot be inf"),
    (last_leaf(upper=[1, math.nan]), "node 3: upper[1] cannot be nan"),
    (last_leaf(upper=[1, -1]), "node 3: the bounds cross, lower[1] = 0.0 > upper[1] = -1.0"),
    (last_leaf(row_upper=0), "node 3: the bounds cross, row_lower[0]"),
    (last_leaf(row_lower=[1, 2]), "node 3: row_lower does not fit"),
    (last_leaf(A=None, links=(), row_lower=[1]), "node 3: row_lower does not fit"),
    (last_leaf(row_names=["a", "b"]), "node 3: row_names has 2 names, not 1"),
    (last_leaf(column_names=["a"]), "node 3: column_names has 1 names, not 2"),
    (last_leaf(column_names=["a", "a"]), "node 3: column_names"),
    (last_leaf(column_names=2), "node 3: column_names"),
    (lambda: TreeProgram(STAR, [ROOT, LEAF, LEAF, None].__getitem__), "node(3) must return"),
    (lambda: TreeProgram(STAR, [ROOT, LEAF, LEAF, LEAF]), "node must be a function"),
    (lambda: TreeProgram(STAR, lambda k: Node([])), "at least one variable"),
    (tree([]), "a tree has one root, whose parent is -1; this has 0"),
    (tree([-1, -1, 0]), "this has 2"),
    (tree([-1, 0, 3]), "parent[2] is 3, but the tree has 3 nodes"),
    (tree([-1, -2]), "parent[1] is -2"),
    (tree([-1, 2, 1]), "the parents of node 1 go round in a circle"),
    (tree([-1, 1]), "the parents of node 1 go round in a circle"),
    (tree([-1, 0.5]), "parent must be a list of whole numbers"),
    (tree([-1, math.inf]), "parent must be a list of whole numbers"),
    (tree([-1, [0, 0]]), "parent must be a list of whole numbers"),
    (tree([None, 0]), "parent must be a list of whole numbers"),
    (tree(sizes=([1], [1])), "sizes must be two lists of 4 counts"),
    (tree(sizes=([1] * 4, [-1] * 4)), "sizes must be two lists of 4 counts"),
    (tree(sizes=[1, 1, 1, 1]), "sizes"),
    (tree(sizes=4), "sizes"),
    (tree(constant=math.nan), "constant must be a finite number"),
    (tree(maximize="no"), "maximize must be True or False"),
    (tree(comm="world"), "comm must be"),
    (lambda: solvers.solve(tree()(), x0=np.zeros(3)), "x0 has 3 entries"),
    (lambda: solvers.solve(tree()(), method="spg"), "does not fit this problem"),
    (at(4), "there is no node 4"),
    (at(-1), "there is no node -1"),
    (at("ROOT"), "there is no node 'ROOT'"),
    (at(0), "at takes the result of a solve"),
    (lambda: tree([-1, 0])().at(solvers.solve(tree()()), 0), "the result has 8 variables"),
    (lambda: QuadraticProgram([1.0]).at(None, 0), "has no tree"),
    (lambda: ScenarioTree([0], [0], [0]), "this has 0"),
    (lambda: ScenarioTree(STAR, [0, 4], [0]), "row_nodes[1] is 4, but the tree has 4 nodes"),
    (lambda: ScenarioTree(STAR, [0], [-1]), "column_nodes[0] is -1"),
    (lambda: ScenarioTree(STAR, [0], [[0]]), "column_nodes must be a list of whole numbers"),
    (whole(tree=STAR), "tree must be a problems.ScenarioTree, not a list"),
    (whole(nodes=([0], [0, 1])), "places 1 rows and 2 columns, but the program has 4 and 4"),
    (whole(A=(0, 3)), "row 0 of node 0 uses x[3] of node 3, which is in a later stage"),
    (
        whole(A=(3, 2), row_names="abcd", column_names="wxyz"),
        "row d of node 3 uses y of node 2, which is in another branch",
    ),
    (whole(Q=(1, 3)), "Q joins x[1] of node 1 and x[3] of node 3, which share no scenario"),
    (lambda: problems.capacity_expansion(3), "branching must list a number for each stage"),
    (lambda: problems.capacity_expansion((3, 0)), "branching[1] must be a whole number"),
    (lambda: problems.capacity_expansion(resources=1.5), "resources must be a whole number"),
    (lambda: problems.capacity_expansion(seed=-1), "seed must be a whole number"),
    (lambda: problems.capacity_expansion([1000] * 8), "GB of memory"),
    (lambda: problems.asset_liability(assets=0), "assets must be a whole number"),
    (lambda: problems.asset_liability(risk=-1), "risk must be a finite number, 0 or more"),
    (lambda: problems.asset_liability(fee=1), "must be below 1"),
    (lambda: problems.asset_liability(shortfall_limit=0), "shortfall_limit must be a positive"),
]


def assert_refused(attempt, cause):
    with pytest.raises(od.Error, match=re.escape(cause)):
        attempt()


@pytest.mark.parametrize(("attempt", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_a_fault_is_named(attempt, cause):
    assert_refused(attempt, cause)


def check_faults():
    for fault in FAULTS:
        assert_refused(*fault)
    root = Node(np.ones(1 + od.rank()))
    assert_refused(lambda: TreeProgram(STAR, lambda k: ROOT if k else root), "node(0) differs")
    assert_refused(lambda: problems.asset_liability((2,), seed=od.rank()), "different problems")
    assert solvers.solve(tree()()).objective == pytest.approx(1)


@pytest.mark.parametrize("ranks", [2, pytest.param(5, marks=pytest.mark.long)])
def test_every_rank_hears_of_a_fault_and_can_go_on(ranks):
    run_function(check_faults, ranks=ranks)


@pytest.mark.long
def test_an_exception_in_the_callback_of_one_rank_ends_the_job():
    done = run_function(fail_in_the_last_leaf, ranks=2, check=False, timeout=100)
    assert done.returncode != 0
    assert "ZeroDivisionError" in done.stderr


def fail_in_the_last_leaf():
    TreeProgram(STAR, lambda k: Node([1 / (3 - k)]))


def test_the_callers_matrices_are_left_as_they_were():
    A = scipy.sparse.csr_array(([2.0, 0.0, 1.0], [1, 0, 1], [0, 3]), (1, 2))
    arrays = [array.copy() for array in (A.data, A.indices, A.indptr)]
    assert solvers.solve(last_leaf(A=A)()).status == "optimal"
    assert all(map(np.array_equal, arrays, (A.data, A.indices, A.indptr)))


def test_a_callback_may_fill_the_same_arrays_again():
    cost, demand, own = np.empty(1), np.empty(1), np.empty((1, 1))
    link = scipy.sparse.csr_array([[1.0]])

    def node(k):
        cost[:], demand[:], own[:], link.data[:] = 1 + k, 10 + k, 20 + k, 30 + k
        rows = {"A": own, "links": [link], "row_lower": demand} if k else {}
        return problems.Node(cost, **rows)

    whole = problems.TreeProgram([-1, 0, 0], node).assembled()
    assert (list(whole.c), list(whole.row_lower)) == ([1, 2, 3], [11, 12])
    assert whole.A.to_scipy().toarray().tolist() == [[31, 21, 0], [32, 0, 22]]
