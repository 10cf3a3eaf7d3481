"""Stacking, splitting, repeating and padding."""

import itertools
import math
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np

from opdsl.distribution import index_maps, spaces
from opdsl.graph.expressions import placed, snapshot
from opdsl.graph.handles import base_of, is_array
from opdsl.graph.nodes import sort_of
from opdsl.kernels.errors import InputError, ShapeError, UnsupportedError
from opdsl.language import basics, creation, indexing, ordering, reductions, views
from opdsl.language.basics import checked_axis, checked_shape, implements, ours
from opdsl.language.joining import assembled, concatenate
from opdsl.language.views import along, broadcast_to, flat, reshape


def _at_least(x: Any, ndim: int) -> Any:
    if x.ndim >= ndim:
        return x
    return reshape(
        x, (1, 1, *x.shape)[-min(ndim, 2) :] + (1,) * (ndim - 2) if x.ndim else (1,) * ndim
    )


def _all_ours(arrays: Iterable[Any], ndim: int = 0) -> list[Any]:
    given = list(arrays)
    return [_at_least(ours(x, *given), ndim) for x in given]


def _one_or_all(arrays: list[Any]) -> Any:
    return arrays[0] if len(arrays) == 1 else tuple(arrays)


implements(np.atleast_1d)(lambda *arrays: _one_or_all(_all_ours(arrays, 1)))
implements(np.atleast_2d)(lambda *arrays: _one_or_all(_all_ours(arrays, 2)))
implements(np.atleast_3d)(lambda *arrays: _one_or_all(_all_ours(arrays, 3)))
implements(np.fliplr)(lambda m: views.flip(m, 1))
implements(np.flipud)(lambda m: views.flip(m, 0))
implements(np.matrix_transpose, np.linalg.matrix_transpose)(lambda x: views.swapaxes(x, -1, -2))
implements(np.astype)(lambda x, dtype, copy=True: ours(x).astype(dtype, copy=copy))
implements(np.asanyarray)(creation.asarray)


@implements(np.ascontiguousarray)
def ascontiguousarray(a: Any, dtype: Any = None) -> Any:
    x = _at_least(creation.asarray(a, dtype), 1)
    return x if views.is_contiguous(x) else snapshot(x)


@implements(np.may_share_memory)
def may_share_memory(a: Any, b: Any) -> bool:
    return is_array(a) and is_array(b) and base_of(a) is base_of(b)


@implements(np.shares_memory)
def shares_memory(a: Any, b: Any) -> bool:
    if not may_share_memory(a, b) or not (a.size and b.size):
        return False
    if a is not b and a._path and b._path:
        raise UnsupportedError("shares_memory cannot tell for two views; use may_share_memory")
    return True


@implements(np.broadcast_arrays)
def broadcast_arrays(*arrays: Any) -> tuple[Any, ...]:
    given = _all_ours(arrays)
    space = spaces.common([x._node.space for x in given])
    return tuple([x if x.shape == space.shape else _spread(x, space) for x in given])


def _spread(x: Any, space: spaces.Space) -> Any:
    return views.read_only(placed(x, x._node.sort.on(space)))


@implements(np.hstack)
def hstack(tup: Any, *, dtype: Any = None) -> Any:
    parts = _all_ours(tup, 1)
    return concatenate(parts, int(bool(parts) and parts[0].ndim > 1), dtype=dtype)


@implements(np.vstack)
def vstack(tup: Any, *, dtype: Any = None) -> Any:
    return concatenate(_all_ours(tup, 2), 0, dtype=dtype)


@implements(np.dstack)
def dstack(tup: Any) -> Any:
    return concatenate(_all_ours(tup, 3), 2)


@implements(np.column_stack)
def column_stack(tup: Any) -> Any:
    return concatenate([x if x.ndim > 1 else reshape(x, (x.size, 1)) for x in _all_ours(tup)], 1)


