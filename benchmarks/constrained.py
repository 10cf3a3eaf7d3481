"""Constraints in the language against SciPy's trust-constr, which gets sparse derivatives.

python benchmarks/constrained.py [--sizes N ...] [--limit SECONDS] [--alone N] [--no-growth]

The problem is min |x - t|^2 + sum(x^4) / 10, with x[i]^2 + x[i+1]^2 <= 2 and a fixed sum of each
pair x[2i] + x[2i+1]. The sizes are tried in turn until trust-constr passes the time limit. At the
size `--alone` only opdsl runs, also under mpiexec, and prints an answer to compare across ranks.
"""

import argparse
import math
import time

import timing

# isort: split
import numpy as np
from scipy import optimize, sparse

import opdsl as od
from opdsl import solvers


def data(n):
    rng = np.random.default_rng(0)
    return rng.normal(0.5, 1, n), rng.uniform(0, 1.5, n // 2)


def ours(t, sums):
    t, sums = od.vector(t), od.vector(sums)
    rows = [
        solvers.Constraint(lambda x: x[1:] ** 2 + x[:-1] ** 2, -math.inf, 2),
        solvers.Constraint(lambda x: x[::2] + x[1::2], sums, sums),
    ]
    result = solvers.minimize(
        lambda x: od.sum((x - t) ** 2 + 0.1 * x**4), od.zeros_like(t), constraints=rows
    )
    return result.x.gather(), result.status == "optimal"


def theirs(t, sums, limit):
    n, deadline = len(t), time.perf_counter() + limit
    discs = optimize.NonlinearConstraint(
        lambda x: x[1:] ** 2 + x[:-1] ** 2,
        -np.inf,
        2,
        jac=lambda x: sparse.diags_array(
            [2 * x[:-1], 2 * x[1:]], offsets=[0, 1], shape=(n - 1, n), format="csr"
        ),
        hess=lambda x, y: sparse.diags_array(2 * np.convolve(y, [1, 1])),
    )
    pairs = sparse.kron(sparse.eye_array(n // 2), np.ones((1, 2)), format="csr")
    result = optimize.minimize(
        objective,
        np.zeros(n),
        args=(t,),
        jac=lambda x, t: 2 * (x - t) + 0.4 * x**3,
        hess=lambda x, t: sparse.diags_array(2 + 1.2 * x * x),
        constraints=[discs, optimize.LinearConstraint(pairs, sums, sums)],
        method="trust-constr",
        options={"gtol": 1e-6, "maxiter": 100_000},
        callback=lambda intermediate_result: time.perf_counter() > deadline,
    )
    return result.x, result.success and time.perf_counter() <= deadline


def objective(x, t):
    return np.sum((x - t) ** 2 + 0.1 * x**4)


def timed(name, solve, t, sums, *more):
    """The seconds that it took, or infinity if it did not finish at a feasible point."""
    began = time.perf_counter()
    x, finished = solve(t, sums, *more)
    seconds = time.perf_counter() - began
    violation = max((x[1:] ** 2 + x[:-1] ** 2 - 2).max(), abs(x[::2] + x[1::2] - sums).max())
    od.print(
        f"n = {len(t):,}, {name}: {seconds:.2f} s, objective {objective(x, t):.17g}, "
        f"violation {violation:.1e}{'' if finished else ', not finished'}",
        flush=True,
    )
    return seconds if finished and violation <= 1e-6 else math.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=[5000 * 2**k for k in range(8)])
    parser.add_argument("--limit", type=float, default=120.0)
    parser.add_argument("--alone", type=int, default=0)
    parser.add_argument("--growth", action=argparse.BooleanOptionalAction, default=True)
    arguments = parser.parse_args()
    ours(*data(5000))  # compiles
    if arguments.alone:
        seconds = timed(f"opdsl on {od.num_ranks()} rank(s)", ours, *data(arguments.alone))
        timing.check("solved", float(seconds < math.inf), at_least=1)
    if arguments.growth:
        small, large = (timed("opdsl", ours, *data(n)) for n in (10**5, 10**6))
        timing.check("time at a million variables over that at 1e5", large / small, at_most=20)
    ratio = None
    for n in arguments.sizes if od.num_ranks() == 1 else []:
        if (peer := timed("trust-constr", theirs, *data(n), arguments.limit)) == math.inf:
            break
        ratio = peer / timed("opdsl", ours, *data(n))
    if ratio is not None:
        timing.check("trust-constr / opdsl, at the largest size finished", ratio, at_least=5)
    timing.finish()


if __name__ == "__main__":
    main()
