"""Slips under mpiexec: that they are caught, and that our own work raises no alarm."""

import itertools
import re
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from support import DATA, long, needs_data, run_function, run_python

import opdsl as od
from opdsl import problems, solvers
from opdsl.frontends import cli
from opdsl.mpi import collective_check, same_data
from opdsl.mpi.comm import world
from opdsl.solvers.registry import METHODS

SMPS = "smps/KandW3R/KandW3R.cor"
CHECKED = {"OPDSL_CHECK_COLLECTIVES": 1}


def go_astray(fault, warm_up):
    x, comm, is_odd = od.vector(np.arange(50.0)), world(), od.rank() == 1
    for _ in range(warm_up):
        od.sum(x), od.max(x)
    if fault == "line":
        if is_odd:
            od.sum(x)
        od.sum(x)
    elif fault == "size":
        comm.allreduce(np.zeros(3 + is_odd))
    elif fault == "maximum":
        od.max(x) if is_odd else od.sum(x)
    elif fault == "dot":
        od.dot(x, x) if is_odd else od.sum(x)
    elif fault == "exit":
        sys.exit(0) if is_odd else od.sum(x)
    elif fault == "communicator":
        pair = comm.subgroup([0, 0, 1])
        (pair if is_odd else comm).allreduce(np.zeros(3))
    elif fault == "halo":
        Q = problems.journal_bearing(6, 6, 0.1).Q
        v = od.zeros(36, layout=Q.layout)
        Q.times(v, {"messages": 0, "bytes": 0}) if is_odd else od.sum(v)
    elif fault == "entry" and is_odd:
        x[49]


@pytest.mark.parametrize(
    ("fault", "warm_up", "ranks", "usual", "odd"),
    [
        ("maximum", 50, 2, "reduction of 1 number at {11}", "with a maximum at {11}"),
        ("dot", 0, 2, r"\(sum\) at {13}", r"\(dot\) at {13}"),
        ("exit", 50, 2, "reduction of 1 number at {15}", "an exit with status 0 at {15}"),
        ("line", 0, 2, "the end of the program(?s:.*)rank 0: {7}", "at {7}(?s:.*)rank 1: {6}"),
        long("line", None, 2, "at {7}", "at {6}"),
        long("communicator", 0, 3, "at {18}", "at {18}.* among ranks 0, 1"),
        long("size", 0, 2, "SUM of 3 float64", "SUM of 4 float64"),
        long("halo", 0, 3, "reduction", "halo exchange at {22}"),
        long("entry", 0, 2, "the end of the program", "broadcast of rank 1's value at {24}"),
    ],
)
def test_the_job_ends_with_both_places(fault, warm_up, ranks, usual, odd):
    options = {"env": CHECKED if warm_up is None else {}, "check": False, "timeout": 120}
    done = run_function(go_astray, fault, warm_up or 0, ranks=ranks, **options)
    assert done.returncode != 0 and "ranks reached different collectives" in done.stderr
    first = go_astray.__code__.co_firstlineno
    places = [f"test_collective_check.py:{first + k}" for k in range(25)]
    for rank, words in ("[02]", usual), ("1", odd):
        text = words.format(*places)
        assert re.search(f"rank {rank}: .*{text}", done.stderr), done.stderr


@pytest.mark.parametrize(
    ("start", "ending"),
    [
        ("from mpi4py import MPI; rank = MPI.COMM_WORLD.rank", ""),
        long("rank = od.rank(); time.sleep(7 * (rank == 0))", ""),
        long("from mpi4py import MPI; rank = od.rank()", "MPI.Finalize()"),
    ],
)
def test_a_rank_may_leave_before_the_first_collective(start, ending):
    source = f"import time, opdsl as od; {start}\nif rank == 0: od.vector([1.0])\n{ending}"
    done = run_python(source, ranks=2, check=False, timeout=120)
    assert "at <string>:2\n  rank 1: the end of the program" in done.stderr


def test_ranks_that_never_import_opdsl_are_not_waited_for():
    source = """
        from mpi4py import MPI
        if MPI.COMM_WORLD.rank == 0:
            import opdsl as od
            print(od.sum(od.vector([1.0, 2.0], comm=MPI.COMM_SELF)))
        MPI.COMM_WORLD.Barrier()
    """
    done = run_python(source, ranks=2, timeout=120)
    assert (done.stdout, done.stderr) == ("3.0\n", "")


def test_a_notice_never_reaches_a_receive_of_the_users():
    source = """
        import sys, numpy as np, opdsl as od
        from mpi4py import MPI
        od.mpi.abort.GRACE = 1
        od.vector([1.0])
        if od.rank() == 1:
            sys.exit("no input")
        MPI.COMM_WORLD.Recv(np.zeros(3))
        print("received", flush=True)
    """
    done = run_python(source, ranks=2, check=False, timeout=120, env=CHECKED)
    assert done.returncode == 1 and "received" not in done.stdout


def do_what_is_allowed():
    x, comm, rank = od.vector(np.arange(50.0)), world(), od.rank()
    for turn in range(40):
        time.sleep(1.6 * (turn == 35 and rank == 1))  # a slow rank is waited for
        if rank:
            assert od.sum(x[1:] - x[:-1]) == 49
        else:
            assert od.sum(x[1:] - x[:-1]) > 0
    handshakes = comm.check._handshakes[0]
    assert od.sum(x) == 1225 and comm.check._handshakes[0] == handshakes

    for size in [*range(1, 2 * collective_check._MOST_CHANNELS)] * 34:
        comm.allreduce(ones := np.ones(size))
        assert ones.sum() == 2 * size
    assert len(comm.check._duplicates) == collective_check._MOST_CHANNELS

    y = od.vector(np.ones(4), comm=comm.mpi.Dup())
    later = threading.Timer(1.6 * rank, od.sum, [y])  # threads have no common order
    later.start()
    time.sleep(1.6 * (1 - rank))
    od.sum(x)
    later.join()


