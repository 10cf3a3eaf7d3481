"""Undoing the reductions, last first, so that the KKT conditions hold after each."""

import math

from opdsl.kernels.ldl.routine import Pointer, Routine
from opdsl.kernels.presolve.graph import (
    BOUND,
    DUPLICATE,
    FIXED,
    FORCING,
    HIGH,
    KIND,
    LENGTH,
    LOW,
    LOWER,
    NODE,
    OTHER,
    PARALLEL,
    PRICE,
    RATIO,
    RECORD,
    SLACK,
    UPPER,
    WHO,
    scaled,
)  # fmt: skip


@Routine
def undo(
    n: int, starts: Pointer, columns: Pointer, values: Pointer, nodes: Pointer, log: Pointer,
    weight: float, x: Pointer, duals: Pointer,
) -> None:  # fmt: skip
    """The matrix is by rows. `duals` has z and then y; what was removed has x = y = 0 and its
    reduced cost. `weight` is that of the costs and the finite bounds: 1, or 0 for a ray."""
    for at in range(RECORD * int(log[LENGTH]), 0, -RECORD):
        kind, k, other, ratio = (
            log[at + KIND],
            int(log[at + WHO]),
            int(log[at + OTHER]),
            log[at + RATIO],
        )
        low, high = _weighted(weight, log[at + LOW]), _weighted(weight, log[at + HIGH])
        if kind == FIXED:
            x[k] = low
        elif kind == FORCING:
            # The least dual that presses its columns, which are noted next, to their bounds.
            p, dual = starts[k - n], 0.0
            for fixed in range(at + RECORD, at + RECORD * (other + 1), RECORD):
                while columns[p] != log[fixed + WHO]:
                    p += 1
                dual = max(dual, ratio * duals[columns[p]] / values[p])
            _add(k, ratio * dual, n, starts, columns, values, duals)
        elif kind == BOUND or kind == PARALLEL:  # noqa: SIM109
            if log[at + (LOW if duals[other] > 0 else HIGH)]:
                _add(k, duals[other] / ratio, n, starts, columns, values, duals)
                if kind == PARALLEL:
                    _add(other, -duals[other], n, starts, columns, values, duals)
                duals[other] = 0.0
        elif kind == SLACK or kind == DUPLICATE:  # noqa: SIM109
            # ratio * x[k] must bring the rest of the row, or take the twin, between low and high.
            if kind == SLACK:
                rest = 0.0
                for p in range(starts[other - n], starts[other - n + 1]):
                    rest += values[p] * x[columns[p]]
                low, high = low - rest, high - rest
                duals[k] = -ratio * duals[other]
                duals[other] += weight * log[at + PRICE]
            else:
                low, high = x[other] - high, x[other] - low
                duals[k] = ratio * duals[other]
            low, high = scaled(math.copysign(1.0, ratio), low / abs(ratio), high / abs(ratio))
            x[k] = max(min(max(0.0, low), high), _weighted(weight, nodes[NODE * k + LOWER]))
            x[k] = min(x[k], _weighted(weight, nodes[NODE * k + UPPER]))
            if kind == DUPLICATE:
                x[other] -= ratio * x[k]


def _weighted(weight: float, bound: float) -> float:
    return weight * bound if abs(bound) < math.inf else bound


def _add(
    i: int,
    change: float,
    n: int,
    starts: Pointer,
    columns: Pointer,
    values: Pointer,
    duals: Pointer,
) -> None:
    """To a row's dual."""
    duals[i] += change
    for p in range(starts[i - n], starts[i - n + 1]):
        duals[columns[p]] -= values[p] * change
