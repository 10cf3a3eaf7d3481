"""Reverse-mode differentiation, from graph to graph. Applied twice, it gives Hessian products."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from opdsl.derivatives import algebra
from opdsl.derivatives.algebra import GATED, Term, as_float, call, summed
from opdsl.derivatives.rules import OPTIONAL, SLOPES, STEEP
from opdsl.derivatives.tapes import Scratch
from opdsl.distribution.index_maps import FIXED
from opdsl.graph import nodes
from opdsl.graph import operations as op
from opdsl.graph.nodes import OPAQUE, Step
from opdsl.graph.operations import Elementwise
from opdsl.kernels.errors import UnsupportedError
from opdsl.kernels.fused import forms
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.language import basics, gather_scatter

_HUGE = 1e290


class _Adjoint(NamedTuple):
    """The slope of the result in a node. For an array, a number stands for all entries."""

    value: Term
    has_gaps: bool = False  # zeros for entries that the result does not use, and that may hold NaN
    is_steep: bool = False  # it may be infinite, as that of a root at 0 is
    is_damped: bool = False  # it falls with the square of the node, as that of a divisor does


def gradient(result: Term, x: Term) -> Term:
    """The gradient of a number with respect to the array x, and of its sort."""
    order = nodes.in_order([result], lambda node: () if node is x else node.arguments)
    varying = {x}
    for node in order:
        if node.dtype.kind in "fc" and not varying.isdisjoint(node.arguments):
            varying.add(node)
    terms = {result: [_Adjoint(x.graph.literal(1.0))]}
    entries: dict[Term, dict[Any, Term]] = {}
    for node in reversed(order):
        if node in entries:
            terms.setdefault(node, []).append(_Adjoint(_scattered(node, entries[node]), True))
        if node not in terms or node not in varying:
            continue
        adjoint = _total(terms[node])
        if node is x:
            return nodes.placed(adjoint.value, x.sort)  # type: ignore[no-any-return]
        if node.dtype.kind == "c":
            raise _no_derivative("an operation on complex numbers")
        if node.kind is Step.ITEM:
            entries.setdefault(node.arguments[0], {})[node.detail] = adjoint.value
            continue
        for argument, term in _passed_back(node, adjoint, varying):
            terms.setdefault(argument, []).append(term)
    return algebra.zeros(x)


def hessian_product(result: Term, x: Term, v: Term) -> Term:
    return gradient(summed(call(op.MULTIPLY, x.graph.once(gradient, result, x), v)), x)


def _total(terms: list[_Adjoint]) -> _Adjoint:
    value = terms[0].value
    for term in terms[1:]:
        value += term.value
    _, gaps, steep, damped = zip(*terms, strict=True)
    return _Adjoint(value, all(gaps), any(steep), all(damped))


def _passed_back(
    node: Term, adjoint: _Adjoint, varying: set[Term]
) -> Iterator[tuple[Term, _Adjoint]]:
    """What a node adds to the adjoint of each argument."""
    for position, argument in enumerate(node.arguments):
        if argument not in varying:
            continue
        if isinstance(node.kind, Elementwise):
            term = _through_elementwise(node, position, adjoint, varying)
        else:
            term = _through_structure(node, position, adjoint)
        if term:
            yield argument, term


def _through_elementwise(
    node: Term, position: int, adjoint: _Adjoint, varying: set[Term]
) -> _Adjoint | None:
    value, has_gaps, is_steep, is_damped = adjoint
    kind = node.kind
    if kind is op.WHERE and position:
        branches = (value, 0.0) if position == 1 else (0.0, value)
        value, has_gaps = call(op.WHERE, node.arguments[0], *branches), True
    elif kind is not op.WHERE and kind.name not in SLOPES:
        raise _no_derivative(kind.name)
    elif kind is op.WHERE or (rule := SLOPES[kind.name][position]) is None:
        return None
    else:
        slope = rule(node, *map(as_float, node.arguments))
        if is_damped and kind.name == "exp":  # in the tail of a sigmoid: not 0 times infinity
            slope = call(np.minimum, slope, _HUGE if node.dtype == FLOAT64 else 1e30)
        is_data = is_steep and kind is op.MULTIPLY and slope not in varying
        if is_data or (kind.name, position) in OPTIONAL:
            value, has_gaps = call(GATED, slope, value), True
        elif has_gaps and isinstance(slope, Term):
            value = call(GATED, value, slope)
        else:
            value *= slope
    is_damped = (
        (kind is op.DIVIDE and position == 1)
        or kind is op.RECIPROCAL
        or (is_damped and kind is op.ADD)
    )
    value = _unbroadcast(value, node, node.arguments[position])
    return _Adjoint(value, has_gaps, is_steep or kind.name in STEEP, is_damped)


def _through_structure(node: Term, position: int, adjoint: _Adjoint) -> _Adjoint:
    (value, has_gaps, is_steep, _), argument = adjoint, node.arguments[position]
    match node.kind:
        case Step.PLACE:
            value = _unbroadcast(value, node, argument)
        case Step.TOTAL if node.detail[0] is forms.MAX:
            ties = call(op.INVERT, call(op.LESS, argument, node))
            value, has_gaps = call(op.WHERE, ties, value / summed(ties), 0.0), True
        case Step.REDUCE:
            value = _in_the_language(
                _of_reduction, node.detail, _spread(value, node), node, argument
            )
            has_gaps |= node.detail[0] is forms.MAX
        case Step.VIEW:
            blank = algebra.zeros(argument, _spread(value, node).dtype)
            value, has_gaps = nodes.updated(blank, node.detail, value), True
        case Step.UPDATE if position == 0:
            zero = node.graph.literal(0.0)
            value, has_gaps = nodes.updated(_spread(value, node), node.detail, zero), True
        case Step.UPDATE if value.space:
            value = nodes.viewed(value, node.detail)
        case Step.RESHAPE if value.space:
            value = nodes.reshaped(value, argument.space)
        case Step.TAKE | Step.CALL:
            routine = node.detail[0] if node.kind is Step.CALL else None
            rule = routine.adjoint if routine else gather_scatter.TAKING
            slope = _spread(value, node) if node.space else value
            if (
                found := rule and _in_the_language(rule, position, slope, node, *node.arguments)  # type: ignore[arg-type]
            ) is None:
                raise _no_derivative(routine.name if routine else "take")
            value, has_gaps = found, has_gaps or not routine or routine.name == "take"
    return _Adjoint(value, has_gaps, is_steep)


def _in_the_language(rule: Callable[..., Any], *operands: Any) -> Any:
    terms = [x for x in operands if isinstance(x, Term)]
    comm = next(term.space.comm for term in terms if term.space)
    with Scratch(terms[0].graph, comm).recording() as tape:
        result = rule(
            *[tape.array(x) if x in terms and x.sort is not OPAQUE else x for x in operands]
        )
        return None if result is None else tape.lifted(result)


def _of_reduction(detail: Any, slope: Any, result: Any, x: Any) -> Any:
    join, target = detail
    kept = {axis for *_, axis in target.axes if axis != FIXED}
    axes = tuple([k for k in range(x.ndim) if k not in kept])
    slope, result = (
        a.reshape([n if k in kept else 1 for k, n in enumerate(x.shape)]) for a in (slope, result)
    )
    if join is forms.MAX:
        ties = ~(x < result)
        slope = np.where(ties, slope / ties.sum(axes, keepdims=True), 0.0)
    elif join is forms.PRODUCT:  # that of the others, also where some are zero
        is_zero = x == 0
        factors = np.where(is_zero, 1.0, x)
        zeros = is_zero.sum(axes, keepdims=True) - is_zero
        slope = np.where(zeros == 0, slope * factors.prod(axes, keepdims=True) / factors, 0.0)
    return basics.filled(x._node.sort.on(x._node.space, slope.dtype), slope)


def _scattered(node: Term, entries: dict[Any, Term]) -> Term:
    places = [
        int(np.ravel_multi_index(index, node.space.shape)) if index else 0 for index in entries
    ]
    sort = node.sort.on(node.space, FLOAT64)
    with Scratch(node.graph, node.space.comm).recording() as tape:
        return basics.of_numbers(sort, places, [tape.array(n) for n in entries.values()])._node  # type: ignore[no-any-return]


def _spread(value: Term, like: Term) -> Term:
    if value.space and value.space.shape == like.space.shape:
        return value
    return nodes.placed(value, like.sort.on(like.space, value.dtype if value.space else FLOAT64))  # type: ignore[no-any-return]


def _unbroadcast(value: Term, node: Term, argument: Term) -> Term:
    """The slopes in the entries of a node, added up for those of an argument."""
    if not node.space:
        return value
    if not value.space:
        repeats = (
            node.space.size / max(1, argument.space.size) if argument.space else node.space.size
        )
        return value * float(repeats)
    value = _spread(value, node)
    if not argument.space:
        return summed(value)
    shape, extra = argument.space.shape, len(node.space.shape) - len(argument.space.shape)
    if shape == node.space.shape:
        return value
    axes = tuple([k for k, n in enumerate(node.space.shape) if k < extra or shape[k - extra] != n])
    return _in_the_language(lambda slope: slope.sum(axes, keepdims=True).reshape(shape), value)  # type: ignore[no-any-return]


def _no_derivative(name: str) -> UnsupportedError:
    return UnsupportedError(
        f"{name} has no derivative here; write f with the other operations of the language, or "
        "give its gradient as grad="
    )
