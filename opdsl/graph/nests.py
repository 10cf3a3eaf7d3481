"""A pass as a nest of loops over this rank's entries, with the numbers that place them."""

import math
from collections.abc import Callable
from typing import Any

from opdsl.distribution import index_maps
from opdsl.distribution.index_maps import IndexMap
from opdsl.distribution.spaces import Location, Space, locate
from opdsl.graph.nodes import Node, in_order
from opdsl.graph.schedule import Pass
from opdsl.graph.statements import Value
from opdsl.kernels.fused import forms, loops
from opdsl.kernels.fused.forms import COMPLEX, FLOAT64, UNIT, ZERO, Access, DType, Line, Nest

Reference = tuple[Node, IndexMap]


class Loop:
    """The operands are the `sources` and then the `geometry`. A source is a node, with the type in
    which it is passed if it is a number; a target comes as a source of its own."""

    def __init__(self, made: Pass) -> None:
        self.space, self._statements = made.space, made.statements
        self._written = {
            (s.node, s.target): s.value for s in made.statements if s.join is forms.STORE
        }
        self._values = in_order([s.value for s in made.statements], self._needs)
        loads = [v for v in self._values if v.where and (v.source, v.where) not in self._written]
        self.reads = {(v.source, v.where): self._locate(v.source, v.where) for v in loads}
        self.writes = {
            (s.node, s.target): self._locate(s.node, s.target) for s in made.statements if s.target
        }
        self.tables = [value.source for value in self._values if value.operation is forms.TAKE]
        self.sources: list[tuple[Node, DType | None]] = []
        self._slots: dict[tuple[Node, DType | None], int] = {}
        width = 0
        numbers = [(v.source, v.dtype) for v in self._values if v.operation is forms.NUMBER]
        arrays = [*(node for node, _ in (*self.reads, *self.writes)), *self.tables]
        for source in dict.fromkeys([*((node, None) for node in arrays), *numbers]):
            self.sources.append(source)
            self._slots[source] = width
            width += 2 if source[1] is not None and source[1] == COMPLEX else 1
        self._width, self.geometry = width, list[int]()
        self._axes, lengths = self._choose_axes()
        driven = self._driven()
        self._length = lengths[driven]
        self._is_divisible = bool(made.totals) or not self._is_joined(self._axes[driven])
        extents = [None if k == driven else self._integer(n) for k, n in enumerate(lengths)]
        self.nest = Nest(tuple(extents), tuple(self._lines()))
        self._bytes = self._bytes_moved()

    def launcher(self, space: Space) -> Callable[..., int]:
        """Here and below, `space` is the loop's own, or a line of another length."""
        moved = self._bytes and self._scaled(self._bytes, space)
        return loops.launcher_for(self.nest, (moved,))

    def parts(self, space: Space) -> int:
        parts = loops.parts_for(self.nest, space.local_size)
        return parts if self._is_divisible else min(parts, 1)

    def length(self, space: Space) -> int:
        return self._scaled(self._length, space)

    def _scaled(self, amount: int, space: Space) -> int:
        return amount if space is self.space else amount * space.size // self.space.size

    def _bytes_moved(self) -> int | None:
        """Each entry once if it is read and once if it is written. None with gaps or a table."""
        total, shape = 0, self.space.local_shape
        for references in self.reads, self.writes:
            reached: dict[Node, int] = {}  # shifted slices of one array share entries
            for (node, _), (offset, strides) in sorted(references.items(), key=lambda r: r[1]):
                used = [(n, abs(step)) for n, step in zip(shape, strides, strict=True) if step]
                if self.tables or (used and min(step for _, step in used) > 1):
                    return None
                count = math.prod(n for n, _ in used) if all(shape) else 0
                fresh = offset + count - max(offset, reached.get(node, 0))
                total += node.dtype.itemsize * max(0, fresh)
                reached[node] = offset + count
        return total

    def _needs(self, value: Value) -> tuple[Value, ...]:
        earlier = self._written.get((value.source, value.where))
        return (earlier,) if earlier else value.arguments

    def _locate(self, node: Node, where: IndexMap) -> Location:
        found = locate(node.space, where, self.space)
        assert found is not None
        return found

    def _choose_axes(self) -> tuple[list[int], list[int]]:
        """The axes that have a loop, and its length. Stores alone go along memory, and adjacent
        axes share a loop where they can. The order of a sum must depend on the shape alone."""
        space, places = self.space, [*self.reads.values(), *self.writes.values()]
        has_totals = any(s.target is None for s in self._statements)
        axes = [
            axis
            for axis, n in enumerate(space.shape)
            if n != 1
            or (axis == space.axis and (has_totals or space.size == 1 or not space.is_whole))
        ]
        if any(s.join is not forms.STORE for s in self._statements):
            return axes or [-1], [space.local_shape[axis] for axis in axes] or [1]
        axes.sort(key=lambda axis: -sum(abs(place.strides[axis]) for place in places))
        merged: list[int] = []
        lengths: list[int] = []
        for axis in axes:
            n = space.local_shape[axis]
            if merged and all(p.strides[merged[-1]] == p.strides[axis] * n for p in places):
                merged[-1], lengths[-1] = axis, lengths[-1] * n
            else:
                merged.append(axis)
                lengths.append(n)
        return merged or [-1], lengths or [1]

    def _driven(self) -> int:
        """The loop that the driver cuts into blocks, or into parts for threads."""
        if any(s.target is None for s in self._statements):
            return self._axes.index(self.space.axis) if self.space.shape else 0
        return next((k for k, axis in enumerate(self._axes) if not self._is_joined(axis)), 0)

    def _is_joined(self, axis: int) -> bool:
        joins = [s for s in self._statements if s.target and s.join is not forms.STORE]
        return any(axis not in [own for *_, own in s.target.axes] for s in joins if s.target)

    def _lines(self) -> list[Line]:
        lines: list[Line] = []
        numbers: dict[Value, int] = {}
        for value in self._values:
            reference: Any = value.source, value.where
            if earlier := self._written.get(reference):
                numbers[value] = numbers[earlier]
                continue
            access = None
            if value.operation is forms.NUMBER:
                access = Access(self._slots[value.source, value.dtype])
            elif value.operation is forms.TAKE:
                length = self._integer(value.source.space.local_size)
                access = Access(self._slots[value.source, None], length)
            elif value.source:
                access = self._access(reference, self.reads[reference])
            arguments = tuple([numbers[argument] for argument in value.arguments])
            numbers[value] = len(lines)
            lines.append(Line(value.operation, value.dtype, arguments, value.inputs, access))
        for node, _, join, value, target in self._statements:
            dtype = node.dtype if target else FLOAT64
            access = self._access((node, target), self.writes[node, target]) if target else None
            lines.append(Line(join, dtype, (numbers[value],), (dtype,), access))
        return lines

    def _access(self, reference: Reference, place: Location) -> Access:
        node, where = reference
        used = {axis for *_, axis in where.axes}
        is_all = node.space.local_size == math.prod(self.space.local_shape[k] for k in used - {-1})
        strides = []
        for axis in self._axes:
            if axis not in used or axis == index_maps.FIXED:
                strides.append(ZERO)
            elif place.strides[axis] == 1 and axis == self._axes[-1]:
                strides.append(UNIT)
            else:
                strides.append(self._integer(place.strides[axis]))
        is_all = is_all and node.space.size == math.prod(where.shape[k] for k in used - {-1})
        offset = ZERO if is_all and not place.offset else self._integer(place.offset)
        return Access(self._slots[node, None], offset, tuple(strides))

    def _integer(self, value: int) -> int:
        self.geometry.append(int(value))
        return self._width + len(self.geometry) - 1
