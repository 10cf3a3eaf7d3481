"""NumPy's array functions as an elementwise function calls them: on numbers, allocating nothing."""

import math
from typing import Any

import numpy as np


def where(condition: Any, x: Any, y: Any) -> Any:
    return x if condition else y


def clip(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    return _at_most(_at_least(a, a_min), a_max)


def _at_least(a: Any, limit: Any) -> Any:
    return a if limit is None else np.maximum(a, limit)


def _at_most(a: Any, limit: Any) -> Any:
    return a if limit is None else np.minimum(a, limit)


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    low, high = 0, len(xp) - 1
    if len(fp) != len(xp):
        raise ValueError
    if x < xp[low]:
        return _given_or(left, fp[low])
    if x > xp[high]:
        return _given_or(right, fp[high])
    while low < high:  # the last point that is not beyond x
        middle = (low + high + 1) // 2
        low, high = (low, middle - 1) if x < xp[middle] else (middle, high)
    if x != x:
        return math.nan
    if low == len(xp) - 1:
        return 1.0 * fp[low]
    slope = (1.0 * fp[low + 1] - fp[low]) / (1.0 * xp[low + 1] - xp[low])
    if not abs(slope) < math.inf and (x == xp[low] or fp[low] == fp[low + 1]):
        return 1.0 * fp[low]
    return slope * (x - xp[low]) + fp[low]


def _given_or(given: Any, default: Any) -> Any:
    return 1.0 * (default if given is None else given)


STAND_INS = {"where": where, "clip": clip, "interp": interp}
