"""A MODEL of the time of an iteration on hundreds of ranks; docs/scaling.md explains it.

Each case is timed at a tiny and at a middle size, and its bytes and messages are counted by
`od.profile()`. A third, larger size takes no part in that, and checks the model on 1 and 2 ranks.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import timing

import argparse
import contextlib
import json
import math
import statistics
import subprocess
import time
import timeit
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import opdsl as od
from opdsl import problems, solvers
from opdsl.kernels.fused import exact_sums

ROWS, REPEATS, RANKS = 10_000, 3, (256, 4096)


def lasso(data):
    return problems.Lasso(data.A, data.b, nu_ratio=0.1)


class Case(NamedTuple):
    """`sizes` are the tiny, the middle and the checking one. Work grows as `size ** power`."""

    make: Callable
    options: dict
    sizes: tuple[int, int, int]
    targets: tuple[int, ...]
    power: int = 1


CASES = {
    "sparse": Case(
        lambda n: lasso(problems.random_sparse(ROWS, n, 0.01, partition="columns")),
        {"method": "spg", "max_iter": 16, "tol": 0},
        (200, 50_000, 150_000),
        (2_500_000,),
    ),
    "dense": Case(
        lambda n: lasso(problems.random_dense(ROWS, n, partition="columns")),
        {"method": "spg", "max_iter": 8, "tol": 0},
        (32, 6000, 12_000),  # from fewer columns the 8-bit sketch would fit in a cache
        (2_500_000,),
    ),
    "bearing": Case(
        lambda n: problems.journal_bearing(n, n, 0.1),
        {"method": "gpcg", "preconditioner": "ilu2", "tol": 1e-4, "norm": 2},
        (50, 200, 320),
        (1600, 16_000),
        power=2,
    ),
    "tree": Case(
        lambda n: problems.asset_liability((n, n, n), assets=11),
        {"method": "interior-point", "max_iter": 7},
        (4, 14, 22),
        (64, 256),
        power=3,
    ),
}


def run(case, problem, watch):
    """The number of iterations inside `watch`, and their seconds. For GPCG, of its CG steps."""
    marks, is_gpcg = [], case.options["method"] == "gpcg"
    with contextlib.ExitStack() as stack:

        def mark(_):
            if not marks:
                stack.enter_context(watch)
            marks.append(time.perf_counter())
            if not is_gpcg and len(marks) == case.options["max_iter"] - 1:
                stack.close()
                return True

        if is_gpcg:
            mark(None)
        result = solvers.solve(problem, callback=mark, **case.options)
    return result.counts["cg_iterations"] if is_gpcg else len(marks) - 1, marks[-1] - marks[0]


def measure(case):
    """On all ranks: for each size, the seconds of an iteration, and its counts."""
    found = []
    for size in case.sizes:
        problem, profile = case.make(size), od.profile()
        counted, _ = run(case, problem, profile)  # it also compiles
        timed = [run(case, problem, contextlib.nullcontext()) for _ in range(REPEATS)]
        figures = profile.as_dict()
        found.append({
            "seconds": statistics.median(seconds / steps for steps, seconds in timed),
            "bytes": sum(row["bytes"] or 0 for row in figures["kernels"]) / counted,
            "bandwidth": 1e9 * figures["bandwidth_gb_per_second"],
            "collectives": [
                (row["name"], row["calls"] / counted, (row["bytes"] or 0) / row["calls"])
                for row in figures["collectives"]
            ],
        })  # fmt: skip
    od.print(json.dumps(found))


def measured(name, ranks):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)] * (ranks > 1)
    command = [*launcher, sys.executable, __file__, "--measure", name]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


class Machine(NamedTuple):
    latency: float  # seconds for one message
    network: float  # bytes a second, for each rank
    memory: float  # likewise


class Model:
    """From the tiny and the middle size alone."""

    def __init__(self, name, one, two):
        self.name, self.case = name, CASES[name]
        tiny, middle = (size**self.case.power for size in self.case.sizes[:2])
        self.unit_seconds, self.unit_bytes = (
            (one[1][key] - one[0][key]) / (middle - tiny) for key in ("seconds", "bytes")
        )
        self.fixed = one[0]["seconds"] - tiny * self.unit_seconds
        self.collectives = two[1]["collectives"]
        # What a collective costs in Python and in MPI, with next to no way to go.
        extra = two[0]["seconds"] - self.fixed - tiny * self.unit_seconds / 2
        self.call = max(0, extra) / sum(calls for _, calls, _ in two[0]["collectives"])
        rows = np.zeros((2, 3, exact_sums.WIDTH), np.int64)
        self.merge = min(timeit.repeat(lambda: exact_sums.merger()(*rows), number=100)) / 100

    def parts(self, size, ranks, machine):
        """The seconds that every rank spends alike, on its share, and on communication."""
        unit = max(self.unit_seconds, self.unit_bytes / machine.memory)
        messages = sum(
            calls * self._collective(name, volume, size, ranks, machine)
            for name, calls, volume in self.collectives
        )
        return self.fixed, unit * size**self.case.power / ranks, messages * (ranks > 1)

    def _collective(self, name, volume, size, ranks, machine):
        """One of those that were counted on two ranks, where it sent `volume` bytes."""
        steps, middle = math.ceil(math.log2(ranks)), self.case.sizes[1]
        hop = machine.latency + volume / machine.network
        if name == "halo exchange":  # a row of the grid, to the strips on either side
            sent = min(2, ranks - 1) * volume * size / middle
            return self.call + machine.latency + sent / machine.network
        if name == "neighbour exchange":  # evening out a face: a share of the rank's part
            sent = volume * (size / middle) ** self.case.power * 2 / ranks
            return self.call + machine.latency + sent / machine.network
        if name == "reduction":  # one with a maximum calls Python at each step
            return self.call + steps * hop + max(0, steps - 1) * self.merge
        if name == "allgather of lengths":
            return self.call + 2 * (steps * machine.latency + 8 * ranks / machine.network)
        halving = 2 * steps * machine.latency + 2 * volume * (1 - 1 / ranks) / machine.network
        repeats = 1
        if self.name == "tree" and name == "allreduce SUM":  # the root, and two nodes a stage
            repeats += 2 * sum(size**depth < ranks for depth in (1, 2))
        return repeats * (self.call + min(steps * hop, halving))


def report(name, cluster):
    one, two = measured(name, 1), measured(name, 2)
    model, case = Model(name, one, two), CASES[name]
    print(f"{name}: on two ranks, an iteration has")
    for kind in sorted({kind for kind, _, _ in model.collectives}):
        own = [(calls, calls * volume) for k, calls, volume in model.collectives if k == kind]
        calls, volume = map(sum, zip(*own, strict=True))
        print(f"    {calls:6.2f} x {kind}, {volume:,.0f} bytes in all")
    print(
        f"    {model.unit_bytes:,.0f} bytes and {model.unit_seconds * 1e9:,.1f} ns a unit of size; "
        f"{model.call * 1e6:.0f} us a collective, {model.merge * 1e6:.1f} us a merge"
    )
    for ranks, found in (1, one[2]), (2, two[2]):
        here = Machine(0, found["bandwidth"], found["bandwidth"])
        times = {
            "model": sum(model.parts(case.sizes[2], ranks, here)),
            "measured": found["seconds"],
        }
        timing.show(f"  check at size {case.sizes[2]:,} on {ranks}", times)
        timing.check(
            "the larger over the smaller", max(times.values()) / min(times.values()), at_most=1.5
        )
    for size in case.targets:
        serial = sum(model.parts(size, 1, cluster))
        for ranks in RANKS:
            parts = model.parts(size, ranks, cluster)
            times = dict(zip(("fixed", "share", "messages"), parts, strict=True), total=sum(parts))
            efficiency = serial / ranks / sum(parts)
            timing.show(
                f"  MODEL of size {size:,} on {ranks:,}, efficiency {efficiency:.0%}", times
            )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default all")
parser.add_argument("--latency", type=float, default=2.0, help="of a message, in microseconds")
parser.add_argument("--network", type=float, default=0.4, help="GB/s for each rank")
parser.add_argument("--memory", type=float, default=3.0, help="GB/s for each rank")
parser.add_argument("--measure", help=argparse.SUPPRESS)
given = parser.parse_args()
if given.measure:
    measure(CASES[given.measure])
else:
    for name in given.cases or CASES:
        report(name, Machine(given.latency / 1e6, given.network * 1e9, given.memory * 1e9))
    timing.finish()
