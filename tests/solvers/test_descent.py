"""Gradient and block descent on quadratics: in step, with probability, and asynchronous."""

import hashlib
import itertools
import re
import sys
import time

import numpy as np
import pytest
import scipy.sparse
from quadratic_cases import assert_solved, coupled_case, dense_case, grid_case
from support import ROOT, run, run_function

import opdsl as od
from opdsl.kernels.factors.block_factors import BlockFactors
from opdsl.matrices.variable_blocks import VariableBlocks
from opdsl.problems import QuadraticProgram, random_quadratic
from opdsl.solvers import solve

GRADIENT, BLOCK = "gradient-descent", "block-descent"


def descend(Q, c, method=BLOCK, **options):
    return solve(QuadraticProgram(c, Q=Q), method=method, **options)


def jacobi_move(Q, g, blocks):
    Q, n = scipy.sparse.csr_array(Q).toarray(), len(g)
    parts = [slice(k * n // blocks, (k + 1) * n // blocks) for k in range(blocks)]
    return np.concatenate([-np.linalg.solve(Q[part, part], g[part]) for part in parts])


def scattered_case():
    """Blocks too wide for an envelope."""
    Q, c = grid_case(26)
    order = np.random.default_rng(0).permutation(len(c))
    return Q[order][:, order], c


@pytest.mark.parametrize("reproducible", [False, True])
@pytest.mark.parametrize(
    ("case", "blocks"),
    [(dense_case, 1), (dense_case, 7), (lambda: dense_case(520), 2), (grid_case, 5),
     (grid_case, 144), (scattered_case, 2)],
)  # fmt: skip
def test_an_iteration_solves_each_block_exactly(case, blocks, reproducible):
    Q, c = case()
    result = descend(Q, c, blocks=blocks, max_iter=1, reproducible=reproducible)
    assert result.x.gather() == pytest.approx(jacobi_move(Q, c, blocks), abs=1e-12)


def test_each_block_is_factorised_once(monkeypatch):
    made, make = [], BlockFactors.__init__
    monkeypatch.setattr(BlockFactors, "__init__", lambda *a: made.append(make(*a)))
    assert descend(*dense_case()).iterations > 10
    assert len(made) == 1


@pytest.mark.parametrize("case", [dense_case, lambda: dense_case(520), grid_case, scattered_case])
def test_a_block_that_is_not_definite_is_named(case):
    Q, c = case()
    Q[-1, -1] = 1e-9
    result = descend(Q, c, blocks=2)
    assert (result.status, result.iterations) == ("unbounded", 0)
    assert "Q is not positive definite" in result.message


def test_a_singular_block_is_named():
    result = descend(np.kron(np.eye(2), np.ones((2, 2))), np.ones(4), blocks=2)
    assert result.status == "numerical_error"
    assert "not positive definite in the rows 0 to 1" in result.message


@pytest.mark.parametrize("options", [{}, {"probability": 0.6}, {"asynchronous": True}])
def test_it_converges_where_plain_jacobi_diverges(options):
    Q, c = coupled_case()
    x = np.zeros(len(c))
    for _ in range(20):
        x += jacobi_move(Q, Q @ x + c, 4)
    assert abs(x).max() > 1e6
    result = descend(Q, c, blocks=4, **options)
    assert_solved(Q, c, result)
    assert (np.diff([record.objective for record in result.history]) <= 0).all()


def test_it_is_quick_where_plain_jacobi_barely_converges():
    Q, c = coupled_case(3, 0.4999)
    assert descend(Q, c, blocks=3).iterations < 30


def test_the_step_is_one_over_lambda_max_given_or_estimated():
    problem = random_quadratic(300, 50)
    c = problem.c.gather()
    assert solve(problem, method=GRADIENT, lambda_max=64, max_iter=1).x[0] == -c[0] / 64
    assert 50 <= -c[0] / solve(problem, method=GRADIENT, max_iter=1).x[0] <= 51


def test_a_lambda_max_that_is_too_small_does_not_diverge():
    Q, c = dense_case()
    assert_solved(Q, c, descend(Q, c, GRADIENT, lambda_max=5))


@pytest.mark.parametrize("method", [GRADIENT, BLOCK])
def test_a_block_moves_with_the_probability(method):
    Q, c = dense_case()
    iterates = [np.zeros(len(c))]
    options = {"blocks": 6, "probability": 0.3}
    result = descend(Q, c, method, callback=lambda s: iterates.append(s.x.gather()), **options)
    assert_solved(Q, c, result)
    moved = np.diff(iterates, axis=0).reshape(-1, 6, 10).any(axis=2)
    assert 0.9 < moved.sum() / result.counts["block_updates"] <= 1  # some are at their minimum
    assert moved.mean() == pytest.approx(0.3, abs=0.04)
    same, other = (descend(Q, c, method, seed=seed, **options) for seed in (0, 1))
    assert result.optimality == same.optimality != other.optimality


def test_idle_iterations_are_not_a_stall():
    assert descend(np.eye(2), [1, 1], probability=0.002).status == "optimal"


@pytest.mark.parametrize("options", [{"probability": 0.5}, {"asynchronous": True}])
def test_gradient_descent_keeps_to_bounds(options):
    Q, c = dense_case()
    result = solve(QuadraticProgram(c, Q=Q, lower=0), method=GRADIENT, **options)
    assert_solved(Q, c, result, lower=0)


def test_an_asynchronous_round_keeps_to_the_limits(monkeypatch):
    Q, c = dense_case(condition=1e4)
    result = descend(Q, c, asynchronous=True, blocks=2, staleness=5, max_iter=3)
    assert (result.status, result.counts["block_updates"]) == ("iteration_limit", 2 * (4 + 5 + 5))
    exact = VariableBlocks.solve
    monkeypatch.setattr(VariableBlocks, "solve", lambda *a: time.sleep(0.2) or exact(*a))
    result = descend(Q, c, asynchronous=True, blocks=2, max_time=0.3)
    assert result.status == "time_limit"
    assert result.counts.get("block_updates", 0) <= 2 * 2


def print_fingerprints():
    """Lines that must be the same on any number of ranks."""
    for Q, c in (dense_case(40, 4), grid_case(7, 1.5)):
        Q = Q.round(6) if isinstance(Q, np.ndarray) else Q  # BLAS threads may change its last bits
        for method, options in (
            ("auto", {}),
            (GRADIENT, {}),
            (GRADIENT, {"probability": 0.7, "blocks": 5}),
            (BLOCK, {"reproducible": True}),
            (BLOCK, {"reproducible": True, "blocks": 2, "probability": 0.7}),
        ):
            moves = []
            result = descend(Q, c.round(6), method, callback=watching(moves), **options)
            assert_solved(Q, c.round(6), result)
            assert len(set(moves)) == 1
            digest = hashlib.sha1(result.x.gather().tobytes()).hexdigest()
            od.print(method, result.iterations, result.objective.hex(), digest)
        od.print(descend(Q, c, blocks=7).iterations)


def watching(moves):
    return lambda _: moves.append(od.counters().redistributions)


def on_three_ranks():
    print_fingerprints()
    check_what_is_sent()
    check_bad_input()
    Q, c = coupled_case(6, 0.7)
    for options in {"blocks": 2}, {"blocks": 6, "probability": 0.7}, {"method": GRADIENT}:
        assert_solved(Q, c, descend(Q, c, asynchronous=True, **options))


def check_what_is_sent():
    Q, c = grid_case(12)
    neighbours = 2 if od.rank() == 1 else 1
    counts = descend(Q, c, blocks=3, max_iter=4).counts
    assert counts["messages"] == neighbours * counts["products"]
    assert counts["bytes"] == 8 * 12 * counts["messages"]  # one line of the grid each

    xs = [np.zeros(144)]
    options = {"blocks": 3, "probability": 0.5, "lambda_max": 9, "max_iter": 12}
    counts = descend(Q, c, GRADIENT, callback=lambda s: xs.append(s.x.gather()), **options).counts
    moves = np.diff(xs, axis=0).reshape(-1, 3, 48)[:, od.rank()].any(axis=1).sum()
    assert 0 < moves < 12
    assert counts["messages"] == neighbours * (moves + 2)  # and the start, and the last measure


def check_bad_input():
    Q, c = dense_case(9)
    with pytest.raises(od.Error, match="seed is 0 on rank 0 but 1"):
        descend(Q, c, probability=0.5, seed=od.rank())
    Q[8, 8] = 1e-9
    assert descend(Q, c, blocks=3).status == "unbounded"
    Q[8, 7] = 5
    for given in Q, scipy.sparse.csr_array(Q):
        with pytest.raises(od.Error, match=re.escape("Q[8, 7] is 5.0")):
            QuadraticProgram(c, Q=given)
    assert descend([[2]], [-4]).x[0] == pytest.approx(2)


def test_three_ranks_give_the_bits_of_one(capsys):
    print_fingerprints()
    assert run_function(on_three_ranks, ranks=3).stdout == capsys.readouterr().out


def with_a_slow_rank():
    from mpi4py import MPI

    world, exact, updates = MPI.COMM_WORLD, VariableBlocks.solve, []

    def slowed(*arguments):
        updates[-1] += 1
        time.sleep(0.004 * od.rank())
        return exact(*arguments)

    VariableBlocks.solve = slowed
    users = world.irecv(source=MPI.ANY_SOURCE, tag=MPI.ANY_TAG)
    cases = dense_case(), grid_case(), (scipy.sparse.eye_array(8), np.ones(8))
    for (Q, c), p in itertools.product(cases, (1, 0.6)):
        updates.append(0)
        result = descend(Q, c, asynchronous=True, blocks=4, probability=p, staleness=8)
        assert_solved(Q, c, result)
        assert updates[-1] <= 8 * result.iterations
    fast, slow = world.allgather(sum(updates))
    assert fast > 1.5 * slow

    world.Barrier()
    assert not any(result.x.layout.comm.private.Iprobe() for _ in range(100))
    assert not users.Test()
    world.Barrier()
    world.send("the user's", 1 - od.rank())
    assert users.wait() == "the user's"


@pytest.mark.long
def test_a_fast_rank_does_not_wait_for_a_slow_one_and_leaves_no_message():
    assert run_function(with_a_slow_rank, ranks=2).stderr == ""


@pytest.mark.long
def test_the_example_comes_near_the_counts_of_the_thesis(tmp_path):
    pytest.importorskip("matplotlib")
    script = ROOT / "examples" / "distributed_descent.py"
    printed = run([sys.executable, script, "--quick", "--output", tmp_path]).stdout
    pairs = re.findall(r"(\d+) \((\d+)\)", printed)
    assert len(pairs) == 14
    assert all(2 / 3 < int(ours) / int(theirs) < 3 / 2 for ours, theirs in pairs)
    for name in "convergence.png", "probability.png":
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