@implements(np.block)
def block(arrays: Any) -> Any:
    """Of a list, or of a list of lists."""
    if type(arrays) is not list or not arrays:
        return NotImplemented
    is_nested = all(type(row) is list for row in arrays)
    rows = arrays if is_nested else [arrays]
    entries = list(itertools.chain(*rows))
    if any(type(x) is list or np.ndim(x) > 2 for x in entries):
        return NotImplemented
    ndim = max(1 + is_nested, *map(np.ndim, entries))
    joined = [concatenate([_at_least(ours(x, *entries), ndim) for x in row], -1) for row in rows]
    return concatenate(joined) if is_nested else joined[0]


@implements(np.append)
def append(arr: Any, values: Any, axis: Any = None) -> Any:
    return concatenate(_all_ours((arr, values)), axis)


@implements(np.array_split)
def array_split(ary: Any, indices_or_sections: Any, axis: int = 0) -> list[Any]:
    x, cuts = ours(ary), indices_or_sections
    length = x.shape[axis := checked_axis(axis, x.ndim)]
    if not np.ndim(cuts):
        if (count := int(cuts)) < 1:
            raise InputError(f"an array cannot be split into {count} parts")
        cuts = [k * (length // count) + min(k, length % count) for k in range(1, count)]
    return [along(x, axis, slice(*ends)) for ends in itertools.pairwise([0, *cuts, length])]


@implements(np.split)
def split(ary: Any, indices_or_sections: Any, axis: int = 0) -> list[Any]:
    parts = array_split(ary, indices_or_sections, axis)
    if not np.ndim(indices_or_sections) and parts[0].shape != parts[-1].shape:
        raise ShapeError(
            f"the shape {np.shape(ary)} has no {len(parts)} equal parts on axis {axis}"
        )
    return parts


implements(np.vsplit)(lambda ary, indices_or_sections: split(ary, indices_or_sections))
implements(np.hsplit)(
    lambda ary, indices_or_sections: split(ary, indices_or_sections, int(np.ndim(ary) > 1))
)


@implements(np.tile)
def tile(A: Any, reps: Any) -> Any:
    x, counts = ours(A), checked_shape(reps)
    ndim = max(x.ndim, len(counts))
    shape, counts = ((1,) * (ndim - len(given)) + given for given in (x.shape, counts))
    pairs = list(zip(counts, shape, strict=True))
    copies = reshape(x, [n for length in shape for n in (1, length)])
    copies = broadcast_to(copies, list(itertools.chain(*pairs)))
    return snapshot(reshape(copies, list(map(math.prod, pairs))))


@implements(np.repeat)
def repeat(a: Any, repeats: Any, axis: Any = None) -> Any:
    x, axis = ordering.along_one_axis(_at_least(ours(a, repeats), 1), axis)
    before, length, after = x.shape[:axis], x.shape[axis], x.shape[axis + 1 :]
    if np.size(repeats) == 1:
        (count,) = checked_shape(ours(repeats).item() if np.ndim(repeats) else repeats)
        copies = broadcast_to(views.expand_dims(x, axis + 1), (*before, length, count, *after))
        return snapshot(reshape(copies, (*before, length * count, *after)))
    counts = ours(repeats, x)
    if counts.shape != (length,) or reductions.any(counts < 0):
        raise ShapeError(f"repeat needs a count, or one of 0 or more for each of {length} entries")
    total = operator.index(basics.concrete(reductions.sum(counts, dtype=int)))
    places = basics.counting(x._node.space.resized((total,)))
    return indexing.take(x, ordering.searchsorted(ordering.cumsum(counts), places, "right"), axis)


@implements(np.meshgrid)
def meshgrid(*xi: Any, copy: bool = True, sparse: bool = False, indexing: str = "xy") -> Any:
    if indexing not in ("xy", "ij"):
        raise InputError(f"indexing is 'xy' or 'ij', not {indexing!r}")
    axes = list(range(len(xi)))
    if indexing == "xy":
        axes[:2] = axes[:2][::-1]
    lines = [
        reshape(x, [x.size if k == axis else 1 for k in range(len(xi))])
        for x, axis in zip(_all_ours(xi), axes, strict=True)
    ]
    if sparse or not lines:
        return tuple(map(snapshot, lines))
    space = spaces.split(lines[0].layout.comm, np.broadcast_shapes(*[x.shape for x in lines]))
    return tuple([placed(x, sort_of(space, x.dtype)) for x in lines])


@implements(np.rot90)
def rot90(m: Any, k: int = 1, axes: Any = (0, 1)) -> Any:
    x = ours(m)
    first, second = basics.checked_axes(tuple(axes), x.ndim)
    for _ in range(k % 4):
        x = views.swapaxes(views.flip(x, second), first, second)
    return x


@implements(np.pad)
def pad(array: Any, pad_width: Any, mode: Any = "constant", *, constant_values: Any = 0) -> Any:
    x = ours(array)
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric") or type(pad_width) is dict:
        return NotImplemented
    widths = _for_each_end(pad_width, x.ndim, "pad_width")
    values = _for_each_end(constant_values, x.ndim, "constant_values")
    x = snapshot(x)
    for axis in range(x.ndim):
        before, after = checked_shape(tuple(widths[axis]))
        if not before + after:
            continue
        if mode == "constant":
            ends = list(values[axis].astype(x.dtype))
        elif length := x.shape[axis]:
            ends = [
                _continued(x, axis, mode, np.arange(-before, 0)),
                _continued(x, axis, mode, np.arange(length, length + after)),
            ]
        else:
            raise ShapeError(f"the empty axis {axis} can only be padded with a constant")
        edges = list(itertools.accumulate([0, before, x.shape[axis], after]))
        shape, space = (*x.shape[:axis], edges[-1], *x.shape[axis + 1 :]), x._node.space
        if space.replicated or space.axis != axis:
            space = basics.with_axis(space, axis, (edges[-1],))
        else:
            space = spaces.split(space.comm, shape, axis)
        places = [index_maps.cut(shape, axis, range(*part)) for part in itertools.pairwise(edges)]
        x = assembled(x._node.sort.on(space), places, [ends[0], x, ends[1]])
    return x


def _for_each_end(given: Any, ndim: int, name: str) -> Any:
    try:
        return np.broadcast_to(given, (ndim, 2))
    except ValueError:
        raise ShapeError(f"{name} {given} does not fit the two ends of {ndim} axes") from None


def _continued(x: Any, axis: int, mode: str, outside: Any) -> Any:
    """The entries for these places beyond an end, as a view where they are evenly spaced."""
    length = x.shape[axis]
    if mode == "edge":
        chosen = outside[:1].clip(0, length - 1)  # it is broadcast
    elif mode == "wrap":
        chosen = outside % length
    else:
        mirror = 2 * length - (2 if mode == "reflect" else 1)
        chosen = outside % max(1, mirror + (mode == "symmetric"))
        chosen = np.minimum(chosen, mirror - chosen)
    for step in 1, -1:
        if (np.diff(chosen) == step).all():
            part = along(x, axis, slice(chosen[0] if len(chosen) else 0, None, step))
            return along(part, axis, slice(len(chosen)))
    return indexing.take(x, chosen, axis)


@implements(np.delete)
def delete(arr: Any, obj: Any, axis: Any = None) -> Any:
    x, axis = ordering.along_one_axis(arr, axis)
    stays = basics.filled(sort_of(x._node.space.resized((x.shape[axis],)), np.dtype(bool)), True)
    if np.ndim(obj) == 0 and type(obj) is not slice:
        k = views.checked_index(obj, x.shape[axis])
        return concatenate([along(x, axis, slice(k)), along(x, axis, slice(k + 1, None))], axis)
    stays[obj] = False
    return x[(*[slice(None)] * axis, stays)]


@implements(np.compress)
def compress(condition: Any, a: Any, axis: Any = None) -> Any:
    return indexing.take(a, indexing.nonzero(ours(condition, a))[0], axis)


implements(np.extract)(lambda condition, arr: compress(flat(ours(condition, arr)), arr))
