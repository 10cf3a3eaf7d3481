"""The products of a matrix against SciPy's or NumPy's, plain and reproducible.

python benchmarks/algebra/matrix_products.py
"""

import runpy
import statistics
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import timing

# isort: split
import instances
import numpy as np

import opdsl as od
from opdsl import problems
from opdsl.problems.generators import random_lasso

SHARED = Path(__file__).resolve().parents[3] / "shared"
PROGRAMS = "pds-20", "cre-b", "ken-18", "dbir2", "rail507", "nemsemm1", "world", "baxter_mat"
METHODS = "fista_restart", "gmres", "logistic", "pdhg_lp"


def speeds(name: str, data) -> list[float]:
    """Of both products with a dense vector in a long loop, over SciPy's with the data by rows."""
    A, data, found = od.matrix(data), data.tocsr(), []
    for M, theirs in ((A, data), (A.T, data.T)):
        x = np.random.default_rng(0).standard_normal(M.shape[1])
        v = od.vector(x, layout=M.column_layout)
        for _ in range(min(2000, 30 + 2**22 // data.nnz)):
            y = M @ v
        np.testing.assert_allclose(y.gather(), theirs @ x, 1e-9, 1e-6)
        pair = {"opdsl": lambda M=M, v=v: (M @ v).local, "SciPy": lambda S=theirs, x=x: S @ x}
        times = timing.side_by_side(pair, rounds=7)
        found.append(times["SciPy"] / times["opdsl"])
    print(f"{name}: A @ x {found[0]:.2f} and A.T @ r {found[1]:.2f} times as fast as SciPy")
    return found


def check_group(group: str, matrices) -> None:
    found = [speeds(name, data) for name, data in matrices]
    for product, ratios in zip(("A @ x", "A.T @ r"), zip(*found, strict=True), strict=True):
        claim = f"{group}, {product}, geometric mean (worst {min(ratios):.2f})"
        timing.check(claim, statistics.geometric_mean(ratios), at_least=1.2)


def with_dense_vectors() -> None:
    paths = (SHARED / "data" / "large" / f"{name}.mps.gz" for name in PROGRAMS)
    check_group("LPs", ((path.name, problems.read(path).A.to_scipy()) for path in paths))
    makers = {name: runpy.run_path(str(SHARED / "methods" / f"{name}.py")) for name in METHODS}
    for n in (100, 10**4, 10**6):
        made = ((name, own["make"](n, np.random.default_rng(0))) for name, own in makers.items())
        check_group(f"n = {n}", ((f"{name}, n = {n}", data["A"]) for name, data in made))


def compare(name: str, data) -> None:
    A, rng = od.matrix(data), np.random.default_rng(0)
    r = rng.standard_normal(A.shape[0])
    x = rng.standard_normal(A.shape[1]) * (rng.random(A.shape[1]) < 0.1)
    for product, M, twin, theirs, operand in (
        ("A.T @ r", A.T, A.as_reproducible().T, data.T, r),
        ("A @ x, a tenth of x nonzero", A, A.as_reproducible(), data, x),
    ):
        v = od.vector(operand, layout=M.column_layout)
        np.testing.assert_allclose((M @ v).gather(), theirs @ operand, atol=1e-9)
        contenders = {
            "opdsl": lambda M=M, v=v: M @ v,
            "reproducible": lambda twin=twin, v=v: twin @ v,
            "peer": lambda theirs=theirs, operand=operand: theirs @ operand,
        }
        timing.show(f"{name}, {product}", timing.side_by_side(contenders, rounds=9))


if __name__ == "__main__":
    compare("lasso_text", instances.lasso_text()[0])
    compare("lasso_dense", instances.lasso_dense()[0])
    compare("tall sparse", random_lasso.random_sparse(300_000, 2000, 0.005).A.to_scipy())
    if SHARED.is_dir():
        with_dense_vectors()
    timing.finish()
