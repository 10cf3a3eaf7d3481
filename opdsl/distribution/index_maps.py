"""Slices, transposes and broadcasts, as maps from the indices of a view to those of its base."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

Shape = tuple[int, ...]

FIXED = -1


class IndexMap(NamedTuple):
    """Each axis of the base has `(start, step, axis)`: its index is start + step * i[axis] at the
    view's entry i. Where `axis` is FIXED it is `start`."""

    shape: Shape
    axes: tuple[tuple[int, int, int], ...]

    def then(self, inner: "IndexMap") -> "IndexMap":
        """The map of a view of this view."""
        axes = []
        for start, step, axis in self.axes:
            first, stride, axis = inner.axes[axis] if axis != FIXED else (0, 0, FIXED)
            axes.append((start + step * first, step * stride, axis))
        return index_map(inner.shape, axes)

    def along(self, base_axis: int) -> range:
        """The indices that it takes on an axis of the base."""
        start, step, axis = self.axes[base_axis]
        return range(start, start + 1) if axis == FIXED else stepping(start, step, self.shape[axis])

    def restricted(self, axis: int, part: range) -> "IndexMap":
        return self.then(cut(self.shape, axis, part))

    def strides(self, of_base: Sequence[int]) -> list[int]:
        found = [0] * len(self.shape)
        for (_, step, axis), stride in zip(self.axes, of_base, strict=True):
            if axis != FIXED:
                found[axis] += step * stride
        return found


def index_map(shape: Shape, axes: Sequence[tuple[int, int, int]]) -> IndexMap:
    """Equal maps are equal tuples."""
    return IndexMap(shape, tuple([
        (start, step, axis) if axis == FIXED or shape[axis] > 1 else (start * shape[axis], 1, axis)
        for start, step, axis in axes
    ]))  # fmt: skip


@functools.lru_cache(maxsize=1024)
def identity(shape: Shape) -> IndexMap:
    return IndexMap(shape, tuple([(0, 1, axis) for axis in range(len(shape))]))


def cut(shape: Shape, axis: int, part: range) -> IndexMap:
    axes = list(identity(shape).axes)
    axes[axis] = part.start, part.step, axis
    return index_map((*shape[:axis], len(part), *shape[axis + 1 :]), axes)


def entry(index: Sequence[int]) -> IndexMap:
    return IndexMap((), tuple([(i, 0, FIXED) for i in index]))


def broadcast(shape: Shape, to: Shape) -> IndexMap:
    more = len(to) - len(shape)
    axes = [(0, 1, more + k) if n == to[more + k] else (0, 0, FIXED) for k, n in enumerate(shape)]
    return IndexMap(to, tuple(axes))


def permuted(shape: Shape, order: Sequence[int]) -> IndexMap:
    axes = [(0, 1, order.index(axis)) for axis in range(len(shape))]
    return IndexMap(tuple([shape[axis] for axis in order]), tuple(axes))


def with_unit_axes(shape: Shape, to: Shape) -> IndexMap | None:
    """The reshaping that only adds or drops axes of length 1, if it is one."""
    if [n for n in shape if n != 1] != [n for n in to if n != 1]:
        return None
    long = iter([axis for axis, n in enumerate(to) if n != 1])
    return IndexMap(to, tuple([(0, 0, FIXED) if n == 1 else (0, 1, next(long)) for n in shape]))


def stepping(start: int, step: int, count: int) -> range:
    return range(start, start + step * count, step)


def row_major(shape: Shape) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def is_row_major(shape: Shape, strides: Sequence[int]) -> bool:
    return all(n < 2 or a == b for n, a, b in zip(shape, strides, row_major(shape), strict=True))


def reshaped_strides(shape: Shape, strides: Sequence[int], to: Shape) -> list[int] | None:
    """None where NumPy must copy: if a new axis would span old ones that are not evenly spaced."""
    if 0 in shape:
        return row_major(to)
    runs: list[list[int]] = []  # the length and stride of evenly spaced entries, innermost first
    for n, stride in reversed(list(zip(shape, strides, strict=True))):
        if runs and stride == runs[-1][0] * runs[-1][1]:
            runs[-1][0] *= n
        elif n > 1:
            runs.append([n, stride])
    found = []
    for n in reversed(to):
        if n == 1:
            found.append(1)
        elif runs[0][0] % n:
            return None
        else:
            found.append(runs[0][1])
            runs[0] = [runs[0][0] // n, runs[0][1] * n]
            runs = runs[runs[0][0] == 1 :]
    return found[::-1]
