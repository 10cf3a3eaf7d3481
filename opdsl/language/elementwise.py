"""Elementwise functions. Each builds an expression; on plain numbers it gives a number."""

import functools
from typing import Any

import numpy as np

from opdsl.graph import operations as op
from opdsl.graph import writes
from opdsl.graph.expressions import apply, power, record
from opdsl.graph.handles import is_array
from opdsl.kernels.errors import OperandError
from opdsl.language import indexing, ordering, reductions, views
from opdsl.language.basics import checked_dtype, implements, into, number_or_array, ours

REDUCTIONS: dict[np.ufunc, Any] = {
    np.add: reductions.sum,
    np.multiply: reductions.prod,
    np.maximum: reductions.max,
    np.minimum: reductions.min,
    np.logical_or: reductions.any,
    np.logical_and: reductions.all,
}


def called(
    ufunc: np.ufunc, *operands: Any, out: Any = None, where: Any = True, dtype: Any = None
) -> Any:
    is_out_last = len(operands) == ufunc.nin + 1 and out is None
    if is_out_last and (is_array(operands[-1]) or isinstance(operands[-1], np.ndarray)):
        *inputs, out = operands
        operands = tuple(inputs)
    if len(operands) != ufunc.nin:
        raise OperandError(f"{ufunc.__name__} takes {ufunc.nin} operands, not {len(operands)}")
    if dtype is not None:
        operands = tuple([ours(x, *operands).astype(checked_dtype(dtype)) for x in operands])
    result = power(*operands) if ufunc is np.power else record[op.for_ufunc(ufunc)](*operands)
    if where is not True:
        (old,) = out if isinstance(out, tuple) else (out,)
        result = apply(op.WHERE, where, result, result.dtype.type(0) if old is None else old)
    return result if out is None else into(out, result)


def reduce(ufunc: np.ufunc, x: Any, axis: Any = 0, **options: Any) -> Any:
    if ufunc not in REDUCTIONS:
        return ufunc.reduce(x, axis, **options)
    is_whole = np.ndim(x) == 1 and axis in (0, -1)
    return REDUCTIONS[ufunc](x, None if is_whole else axis, **options)


def outer(ufunc: np.ufunc, a: Any, b: Any, **options: Any) -> Any:
    x = ours(a, b)
    return called(ufunc, views.reshape(x, x.shape + (1,) * np.ndim(b)), b, **options)


def at(ufunc: np.ufunc, x: Any, key: Any, value: Any) -> None:
    if is_array(x):
        indexing.at(ufunc, x, key, value)
    else:
        ufunc.at(x, np.asarray(key) if is_array(key) else key, np.asarray(value))


METHODS: dict[str, Any] = {
    "__call__": called,
    "reduce": reduce,
    "accumulate": ordering.accumulate,
    "outer": outer,
    "at": at,
    "reduceat": np.ufunc.reduceat,
}


def _function(ufunc: np.ufunc) -> Any:
    operation = op.for_ufunc(ufunc)

    def function(*operands: Any, **options: Any) -> Any:
        if options and not options.keys() <= {"out", "where", "dtype"}:
            return ufunc(*operands, **options)
        if options or len(operands) != ufunc.nin or ufunc is np.power:
            return called(ufunc, *operands, **options)
        return record[operation](*operands)

    function.__name__ = function.__qualname__ = ufunc.__name__
    function.__doc__ = f"numpy.{ufunc.__name__}, as an expression."
    for name, method in METHODS.items():
        if ufunc.nin == 2 and name != "__call__":
            setattr(function, name, functools.partial(method, ufunc))
    return function


function_for = functools.cache(_function)

abs, sign, square, sqrt = map(function_for, (np.absolute, np.sign, np.square, np.sqrt))
exp, expm1, logaddexp = map(function_for, (np.exp, np.expm1, np.logaddexp))
log, log1p, log2, log10 = map(function_for, (np.log, np.log1p, np.log2, np.log10))
sin, cos, tan = map(function_for, (np.sin, np.cos, np.tan))
arcsin, arccos, arctan, arctan2 = map(function_for, (np.arcsin, np.arccos, np.arctan, np.arctan2))
sinh, cosh, tanh, hypot = map(function_for, (np.sinh, np.cosh, np.tanh, np.hypot))
floor, ceil, copysign = map(function_for, (np.floor, np.ceil, np.copysign))
minimum, maximum = map(function_for, (np.minimum, np.maximum))
isfinite, isinf, isnan = map(function_for, (np.isfinite, np.isinf, np.isnan))


@implements(np.where)
def where(condition: Any, if_true: Any = None, if_false: Any = None) -> Any:
    """`if_true` where the condition holds, else `if_false`. Alone, the places where it holds."""
    if if_true is None and if_false is None:
        return indexing.nonzero(condition)
    return record[op.WHERE](condition, if_true, if_false)


@implements(np.clip)
def clip(x: Any, lower: Any = None, upper: Any = None, out: Any = None, **named: Any) -> Any:
    """x moved into [lower, upper]. A bound is a number, an array, or None for no bound."""
    if named:
        lower = named.pop("min", named.pop("a_min", lower))
        upper = named.pop("max", named.pop("a_max", upper))
        if named:
            raise OperandError(f"clip has no argument {next(iter(named))!r}")
    if lower is None and upper is None:
        return into(out, apply(op.POSITIVE, x))
    if lower is not None:
        x = maximum(x, lower)
    return into(out, x if upper is None else minimum(x, upper))


@implements(np.isclose)
def isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    x, y = ours(a, b), ours(b, a) * 1.0
    close = (abs(x - y) <= atol + rtol * abs(y)) & isfinite(y) | (x == y)
    return number_or_array(close | (isnan(x) & isnan(y)) if equal_nan else close)


@implements(np.allclose)
def allclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    return reductions.all(isclose(a, b, rtol, atol, equal_nan))


@implements(np.array_equal)
def array_equal(a1: Any, a2: Any, equal_nan: bool = False) -> Any:
    if np.shape(a1) != np.shape(a2):
        return False
    x, y = ours(a1, a2), ours(a2, a1)
    return reductions.all((x == y) | (isnan(x) & isnan(y)) if equal_nan else x == y)


@implements(np.real)
def real(val: Any) -> Any:
    return val.real if is_array(val) else np.real(val)


@implements(np.imag)
def imag(val: Any) -> Any:
    return val.imag if is_array(val) else np.imag(val)


@implements(np.copyto)
def copyto(dst: Any, src: Any, casting: str = "same_kind", where: Any = True) -> None:
    if not is_array(dst):
        np.copyto(dst, np.asarray(src), casting, np.asarray(where))  # type: ignore[arg-type]
    elif hasattr(src, "dtype") and not np.can_cast(src.dtype, dst.dtype, casting):  # type: ignore[arg-type]
        raise OperandError(f"{src.dtype} cannot be written to an array of {dst.dtype}")
    else:
        writes.assign(dst, src if where is True else apply(op.WHERE, where, src, dst))
