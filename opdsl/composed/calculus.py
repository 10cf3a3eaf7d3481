"""Rounding, grids, differences, integrals and filters."""

import functools
import operator
from typing import Any

import numpy as np

from opdsl.composed.shapes import pad
from opdsl.graph import writes
from opdsl.graph.expressions import snapshot
from opdsl.graph.handles import is_array
from opdsl.kernels.errors import InputError, ShapeError
from opdsl.language import creation, elementwise, ordering, views
from opdsl.language.basics import checked_axes, implements, into, number_or_array, ours
from opdsl.language.elementwise import called, isinf, isnan, where
from opdsl.language.joining import diff
from opdsl.language.views import along

_MAX_TAPS = 32  # of a filter that is written out as shifted slices


@implements(np.round, np.around)
def round(a: Any, decimals: int = 0, out: Any = None) -> Any:
    if not is_array(a) or a.dtype.kind == "c" or (a.dtype.kind != "f" and decimals < 0):
        return NotImplemented
    scale = 10.0 ** abs(operator.index(decimals))
    if a.dtype.kind != "f":
        return into(out, snapshot(a))
    if decimals < 0:
        return into(out, called(np.rint, a / scale) * scale)
    return into(out, called(np.rint, a * scale) / scale)


@implements(np.nan_to_num)
def nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    if not is_array(x) or x.dtype.kind == "c":
        return NotImplemented
    if x.dtype.kind != "f":
        return snapshot(x) if copy else x
    kind, largest = x.dtype.type, np.finfo(x.dtype).max
    high, low = (
        kind(end if new is None else new) for new, end in ((posinf, largest), (neginf, -largest))
    )
    result = where(isnan(x), kind(nan), where(isinf(x), where(x > 0, high, low), x))
    return into(None if copy else x, result)


@implements(np.angle)
def angle(z: Any, deg: bool = False) -> Any:
    x = ours(z)
    radians = elementwise.arctan2(x.imag, x.real)
    return number_or_array(radians * (180 / np.pi) if deg else radians)


@implements(np.sinc)
def sinc(x: Any) -> Any:
    y = np.pi * ours(x)
    return number_or_array(where(y == 0, 1.0, elementwise.sin(y) / y))


implements(np.isposinf)(lambda x: number_or_array(ours(x) == np.inf))
implements(np.isneginf)(lambda x: number_or_array(ours(x) == -np.inf))


@implements(np.logspace)
def logspace(
    start: Any, stop: Any, num: int = 50, endpoint: bool = True, base: float = 10.0
) -> Any:
    if np.ndim(base):
        return NotImplemented
    return float(base) ** creation.linspace(start, stop, num, endpoint)


@implements(np.gradient)
def gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    """On an even grid."""
    x = ours(f)
    axes = checked_axes(axis, x.ndim)
    steps = (spacings or (1.0,)) * (len(axes) if len(spacings) < 2 else 1)
    if len(steps) != len(axes) or any(map(np.ndim, steps)) or edge_order not in (1, 2):
        return NotImplemented
    x = x if x.dtype.kind in "fc" else x.astype(float)
    slopes = [_slope(x, k, h, edge_order) for k, h in zip(axes, steps, strict=True)]
    return slopes[0] if len(slopes) == 1 else tuple(slopes)


def _slope(x: Any, axis: int, h: Any, edge_order: int) -> Any:
    if x.shape[axis] <= edge_order:
        raise ShapeError(f"axis {axis} of the shape {x.shape} is too short for a gradient")
    slope = creation.zeros_like(x)
    central = (along(x, axis, slice(2, None)) - along(x, axis, slice(-2))) / (2.0 * h)
    writes.assign(along(slope, axis, slice(1, -1)), central, True)
    for end, inward in (0, 1), (x.shape[axis] - 1, -1):
        places = [end + k * inward for k in range(edge_order + 1)]
        a, b, *c = [along(x, axis, slice(k, k + 1)) for k in places]
        change = 2.0 * b - 1.5 * a - 0.5 * c[0] if c else b - a
        writes.assign(along(slope, axis, slice(end, end + 1)), change / (inward * h))
    return slope


@implements(np.trapezoid)
def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    heights = views.moveaxis(ours(y, x), axis, -1)
    if x is not None:
        dx = diff(ours(x, y) if np.ndim(x) == 1 else views.moveaxis(ours(x, y), axis, -1))
    return (dx * (heights[..., 1:] + heights[..., :-1]) / 2.0).sum(-1)


@implements(np.interp)
def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    if np.ndim(xp) != 1 or len(xp) < 2 or np.iscomplexobj(fp):
        return NotImplemented
    if np.shape(xp) != np.shape(fp):
        raise ShapeError(f"interp got {len(xp)} points, and values of shape {np.shape(fp)}")
    at, knots, values = (ours(a, x, xp, fp).astype(float, copy=False) for a in (x, xp, fp))
    at = at if at.ndim else at[None]
    k = elementwise.clip(ordering.searchsorted(knots, at, "right") - 1, 0, len(knots) - 2)
    x0, x1, f0, f1 = knots[k], knots[1:][k], values[k], values[1:][k]
    line = (f1 - f0) / (x1 - x0) * (at - x0) + f0
    line = where(isnan(line) & ((at == x0) | (f0 == f1) & ~isnan(at)), f0, line)
    line = where(at >= x1, f1 if right is None else where(at > x1, right, f1), line)
    line = where(at < x0, f0 if left is None else left, line)
    return line if np.ndim(x) else line[0]


@implements(np.convolve)
def convolve(a: Any, v: Any, mode: str = "full") -> Any:
    """With a short filter."""
    if not np.ndim(a) == np.ndim(v) == 1 or not 0 < min(len(a), len(v)) <= _MAX_TAPS:
        return NotImplemented
    x, taps = sorted((ours(a, v), ours(v, a)), key=len, reverse=True)
    last = len(taps) - 1
    margins = {"full": (last, last), "same": (last - last // 2, last // 2), "valid": (0, 0)}
    if mode not in margins:
        raise InputError(f"mode is 'full', 'same' or 'valid', not {mode!r}")
    x = pad(x, margins[mode])
    terms = (taps[last - k, ...] * x[k : len(x) - last + k] for k in range(last + 1))
    return functools.reduce(operator.add, terms)


@implements(np.correlate)
def correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    if not np.ndim(a) == np.ndim(v) == 1 or len(v) > len(a):
        return NotImplemented
    return convolve(a, ours(v, a)[::-1].conj(), mode)
