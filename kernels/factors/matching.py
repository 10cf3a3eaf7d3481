"""A largest matching of rows and columns. Importing SciPy's would outlast a small solve."""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.runtime.launch import Kernel


def partners(starts: Array, columns: Array, width: int) -> Array:
    """For each row of a pattern, a column of its own or -1. It prefers those listed first."""
    m = len(starts) - 1
    own, owners, seen = np.full(m, -1), np.full(width, -1), np.full(width, -1)
    _match(starts, columns, own, owners, seen, starts[:-1].copy(), *np.empty((2, m), np.int64))
    return own


@Kernel
def _match(
    starts: Any, columns: Any, own: Any, owners: Any, seen: Any, ahead: Any, path: Any, at: Any
) -> None:
    """Pothen and Fan (1990): phases of disjoint depth-first searches, with a look ahead for a free
    column. The first phase only looks ahead."""
    phase, has_grown = 0, True
    while has_grown:
        has_grown = False
        for root in range(len(own)):
            depth = 0 if own[root] < 0 else -1
            path[0], at[0] = root, starts[root]
            while depth >= 0:
                row = path[depth]
                while ahead[row] < starts[row + 1] and owners[columns[ahead[row]]] >= 0:
                    ahead[row] += 1
                if ahead[row] < starts[row + 1]:
                    column, has_grown = columns[ahead[row]], True
                    while depth >= 0:
                        row, depth = path[depth], depth - 1
                        owners[column] = row
                        own[row], column = column, own[row]
                elif phase == 0 or at[depth] == starts[row + 1]:
                    depth -= 1
                else:
                    column = columns[at[depth]]
                    at[depth] += 1
                    if seen[column] != phase and column != own[row]:
                        seen[column], depth = phase, depth + 1
                        path[depth], at[depth] = owners[column], starts[owners[column]]
        phase += 1
