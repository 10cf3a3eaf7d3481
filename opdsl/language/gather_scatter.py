"""Reading and writing along one axis by a vector of indices. Under MPI each rank asks the owners
for the entries that it names, by a plan that is kept for as long as the indices are."""

from typing import Any, NamedTuple

import numpy as np

from opdsl.distribution import layouts, spaces
from opdsl.distribution.layouts import Layout
from opdsl.distribution.spaces import Space
from opdsl.graph import writes
from opdsl.graph.expressions import lying, on_space, readable, remembered, snapshot
from opdsl.graph.handles import holding, is_array
from opdsl.graph.nodes import Routine, Step, Style, sort_of
from opdsl.graph.traces import current, evaluated, local_part, trace_for
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.errors import RangeError
from opdsl.kernels.fused.forms import BOOL, FLOAT64, INT64
from opdsl.kernels.runtime.launch import Kernel
from opdsl.language.basics import call, counting, filled, implements, ours, partitioned, with_axis
from opdsl.language.views import flat
from opdsl.mpi.comm import Communicator


def checked(indices: Any, length: int) -> Any:
    """The same indices, once all are known to lie within an axis. Collective."""
    space, home = indices._node.space, indices._home
    if type(home) is Buffer and space.is_whole and not current.trace.repeats:
        _check(length, space, home)
        return indices
    routine = Routine("index check", _check, (length, space), Style.STORAGE)
    return call(routine, indices._node.sort, readable(indices))


def extremes(indices: Any) -> tuple[int, int]:
    """The least and the largest, which are kept for as long as the indices are. Collective."""
    stored = evaluated(readable(indices), "a result whose length depends on the entries")
    return _ends(indices._node.space, stored)


def taken(x: Any, indices: Any, axis: int) -> Any:
    """`x.take(indices, axis)`, for a checked vector of indices."""
    return remembered(_taken, axis)(x, indices)


def _taken(x: Any, indices: Any, axis: int) -> Any:
    space, sort, count = x._node.space, x._node.sort, len(indices)
    if not space.replicated and space.axis != axis:
        indices = lying(indices, spaces.replicated(space.comm, (count,)))
        x, result = readable(x), with_axis(space, axis, (count,))
    else:
        own = indices._node.space
        if not space.replicated and own.replicated:
            own = spaces.split(space.comm, (count,))
        x, indices = partitioned(x), lying(indices, own)
        shape = (*x.shape[:axis], count, *x.shape[axis + 1 :])
        result = spaces.space_of(own.layout, shape, axis)
        if not x._node.space.is_whole:
            routine = Routine(
                "take", _fetch, (axis, x._node.space, result), Style.STORAGE, adjoint=_Taking(axis)
            )
            return call(routine, sort.on(result), x, indices)
    if x.ndim > 1:
        routine = Routine("take", _take, (axis,), strided=True, waits=True, adjoint=_Taking(axis))
        return call(routine, sort.on(result), x, indices)
    trace = trace_for((x, indices))
    arguments = trace.enter(x), trace.enter(indices)
    return trace.array(trace.graph.node(Step.TAKE, arguments, None, sort.on(result)))


def scatter(x: Any, indices: Any, values: Any, axis: int, ufunc: np.ufunc | None = None) -> None:
    """`x[indices] = values` along an axis, or `ufunc.at`, in the order of the checked indices."""
    space, count = x._node.space, len(indices)
    shape, adjoint = (*x.shape[:axis], count, *x.shape[axis + 1 :]), _Scattering(axis, ufunc)
    is_sent = not space.is_whole and space.axis == axis
    if is_sent and not space.layout.is_partition:
        scatter(copy := snapshot(partitioned(x)), indices, values, axis, ufunc)
        writes.assign(x, copy)
        return
    if is_sent:
        indices = partitioned(indices)
        if indices._node.space.replicated:
            indices = on_space(indices, spaces.split(space.comm, (count,)))
        own = spaces.space_of(indices.layout, shape, axis)
        leading = axis, ufunc, space.layout
        routine = Routine("scatter", _send, leading, Style.CHANGES, adjoint=adjoint, buffers=(1,))
    else:
        indices = lying(indices, spaces.replicated(space.comm, (count,)))
        own = (
            spaces.replicated(space.comm, shape)
            if space.is_whole
            else with_axis(space, axis, (count,))
        )
        routine = Routine("scatter", _put, (axis, ufunc), Style.CHANGES, adjoint=adjoint)
    if is_array(values) and values.shape == shape and values.dtype == x.dtype:
        values = lying(values, own)
    else:
        values = writes.as_value(values, x._node.sort.on(own), trace_for((x, indices, values)))
    writes.change(x, routine, indices, values)


@implements(np.flatnonzero)
def flatnonzero(a: Any) -> Any:
    x = ours(a)
    mask = partitioned(flat(x if x.dtype == BOOL else x != 0))
    space = mask._node.space
    found = np.flatnonzero(local_part(mask, True, "a result whose length depends on the entries"))
    if space.is_whole:
        own = result = space.resized(found.shape)
    else:
        found += space.layout.contiguous_start
        own = spaces.line(layouts.between(space.comm, space.comm.edges([len(found)])))
        result = space.resized(own.shape)
    return on_space(holding(Buffer(found.copy()), sort_of(own, INT64)), result)


class _Taking(NamedTuple):
    axis: int

    def __call__(self, position: int, slope: Any, result: Any, x: Any, indices: Any) -> Any:
        total = filled(x._node.sort, 0.0, slope)
        scatter(total, indices, slope, self.axis, np.add)
        return total


