"""Minimising a small dense quadratic without letting any variable change its sign.

This is an active-set method: take the Newton step as far as the first variable that reaches zero,
remove that one from the Cholesky factor, and repeat. A tiny shift makes a singular matrix definite;
the step then runs along its null space, and so removes variables until the rest are independent.
"""

import math

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.primitives import add_in_any_order
from opdsl.kernels.runtime.launch import Kernel

_SHIFT = 1e-13  # times the diagonal


def orthant_step(hessian: Array, slope: Array, x: Array, is_held: Array) -> Array:
    """The step from x, which has no zeros. Only the variables that are held stop at zero.

    `hessian` is overwritten.
    """
    size = len(x)
    _factorise(hessian)
    new_x, work = x.copy(), np.empty((2, size))
    _descend(np.ascontiguousarray(hessian.T), -slope, new_x, is_held, np.arange(size), work)
    return new_x - x


@Kernel
def _factorise(A: Array) -> None:
    """The lower triangle becomes L, with L L' = A. Four rows at a time share each row they read."""
    n = len(A)
    for top in range(0, n, 4):
        last = min(top + 4, n) - 1
        a, b, c, d = A[top], A[min(top + 1, last)], A[min(top + 2, last)], A[last]
        for j in range(last + 1):
            pivot, sa, sb, sc, sd = A[j], 0.0, 0.0, 0.0, 0.0
            for k in range(np.uint64(j)):
                sa, sb = (
                    add_in_any_order(sa, a[k] * pivot[k]),
                    add_in_any_order(sb, b[k] * pivot[k]),
                )
                sc, sd = (
                    add_in_any_order(sc, c[k] * pivot[k]),
                    add_in_any_order(sd, d[k] * pivot[k]),
                )
            sums = sa, sb, sc, sd
            for i in range(max(top, j), last + 1):
                if i == j:
                    shift = _SHIFT * pivot[j]
                    pivot[j] = math.sqrt(max(pivot[j] - sums[i - top], 0.0) + shift)
                else:
                    A[i, j] = (A[i, j] - sums[i - top]) / pivot[j]


@Kernel
def _descend(R: Array, pull: Array, x: Array, is_held: Array, free: Array, work: Array) -> None:
    """R'R is the Hessian, and only R's upper triangle is read.

    A removed variable keeps its place, with a zero row and column, and leaves the list `free`.
    """
    n, count = len(x), len(x)
    step, spill = work[0], work[1]
    while count:
        for i in range(n):
            step[i] = pull[i]
        for k in range(count):
            i = free[k]
            row, value = R[i], step[i] / R[i, i]
            step[i] = value
            for j in range(np.uint64(i + 1), np.uint64(n)):
                step[j] -= value * row[j]
        for k in range(count - 1, -1, -1):
            i = free[k]
            row, total = R[i], 0.0
            for j in range(np.uint64(i + 1), np.uint64(n)):
                total = add_in_any_order(total, row[j] * step[j])
            step[i] = (step[i] - total) / row[i]

        length, blocking = 1.0, -1
        for k in range(count):
            i = free[k]
            if is_held[i] and x[i] * (x[i] + length * step[i]) <= 0.0:
                length, blocking = -x[i] / step[i] if x[i] else 0.0, k
        for k in range(count):
            x[free[k]] += length * step[free[k]]
            pull[free[k]] *= 1.0 - length
        if blocking < 0:
            return

        # Rotate the removed variable's row into those below it.
        gone, count = free[blocking], count - 1
        x[gone] = pull[gone] = 0.0
        for j in range(n):
            spill[j], R[j, gone] = R[gone, j], 0.0
        for k in range(blocking, count):
            i = free[k] = free[k + 1]
            row, radius = R[i], math.sqrt(R[i, i] ** 2 + spill[i] ** 2)
            cosine, sine = row[i] / radius, spill[i] / radius
            for j in range(np.uint64(i), np.uint64(n)):
                row[j], spill[j] = (
                    cosine * row[j] + sine * spill[j],
                    cosine * spill[j] - sine * row[j],
                )
