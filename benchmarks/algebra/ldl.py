"""The sparse LDL' on scenario trees, beside the speed of memory, and on a grid, beside BLAS.

python benchmarks/algebra/ldl.py [BRANCHES [SIDE]]; the default trees have 0.7 million unknowns, and
BRANCHES = 55 makes that 14 million. BENCHMARK_CORES sets the number of threads.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import timing

# isort: split
import time

import instances
import numpy as np
import scipy.sparse as sp

from opdsl.kernels.ldl import LDL, ordering


def measure(name: str, A, order=None) -> tuple[LDL, dict[str, float]]:
    m, n = A.shape
    lower = sp.block_array([[-sp.eye_array(n), None], [A, sp.eye_array(m)]], format="csc")
    lower.sort_indices()
    pattern = n + m, lower.indptr, lower.indices, np.arange(n + m) < n
    once = {}
    if order is None:
        began = time.perf_counter()
        order = ordering(*pattern)
        once["ordering"] = time.perf_counter() - began
    factor, zeros, b, x = LDL(*pattern, order), np.zeros(n + m), np.ones(n + m), np.empty(n + m)
    contenders = {
        "analysis": lambda: LDL(*pattern, order),
        "factorise": lambda: factor.factorise(lower.data, zeros, 1e-12),
        "copy of a vector": lambda: np.copyto(x, b),
        "solve": lambda: factor.solve(b, x),
    }
    times = timing.side_by_side(contenders, rounds=5)
    np.testing.assert_allclose(lower @ x + lower.T @ x - lower.diagonal() * x, b, atol=1e-6)
    timing.show(f"{name}, {n + m:,} unknowns, {factor.entries:,} entries in L", once | times)
    return factor, times


def scenario_tree(name: str, program, tree, sum_row_first: bool) -> None:
    """Node by node, children first. Within a node the columns go first, and dense rows last."""
    (m, n), nodes = program["A"].shape, len(tree[0])
    rows = np.roll(np.arange(n, n + m).reshape(nodes, -1), -int(sum_row_first), axis=1)
    order = np.hstack([np.arange(n).reshape(nodes, -1), rows])[::-1].ravel()
    _, times = measure(name, program["A"], order)
    print(f"    analysis in factorisations: {times['analysis'] / times['factorise']:.1f}")
    print(f"    solve in copies of a vector: {times['solve'] / times['copy of a vector']:.1f}")


def flow_on_a_cube(side: int) -> None:
    step, eye = sp.eye_array(side - 1, side) - sp.eye_array(side - 1, side, k=1), sp.eye_array
    arcs = [sp.kron(sp.kron(eye(side**k), step), eye(side ** (2 - k))) for k in range(3)]
    factor, times = measure("flow on a cube", sp.vstack(arcs, format="csr").T)
    square = np.ones((1000, 1000))
    product = timing.side_by_side({"dgemm": lambda: square @ square}, rounds=5)["dgemm"]
    print(f"    {factor.flops / times['factorise'] / 1e9:.1f} Gflop/s; dgemm {2 / product:.1f}")


branches = int(sys.argv[1]) if len(sys.argv) > 1 else 20
side = int(sys.argv[2]) if len(sys.argv) > 2 else 40
scenario_tree("capacity expansion", *instances.capacity_expansion(3 * (round(branches / 4),)), True)
scenario_tree("asset liability", *instances.asset_liability(3 * (branches,)), False)
flow_on_a_cube(side)