TAKING = _Taking(0)


class _Scattering(NamedTuple):
    axis: int
    ufunc: np.ufunc | None

    def __call__(self, position: int, slope: Any, result: Any, *operands: Any) -> Any:
        x, indices, _ = operands
        if self.ufunc not in (None, np.add, np.subtract):
            return None
        if position == 0:
            if self.ufunc is None:
                scatter(slope := snapshot(slope), indices, 0.0, self.axis)
            return slope
        part = taken(slope, indices, self.axis)
        if self.ufunc is not None:
            return part if self.ufunc is np.add else -part
        turns = counting(indices._node.space)  # of repeated indices, the last one counts
        last = filled(sort_of(x._node.space.resized((x.shape[self.axis],)), INT64), 0, slope)
        scatter(last, indices, turns, 0)
        counts = taken(last, indices, 0) == turns
        return part * counts.reshape(-1, *[1] * (x.ndim - self.axis - 1))


class _Plan(NamedTuple):
    """`order` groups this rank's indices by their owners. `asked` has what each rank names here."""

    order: Array
    edges: list[int]
    asked: list[Array]


def _noted(buffer: Buffer, key: Any, comm: Communicator | None) -> Any:
    """What was worked out from a buffer, if every rank still has that."""
    if buffer.notes is None:
        buffer.notes = {}
    found = buffer.notes.get(key)
    if comm:
        lacks = np.array([float(found is None)])
        comm.vote(lacks)
        return None if lacks[0] else found
    return found


def _ends(space: Space, indices: Buffer) -> tuple[int, int]:
    comm = None if space.is_whole else space.comm
    if (ends := _noted(indices, "ends", comm)) is None:
        own = indices.array
        ends = (int(own.min()), int(own.max())) if len(own) else (0, -1)
        if comm:
            ends = comm.combine(ends, lambda a, b: (min(a[0], b[0]), max(a[1], b[1])))
        indices.notes["ends"] = ends
    return ends[0], ends[1]


def _check(length: int, space: Space, indices: Buffer) -> Buffer:
    ends = _ends(space, indices)
    if space.size and not (-length <= ends[0] and ends[1] < length):
        bad = ends[0] if ends[0] < -length else ends[1]
        raise RangeError(f"index {bad} is outside an axis of {length} entries")
    return indices


def _plan(layout: Layout, indices: Buffer) -> _Plan:
    comm = layout.comm
    if (plan := _noted(indices, layout, comm)) is None:
        wanted = indices.array.astype(np.int64) % max(layout.size, 1)
        owners = np.searchsorted(layout.edges, wanted, "right") - 1
        order = np.argsort(owners, kind="stable")
        edges = np.searchsorted(owners[order], np.arange(comm.size + 1))
        asked = comm.all_to_all(np.split((wanted - layout.edges[owners])[order], edges[1:-1]))
        plan = indices.notes[layout] = _Plan(order, edges.tolist(), asked)
    return plan  # type: ignore[no-any-return]


def _swapped(comm: Communicator, parcels: list[Array], inboxes: list[Array]) -> None:
    """All are contiguous, and have the indexed axis first."""
    inboxes[comm.rank][...] = parcels[comm.rank]
    sent, received = (
        [(peer, array.reshape(-1)) for peer, array in enumerate(arrays) if peer != comm.rank]
        for arrays in (parcels, inboxes)
    )
    comm.swap(sent, received)


def _fetch(axis: int, space: Space, result: Space, x: Buffer, indices: Buffer) -> Buffer:
    order, edges, asked = _plan(space.layout, indices)
    rows = np.moveaxis(x.array.reshape(space.local_shape), axis, 0)
    arrived = np.empty((len(order), *rows.shape[1:]), rows.dtype)
    parcels = [np.ascontiguousarray(rows[some]) for some in asked]
    _swapped(space.comm, parcels, np.split(arrived, edges[1:-1]))
    out = result.allocate(rows.dtype)
    np.moveaxis(out.array.reshape(result.local_shape), axis, 0)[order] = arrived
    return out


def _send(
    axis: int, ufunc: Any, layout: Layout, indices: Buffer, values: Array, out: Array
) -> None:
    order, edges, asked = _plan(layout, indices)
    rows = np.ascontiguousarray(np.moveaxis(values, axis, 0)[order])
    inboxes = [np.empty((len(some), *rows.shape[1:]), rows.dtype) for some in asked]
    _swapped(layout.comm, np.split(rows, edges[1:-1]), inboxes)
    for some, inbox in zip(asked, inboxes, strict=True):
        _put(0, ufunc, some, inbox, np.moveaxis(out, axis, 0))


def _take(axis: int, x: Array, indices: Array, out: Array) -> None:
    if out.size:
        x.take(indices, axis, out, "wrap")


def _put(axis: int, ufunc: Any, indices: Array, values: Array, out: Array) -> None:
    key = (*[slice(None)] * axis, indices)
    if ufunc is None:
        out[key] = values  # type: ignore[index]
    elif ufunc is np.add and out.ndim == 1 and out.dtype == FLOAT64:
        add_at(indices, values, out)
    else:
        with np.errstate(all="ignore"):
            ufunc.at(out, key, values)


@Kernel
def add_at(indices: Array, values: Array, out: Array) -> None:
    length = len(out)
    for k in range(np.uint64(len(indices))):
        index = np.int64(indices[k])
        out[np.uint64(min(max(0, index + length * (index < 0)), length - 1))] += values[k]  # type: ignore[arg-type]
