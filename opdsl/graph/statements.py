"""From nodes to the statements of fused loops.

Views are pushed down to the stored arrays. An array that is defined piece by piece, as the gradient
of anything sliced is, gets a statement for each piece: so no zeros are written, and the interior of
a stencil is one loop.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from opdsl.distribution import index_maps, moves
from opdsl.distribution.index_maps import FIXED, IndexMap, identity
from opdsl.distribution.spaces import Space, locate
from opdsl.graph import operations as op
from opdsl.graph.nodes import Node, Routine, Step, Style, in_order
from opdsl.graph.operations import Elementwise
from opdsl.kernels.fused import forms, loops
from opdsl.kernels.fused.forms import BOOL, COMPLEX, FLOAT64, INT64, DType, Operation

_MAX_DEPTH = 60
_MAX_PIECES = 12
_MAX_STRIDE = 4  # beyond it, a loop for each residue would read memory too often
_FUSED = (Step.PLACE, Step.VIEW, Step.UPDATE, Step.TAKE)
_NUMBER_TYPES = {"f": FLOAT64, "i": INT64, "b": FLOAT64, "c": COMPLEX}


class Value:
    """A line of a loop. One that reads has a `source`, and an array's has the entries `where`."""

    __slots__ = ("arguments", "dtype", "inputs", "operation", "parts", "source", "where")

    def __init__(
        self,
        operation: Operation,
        dtype: DType,
        arguments: tuple["Value", ...],
        inputs: tuple[DType, ...],
        source: Any,
        where: Any,
    ) -> None:
        self.operation, self.dtype, self.arguments, self.inputs = (
            operation,
            dtype,
            arguments,
            inputs,
        )
        self.source, self.where = source, where
        self.parts: frozenset[Value] = frozenset([self]).union(*[a.parts for a in arguments])


def cost(values: Iterable[Value]) -> int:
    return sum([value.operation.cost for value in values])


def fit(values: frozenset[Value], targets: int, space: Space) -> bool:
    """Whether one loop can take them."""
    each = 2 + len(space.shape) * (len(space.shape) > 1) + 1
    operands = sum([each if v.where else 2 if v.source else 0 for v in values]) + each * targets
    return operands <= loops.MAX_OPERANDS and len(values) + targets <= loops.MAX_LINES


class Statement(NamedTuple):
    """For each entry of `space`, join the value into `node[target]`, or into its total."""

    node: Node
    space: Space
    join: Operation
    value: Value
    target: IndexMap | None


class _Straddles(Exception):
    """The entries asked for lie on both sides of an update; `parts` of a loop's axis would not."""

    def __init__(self, update: Node, axis: int, parts: list[range]) -> None:
        self.update, self.axis, self.parts = update, axis, parts


class _TooLarge(Exception):
    pass


def is_fused(node: Node) -> bool:
    if node.kind is Step.UPDATE:
        return locate(node.space, node.detail, node.arguments[1].space) is not None
    return bool(node.space) and (isinstance(node.kind, Elementwise) or node.kind in _FUSED)


def movement(stored: Space, where: IndexMap, new: Space) -> Routine:
    return Routine("move", moves.moved, (stored, where, new), Style.STORAGE)


