"""The language on several ranks: layouts, communicators, bad input and failures."""

import gc
import math
import os
import sys

import numpy as np
import pytest
from programs import placed
from support import run_function, run_python

import opdsl as od
from opdsl import comm

LAYOUTS = "split", "replicated", "uneven"


def check_empty_shares():
    x = od.vector([-3.0, -1.0])
    assert (od.max(x), od.min(x), od.sum(x), x[0], x[-1]) == (-1, -3, -4, -3, -1)
    assert od.sum(od.vector(np.arange(1, 11))) == 55
    last = od.from_local([1.0, 2.0] if od.rank() == od.num_ranks() - 1 else [])
    assert list(last + x) == [-2, 1]
    assert od.sum(od.vector([])) == len(od.vector([]).gather()) == 0


def check_layouts_meet():
    values = np.arange(37.0)
    for left in LAYOUTS:
        for right in LAYOUTS:
            x, y, before = placed(values, left), placed(2 * values, right), od.counters()
            assert list(x + y) == list(3 * values)
            moves = {left, right} == {"split", "uneven"}
            assert (od.counters() - before).redistributions == moves
            assert np.array_equal(x.local, values[x.layout.indices()])


def check_transfers_in_pieces():
    piece, comm.PIECE = comm.PIECE, 5
    check_layouts_meet()
    array = np.arange(23.0)
    comm.world().allreduce(array)
    assert list(array) == list(od.num_ranks() * np.arange(23.0))
    comm.PIECE = piece


def check_parts_of_a_concatenation_keep_their_layouts():
    x, y = od.vector(np.arange(9.0)), od.vector([1.0, 2.0], layout="replicated")
    before = od.counters()
    both = od.concatenate([x, y, x])
    assert (both[:9].layout, both[9:11].layout, both[11:].layout) == (x.layout, y.layout, x.layout)
    assert od.sum(both) == 75
    assert (od.counters() - before).redistributions == 0


def check_one_rank_may_look_and_drop():
    x = od.vector(np.arange(50.0))
    expression, before = x + x, od.counters()
    with od.fuse():
        total = od.sum(x)
        if od.rank() == 0:
            assert "50" in repr(x) + str(expression)
            assert "pending" in repr(total + 1)
            del expression
            gc.collect()
        assert (od.counters() - before).allreduces == 0
    assert total == 1225


def check_ranks_may_run_their_loops_at_different_moments():
    x, y = od.vector(np.arange(10.0)), od.vector(np.arange(20.0))
    everywhere = od.vector([1.0, 2.0], layout="replicated")
    with od.fuse():
        first, second = od.sum(x), od.sum(y)
        x[0] = 100.0  # only its owner has to run the waiting loops
        third = od.sum(x)
    assert (first, second, third) == (45, 190, 145)
    with od.fuse():
        first, small = od.sum(x), od.sum(everywhere)
        x[0] = 0.0
        assert small == 3
        second = od.sum(x)
    assert (first, second) == (145, 45)


def check_sub_communicators():
    from mpi4py import MPI

    colour = od.rank() % 2
    group = MPI.COMM_WORLD.Split(colour)
    x, everyones = od.vector(np.arange(5.0 + colour), comm=group), od.vector(np.ones(5))
    with od.fuse():
        own, shared = od.sum(x + od.vector(x.gather(), comm=group)), od.sum(everyones)
    assert (own, shared) == ((20, 30)[colour], 5)
    with pytest.raises(od.Error, match="communicators"):
        x[:5] + everyones
    assert od.sum(od.vector([od.rank()], comm=MPI.COMM_SELF)) == od.rank()
    assert od.vector([1.0], comm=MPI.COMM_WORLD).layout is od.vector([1.0]).layout
    group.Free()
    with pytest.raises(od.Error, match="live"):
        od.vector([1.0], comm=group)


def check_bad_input_on_one_rank_raises_on_all():
    with pytest.raises(ValueError, match=r"1 entries of float64 on rank 0 but 2 .* on rank 1"):
        od.vector(np.ones(1 + od.rank()))
    for make in (od.vector, od.from_local):
        with pytest.raises(TypeError, match="real numbers"):
            make(["a"] if od.rank() == 1 else [1.0])
    with pytest.raises(ValueError, match="3 and 4 entries"):
        od.zeros(3) + od.zeros(4)
    assert math.isnan(od.max(od.from_local([math.nan if od.rank() == 1 else 1.0])))


def run_checks():
    for name, check in globals().items():
        if name.startswith("check_"):
            check()
    od.print("checked on", od.num_ranks())


@pytest.mark.parametrize("ranks", [2, 4, 5])
def test_layouts_communicators_and_bad_input(ranks):
    assert run_function(run_checks, ranks=ranks).stdout == f"checked on {ranks}\n"


def fail_on_rank_one(how, when):
    if when == "after start":
        od.rank()
    if os.environ.get("PMI_RANK", os.environ.get("PMIX_RANK")) == "1":
        if how == "raise":
            raise KeyError("the cause")
        od.failures.GRACE = 1
        sys.exit(3)
    od.vector([1.0, 2.0])


@pytest.mark.parametrize("when", ["before start", "after start"])
def test_an_exception_on_one_rank_ends_the_job(when):
    done = run_function(fail_on_rank_one, "raise", when, ranks=2, check=False, timeout=60)
    assert done.returncode != 0
    assert "KeyError: 'the cause'" in done.stderr


def test_a_failing_exit_on_one_rank_ends_the_job_with_its_status():
    done = run_function(fail_on_rank_one, "exit", "after start", ranks=2, check=False, timeout=60)
    assert done.returncode == 3
    assert "rank 1 exited with status 3" in done.stderr


@pytest.mark.parametrize(("start", "status"), [("od.rank()", 1), ("pass", 2)])
def test_an_exit_that_all_ranks_share_is_quiet(start, status):
    source = f"import sys, opdsl as od; {start}; sys.exit({status})"
    done = run_python(source, ranks=3, check=False, timeout=60)
    assert (done.returncode, done.stdout, done.stderr) == (status, "", "")


def test_an_exit_that_is_caught_is_no_failure():
    source = """
        import sys, opdsl as od
        try:
            sys.exit(od.rank())
        except SystemExit as caught:
            assert caught.code == od.rank()
    """
    assert run_python(source, ranks=2).stderr == ""


def test_a_launcher_of_another_mpi_is_named():
    source, env = "import opdsl as od; print(od.num_ranks())", {"SLURM_STEP_NUM_TASKS": 4}
    done = run_python(source, env=env, check=False)
    assert done.returncode == 1
    assert "started 4 ranks (SLURM_STEP_NUM_TASKS), but MPI sees only one" in done.stderr
    assert run_python(source, env={**env, "OPDSL_MPI": 0}).stdout == "1\n"


def test_a_serial_script_needs_no_mpi(tmp_path):
    source = "import sys, opdsl as od; print(od.sum(od.vector([1, 2])), 'mpi4py' in sys.modules)"
    missing = {"MPI4PY_LIBMPI": tmp_path / "libmpi.so"}
    assert run_python(source, env=missing).stdout == "3.0 False\n"
    done = run_python(source, env={**missing, "OPDSL_MPI": 1}, check=False)
    assert "found no MPI library" in done.stderr
