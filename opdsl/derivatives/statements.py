"""From nodes to the statements of fused loops.

Slices are pushed down to the stored vectors. A vector that is defined piece by piece, as the
gradient of anything sliced is, gets a statement for each piece: so no zeros are written, and the
interior of a stencil is one loop.
"""

import math
from typing import Any, NamedTuple

from opdsl.derivatives.graph import Kind, Node, in_order, number_form, within
from opdsl.distribution.layouts import Layout
from opdsl.graph import expressions
from opdsl.graph import operations as op
from opdsl.graph.expressions import STORED, assignment
from opdsl.graph.operations import Elementwise
from opdsl.kernels.fused import forms
from opdsl.kernels.fused.forms import BOOL, FLOAT64, Form, form_of

_MAX_WEIGHT = 240  # of a statement: its operations, and three operands for each vector
_MAX_DEPTH = 60
_MAX_PIECES = 12
_MAX_STRIDE = 4  # beyond it, a loop for each residue would read memory too often
_FUSED = (Kind.FILL, Kind.COPY, Kind.SLICE, Kind.UPDATE)
_REDUCTIONS = {Kind.SUM: forms.SUM, Kind.MAX: forms.MAX}

# Where an operand is found among a trace's values: under a node, under (node,) for the offset of
# a moved vector, and an int under itself.
Keys = tuple[Any, ...]
_Tree = tuple[Form, Keys]


class Statement(NamedTuple):
    form: Form
    keys: Keys
    layout: Layout
    node: Node  # the vector that it writes a piece of, or its reduction


class _Straddles(Exception):
    """The entries asked for lie on both sides of an update; `parts` of them would not."""

    def __init__(self, update: Node, parts: list[range]) -> None:
        self.update, self.parts = update, parts


def is_fused(node: Node) -> bool:
    return bool(node.layout) and (isinstance(node.kind, Elementwise) or node.kind in _FUSED)


class Writer:
    """Chooses the vectors that are stored on the way to `outputs`, and writes statements."""

    def __init__(self, outputs: tuple[Node, ...], stored: set[Node], known: frozenset[Node]):
        self._stored = {*outputs, *stored, *known}
        weights: dict[Node, int] = {}
        depths: dict[Node, int] = {}
        nodes = in_order(outputs, lambda node: () if node in known else node.arguments)
        for node in nodes:
            if node.kind in (Kind.PRODUCT, Kind.ITEM):
                self._stored.add(node.arguments[-1])

        def weight(node: Node) -> int:
            return 3 if node in self._stored else weights.get(node, 3 if node.layout else 1)

        for node in nodes:
            if is_fused(node) and node not in known:
                combine: Any = max if node.kind is Kind.UPDATE else sum
                while (total := 1 + combine(map(weight, node.arguments))) > _MAX_WEIGHT:
                    self._stored.add(max(node.arguments, key=weight))
                weights[node] = total
                inner = [depths.get(a, 0) for a in node.arguments if a not in self._stored]
                depths[node] = 1 + max(inner, default=0)
                if depths[node] >= _MAX_DEPTH:
                    self._stored.add(node)

    def statements(self, node: Node) -> list[Statement] | None:
        """None for a node that no loop computes."""
        if node.kind in _REDUCTIONS:
            return [self.reduction(node, range(node.arguments[0].layout.size))]
        if not is_fused(node):
            return None
        while True:
            try:
                return self._pieces(node)
            except _Straddles as found:
                if found.update is node:
                    self._stored.update(node.arguments)
                    return None
                self._stored.add(found.update)

    def reduction(self, node: Node, chosen: range) -> Statement:
        """The statement that reduces these entries of a reduction's argument."""
        (vector,) = node.arguments
        layout, _ = vector.layout.sliced(chosen)
        while True:
            try:
                form, keys = self._tree(vector, chosen, layout)
            except _Straddles as found:
                self._stored.add(found.update)
            else:
                assert isinstance(node.kind, Kind)
                form = form_of(_REDUCTIONS[node.kind], FLOAT64, (form,))
                return Statement(form, keys, layout, node)

    def _pieces(self, node: Node) -> list[Statement]:
        done: list[Statement] = []
        waiting = [range(node.layout.size)]
        while waiting:
            chosen = waiting.pop()
            layout, _ = node.layout.sliced(chosen)
            try:
                form, keys = self._expanded(node, chosen, layout)
            except _Straddles as found:
                parts = [within(chosen, part) for part in found.parts]
                too_many = len(done) + len(waiting) + len(parts) > _MAX_PIECES
                if not parts or too_many or not all(map(node.layout.is_regular, parts)):
                    raise
                waiting += parts
            else:
                target, place = _leaf(node, chosen, layout)
                done.append(Statement(assignment(form, target), keys + place, layout, node))
        return done

    def _tree(self, node: Node, chosen: range, layout: Layout) -> _Tree:
        if not node.layout:
            return node.form, (node,)
        if node in self._stored or not is_fused(node):
            return _leaf(node, chosen, layout)
        return self._expanded(node, chosen, layout)

    def _expanded(self, node: Node, chosen: range, layout: Layout) -> _Tree:
        first = node.arguments[0]
        if node.kind is Kind.FILL:
            return number_form(node.dtype), (first,)
        if node.kind is Kind.SLICE:
            return self._tree(first, within(node.detail, chosen), layout)
        if node.kind is Kind.UPDATE:
            if (inside := _positions(chosen, node)) is None:
                return self._tree(first, chosen, layout)
            return self._tree(node.arguments[1], inside, layout)
        trees = [self._tree(argument, chosen, layout) for argument in node.arguments]
        if node.kind is Kind.COPY and trees[0][0].dtype == node.dtype:
            return trees[0]
        if node.kind is op.ADD and node.dtype != BOOL:
            for (form, keys), other in (trees, trees[::-1]):
                if _is_zero(form, keys) and other[0].dtype == node.dtype:
                    return other
        operation = node.kind if isinstance(node.kind, Elementwise) else op.CASTS[node.dtype]
        children, keys = zip(*trees, strict=True)
        return expressions.node(operation, children), sum(keys, ())


