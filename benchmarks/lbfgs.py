"""`lbfgs` beside SciPy's L-BFGS-B on a dozen standard functions, each with and without bounds.

    python benchmarks/lbfgs.py [NAME ...] [--sizes N ...] [--method M]

Both keep ten pairs and aim for a projected gradient of 1e-5. To count evaluations, both get the
same NumPy function; ours include those that examine the answer. For the time, ours gets the
function in the language. A run that takes more than --most iterations is cut there on both sides.
"""

import argparse
import statistics
import time

import timing

# isort: split
import numpy as np
from scipy import optimize

import opdsl as od
from opdsl import solvers

TOL = 1e-5


def chained(left, right):
    """The gradient of a sum over neighbours, from each term's two partial derivatives."""
    g = np.zeros(len(left) + 1)
    g[:-1] = left
    g[1:] += right
    return g


def grouped(*parts):
    return np.stack(parts, axis=1).ravel()


def rosenbrock(n, array):
    def gradient(x):
        t = x[1::2] - x[::2] ** 2
        return grouped(-400 * x[::2] * t - 2 * (1 - x[::2]), 200 * t)

    f = lambda x: np.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)
    return f, gradient, np.resize([-1.2, 1.0], n), (-1.5, 0.8)


def powell(n, array):
    def terms(x):
        return x[::4] + 10 * x[1::4], x[2::4] - x[3::4], x[1::4] - 2 * x[2::4], x[::4] - x[3::4]

    def f(x):
        a, b, c, d = terms(x)
        return np.sum(a**2 + 5 * b**2 + (c * c) ** 2 + 10 * (d * d) ** 2)

    def gradient(x):
        a, b, c, d = terms(x)
        c, d = c * c * c, d * d * d
        return grouped(2 * a + 40 * d, 20 * a + 4 * c, 10 * b - 8 * c, -10 * b - 40 * d)

    return f, gradient, np.resize([3.0, -1, 0, 1], n), (0.1, 5)


def beale(n, array):
    def terms(x):
        u, v = x[::2], x[1::2]
        return 1.5 - u * (1 - v), 2.25 - u * (1 - v * v), 2.625 - u * (1 - v * v * v)

    def f(x):
        a, b, c = terms(x)
        return np.sum(a * a + b * b + c * c)

    def gradient(x):
        (a, b, c), u, v = terms(x), x[::2], x[1::2]
        du = a * (v - 1) + b * (v * v - 1) + c * (v * v * v - 1)
        return 2 * grouped(du, u * (a + 2 * b * v + 3 * c * v * v))

    return f, gradient, np.resize([1.0, 0.8], n), (0, 2.5)


