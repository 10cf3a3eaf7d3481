"""Ways to make a vector."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from opdsl.distribution import layouts
from opdsl.distribution.layouts import Layout
from opdsl.graph.expressions import Term, as_array, first_traced, on_layout, stored
from opdsl.kernels.buffer import Buffer
from opdsl.kernels.errors import InputError, OperandError, ShapeError
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.language.vectors import Vector, checked_dtype, checked_number
from opdsl.mpi.comm import Communicator, communicator
from opdsl.mpi.same_data import require_same

_LAYOUTS = {"split": layouts.split, "replicated": layouts.replicated}
_stored: Callable[[Buffer, Layout], Vector] = stored


def vector(
    data: Any, *, comm: Any = None, layout: str | Layout | None = None, dtype: Any = None
) -> Vector:
    """A copy of `data`, which is the same on every rank of `comm`. Collective.

    `layout` is "split" (the default), "replicated", or another vector's or matrix's layout.
    Integers become float64.
    """
    if isinstance(data, Vector):
        if comm is not None and communicator(comm) is not data.layout.comm:
            return vector(data.gather(), comm=comm, layout=layout, dtype=dtype)
        chosen = _layout(layout or data.layout, data.layout.comm, len(data))
        moved: Vector = on_layout(data, chosen)
        return moved.astype(data.dtype if dtype is None else dtype)
    if (traced := first_traced(data if type(data) in (list, tuple) else [data])) is not None:
        return traced._take_over(vector, data, comm, layout, dtype)  # type: ignore[no-any-return]
    group = _group(comm, layout)
    with group.together():
        array, natural = as_array(data)
        dtype = natural if dtype is None else checked_dtype(dtype)
        first_size, first_dtype = len(array), dtype
    first_size, first_dtype = group.broadcast((first_size, first_dtype))
    with group.together():
        if (len(array), dtype) != (first_size, first_dtype):
            raise ShapeError(
                f"od.vector got {first_size} entries of {first_dtype} on rank 0 but {len(array)} "
                f"of {dtype} on rank {group.rank}; to join the ranks' own parts use od.from_local"
            )
    require_same(group, **{"the vector": array})
    chosen = _layout(layout, group, len(array))
    return _stored(chosen.take(array, dtype), chosen)


def from_local(part: Any, *, comm: Any = None, layout: Layout | None = None) -> Vector:
    """A vector from each rank's own part: in rank order, or as `layout` places them. Collective."""
    group = _group(comm, layout)
    with group.together():
        array, dtype = as_array(part)
        if layout is not None and len(array) != layout.local_size:
            raise ShapeError(
                f"rank {group.rank} gave {len(array)} entries; its part has {layout.local_size}"
            )
    kinds = group.combine({(len(array) > 0, dtype)}, set.union)
    dtype = np.result_type(
        *([d for has_entries, d in kinds if has_entries] or [d for _, d in kinds])
    )
    layout = layout or layouts.between(group, group.edges([len(array)]))
    buffer = layout.allocate(dtype)
    buffer.array[:] = array
    return _stored(buffer, layout)


def zeros(
    size: int, *, comm: Any = None, layout: str | Layout | None = None, dtype: Any = FLOAT64
) -> Vector:
    """A vector of zeros, of which no rank makes more than its part."""
    try:
        size = operator.index(size)
    except TypeError:
        raise OperandError(f"the length of a vector is an integer, not {size!r}") from None
    if size < 0:
        raise InputError(f"the length of a vector cannot be {size}")
    return filled(chosen_layout(layout, comm, size), 0.0, checked_dtype(dtype))


def zeros_like(x: Any, dtype: Any = None) -> Vector:
    """Zeros with the length, layout and type of x."""
    return full_like(x, 0.0, dtype)


def ones_like(x: Any, dtype: Any = None) -> Vector:
    """Ones with the length, layout and type of x."""
    return full_like(x, 1.0, dtype)


def full_like(x: Any, value: float, dtype: Any = None) -> Vector:
    """`value` in every entry, with the length, layout and type of x."""
    if (traced := first_traced((x, value))) is not None:
        return traced._take_over(full_like, x, value, dtype)  # type: ignore[no-any-return]
    x = as_vector(x)
    dtype = x.dtype if dtype is None else checked_dtype(dtype)
    return filled(x.layout, checked_number(value), dtype)


def filled(layout: Layout, value: float, dtype: np.dtype[Any] = FLOAT64) -> Vector:
    buffer = layout.allocate(dtype)
    buffer.array.fill(value)
    return _stored(buffer, layout)


def concatenate(parts: Iterable[Any]) -> Vector:
    """One vector from several. Each part keeps its layout, so nothing moves between ranks, and
    the slice that covers a part is a view with that part's layout."""
    parts = list(parts)
    if not parts:
        raise InputError("concatenate needs at least one vector")
    parts = [vector(part) if _has_traced_entries(part) else part for part in parts]
    if (traced := first_traced(parts)) is not None:
        return traced._take_over(concatenate, parts)  # type: ignore[no-any-return]
    comms = [part._layout.comm for part in parts if isinstance(part, Term)]
    if any(comm is not comms[0] for comm in comms):
        raise ShapeError("vectors on different communicators cannot be concatenated")
    vectors = [as_vector(part, comms[0] if comms else None) for part in parts]
    layout = layouts.joined([part.layout for part in vectors])
    whole = _stored(layout.allocate(np.result_type(*(v.dtype for v in vectors))), layout)
    start = 0
    for part in vectors:
        whole[start : start + len(part)] = part
        start += len(part)
    return whole


def as_vector(data: Any, comm: Any = None) -> Vector:
    return data if isinstance(data, Vector) else vector(data, comm=comm)


def chosen_layout(layout: str | Layout | None, comm: Any, size: int) -> Layout:
    return _layout(layout, _group(comm, layout), size)


def _has_traced_entries(data: Any) -> bool:
    return type(data) in (list, tuple) and first_traced(data) is not None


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
