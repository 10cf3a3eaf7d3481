"""A method on the public .nl models, scored against their reference results.

python benchmarks/nl_set.py [FOLDER] [--method opal] [--only hs0] [--max-time 30]

The folder has references.tsv and nl/; by default it is shared/data beside the checkout.
"""

import argparse
import csv
import time
from pathlib import Path

import timing

# isort: split
import numpy as np

from opdsl import problems, solvers

OTHER_OPTIMA = {"expquad", "fletchbv"}  # where a method may end at a local optimum not listed


def violation(model, x):
    _, h = model.values(x)
    sides = model.row_lower - h, h - model.row_upper, model.lower - x, x - model.upper
    return np.concatenate(sides).max(initial=0.0)


def is_right(reference, model, result):
    """The listed status, at a feasible point no worse than the reference or at a listed optimum."""
    if result.status != reference["status"] or result.status != "optimal":
        return result.status == reference["status"]
    x, first = result.x.gather(), float(reference["objective"])
    f = model.values(x)[0]
    others = reference["reference"].partition("also end at")[2].split(";")[0].split()
    is_listed = any(abs(f - v) <= 1e-5 * (1 + abs(v)) for v in [first, *map(float, others)])
    return violation(model, x) <= 1e-6 and (is_listed or (f > first) == model.maximize)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.add_argument("folder", nargs="?", type=Path, default=beside)
    parser.add_argument("--method", default="opal")
    parser.add_argument("--only", default="", help="models whose name contains this")
    parser.add_argument("--max-time", type=float, default=30.0, help="seconds for each model")
    parser.add_argument("--no-time", action="store_true", help="score the answers alone")
    arguments = parser.parse_args()
    if not (table := arguments.folder / "references.tsv").is_file():
        print(f"skipped: there is no {table}")
        return
    with table.open() as lines:
        rows = [r for r in csv.DictReader(lines, delimiter="\t") if r["file"].startswith("nl/")]
    rows = [row for row in rows if arguments.only in row["file"]]

    wrong, total, limit = [], 0.0, None if arguments.no_time else arguments.max_time
    for row in rows:
        began = time.process_time()
        program = problems.read(arguments.folder / row["file"])
        result = solvers.solve(program, method=arguments.method, max_time=limit)
        seconds = time.process_time() - began
        verdict = is_right(row, program.model, result)
        total += seconds
        wrong += [] if verdict else [Path(row["file"]).name.split(".")[0]]
        if not verdict or seconds > 2:
            print(
                f"{row['file']}: {'right' if verdict else 'WRONG'}, {result.status} "
                f"{result.objective:.9g} (reference {row['objective']}), {seconds:.1f} s",
                flush=True,
            )
    print(f"{len(rows) - len(wrong)} of {len(rows)} right, in {total:.1f} s of CPU time")
    timing.check("all but the named are right", {*wrong} <= OTHER_OPTIMA, at_least=1)
    if not arguments.no_time:
        timing.check("seconds in all", total, at_most=120)
    timing.finish()


if __name__ == "__main__":
    main()
