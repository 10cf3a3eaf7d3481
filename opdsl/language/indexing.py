"""`x[key]` and `x[key] = value`, for every kind of key."""

import math
import operator
from typing import Any

import numpy as np

from opdsl.distribution import index_maps, spaces
from opdsl.distribution.spaces import Space
from opdsl.graph import operations as op
from opdsl.graph import writes
from opdsl.graph.expressions import apply, as_numbers, operand, snapshot, spread
from opdsl.graph.handles import Handle, Symbol, base_of, is_array, path_of, view, view_along
from opdsl.graph.nodes import Routine, Style, number_sort
from opdsl.graph.pending import known
from opdsl.graph.shortcuts import namer
from opdsl.graph.traces import Plain, Scalar, current, evaluated, exclusive, trace_for
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.errors import InputError, KeyTypeError, OperandError, RangeError, ShapeError
from opdsl.kernels.fused.forms import BOOL, FLOAT64, INT64
from opdsl.language import gather_scatter, views
from opdsl.language.basics import call, checked_axis, counting, implements, into, ours
from opdsl.language.gather_scatter import flatnonzero, scatter, taken
from opdsl.language.views import flat, reshape

_ALL = slice(None)


def get(x: Any, key: Any) -> Any:
    if type(key) is int and (stored := _stored_line(x)):
        entries, index = stored.array, views.checked_index(key, len(stored.array))
        return entries.item(index) if x._node.sort.is_legacy else entries[index]
    if (indices := _line_of_indices(x, key)) is not None:
        return taken(x, indices, 0)
    path = path_of(x)
    name = namer()(key)
    if (child := path.children.get(name)) is not None:
        return view_along(x, child)
    parts = _parts(key, x)
    if not all(map(_is_basic, parts)):
        return _Selected(x, parts).read()
    if _is_entry(x, parts):
        return _item(x, parts)
    if name is None:
        return view(x, views.of_key(x.shape, _concrete(parts)))
    return views.remembered(x, name, lambda shape: views.of_key(shape, parts))


def put(x: Any, key: Any, value: Any, is_temporary: bool) -> None:
    if (
        type(key) is int
        and isinstance(value, float)
        and _stored_line(x)
        and x.dtype == FLOAT64
        and not x.is_read_only
    ):
        exclusive(x).array[views.checked_index(key, len(x))] = value
        return
    if (indices := _line_of_indices(x, key)) is not None:
        scatter(x, indices, value, 0)
        return
    parts = _parts(key, x)
    if not all(map(_is_basic, parts)):
        mask = parts[0] if len(parts) == 1 and getattr(parts[0], "dtype", None) == BOOL else None
        if mask is not None and mask.shape == x.shape and not np.ndim(known(value)):
            writes.assign(x, apply(op.WHERE, mask, _as_entry(x, value), x), True)
        else:
            _Selected(x, parts).write(value)
    elif _is_entry(x, parts):
        _put_item(x, parts, _as_entry(x, value))
    else:
        writes.assign(get(x, key), value, is_temporary)


def at(ufunc: np.ufunc, x: Any, key: Any, value: Any) -> None:
    """`ufunc.at`."""
    if (
        getattr(value, "dtype", None) is x.dtype
        and (indices := _line_of_indices(x, key)) is not None
    ):
        scatter(x, indices, value, 0, ufunc)
        return
    parts = _parts(key, x)
    if all(map(_is_basic, parts)):
        part = view(x, views.of_key(x.shape, _concrete(parts)))
        writes.assign(part, apply(op.for_ufunc(ufunc), part, value), True)
    else:
        _Selected(x, parts).write(value, ufunc)


