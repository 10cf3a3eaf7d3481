"""From a vector to a number. All are collective, keep NaN, and give every rank the same bits."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

from opdsl.distribution.layouts import replicated
from opdsl.graph import fusion
from opdsl.graph import operations as op
from opdsl.graph.expressions import Term, Traced, apply, as_array, node, stored
from opdsl.kernels.errors import InputError
from opdsl.kernels.fused import forms
from opdsl.kernels.fused.forms import BOOL, FLOAT64, Form, Operation, form_of
from opdsl.mpi.comm import world

T = TypeVar("T")


def sum(x: Any) -> float:
    """The sum of the entries; of a mask, how many are true."""
    if isinstance(x, Traced):
        return x._take_over(sum, x)  # type: ignore[no-any-return]
    return _reduce(forms.SUM, (), x, float)


def dot(x: Any, y: Any) -> float:
    """The inner product."""
    if isinstance(x, Term) and isinstance(y, Term) and x._layout is y._layout:
        statement = _inner_product(x._form, y._form)
        return fusion.reduce(statement, x._operands + y._operands, x._layout, float)
    for factor in (x, y):
        if isinstance(factor, Traced):
            return factor._take_over(dot, x, y)  # type: ignore[no-any-return]
        if not isinstance(factor, Term):
            as_array(factor)
    return sum(apply(op.MULTIPLY, x if isinstance(y, Term) else _term(x), y))


def norm(x: Any, ord: float | None = 2) -> float:
    """The p-norm for p = `ord`, which may be `math.inf`; for 0, the number of nonzero entries."""
    if isinstance(x, Traced):
        return x._take_over(norm, x, ord)  # type: ignore[no-any-return]
    if ord is None or ord == 2:
        return _reduce(forms.SUM, (_AS_FLOAT, op.SQUARE), x, math.sqrt)
    if ord == math.inf:
        return _reduce(forms.MAX, (op.ABSOLUTE,), x, float)
    if not isinstance(ord, numbers.Real) or math.isnan(ord):
        raise InputError(f"the order of a norm is a number or math.inf, not {ord!r}")
    if ord == -math.inf:
        return min(apply(op.ABSOLUTE, _term(x)))
    if ord in (0, 1):
        return _reduce(forms.SUM, (op.ABSOLUTE if ord else _AS_MASK,), x, float)
    powers = apply(op.POWER, apply(op.ABSOLUTE, _term(x)), float(ord))
    return _reduce(forms.SUM, (), powers, functools.partial(_root, float(ord)))


def max(x: Any) -> float:
    """The largest entry."""
    if isinstance(x, Traced):
        return x._take_over(max, x)  # type: ignore[no-any-return]
    return _reduce(forms.MAX, (), _not_empty(x, "maximum"), float)


def min(x: Any) -> float:
    """The smallest entry."""
    if isinstance(x, Traced):
        return x._take_over(min, x)  # type: ignore[no-any-return]
    x = _not_empty(x, "minimum")
    return _reduce(forms.MAX, (_AS_FLOAT, op.NEGATIVE), x, float.__neg__)


def any(x: Any) -> bool:
    """Whether some entry is true, or not zero."""
    if isinstance(x, Traced):
        return x._take_over(any, x)  # type: ignore[no-any-return]
    return _reduce(forms.SUM, (_AS_MASK,), x, bool)


def all(x: Any) -> bool:
    """Whether every entry is true, or not zero."""
    if isinstance(x, Traced):
        return x._take_over(all, x)  # type: ignore[no-any-return]
    return _reduce(forms.SUM, (op.LOGICAL_NOT,), x, lambda count: not count)


_AS_FLOAT, _AS_MASK = op.CASTS[FLOAT64], op.CASTS[BOOL]


def _reduce(
    kind: Operation, steps: tuple[op.Elementwise, ...], x: Any, then: Callable[[float], T]
) -> T:
    """`then` of the sum or maximum of the entries, after each went through `steps`."""
    x = _term(x)
    return fusion.reduce(_statement(kind, steps, x._form), x._operands, x._layout, then)


@functools.cache
def _statement(kind: Operation, steps: tuple[op.Elementwise, ...], form: Form) -> Form:
    for step in steps:
        if step is not _AS_FLOAT or form.dtype != FLOAT64:
            form = node(step, (form,))
    return form_of(kind, FLOAT64, (form,))


@functools.cache
def _inner_product(left: Form, right: Form) -> Form:
    return _statement(forms.SUM, (), node(op.MULTIPLY, (left, right)))


def _root(order: float, total: float) -> float:
    try:
        return math.pow(total, 1 / order)
    except (OverflowError, ValueError):  # the second for 0 to a negative power
        return math.inf


def _term(x: Any) -> Term:
    if isinstance(x, Term):
        return x
    array, dtype = as_array(x)
    layout = replicated(world(), len(array))
    vector: Term = stored(layout.take(array, dtype), layout)
    return vector


def _not_empty(x: Any, name: str) -> Term:
    vector = _term(x)
    if not vector._layout.size:
        raise InputError(f"an empty vector has no {name}")
    return vector
