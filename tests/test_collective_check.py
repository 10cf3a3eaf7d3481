"""OPDSL_CHECK_COLLECTIVES: what it catches, and that our own work passes it."""

import re

import numpy as np
import pytest
from support import run_function, run_opdsl

import opdsl as od
from opdsl import problems
from opdsl.comm import world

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
        ("line", 2, "reduction of 1 number at HERE:21", "reduction of 1 number at HERE:20"),
        ("end", 2, "reduction of 1 number at HERE:27", "the end of the program"),
        ("communicator", 3, "at HERE:30\n", "at HERE:30 among ranks 0, 1"),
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
    for rank, words in ("[02]", usual), ("1", odd):
        text = words.replace("HERE", "test_collective_check.py")
        assert re.search(f"rank {rank}: .*{text}", done.stderr), done.stderr


@pytest.mark.long
@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize(
    "demo",
    [
        "lasso",
        "lasso --method spg --max-iter 5",
        "bearing --size 70",
        "bearing --size 30 --preconditioner ilu2",
        "capacity --branching 3,3 --resources 5",
        "portfolio --branching 3,3 --shortfall-limit 0.01",
        "portfolio --branching 3,3 --method opal --max-iter 3",
    ],
)
def test_the_demos_raise_no_alarm(demo, ranks, tmp_path):
    flags = "--json", "--profile", "--output", tmp_path / "x.csv"
    done = run_opdsl("demo", *demo.split(), *flags, ranks=ranks, env=CHECKED, check=False)
    assert '"status"' in done.stdout and "different collectives" not in done.stderr, done.stderr