@implements(np.take)
def take(a: Any, indices: Any, axis: Any = None, out: Any = None, mode: str = "raise") -> Any:
    x = ours(a, indices)
    x, axis = (flat(x), 0) if axis is None else (x, checked_axis(axis, x.ndim))
    if mode != "raise":
        if mode not in ("wrap", "clip"):
            raise InputError(f"mode is 'raise', 'wrap' or 'clip', not {mode!r}")
        indices = (
            np.remainder(indices, x.shape[axis])
            if mode == "wrap"
            else np.clip(indices, 0, x.shape[axis] - 1)
        )
    indices = indices.astype(INT64) if getattr(indices, "dtype", None) == BOOL else indices
    result = get(x, (*[_ALL] * axis, indices))
    return into(out, snapshot(result) if is_array(result) and not np.ndim(indices) else result)


@implements(np.nonzero)
def nonzero(a: Any) -> tuple[Any, ...]:
    x = ours(a)
    found = flatnonzero(x)
    if x.ndim < 2:
        return (found,)
    pairs = zip(index_maps.row_major(x.shape), x.shape, strict=True)
    return tuple([found // max(stride, 1) % max(n, 1) for stride, n in pairs])


class Flat:
    """`x.flat`: the entries in row-major order. What is assigned is repeated as often as needed."""

    def __init__(self, x: Any) -> None:
        self._x = x

    def __len__(self) -> int:
        return int(self._x.size)

    def __iter__(self) -> Any:
        return iter(flat(self._x))

    def __getitem__(self, key: Any) -> Any:
        found = flat(self._x)[key]
        return snapshot(found) if is_array(found) else found

    def __setitem__(self, key: Any, value: Any) -> None:
        x, line = self._x, flat(self._x)
        if np.ndim(value):
            if not np.size(value):
                return
            shape = np.shape(line[key])
            value = reshape(cycled(ours(value, x), math.prod(shape)), shape)
        line[key] = value
        if base_of(line) is not base_of(x):
            writes.assign(x, reshape(line, x.shape))


def cycled(x: Any, count: int) -> Any:
    """So many entries of x, starting again when it runs out."""
    if count <= x.size:
        return flat(x)[:count]
    return flat(x)[counting(x._node.space.resized((count,))) % x.size]


def typed(value: Any, x: Any) -> Any:
    """A number or an array, converted as storing it in x would."""
    return ours(value, x).astype(x.dtype, copy=False) if np.ndim(value) else _as_entry(x, value)


def _stored_line(x: Any) -> Any:
    """The storage of a plain vector that each rank has whole."""
    space, trace = x._node.space, current.trace
    if len(space.shape) != 1 or not space.is_whole or type(trace) is not Plain or not trace.limit:
        return None
    return evaluated(x) if type(x._home) is Buffer or x._home is trace else None


def _line_of_indices(x: Any, key: Any) -> Any:
    """The key checked, if it is a vector of integers."""
    holds_many = isinstance(key, Handle.array_type | np.ndarray)
    if holds_many and key.ndim == 1 and key.dtype.kind == "i" and x._node.space.shape:
        return _checked(key, len(x), x)
    return None


def _is_basic(part: Any) -> bool:
    return part is None or part is ... or type(part) in (int, slice) or isinstance(part, Symbol)


def _is_entry(x: Any, parts: tuple[Any, ...]) -> bool:
    return len(parts) == x.ndim and all(type(k) is int or isinstance(k, Symbol) for k in parts)


def _concrete(parts: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple([part.__index__() if hasattr(part, "_after") else part for part in parts])


def _parts(key: Any, x: Any) -> tuple[Any, ...]:
    return tuple([_part(part) for part in (key if type(key) is tuple else (key,))])


def _part(part: Any) -> Any:
    """Basic, or an array of integers or booleans."""
    if _is_basic(part):
        return part
    part = known(part)
    if not isinstance(part, Handle | np.ndarray | list | tuple | range | bool | np.bool_):
        try:
            return operator.index(part)
        except TypeError:
            raise KeyTypeError(
                f"an index is an integer, a slice, None, ..., a mask or an array of integers, "
                f"not {type(part).__name__}"
            ) from None
    array: Any = part if is_array(part) else as_numbers(part)
    if not array.size and isinstance(part, list | tuple):
        array = array.astype(INT64)
    if array.dtype.kind not in "biu":
        raise KeyTypeError(f"an array of indices holds integers or booleans, not {array.dtype}")
    return int(array) if not array.ndim and array.dtype != BOOL else array


def _as_entry(x: Any, value: Any) -> Any:
    """A number, converted as storing it would."""
    number = operand(value, trace_for((x, value)))
    if type(number) is not Scalar:
        if np.size(number) != 1:
            raise OperandError(
                f"one entry takes a real number, not an array of shape {np.shape(number)}"
            )
        return number if isinstance(number, Symbol) else _as_entry(x, number.item())
    if number.sort.dtype.kind == "c" and x.dtype.kind != "c":
        raise OperandError(f"one entry takes a real number, not {value!r}")
    with np.errstate(all="ignore"):
        return x.dtype.type(writes.checked(number, x._node.sort).value)


def _in_base(x: Any, index: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """The array that is no view, and the index in that."""
    if not x._path:
        return x, index
    if not x._path.steps:
        return x._base, index
    if not x._path.window or not all(type(i) is int for i in index):
        return snapshot(x), index
    checked = [views.checked_index(i, n) for i, n in zip(index, x.shape, strict=True)]
    inner = x._path.window.then(index_maps.entry(checked))
    return x._base, tuple([start for start, _, _ in inner.axes])


def _item(x: Any, index: tuple[Any, ...]) -> Any:
    """A Python number from a vector of the first release, else NumPy's scalar."""
    is_legacy, (x, index) = x._node.sort.is_legacy, _in_base(x, index)
    trace, space = trace_for((x, *index)), x._node.space
    if trace.captures:
        pairs = zip(_concrete(index), space.shape, strict=True)
        return trace.item(x, tuple([views.checked_index(i, n) for i, n in pairs]))
    routine = Routine("item", _read, (space, is_legacy), Style.GIVES)
    dtype = FLOAT64 if is_legacy and x.dtype.kind == "f" else x.dtype
    return call(routine, number_sort(dtype, is_legacy), x, *map(_scalar, index))


def _scalar(value: Any) -> Any:
    return operand(value, current.trace)


def _put_item(x: Any, index: tuple[Any, ...], value: Any) -> None:
    trace = trace_for((x, value, *index))
    if trace.captures or (x._path and not x._path.window):
        writes.assign(view(x, views.of_key(x.shape, _concrete(index))), value)
        return
    x, index = _in_base(x, _concrete(index) if x._path else index)
    routine = Routine("entry", _write, (x._node.space,), Style.CHANGES)
    writes.change(x, routine, *map(_scalar, (value, *index)))


def _local_index(space: Space, index: tuple[Any, ...]) -> tuple[tuple[int, ...] | None, int]:
    """Where this rank has an entry, if it does; and its index along the split axis."""
    checked = [views.checked_index(i, n) for i, n in zip(index, space.shape, strict=True)]
    if space.is_whole:
        return tuple(checked), 0
    along = checked[space.axis]
    checked[space.axis] = space.layout.position(along)
    return tuple(checked) if space.layout.holds(along) else None, along


def _read(space: Space, is_legacy: bool, part: Array, *index: Any) -> Any:
    local, along = _local_index(space, index)
    value = None if local is None else part.item(local) if is_legacy else part[local]
    return value if space.is_whole else space.comm.broadcast(value, space.layout.owner(along))


def _write(space: Space, value: Any, *rest: Any) -> None:
    if (local := _local_index(space, rest[:-1])[0]) is not None:
        rest[-1][local] = value


class _Selected:
    """A key with arrays in it. The basic parts give a view, in which the indexed axes are put side
    by side where NumPy puts the result's, and taken as one."""

    def __init__(self, x: Any, parts: tuple[Any, ...]) -> None:
        parts = _concrete(parts)
        widths = [_width(part) for part in parts]
        basic: list[Any] = []
        axes, arrays, produced = list[int](), list[Any](), 0
        are_indices, place = [], None
        for part, width in zip(parts, widths, strict=True):
            is_index = type(part) is int or not _is_basic(part)
            are_indices.append(is_index)
            place = produced if is_index and place is None else place
            if _is_basic(part):
                basic.append(part)
                produced += max(0, x.ndim - sum(widths)) if part is ... else not is_index
            else:
                basic += [_ALL] * width or [None]
                axes += range(produced, produced + max(width, 1))
                arrays.append(part)
                produced += max(width, 1)
        is_whole = all(part == _ALL or part is ... for part in basic) and len(axes) <= x.ndim
        part = x if is_whole else view(x, views.of_key(x.shape, tuple(basic)))
        first, count = are_indices.index(True), sum(are_indices)
        self._axis = axis = (place or 0) if all(are_indices[first : first + count]) else 0
        together = list(range(axis, axis + len(axes)))
        self._part = part if axes == together else views.moveaxis(part, axes, together)
        lengths = self._part.shape[axis : axis + len(axes)]
        self._before, self._after = self._part.shape[:axis], self._part.shape[axis + len(axes) :]
        self._merged = (*self._before, math.prod(lengths), *self._after)
        self._indices = _linear(arrays, lengths, x)

    def read(self) -> Any:
        part, indices = self._part, self._indices
        source = part if part.shape == self._merged else reshape(part, self._merged)
        result = taken(source, flat(indices), self._axis)
        return result if indices.ndim == 1 else snapshot(reshape(result, self._shape))

    def write(self, value: Any, ufunc: np.ufunc | None = None) -> None:
        part, indices = self._part, self._indices
        if ufunc and not np.can_cast(
            np.result_type(kind_of(value), part.dtype), part.dtype, "same_kind"
        ):
            raise OperandError(f"{ufunc.__name__}.at cannot write such values to {part.dtype}")
        if indices.ndim != 1 and np.ndim(known(value)):
            sort = part._node.sort.on(part._node.space.resized(self._shape))
            value = writes.as_value(value, sort, trace_for((part, value)))
            value = reshape(value, (*self._before, indices.size, *self._after))
        if part.shape == self._merged:
            scatter(part, flat(indices), value, self._axis, ufunc)
        else:
            copy = snapshot(reshape(part, self._merged))
            scatter(copy, flat(indices), value, self._axis, ufunc)
            writes.assign(part, reshape(copy, part.shape))

    @property
    def _shape(self) -> tuple[int, ...]:
        return (*self._before, *self._indices.shape, *self._after)


def kind_of(value: Any) -> Any:
    """What stands for an array or a number in `numpy.result_type`."""
    if hasattr(value := known(value), "dtype"):
        return value.dtype
    return value if np.isscalar(value) else np.asarray(value).dtype


def _width(part: Any) -> int:
    """How many axes of the array a part of a key takes."""
    if _is_basic(part):
        return int(part is not None and part is not ...)
    return part.ndim if part.dtype == BOOL else 1


def _linear(arrays: list[Any], lengths: tuple[int, ...], x: Any) -> Any:
    """The checked index into these axes taken as one."""
    total: Any = None
    for array in arrays:
        count = max(_width(array), 1)
        own, lengths = lengths[:count], lengths[count:]
        if array.dtype == BOOL:
            if (array.shape or (1,)) != own:
                raise RangeError(f"a mask of shape {array.shape} cannot index axes of shape {own}")
            index = flatnonzero(ours(array, x))
        else:
            index = _checked(array, own[0], x)
            if arrays[1:]:
                index = apply(op.WHERE, index < 0, index + own[0], index).astype(INT64)
        try:
            total = index if total is None else total * math.prod(own) + index
        except ShapeError as error:
            raise RangeError(f"the arrays of indices do not match: {error}") from None
    return total


def _checked(array: Any, length: int, x: Any) -> Any:
    if is_array(array):
        return gather_scatter.checked(array, length)
    if array.size and not -length <= (bad := array.min()) <= (bad := array.max()) < length:
        raise RangeError(f"index {bad} is outside an axis of {length} entries")
    return spread(array, spaces.replicated(x._node.space.comm, array.shape), False)
