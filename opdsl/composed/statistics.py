"""Averages, quantiles, and reductions that leave out NaN."""

import math
from typing import Any

import numpy as np

from opdsl.kernels.errors import InputError, ShapeError, ZeroDivisorError
from opdsl.language import basics, ordering, products, reductions, views
from opdsl.language.basics import checked_axes, implements, number_or_array, ours
from opdsl.language.elementwise import isnan, where
from opdsl.language.joining import stack


@implements(np.ptp)
def ptp(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    x = ours(a)
    return x.max(axis, keepdims=keepdims) - x.min(axis, keepdims=keepdims)


@implements(np.average)
def average(
    a: Any, axis: Any = None, weights: Any = None, returned: bool = False, *, keepdims: bool = False
) -> Any:
    x = ours(a, weights)
    if returned:
        return NotImplemented
    if weights is None:
        return x.mean(axis, keepdims=keepdims)
    w, axes = ours(weights, x), checked_axes(axis, x.ndim)
    if w.shape != x.shape:
        if axis is None or w.shape != tuple([x.shape[k] for k in axes]):
            raise ShapeError(f"weights of shape {w.shape} do not fit axis {axis} of {x.shape}")
        w = views.moveaxis(w[(..., *[None] * (x.ndim - w.ndim))], tuple(range(w.ndim)), axes)
    w = w.astype(
        np.result_type(x.dtype, w.dtype, float if x.dtype.kind in "bi" else bool), copy=False
    )
    total = w.sum(axis, keepdims=keepdims)
    if np.any(total == 0):
        raise ZeroDivisorError("the weights of an average sum to zero")
    return (x * w).sum(axis, keepdims=keepdims) / total


@implements(np.quantile)
def quantile(
    a: Any, q: Any, axis: Any = None, *, method: str = "linear", keepdims: bool = False
) -> Any:
    x = ours(a)
    if method != "linear" or not x.size or x.dtype.kind not in "if":
        return NotImplemented
    shares = np.asarray(basics.concrete(q), float)
    if shares.ndim > 1 or not shares.size:
        return NotImplemented
    if not ((shares >= 0) & (shares <= 1)).all():
        raise InputError(f"a quantile lies between 0 and 1, and a percentile up to 100, not at {q}")
    is_weak = type(q) in (int, float)
    x = x.astype(x.dtype if is_weak and x.dtype.kind == "f" else float, copy=False)
    results = _order_statistics(x, axis, keepdims, shares.reshape(-1).tolist(), _interpolated)
    return stack(results) if shares.ndim else number_or_array(results[0])


@implements(np.percentile)
def percentile(
    a: Any, q: Any, axis: Any = None, *, method: str = "linear", keepdims: bool = False
) -> Any:
    shares = q / 100 if type(q) in (int, float) else np.divide(basics.concrete(q), 100)
    return quantile(a, shares, axis, method=method, keepdims=keepdims)


@implements(np.median)
def median(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    x = ours(a)
    if not x.size or x.dtype.kind == "c":
        return NotImplemented
    x = x if x.dtype.kind == "f" else x.astype(float)
    (middle,) = _order_statistics(x, axis, keepdims, [0.5], lambda a, b, _: (a + b) / 2)
    return number_or_array(middle)


def _interpolated(low: Any, high: Any, t: float) -> Any:
    """From the nearer end, so that it is monotone in t."""
    return low + (high - low) * t if t < 0.5 else high - (high - low) * (1 - t)


def _order_statistics(
    x: Any, axis: Any, keepdims: bool, shares: list[float], between: Any
) -> list[Any]:
    axes = checked_axes(axis, x.ndim)
    kept = [n for k, n in enumerate(x.shape) if k not in axes]
    shape = [1 if k in axes else n for k, n in enumerate(x.shape)] if keepdims else kept
    rows = views.reshape(views.moveaxis(x, axes, tuple(range(-len(axes), 0))), (*kept, -1))
    places = [share * (rows.shape[-1] - 1) for share in shares]
    wanted = {-1, *map(math.floor, places), *map(math.ceil, places)}
    rows = ordering.partition(rows, sorted(wanted))
    last, results = views.along(rows, len(kept), -1), []
    for place in places:
        low, high = (views.along(rows, len(kept), f(place)) for f in (math.floor, math.ceil))
        value = between(low, high, place % 1) if place % 1 else low
        results.append(views.reshape(where(isnan(last), last, value), shape))
    return results


@implements(np.cov)
def cov(m: Any, *, rowvar: bool = True, bias: bool = False, ddof: Any = None) -> Any:
    x = ours(m)
    if x.ndim not in (1, 2):
        raise ShapeError(f"cov takes a vector or a matrix, not the shape {x.shape}")
    x = x[None] if x.ndim == 1 else x if rowvar else x.T
    x = x.astype(np.result_type(x.dtype, float), copy=False)
    x = x - x.mean(1, keepdims=True)
    freedom = max(x.shape[1] - ((not bias) if ddof is None else ddof), 0)
    return views.squeeze(products.matmul(x, x.T.conj()) / float(freedom))


def _without_nan(a: Any, instead: float) -> Any:
    x = ours(a)
    return where(isnan(x), instead, x) if x.dtype.kind in "fc" else x


def _replacing(name: str, instead: float) -> Any:
    def reduction(a: Any, axis: Any = None, **options: Any) -> Any:
        return getattr(_without_nan(a, instead), name)(axis, **options)

    return reduction


for _name, _neutral in ("sum", 0), ("prod", 1), ("cumsum", 0), ("cumprod", 1):
    implements(getattr(np, "nan" + _name))(_replacing(_name, _neutral))


def _extreme(name: str, instead: float) -> Any:
    def reduction(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
        x = ours(a)
        found = _replacing(name, instead)(x, axis, keepdims=keepdims)
        if x.dtype.kind != "f":
            return found
        is_blank = ours(isnan(x).all(axis, keepdims=keepdims), x)
        if not name.startswith("arg"):
            return number_or_array(where(is_blank, math.nan, found))
        if reductions.any(is_blank):
            raise InputError(f"nan{name} met a slice that is all NaN")
        return found

    return reduction


for _name in "min", "max", "argmin", "argmax":
    implements(getattr(np, "nan" + _name))(
        _extreme(_name, math.inf if "min" in _name else -math.inf)
    )


@implements(np.nanmean)
def nanmean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    x = ours(a)
    return x.mean(axis, keepdims=keepdims, where=~isnan(x))


@implements(np.nanvar)
def nanvar(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    x = ours(a)
    return x.var(axis, ddof=ddof, keepdims=keepdims, where=~isnan(x))


@implements(np.nanstd)
def nanstd(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    x = ours(a)
    return x.std(axis, ddof=ddof, keepdims=keepdims, where=~isnan(x))
