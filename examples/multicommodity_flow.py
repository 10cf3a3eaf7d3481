"""Several commodities share the arcs of one network: a primal block-angular linear program.

    python examples/multicommodity_flow.py [SIDE [COMMODITIES]]
    mpiexec -n 2 python examples/multicommodity_flow.py

Each commodity keeps its own balance at every node, and the capacities link them all.
"""

import sys

import numpy as np
import scipy.sparse

import opdsl as od
from opdsl import problems, solvers, structured


def multicommodity_flow(side, commodities, seed=0):
    """The arguments of a QuadraticProgram, on a square grid with arcs in both directions."""
    rng = np.random.default_rng(seed)
    grid = np.arange(side * side).reshape(side, side)
    one = np.r_[grid[:, :-1].ravel(), grid[:-1].ravel()]
    other = np.r_[grid[:, 1:].ravel(), grid[1:].ravel()]
    tails, heads = np.r_[one, other], np.r_[other, one]
    arcs = len(tails)

    supply = np.zeros((commodities, grid.size))
    for balance in supply:
        balance[rng.choice(grid.size, 2, replace=False)] = 1.0, -1.0
    capacity = rng.uniform(0.6, 1.0, arcs) * (1 + commodities / side / 2)

    network = structured.Network(tails, heads)
    total = structured.Sparse(scipy.sparse.eye_array(arcs))
    return {
        "c": rng.uniform(1, 2, (commodities, arcs)).ravel(),
        "A": structured.PrimalAngular([network] * commodities, below=[total] * commodities),
        "row_lower": np.r_[supply.ravel(), np.full(arcs, -np.inf)],
        "row_upper": np.r_[supply.ravel(), capacity],
        "lower": 0.0,
    }


if __name__ == "__main__":
    given = [int(word) for word in sys.argv[1:]]
    side, commodities = given + [8, 40][len(given) :]
    program = problems.QuadraticProgram(**multicommodity_flow(side, commodities))
    result = solvers.solve(program)
    tolls = -result.row_duals[commodities * side * side :]
    od.print(program)
    od.print(f"{result.status}: cost {result.objective:.6f} in {result.iterations} iterations")
    od.print(f"{od.sum(tolls > 1e-6):.0f} of {len(tolls)} arcs are full")
