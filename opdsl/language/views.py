"""Views: slices, new axes, transposes and new shapes. A write to one reaches its base."""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from opdsl.distribution import index_maps
from opdsl.distribution.index_maps import FIXED, IndexMap, Shape
from opdsl.distribution.spaces import space_of
from opdsl.graph.expressions import placed, snapshot
from opdsl.graph.handles import Handle, base_of, path_of, view, view_along
from opdsl.kernels.errors import InputError, OperandError, RangeError, ShapeError
from opdsl.language.basics import checked_axes, checked_axis, checked_shape, implements, ours

Ours = TypeVar("Ours", bound=Handle)


def remembered(x: Handle, name: Any, find: Callable[[Shape], IndexMap]) -> Any:
    """The view with this name, whose map is worked out once for each sort of array."""
    path = path_of(x)
    if (child := path.children.get(name)) is None:
        child = path.viewed(base_of(x)._node.sort, find(path.sort.space.shape))
        path.remember(name, child)
    return view_along(x, child)


def of_key(shape: Shape, key: tuple[Any, ...]) -> IndexMap:
    """For integers, slices, None and one `...`."""
    named = sum(part is not None and part is not ... for part in key)
    if named > len(shape):
        raise RangeError(f"too many indices: the array has {len(shape)} axes, the key {named}")
    if sum(part is ... for part in key) > 1:
        raise RangeError("an index can have only one ellipsis")
    lengths: list[int] = []
    axes: list[tuple[int, int, int]] = []
    for part in key if any(part is ... for part in key) else (*key, ...):
        if part is None:
            lengths.append(1)
        elif part is ... or isinstance(part, slice):
            for whole in [slice(None)] * (len(shape) - named) if part is ... else [part]:
                chosen = _range(shape[len(axes)], whole)
                axes.append((chosen.start, chosen.step, len(lengths)))
                lengths.append(len(chosen))
        else:
            axes.append((checked_index(part, shape[len(axes)]), 0, FIXED))
    return index_maps.index_map(tuple(lengths), axes)


def checked_index(index: Any, length: int) -> int:
    number = operator.index(index)
    if not -length <= number < length:
        raise RangeError(f"index {number} is outside an axis of {length} entries")
    return number % length


def along(x: Any, axis: int, part: slice | int) -> Any:
    """`x[:, ..., :, part]`, always as a view."""
    return view(x, of_key(x.shape, (*[slice(None)] * axis, part)))


@implements(np.reshape)
def reshape(a: Any, shape: Any, order: str = "C") -> Any:
    """A view where NumPy gives one, else a copy. One length may be -1."""
    x = ours(a)
    if order == "C" and type(shape) in (int, tuple):
        lengths = shape if type(shape) is tuple else (shape,)
        if all(type(n) is int for n in lengths) and (
            child := path_of(x).children.get(("reshape", lengths))
        ):
            return view_along(x, child)
    if order == "F":
        return transpose(reshape(transpose(x), checked_shape(shape, -1)[::-1]))
    if order not in ("C", "A"):
        raise InputError(f"order is 'C' or 'F', not {order!r}")
    path, name = path_of(x), ("reshape", checked_shape(shape, -1))
    if (child := path.children.get(name)) is None:
        child = path.reshaped(base_of(x)._node.sort, _completed(name[1], x.shape))
        if child is None:
            return reshape(snapshot(x), name[1])
        path.remember(name, child)
    return view_along(x, child)


@implements(np.ravel)
def ravel(a: Any, order: str = "C") -> Any:
    x = ours(a)
    x = transpose(x) if order == "F" else x
    return reshape(x if is_contiguous(x) else snapshot(x), -1)


def is_contiguous(x: Any) -> bool:
    """Whether NumPy's view would be."""
    return not x._path or index_maps.is_row_major(x.shape, x._path.strides)