def engvall(n, array):
    def gradient(x):
        t = 4 * (x[:-1] ** 2 + x[1:] ** 2)
        return chained(t * x[:-1] - 4, t * x[1:])

    f = lambda x: np.sum((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3)
    return f, gradient, np.full(n, 2.0), (0.3, 3)


def edensch(n, array):
    def gradient(x):
        u, v = x[:-1] - 2, x[1:]
        return chained(4 * u * u * u + 2 * u * v * v, 2 * u * u * v + 2 * (v + 1))

    f = lambda x: np.sum(((x[:-1] - 2) ** 2) ** 2 + ((x[:-1] - 2) * x[1:]) ** 2 + (x[1:] + 1) ** 2)
    return f, gradient, np.zeros(n), (np.resize([0, -5, -5], n), np.resize([0.5, 5, 5], n))


def broyden(n, array):
    def residual(x):
        return (3 - 2 * x[1:-1]) * x[1:-1] - x[:-2] - 2 * x[2:] + 1

    def gradient(x):
        r, g = 2 * residual(x), np.zeros(n)
        g[1:-1] = r * (3 - 4 * x[1:-1])
        g[:-2] -= r
        g[2:] -= 2 * r
        return g

    return lambda x: np.sum(residual(x) ** 2), gradient, np.full(n, -1.0), (-2, -0.6)


def raydan(n, array):
    w = array(np.linspace(0.1, 20, n))
    f, gradient = lambda x: np.sum(w * (np.exp(x) - x)), lambda x: w * np.expm1(x)
    return f, gradient, np.ones(n), (np.resize([-1, 0.25], n), 2)


def quadratic(n, array):
    c, t = array(np.geomspace(1, 1e3, n)), array(np.cos(np.arange(n)))
    return lambda x: np.sum(c * (x - t) ** 2), lambda x: 2 * c * (x - t), np.zeros(n), (-0.5, 0.7)


def quartic(n, array):
    t = array(np.cos(np.arange(n)))
    f, gradient = lambda x: np.sum(((x - t) ** 2) ** 2), lambda x: 4 * (x - t) ** 2 * (x - t)
    return f, gradient, np.full(n, 3.0), (0, 5)


def double_well(n, array):
    f = lambda x: np.sum((x * x - 1) ** 2) + np.sum((x[1:] - x[:-1]) ** 2)
    gradient = lambda x: 4 * x * (x * x - 1) + 2 * chained(-np.diff(x), np.diff(x))
    return f, gradient, 0.1 * np.sin(np.arange(n) / 7 + 0.3), (-0.9, 2)


def denoising(n, array):
    b = array(np.sign(np.sin(np.arange(n) / 30)) + np.random.default_rng(0).normal(0, 0.3, n))

    def gradient(x):
        t = np.diff(x) / np.sqrt(np.diff(x) ** 2 + 0.01)
        return 2 * (x - b) + chained(-t, t)

    f = lambda x: np.sum((x - b) ** 2) + np.sum(np.sqrt((x[1:] - x[:-1]) ** 2 + 0.01))
    return f, gradient, np.zeros(n), (-1, 1)


def poisson(n, array):
    k = array(np.random.default_rng(0).poisson(2 + 2 * np.sin(np.arange(n) / 50)).astype(float))
    f = lambda x: np.sum(np.exp(x) - k * x) + 5 * np.sum((x[1:] - x[:-1]) ** 2)
    gradient = lambda x: np.exp(x) - k + 10 * chained(-np.diff(x), np.diff(x))
    return f, gradient, np.ones(n), (0, np.inf)


CASES = [
    rosenbrock, powell, beale, engvall, edensch, broyden,
    raydan, quadratic, quartic, double_well, denoising, poisson,
]  # fmt: skip


def cpu_seconds(run, n):
    """The least of several runs, where they are short."""
    laps = []
    for _ in range(5 if n < 10_000 else 1):
        began = time.process_time()
        run()
        laps.append(time.process_time() - began)
    return min(laps)


def compare(case, n, is_bounded, method, most):
    """Our evaluations over SciPy's, and its time over ours."""
    f, gradient, x0, bounds = case(n, np.asarray)
    lower, upper = bounds if is_bounded else (-np.inf, np.inf)
    traced, ends = case(n, od.vector)[0], {}
    options = {"lower": lower, "upper": upper, "method": method, "tol": TOL, "max_iter": most}

    def both(x):
        return f(x), gradient(x)

    def theirs():
        ends["SciPy"] = optimize.minimize(
            both, x0, jac=True, method="L-BFGS-B",
            bounds=optimize.Bounds(lower, upper) if is_bounded else None,
            options={"gtol": TOL, "ftol": 0, "maxiter": most},
        )  # fmt: skip

    counted = solvers.minimize(lambda x: both(x.gather()), x0, grad=True, **options)
    solvers.minimize(traced, x0, **options | {"max_iter": 3})  # compiles
    ours, peer = (
        cpu_seconds(lambda: solvers.minimize(traced, x0, **options), n),
        cpu_seconds(theirs, n),
    )
    reached = [
        abs(np.clip(x - gradient(x), lower, upper) - x).max()
        for x in (counted.x.gather(), ends["SciPy"].x)
    ]
    calls = counted.counts["function_evaluations"], ends["SciPy"].nfev
    print(
        f"{case.__name__:>12}{' in a box' * is_bounded:9} evaluations {calls[0]:4} / {calls[1]:4}"
        f"  seconds {ours:.3g} / {peer:.3g}  gradient {reached[0]:.0e} / {reached[1]:.0e}"
        f"  {counted.status}",
        flush=True,
    )
    return calls[0] / calls[1], peer / ours


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--sizes", type=int, nargs="*", default=[100, 1_000_000])
    parser.add_argument("--method", default="lbfgs")
    parser.add_argument("--most", type=int, default=1000)
    arguments = parser.parse_args()
    timing.pin_cores()
    cases = [case for case in CASES if case.__name__ in arguments.names or not arguments.names]
    for n in arguments.sizes:
        print(f"n = {n:,}, ours / SciPy's")
        found = [compare(c, n, b, arguments.method, arguments.most) for c in cases for b in (0, 1)]
        calls, speeds = zip(*found, strict=True)
        print(f"    worst: {max(calls):.2f} times the evaluations, {min(speeds):.2f} times as fast")
        timing.check("times the evaluations", statistics.geometric_mean(calls), at_most=1.2)
        timing.check(
            "times as fast", statistics.geometric_mean(speeds), at_least=4 if n >= 1e6 else 1
        )
    timing.finish()