class Writer:
    """Chooses the arrays that are stored on the way to `outputs`, and writes statements."""

    def __init__(self, outputs: tuple[Node, ...], stored: Iterable[Node], known: frozenset[Node]):
        self.stored = {*outputs, *stored, *known}
        self.origins: dict[Value, Node] = {}
        self.windows: dict[Node, set[Node]] = {}  # the views that a routine reads where they lie
        self.bases: dict[Node, Node] = {}  # the stored array of which an update changes a part
        self._values: dict[tuple[Any, ...], Value] = {}
        self._expansions: dict[tuple[Any, ...], Value] = {}
        depths: dict[Node, int] = {}
        for node in in_order(outputs, lambda node: () if node in known else node.arguments):
            if node not in known:
                self._store_operands(node)
            if is_fused(node) and node not in known:
                inner = [depths.get(a, 0) for a in node.arguments if a not in self.stored]
                depths[node] = 1 + max(inner, default=0)
                if depths[node] >= _MAX_DEPTH:
                    self.stored.add(node)

    def statements(self, node: Node) -> list[Statement] | None:
        """None for a node that no loop computes."""
        if not is_fused(node) and node.kind not in (Step.TOTAL, Step.REDUCE):
            return None
        while True:
            try:
                if node.kind in (Step.TOTAL, Step.REDUCE):
                    return [self._reduction(node)]
                return self._windows(node) or self._pieces(node)
            except _Straddles as found:
                self.stored.add(found.update.arguments[0] if found.update is node else found.update)
            except _TooLarge:
                pass

    def _store_operands(self, node: Node) -> None:
        arrays = [argument for argument in node.arguments if argument.space]
        if node.kind is Step.CALL:
            routine = node.detail[0]
            for position, array in enumerate(arrays):
                is_own = routine.style is Style.STORAGE or position in routine.buffers
                is_own |= routine.style is Style.CHANGES and not position
                if not is_own and self._is_window(array, routine.strided):
                    self.windows.setdefault(node, set()).add(array)
                    array = array.arguments[0]
                self.stored.add(array)
        elif node.kind is Step.TAKE:
            self.stored.add(arrays[0])
        elif not is_fused(node) and node.kind not in (Step.TOTAL, Step.REDUCE):
            self.stored.update(arrays)
        elif isinstance(node.kind, Elementwise) or node.kind is Step.PLACE:
            repeated = [array for array in arrays if array.space.size < node.space.size]
            self.stored.update([array for array in repeated if self._is_computed(array)])

    def _is_window(self, node: Node, may_be_strided: bool) -> bool:
        if node.kind is not Step.VIEW or node in self.stored:
            return False
        (base,) = node.arguments
        found = locate(base.space, node.detail, node.space)
        if not found or (self._is_computed(base) and node.space.size < base.space.size):
            return False
        strides = node.detail.strides(index_maps.row_major(base.space.shape))
        is_line = len(strides) == 1 or base.space.is_whole
        return may_be_strided or (is_line and index_maps.is_row_major(node.space.shape, strides))

    def _is_computed(self, node: Node) -> bool:
        while node.kind in (Step.VIEW, Step.PLACE) and node not in self.stored:
            (node,) = node.arguments
        return is_fused(node) and node not in self.stored

    def _reduction(self, node: Node) -> Statement:
        (array,), (join, target) = node.arguments, node.detail
        value = self._value(array, identity(array.space.shape), array.space)
        return Statement(node, array.space, join, value, target if node.space else None)

    def _windows(self, node: Node) -> list[Statement]:
        """Updates of a stored array write only their own entries."""
        if node.kind is not Step.UPDATE:
            return []
        chain, base = [node], node.arguments[0]
        while base.kind is Step.UPDATE and self._is_inlined(base):
            chain.append(base)
            base = base.arguments[0]
        if self._is_inlined(base):
            return []
        space = node.arguments[1].space
        for k, update in enumerate(chain):
            others = (later.detail for later in chain[:k])
            if k >= _MAX_PIECES or update.arguments[1].space is not space or not all(
                are_disjoint(update.detail, other) for other in others
            ):  # fmt: skip
                chain, base = chain[:k], update
                self.stored.add(base)
                break
        whole = identity(space.shape)
        values = [self._value(update.arguments[1], whole, space) for update in chain]
        if chain[1:] and not fit(frozenset().union(*[v.parts for v in values]), len(chain), space):
            self.stored.add(chain[1])
            raise _TooLarge
        self.bases[node] = base
        pairs = zip(chain, values, strict=True)
        return [Statement(node, space, forms.STORE, v, u.detail) for u, v in pairs][::-1]

    def _pieces(self, node: Node) -> list[Statement]:
        done: list[Statement] = []
        waiting = [identity(node.space.shape)]
        while waiting:
            where = waiting.pop()
            space = node.space.view(where)
            try:
                value = self._expanded(node, where, space)
            except _Straddles as found:
                parts = [where.restricted(found.axis, part) for part in found.parts]
                is_regular = all(locate(node.space, p, node.space.view(p)) for p in parts)
                if not parts or not is_regular or len(done + waiting + parts) > _MAX_PIECES:
                    raise
                waiting += parts
            else:
                done.append(Statement(node, space, forms.STORE, value, where))
        return done

    def _is_inlined(self, node: Node) -> bool:
        return node not in self.stored and is_fused(node)

    def _value(self, node: Node, where: IndexMap, space: Space) -> Value:
        if not self._is_inlined(node):
            return self._load(node, where, space)
        key = node, where, space
        if (value := self._expansions.get(key)) is None:
            value = self._expansions[key] = self._expanded(node, where, space)
        return value

    def _operand(self, node: Node, of: Node, where: IndexMap, space: Space, to: DType) -> Value:
        if not node.space:
            kind = to.kind if to.kind == "f" and node.dtype.kind != "c" else node.dtype.kind
            return self._line(forms.NUMBER, _NUMBER_TYPES[kind], source=node)
        if node.space.shape != of.space.shape:
            where = index_maps.broadcast(node.space.shape, of.space.shape).then(where)
        return self._value(node, where, space)

    def _expanded(self, node: Node, where: IndexMap, space: Space) -> Value:
        first, last = node.arguments[0], node.arguments[-1]
        if node.kind is Step.VIEW:
            return self._value(first, node.detail.then(where), space)
        if node.kind is Step.UPDATE:
            inside = _inside(where, node)
            return self._value(last, inside, space) if inside else self._value(first, where, space)
        if node.kind is Step.PLACE:
            value = self._operand(first, node, where, space, node.dtype)
            if value.dtype == node.dtype:
                return value
            return self._line(op.CASTS[node.dtype], node.dtype, (value,), (node.dtype,))
        if node.kind is Step.TAKE:
            index = self._value(last, where, space)
            value = self._line(forms.TAKE, node.dtype, (index,), (INT64,), first)
        else:
            code, inputs = node.detail
            pairs = zip(node.arguments, inputs, strict=True)
            values = tuple([self._operand(a, node, where, space, to) for a, to in pairs])
            if node.kind is op.ADD and node.dtype != BOOL:
                for one, other in itertools.permutations(values):
                    if one.source and one.source.is_literally(0) and other.dtype == node.dtype:
                        return other
            value = self._line(code, node.dtype, values, inputs)
        if len(value.parts) > 32 and not fit(value.parts, 2, space):
            self._expansions.clear()
            self.stored.add(self._heaviest(node))
            raise _TooLarge
        self.origins.setdefault(value, node)
        return value

    def _heaviest(self, node: Node) -> Node:
        def size(argument: Node) -> int:
            return len(in_order([argument], lambda n: n.arguments * self._is_inlined(n)))

        return max(filter(self._is_inlined, node.arguments), key=size)  # type: ignore[no-any-return]

    def _load(self, node: Node, where: IndexMap, space: Space) -> Value:
        if locate(node.space, where, space) is None:
            if new := moves.halo_for(node.space, where, space, least=True):
                wanted = identity(node.space.shape)
            else:
                wanted, new, where = moves.without_repeats(where, space)
            detail = movement(node.space, wanted, new), None
            node = node.graph.node(Step.CALL, (node,), detail, node.sort.on(new))
        return self._line(forms.LOAD, node.dtype, source=node, where=where)

    def _line(
        self,
        operation: Operation,
        dtype: DType,
        arguments: tuple[Value, ...] = (),
        inputs: tuple[DType, ...] = (),
        source: Node | None = None,
        where: IndexMap | None = None,
    ) -> Value:
        key = operation, dtype, arguments, inputs, source, where
        return self._values.get(key) or self._values.setdefault(key, Value(*key))


