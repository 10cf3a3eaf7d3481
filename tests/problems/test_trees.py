"""Programs on random trees, against their assembled matrices."""

from unittest import mock

import numpy as np
import pytest
from support import run_function
from tree_cases import (
    ancestors,
    assert_optimal,
    node_of,
    node_program,
    random_case,
    whole_program,
)

import opdsl as od
from opdsl import problems, solvers
from opdsl.mpi.comm import world
from opdsl.problems.quadratic.scenario_tree import tree_share
from opdsl.structured.augmented import AugmentedSystem
from opdsl.structured.rank_tree import Nesting


def shares(seeds):
    for seed in seeds:
        yield (case := random_case(seed)), tree_share(whole_program(case))
        yield (case := random_case(seed, by_nodes=True)), node_program(case).share


def assert_equal(case, spread, places, found, expected):
    np.testing.assert_allclose(
        spread.local(found), expected[places], 1e-8, 1e-10, err_msg=case.seed
    )
    copies = world().collect(dict(zip(places, spread.local(found), strict=True)))
    assert all(own[k] == copies[0].get(k, own[k]) for own in copies for k in own), "the same bits"
    assert np.isclose(found @ found, expected @ expected), "a shared entry counts once"


def check_products(case, share):
    random, columns, rows = np.random.default_rng(0), share.columns, share.rows
    y, x = (random.normal(size=size) for size in case.A.shape)
    own_x, own_y = columns.vector(x[share.column_places]), rows.vector(y[share.row_places])
    assert_equal(case, rows, share.row_places, share.A @ own_x, case.A @ x)
    assert_equal(case, columns, share.column_places, share.A.T @ own_y, case.A.T @ y)
    if case.Q is not None:
        assert_equal(case, columns, share.column_places, share.Q @ own_x, case.sense * case.Q @ x)
    assert share.A.held.nnz == np.count_nonzero(case.A[share.row_places])


def check_augmented_system(case, share):
    random, columns, rows = np.random.default_rng(0), share.columns, share.rows
    (m, n), system = case.A.shape, AugmentedSystem(share.A, share.Q)

    def spread(whole):
        return columns.vector(whole[share.column_places]), rows.vector(whole[n + share.row_places])

    for curved in True, False:
        theta, b = random.uniform(0.1, 2, n + m), random.normal(size=n + m)
        Q = case.sense * case.Q if curved and case.Q is not None else 0
        K = np.block([[-Q - np.diag(theta[:n]), case.A.T], [case.A, np.diag(theta[n:])]])
        assert system.factorise(*spread(theta), 1e-12, curved) == 0, case.seed
        (x, y), expected = system.solve(*spread(b)), np.linalg.solve(K, b)
        assert_equal(case, columns, share.column_places, x, expected[:n])
        assert_equal(case, rows, share.row_places, y, expected[n:])


def check_that_only_the_transposed_product_sends():
    share, comm = problems.capacity_expansion((2, 3), 5).share, world()
    x = share.columns.vector(share.c)
    y = share.A @ x
    share.A.T @ y
    with mock.patch.object(comm, "mpi", None):
        share.rows.local(share.A @ x)
    with (
        mock.patch.object(comm, "swap", wraps=comm.swap) as swap,
        mock.patch.object(comm, "allreduce", wraps=comm.allreduce) as allreduce,
    ):
        share.A.T @ y
    # Of a node's 11 columns, its children use one.
    assert [len(call.args[0]) for call in allreduce.call_args_list] == [1] * (comm.size > 1)
    assert swap.call_count == {1: 0, 2: 0, 3: 2, 4: 2, 5: 4}[comm.size]
    assert all(len(sent) <= 1 for call in swap.call_args_list for _, sent in call.args[0])


def check_that_the_callback_runs_only_where_needed(seed):
    case, called = random_case(seed, by_nodes=True), []
    problems.TreeProgram(case.parent, lambda k: called.append(k) or node_of(case, k))
    leaves = set(range(len(case.parent))) - set(case.parent)
    own = leaves & set(called)
    needed = {k for leaf in own for k in ancestors(case.parent, leaf)}
    assert len(called) == len(set(called))
    assert set(called) == needed or not own  # an idle rank takes part in the scans
    if len(case.parent) > 1:
        assert sorted(k for each in world().collect(own) for k in each) == sorted(leaves)


def check_linear_algebra(count):
    for case, share in shares(range(count)):
        check_products(case, share)
        check_augmented_system(case, share)
    check_that_only_the_transposed_product_sends()
    for seed in range(count):
        check_that_the_callback_runs_only_where_needed(seed)


def test_products_and_solves_are_those_of_the_assembled_matrix():
    check_linear_algebra(24)


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2, 3, 4, 5])
def test_products_and_solves_on_many_trees(ranks):
    run_function(check_linear_algebra, 84, ranks=ranks)


