"""What `od.profile()` counts, on one rank and on several."""

import json
import sys
import time

import numpy as np
import pytest
import scipy.sparse as sp
from support import run_function

import opdsl as od
from opdsl import problems, solvers
from opdsl.diagnostics import byte_counts
from opdsl.mpi.comm import Communicator

N = 3000


def here(below=0):
    return f"test_profile.py:{sys._getframe(1).f_lineno + below}"


def by_name(profile, kind="kernels"):
    rows = profile.as_dict()[kind]
    return {row["place"] if row["name"] == "loop" else row["name"]: row for row in rows}


def vectors():
    return [od.vector(np.arange(N) + k) for k in range(3)]


def test_loops_that_ran_before_are_counted_by_their_line_with_each_entry_once():
    x, y, z = vectors()

    def work():
        first = here(1)
        z[:] = x + 2 * y * x
        with od.fuse():
            y[:] = y + x
            od.dot(y, y)
        od.sum(x[1:] * x[:-1])
        od.sum(x[::2])
        return int(first.partition(":")[2])

    line = work()
    with od.profile() as p:
        work()
        work()
    work()
    rows = [by_name(p)[f"test_profile.py:{line + k}"] for k in (0, 1, 4, 5)]
    assert [row["calls"] for row in rows] == [2] * 4
    assert [row["bytes"] for row in rows] == [2 * 24 * N, 2 * 24 * N, 2 * 8 * N, None]
    assert rows[3]["gb_per_second"] is None
    assert "z[:] = x + 2 * y * x" in str(p) and "fuse: y[:] = y + x" in str(p)
    assert p.as_dict()["compilations"] == 0 and p.as_dict()["collectives"] == []


def test_a_product_counts_only_the_columns_that_it_reads():
    dense, sparse = od.matrix(np.ones((20, 50))), od.matrix(sp.csc_array(np.ones((20, 50))))
    x = od.vector(np.arange(50) < 5, dtype=float)
    with od.profile() as p:
        dense @ x, sparse @ x
    rows, vectors = by_name(p), 8 * (20 + 50)
    assert rows["dense_products.multiply"]["bytes"] == 8 * 100 + vectors
    assert rows["sparse_products.multiply"]["bytes"] == 12 * 100 + 8 * 5 + vectors


@pytest.mark.long
def test_every_kernel_with_a_byte_count_is_reached_by_it():
    with od.profile() as p:
        for preconditioner in "ilu2", "multigrid":
            solvers.solve(problems.journal_bearing(60, 60, 0.1), preconditioner=preconditioner)
        data = problems.random_dense(100, 2500)
        solvers.solve(problems.Lasso(data.A, data.b, nu_ratio=0.1), method="spg")
        solvers.solve(problems.capacity_expansion((2,), 3))
        od.matrix(sp.eye_array(3)) @ np.ones(3)
        A = od.matrix(sp.eye_array(200_000))
        for _ in range(30):
            A.T @ (A @ np.ones(200_000))
    rows = by_name(p)
    assert {name for name, row in rows.items() if row["bytes"] and not row["place"]} == set(
        byte_counts._COUNTS
    )
    assert max(map(len, str(p).splitlines())) <= 100
    assert any(name.startswith("ldl.") for name in rows)
    assert any(name.startswith("opdsl/solvers/spg.py:") for name in rows)


def test_the_parts_add_up_and_nothing_stays_switched_on():
    merge, (x, *_) = Communicator.merge, vectors()
    with od.profile() as outer:
        with pytest.raises(ZeroDivisionError), od.profile() as inner:
            od.sum(x) / 0
        od.sum(x)
        time.sleep(0.05)
    assert Communicator.merge is merge
    assert [len(p.as_dict()["kernels"]) for p in (inner, outer)] == [1, 2]
    figures = json.loads(json.dumps(outer.as_dict()))
    seconds = {name: part["seconds"] for name, part in figures["time"].items()}
    assert seconds.pop("total") == pytest.approx(sum(seconds.values()))
    assert seconds["python"] >= 0.05 and figures["bandwidth_gb_per_second"] > 0


def profile_unlike_ranks():
    x, y, _ = vectors()
    with od.profile() as p:
        if od.rank() == 1:
            alone = here(1)
            y[:] = 2 * x
            time.sleep(0.5)
        total = here(1)
        od.sum(x)
    figures, reduction = p.as_dict(), by_name(p, "collectives")["reduction"]
    assert figures["ranks"] == 3 and (reduction["place"], reduction["calls"]) == (total, 1)
    assert figures["time"]["python"]["slowest_rank"] == 1
    assert reduction["slowest"] >= 0.25 and reduction["slowest_rank"] != 1
    if od.rank() == 1:  # alone, and so without the others
        assert (by_name(p)[alone]["fastest"], by_name(p)[alone]["calls"]) == (0, 1 / 3)
        assert "inf (rank 1)" in str(p)
        with pytest.raises(KeyError), od.profile() as failed:
            raise KeyError
        assert failed.as_dict()["ranks"] == 1
    assert od.sum(x > 0) == N - 1


def test_ranks_are_combined_and_an_exception_waits_for_none():
    run_function(profile_unlike_ranks, ranks=3, timeout=120)
