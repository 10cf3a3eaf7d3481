"""Sorts and running sums. Along an axis that is not split they are NumPy's, on each rank's part."""

from typing import Any, NamedTuple

import numpy as np

from opdsl.distribution import layouts, spaces
from opdsl.distribution.redistribute import transfer
from opdsl.distribution.spaces import Space
from opdsl.graph import operations as op
from opdsl.graph.expressions import on_space, readable, remembered
from opdsl.graph.fusion import is_reproducible
from opdsl.graph.nodes import Routine, sort_of
from opdsl.graph.traces import trace_for
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError, ShapeError
from opdsl.kernels.fused.forms import INT64, DType
from opdsl.language import views
from opdsl.language.basics import (
    call,
    checked_axis,
    checked_dtype,
    counting,
    implements,
    into,
    number_or_array,
    ours,
    partitioned,
    unsplit,
)  # fmt: skip

_SAMPLES = 32  # from each rank, to choose the splitters of a sort


@implements(np.sort)
def sort(a: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Any:
    x, axis = along_one_axis(a, axis)
    if trace_for((x,)).captures:
        return take_along_axis(x, argsort(x, axis), axis)
    return remembered(_ordered, axis, x.dtype, _sort)(x)


@implements(np.argsort)
def argsort(a: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Any:
    """Always stable, so that it is the same on any number of ranks."""
    x, axis = along_one_axis(a, axis)
    return remembered(_ordered, axis, INT64, _argsort)(x)


@implements(np.partition)
def partition(a: Any, kth: Any, axis: Any = -1, kind: Any = None) -> Any:
    """Along the split axis of a vector on several ranks, it sorts."""
    x, axis = along_one_axis(a, axis)
    if trace_for((x,)).captures:
        return take_along_axis(x, argpartition(x, kth, axis), axis)
    return remembered(
        _ordered, axis, x.dtype, _Partition(np.partition, _checked(kth, x.shape[axis]))
    )(x)


@implements(np.argpartition)
def argpartition(a: Any, kth: Any, axis: Any = -1, kind: Any = None) -> Any:
    x, axis = along_one_axis(a, axis)
    return remembered(
        _ordered, axis, INT64, _Partition(np.argpartition, _checked(kth, x.shape[axis])), True
    )(x)


@implements(np.searchsorted)
def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    """If `a` is split, each entry of `v` is looked up by the rank where it belongs."""
    x, wanted = partitioned(ours(a, v)), ours(v, a)
    if x.ndim != 1:
        raise ShapeError(f"searchsorted needs a vector to search, not the shape {x.shape}")
    if side not in ("left", "right"):
        raise InputError(f"side is 'left' or 'right', not {side!r}")
    space, wanted = x._node.space, readable(wanted)
    routine = Routine("searchsorted", _search, (side, space))
    return number_or_array(call(routine, sort_of(wanted._node.space, INT64), x, wanted))


@implements(np.cumsum)
def cumsum(a: Any, axis: Any = None, dtype: Any = None, out: Any = None) -> Any:
    return into(out, accumulate(np.add, a, axis, dtype))


@implements(np.cumprod)
def cumprod(a: Any, axis: Any = None, dtype: Any = None, out: Any = None) -> Any:
    return into(out, accumulate(np.multiply, a, axis, dtype))


def accumulate(ufunc: np.ufunc, a: Any, axis: Any = 0, dtype: Any = None) -> Any:
    x, axis = along_one_axis(a, axis)
    return remembered(_accumulated, ufunc, axis, None if dtype is None else checked_dtype(dtype))(x)


def _accumulated(x: Any, ufunc: np.ufunc, axis: int, dtype: Any) -> Any:
    if dtype is None:
        dtype = op.supported(ufunc.accumulate(np.ones(1, x.dtype)).dtype)
    x = partitioned(on_space(x, x._node.space, checked_dtype(dtype)))
    space = x._node.space
    comm = None if space.is_whole or space.axis != axis else space.comm
    in_turn = is_reproducible.get() or ufunc is not np.add or x.dtype.kind == "b"
    adjoint = _Accumulating(ufunc, axis)
    routine = Routine(
        "accumulate",
        _accumulate,
        (ufunc, axis, comm, in_turn),
        strided=True,
        waits=not comm,
        adjoint=adjoint,
    )
    return call(routine, sort_of(space, x.dtype), x)


@implements(np.take_along_axis)
def take_along_axis(arr: Any, indices: Any, axis: Any = -1) -> Any:
    x, axis = along_one_axis(arr, axis)
    return x[along_axis(x, indices, axis)]


def along_axis(x: Any, indices: Any, axis: int) -> tuple[Any, ...]:
    """The key that has these indices for one axis, and counts along the others."""
    if np.ndim(indices) != x.ndim:
        raise ShapeError(f"indices of shape {np.shape(indices)} do not fit the shape {x.shape}")
    space, key = x._node.space, []
    for k, n in enumerate(x.shape):
        shape = tuple([n if j == k else 1 for j in range(x.ndim)])
        line = (
            spaces.line(space.for_operand(shape).layout)
            if n > 1 and k == space.axis
            else spaces.replicated(space.comm, (n,))
        )
        key.append(indices if k == axis else views.reshape(counting(line), shape))
    return tuple(key)


def along_one_axis(a: Any, axis: Any) -> tuple[Any, int]:
    x = ours(a)
    return (views.flat(x), 0) if axis is None else (x, checked_axis(axis, x.ndim))


def _checked(kth: Any, length: int) -> tuple[int, ...]:
    places = tuple(map(int, kth if type(kth) is not int and np.ndim(kth) else [kth.__index__()]))
    if not all(-length <= k < length for k in places):
        raise InputError(f"kth {kth} is outside an axis of {length} entries")
    return places


def _ordered(x: Any, axis: int, dtype: DType, local: Any, gives_places: bool = False) -> Any:
    space = x._node.space
    if x.ndim > 1 or space.replicated:
        x = unsplit(x, axis)
        space = x._node.space
    else:
        x = on_space(x, space := spaces.split(space.comm, space.shape))
    if space.is_whole or x.ndim > 1:
        return call(
            Routine("sort", local, (axis,), strided=True, waits=True), sort_of(space, dtype), x
        )
    routine = Routine("sort", _sample_sort, (space, gives_places or local is _argsort))
    return call(routine, sort_of(space, dtype), x)


def _sort(axis: int, part: Array, out: Array) -> None:
    out[...] = part
    out.sort(axis)


def _argsort(axis: int, part: Array, out: Array) -> None:
    """NumPy's unstable sort is several times faster, and as good where no two entries are equal."""
    out[...] = part.argsort(axis)
    ordered = np.moveaxis(np.take_along_axis(part, out, axis), axis, 0)
    if not (ordered[:-1] < ordered[1:]).all():
        out[...] = part.argsort(axis, "stable")


class _Partition(NamedTuple):
    function: Any
    kth: tuple[int, ...]

    def __call__(self, axis: int, part: Array, out: Array) -> None:
        out[...] = self.function(part, self.kth if self.kth[1:] else self.kth[0], axis)


def _sample_sort(space: Space, gives_places: bool, part: Array, out: Array) -> None:
    """Entries are ordered by value and then by place, so that equal ones are shared out too."""
    comm, order = space.comm, np.empty(len(part), np.int64)
    _argsort(0, part, order)
    values, places = part[order], order + space.layout.contiguous_start  # type: ignore[operator]
    chosen = np.linspace(0, len(part), min(len(part), _SAMPLES), endpoint=False).astype(int)
    samples = comm.collect((values[chosen], places[chosen]))
    sampled, their_places = map(np.concatenate, zip(*samples, strict=True))
    cuts = []
    for k in sampled.argsort(kind="stable")[np.arange(1, comm.size) * len(sampled) // comm.size]:
        low, high = (values.searchsorted(sampled[k], side) for side in ("left", "right"))
        cuts.append(low + places[low:high].searchsorted(their_places[k]))
    values = np.concatenate(comm.all_to_all(np.split(values, cuts)))
    if gives_places:
        places = np.concatenate(comm.all_to_all(np.split(places, cuts)))
    result = (
        places[values.argsort(kind="stable")] if gives_places else np.sort(values, kind="stable")
    )
    transfer(result, layouts.between(comm, comm.edges([len(result)])), out, space.layout)


def _search(side: Any, space: Space, part: Array, wanted: Array, out: Array) -> None:
    if space.is_whole:
        out[...] = part.searchsorted(wanted, side)
        return
    comm, wanted = space.comm, wanted.reshape(-1)
    lasts = comm.collect(part[-1:])
    holders = np.flatnonzero([len(last) for last in lasts])
    owners = holders[np.concatenate(lasts)[:-1].searchsorted(wanted, side)]
    order = owners.argsort(kind="stable")
    cuts = owners[order].searchsorted(np.arange(1, comm.size))
    asked = comm.all_to_all(np.split(wanted[order], cuts))
    answers = [space.layout.edges[comm.rank] + part.searchsorted(some, side) for some in asked]
    out.reshape(-1)[order] = np.concatenate(comm.all_to_all(answers))


def _accumulate(ufunc: Any, axis: int, comm: Any, in_turn: bool, part: Array, out: Array) -> None:
    """In turn, each rank goes on from the one before, and the bits are those of one rank."""
    part, out = (part.swapaxes(0, axis), out.swapaxes(0, axis)) if axis else (part, out)
    with np.errstate(all="ignore"):
        if comm is None or not in_turn:
            ufunc.accumulate(part, 0, out.dtype, out)
        if comm and not in_turn:
            last = out[-1:].sum(0).reshape(-1)
            out += comm.sum_before(last).reshape(out.shape[1:])
        carried = part[:0]
        for rank in range(comm.size if comm and in_turn else 0):
            if rank == comm.rank:
                running = ufunc.accumulate(np.concatenate([carried, part]), 0, out.dtype)
                out[...], carried = running[len(carried) :], running[-1:]
            carried = comm.broadcast(carried, rank)


class _Accumulating(NamedTuple):
    ufunc: np.ufunc
    axis: int

    def __call__(self, position: int, slope: Any, result: Any, x: Any) -> Any:
        if self.ufunc is not np.add:
            return None
        return views.flip(cumsum(views.flip(slope, self.axis), self.axis), self.axis)
