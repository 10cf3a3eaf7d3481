"""How reductions are recorded: as a total, along axes, or as the search for a place."""

from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.distribution import index_maps, spaces
from opdsl.distribution.index_maps import FIXED
from opdsl.distribution.spaces import Space
from opdsl.graph.expressions import on_space, readable, remembered
from opdsl.graph.fusion import is_reproducible
from opdsl.graph.nodes import INTEGER, Routine, Step, Style, number_sort, sort_of
from opdsl.graph.traces import current, trace_for
from opdsl.kernels.buffer import Array
from opdsl.kernels.fused import forms
from opdsl.kernels.fused.forms import COMPLEX, FLOAT64, INT64, DType, Operation
from opdsl.language import basics
from opdsl.language.basics import after, call, checked_axes
from opdsl.language.views import reshape


def total(join: Operation, x: Any, then: Callable[[float], Any]) -> Any:
    """`then` of the sum or maximum of all entries, as floats. It lets go of x."""
    trace, node = x._home, x._node
    if trace is not current.trace:
        trace = trace_for((x := readable(x),))
        node = trace.enter(x)
    del x
    return trace.total(join, node, then)


def cast(x: Any, dtype: DType) -> Any:
    return x if x._node.dtype == dtype else on_space(x, x._node.space, dtype)


def joined(join: Operation, x: Any, axis: Any, keepdims: bool, is_test: int = 0) -> Any:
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
    remaining = [k for k, at in enumerate(places) if at != FIXED]
    steps = [(0, 0, FIXED) if k in axes else (0, 1, k) for k in remaining]
    target = index_maps.IndexMap(x.shape, tuple(steps))
    if space.replicated:
        result = spaces.replicated(space.comm, shape)
    elif space.axis not in axes:
        result = spaces.space_of(space.layout, shape, places[space.axis])
    trace, is_sent = trace_for((x,)), result.replicated and not space.is_whole
    reduced = trace.array(
        trace.graph.node(Step.REDUCE, (trace.enter(x),), (join, target), sort_of(result, wide))
    )
    del x
    if is_sent:
        trace.sent(reduced)
    if is_test:
        return reduced > 0
    return cast(reduced, dtype) if dtype.kind == "f" or join is forms.MAX else reduced


def _in_one_order(join: Operation, x: Any, axes: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    """Each entry of the result is worked out by one rank."""
    space = x._node.space
    kept = [k for k in range(x.ndim) if k not in axes]
    if kept:
        x = on_space(x, spaces.split(space.comm, x.shape, max(kept, key=x.shape.__getitem__)))
    elif join is forms.SUM:
        real, imaginary = (joined(join, part, None, False) for part in (x.real, x.imag))
        return reshape(real + 1j * imaginary, shape)
    else:
        basics.note_gather("a reproducible product of all entries", space)
        x = on_space(x, spaces.replicated(space.comm, x.shape))
    reduced = joined(join, x, axes, len(shape) == x.ndim)
    return on_space(reduced, spaces.replicated(space.comm, shape))


_INDEX = number_sort(INT64)


def place_of(find: Any, x: Any, axis: Any, keepdims: bool) -> Any:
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
    if keepdims and x.ndim:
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
