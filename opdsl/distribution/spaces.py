"""The shape of an array with its place on the ranks, and where a loop finds its entries."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from opdsl.distribution import index_maps, layouts
from opdsl.distribution.index_maps import FIXED, IndexMap, Shape
from opdsl.distribution.layouts import Layout
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.errors import ShapeError
from opdsl.kernels.fused.drivers import EXACT
from opdsl.kernels.fused.forms import DType
from opdsl.kernels.runtime.pools import Pool, pool_for, taker
from opdsl.mpi.comm import Communicator

# With room for a halo around its rows, a rank need not copy them for a stencil.
_HALO_ROWS, _MANY_ROWS = 2, 32


class Space:
    """An array is dealt along `axis` as a vector of that `layout` is. A rank stores its part in
    row-major order. Equal spaces are one object."""

    def __init__(self, layout: Layout, shape: Shape, axis: int) -> None:
        self.layout, self.shape, self.axis, self.comm = layout, shape, axis, layout.comm
        self.replicated, self.is_whole = layout.replicated, layout.is_whole
        self.local_shape = (*shape[:axis], layout.local_size, *shape[axis + 1 :])[: len(shape)]
        self.size, self.local_size = math.prod(shape), math.prod(self.local_shape)
        self.sorts: dict[Any, Any] = {}
        self._pools: dict[DType, Pool] = {}

    @functools.cached_property
    def runs(self) -> Array:
        """For `drivers.reducing`. A lane takes several entries of each index along the axis, so
        where ranks are not cut at block edges, a block is one index."""
        runs: Array = self.layout.runs.copy()
        if self.size != self.layout.size:
            runs[runs[:, 2] == EXACT, 2] = 1
        return runs

    def is_like(self, other: "Space") -> bool:
        """Whether storage for one serves for the other, as on one rank it does for any of a
        shape."""
        is_serial = self.comm is other.comm and self.comm.size == 1
        return self is other or (is_serial and self.shape == other.shape)

    def pool(self, dtype: DType) -> Pool:
        if (pool := self._pools.get(dtype)) is None:
            has_rows = not self.is_whole and not self.axis and self.layout.local_size > _MANY_ROWS
            margin = _HALO_ROWS * math.prod(self.shape[1:]) if has_rows and self.shape[1:] else 0
            pool = self._pools[dtype] = pool_for(self.local_size, dtype, margin)
        return pool

    def allocate(self, dtype: DType) -> Buffer:
        return taker()(self.pool(dtype))

    def take(self, whole: Array, dtype: DType) -> Buffer:
        """A copy of this rank's part of a whole array."""
        if len(self.shape) == 1 and not self.is_whole:
            return self.layout.take(whole, dtype)
        buffer = self.allocate(dtype)
        chosen = (
            () if self.is_whole else (*[slice(None)] * self.axis, compact(self.layout.indices()))
        )
        buffer.array.reshape(self.local_shape)[...] = whole[chosen]
        return buffer

    def view(self, where: IndexMap) -> "Space":
        """Entries stay on their ranks. Without the axis that is dealt, all ranks have all."""
        if not self.shape or (axis := where.axes[self.axis][2]) == FIXED:
            return replicated(self.comm, where.shape)
        return space_of(self.layout.sliced(where.along(self.axis))[0], where.shape, axis)

    def for_operand(self, shape: Shape) -> "Space":
        """Where an array of this shape would lie, to be broadcast here with no message."""
        axis = self.axis - (len(self.shape) - len(shape))
        if not shape or axis < 0 or shape[axis] != self.shape[self.axis]:
            return replicated(self.comm, shape)
        return space_of(self.layout, shape, axis)

    def resized(self, shape: Shape) -> "Space":
        """The default for a new array of this kind."""
        return (replicated if self.replicated else split)(self.comm, shape)


def space_of(layout: Layout, shape: Shape, axis: int = 0) -> Space:
    if (space := layout.spaces.get((shape, axis))) is None:
        if layout.replicated and len(shape) > 1:
            own = layouts.replicated(layout.comm, max(shape))
            if own is not layout or axis != _longest(shape):
                return layout.spaces.setdefault(  # type: ignore[no-any-return]
                    (shape, axis), space_of(own, shape, _longest(shape))
                )
        space = layout.spaces.setdefault((shape, axis), Space(layout, shape, axis))
    return space  # type: ignore[no-any-return]


