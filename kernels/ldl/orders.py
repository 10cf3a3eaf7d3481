"""The choice of an elimination order."""

import ctypes
import importlib.util

import numpy as np

from opdsl.kernels.buffer import Array


def ordering(n: int, starts: Array, rows: Array, negative: Array) -> Array:
    spec = importlib.util.find_spec("qdldl")
    assert spec is not None
    starts, rows, order = starts.astype(np.int64), rows.astype(np.int64), np.arange(n)
    pointers = [ctypes.c_void_p(a.ctypes.data) for a in (starts, rows, order)]
    ctypes.CDLL(spec.origin).amd_l_order(ctypes.c_int64(n), *pointers, None, None)
    return order
