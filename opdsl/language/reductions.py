"""Reductions, fused with what feeds them. All are collective and keep NaN.

That of a whole array gives every rank the same bits. Here it is a Python number; `dispatch` makes
it NumPy's scalar for `np.sum` and for methods.
"""

import builtins
import functools
import math
import numbers
import operator
from sys import getrefcount
from typing import Any, overload

import numpy as np

from opdsl.graph import nodes
from opdsl.graph import operations as op
from opdsl.graph.expressions import apply, placed, power
from opdsl.graph.handles import Handle, Symbol, is_array
from opdsl.graph.pending import Count
from opdsl.graph.traces import loosen
from opdsl.kernels.errors import InputError, ShapeError, UnsupportedError
from opdsl.kernels.fused import forms
from opdsl.kernels.fused.forms import BOOL, COMPLEX, FLOAT64, DType
from opdsl.language import basics
from opdsl.language.basics import IN_A_CALL, after, checked_axes, checked_dtype, into, ours
from opdsl.language.reducing import cast, joined, place_of, total


@basics.gives(float)
def sum(
    x: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    keepdims: bool = False,
    *,
    initial: Any = None,
    where: Any = True,
) -> Any:
    """The sum of the entries; of a mask, how many are true."""
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    x = _operand(x, dtype)
    if initial is not None or where is not True:
        return _begun(op.ADD, _chosen(x, where, 0), axis, dtype, out, keepdims, initial)
    kind = x._node.dtype.kind
    if axis is None and out is None and not keepdims and kind in "fb":
        return total(forms.SUM, x, float if kind == "f" else Count)
    return _finished(joined(forms.SUM, x, axis, keepdims), dtype, out)


def prod(
    x: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    keepdims: bool = False,
    *,
    initial: Any = None,
    where: Any = True,
) -> Any:
    """The product of the entries."""
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    return _begun(
        op.MULTIPLY, _chosen(_operand(x, dtype), where, 1), axis, dtype, out, keepdims, initial
    )


@basics.gives(float)
def max(
    x: Any,
    axis: Any = None,
    out: Any = None,
    keepdims: bool = False,
    *,
    initial: Any = None,
    where: Any = True,
) -> Any:
    """The largest entry."""
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    if initial is not None or where is not True:
        return _bounded(op.MAXIMUM, _operand(x), axis, out, keepdims, initial, where)
    x = _not_empty(x, axis, "maximum")
    if axis is None and out is None and not keepdims and x._node.dtype.kind in "fb":
        return total(forms.MAX, x, float)
    return _finished(joined(forms.MAX, x, axis, keepdims), None, out)


@basics.gives(float)
def min(
    x: Any,
    axis: Any = None,
    out: Any = None,
    keepdims: bool = False,
    *,
    initial: Any = None,
    where: Any = True,
) -> Any:
    """The smallest entry."""
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    if initial is not None or where is not True:
        return _bounded(op.MINIMUM, _operand(x), axis, out, keepdims, initial, where)
    x = _not_empty(x, axis, "minimum")
    if axis is None and out is None and not keepdims and x._node.dtype.kind in "fb":
        return total(forms.MAX, -cast(x, FLOAT64), operator.neg)
    return _finished(_least(x, axis, keepdims), None, out)


@basics.gives(bool)
def any(
    x: Any, axis: Any = None, out: Any = None, keepdims: bool = False, *, where: Any = True
) -> Any:
    """Whether some entry is true, or not zero."""
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    x = x if where is True else _chosen(_operand(x), where, 0)
    if axis is None and out is None and not keepdims:
        return total(forms.SUM, cast(_operand(x), BOOL), bool)
    return _finished(joined(forms.MAX, cast(_operand(x), BOOL), axis, keepdims, 1), None, out)


@basics.gives(bool)
def all(
    x: Any, axis: Any = None, out: Any = None, keepdims: bool = False, *, where: Any = True
) -> Any:
    """Whether every entry is true, or not zero."""
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    x = x if where is True else _chosen(_operand(x), where, 1)
    if axis is None and out is None and not keepdims:
        return total(forms.SUM, apply(op.LOGICAL_NOT, _operand(x)), operator.not_)
    lacking = joined(forms.MAX, apply(op.LOGICAL_NOT, _operand(x)), axis, keepdims, 1)
    return _finished(~lacking, None, out)