def line(layout: Layout) -> Space:
    return layout.spaces.get(None) or layout.spaces.setdefault(  # type: ignore[no-any-return]
        None, space_of(layout, (layout.size,))
    )


@functools.lru_cache(maxsize=1024)
def split(comm: Communicator, shape: Shape, axis: int | None = None) -> Space:
    if not shape:
        return replicated(comm, shape)
    axis = _longest(shape) if axis is None else axis
    return space_of(layouts.split(comm, shape[axis]), shape, axis)


@functools.lru_cache(maxsize=1024)
def replicated(comm: Communicator, shape: Shape) -> Space:
    return space_of(layouts.replicated(comm, max(shape, default=1)), shape, _longest(shape))


def common(spaces: Sequence[Space]) -> Space:
    """That of an elementwise result: dealt as the first of the largest operands that are split."""
    first = spaces[0]
    if all(space is first for space in spaces):
        return first
    shape = first.shape
    for space in spaces[1:]:
        check_communicators(first, space)
        try:
            shape = shape if shape == space.shape else np.broadcast_shapes(shape, space.shape)
        except ValueError:
            raise mismatch(shape, space.shape) from None
    for space in sorted(spaces, key=lambda space: -space.size):
        axis = space.axis + len(shape) - len(space.shape)
        if not space.replicated and shape[axis] == space.layout.size:
            return space_of(space.layout, shape, axis)
    whole = [space for space in spaces if space.shape == shape]
    return whole[0] if whole else replicated(first.comm, shape)


def check_communicators(space: Space, other: Space) -> None:
    if space.comm is not other.comm:
        raise ShapeError(
            f"vectors on different communicators ({space.comm}, {other.comm}) cannot be combined"
        )


def mismatch(shape: Shape, other: Shape) -> ShapeError:
    if len(shape) == len(other) == 1:
        return ShapeError(f"vectors of {shape[0]} and {other[0]} entries cannot be combined")
    return ShapeError(f"arrays of shape {shape} and shape {other} cannot be broadcast together")


class Location(NamedTuple):
    """In entries of a rank's part."""

    offset: int
    strides: tuple[int, ...]


@functools.lru_cache(maxsize=4096)
def locate(stored: Space, where: IndexMap, loop: Space) -> Location | None:
    """Where a loop over a rank's part of `loop` finds the entries `where` of a stored array.
    None, on every rank, if some rank lacks one or does not have them evenly spaced."""
    sizes = index_maps.row_major(stored.local_shape)
    strides, offset = tuple(where.strides(sizes)), 0
    if not loop.size:
        return Location(0, strides)
    for base_axis, (start, step, axis) in enumerate(where.axes):
        is_dealt = axis == loop.axis and not loop.is_whole
        skipped = loop.layout.contiguous_start if is_dealt else 0
        if base_axis == stored.axis and not stored.is_whole:
            chosen = where.along(base_axis)
            if not stored.layout.is_regular(chosen):
                return None
            own, start = stored.layout.sliced(chosen)
            if not own.is_whole:
                skipped = _skipped(own, loop.layout) if is_dealt else None
        if skipped is None:
            return None
        offset += (start + step * skipped) * sizes[base_axis]
    return Location(offset if loop.local_size else 0, strides)


def is_at_hand(space: Space, loop: Space) -> bool:
    """Whether an array can be broadcast to a loop with no copy and no message."""
    if space is loop or space.comm.size == 1:
        return True
    return locate(space, index_maps.broadcast(space.shape, loop.shape), loop) is not None


def compact(indices: Array) -> slice | Array:
    """Ascending indices, as a slice if they are consecutive."""
    if not len(indices):
        return slice(0, 0)
    first, last = int(indices[0]), int(indices[-1])
    return slice(first, last + 1) if last - first + 1 == len(indices) else indices


def _skipped(have: Layout, need: Layout) -> int | None:
    """How many entries this rank has before those that it needs, if every rank has those."""
    if have.placement == need.placement:
        return 0
    if not (have.stretches and need.stretches):
        return None
    (low, high), (first, last) = have.stretches.held, need.stretches.held
    if not ((first >= last) | ((low <= first) & (last <= high))).all():
        return None
    return int(first[have.comm.rank] - low[have.comm.rank])


def _longest(shape: Shape) -> int:
    return shape.index(max(shape)) if shape else 0
