"""New arrays out of pieces of others."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from opdsl.distribution import index_maps, layouts, spaces
from opdsl.graph import nodes, writes
from opdsl.graph.expressions import as_numbers, remembered, snapshot, spread
from opdsl.graph.handles import Handle, is_array
from opdsl.graph.nodes import Sort, sort_of
from opdsl.graph.traces import trace_for
from opdsl.kernels.errors import InputError, ShapeError
from opdsl.language import basics, views
from opdsl.language.basics import checked_axis, checked_dtype, implements, into, ours


@implements(np.concatenate)
def concatenate(parts: Iterable[Any], axis: Any = 0, out: Any = None, *, dtype: Any = None) -> Any:
    given = list(parts)
    if not given:
        raise InputError("concatenate needs at least one vector")
    if out is None and dtype is None and type(axis) is int and all(map(is_array, given)):
        return remembered(_concatenated, axis, None)(*given)
    return into(out, _concatenated(*given, axis, dtype))


def _concatenated(*operands: Any) -> Any:
    *given, axis, dtype = operands
    comm = basics.communicator_of(given)
    if any(x._node.space.comm is not comm for x in filter(is_array, given)):
        raise ShapeError("vectors on different communicators cannot be concatenated")
    is_legacy = all(x._node.sort.is_legacy for x in filter(is_array, given))
    arrays = [_part(x, given, is_legacy) for x in given]
    arrays, axis = ([views.flat(x) for x in arrays], 0) if axis is None else (arrays, axis)
    axis = checked_axis(axis, arrays[0].ndim)
    if len({(x.ndim, *x.shape[:axis], *x.shape[axis + 1 :]) for x in arrays}) > 1:
        raise ShapeError(f"shapes {[x.shape for x in arrays]} cannot be joined along axis {axis}")
    first, length = arrays[0], sum(x.shape[axis] for x in arrays)
    shape = (*first.shape[:axis], length, *first.shape[axis + 1 :])
    split = [x._node.space for x in arrays if not x._node.space.replicated]
    if first.ndim == 1:
        space = spaces.line(layouts.joined([x.layout for x in arrays]))
    elif not split:
        space = spaces.replicated(comm, shape)
    elif split[0].axis != axis and 2 * split[0].layout.size >= max(shape):
        space = spaces.space_of(split[0].layout, shape, split[0].axis)
    else:
        space = spaces.split(comm, shape)
    dtype = np.result_type(*[x.dtype for x in arrays]) if dtype is None else checked_dtype(dtype)
    edges = [0, *itertools.accumulate(x.shape[axis] for x in arrays)]
    places = [index_maps.cut(shape, axis, range(*ends)) for ends in itertools.pairwise(edges)]
    return assembled(sort_of(space, dtype, is_legacy), places, arrays)


@implements(np.stack)
def stack(arrays: Iterable[Any], axis: int = 0, out: Any = None, *, dtype: Any = None) -> Any:
    given = list(arrays)
    if not given:
        raise InputError("stack needs at least one array")
    if out is None and dtype is None and type(axis) is int and all(map(is_array, given)):
        return remembered(_stacked, axis, None)(*given)
    return into(out, _stacked(*[ours(x, *given) for x in given], axis, dtype))


def _stacked(*given: Any) -> Any:
    *parts, axis, dtype = given
    if len({x.shape for x in parts}) > 1:
        raise ShapeError(f"arrays of shapes {[x.shape for x in parts]} cannot be stacked")
    space, axis = (
        spaces.common([x._node.space for x in parts]),
        checked_axis(axis, parts[0].ndim + 1),
    )
    shape = (*space.shape[:axis], len(parts), *space.shape[axis:])
    if space.replicated:
        space = spaces.replicated(space.comm, shape)
    else:
        space = spaces.space_of(space.layout, shape, space.axis + (space.axis >= axis))
    dtype = np.result_type(*[x.dtype for x in parts]) if dtype is None else checked_dtype(dtype)
    places = [views.of_key(shape, (*[slice(None)] * axis, k)) for k in range(len(parts))]
    return assembled(sort_of(space, dtype), places, parts)


@implements(np.roll)
def roll(a: Any, shift: Any, axis: Any = None) -> Any:
    if is_array(a) and type(shift) is int and type(axis) in (int, type(None)):
        return remembered(_rolled, shift, axis)(a)
    return _rolled(ours(a), shift, axis)


def _rolled(x: Any, shift: Any, axis: Any) -> Any:
    if axis is None and x.ndim != 1:
        return snapshot(views.reshape(roll(views.flat(x), shift, 0), x.shape))
    result = snapshot(x)
    for step, given in np.broadcast(shift, 0 if axis is None else axis):
        k = checked_axis(given, x.ndim)
        n = x.shape[k]
        if cut := int(step) % max(n, 1):
            places = [index_maps.cut(x.shape, k, part) for part in (range(cut), range(cut, n))]
            parts = (
                views.along(result, k, slice(n - cut, n)),
                views.along(result, k, slice(n - cut)),
            )
            result = assembled(x._node.sort, places, parts)
    return result


@implements(np.diff)
def diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    x = ours(a)
    axis = checked_axis(axis, x.ndim)
    if n < 0:
        raise InputError(f"the order of a difference cannot be {n}")
    if n and (prepend is not None or append is not None):
        edge = (*x.shape[:axis], 1, *x.shape[axis + 1 :])
        parts = [part for part in (prepend, x, append) if part is not None]
        x = concatenate(
            [p if np.ndim(p) else views.broadcast_to(ours(p, x), edge) for p in parts], axis
        )
    for _ in range(n):
        later, earlier = views.along(x, axis, slice(1, None)), views.along(x, axis, slice(-1))
        x = later != earlier if x.dtype.kind == "b" else later - earlier
    return x


def _part(x: Any, others: list[Any], is_legacy: bool) -> Any:
    """Beside vectors of the first release, data are split as `od.vector` would."""
    if isinstance(x, Handle) or basics.holds_ours(x):
        return ours(x, *others)
    array = as_numbers(x)
    if is_legacy and array.ndim == 1:
        return spread(array, spaces.split(basics.communicator_of(others), array.shape), True)
    return ours(array, *others)


def assembled(sort: Sort, places: list[index_maps.IndexMap], parts: Iterable[Any]) -> Any:
    """An array whose entries all come from these parts."""
    parts = list(parts)
    trace = trace_for(parts)
    values = [
        writes.as_value(x, sort.on(sort.space.view(where)), trace)
        for x, where in zip(parts, places, strict=True)
    ]
    trace = trace_for(values)
    node = nodes.placed(trace.graph.literal(0.0), sort)
    for value, where in zip(values, places, strict=True):
        node = nodes.updated(node, where, trace.enter(value))
    return trace.array(node)
