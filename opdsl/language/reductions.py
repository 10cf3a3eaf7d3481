"""Reductions, fused with what feeds them. All are collective and keep NaN.

That of a whole array gives every rank the same bits. Here it is a Python number; `dispatch` makes
it NumPy's scalar for `np.sum` and for methods.
"""

import builtins
import functools
import math
import numbers
import operator
from collections.abc import Callable
from sys import getrefcount
from typing import Any, overload

import numpy as np

from opdsl.distribution import index_maps, spaces
from opdsl.distribution.index_maps import FIXED
from opdsl.distribution.spaces import Space
from opdsl.graph import operations as op
from opdsl.graph.expressions import apply, on_space, power, readable, remembered
from opdsl.graph.fusion import is_reproducible
from opdsl.graph.handles import Handle, Symbol, is_array
from opdsl.graph.nodes import INTEGER, Routine, Step, Style, number_sort, sort_of
from opdsl.graph.traces import current, loosen, trace_for
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError, ShapeError, UnsupportedError
from opdsl.kernels.fused import forms
from opdsl.kernels.fused.forms import BOOL, COMPLEX, FLOAT64, INT64, DType, Operation
from opdsl.language import basics
from opdsl.language.basics import IN_A_CALL, after, call, checked_axes, checked_dtype, into, ours
from opdsl.language.views import reshape


def _counting(name: str) -> Any:
    def method(self: "Count", *other: Any) -> Any:
        result = getattr(float, name)(self, *other)
        return Count(result) if builtins.all(isinstance(x, int | Count) for x in other) else result

    return method


class Count(float):
    """A float that also works as an index."""

    __slots__ = ()
    __add__, __radd__, __sub__, __rsub__ = map(
        _counting, ("__add__", "__radd__", "__sub__", "__rsub__")
    )
    __mul__, __rmul__, __neg__ = map(_counting, ("__mul__", "__rmul__", "__neg__"))
    __floordiv__, __mod__ = map(_counting, ("__floordiv__", "__mod__"))

    def __index__(self) -> int:
        return int(self)

    def __reduce__(self) -> Any:
        return float, (float(self),)


@basics.gives(float)
def sum(
    x: Any, axis: Any = None, dtype: Any = None, out: Any = None, keepdims: bool = False
) -> Any:
    """The sum of the entries; of a mask, how many are true."""
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    x = _operand(x, dtype)
    kind = x._node.dtype.kind
    if axis is None and out is None and not keepdims and kind in "fb":
        return total(forms.SUM, x, float if kind == "f" else Count)
    return _finished(_joined(forms.SUM, x, axis, keepdims), dtype, out)


def prod(
    x: Any, axis: Any = None, dtype: Any = None, out: Any = None, keepdims: bool = False
) -> Any:
    """The product of the entries."""
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    return _finished(_joined(forms.PRODUCT, _operand(x, dtype), axis, keepdims), dtype, out)


@basics.gives(float)
def max(x: Any, axis: Any = None, out: Any = None, keepdims: bool = False) -> Any:
    """The largest entry."""
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    x = _not_empty(x, axis, "maximum")
    if axis is None and out is None and not keepdims and x._node.dtype.kind in "fb":
        return total(forms.MAX, x, float)
    return _finished(_joined(forms.MAX, x, axis, keepdims), None, out)


@basics.gives(float)
def min(x: Any, axis: Any = None, out: Any = None, keepdims: bool = False) -> Any:
    """The smallest entry."""
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    x = _not_empty(x, axis, "minimum")
    if axis is None and out is None and not keepdims and x._node.dtype.kind in "fb":
        return total(forms.MAX, -_cast(x, FLOAT64), operator.neg)
    turned = operator.neg if x.dtype.kind == "f" else operator.invert
    return _finished(turned(_joined(forms.MAX, turned(x), axis, keepdims)), None, out)


@basics.gives(bool)
def any(x: Any, axis: Any = None, out: Any = None, keepdims: bool = False) -> Any:
    """Whether some entry is true, or not zero."""
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    if axis is None and out is None and not keepdims:
        return total(forms.SUM, _cast(_operand(x), BOOL), bool)
    return _finished(_joined(forms.MAX, _cast(_operand(x), BOOL), axis, keepdims, 1), None, out)


