"""OPDSL_CHECK_COLLECTIVES: what it catches, and that our own work passes it."""

import itertools
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from support import DATA, needs_data, run_function

import opdsl as od
from opdsl import problems, solvers
from opdsl.frontends import cli
from opdsl.mpi.comm import world
from opdsl.solvers.registry import METHODS

SMPS = "smps/KandW3R/KandW3R.cor"
CHECKED = {"OPDSL_CHECK_COLLECTIVES": 1}


def go_astray(fault):
    x, comm, is_odd = od.vector(np.arange(50.0)), world(), od.rank() == 1
    if fault == "line":
        if is_odd:
            od.sum(x)
        od.sum(x)
    elif fault == "size":
        comm.allreduce(np.zeros(3 + is_odd))
    elif fault == "operation":
        comm.allreduce(np.zeros(3), "MAX" if is_odd else "SUM")
    elif fault == "end" and not is_odd:
        od.sum(x)
    elif fault == "communicator":
        pair = comm.subgroup([0, 0, 1])
        (pair if is_odd else comm).allreduce(np.zeros(3))
    elif fault == "halo":
        Q = problems.journal_bearing(6, 6, 0.1).Q
        v = od.zeros(36, layout=Q.layout)
        Q.times(v, {"messages": 0, "bytes": 0}) if is_odd else od.sum(v)


@pytest.mark.parametrize(
    ("fault", "ranks", "usual", "odd"),
    [
        ("line", 2, "reduction of 1 number at {5}", "reduction of 1 number at {4}"),
        ("end", 2, "reduction of 1 number at {11}", "the end of the program"),
        ("communicator", 3, "at {14}\n", "at {14} among ranks 0, 1"),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                ("size", 2, "SUM of 3 float64", "SUM of 4 float64"),
                ("operation", 2, "allreduce SUM", "allreduce MAX"),
                ("halo", 3, "reduction", "halo exchange"),
            ]
        ),
    ],
)
def test_the_job_ends_with_both_places(fault, ranks, usual, odd):
    done = run_function(go_astray, fault, ranks=ranks, env=CHECKED, check=False, timeout=120)
    assert done.returncode != 0 and "ranks reached different collectives" in done.stderr
    first = go_astray.__code__.co_firstlineno
    places = [f"test_collective_check.py:{first + k}" for k in range(15)]
    for rank, words in ("[02]", usual), ("1", odd):
        text = words.format(*places)
        assert re.search(f"rank {rank}: .*{text}", done.stderr), done.stderr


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
