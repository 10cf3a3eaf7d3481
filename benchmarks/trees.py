"""Multistage programs: against PIQP and HiGHS, as they grow, and on two ranks.

Every answer is checked by `error`, which is neither side's code. Against a peer, each side gets
the loosest power of ten as its tolerance that passes that check.
"""

import timing

import argparse
import functools
import json
import math
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

import instances
import numpy as np
import scipy.sparse as sp

import opdsl as od
from opdsl import problems, solvers

ACCURACY, OPAL_ACCURACY, PEER_SECONDS = 1e-6, 1e-4, 120.0


def error(data, x, y):
    """The worst of infeasibility, dual infeasibility and the duality gap, each relative."""
    A, c = data["A"], data["c"]
    g = c + data["Q"] @ x if "Q" in data else c
    objective, dual, errors = (c + g) @ x / 2, (c - g) @ x / 2, []
    for values, terms, duals, prefix in (
        (x, abs(x), g - A.T @ y, ""),
        (A @ x, abs(A) @ abs(x), y, "row_"),
    ):
        lower, upper = data[f"{prefix}lower"], data[f"{prefix}upper"]
        bound = np.where(duals > 0, lower, upper)
        exists = np.isfinite(bound)
        dual += duals[exists] @ bound[exists]
        errors.append((abs(values - values.clip(lower, upper)) / (1 + terms)).max())
        errors.append(abs(duals[~exists]).max(initial=0) / (1 + abs(g).max()))
    return np.max([*errors, abs(objective - dual) / (1 + abs(objective))])


def ours(data, tree, tol, method="auto"):
    program = problems.QuadraticProgram(**data, tree=problems.ScenarioTree(*tree))
    result = solvers.solve(program, method=method, tol=tol)
    return result.x.gather(), result.row_duals.gather()


def piqp(data, _tree, tol):
    import piqp

    solver, n = piqp.SparseSolver(), len(data["c"])
    for name in "eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel":
        setattr(solver.settings, name, tol)
    rows, lower, upper = sp.csr_matrix(data["A"]), data["row_lower"], data["row_upper"]
    equal = lower == upper
    solver.setup(
        sp.csc_matrix(data.get("Q", (n, n))),
        data["c"],
        *(rows[equal].tocsc(), lower[equal]),
        *(rows[~equal].tocsc(), lower[~equal], upper[~equal]),
        *(data["lower"], data["upper"]),
    )
    solver.solve()
    found, y = solver.result, np.empty(len(equal))
    y[equal], y[~equal] = -found.y, found.z_l - found.z_u
    return np.array(found.x), y


def highs(data, _tree, tol, method):
    import highspy

    solver, A = highspy.Highs(), data["A"]
    options = {"output_flag": False, "solver": method, "run_crossover": "off"}
    options |= {"threads": timing.CORES, "time_limit": PEER_SECONDS, "kkt_tolerance": tol}
    for name, value in options.items():
        assert solver.setOptionValue(name, value) == highspy.HighsStatus.kOk, name
    solver.passModel(
        *(A.shape[1], A.shape[0], A.nnz, 1, 1, 0.0),  # by columns, to minimise, no constant
        *(data[name] for name in ("c", "lower", "upper", "row_lower", "row_upper")),
        *(A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data),
        np.zeros(A.shape[1], np.int32),
    )
    solver.run()
    found = solver.getSolution()
    return np.array(found.col_value), np.array(found.row_dual)


def timed(solve, instance, tol):
    began = time.perf_counter()
    x, y = solve(*instance, tol)
    return time.perf_counter() - began, error(instance[0], x, y)


def loosest(name, solve, instance, accuracy):
    """The tolerance and its time, or None."""
    passed, power = None, round(math.log10(accuracy))
    tried = set()
    while power not in tried and -10 <= power <= -2:
        tried.add(power)
        seconds, found = timed(solve, instance, 10.0**power)
        print(f"    {name} at 1e{power}: {seconds:.3g} s, error {found:.1e}", flush=True)
        if found <= accuracy:
            passed = 10.0**power, seconds
        elif seconds >= PEER_SECONDS:
            break
        if passed and found <= 1e-12:  # a vertex: the tolerance played no part
            break
        power += 1 if found <= accuracy else -1
    return passed


