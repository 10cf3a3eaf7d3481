"""What a LASSO iteration costs, and that it can be repeated bit for bit."""

import hashlib
import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from lasso_cases import METHODS, instance
from support import call_on_ranks, long, run_function

import opdsl as od
from opdsl import problems, solvers
from opdsl.kernels.models.screened_product import LargeEntries
from opdsl.matrices.construction import PARTITIONS
from opdsl.problems.lasso import screening


def count_the_work_of_spg():
    data = problems.random_sparse(200, 40_000, 0.02, partition="columns")
    problem = problems.Lasso(data.A, data.b, nu_ratio=0.01)
    seen = []

    def watch(state):
        seen.append(od.counters())
        if state.iteration == 10:
            tracemalloc.reset_peak()
            memory.append(tracemalloc.get_traced_memory()[0])
        elif state.iteration == 60:
            memory.append(tracemalloc.get_traced_memory()[1])

    memory = []
    tracemalloc.start()
    result = solvers.solve(problem, method="spg", callback=watch, max_iter=60)
    tracemalloc.stop()
    assert result.iterations == 60 and result.counts["redistributions"] == 0
    assert result.counts["products"] <= 2 * 60 + 4
    vote_on_the_callback = od.num_ranks() > 1
    for before, after in itertools.pairwise(seen[2:]):
        work = after - before
        assert work.passes <= 8 and work.compilations == 0
        assert work.allreduces == 3 + vote_on_the_callback
    assert memory[1] - memory[0] < 0.5 * 8 * data.A.column_layout.local_size


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_spg_iteration_has_a_fixed_cost_and_allocates_no_vector(ranks):
    call_on_ranks(count_the_work_of_spg, ranks=ranks)


def print_reproducible_runs():
    cases = instance(30, 200, sparse=True), instance(150, 12)
    for (A, b), partition, method in itertools.product(cases, PARTITIONS, METHODS):
        if partition == "auto" or method == "working-set":
            matrix = od.matrix(A, partition=partition)
            problem = problems.Lasso(matrix, b, nu_ratio=0.1, intercept=A.shape[0] > 100)
            result = solvers.solve(problem, method=method, reproducible=True, max_iter=25)
            bits = hashlib.sha256(result.x.gather().tobytes()).hexdigest()
            od.print(partition, method, result.iterations, result.objective.hex(), bits)
    for A, b in cases:
        print_a_reproducible_minimum(od.matrix(A), od.vector(b))


def print_a_reproducible_minimum(A, b):
    result = solvers.minimize(
        lambda x: 0.5 * od.sum((A @ x - b) ** 2),
        np.zeros(A.shape[1]),
        grad=lambda x: A.T @ (A @ x - b),
        method="spg",
        max_iter=15,
        reproducible=True,
    )
    od.print(result.objective.hex(), result.optimality.hex())


@pytest.mark.parametrize("ranks", [long(2), long(3), 4])
def test_a_reproducible_solve_has_the_same_bits_on_any_number_of_ranks(ranks, capsys):
    print_reproducible_runs()
    alone = capsys.readouterr().out
    assert len(alone.splitlines()) == 2 * (len(PARTITIONS) + 3)
    assert run_function(print_reproducible_runs, ranks=ranks).stdout == alone


def print_threaded_runs():
    for data in problems.random_sparse(500, 30_000, 0.02), problems.random_dense(100, 4000):
        for method in METHODS:
            problem = problems.Lasso(data.A, data.b, nu_ratio=0.3)
            result = solvers.solve(problem, method=method, reproducible=True)
            print(result.status, result.iterations, np.sum(result.x.gather() ** 2).hex())


def test_a_reproducible_solve_has_the_same_bits_on_one_thread_and_two():
    one, two = (run_function(print_threaded_runs, env={"OPDSL_NUM_THREADS": n}) for n in (1, 2))
    assert one.stdout == two.stdout and one.stdout.count("optimal") == 6


@pytest.mark.parametrize("method", ["spg", "proximal-bb"])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("options", [{}, {"positive": True, "intercept": True, "ridge": 0.5}])
def test_skipping_entries_of_the_gradient_changes_no_step(method, sparse, options, monkeypatch):
    A, b = instance(70, 2000, sparse)
    weights = 1.0 + np.arange(2000) % 3 if options else None
    problem = problems.Lasso(A, b, nu_ratio=0.2, weights=weights, **options)
    histories = []
    for least_nonzeros in (0, np.inf):
        monkeypatch.setattr(screening, "_WORTH_IT", least_nonzeros)
        history = solvers.solve(problem, method=method, max_iter=30).history
        histories.append(np.array(history)[:, 1:3])
    assert histories[0] == pytest.approx(histories[1], rel=1e-5)


@pytest.mark.parametrize("shape", [(33, 900), (1500, 300)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("sparse", [False, True])
def test_no_large_entry_is_skipped_and_most_small_ones_are(shape, dtype, sparse):
    rng = np.random.default_rng(0)
    A = rng.standard_normal(shape) * 10 ** rng.uniform(-3, 3, shape[1])
    A = (A * (rng.random(shape) < (3 / shape[0] if sparse else 1))).astype(dtype)
    A[:, 0], A[:, 1] = 0, 1e3
    large = LargeEntries(od.matrix(sp.csc_array(A) if sparse else A, partition="columns").block)
    for r in rng.standard_normal(shape[0]), np.ones(shape[0]), np.eye(shape[0])[0] * 1e-40:
        exact, found = A.T @ r, np.empty(shape[1])
        for limits in abs(exact) * (1 - 1e-9), np.array([np.quantile(abs(exact), 0.98)]):
            watched = np.arange(shape[1]) == 5
            large.find(r, limits, watched, found)
            needed = (abs(exact) > limits) | (np.arange(shape[1]) == 5)
            assert found[needed] == pytest.approx(exact[needed], rel=1e-9, abs=0)
            assert watched[needed].all()
        assert np.count_nonzero(found) < 0.3 * shape[1]


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("unit", [1.0, 1e-170])
def test_an_entry_that_creeps_up_to_its_limit_is_found_and_skipped_until_then(sparse, unit):
    rng = np.random.default_rng(1)
    A = rng.standard_normal((200, 600))
    large = LargeEntries(od.matrix(sp.csc_array(A) if sparse else A, partition="columns").block)
    r, found, computed = unit * rng.standard_normal(200), np.empty(600), []
    limit = 1.5 * abs(A.T @ r).max()
    for _ in range(300):
        r = r + unit * 0.002 * A[:, 7]  # the direction in which the bound is sharp
        large.find(r, np.array([limit]), np.zeros(600, bool), found)
        needed = abs(A.T @ r) >= limit
        assert found[needed] == pytest.approx((A.T @ r)[needed], rel=1e-9, abs=0)
        computed.append(np.count_nonzero(found))
    assert needed[7]
    assert unit < 1 or np.mean(computed) < 20
