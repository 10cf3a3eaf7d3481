"""Dynamic regularisation (Gondzio and Grothey, section 2.4): which pivots to replace, by what."""

import math

from opdsl.kernels.ldl.routine import Pointer

# Bits of a mode. CAUTIOUS lets no entry of L exceed 1; it is for a second try after an overflow.
BY_INERTIA, CAUTIOUS = 1, 2
# Words that the threads of a factorisation share.
REPLACED, OVERFLOWS, TICKET = range(3)

LEAST_FLOOR = 1e-100
NOISE = 1e-15  # of the magnitudes summed: a pivot below it is rounding error
SAFE = 1e-12  # likewise: a larger replacement needs more refinement, a smaller one spreads noise
_HUGE = 1e100


def safe_pivot(pivot: float, summed: float, negative: int, floor: float, mode: int) -> float:
    """The pivot itself if it will do."""
    sign = -1.0 if negative else 1.0
    if sign * pivot >= max(floor, NOISE * summed):
        return pivot
    if mode & BY_INERTIA and abs(pivot) > NOISE * summed:
        return max(pivot, floor) if pivot > 0.0 else min(pivot, -floor)
    return sign * max(floor, abs(pivot), SAFE * summed)


def overflowed(replaced: bool, summed: float) -> bool:
    """Forcing signs on a matrix that is not quasidefinite can square its entries at each step."""
    return not summed < (_HUGE if replaced else math.inf)


def largest(values: Pointer, start: int, stop: int, least: float) -> float:
    while start < stop:
        least = max(least, abs(values[start]))
        start += 1
    return least