def are_disjoint(where: IndexMap, other: IndexMap) -> bool:
    return any(_miss(where.along(axis), other.along(axis)) for axis in range(len(where.axes)))


def _miss(chosen: range, new: range) -> bool:
    if not new or not chosen:
        return True
    if max(chosen[0], chosen[-1]) < min(new[0], new[-1]):
        return True
    if min(chosen[0], chosen[-1]) > max(new[0], new[-1]):
        return True
    common = math.gcd(new.step * (len(new) > 1), chosen.step * (len(chosen) > 1))
    return bool(common and (chosen.start - new.start) % common)


def _inside(where: IndexMap, update: Node) -> IndexMap | None:
    """Where these entries lie among the new ones of an update; None if none of them does."""
    new: IndexMap = update.detail
    if 0 in where.shape or are_disjoint(where, new):
        return None
    axes = [(0, 0, FIXED)] * len(new.shape)
    for k, (_, _, axis) in enumerate(where.axes):
        found = _positions(where.along(k), new.along(k))
        if isinstance(found, list):
            raise _Straddles(update, axis, found)
        if not found:
            return None
        if new.axes[k][2] != FIXED:
            axes[new.axes[k][2]] = found.start, found.step * (axis != FIXED), axis
    return index_maps.index_map(where.shape, axes)


def _positions(chosen: range, new: range) -> range | list[range]:
    """Where the chosen indices lie among the new ones; or, if only some do, parts to try apart."""
    count, (low, high) = len(chosen), sorted((new[0], new[-1]))
    if (period := abs(new.step) // math.gcd(new.step, chosen.step * (count > 1))) > 1:
        return [range(k, count, period) for k in range(min(period, count))] * (
            period <= _MAX_STRIDE
        )
    near, far = (low, high) if chosen.step > 0 else (high, low)
    begin = max(0, -((chosen.start - near) // chosen.step))
    end = min(count, (far - chosen.start) // chosen.step + 1)
    if begin >= end:
        return range(0)
    if end - begin < count:
        return [part for part in (range(begin), range(begin, end), range(end, count)) if part]
    step = chosen.step // new.step if count > 1 else 1
    return index_maps.stepping(new.index(chosen.start), step, count)
