"""The public LPs beside HiGHS's interior point, and the QPs beside PIQP: CPU time in one process.

    python benchmarks/public_sets.py [mps] [qps] [--each]

Every solver starts from the same arrays in memory, and its time includes taking them in.
"""

import csv
import statistics
import sys
import time
import warnings
from pathlib import Path

import timing

import highspy
import numpy as np
import piqp
import scipy.sparse as sp

from opdsl import problems, solvers

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
ROUNDS, SMALL = 3, 3000


def arrays_of(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = problems.read(path)
    m, n = program.shape
    return {
        "c": program.c.gather(),
        "Q": program.Q and program.Q.to_scipy(),
        "A": program.A.to_scipy() if m else sp.csc_array((0, n)),
        **{name: np.full(n, getattr(program, name)) for name in ("lower", "upper")},
        **{name: np.full(m, getattr(program, name)) for name in ("row_lower", "row_upper")},
        "constant": program.constant,
        "maximize": program.maximize,
    }


def ours(data, **options):
    rows = {} if data["A"].shape[0] else dict.fromkeys(("A", "row_lower", "row_upper"))
    program = problems.QuadraticProgram(**data | rows)
    result = solvers.solve(program, **{"method": "interior-point"} | options)
    return result.status, result.x.gather()


def highs(data, **changes):
    """Without the crossover to a vertex, which we do not do either."""
    lp, solver, A = highspy.HighsLp(), highspy.Highs(), data["A"]
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = data["c"], data["lower"], data["upper"]
    lp.row_lower_, lp.row_upper_ = data["row_lower"], data["row_upper"]
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    lp.sense_ = highspy.ObjSense.kMaximize if data["maximize"] else highspy.ObjSense.kMinimize
    options = {"output_flag": False, "solver": "ipx", "run_crossover": "off", "threads": 1}
    for name, value in (options | changes).items():
        if solver.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            return f"no {name} {value}", None
    solver.passModel(lp)
    solver.run()
    status = solver.modelStatusToString(solver.getModelStatus()).lower()
    return status, np.array(solver.getSolution().col_value)


def piqp_solver(data):
    solver = piqp_setup(data)
    return "optimal" if solver.solve() == piqp.PIQP_SOLVED else "failed", solver.result.x


def piqp_setup(data):
    sense, n = -1 if data["maximize"] else 1, len(data["c"])
    A, is_equal = data["A"].tocsr(), data["row_lower"] == data["row_upper"]
    Q = sp.csc_matrix((n, n) if data["Q"] is None else sense * data["Q"])
    equations = sp.csc_matrix(A[is_equal]), data["row_lower"][is_equal]
    ranges = sp.csc_matrix(A[~is_equal]), data["row_lower"][~is_equal], data["row_upper"][~is_equal]
    solver = piqp.SparseSolver()
    solver.setup(Q, sense * data["c"], *equations, *ranges, data["lower"], data["upper"])
    return solver


def is_feasible(data, x):
    """Each row and bound holds to 1e-6 of 1 plus its own terms."""
    h, terms = data["A"] @ x, abs(data["A"]) @ abs(x)
    rows = abs(h - h.clip(data["row_lower"], data["row_upper"])) / (1 + terms)
    bounds = abs(x - x.clip(data["lower"], data["upper"])) / (1 + abs(x))
    return bool(max(rows.max(initial=0), bounds.max()) <= 1e-6)


def is_right(data, reference, status, x):
    if status != reference["status"] or status != "optimal":
        return status == reference["status"]
    value = data["c"] @ x + data["constant"] + (0 if data["Q"] is None else x @ (data["Q"] @ x) / 2)
    best = float(reference["objective"])
    return is_feasible(data, x) and bool(abs(value - best) <= 1e-6 * (1 + abs(best)))


def compare(folder, peer_name, peer):
    with open(DATA / "references.tsv", encoding="utf-8") as table:
        references = [r for r in csv.DictReader(table, delimiter="\t") if r["file"][:3] == folder]
    contenders = {"opdsl": ours, peer_name: peer}
    totals, right = dict.fromkeys(contenders, 0.0), dict.fromkeys(contenders, 0)
    small = []
    for reference in references:
        data, times = arrays_of(DATA / reference["file"]), {name: [] for name in contenders}
        for turn in range(ROUNDS):  # the median leaves out the one that compiles
            for name, contender in contenders.items():
                began = time.process_time()
                answer = contender(data)
                times[name].append(time.process_time() - began)
                right[name] += turn == 0 and is_right(data, reference, *answer)
        medians = {name: float(np.median(found)) for name, found in times.items()}
        totals = {name: totals[name] + medians[name] for name in contenders}
        if int(reference["nonzeros"]) < SMALL:
            small.append(medians["opdsl"] / medians[peer_name])
        if "--each" in sys.argv:
            timing.show(reference["file"], medians)
    timing.show(f"{folder}, {len(references)} files", totals)
    print("    right: " + ", ".join(f"{name} {count}" for name, count in right.items()))
    timing.check(f"our time over {peer_name}'s", totals["opdsl"] / totals[peer_name], at_most=1)
    claim = f"the same on the {len(small)} files of under {SMALL:,} nonzeros, geometric mean"
    timing.check(claim, statistics.geometric_mean(small), at_most=2)


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit("skipped: there is no public data beside the checkout")
    sets = {"mps": ("HiGHS", highs), "qps": ("PIQP", piqp_solver)}
    for folder in [name for name in sets if name in sys.argv] or sets:
        compare(folder, *sets[folder])
    timing.finish()