def read_only(x: Ours) -> Ours:
    """The value of an array. It stands for a view of NumPy's, so a write to it must not be lost."""
    copy: Ours = snapshot(x)
    copy.__class__ = Handle.read_only_type
    return copy


def flat(x: Any) -> Any:
    """All entries in a line, to be read."""
    return x if x.ndim == 1 else reshape(x, -1)


@implements(np.transpose)
def transpose(a: Any, axes: Any = None) -> Any:
    x = ours(a)
    if axes is None:
        return remembered(x, "T", lambda shape: index_maps.permuted(shape, range(len(shape))[::-1]))
    order = checked_axes(tuple(axes), x.ndim)
    if len(order) != x.ndim:
        raise ShapeError(f"the axes {axes} do not match an array of dimension {x.ndim}")
    return remembered(x, ("T", order), lambda shape: index_maps.permuted(shape, order))


@implements(np.swapaxes)
def swapaxes(a: Any, axis1: int, axis2: int) -> Any:
    order = list(range(np.ndim(a)))
    first, second = checked_axis(axis1, len(order)), checked_axis(axis2, len(order))
    order[first], order[second] = second, first
    return transpose(a, order)


@implements(np.moveaxis)
def moveaxis(a: Any, source: Any, destination: Any) -> Any:
    moved, places = checked_axes(source, np.ndim(a)), checked_axes(destination, np.ndim(a))
    if len(moved) != len(places):
        raise InputError(f"the axes {source} and their places {destination} differ in number")
    order = [axis for axis in range(np.ndim(a)) if axis not in moved]
    for place, axis in sorted(zip(places, moved, strict=True)):
        order.insert(place, axis)
    return transpose(a, order)


@implements(np.flip)
def flip(m: Any, axis: Any = None) -> Any:
    x = ours(m)
    axes = checked_axes(axis, x.ndim)
    key = tuple([slice(None, None, -1 if k in axes else 1) for k in range(x.ndim)])
    return remembered(x, ("flip", axes), lambda shape: of_key(shape, key))


@implements(np.expand_dims)
def expand_dims(a: Any, axis: Any) -> Any:
    x = ours(a)
    ndim = x.ndim + np.size(axis)
    new, old = checked_axes(axis, ndim), iter(x.shape)
    return reshape(x, [1 if k in new else next(old) for k in range(ndim)])


@implements(np.squeeze)
def squeeze(a: Any, axis: Any = None) -> Any:
    x = ours(a)
    axes = (
        [k for k, n in enumerate(x.shape) if n == 1] if axis is None else checked_axes(axis, x.ndim)
    )
    if any(x.shape[k] != 1 for k in axes):
        raise ShapeError(f"axis {axis} of an array of shape {x.shape} cannot be squeezed out")
    return reshape(x, [n for k, n in enumerate(x.shape) if k not in axes])


@implements(np.broadcast_to)
def broadcast_to(array: Any, shape: Any) -> Any:
    """An expression, which takes no storage until it is needed whole."""
    x, lengths = ours(array), checked_shape(shape)
    space = x._node.space
    if len(lengths) >= x.ndim and not space.replicated:
        axis = space.axis + len(lengths) - x.ndim
        if lengths[axis] == space.layout.size:
            return placed(x, x._node.sort.on(space_of(space.layout, lengths, axis)))
    return placed(x, x._node.sort.on(space.resized(lengths)))


def _range(length: int, part: slice) -> range:
    try:
        return range(length)[part]
    except TypeError:
        raise OperandError(f"the bounds of a slice must be integers: {part}") from None
    except ValueError:
        raise InputError("the step of a slice cannot be 0") from None


def _completed(shape: Shape, old: Shape) -> Shape:
    size, given = math.prod(old), math.prod(n for n in shape if n != -1)
    if shape.count(-1) == 1 and given and not size % given:
        return tuple([size // given if n == -1 else n for n in shape])
    if -1 in shape or given != size:
        raise ShapeError(f"an array of shape {old} cannot be reshaped to {shape}")
    return shape
