"""Logistic regression with an l1 penalty, on a LIBSVM file with two classes.

python examples/sparse_logistic.py FILE [RATIO]

The penalty is RATIO (0.05) times the least one that makes every coefficient zero.
"""

import math
import sys

import opdsl as od
from opdsl import problems, solvers


def sparse_logistic(A, y, nu, **options):
    def loss(x):
        return od.sum(od.logaddexp(0.0, -y * (A @ x)))

    return solvers.minimize(loss, od.zeros_like(A.T @ y), penalty=solvers.L1(nu), **options)


if __name__ == "__main__":
    data = problems.read_data(sys.argv[1])
    A, y = data.A, od.where(data.b == od.max(data.b), 1.0, -1.0).copy()
    ratio = float(sys.argv[2]) if sys.argv[2:] else 0.05
    result = sparse_logistic(A, y, ratio * od.norm(A.T @ y, math.inf) / 2)
    od.print(f"{result.status}: objective {result.objective:.6f}, {result.iterations} iterations")
    od.print(f"{od.sum(result.x != 0):.0f} of {len(result.x)} features are used")
    od.print(f"{od.sum(y * (A @ result.x) > 0) / len(y):.1%} of the samples are classified right")
