"""Quadratics with a chosen condition number (Stavrianoudaki, section 4.3)."""

import math
from typing import Any

import numpy as np

from opdsl.internal import InputError
from opdsl.kernels.products.dense import DenseBlock
from opdsl.matrices.construction import from_row_blocks
from opdsl.mpi.comm import communicator
from opdsl.problems.formats.common.limits import require_memory
from opdsl.problems.quadratic.problem import QuadraticProgram
from opdsl.solvers.interfaces.options import POSITIVE, Count, Seed, check_annotation


def random_quadratic(
    n: int, condition: float, *, lambda_min: float = 1.0, seed: int = 0, comm: Any = None
) -> QuadraticProgram:
    """c'x + 0.5 x'Qx with a standard normal c and a dense Q = U diag(lambda) U'. Collective.

    U is a random orthogonal matrix. The eigenvalues are `lambda_min`, `condition` times that, and
    n - 2 drawn evenly between them. Rank 0 makes Q whole, in O(n^3) time, and deals it out.
    """
    check_annotation("n", n, Count)
    check_annotation("seed", seed, Seed)
    POSITIVE.check("condition", condition)
    POSITIVE.check("lambda_min", lambda_min)
    if condition < 1 or (n == 1 and condition != 1):
        raise InputError(f"no {n} x {n} matrix has the condition number {condition}")
    if (lambda_max := condition * lambda_min) == math.inf:
        raise InputError("condition times lambda_min overflows")
    group, random = communicator(comm), np.random.default_rng(seed)
    with group.together():
        if group.rank == 0:
            require_memory(5 * 8 * n * n, f"a random {n} x {n} quadratic")
    c, Q = random.standard_normal(n), np.empty((n, 0))
    if group.rank == 0:
        eigenvalues = random.uniform(lambda_min, lambda_max, n)
        eigenvalues[[0, -1]] = lambda_min, lambda_max
        U = np.linalg.qr(random.standard_normal((n, n)))[0]  # distributed as singular vectors are
        Q = (U * eigenvalues) @ U.T
        Q = Q / 2 + Q.T / 2
    return QuadraticProgram(c, Q=from_row_blocks(DenseBlock(Q), group, "columns"))