def give_unlike_data():
    rank, random = od.rank(), np.random.default_rng(0)
    A, b = random.normal(size=(300, 200)), np.ones(300)
    unlike = A.copy()
    unlike[[0, rank]] = A[[rank, 0]]
    lasso, parent = problems.Lasso(A, b, 1.0), [-1, 0, 0]

    def tree(root):
        return problems.TreeProgram(parent, lambda k: problems.Node([rank if k else root]))

    for name, make in {
        "the vector": lambda: od.vector([0.0, rank]),
        "the matrix": lambda: od.matrix(sp.csr_array(unlike)),
        "A": lambda: problems.Lasso(unlike, b, 1.0),
        "b": lambda: problems.Lasso(A, b + rank, 1.0),
        "nu": lambda: problems.Lasso(A, b, 1.0 + rank),
        "Q": lambda: problems.QuadraticProgram([1.0], Q=[[1.0 + rank]]),
        "upper": lambda: solvers.minimize(od.sum, b, lower=0, upper=1 + rank),
        "constant": lambda: problems.QuadraticProgram(b, constant=rank),
        "first_size": lambda: solvers.solve(lasso, **({"first_size": 5} if rank else {})),
        r"node\(0\)": lambda: tree(rank),
        "the file": lambda: problems.read_data(f"{rank}.svm"),
    }.items():
        with pytest.raises(od.Error, match=f"^{name} differs between ranks"):
            make()
    tree(1.0)
    problems.read_data(f"{2 * rank}.svm")
    od.matrix(np.asfortranarray(A) if rank else A)
    od.matrix(sp.coo_array(A) if rank else sp.csc_array(A))
    od.vector([-0.0, -np.nan] if rank else [0.0, np.nan])


def allow_and_refuse():
    give_unlike_data()
    do_what_is_allowed()


def test_unlike_data_is_refused_and_slow_ranks_branches_and_threads_are_not(tmp_path):
    for k in range(3):
        (tmp_path / f"{k}.svm").write_text("1 1:1\n" * 1000 + f"{k % 2} 1:1\n")
    assert run_function(allow_and_refuse, ranks=2, cwd=tmp_path).stderr == ""


def test_the_quick_checksum_sees_order_and_signs():
    labels = np.random.default_rng(0).choice([-1.0, 1.0], 2**17)
    others = labels[::-1].copy(), np.roll(labels, 1024), -labels, labels.reshape(2, -1)
    assert len({same_data.checksum(array, True) for array in (labels, *others)}) == 5


def use_every_method(folder):
    def solve(problem, method, **options):
        saved = Path(folder, str(next(numbers)))
        for max_iter in 2, 3:  # the second resumes
            solvers.solve(problem, method=method, max_iter=max_iter, checkpoint=saved, **options)
        used.add(method)

    numbers, used = itertools.count(), set()
    data, bearing = problems.random_sparse(30, 200, 0.2), problems.journal_bearing(12, 12, 0.1)
    for partition in "outside-in", "nonzeros", "rows", "grid":
        lasso = problems.Lasso(od.matrix(data.A, partition=partition), data.b, nu_ratio=0.1)
        for method in "spg", "proximal-bb", "working-set":
            solve(lasso, method, reproducible=partition == "nonzeros")
    for method in "gpcg", "asa", "gencan":
        solve(bearing, method)
    for method in "cg-descent", "gradient-descent", "block-descent":
        solve(problems.QuadraticProgram(bearing.c, Q=bearing.Q), method)
    for method in "interior-point", "opal":
        solve(problems.capacity_expansion((2, 2), 3), method)
    ball = solvers.Constraint(lambda x: od.dot(x, x), lower=-np.inf, upper=1)
    solvers.minimize(lambda x: od.sum(x[1:] * x[:-1]), np.ones(9), constraints=[ball], max_iter=2)
    assert used == set(METHODS)


def use_the_command_line(folder):
    for command in [
        "demo lasso",
        "demo bearing --size 50",
        "demo capacity --branching 3,3 --resources 5",
        "demo portfolio --branching 3,3 --shortfall-limit 0.01",
        f"lasso {DATA}/libsvm/heart_scale.libsvm --nu-ratio 0.1",
        f"convert {DATA}/libsvm/heart_scale.libsvm {folder}/data.opd",
        f"convert {folder}/data.opd {folder}/data.csv",
        f"convert {folder}/data.csv {folder}/data.npz",
        f"convert {folder}/data.npz {folder}/data.mtx",
        f"info {folder}/data.mtx",
        *(f"solve {DATA}/{name}" for name in ("mps/afiro.mps", "nl/hs005.nl", SMPS)),
    ]:
        words = command.split()
        if words[0] not in ("convert", "info"):
            words += ["--max-iter", "3", "--profile", "--output", f"{folder}/x.csv"]
        with pytest.raises(SystemExit) as end:
            sys.argv[1:] = words
            cli.main()
        assert end.value.code in (0, 1), command


@pytest.mark.long
@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize(
    "work", [use_every_method, pytest.param(use_the_command_line, marks=needs_data)]
)
def test_our_own_work_raises_no_alarm(work, ranks, tmp_path):
    run_function(work, str(tmp_path), ranks=ranks, env=CHECKED, timeout=900)