@basics.gives(bool)
def all(x: Any, axis: Any = None, out: Any = None, keepdims: bool = False) -> Any:
    """Whether every entry is true, or not zero."""
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    if axis is None and out is None and not keepdims:
        return total(forms.SUM, apply(op.LOGICAL_NOT, _operand(x)), operator.not_)
    lacking = _joined(forms.MAX, apply(op.LOGICAL_NOT, _operand(x)), axis, keepdims, 1)
    return _finished(~lacking, None, out)


def count_nonzero(x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    return sum(_cast(_operand(x), BOOL), axis, keepdims=keepdims)


def mean(
    x: Any, axis: Any = None, dtype: Any = None, out: Any = None, keepdims: bool = False
) -> Any:
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    x = _operand(x, dtype)
    count = _count(x, axis)
    return into(out, sum(_inexact(x), axis, keepdims=keepdims) / (count or math.nan))


def var(
    x: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    ddof: float = 0,
    keepdims: bool = False,
) -> Any:
    x = _inexact(_operand(x, dtype))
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
) -> Any:
    return into(out, _root_of(var(x, axis, dtype, None, ddof, keepdims)))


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
                forms.SUM, _squared(x if x.dtype == COMPLEX else _cast(x, FLOAT64)), math.sqrt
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
    return into(out, _place_of(np.ndarray.argmax, _not_empty(x, axis, "maximum"), axis, keepdims))


def argmin(x: Any, axis: Any = None, out: Any = None, *, keepdims: bool = False) -> Any:
    """The first place of the smallest entry, or of a NaN."""
    return into(out, _place_of(np.ndarray.argmin, _not_empty(x, axis, "minimum"), axis, keepdims))


def total(join: Operation, x: Any, then: Callable[[float], Any]) -> Any:
    """`then` of the sum or maximum of all entries, as floats. It lets go of x."""
    trace, node = x._home, x._node
    if trace is not current.trace:
        trace = trace_for((x := readable(x),))
        node = trace.enter(x)
    del x
    return trace.total(join, node, then)


def _operand(x: Any, dtype: Any = None) -> Any:
    if isinstance(x, Symbol):
        raise ShapeError("a reduction needs a vector, not a number")
    if not isinstance(x, Handle):
        x = ours(x)
    return x if dtype is None else _cast(x, checked_dtype(dtype))


def _cast(x: Any, dtype: DType) -> Any:
    return x if x._node.dtype == dtype else on_space(x, x._node.space, dtype)


def _inexact(x: Any) -> Any:
    return x if x._node.dtype.kind in "fc" else _cast(x, FLOAT64)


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
    if x._node.dtype == COMPLEX:
        raise UnsupportedError(f"complex numbers have no {name} here; take abs(x) or x.real")
    return x


def _joined(join: Operation, x: Any, axis: Any, keepdims: bool, is_test: int = 0) -> Any:
    """An array, even of no dimensions, of the type that NumPy gives."""
    if type(axis) is not int:
        axis = checked_axes(axis, x.ndim)
    return remembered(_along, join, axis, bool(keepdims), is_test)(x)


