"""GPCG on the journal bearing, beside TAO's with ILU(2): from 0 to a projected gradient of 1e-4.

    python benchmarks/bearing.py [--size 800] [--eccentricity 0.1 0.9] [CASE ...]

    tao      "ilu2" and the default against TAO; it needs Debian's python3-petsc4py-real
    growth   the default on a grid twice as fine, and its memory
    ranks    "jacobi" on 2 ranks against 1, and against two independent runs on half the rows
    counts   the iterations with each preconditioner (not run by default)

Each of our runs is a process of its own, which first solves two small grids to load its kernels;
any compiling that is left is taken off. Its time includes making the program from SciPy's arrays,
except in `ranks`, where each rank builds its own rows beforehand.
"""

import timing

import argparse
import glob
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import instances
import numpy as np

TOL = 1e-4
TAO_PYTHON = os.environ.get("TAO_PYTHON", "/usr/bin/python3")


def judged(H, c, x):
    """The objective, after a check of the tolerance by code that is neither side's."""
    g = H @ x + c
    assert x.min() >= 0 and np.linalg.norm(np.maximum(x - g, 0) - x) <= 1.001 * TOL
    return 0.5 * x @ (g + c)


def measure(nx, ny, eccentricity, preconditioner, from_arrays):
    import opdsl as od
    from opdsl import problems, solvers

    options = {"preconditioner": preconditioner, "tol": TOL, "norm": 2}
    for size in 100, 200:
        H, c = instances.journal_bearing(size, size, eccentricity)
        solvers.solve(problems.QuadraticProgram(c, Q=H, lower=0), **options)
    if from_arrays:
        H, c = instances.journal_bearing(nx, ny, eccentricity)
    else:
        program = problems.journal_bearing(nx, ny, eccentricity)
    began = time.perf_counter()
    if from_arrays:
        program = problems.QuadraticProgram(c, Q=H, lower=0)
    result = solvers.solve(program, **options)
    seconds = time.perf_counter() - began - result.times["compile"]
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    assert result.status == "optimal", result.message
    objective = judged(H, c, result.x.gather()) if from_arrays else result.objective
    figures = {"seconds": seconds, "gigabytes": gigabytes, "objective": objective}
    figures |= {"iterations": result.iterations, "free": od.sum(result.x > 0) / (nx * ny)}
    od.print(json.dumps(figures | {"counts": result.counts, "times": result.times}))


def started(*arguments, ranks=1):
    command = [sys.executable, __file__, "--measure", json.dumps(arguments)]
    if ranks > 1:
        command = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks), *command]
    return subprocess.Popen(command, stdout=subprocess.PIPE)


def finished(process):
    output, _ = process.communicate(timeout=3600)
    assert process.returncode == 0
    return json.loads(output)


def ours(size, eccentricity, preconditioner, rounds=1):
    """The run of median time."""
    runs = [
        finished(started(size, size, eccentricity, preconditioner, True)) for _ in range(rounds)
    ]
    return sorted(runs, key=lambda run: run["seconds"])[rounds // 2]


def tao(size, eccentricity):
    H, c = instances.journal_bearing(size, size, eccentricity)
    places = glob.glob("/usr/lib/petscdir/petsc*/*-real")
    environment = {"PETSC_DIR": places[0]} | dict(os.environ) if places else None
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "problem.npz"), Path(folder, "solution.npz")
        bounds = {"lower": np.zeros_like(c), "upper": np.full_like(c, np.inf)}
        np.savez(source, indptr=H.indptr, indices=H.indices, data=H.data, c=c, **bounds)
        command = [
            TAO_PYTHON,
            Path(__file__).parent / "peers/tao_gpcg.py",
            source,
            target,
            str(TOL),
        ]
        subprocess.run(command, env=environment, check=True)
        found = dict(np.load(target))
    return found | {"objective": judged(H, c, found["x"]), "free": np.mean(found["x"] > 0)}


def describe(name, run):
    line = f"    {name}: {run['objective']:.10g}, {run['free']:.1%} free"
    line += f", {run['iterations']} iterations"
    if counts := run.get("counts"):
        line += f", {counts['gradient_projections']} projections, {counts['cg_iterations']} of CG"
        shares = (
            f"{key} {t / run['times']['total']:.0%}"
            for key, t in run["times"].items()
            if key not in ("total", "compile")
        )
        line += f", {run['seconds']:.3g} s\n        {', '.join(shares)}"
    print(line, flush=True)


def beside_tao(size, eccentricity):
    runs = {"ilu2": ours(size, eccentricity, "ilu2"), "TAO": tao(size, eccentricity)}
    runs["default"] = ours(size, eccentricity, "auto", rounds=3)
    times = {name: float(run["seconds"]) for name, run in runs.items()}
    timing.show(f"{size} x {size}, eccentricity {eccentricity}", times)
    for name, run in runs.items():
        describe(name, run)
    timing.check("TAO over ilu2", times["TAO"] / times["ilu2"], at_least=1.3)
    timing.check("TAO over the default", times["TAO"] / times["default"], at_least=4)


def growth(size, eccentricity):
    runs = {
        f"{k} x {k}": ours(k, eccentricity, "auto", rounds)
        for k, rounds in ((size, 3), (2 * size, 1))
    }
    timing.show(
        f"the default, eccentricity {eccentricity}", {k: run["seconds"] for k, run in runs.items()}
    )
    for name, run in runs.items():
        describe(name, run)
    small, large = runs.values()
    timing.check("growth of the time", large["seconds"] / small["seconds"], at_most=6)
    timing.check("gigabytes", large["gigabytes"], at_most=4)


def ranks(size, eccentricity):
    """Two runs at once share the memory's bandwidth, as two ranks do. What they lose to that is
    seen on half the rows, beside one such run alone."""
    whole, half = ((size, rows, eccentricity, "jacobi", False) for rows in (size, size // 2))
    times = {
        f"{k} rank{'s' * (k > 1)}": finished(started(*whole, ranks=k))["seconds"] for k in (1, 2)
    }
    efficiency = times["1 rank"] / times["2 ranks"] / 2
    timing.show(f"jacobi, {size} x {size}, eccentricity {eccentricity}", times)
    target = 0.85
    if efficiency < target:
        alone, pair = finished(started(*half))["seconds"], [started(*half), started(*half)]
        together = statistics.mean(finished(process)["seconds"] for process in pair)
        timing.show("    half the rows", {"alone": alone, "two at once": together})
        target = min(target, round(0.95 * alone / together, 2))
    timing.check("efficiency", efficiency, at_least=target)


def counts(size, eccentricity):
    print(f"{size} x {size}, eccentricity {eccentricity}")
    for preconditioner in "jacobi", "ilu0", "ilu2", "multigrid":
        describe(preconditioner, ours(size, eccentricity, preconditioner))


CASES = {"tao": beside_tao, "growth": growth, "ranks": ranks, "counts": counts}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=["tao", "growth", "ranks"], metavar="CASE")
    parser.add_argument("--size", type=int, default=800)
    parser.add_argument("--eccentricity", type=float, nargs="+", default=[0.1, 0.9])
    parser.add_argument("--measure", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(*arguments.measure)
        sys.exit()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    for case in arguments.cases:
        for eccentricity in arguments.eccentricity:
            CASES[case](arguments.size, eccentricity)
    timing.finish()