def count_nonzero(x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    return sum(cast(_operand(x), BOOL), axis, keepdims=keepdims)


def mean(
    x: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    keepdims: bool = False,
    *,
    where: Any = True,
) -> Any:
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    x = _operand(x, dtype)
    if where is not True:
        sums = joined(forms.SUM, _chosen(_inexact(x), where, 0), axis, keepdims)
        return _finished(sums / _counts(x, axis, keepdims, where, sums.dtype), None, out)
    count = _count(x, axis)
    return into(out, sum(_inexact(x), axis, keepdims=keepdims) / (count or math.nan))


def var(
    x: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    ddof: float = 0,
    keepdims: bool = False,
    *,
    where: Any = True,
) -> Any:
    x = _inexact(_operand(x, dtype))
    if where is not True:
        squares = _chosen(_squared(x - mean(x, axis, keepdims=True, where=where)), where, 0)
        freedom = apply(op.MAXIMUM, _counts(x, axis, keepdims, where, squares.dtype) - ddof, 0)
        return _finished(joined(forms.SUM, squares, axis, keepdims) / freedom, None, out)
    freedom = builtins.max(_count(x, axis) - ddof, 0)
    centre = mean(x, axis, keepdims=axis is not None)
    squares = sum(_squared(x - centre), axis, keepdims=keepdims)
    return into(out, squares / freedom if freedom else squares * math.inf)


def std(
    x: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    ddof: float = 0,
    keepdims: bool = False,
    *,
    where: Any = True,
) -> Any:
    return into(out, _root_of(var(x, axis, dtype, None, ddof, keepdims, where=where)))


@overload
def norm(x: Any, ord: Any = ...) -> float: ...
@overload
def norm(x: Any, ord: Any = ..., axis: Any = ..., keepdims: bool = ...) -> Any: ...
def norm(x: Any, ord: Any = 2, axis: Any = None, keepdims: bool = False) -> Any:
    """The p-norm of all entries, or along an axis, for p = `ord`, which may be `math.inf`; for 0,
    the number of nonzero entries. `od.linalg.norm` has the norms of matrices too."""
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    x, is_whole = _operand(x), axis is None and not keepdims
    if ord is None or ord == 2:
        if is_whole:
            return total(
                forms.SUM, _squared(x if x.dtype == COMPLEX else cast(x, FLOAT64)), math.sqrt
            )
        return _root_of(sum(_squared(_inexact(x)), axis, keepdims=keepdims))
    if not isinstance(ord, numbers.Real) or math.isnan(ord):
        raise InputError(f"the order of a norm is a number or math.inf, not {ord!r}")
    if ord == math.inf and is_whole:
        return total(forms.MAX, abs(x), float) if x.size else 0.0
    if math.isinf(ord):
        return (max if float(ord) > 0 else min)(abs(_inexact(x)), axis, keepdims=keepdims)
    if ord in (0, 1):
        return sum(abs(_inexact(x)) if ord else _inexact(x != 0), axis, keepdims=keepdims)
    powers = sum(apply(op.POWER, abs(x), float(ord)), axis, keepdims=keepdims)
    if is_array(powers) or (hasattr(powers, "_after") and powers._home.captures):
        root = power(powers, 1 / float(ord))
        return apply(op.WHERE, powers == 0, 0.0, root) if float(ord) > 0 else root
    return after(functools.partial(_root, float(ord)), powers)


def argmax(x: Any, axis: Any = None, out: Any = None, *, keepdims: bool = False) -> Any:
    """The first place of the largest entry, or of a NaN."""
    return into(out, place_of(np.ndarray.argmax, _not_empty(x, axis, "maximum"), axis, keepdims))


def argmin(x: Any, axis: Any = None, out: Any = None, *, keepdims: bool = False) -> Any:
    """The first place of the smallest entry, or of a NaN."""
    return into(out, place_of(np.ndarray.argmin, _not_empty(x, axis, "minimum"), axis, keepdims))


def _operand(x: Any, dtype: Any = None) -> Any:
    if isinstance(x, Symbol):
        raise ShapeError("a reduction needs a vector, not a number")
    if not isinstance(x, Handle):
        x = ours(x)
    return x if dtype is None else cast(x, checked_dtype(dtype))


def _chosen(x: Any, where: Any, neutral: Any) -> Any:
    """With a value that changes nothing in place of the entries that `where` leaves out."""
    if where is True:
        return x
    nodes.check_fits(np.shape(where), x.shape)
    return apply(op.WHERE, where, x, _entry(neutral, x.dtype))


def _entry(number: Any, dtype: DType) -> Any:
    return after(dtype.type, number)


def _counts(x: Any, axis: Any, keepdims: bool, where: Any, dtype: DType) -> Any:
    """How many entries `where` leaves in each sum."""
    chosen = placed(ours(where, x), x._node.sort.on(x._node.space, BOOL))
    return cast(joined(forms.SUM, chosen, axis, keepdims), dtype)


def _begun(
    operation: op.Elementwise, x: Any, axis: Any, dtype: Any, out: Any, keepdims: bool, initial: Any
) -> Any:
    """A sum or a product, from `initial` on."""
    result = joined(forms.SUM if operation is op.ADD else forms.PRODUCT, x, axis, keepdims)
    if initial is not None:
        result = apply(operation, result, _entry(initial, result.dtype))
    return _finished(result, dtype, out)


def _bounded(
    operation: op.Elementwise, x: Any, axis: Any, out: Any, keepdims: bool, initial: Any, where: Any
) -> Any:
    """A maximum or a minimum, from `initial` on."""
    if initial is None:
        raise InputError(f"a {operation.name} with where= needs initial= too")
    x = _chosen(_ordered(x, operation.name), where, initial)
    if not _count(x, axis):
        sort = joined(forms.SUM, x, axis, keepdims)._node.sort
        return _finished(basics.filled(sort.on(sort.space, x.dtype), initial), None, out)
    is_largest = operation is op.MAXIMUM
    found = joined(forms.MAX, x, axis, keepdims) if is_largest else _least(x, axis, keepdims)
    return _finished(apply(operation, found, _entry(initial, x.dtype)), None, out)


def _least(x: Any, axis: Any, keepdims: bool) -> Any:
    turned = operator.neg if x.dtype.kind == "f" else operator.invert
    return turned(joined(forms.MAX, turned(x), axis, keepdims))


def _inexact(x: Any) -> Any:
    return x if x._node.dtype.kind in "fc" else cast(x, FLOAT64)


def _squared(x: Any) -> Any:
    return x.real**2 + x.imag**2 if x._node.dtype == COMPLEX else apply(op.SQUARE, x)


def _root_of(squares: Any) -> Any:
    return apply(op.ROOT, squares) if is_array(squares) else after(math.sqrt, squares)


def _root(order: float, total: float) -> float:
    try:
        return math.pow(total, 1 / order)
    except (OverflowError, ValueError):  # the second for 0 to a negative power
        return math.inf


def _count(x: Any, axis: Any) -> int:
    return x.size if axis is None else math.prod(x.shape[k] for k in checked_axes(axis, x.ndim))


def _not_empty(x: Any, axis: Any, name: str) -> Any:
    x = _operand(x)
    if not x._node.space.size and not _count(x, axis):
        raise InputError(f"an empty {'vector' if axis is None else 'axis'} has no {name}")
    return _ordered(x, name)


def _ordered(x: Any, name: str) -> Any:
    if x._node.dtype == COMPLEX:
        raise UnsupportedError(f"complex numbers have no {name} here; take abs(x) or x.real")
    return x


def _finished(result: Any, dtype: Any, out: Any) -> Any:
    if dtype is not None:
        result = cast(result, checked_dtype(dtype))
    if result._node.space.shape or out is not None:
        return result if out is None else into(out, result)
    return after(_AS_PYTHONS[result.dtype.kind], result[()])


def _whole_number(value: Any) -> Any:
    return Count(value) if abs(int(value)) <= 2**53 else int(value)


_AS_PYTHONS: dict[str, Any] = {"f": float, "b": bool, "c": complex, "i": _whole_number}
