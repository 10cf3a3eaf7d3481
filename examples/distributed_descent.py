"""Gradient and block descent on random quadratics: the experiments of Stavrianoudaki, chapter 6.

    python examples/distributed_descent.py [--quick] [--output FOLDER]
    mpiexec -n 2 python examples/distributed_descent.py

It prints each count of iterations with the thesis's in brackets, and draws two pictures. The thesis
has one block for each process; here the counts do not depend on the number of ranks.
"""

import argparse
import functools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import opdsl as od
from opdsl import problems, solvers

GRADIENT, BLOCK = "gradient-descent", "block-descent"
LAMBDA_MIN, DISTANCE = 10, 1e-4  # the thesis does not give its lambda_min
METHODS = {
    "gradient": (GRADIENT, 2),
    "2 blocks": (BLOCK, 2),
    "4 blocks": (BLOCK, 4),
    "10 blocks": (BLOCK, 10),
}
PROBABILITIES = 1, 0.8, 0.5, 0.3, 0.1

THESIS_BY_PROBLEM = {  # for each n and K, in the order of METHODS
    (500, 10): (77, 22, 31, 52),
    (1000, 10): (78, 23, 31, 35),
    (1600, 10): (76, 18, 25, 27),
    (500, 100): (698, 153, 246, 297),
    (500, 1000): (7255, 1607, 2415, 3012),
}
THESIS_BY_PROBABILITY = {  # with K = 10 and 2 blocks, in the order of PROBABILITIES
    (500, GRADIENT): (77, 94, 156, 252, 829),
    (500, BLOCK): (22, 27, 49, 72, 248),
    (1000, GRADIENT): (78, 95, 173, 250, 820),
    (1000, BLOCK): (23, 30, 41, 59, 184),
}


@functools.cache
def instance(n, K):
    problem = problems.random_quadratic(n, K, lambda_min=LAMBDA_MIN)
    Q = problem.Q.to_scipy().toarray()
    return problem, Q, np.linalg.solve(Q, -problem.c.gather())


@functools.cache
def run(n, K, method, blocks, probability=1, seed=0):
    """The result, and |x - x*| at each iteration until it is below DISTANCE."""
    problem, _, best = instance(n, K)
    distances = []

    def is_close(state):
        distances.append(np.linalg.norm(state.x.gather() - best))
        return distances[-1] < DISTANCE

    options = {"lambda_max": K * LAMBDA_MIN} if method == GRADIENT else {}
    options |= {"blocks": blocks, "probability": probability, "seed": seed}
    result = solvers.solve(problem, method=method, stop=is_close, tol=0, **options)
    assert result.status == "stopped", result.message
    return result, distances


def excess(n, K, result):
    """f - p* at each iteration."""
    _, Q, best = instance(n, K)
    return np.array([record.objective for record in result.history]) + best @ Q @ best / 2


def print_table(title, heads, rows):
    od.print(f"\n{title}")
    for label, cells in {"": heads, **rows}.items():
        od.print(f"{label:28}" + "".join(f"{cell:>15}" for cell in cells))


def beside(runs, theirs):
    return [f"{ours[0].iterations} ({count})" for ours, count in zip(runs, theirs, strict=True)]


def new_figure(rows, columns):
    figure = Figure(figsize=(4.2 * columns, 3.4 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False)
    for axes in panels.flat:
        axes.grid(alpha=0.3)
    return figure, panels


def convergence(cases):
    rows = {
        f"n = {n}, K = {K}": beside([run(n, K, *m) for m in METHODS.values()], theirs)
        for (n, K), theirs in cases.items()
    }
    print_table(f"Iterations to |x - x*| < {DISTANCE:g}", METHODS, rows)

    conditions = [K for n, K in cases if n == 500]
    figure, panels = new_figure(2, len(conditions))
    for K, (above, below) in zip(conditions, panels.T, strict=True):
        for label, method in METHODS.items():
            result, distances = run(500, K, *method)
            above.semilogy(excess(500, K, result), label=label)
            below.semilogy(distances)
        above.set(title=f"n = 500, K = {K}", ylabel="f - p*")
        below.set(xlabel="iteration", ylabel="|x - x*|")
        above.legend()
    return figure


def probabilities(cases, seeds):
    rows = {
        f"n = {n}, {method}": beside([run(n, 10, method, 2, p) for p in PROBABILITIES], theirs)
        for (n, method), theirs in cases.items()
    }
    heads = [f"p = {p}" for p in PROBABILITIES]
    print_table("Iterations if each of 2 blocks moves with probability p; K = 10", heads, rows)

    figure, panels = new_figure(2, 3)
    rows = {}
    for method, (curves, counts, costs) in zip((GRADIENT, BLOCK), panels, strict=True):
        results = [[run(500, 10, method, 2, p, s)[0] for s in range(seeds)] for p in PROBABILITIES]
        iterations = np.array([[r.iterations for r in runs] for runs in results]).mean(axis=1)
        sent = np.array([[r.counts["block_updates"] for r in runs] for runs in results]).mean(
            axis=1
        )
        cost = iterations * PROBABILITIES / iterations[0]
        rows[method] = [f"{a:.2f} / {b:.2f}" for a, b in zip(cost, sent / sent[0], strict=True)]

        for head, runs in zip(heads, results, strict=True):
            curves.semilogy(excess(500, 10, runs[0]), label=head)
        curves.set(title=f"{method}, n = 500, K = 10", xlabel="iteration", ylabel="f - p*")
        counts.plot(PROBABILITIES, iterations, "o-")
        counts.set(title=f"mean of {seeds} runs", xlabel="p", ylabel="iterations", ylim=(0, None))
        costs.plot(PROBABILITIES, cost, "o-", label="p iterations(p) / iterations(1)")
        costs.plot(PROBABILITIES, sent / sent[0], "s--", label="blocks sent, counted")
        costs.set(title="relative to p = 1", xlabel="p", ylabel="communication cost", ylim=(0, 1.5))
        curves.legend()
        costs.legend()
    print_table(f"Communication cost over {seeds} seeds: by the formula / as counted", heads, rows)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only n = 500, K = 10 and one seed")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the pictures")
    arguments = parser.parse_args()
    by_problem, by_probability, seeds = THESIS_BY_PROBLEM, THESIS_BY_PROBABILITY, 10
    if arguments.quick:
        by_problem, seeds = {(500, 10): by_problem[500, 10]}, 1
        by_probability = {case: counts for case, counts in by_probability.items() if case[0] == 500}
    figures = {
        "convergence.png": convergence(by_problem),
        "probability.png": probabilities(by_probability, seeds),
    }
    if od.rank() == 0:
        arguments.output.mkdir(parents=True, exist_ok=True)
        for name, figure in figures.items():
            figure.savefig(arguments.output / name, dpi=100)
        print(f"\nDrew {' and '.join(figures)} in {arguments.output.resolve()}")


if __name__ == "__main__":
    main()
