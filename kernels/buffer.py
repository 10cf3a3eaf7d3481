"""Storage for one rank's part of a vector."""

import itertools
from sys import getrefcount
from typing import Any

import numpy as np
from numpy.typing import NDArray

from opdsl.kernels.counters import tally

Array = NDArray[Any]

_MAX_SPARES = 12
_LINE, _PAGE = 64, 4096
_colours = itertools.cycle(range(0, _PAGE, 9 * _LINE))


class Buffer:
    """An array whose holders can be counted. When the last lets go, it joins the spares.

    Compiled code reads `array` as the first slot, and Python orders slots by name.
    """

    __slots__ = ("array", "spares")

    def __init__(self, size: int, dtype: np.dtype[Any], spares: list[Array]) -> None:
        tally.clock += 1
        self.spares = spares
        try:
            self.array = spares.pop()
        except IndexError:
            self.array = _allocate(size, dtype)

    def __del__(self, getrefcount: Any = getrefcount, limit: int = _MAX_SPARES) -> None:
        # An array that a user still holds, whole or through a view, must not be handed out again.
        if (
            len(self.spares) < limit
            and hasattr(self, "array")
            and getrefcount(self.array) == 2
            and (self.array.base is None or getrefcount(self.array.base) == 2)
        ):
            self.spares.append(self.array)


def _allocate(size: int, dtype: np.dtype[Any]) -> Array:
    length = size * dtype.itemsize
    if length < _PAGE:
        return np.empty(size, dtype)
    # Start on a cache line, and each array on another one of the page: streams that share the
    # low address bits evict each other, and their loads wait on unrelated stores.
    raw = np.empty(length + _PAGE, np.uint8)
    skip = (next(_colours) - raw.ctypes.data) % _PAGE
    return raw[skip : skip + length].view(dtype)
