"""Bound-constrained `minimize`, given only f, against SciPy's L-BFGS-B given the gradient too.

    python benchmarks/minimize.py [NAME ...] [--size N] [--rounds R]

Both aim for a projected gradient of 1e-5, L-BFGS-B's default, which NumPy then checks. L-BFGS-B
may give up earlier, when f no longer falls; its time counts all the same.
"""

import argparse
import math
import timeit
from functools import partial

import timing

# isort: split
import numpy as np
from scipy import optimize

import opdsl as od
from opdsl import solvers

TOL = 1e-5


def rosenbrock(n):
    """Chained, from its usual start, with upper bounds that cut off the minimum."""

    def f(x):
        return od.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def both(x):
        t, u = x[1:] - x[:-1] ** 2, 1 - x[:-1]
        g = np.zeros(n)
        g[:-1] = -400 * x[:-1] * t - 2 * u
        g[1:] += 200 * t
        return 100 * (t @ t) + u @ u, g

    return f, both, np.resize([-1.2, 1.0], n), -1.5, 0.8


def denoising(n):
    """Smoothed total variation of a noisy square wave."""
    signal = np.sign(np.sin(np.arange(n) / 30)) + np.random.default_rng(0).normal(0, 0.3, n)
    b = od.vector(signal)

    def f(x):
        return 0.5 * od.sum((x - b) ** 2) + 0.5 * od.sum(od.sqrt((x[1:] - x[:-1]) ** 2 + 0.01))

    def both(x):
        jump, g = np.diff(x), x - signal
        length = np.sqrt(jump**2 + 0.01)
        value, pull = 0.5 * (g @ g + length.sum()), 0.5 * jump / length
        g[:-1] -= pull
        g[1:] += pull
        return value, g

    return f, both, np.zeros(n), -1.0, 1.0


def poisson(n):
    """Nonnegative log-intensities for counts, with a penalty on their roughness."""
    counts = np.random.default_rng(0).poisson(2 + 2 * np.sin(np.arange(n) / 50)).astype(float)
    k = od.vector(counts)

    def f(x):
        return od.sum(od.exp(x) - k * x) + 5 * od.sum((x[1:] - x[:-1]) ** 2)

    def both(x):
        jump, rate = np.diff(x), np.exp(x)
        g = rate - counts
        g[:-1] -= 10 * jump
        g[1:] += 10 * jump
        return rate.sum() - counts @ x + 5 * (jump @ jump), g

    return f, both, np.ones(n), 0.0, math.inf


CASES = {case.__name__: case for case in (rosenbrock, denoising, poisson)}


def compare(name, n, rounds):
    f, both, x0, lower, upper = CASES[name](n)
    bounds, ends = optimize.Bounds(lower, upper), {}

    def ours(method):
        result = solvers.minimize(f, x0, lower=lower, upper=upper, method=method, tol=TOL)
        ends[method] = result.x.gather()

    def theirs():
        options = {"gtol": TOL, "ftol": 0}
        ends["L-BFGS-B"] = optimize.minimize(
            both, x0, jac=True, bounds=bounds, method="L-BFGS-B", options=options
        ).x

    sides = {method: partial(ours, method) for method in ("auto", "spg", "asa")}
    for side in sides.values():
        side()  # compiles; `timing.side_by_side` would also run the peer twice for nothing
    sides["L-BFGS-B"] = theirs
    laps = [[timeit.timeit(side, number=1) for side in sides.values()] for _ in range(rounds)]
    times = dict(zip(sides, np.median(laps, axis=0), strict=True))
    timing.show(f"{name}, n = {n}", times)
    for side, x in ends.items():
        value, g = both(x)
        reached = np.abs(np.clip(x - g, lower, upper) - x).max()
        print(f"    {side}: f = {value:.12g}, projected gradient {reached:.1e}")
        assert side == "L-BFGS-B" or reached <= TOL
    timing.check("times as fast as L-BFGS-B", times["L-BFGS-B"] / times["auto"], at_least=4)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--size", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    timing.pin_cores()
    for name in arguments.names or CASES:
        compare(name, arguments.size, arguments.rounds)
    timing.finish()
