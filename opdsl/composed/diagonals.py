"""Diagonals and triangles."""

from typing import Any

import numpy as np

from opdsl.composed.shapes import pad
from opdsl.distribution import spaces
from opdsl.graph.handles import base_of
from opdsl.kernels.errors import InputError, ShapeError
from opdsl.language import basics, creation, views
from opdsl.language.basics import checked_shape, implements, ours
from opdsl.language.elementwise import where
from opdsl.mpi.comm import world

implements(np.identity)(lambda n, dtype=float: creation.eye(n, dtype=dtype))


@implements(np.diagonal)
def diagonal(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    """A view. Where the two axes cannot be seen as one, a copy that cannot be written."""
    given = ours(a)
    first, second = basics.checked_axes((axis1, axis2), given.ndim)
    x = views.moveaxis(given, (first, second), (-2, -1))
    if x._path.strides[-2] < x._path.strides[-1]:
        x, offset = views.swapaxes(x, -1, -2), -offset
    *others, rows, columns = x.shape
    count = max(0, min(rows + min(offset, 0), columns - max(offset, 0)))
    start = offset if offset >= 0 else -offset * columns
    line = views.reshape(x, (*others, rows * columns))
    result = views.along(
        line, len(others), slice(start, start + count * (columns + 1), columns + 1)
    )
    return result if base_of(result) is base_of(given) else views.read_only(result)


@implements(np.trace)
def trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1, dtype: Any = None) -> Any:
    return diagonal(a, offset, axis1, axis2).sum(-1, dtype=dtype)


@implements(np.diag)
def diag(v: Any, k: int = 0) -> Any:
    x = ours(v)
    if x.ndim == 2:
        return diagonal(x, k)
    if x.ndim != 1:
        raise ShapeError(f"diag takes a vector or a matrix, not the shape {x.shape}")
    by_row = pad(x, (max(-k, 0), max(k, 0)))
    square = spaces.space_of(by_row.layout, by_row.shape * 2)
    rows, columns = creation.positions(square)
    return where(rows + k == columns, by_row[:, None], x.dtype.type(0))


@implements(np.fill_diagonal)
def fill_diagonal(a: Any, val: Any, wrap: bool = False) -> Any:
    if isinstance(a, np.ndarray) or wrap:
        return NotImplemented
    if a.ndim < 2 or (a.ndim > 2 and len(set(a.shape)) > 1):
        raise InputError(f"an array of shape {a.shape} has no diagonal to fill")
    count, step = min(a.shape), sum(a.shape[-1] ** k for k in range(a.ndim))
    a.flat[: count * step : step] = val
    return None


@implements(np.tri)
def tri(N: int, M: Any = None, k: int = 0, dtype: Any = float) -> Any:
    space = spaces.split(world(), checked_shape((N, N if M is None else M)))
    rows, columns = creation.positions(space)
    return (columns <= rows + k).astype(dtype)


@implements(np.tril)
def tril(m: Any, k: int = 0) -> Any:
    x, rows, columns = _with_positions(m)
    return where(columns <= rows + k, x, x.dtype.type(0))


@implements(np.triu)
def triu(m: Any, k: int = 0) -> Any:
    x, rows, columns = _with_positions(m)
    return where(columns >= rows + k, x, x.dtype.type(0))


def _with_positions(m: Any) -> list[Any]:
    x = ours(m)
    if not x.ndim:
        raise ShapeError("a number has no triangle")
    x = views.broadcast_to(x, x.shape * 2) if x.ndim == 1 else x
    return [x, *creation.positions(x._node.space)[-2:]]