def check_at(case, program, result):
    whole = [v.gather() for v in (result.x, result.row_duals, result.bound_duals)]
    for k in range(len(case.parent)):
        nodes = case.column_nodes, case.row_nodes, case.column_nodes
        expected = [dict(enumerate(v[own == k])) for v, own in zip(whole, nodes, strict=True)]
        assert list(program.at(result, k)) == expected


def check_solutions(count, method, tol):
    for seed in range(count):
        by_nodes = seed // 8 % 2 == seed % 2
        case = random_case(seed, by_nodes)
        program = node_program(case) if by_nodes else whole_program(case)
        result = solvers.solve(program, method=method, tol=tol)
        assert_optimal(case, result, 100 * tol)
        if seed < 2:
            check_at(case, program, result)


def two_scenarios(second):
    """min x + y1 + y2 over numbers from 0 up, with x + y1 <= 1; the second leaf is given."""
    first = problems.Node([1.0], A=[[1]], links=[[[1]]], row_upper=1, lower=0)
    return problems.TreeProgram(
        [-1, 0, 0], [problems.Node([1.0], lower=0), first, second].__getitem__
    )


def check_programs_without_an_optimum(method):
    needs_more = problems.Node([1.0], A=[[1]], links=[[[1]]], row_lower=3, lower=0, upper=1)
    result = solvers.solve(two_scenarios(needs_more), method=method)
    assert result.status == "infeasible"
    if method == "interior-point":
        y = result.certificate.gather()
        assert y[0] * y[1] < 0, "the proof takes both scenarios"
    gains = problems.Node([-2.0, 1.0], A=[[1, -1]], links=[[[-1]]], row_upper=0, lower=0)
    assert solvers.solve(two_scenarios(gains), method=method).status == "unbounded"


def check_solving(count):
    check_solutions(count, "interior-point", 1e-8)
    check_programs_without_an_optimum("interior-point")


def test_random_trees_are_solved_or_proven_to_have_no_optimum():
    check_solving(24)


def check_everything():
    check_linear_algebra(8)
    check_solving(3)


def test_products_and_solutions_on_three_ranks():
    run_function(check_everything, ranks=3)


def check_solving_by_opal(count):
    check_solutions(count, "opal", 1e-5)
    check_programs_without_an_optimum("opal")


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2, 3, 5])
def test_many_random_trees_are_solved_by_both_methods(ranks):
    run_function(check_solving, 240 // ranks**2 + 16, ranks=ranks)
    run_function(check_solving_by_opal, 48 // ranks**2 + 1, ranks=ranks)


@pytest.mark.parametrize("ranks", [2, 3, 5, 8])
def test_the_shares_of_an_uneven_tree_weigh_alike(ranks):
    random = np.random.default_rng(ranks)
    parent = np.concatenate([[-1], np.zeros(6, int), random.geometric(0.5, 600).clip(max=6)])
    weights = np.where(parent == 2, 80, 10) + random.integers(10, size=len(parent))
    held = [Nesting(mock.Mock(rank=r, size=ranks), parent, weights).held for r in range(ranks)]
    loads = [weights[nodes].sum() for nodes in held]
    assert max(loads) <= 1.1 * weights.sum() / ranks
    assert set(np.concatenate(held)) == set(range(len(parent)))


def test_the_assembled_program_has_the_nodes_data_and_names():
    case = random_case(4, by_nodes=True)
    whole = node_program(case).assembled()
    assert np.array_equal(whole.A.to_scipy().toarray(), case.A)
    assert np.array_equal(whole.tree.column_nodes, case.column_nodes)
    assert whole.column_names is None

    program = problems.capacity_expansion((2,), 1)
    assert program.column_names[2:4] == ["capacity@0", "add[0]@1"]
    result = solvers.solve(program)
    assert list(program.at(result, 2).row_duals) == ["balance", "limit[0]"]
    assert program.assembled().at(result, 2).x["capacity@2"] == result.x[8]
    with pytest.raises(od.Error, match="there is no node 3"):
        program.at(result, 3)


def test_auto_takes_opal_where_the_factor_would_not_fit(monkeypatch):
    monkeypatch.setattr("opdsl.kernels.runtime.memory._ALWAYS_FITS", 0)
    monkeypatch.setattr("opdsl.kernels.runtime.memory.available_memory", lambda: 0)
    program = problems.asset_liability((3, 3), 4)
    with pytest.raises(od.Error, match=r"factor has [\d,]+ entries"):
        solvers.solve(program, method="interior-point")
    result = solvers.solve(program, tol=1e-5)
    assert (result.status, result.method) == ("optimal", "opal")
    assert result.objective == pytest.approx(-1.366671558, rel=1e-4)