def race(case, instance, accuracy, own, peers):
    """Our time and the best peer's. A peer that is more than twice as slow is timed only once."""
    print(f"{case}, {len(instance[0]['c']):,} variables, to {accuracy:g}")
    own(*instance, accuracy)  # compiles
    contenders = {"opdsl": own, **peers}
    first = {name: loosest(name, solve, instance, accuracy) for name, solve in contenders.items()}
    times = {name: [found[1] if found else math.inf] for name, found in first.items()}
    slow = 2 * min(times[name][0] for name in peers)
    for _ in range(ARGUMENTS.rounds - 1):
        for name, found in first.items():
            if found and (name == "opdsl" or found[1] <= slow):
                times[name].append(timed(contenders[name], instance, found[0])[0])
    medians = {name: statistics.median(each) for name, each in times.items()}
    timing.show(case, medians)
    return medians.pop("opdsl"), min(medians.values())


def capacity_instance(branching):
    return instances.capacity_expansion(branching, ARGUMENTS.resources)


def portfolio():
    instance = instances.asset_liability(ARGUMENTS.portfolio)
    own, peer = race("asset-liability", instance, ACCURACY, ours, {"PIQP": piqp})
    timing.check("PIQP's time over ours", peer / own, at_least=2)


def capacity():
    peers = {f"HiGHS {m}": functools.partial(highs, method=m) for m in ("simplex", "ipm", "pdlp")}
    instance = capacity_instance(ARGUMENTS.capacity)
    own, peer = race("capacity expansion", instance, ACCURACY, ours, peers | {"PIQP": piqp})
    timing.check("the best peer's time over ours", peer / own, at_least=3)


def scenarios():
    sizes = ARGUMENTS.capacity, ARGUMENTS.large_capacity
    cases = {str(size): capacity_instance(size) for size in sizes}
    runs = [
        [timed(ours, instance, None) for instance in cases.values()]
        for _ in range(ARGUMENTS.rounds + 1)
    ]
    seconds, errors = np.array(runs[1:]).T
    small, large = np.median(seconds, axis=1)
    timing.show("capacity expansion", dict(zip(cases, (small, large), strict=True)))
    timing.check("the error over that allowed", errors.max() / ACCURACY, at_most=1)
    timing.check("the large one's time over the small one's", large / small, at_most=15)


def opal():
    own, peer = race(
        "capacity expansion by opal",
        capacity_instance(ARGUMENTS.capacity),
        OPAL_ACCURACY,
        functools.partial(ours, method="opal"),
        {"HiGHS pdlp": functools.partial(highs, method="pdlp")},
    )
    timing.check("our time over PDLP's", own / peer, at_most=3)


def data_bytes(share):
    matrices = [M.held for M in (share.A, share.Q) if M is not None]
    arrays = [array for M in matrices for array in (M.data, M.indices, M.indptr)]
    return sum(a.nbytes for a in (*arrays, *vars(share).values()) if isinstance(a, np.ndarray))


def resident_bytes(field):
    """The peak of `getrusage` would be that of the parent process."""
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def work(model, branching, width, method, tol):
    """Solve when told to, so that processes which compete for memory do so at the same time."""
    make, comm = getattr(problems, model), od.zeros(1).layout.comm
    # A small tree runs other kernels, but only after a small one does the peak of memory tell.
    first = (branching, width) if ARGUMENTS.warm else ([2] * len(branching), min(width, 200))
    solvers.solve(make(*first), method=method, tol=tol)
    idle = resident_bytes("VmRSS")
    od.print("ready", flush=True)
    comm.broadcast(sys.stdin.readline() if od.rank() == 0 else None)
    began = time.perf_counter()
    result = solvers.solve(program := make(branching, width), method=method, tol=tol)
    report = {
        "seconds": time.perf_counter() - began - result.times["compile"],
        "steps": result.counts["products"] if method == "opal" else result.iterations,
        "variables": program.shape[1],
        "data": max(comm.collect(data_bytes(program.share))),
        "memory": resident_bytes("VmHWM") - idle,
    }
    od.print(json.dumps(report), flush=True)
    comm.broadcast(sys.stdin.readline() if od.rank() == 0 else None)
    x, y = result.x.gather(), result.row_duals.gather()
    if od.rank() == 0:
        found = error(getattr(instances, model)(branching, width)[0], x, y)
        print(json.dumps([result.status, found]))


