"""The products of a matrix against SciPy's or NumPy's, plain and reproducible.

python benchmarks/algebra/matrix_products.py
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import timing

# isort: split
import instances
import numpy as np

import opdsl as od
from opdsl.problems.generators import random_lasso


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
