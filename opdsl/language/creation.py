"""Ways to make an array."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from opdsl.distribution import layouts, spaces
from opdsl.distribution.index_maps import Shape
from opdsl.distribution.layouts import Layout
from opdsl.distribution.spaces import Space
from opdsl.graph.expressions import as_array, as_numbers, placed
from opdsl.graph.handles import Handle, Symbol, holding, stored
from opdsl.graph.nodes import sort_of
from opdsl.graph.operations import supported
from opdsl.kernels.errors import InputError, OperandError, ShapeError
from opdsl.kernels.fused.forms import BOOL, FLOAT32, FLOAT64, INT64, DType
from opdsl.language import basics, joining
from opdsl.language.basics import checked_axis, checked_dtype, checked_shape, implements, ours
from opdsl.language.vectors import Vector
from opdsl.mpi.comm import Communicator, communicator
from opdsl.mpi.same_data import require_same

_LAYOUTS = {"split": layouts.split, "replicated": layouts.replicated}
_LONGEST = "longest"


def array(
    data: Any,
    dtype: Any = None,
    *,
    split: Any = _LONGEST,
    comm: Any = None,
    copy: Any = True,
    ndmin: int = 0,
    order: Any = None,
) -> Vector:
    """A copy of `data`, of any shape, which is the same on every rank of `comm`. Collective.

    It is split along its longest axis, or along `split`; with `split=None` every rank has it all.
    """
    if basics.holds_ours(data):
        x = ours(data)
        if comm is not None and communicator(comm) is not x._node.space.comm:
            return array(x.gather(), dtype, split=split, comm=comm, ndmin=ndmin)
        space = x._node.space if split == _LONGEST else _space(x.shape, split, x._node.space.comm)
        sort = sort_of(space, x.dtype if dtype is None else checked_dtype(dtype))
        result: Vector = x if not copy and sort is x._node.sort else placed(x, sort)
    else:
        group = communicator(comm)
        with group.together():
            given = as_numbers(data)
            dtype = _natural(given) if dtype is None else checked_dtype(dtype)
        _agree(group, "array", given, dtype)
        space = _space(given.shape, split, group)
        result = holding(space.take(given, dtype), sort_of(space, dtype))
    if ndmin > result.ndim:
        return result.reshape((1,) * (ndmin - result.ndim) + result.shape)
    return result


def asarray(data: Any, dtype: Any = None, order: Any = None, *, copy: Any = None) -> Vector:
    """One of our arrays as it is, if its type fits; else `array(data)`."""
    if isinstance(data, Vector) and not copy and (dtype is None or dtype == data.dtype):
        return data
    return array(data, dtype)


def vector(
    data: Any, *, comm: Any = None, layout: str | Layout | None = None, dtype: Any = None
) -> Vector:
    """A copy of one-dimensional `data`, which is the same on every rank of `comm`. Collective.

    `layout` is "split" (the default), "replicated", or another vector's or matrix's layout.
    Integers become float64.
    """
    if isinstance(data, Symbol) or (isinstance(data, Vector) and data.ndim != 1):
        raise ShapeError(f"a vector needs one-dimensional data, not the shape {np.shape(data)}")  # type: ignore[arg-type]
    if isinstance(data, Vector):
        if comm is not None and communicator(comm) is not data.layout.comm:
            return vector(data.gather(), comm=comm, layout=layout, dtype=dtype)
        chosen = _layout(layout or data.layout, data.layout.comm, len(data))
        natural = FLOAT64 if data.dtype.kind == "i" else data.dtype
        sort = sort_of(spaces.line(chosen), _real(natural if dtype is None else dtype), True)
        return placed(data, sort).copy()  # type: ignore[no-any-return]
    if type(data) in (list, tuple) and any(isinstance(item, Symbol) for item in data):
        if any(np.ndim(number) for number in data):
            raise ShapeError("od.vector takes numbers; to join vectors use od.concatenate")
        sort = sort_of(spaces.line(chosen_layout(layout, comm, len(data))), FLOAT64, True)
        return basics.of_numbers(sort, range(len(data)), data).astype(dtype or FLOAT64)  # type: ignore[no-any-return]
    group = _group(comm, layout)
    with group.together():
        given, natural = as_array(data)
        dtype = natural if dtype is None else _real(dtype)
    _agree(group, "vector", given, dtype)
    chosen = _layout(layout, group, len(given))
    return stored(chosen.take(given, dtype), chosen)  # type: ignore[no-any-return]


def from_local(
    part: Any, *, comm: Any = None, layout: Layout | None = None, split: int | None = None
) -> Vector:
    """A vector from each rank's own part: in rank order, or as `layout` places them. Collective.

    With `split`, an array of any shape and type, whose parts are joined along that axis.
    """
    group = _group(comm, layout)
    with group.together():
        given, dtype = as_array(part) if split is None else (as_numbers(part), FLOAT64)
        axis, dtype = (
            (0, dtype) if split is None else (checked_axis(split, given.ndim), _natural(given))
        )
        if layout is not None and given.shape[axis] != layout.local_size:
            raise ShapeError(
                f"rank {group.rank} gave {given.shape[axis]} entries; "
                f"its part has {layout.local_size}"
            )
    others = (*given.shape[:axis], *given.shape[axis + 1 :])
    kinds = group.combine({(given.size > 0, dtype, others)}, set.union)
    if len({shape for *_, shape in kinds}) > 1:
        raise ShapeError(
            f"the ranks' parts differ on other axes than {axis}: {sorted({s for *_, s in kinds})}"
        )
    dtype = np.result_type(
        *([d for has_entries, d, _ in kinds if has_entries] or [d for _, d, _ in kinds])
    )
    layout = layout or layouts.between(group, group.edges([given.shape[axis]]))
    space = spaces.space_of(layout, (*others[:axis], layout.size, *others[axis:]), axis)
    buffer = space.allocate(dtype)
    buffer.array.reshape(given.shape)[...] = given
    return holding(buffer, sort_of(space, dtype, split is None))  # type: ignore[no-any-return]


def zeros(
    size: Any = None,
    dtype: Any = FLOAT64,
    order: Any = None,
    *,
    shape: Any = None,
    comm: Any = None,
    layout: str | Layout | None = None,
    split: Any = _LONGEST,
) -> Vector:
    """Zeros of this length or shape, of which no rank makes more than its part."""
    size = shape if size is None else size
    shape = checked_shape(size)
    is_legacy = split == _LONGEST and not isinstance(size, tuple | list)
    if layout is not None and len(shape) == 1:
        space = spaces.line(chosen_layout(layout, comm, shape[0]))
    else:
        space = _space(shape, None if layout == "replicated" else split, communicator(comm))
    return basics.filled(sort_of(space, checked_dtype(dtype), is_legacy), 0)  # type: ignore[no-any-return]


def full(
    shape: Any,
    fill_value: Any,
    dtype: Any = None,
    order: Any = None,
    *,
    comm: Any = None,
    split: Any = _LONGEST,
) -> Vector:
    if dtype is None:
        dtype = (
            fill_value._node.dtype
            if isinstance(fill_value, Handle)
            else _natural(as_numbers(fill_value))
        )
    space = _space(checked_shape(shape), split, communicator(comm))
    return basics.filled(sort_of(space, checked_dtype(dtype)), fill_value)  # type: ignore[no-any-return]


def ones(
    shape: Any, dtype: Any = FLOAT64, order: Any = None, *, comm: Any = None, split: Any = _LONGEST
) -> Vector:
    return full(shape, 1, dtype or FLOAT64, comm=comm, split=split)


def empty(
    shape: Any, dtype: Any = FLOAT64, order: Any = None, *, comm: Any = None, split: Any = _LONGEST
) -> Vector:
    """Zeros: every rank must see the same entries."""
    return full(shape, 0, dtype or FLOAT64, comm=comm, split=split)


@implements(np.zeros_like, np.empty_like)
def zeros_like(x: Any, dtype: Any = None, order: Any = None, *, shape: Any = None) -> Vector:
    """Zeros with the shape, layout and type of x."""
    return full_like(x, 0, dtype, shape=shape)


empty_like = zeros_like


@implements(np.ones_like)
def ones_like(x: Any, dtype: Any = None, order: Any = None, *, shape: Any = None) -> Vector:
    """Ones with the shape, layout and type of x."""
    return full_like(x, 1, dtype, shape=shape)


@implements(np.full_like)
def full_like(
    x: Any,
    value: Any = None,
    dtype: Any = None,
    order: Any = None,
    *,
    shape: Any = None,
    fill_value: Any = None,
) -> Vector:
    """`value` in every entry, with the shape, layout and type of x."""
    value = fill_value if value is None else value
    if isinstance(value, str) or value is None:
        raise OperandError(f"one entry takes a real number, not {value!r}")
    if not isinstance(x, Vector):
        x = vector(x) if np.ndim(x) == 1 and np.isrealobj(x) else array(x)
    sort = x._node.sort
    if dtype is not None or shape is not None:
        space = sort.space if shape is None else sort.space.resized(checked_shape(shape))
        sort = sort.on(space, sort.dtype if dtype is None else checked_dtype(dtype))
    return basics.filled(sort, value, x)  # type: ignore[no-any-return]


@implements(np.copy)
def copy(a: Any, order: Any = None) -> Vector:
    return a.copy() if isinstance(a, Vector) else array(a)


def arange(
    start: Any, stop: Any = None, step: Any = 1, dtype: Any = None, *, comm: Any = None
) -> Vector:
    start, stop = (0, start) if stop is None else (start, stop)
    start, stop, step = (basics.concrete(number) for number in (start, stop, step))
    if not step:
        raise InputError("the step of a range cannot be 0")
    are_ints = type(start) is type(stop) is type(step) is int
    natural = INT64 if are_ints else np.result_type(start, stop, step, INT64)
    is_whole = natural.kind == "i"
    count = len(range(start, stop, step)) if is_whole else max(0, math.ceil((stop - start) / step))
    if is_whole and dtype is None:
        return basics.counting(spaces.split(communicator(comm), (count,)), start, step)  # type: ignore[no-any-return]
    counts = basics.counting(spaces.split(communicator(comm), (count,)))
    is_plain = is_whole and (start, step) == (0, 1)
    result = counts if is_plain else start + counts * ((start + step) - start)
    return placed(result, result._node.sort.on(result._node.space, checked_dtype(dtype or natural)))  # type: ignore[no-any-return]


def linspace(
    start: Any,
    stop: Any,
    num: int = 50,
    endpoint: bool = True,
    retstep: bool = False,
    dtype: Any = None,
    *,
    comm: Any = None,
) -> Any:
    (count,) = checked_shape(num)
    start, stop = (np.asarray(x) if type(x) in (list, tuple) else x for x in (start, stop))
    steps = count - bool(endpoint)
    counts = basics.counting(spaces.split(communicator(comm), (count,)))
    counts = counts.reshape((count,) + (1,) * max(np.ndim(start), np.ndim(stop))).astype(FLOAT64)
    step = (stop - start) / steps if steps > 0 else math.nan
    result = counts * (step if steps > 0 else 0.0) + start
    if endpoint and count > 1:
        result[-1] = stop
    if dtype is not None:
        result = (np.floor(result) if np.dtype(dtype).kind == "i" else result).astype(dtype)
    return (result, step) if retstep else result


def eye(
    N: int, M: int | None = None, k: int = 0, dtype: Any = FLOAT64, *, comm: Any = None
) -> Vector:
    shape = checked_shape((N, N if M is None else M))
    rows, columns = positions(spaces.split(communicator(comm), shape))
    return (rows + k == columns).astype(dtype or FLOAT64)  # type: ignore[no-any-return]


def positions(space: Space) -> list[Any]:
    """For each axis its indices, shaped to be broadcast to this space with no message."""
    found = []
    for axis, n in enumerate(space.shape):
        layout = space.layout if axis == space.axis else layouts.replicated(space.comm, n)
        counts = basics.counting(spaces.line(layout))
        found.append(counts.reshape((n,) + (1,) * (len(space.shape) - axis - 1)))
    return found


def filled(layout: Layout, value: float, dtype: DType = FLOAT64) -> Vector:
    return basics.filled(sort_of(spaces.line(layout), dtype, True), value)  # type: ignore[no-any-return]


def concatenate(
    parts: Iterable[Any], axis: Any = 0, out: Any = None, *, dtype: Any = None
) -> Vector:
    """One array from several. Vectors each keep their layout, so nothing moves between ranks, and
    the slice that covers a part is a view with that part's layout."""
    return joining.concatenate(parts, axis, out, dtype=dtype)  # type: ignore[no-any-return]