def at_once(jobs, count=1, warm=True):
    """The report of the slowest job. Each runs on `count` ranks."""
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(count)] * (count > 1)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [*launcher, sys.executable, __file__, *["--warm"] * warm, "--work"]
    processes = [subprocess.Popen([*command, json.dumps(job)], **pipes) for job in jobs]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    reports = [json.loads(process.stdout.readline()) for process in processes]
    for job, process in zip(jobs, processes, strict=True):
        status, found = json.loads(process.communicate("\n")[0])
        allowed = OPAL_ACCURACY if "opal" in job else ACCURACY
        if status != "optimal" or not found <= allowed:
            ratio = found / allowed if status == "optimal" else math.inf
            timing.check(f"{job} is {status}; the error over that allowed", ratio, at_most=1)
    return max(reports, key=lambda report: report["seconds"])


def ranks():
    for model, branching, *rest in (
        ("asset_liability", ARGUMENTS.portfolio, 20, "interior-point", None),
        ("capacity_expansion", ARGUMENTS.capacity, ARGUMENTS.resources, "interior-point", None),
        ("capacity_expansion", ARGUMENTS.capacity, ARGUMENTS.resources, "opal", OPAL_ACCURACY),
    ):
        whole, half = ([model, b, *rest] for b in (branching, [branching[0] // 2, *branching[1:]]))
        runs = [
            (at_once([whole]), at_once([whole], 2), at_once([half, half]))
            for _ in range(ARGUMENTS.rounds)
        ]
        one, two, halves = (
            sorted(each, key=lambda report: report["seconds"])[len(each) // 2]
            for each in zip(*runs, strict=True)
        )
        reports = {"1 rank": one, "2 ranks": two, "two halves apart": halves}
        times = {f"{name} ({r['steps']} steps)": r["seconds"] for name, r in reports.items()}
        timing.show(f"{model} by {rest[1]}", times)
        if (plain := one["seconds"] / 2 / two["seconds"]) >= 0.85:
            timing.check("efficiency on 2 ranks", plain, at_least=0.85)
        else:
            relative = halves["seconds"] / halves["steps"] / (two["seconds"] / two["steps"])
            claim = f"efficiency is {plain:.2f}; per step, over that of two halves"
            timing.check(claim, relative, at_least=0.95)
        timing.check("a rank's share of the data, in bytes", two["data"] / one["data"], at_most=0.6)


def growth():
    costs = []
    for branching in ARGUMENTS.million, ARGUMENTS.ten_million:
        found = at_once([["asset_liability", branching, 20, "auto", None]], warm=False)
        print(
            f"asset-liability, {found['variables']:,} variables: {found['seconds']:.3g} s, "
            f"{found['steps']} iterations, {found['memory'] / 1e9:.3g} GB"
        )
        costs.append(
            np.array([found["seconds"] / found["steps"], found["memory"]]) / found["variables"]
        )
    names = "time per variable and iteration", "memory per variable"
    for name, ratio in zip(names, costs[1] / costs[0], strict=True):
        timing.check(f"{name}, large over small", ratio, at_most=1.5)


CASES = {case.__name__: case for case in (portfolio, capacity, scenarios, opal, ranks, growth)}
BRANCHINGS = {
    "portfolio": [20, 20, 20],
    "capacity": [8, 8],
    "large-capacity": [24, 24],
    "million": [25, 25, 25],
    "ten-million": [55, 54, 54],
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
for flag, default in BRANCHINGS.items():
    parser.add_argument(f"--{flag}", type=int, nargs="+", default=default, metavar="CHILDREN")
parser.add_argument("--resources", type=int, default=1500)
parser.add_argument("--rounds", type=int, default=3)
parser.add_argument("--work", type=json.loads, help=argparse.SUPPRESS)
parser.add_argument("--warm", action="store_true", help=argparse.SUPPRESS)
ARGUMENTS = parser.parse_args()
if unknown := set(ARGUMENTS.cases) - set(CASES):
    parser.error(f"there is no case {unknown.pop()!r}")

if ARGUMENTS.work:
    work(*ARGUMENTS.work)
else:
    for name in ARGUMENTS.cases or CASES:
        CASES[name]()
    timing.finish()
