"""Large nonlinear models beside Ipopt, as Pyomo calls both: a whole process for each solve.

python benchmarks/nonlinear/large_models.py [FOLDER] [--only opf] [--rounds 3]

The folder has references.tsv and the models; by default it is shared/data/large beside the
checkout. `ipopt` must be on the PATH; conda-forge has it.
"""

import argparse
import csv
import gzip
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import timing

SMALLEST = (  # min exp(x) - x: what a process takes for it is its own memory
    "g3 1 1 0\n1 0 1 0 0\n0 1\n0 0\n0 1 0\n0 0 0 1\n0 0 0 0 0\n0 1\n0 0\n0 0 0 0 0\n"
    "O0 0\no44\nv0\nx1\n0 1\nb\n3\nk0\nG0 1\n0 -1\n"
)
STATUSES = {"0": "optimal", "2": "infeasible"}  # by the hundreds of AMPL's code


class Run(NamedTuple):
    seconds: float  # of CPU time
    megabytes: float
    iterations: int
    status: str
    x: list[str]


def run(program, path):
    process = subprocess.Popen(
        [program, path, "-AMPL"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    with process.stdout as pipe:
        said = pipe.read()
    _, process.returncode, used = os.wait4(process.pid, 0)
    counts = re.search(r"Number of Iterations\.+: (\d+)|(\d+) iterations of", said)
    numbers, _, code = path.with_suffix(".sol").read_text().partition("\nobjno ")
    with path.open() as file:
        n = int(file.readline() and file.readline().split()[0])
    return Run(
        used.ru_utime + used.ru_stime,
        used.ru_maxrss / 1024,
        int(counts[1] or counts[2]),
        STATUSES.get(code.split()[1].zfill(3)[0], "failed"),
        numbers.split()[-n:],
    )


def is_right(found, reference, path):
    import numpy as np
    from nl_set import violation

    from opdsl import problems

    if found.status != "optimal":
        return found.status == reference["status"]
    model, x = problems.read(path).model, np.array(found.x, float)
    best = float(reference["objective"] or "nan")
    return violation(model, x) <= 1e-6 and abs(model.values(x)[0] - best) <= 1e-5 * (1 + abs(best))


def warm_starts(path):
    """The change scales the constant of each equality by 1%, up or down."""
    import numpy as np

    from opdsl import problems, solvers

    program = problems.read(path)
    first, model = solvers.solve(program), program.model
    again = solvers.solve(program, x0=first)
    signs = np.random.default_rng(0).choice([-1, 1], program.shape[0])
    factors = 1 + 0.01 * signs * (model.row_lower == model.row_upper)
    model.row_lower *= factors
    model.row_upper *= factors
    cold, warm = (solvers.solve(program, x0=x0, max_iter=300) for x0 in (None, first))
    print(f"{path.stem}: changed, cold {cold.status} in {cold.iterations}, warm {warm.status}")
    timing.check("iterations from its own optimum", again.iterations, at_most=3)
    timing.check("warm over cold iterations", warm.iterations / cold.iterations, at_most=0.5)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    beside = Path(__file__).resolve().parents[3] / "shared" / "data" / "large"
    parser.add_argument("folder", nargs="?", type=Path, default=beside)
    parser.add_argument("--only", default="", help="models whose name contains this")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    programs = {"opdsl": Path(sys.executable).with_name("opdsl"), "Ipopt": shutil.which("ipopt")}
    if not (table := arguments.folder / "references.tsv").is_file():
        print(f"skipped: there is no {table}")
        return
    if not programs["Ipopt"]:
        print("skipped: ipopt is not on the PATH; conda-forge has it")
        return
    with table.open() as lines:
        rows = [r for r in csv.DictReader(lines, delimiter="\t") if r["file"].endswith(".nl.gz")]

    with tempfile.TemporaryDirectory() as folder:
        (smallest := Path(folder, "smallest.nl")).write_text(SMALLEST)
        run(programs["opdsl"], smallest)  # to compile
        own = {name: run(program, smallest) for name, program in programs.items()}
        timing.show("one variable", {name: found.seconds for name, found in own.items()})
        # All are timed before any is read here, as a child's peak memory starts at its parent's.
        timed = []
        for row in (row for row in rows if arguments.only in row["file"]):
            path = Path(folder, row["file"].removesuffix(".gz"))
            with gzip.open(arguments.folder / row["file"]) as packed, path.open("wb") as file:
                shutil.copyfileobj(packed, file)
            rounds = [[run(p, path) for p in programs.values()] for _ in range(arguments.rounds)]
            timed.append((row, path, *map(min, zip(*rounds, strict=True))))

        speeds = []
        for row, path, ours, theirs in timed:
            timing.show(path.stem, {"opdsl": ours.seconds, "Ipopt": theirs.seconds})
            print(f"    {ours.status} in {ours.iterations}; {theirs.status} in {theirs.iterations}")
            timing.check("right", is_right(ours, row, path), at_least=1)
            grown = (
                ours.megabytes - own["opdsl"].megabytes,
                theirs.megabytes - own["Ipopt"].megabytes,
            )
            timing.check("memory over Ipopt's", grown[0] / max(grown[1], 1), at_most=2)
            if row["status"] == "optimal":
                speeds.append(theirs.seconds / ours.seconds)
                timing.check(
                    "iterations over Ipopt's", ours.iterations / theirs.iterations, at_most=1.5
                )
            else:
                timing.check("speed over Ipopt's", theirs.seconds / ours.seconds, at_least=1)
        if speeds:
            print(f"{len(speeds)} feasible models, the worst at {min(speeds):.2f} of Ipopt's speed")
            timing.check("speed, geometric mean", statistics.geometric_mean(speeds), at_least=1.5)
        for row, path, *_ in timed:
            if row["status"] == "optimal" and int(row["rows"]):
                warm_starts(path)
    timing.finish()


if __name__ == "__main__":
    main()
