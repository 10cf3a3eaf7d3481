"""The time of an SPG iteration on LASSO: on two ranks, reproducible, and at ten times the size."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import timing

import json
import statistics
import subprocess
import tempfile
import tracemalloc

import instances
import numpy as np

import opdsl as od
from opdsl import problems, solvers
from opdsl.problems.formats import write_data

ITERATIONS, ROUNDS = 30, 3


def iteration_time(A, b, **options):
    """The mean over the first iterations, after the one that sets up."""
    problem = problems.Lasso(A, b, nu_ratio=0.1)
    history = solvers.solve(
        problem, method="spg", max_iter=ITERATIONS + 1, tol=0, **options
    ).history
    return (history[-1].seconds - history[1].seconds) / (len(history) - 2)


def serve(file):
    """Run whenever told, so that processes which compete for memory do so at the same time."""
    data = problems.read_data(file)
    seconds = iteration_time(data.A, data.b)
    while True:
        od.print(json.dumps(seconds), flush=True)
        if not data.A.comm.broadcast(sys.stdin.readline() if od.rank() == 0 else None):
            return
        seconds = iteration_time(data.A, data.b)


def server(file, ranks):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)] * (ranks > 1)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = subprocess.Popen([*launcher, sys.executable, __file__, file], **pipes)
    process.stdout.readline()
    return process


def ask(processes):
    for process in processes:
        print(file=process.stdin, flush=True)
    return max(json.loads(process.stdout.readline()) for process in processes)


def efficiency(kind, A, b, folder):
    files = [f"{folder}/{name}.opd" for name in ("whole", "even", "odd")]
    for file, part in zip(files, (A, A[:, ::2], A[:, 1::2]), strict=True):
        write_data(file, problems.Dataset(od.matrix(part), od.vector(b)))
    setups = {
        "1 rank": [(files[0], 1)],
        "2 ranks": [(files[0], 2)],
        "two halves apart": [(files[1], 1), (files[2], 1)],
    }
    found = {name: [] for name in setups}
    for _ in range(ROUNDS):
        for name, setup in setups.items():
            processes = [server(*each) for each in setup]  # anew, since idle ranks would spin
            found[name].append(ask(processes))
            for process in processes:
                process.communicate(timeout=60)
    times = {name: statistics.median(each) for name, each in found.items()}
    timing.show(f"{kind}, per iteration", times)
    plain, relative = (
        times["1 rank"] / 2 / times["2 ranks"],
        times["two halves apart"] / times["2 ranks"],
    )
    if plain >= 0.85:
        timing.check("efficiency on 2 ranks", plain, at_least=0.85)
    else:
        timing.check(f"efficiency is {plain:.2f}; over that of two halves", relative, at_least=0.95)


def taking_turns(runs):
    found = [[run() for run in runs.values()] for _ in range(ROUNDS + 1)][1:]
    return dict(zip(runs, np.median(found, axis=0), strict=True))


def reproducibility(kind, A, b):
    times = taking_turns({
        "plain": lambda: iteration_time(A, b),
        "reproducible": lambda: iteration_time(A, b, reproducible=True),
    })  # fmt: skip
    timing.show(f"{kind}, per iteration", times)
    timing.check("reproducible over plain", times["reproducible"] / times["plain"], at_most=1.5)


def peak_memory(A, b):
    tracemalloc.start()
    iteration_time(od.matrix(A), b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth(small, large):
    memory = [peak_memory(*each) for each in (small, large)]
    times = taking_turns(
        {"small": lambda: iteration_time(*small), "large": lambda: iteration_time(*large)}
    )
    timing.show(f"{small[0].nnz:.2g} and {large[0].nnz:.2g} nonzeros, per iteration", times)
    to_tenfold = 10 * small[0].nnz / large[0].nnz  # the generator merges repeated entries
    for name, ratio in ("time", times["large"] / times["small"]), ("memory", memory[1] / memory[0]):
        timing.check(f"{name} for ten times the nonzeros", ratio * to_tenfold, at_most=12)


if sys.argv[1:]:
    serve(sys.argv[1])
else:
    text = instances.lasso_text()
    for kind, (A, b) in ("text", text), ("dense", instances.lasso_dense()):
        with tempfile.TemporaryDirectory() as folder:
            efficiency(kind, A, b, folder)
        reproducibility(kind, A, b)
    del A
    growth(text, instances.lasso_text(n=13_500_000, nnz=90_000_000))
    timing.finish()
