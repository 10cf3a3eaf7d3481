"""Measuring how fast this rank's threads stream through memory."""

import contextlib
import functools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from time import perf_counter

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.runtime.cores import thread_count

_LEAST, _MOST = 2**26, 2**28  # bytes, in all arrays together
_CACHES = 4  # how many times the largest cache they should be
_REPEATS = 4


@functools.cache
def bytes_per_second() -> float | None:
    """The rate of `a += b`, at 24 bytes an entry. None if there is no memory to spare for it.

    Ranks that share a machine should call it at the same time. It is NumPy's loop, so that
    nothing is compiled.
    """
    threads = thread_count()
    size = min(max(_LEAST, _CACHES * _largest_cache()), _MOST) // 16 // threads
    try:
        pairs = [np.ones((2, size)) for _ in range(threads)]
    except MemoryError:
        return None
    times = []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(_REPEATS):
            began = perf_counter()
            list(pool.map(_add, pairs))
            times.append(perf_counter() - began)
    return 24 * size * threads / min(times)


def _add(pair: Array) -> None:
    np.add(pair[0], pair[1], out=pair[0])


def _largest_cache() -> int:
    with contextlib.suppress(OSError, ValueError):
        sizes = Path("/sys/devices/system/cpu/cpu0/cache").glob("index*/size")
        return 1024 * max(int(size.read_text().strip().removesuffix("K")) for size in sizes)
    return 0
