"""Asynchronous against synchronous descent on 2 ranks, of which one is slowed at random.

    python benchmarks/parallel/asynchronous.py

In each of its updates rank 1 sleeps, between reading x and publishing its move, for a time drawn
from an exponential distribution. Both runs get the same draws, and NumPy checks both answers.
"""

import os
import shutil
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import timing

# isort: split
import instances
import numpy as np

import opdsl as od
from opdsl import problems, solvers
from opdsl.matrices.variable_blocks import VariableBlocks
from opdsl.problems.quadratic.for_smooth import QuadraticForm

MEAN_DELAY, TOL = 1e-3, 1e-6


class Delays:
    def restart(self) -> None:
        self.random, self.count = np.random.default_rng(0), 0

    def after(self, update: Callable[..., Any]) -> Callable[..., Any]:
        def slowed(*arguments: Any) -> Any:
            move = update(*arguments)
            self.count += 1
            if od.rank() == 1:
                time.sleep(self.random.exponential(MEAN_DELAY))
            return move

        return slowed


def compare(case: str, problem: Any, delays: Delays, **options: Any) -> None:
    Q, c, updates = problem.Q.to_scipy(), problem.c.gather(), {}
    answers = []

    def run(asynchronous: bool) -> None:
        delays.restart()
        answers.append(solvers.solve(problem, tol=TOL, asynchronous=asynchronous, **options))
        updates[asynchronous] = delays.count

    runs = {"synchronous": partial(run, False), "asynchronous": partial(run, True)}
    times = timing.side_by_side(runs, rounds=3, seconds=0)
    assert all(abs(Q @ answer.x.gather() + c).max() <= 1.001 * TOL for answer in answers)
    fast, slow = od.from_local([updates[True]]).gather().astype(int)
    if od.rank() == 0:
        timing.show(case, times)
        print(f"    updates: {updates[False]} in step; else {fast} and, on the slow rank, {slow}")
        timing.check("share of the time", times["asynchronous"] / times["synchronous"], at_most=1)


def main() -> None:
    delays = Delays()
    VariableBlocks.solve = delays.after(
        VariableBlocks.solve
    )  # each method calls one of these once an update
    QuadraticForm.feasible_move = delays.after(QuadraticForm.feasible_move)
    dense = problems.random_quadratic(500, 100, lambda_min=10)
    H, c = instances.journal_bearing(60, 60, 0.1)
    sparse = problems.QuadraticProgram(c, Q=H)
    compare("gradient descent, dense", dense, delays, method="gradient-descent")
    for blocks in 2, 10:
        compare(f"{blocks} blocks, dense", dense, delays, method="block-descent", blocks=blocks)
    compare("10 blocks, sparse", sparse, delays, method="block-descent", blocks=10)
    sys.exit(int(od.from_local([float(timing.any_missed())]).gather()[0]))  # rank 0 has judged


if __name__ == "__main__":
    if od.num_ranks() == 1:
        places = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        mpiexec = shutil.which("mpiexec", path=places) or sys.exit("this needs mpiexec")
        os.execv(mpiexec, [mpiexec, "-n", "2", sys.executable, __file__])
    main()
