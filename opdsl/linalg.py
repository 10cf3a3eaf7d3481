"""`numpy.linalg` for our arrays. Norms are reductions; the rest is LAPACK's, on whole copies."""

import math
from sys import getrefcount
from typing import Any

import numpy as np

from opdsl.graph.traces import loosen
from opdsl.kernels.errors import InputError
from opdsl.language import basics, dispatch, namespace, reductions

__all__ = ["norm"]


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    """The norm of a vector or of a matrix, or of each along one axis or two."""
    if getrefcount(x) <= basics.IN_A_CALL:
        loosen(x)
    ndim = np.ndim(x)
    axes = basics.checked_axes(axis, ndim)
    if len(axes) == 1 or ord is None or (len(axes) == 2 and ord == "fro"):
        return reductions.norm(
            x, 2 if len(axes) > 1 else ord, axis if len(axes) < ndim else None, keepdims
        )
    if len(axes) != 2 or ord not in (1, -1, math.inf, -math.inf, 2, -2, "nuc"):
        raise InputError(f"there is no norm of order {ord!r} over {len(axes)} axes")
    if ord in (2, -2, "nuc"):
        return dispatch.gathering(np.linalg.norm, "linalg.norm", (x, ord, axis, keepdims), {})
    sums = reductions.sum(abs(basics.ours(x)) * 1.0, axes[math.isinf(ord)], keepdims=True)
    return (reductions.max if ord > 0 else reductions.min)(sums, axes, keepdims=keepdims)


basics.OURS[np.linalg.norm] = dispatch.as_numpys(norm, np.linalg.norm)


def __getattr__(name: str) -> Any:
    return namespace.named(np.linalg, name)
