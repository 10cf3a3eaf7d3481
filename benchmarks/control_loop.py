"""A controller's QP in closed loop, 60 steps, beside PIQP. Both update a program that they keep."""

import time

import timing

import instances
import numpy as np
from public_sets import piqp_setup

from opdsl import problems, solvers

STEPS = 60
DATA, advance = instances.mass_chain_control()
FIRST = np.random.default_rng(0).uniform(-1, 1, 12)


def closed_loop(solve):
    """CPU seconds, iterations and the last state."""
    state, b, iterations, began = FIRST, DATA["row_lower"].copy(), 0, time.process_time()
    for _ in range(STEPS):
        b[: len(state)] = state
        x, count = solve(b)
        state, iterations = advance(state, x), iterations + count
    return time.process_time() - began, iterations, state


def ours():
    program, result = problems.QuadraticProgram(**DATA), None

    def solve(b):
        nonlocal result
        program.update(row_lower=b, row_upper=b)
        result = solvers.solve(program, x0=result)
        assert result.status == "optimal"
        return result.x.gather(), result.iterations

    return closed_loop(solve)


def theirs():
    solver = piqp_setup(DATA | {"maximize": False})

    def solve(b):
        solver.update(b=b)
        solver.solve()
        return solver.result.x, solver.result.info.iter

    return closed_loop(solve)


if __name__ == "__main__":
    (own, count, state), (peer, its_count, its_state) = (
        min((loop() for _ in range(3)), key=lambda run: run[0]) for loop in (ours, theirs)
    )
    timing.show("a step", {"opdsl": own / STEPS, "PIQP": peer / STEPS})
    print(f"    iterations in all: {count} and {its_count}")
    timing.check("the last states differ by", abs(state - its_state).max(), at_most=1e-5)
    timing.check("our time over PIQP's", own / peer, at_most=1)
    timing.finish()