def as_vector(data: Any, comm: Any = None) -> Vector:
    return data if isinstance(data, Vector) else vector(data, comm=comm)


def chosen_layout(layout: str | Layout | None, comm: Any, size: int) -> Layout:
    return _layout(layout, _group(comm, layout), size)


def _natural(given: Any) -> DType:
    if given.dtype.itemsize > 16 or given.dtype == np.longdouble != FLOAT64:
        checked_dtype(given.dtype)
    if given.dtype == np.uint64 and given.size and given.max() >= 2**63:
        raise OperandError(f"an array holds integers up to int64, not {given.max()}")
    return supported(given.dtype)


def _real(dtype: Any) -> DType:
    try:
        if (found := np.dtype(dtype)) in (FLOAT64, FLOAT32, BOOL):
            return checked_dtype(found)
    except TypeError:
        pass
    raise OperandError(f"a vector holds float64, float32 or bool, not {dtype!r}; use od.array")


def _agree(group: Communicator, name: str, given: Any, dtype: DType) -> None:
    own = f"{len(given) if given.ndim == 1 else given.shape} entries of {dtype}"
    if found := group.dissent(own):
        raise ShapeError(
            f"od.{name} got {found[0]} on rank 0 but {found[2].replace(' entries', '')} on rank "
            f"{found[1]}; to join the ranks' own parts use od.from_local"
        )
    require_same(group, **{f"the {name}": given})


def _space(shape: Shape, split: Any, group: Communicator) -> Space:
    if split is None:
        return spaces.replicated(group, shape)
    return spaces.split(
        group, shape, None if split == _LONGEST else checked_axis(split, len(shape))
    )


def _group(comm: Any, layout: str | Layout | None) -> Communicator:
    return layout.comm if comm is None and isinstance(layout, Layout) else communicator(comm)


def _layout(layout: str | Layout | None, group: Communicator, size: int) -> Layout:
    if isinstance(layout, Layout):
        if layout.size != size or layout.comm is not group:
            raise ShapeError(f"{size} entries on {group} do not fit {layout}")
        return layout
    if layout is not None and not (isinstance(layout, str) and layout in _LAYOUTS):
        raise InputError(f"layout is 'split', 'replicated' or a vector's .layout, not {layout!r}")
    return _LAYOUTS[layout or "split"](group, size)