def _is_zero(form: Form, keys: Keys) -> bool:
    return form.operation is forms.TYPED_NUMBER and keys[0].is_literally(0)


def _leaf(node: Node, chosen: range, layout: Layout) -> _Tree:
    """Some entries of a stored vector, as a loop over `layout` reads them."""
    own, offset = node.layout.sliced(chosen)
    start = 0 if own.placement == layout.placement else None
    if start is None and own.is_whole:
        start = layout.contiguous_start
    if start is None or not node.layout.is_regular(chosen):
        moved = node.graph.node(Kind.MOVE, (node,), chosen, layout, node.form)
        return form_of(forms.WINDOW, node.dtype), (moved, (moved,))
    if chosen == range(node.layout.size) and own.placement == layout.placement:
        return STORED[node.dtype], (node,)
    offset += start * chosen.step
    if chosen.step == 1:
        return form_of(forms.WINDOW, node.dtype), (node, offset)
    return form_of(forms.STRIDED, node.dtype), (node, offset, chosen.step)


def _positions(chosen: range, update: Node) -> range | None:
    """Where the chosen entries lie among the new ones of an update; None if none of them does."""
    new, count = update.detail, len(chosen)
    if not new or not chosen:
        return None
    low, high = sorted((new[0], new[-1]))
    if max(chosen[0], chosen[-1]) < low or min(chosen[0], chosen[-1]) > high:
        return None
    common = math.gcd(new.step, chosen.step if count > 1 else 0)
    if (chosen.start - new.start) % common:
        return None
    if (period := abs(new.step) // common) > 1:
        residues = [range(k, count, period) for k in range(min(period, count, _MAX_STRIDE))]
        raise _Straddles(update, residues if period <= _MAX_STRIDE else [])
    near, far = (low, high) if chosen.step > 0 else (high, low)
    begin = max(0, -((chosen.start - near) // chosen.step))
    end = min(count, (far - chosen.start) // chosen.step + 1)
    if begin >= end:
        return None
    if end - begin < count:
        parts = range(begin), range(begin, end), range(end, count)
        raise _Straddles(update, [part for part in parts if part])
    first, step = new.index(chosen.start), chosen.step // new.step if count > 1 else 1
    return range(first, first + step * count, step)