def _along(x: Any, join: Operation, axis: Any, keepdims: bool, is_test: int) -> Any:
    axes, dtype, space = checked_axes(axis, x.ndim), x._node.dtype, x._node.space
    wide = {"f": FLOAT64, "c": COMPLEX}.get(dtype.kind, INT64)
    shape = tuple(
        [1 if k in axes else n for k, n in enumerate(x.shape) if keepdims or k not in axes]
    )
    if len(axes) == x.ndim and dtype.kind == "f" and join is not forms.PRODUCT:
        sort = sort_of(spaces.replicated(space.comm, shape), dtype)
        return basics.filled(sort, total(join, x, float))
    if space.axis in axes and not space.replicated:
        if is_reproducible.get() and wide != INT64 and join is not forms.MAX:
            return _in_one_order(join, x, axes, shape)
        x = basics.partitioned(x)
        result = spaces.replicated(space.comm, shape)
    else:
        x = readable(x)
    kept = iter(range(len(shape)))
    places = [next(kept) if keepdims or k not in axes else FIXED for k in range(x.ndim)]
    target = index_maps.IndexMap(
        x.shape,
        tuple(
            [
                (0, 0, FIXED) if k in axes else (0, 1, k)
                for k, at in enumerate(places)
                if at != FIXED
            ]
        ),
    )
    if space.replicated:
        result = spaces.replicated(space.comm, shape)
    elif space.axis not in axes:
        result = spaces.space_of(space.layout, shape, places[space.axis])
    trace, is_sent = trace_for((x,)), result.replicated and not space.is_whole
    joined = trace.array(
        trace.graph.node(Step.REDUCE, (trace.enter(x),), (join, target), sort_of(result, wide))
    )
    del x
    if is_sent:
        trace.sent(joined)
    if is_test:
        return joined > 0
    return _cast(joined, dtype) if dtype.kind == "f" or join is forms.MAX else joined


def _in_one_order(join: Operation, x: Any, axes: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    """Each entry of the result is worked out by one rank."""
    space = x._node.space
    kept = [k for k in range(x.ndim) if k not in axes]
    if kept:
        x = on_space(
            x, spaces.split(space.comm, x.shape, builtins.max(kept, key=x.shape.__getitem__))
        )
    elif join is forms.SUM:
        real, imaginary = (_joined(join, part, None, False) for part in (x.real, x.imag))
        return reshape(real + 1j * imaginary, shape)
    else:
        basics.note_gather("a reproducible product of all entries", space)
        x = on_space(x, spaces.replicated(space.comm, x.shape))
    joined = _joined(join, x, axes, len(shape) == x.ndim)
    return on_space(joined, spaces.replicated(space.comm, shape))


def _finished(result: Any, dtype: Any, out: Any) -> Any:
    if dtype is not None:
        result = _cast(result, checked_dtype(dtype))
    if result._node.space.shape or out is not None:
        return result if out is None else into(out, result)
    return after(_AS_PYTHONS[result.dtype.kind], result[()])


def _whole_number(value: Any) -> Any:
    return Count(value) if abs(int(value)) <= 2**53 else int(value)


_AS_PYTHONS: dict[str, Any] = {"f": float, "b": bool, "c": complex, "i": _whole_number}


_INDEX = number_sort(INT64)


def _place_of(find: Any, x: Any, axis: Any, keepdims: bool) -> Any:
    if axis is not None and x.ndim > 1:
        x = basics.unsplit(x, axis := basics.checked_axis(axis, x.ndim))
        space = basics.with_axis(x._node.space, axis, (1,) * keepdims)
        routine = Routine(find.__name__, _find_along, (find, axis, keepdims), strided=True)
        return call(routine, sort_of(space, INT64), x)
    if axis is not None:
        basics.checked_axis(axis, x.ndim)
    x = readable(x)
    if x._node.space.is_whole and not keepdims:
        return after(int, call(Routine(find.__name__, find, style=Style.GIVES), _INDEX, x))
    routine = Routine(find.__name__, _find, (find, x._node.space), Style.GIVES)
    index = call(routine, INTEGER, x)
    if keepdims:
        return basics.filled(
            sort_of(spaces.replicated(x._node.space.comm, (1,) * x.ndim), INT64), index
        )
    return index


def _find_along(find: Any, axis: int, keepdims: bool, part: Array, out: Array) -> None:
    out[...] = find(part, axis, keepdims=keepdims)


def _find(find: Any, space: Space, part: Array) -> int:
    if space.is_whole:
        return int(find(part))
    own = []
    if part.size:
        index = list(np.unravel_index(position := find(part), part.shape))
        index[space.axis] = space.layout.indices()[index[space.axis]]
        own.append((int(np.ravel_multi_index(index, space.shape)), part.flat[position]))

    def better(some: list[Any], others: list[Any]) -> list[Any]:
        both = sorted(some + others)
        return both and [both[find(np.array([value for _, value in both]))]]

    return space.comm.combine(own, better)[0][0]
