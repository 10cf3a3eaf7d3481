"""Reverse-mode differentiation, from graph to graph. Applied twice, it gives Hessian products."""

from collections.abc import Iterator
from typing import NamedTuple

from opdsl.derivatives import graph
from opdsl.derivatives.graph import GATED, Kind, Node, as_float, call, placed, reduced
from opdsl.derivatives.rules import OPTIONAL, SLOPES
from opdsl.graph import operations as op
from opdsl.graph.operations import Elementwise
from opdsl.kernels.fused.forms import BOOL, FLOAT64


class _Adjoint(NamedTuple):
    """The slope of the result in a node. For a vector, a number stands for all entries."""

    value: Node
    has_gaps: bool  # zeros for entries that the result does not use, and that may hold NaN


def gradient(result: Node, x: Node) -> Node:
    """The gradient of a number with respect to the vector x, on its layout and of its type."""
    nodes = graph.in_order([result], lambda node: () if node is x else node.arguments)
    varying = {x}
    for node in nodes:
        if node.dtype != BOOL and not varying.isdisjoint(node.arguments):
            varying.add(node)
    terms = {result: [_Adjoint(x.graph.literal(1.0), False)]}
    entries: dict[Node, dict[int, Node]] = {}
    for node in reversed(nodes):
        if node in entries:
            single = _Adjoint(graph.scattered(entries[node], node.layout), True)
            terms.setdefault(node, []).append(single)
        if node not in terms or node not in varying:
            continue
        adjoint = _total(terms[node])
        if node is x:
            return placed(adjoint.value, x.layout, x.dtype)
        if node.kind is Kind.ITEM:
            entries.setdefault(node.arguments[0], {})[node.detail] = adjoint.value
            continue
        for argument, term in _passed_back(node, adjoint, varying):
            terms.setdefault(argument, []).append(term)
    return graph.zeros(x.graph, x.layout, x.dtype)


def hessian_product(result: Node, x: Node, v: Node) -> Node:
    slope = x.graph.once(gradient, result, x)
    return gradient(reduced(Kind.SUM, call(op.MULTIPLY, slope, v)), x)


def _total(terms: list[_Adjoint]) -> _Adjoint:
    value = terms[0].value
    for term in terms[1:]:
        value += term.value
    return _Adjoint(value, all(term.has_gaps for term in terms))


def _passed_back(
    node: Node, adjoint: _Adjoint, varying: set[Node]
) -> Iterator[tuple[Node, _Adjoint]]:
    """What a node adds to the adjoint of each argument."""
    for position, argument in enumerate(node.arguments):
        if argument not in varying:
            continue
        if isinstance(node.kind, Elementwise):
            term = _through_elementwise(node, position, adjoint)
        else:
            term = _through_structure(node, position, adjoint)
        if term:
            yield argument, term


def _through_elementwise(node: Node, position: int, adjoint: _Adjoint) -> _Adjoint | None:
    assert isinstance(node.kind, Elementwise)
    value, has_gaps = adjoint
    if node.kind is op.WHERE and position:
        branches = (value, 0.0) if position == 1 else (0.0, value)
        value, has_gaps = call(op.WHERE, node.arguments[0], *branches), True
    elif node.kind is op.WHERE or (rule := SLOPES[node.kind][position]) is None:
        return None
    else:
        slope = rule(node, *map(as_float, node.arguments))
        if (node.kind, position) in OPTIONAL:
            value, has_gaps = call(GATED, slope, value), True
        elif has_gaps and isinstance(slope, Node):
            value = call(GATED, value, slope)
        else:
            value *= slope
    if node.layout and not node.arguments[position].layout:
        value = _sum(value, node)
    return _Adjoint(value, has_gaps)


def _through_structure(node: Node, position: int, adjoint: _Adjoint) -> _Adjoint:
    (value, has_gaps), argument = adjoint, node.arguments[position]
    match node.kind:
        case Kind.FILL:
            value = _sum(value, node)
        case Kind.MAX:
            ties = call(op.INVERT, call(op.LESS, argument, node))
            value, has_gaps = call(op.WHERE, ties, value / reduced(Kind.SUM, ties), 0.0), True
        case Kind.SLICE:
            blank = graph.zeros(node.graph, argument.layout, _spread(value, node).dtype)
            value, has_gaps = graph.updated(blank, node.detail, value), True
        case Kind.UPDATE if position == 0:
            zero = node.graph.literal(0.0)
            value, has_gaps = graph.updated(_spread(value, node), node.detail, zero), True
        case Kind.UPDATE if value.layout:
            value = graph.sliced(value, node.detail)
        case Kind.SCATTER if value.layout:
            value = graph.item(value, node.detail[position])
        case Kind.PRODUCT:
            value = graph.product(node.arguments[0], _spread(value, node), not node.detail)
    return _Adjoint(value, has_gaps)


def _spread(value: Node, like: Node) -> Node:
    return value if value.layout else placed(value, like.layout, FLOAT64)


def _sum(value: Node, over: Node) -> Node:
    return reduced(Kind.SUM, value) if value.layout else value * float(over.layout.size)
