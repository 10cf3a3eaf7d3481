"""What keeps the cost of a rank from growing with their number."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from support import run_function

import opdsl as od
from opdsl import problems, solvers
from opdsl.files import stream_to_root
from opdsl.kernels.products.dense import DenseBlock
from opdsl.matrices import construction, redistribute
from opdsl.matrices.split_rows import dealt
from opdsl.mpi import comm
from opdsl.mpi.comm import Communicator
from opdsl.preconditioning import multigrid
from opdsl.preconditioning.reduced_matrix import Cuts
from opdsl.problems.formats import write_solution

WITH_ALL_RANKS = {"allgather", "all-to-all", "redistribution"}


def check_agreements():
    group, rank = comm.world(), od.rank()
    assert group.total(rank) == 3 and not group.everywhere(rank) and group.everywhere(True)
    assert group.dissent("same") is None and group.dissent(rank > 0) == (False, 1, True)
    assert group.edges([rank + 1] * rank).tolist() == [0, 2, 5, 8]
    for turn in range(20):  # rounds that follow at once must not mix
        parcels = {to: np.full(to, 10 * turn + rank) for to in range(3) if (rank + turn) % 2}
        expected = {s: [10 * turn + s] * rank for s in range(3) if (s + turn) % 2 and rank}
        assert {s: a.tolist() for s, a in group.deliver(parcels, np.int64).items()} == expected


def check_dealing():
    group, random = comm.world(), np.random.default_rng(0)
    for _ in range(30):
        old, new = (np.array([0, *sorted(random.integers(0, 5, 2)), 4]) for _ in range(2))
        part, wanted = (np.arange(*edges[group.rank :][:2]) for edges in (old, new))
        assert dealt(group, part, old, new).tolist() == wanted.tolist()


def check_all_ranks_receive_in_each_round_of_a_shuffle():
    whole, received = np.arange(1.0, 541).reshape(6, 90), []
    rows, all_to_all = whole[2 * od.rank() :][:2], Communicator.all_to_all

    def noting(group, parcels):
        arrived = all_to_all(group, parcels)
        if parcels[0].dtype == float:
            received.append(sum(map(len, arrived)))
        return arrived

    dense = DenseBlock.of(rows, rows.dtype, True)
    sparse = od.matrix(sp.csc_array(rows), comm=Communicator()).block
    for block in dense, sparse:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(redistribute, "ROUND", 120)
            patch.setattr(Communicator, "all_to_all", noting)
            A = construction.from_row_blocks(block, comm.world(), "columns")
        assert np.array_equal(A.to_scipy().toarray(), whole)
    assert len(received) == 2 * 3 and min(received) >= 48


def check_a_solution_is_written_in_stretches(folder):
    values, stream_to_root.STRETCH = np.arange(10.0), 3
    x = od.concatenate([od.vector(values[:8]), od.vector(values[8:], layout="replicated")])
    duals = {"bound_duals": od.where(x > 0, -x, np.inf), "row_duals": od.zeros(0)}
    result = SimpleNamespace(x=x, status="optimal", objective=1.5, **duals)
    problem = SimpleNamespace(column_names=list("abcdefghij"), row_names=None)
    for name in "x.npy", "x.json", "x.csv":
        write_solution(Path(folder, name), problem, result)
    assert np.array_equal(np.load(Path(folder, "x.npy")), values)
    assert json.loads(Path(folder, "x.json").read_text()) == {
        "status": "optimal",
        "objective": 1.5,
        "x": dict(zip("abcdefghij", values, strict=True)),
        "reduced_cost": dict(zip("abcdefghij", [None, *-values[1:]], strict=True)),
        "row_dual": {},
    }
    lines = Path(folder, "x.csv").read_text().splitlines()
    assert (len(lines), lines[10], lines[-1]) == (21, "x,j,9.0", "reduced_cost,j,-9.0")
    with pytest.raises(od.Error, match="does not exist"):
        write_solution(Path(folder, "absent", "x.csv"), problem, result)


def run_checks(folder):
    check_a_solution_is_written_in_stretches(folder)
    check_agreements()
    check_dealing()
    check_all_ranks_receive_in_each_round_of_a_shuffle()


def test_agreements_deliveries_shuffles_and_writing_on_three_ranks(tmp_path):
    run_function(run_checks, str(tmp_path), ranks=3, env={"OPDSL_CHECK_COLLECTIVES": 1})


def count_what_involves_all_ranks():
    data = problems.random_sparse(60, 2000, 0.1)
    for problem, options in [
        (problems.Lasso(data.A, data.b, nu_ratio=0.02), {"first_size": 5}),
        (problems.journal_bearing(60, 60, 0.1), {"preconditioner": "ilu2"}),
        (problems.journal_bearing(60, 60, 0.1), {"preconditioner": "multigrid"}),
        (problems.asset_liability((4, 3), 3), {}),
    ]:
        counts = []
        for max_iter in 1, 1, 3:  # the first fills caches
            with od.profile() as p:
                assert solvers.solve(problem, max_iter=max_iter, **options).iterations == max_iter
            rows = p.as_dict()["collectives"]
            counts.append({r["place"]: r["calls"] for r in rows if r["name"] in WITH_ALL_RANKS})
        assert counts[1] == counts[2], counts


@pytest.mark.long
def test_no_iteration_has_a_message_for_every_rank():
    run_function(count_what_involves_all_ranks, ranks=3)


def test_joined_blocks_stay_with_the_rank_of_their_first():
    cuts = Cuts(np.array([0, 0, 10, 20, 30, 30, 40, 40]), np.array([0, 2, 3, 3, 7]))
    assert cuts.joined(1).ranks.tolist() == [0, 40, 40, 40, 40]
    assert cuts.joined(2).ranks.tolist() == [0, 20, 20, 20, 40]
    assert cuts.joined(40).blocks.tolist() == [0, 10, 20, 30, 40]


@pytest.mark.long
def test_multigrid_with_the_blocks_of_a_thousand_ranks_coarsens_to_the_end(monkeypatch):
    def thousand(size, comm, fixed):
        return Cuts(np.linspace(0, size, 1001).astype(int), np.array([0, 1000]))

    monkeypatch.setattr(Cuts, "even", thousand)
    levels = multigrid.hierarchy(problems.journal_bearing(400, 400, 0.1).Q, False)
    assert levels[-1].A.width < 10
    assert all(level.A.width >= 500 * (len(level.edges) - 2) for level in levels[1:])
