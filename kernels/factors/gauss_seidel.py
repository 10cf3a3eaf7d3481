"""The smoother of the multigrid cycle: Gauss-Seidel within blocks, and Jacobi between them.

The matrix is a block of rows plus the diagonal `extra`. Row i belongs to entry i + `shift` of the
extended vector x, and a step on it is `steps[i]` times its residual. Where that is 0, the row is
out of the system and x stays 0.
"""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.runtime.launch import Kernel


@Kernel
def sweep_from_zero(
    part: int,
    parts: int,
    starts: Array,
    indices: Array,
    values: Array,
    shift: int,
    edges: Array,
    steps: Array,
    b: Array,
    x: Array,
) -> None:
    one, offset = np.uint64(1), np.uint64(shift)
    for block in range(part, len(edges) - 1, parts):
        first = np.uint64(edges[block])
        for i in range(first, np.uint64(edges[block + 1])):
            total = 0.0
            if steps[i] != 0.0:
                total, k, stop = b[i], starts[i], starts[i + one]
                while k < stop and indices[k] < i + offset:
                    if indices[k] >= first + offset:
                        total -= values[k] * x[indices[k]]
                    k += one
            x[i + offset] = steps[i] * total


@Kernel
def sweep_back(
    part: int,
    parts: int,
    starts: Array,
    indices: Array,
    values: Array,
    shift: int,
    edges: Array,
    steps: Array,
    extra: Array,
    b: Array,
    old: Array,
    x: Array,
) -> None:
    """`old` is x as it was before the sweep, at least outside each block."""
    one, offset = np.uint64(1), np.uint64(shift)
    for block in range(part, len(edges) - 1, parts):
        first, i = np.uint64(edges[block]), np.uint64(edges[block + 1])
        low, high = first + offset, i + offset
        while i > first:
            i -= one
            if steps[i] == 0.0:
                continue
            here, k, stop = i + offset, starts[i], starts[i + one]
            total = b[i] - extra[i] * x[here]
            while k < stop and indices[k] <= here:
                total -= values[k] * (x[indices[k]] if indices[k] >= low else old[indices[k]])
                k += one
            while stop > k:  # downwards, so that the entry that has just changed comes last
                stop -= one
                j = indices[stop]
                total -= values[stop] * (x[j] if j < high else old[j])
            x[here] += steps[i] * total


@Kernel
def residual(
    part: int,
    parts: int,
    starts: Array,
    indices: Array,
    values: Array,
    shift: int,
    steps: Array,
    extra: Array,
    b: Array,
    x: Array,
    r: Array,
) -> None:
    one = np.uint64(1)
    for i in _share(len(r), part, parts):
        total = 0.0
        if steps[i] != 0.0:
            total, k = b[i] - extra[i] * x[i + np.uint64(shift)], starts[i]
            while k < starts[i + one]:
                total -= values[k] * x[indices[k]]
                k += one
        r[i] = total


@Kernel
def correct(part: int, parts: int, steps: Array, correction: Array, own: Array) -> None:
    for i in _share(len(own), part, parts):
        own[i] += correction[i] if steps[i] != 0.0 else 0.0


def _share(count: int, part: int, parts: int) -> Any:
    return range(np.uint64(count * part // parts), np.uint64(count * (part + 1) // parts))
