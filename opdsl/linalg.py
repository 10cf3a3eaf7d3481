"""`numpy.linalg` for our arrays. Norms are reductions; the rest is LAPACK's, on whole copies."""

import functools
import itertools
import math
from sys import getrefcount
from typing import Any

import numpy as np

from opdsl.distribution import spaces
from opdsl.graph.expressions import lying, placed
from opdsl.graph.nodes import Routine, sort_of
from opdsl.graph.traces import loosen
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError, ShapeError
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.language import basics, dispatch, namespace, products, reductions
from opdsl.language.basics import implements

__all__ = ["norm"]


class _Failure(InputError, np.linalg.LinAlgError):
    """A matrix is singular, not definite, or of the wrong shape."""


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


def vector_norm(x: Any, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Any:
    return reductions.norm(x, ord, axis, keepdims)


basics.OURS[np.linalg.vector_norm] = dispatch.as_numpys(vector_norm, np.linalg.vector_norm)


@implements(np.linalg.solve)
def solve(a: Any, b: Any) -> Any:
    x, y = basics.ours(a, b), basics.ours(b, a)
    *stacked, n, _ = _square(x)
    if not y.ndim or y.shape[-min(y.ndim, 2)] != n:
        raise ShapeError(f"a matrix of shape {x.shape} cannot be solved for the shape {y.shape}")
    shape = (*np.broadcast_shapes(tuple(stacked), y.shape[:-2]), *y.shape[-2:])
    return _by_lapack(np.linalg.solve, (x, y), [shape], adjoint=_solving)[0]


def _solving(position: int, slope: Any, result: Any, a: Any, b: Any) -> Any:
    if a.ndim > 2 or b.ndim > 2:
        return None
    back, x = solve(a.T, slope.reshape(b.shape)), result.reshape(b.shape)
    return back if position else -(products.outer(back, x) if b.ndim == 1 else back @ x.T)


@implements(np.linalg.inv)
def inv(a: Any) -> Any:
    return _by_lapack(np.linalg.inv, (a,), [_square(a)], adjoint=_inverting)[0]


def _inverting(_: int, slope: Any, result: Any, a: Any) -> Any:
    turned = result.reshape(a.shape).mT
    return -(turned @ slope.reshape(a.shape) @ turned)


@implements(np.linalg.det)
def det(a: Any) -> Any:
    return _by_lapack(np.linalg.det, (a,), [_square(a)[:-2]], adjoint=_of_determinant)[0]


def _of_determinant(_: int, slope: Any, result: Any, a: Any) -> Any:
    return (slope * result).reshape(*a.shape[:-2], 1, 1) * inv(a).mT


@implements(np.linalg.slogdet)
def slogdet(a: Any) -> Any:
    shapes = [_square(a)[:-2]] * 2
    found = _by_lapack(np.linalg.slogdet, (a,), shapes, real=(1,), adjoint=_of_log_determinant)
    return _named(np.linalg.slogdet)(*found)


def _of_log_determinant(_: int, slope: Any, result: Any, a: Any) -> Any:
    return slope[len(slope) // 2 :].reshape(*a.shape[:-2], 1, 1) * inv(a).mT


@implements(np.linalg.cholesky)
def cholesky(a: Any, *, upper: bool = False) -> Any:
    return _by_lapack(np.linalg.cholesky, (a,), [_square(a)], upper=upper)[0]


@implements(np.linalg.eigvalsh)
def eigvalsh(a: Any, UPLO: str = "L") -> Any:
    return _by_lapack(np.linalg.eigvalsh, (a,), [_square(a)[:-1]], real=(0,), UPLO=UPLO)[0]


@implements(np.linalg.eigh)
def eigh(a: Any, UPLO: str = "L") -> Any:
    shapes = [_square(a)[:-1], _square(a)]
    return _named(np.linalg.eigh)(*_by_lapack(np.linalg.eigh, (a,), shapes, real=(0,), UPLO=UPLO))


@implements(np.linalg.svd)
def svd(a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Any:
    *stacked, m, n = _matrices(a)
    k = min(m, n)
    if not compute_uv:
        return _by_lapack(np.linalg.svd, (a,), [(*stacked, k)], real=(0,), compute_uv=False)[0]
    ends = [(m, m), (k,), (n, n)] if full_matrices else [(m, k), (k,), (k, n)]
    shapes = [(*stacked, *end) for end in ends]
    found = _by_lapack(np.linalg.svd, (a,), shapes, real=(1,), full_matrices=full_matrices)
    return _named(np.linalg.svd)(*found)


@implements(np.linalg.qr)
def qr(a: Any, mode: str = "reduced") -> Any:
    *stacked, m, n = _matrices(a)
    if mode not in ("reduced", "complete", "r"):
        return dispatch.gathering(np.linalg.qr, "linalg.qr", (a, mode), {})
    k = m if mode == "complete" else min(m, n)
    if mode == "r":
        return _by_lapack(np.linalg.qr, (a,), [(*stacked, k, n)], mode=mode)[0]
    shapes = [(*stacked, m, k), (*stacked, k, n)]
    return _named(np.linalg.qr)(*_by_lapack(np.linalg.qr, (a,), shapes, mode=mode))


@implements(np.linalg.lstsq)
def lstsq(a: Any, b: Any, rcond: Any = None) -> Any:
    """With more rows than columns, the length of the residuals depends on the rank."""
    if np.ndim(a) != 2 or np.ndim(b) not in (1, 2) or len(a) != len(b):
        raise _Failure(f"lstsq cannot fit the shape {np.shape(b)} with the shape {np.shape(a)}")
    (m, n), columns = np.shape(a), np.shape(b)[1:]
    shapes = [(n, *columns), (math.prod(columns),), (), (min(m, n),)]
    x, squares, rank, values = _by_lapack(
        np.linalg.lstsq, (a, b), shapes, real=(1, 2, 3), rcond=basics.concrete(rcond)
    )
    rank = basics.after(np.int32, rank)
    return x, squares if m > n and basics.concrete(rank) == n else squares[:0], rank, values


def _matrices(a: Any) -> tuple[int, ...]:
    if np.ndim(a) < 2:
        raise _Failure(f"a matrix is needed, not an array of shape {np.shape(a)}")
    return tuple(np.shape(a))


def _square(a: Any) -> tuple[int, ...]:
    if (shape := _matrices(a))[-1] != shape[-2]:
        raise _Failure(f"a square matrix is needed, not one of shape {shape}")
    return shape


@functools.cache
def _named(function: Any) -> Any:
    """The class of NumPy's tuple of results."""
    return type(function(np.eye(1)))


def _by_lapack(
    function: Any,
    operands: tuple[Any, ...],
    shapes: list[tuple[int, ...]],
    real: tuple[int, ...] = (),
    adjoint: Any = None,
    **options: Any,
) -> list[Any]:
    """One routine gives all results, end to end. They are split if an operand was."""
    arrays = [basics.ours(x, *operands) for x in operands]
    dtype = np.result_type(*[x.dtype if x.dtype.kind in "fc" else FLOAT64 for x in arrays])
    comm, name = arrays[0].layout.comm, f"linalg.{function.__name__}"
    gathers = sum(basics.warn_of_gather(name, x._node.space) for x in arrays)
    edges = (0, *itertools.accumulate(map(math.prod, shapes)))
    leading = function, tuple(options.items()), edges
    routine = Routine(name, _run, leading, strided=True, adjoint=adjoint, gathers=gathers)
    arrays = [lying(x, spaces.replicated(comm, x.shape), dtype) for x in arrays]
    joined = basics.call(routine, sort_of(spaces.replicated(comm, edges[-1:]), dtype), *arrays)
    results = []
    for k, shape in enumerate(shapes):
        part = joined[edges[k] : edges[k + 1]].reshape(shape)
        part = part.real if k in real else part
        space = spaces.split(comm, shape) if gathers else part._node.space
        results.append(basics.number_or_array(placed(part, sort_of(space, part.dtype))))
    return results


def _run(function: Any, options: Any, edges: tuple[int, ...], *arrays: Array) -> None:
    *operands, out = arrays
    try:
        found = function(*operands, **dict(options))
    except np.linalg.LinAlgError as error:
        raise _Failure(str(error)) from None
    parts = found if isinstance(found, tuple) else [found]
    for part, (start, stop) in zip(parts, itertools.pairwise(edges), strict=True):
        out[start:stop] = np.ravel(part) if np.size(part) else 0


def __getattr__(name: str) -> Any:
    return namespace.named(np.linalg, name)
