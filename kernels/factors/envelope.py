"""Cholesky factors in envelope storage, with bits that depend on the matrix alone.

Row i of the lower triangle is `L[starts[i]:starts[i + 1]]`, and ends on the diagonal. That holds a
dense triangle, a band, and any number of either side by side.
"""

import math
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.primitives import add_in_any_order
from opdsl.kernels.runtime.launch import Kernel

LEAST_PIVOT = 1e-15  # relative to its diagonal entry; below this it is rounding


@Kernel
def factorise(starts: Array, L: Array, top: int, bottom: int) -> int:
    """Overwrite these rows with their factor. Gives the first without a pivot, or `bottom`."""
    for i in range(top, bottom):
        row = starts[i + 1] - 1 - i  # L[row + j] is the entry in column j
        first = starts[i] - row
        for j in range(first, i):
            above = starts[j + 1] - 1 - j
            k = max(first, starts[j] - above)
            L[row + j] = (L[row + j] - _dot(L, row + k, L, above + k, j - k)) / L[above + j]
        pivot = L[row + i] - _dot(L, starts[i], L, starts[i], i - first)
        if not pivot > LEAST_PIVOT * abs(L[row + i]):
            return i
        L[row + i] = math.sqrt(pivot)
    return bottom


@Kernel
def solve(starts: Array, L: Array, edges: Array, chosen: Array, b: Array, x: Array) -> None:
    """L L' x = b in each chosen block `edges[k]:edges[k + 1]`, and x = 0 in the others."""
    for k in range(len(chosen)):
        if not chosen[k]:
            for i in range(edges[k], edges[k + 1]):
                x[i] = 0.0
            continue
        for i in range(edges[k], edges[k + 1]):
            length = starts[i + 1] - 1 - starts[i]
            x[i] = (b[i] - _dot(L, starts[i], x, i - length, length)) / L[starts[i] + length]
        for i in range(edges[k + 1] - 1, edges[k] - 1, -1):
            length = starts[i + 1] - 1 - starts[i]
            x[i] = factor = x[i] / L[starts[i] + length]
            source, target = np.uint64(starts[i]), np.uint64(i - length)
            for j in range(np.uint64(length)):
                x[target + j] -= factor * L[source + j]


def _dot(a: Array, i: Any, b: Array, j: Any, length: Any) -> float:
    total = 0.0
    for k in range(np.uint64(length)):
        total = add_in_any_order(total, a[np.uint64(i) + k] * b[np.uint64(j) + k])
    return total
