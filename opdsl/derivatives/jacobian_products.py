"""Derivatives of a function from arrays to arrays, as products with its Jacobian J."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from opdsl.derivatives import reverse
from opdsl.derivatives.algebra import CHANGING, Term, call, summed
from opdsl.derivatives.api import Function, is_traced, like, marked, traced
from opdsl.derivatives.tapes import Tape
from opdsl.graph import operations as op
from opdsl.graph.expressions import on_space
from opdsl.graph.handles import Symbol
from opdsl.kernels.errors import OperandError
from opdsl.kernels.fused.forms import BOOL, FLOAT64
from opdsl.language import basics, creation
from opdsl.language.vectors import Vector

_ANY = "any"  # the place of a y on which J v, the slope of v'J'y in y, does not depend


class MapDerivatives:
    """Functions at one point, with their values joined. `sizes` has the length of each."""

    __slots__ = ("_result", "_tape", "_x", "sizes")

    def __init__(self, tape: Tape, x: Term, result: Term, sizes: list[int]) -> None:
        self._tape, self._x, self._result, self.sizes = tape, x, result, sizes

    @property
    def value(self) -> Vector:
        return self._tape.computed(self._result)[0]  # type: ignore[no-any-return]

    def product(self, v: Any) -> Vector:
        """J v."""
        node = self._tape.graph.once(_pushed, self._result, self._x, self._changing(self._x))
        return self._value_at(node, self._x, v)

    def transposed_product(self, y: Any) -> Vector:
        """J'y."""
        node = self._tape.graph.once(_pulled, self._result, self._x, self._changing(self._result))
        return self._value_at(node, self._result, y)

    def hessian(self, y: Vector) -> Callable[[Vector], Vector] | None:
        """The product with the sum of y[i] times the Hessian of entry i; None if all are linear."""
        weights = self._tape.adopt(like(y, self._result).copy())
        node = self._tape.graph.once(_bent, self._result, self._x, weights, self._changing(self._x))
        return None if node.is_literally(0) else lambda v: self._value_at(node, self._x, v)

    def _changing(self, node: Term) -> Term:
        return self._tape.graph.input(CHANGING, node.sort.on(node.space, FLOAT64))  # type: ignore[no-any-return]

    def _value_at(self, node: Term, shaped: Term, value: Any) -> Vector:
        value = on_space(like(value, shaped), shaped.space, FLOAT64)
        return self._tape.computed(node, changing=value)[0]  # type: ignore[no-any-return]


def jvp(f: Function, x: Any, v: Any) -> Any:
    """J v, for the Jacobian J at x of a function that is written in the language."""
    if is_traced(x):
        tape, point = marked(x)
        result = _node_of(f(tape.array(point)), tape)
        product = tape.array(_pushed(result, point, tape.enter(like(v, point))))
    else:
        product = MapDerivatives(*traced(f, x, _node_of), []).product(v)
    return product if product.ndim else product.item()


def vjp(f: Function, x: Any, w: Any) -> Vector:
    """J'w, for the Jacobian J at x of a function that is written in the language."""
    if not is_traced(x):
        return MapDerivatives(*traced(f, x, _node_of), []).transposed_product(w)
    tape, point = marked(x)
    result = _node_of(f(tape.array(point)), tape)
    return tape.array(_pulled(result, point, tape.enter(like(w, result))))  # type: ignore[no-any-return]


def differentiate_maps(
    functions: Sequence[Function], x: Vector, name: str = "functions"
) -> MapDerivatives:
    """Trace functions that each give an array or a number, at an array of float64."""
    sizes: list[int] = []

    def joined(point: Vector) -> Vector:
        comm, value = point.layout.comm, point.copy
        parts = [_as_vector(f(value()), comm, f"{name}[{k}]") for k, f in enumerate(functions)]
        sizes.extend(map(len, parts))
        return creation.concatenate(parts) if parts[1:] else parts[0]

    return MapDerivatives(*traced(joined, x, _node_of), sizes)


def _node_of(value: Any, tape: Tape) -> Term:
    node = tape.enter(basics.ours(value))
    if node.dtype.kind != "f":
        raise OperandError(f"f must return real numbers, not {node.dtype}")
    return node  # type: ignore[no-any-return]


def _as_vector(value: Any, comm: Any, name: str) -> Vector:
    if isinstance(value, np.ndarray) and (value.ndim == 0 or value.dtype == object):
        value = value.tolist()
    if isinstance(value, Symbol | numbers.Real):
        value = [value]
    if isinstance(value, list | tuple) and all(np.ndim(entry) == 0 for entry in value):
        value = creation.vector(value, comm=comm)
    if isinstance(value, np.ndarray) and value.ndim == 1:
        value = creation.vector(value, comm=comm, layout="replicated")
    if not isinstance(value, Vector):
        raise OperandError(
            f"{name} must return a vector, a number or a list of numbers, not a "
            f"{type(value).__name__}; to join vectors use od.concatenate"
        )
    if value.dtype == BOOL:
        raise OperandError(f"{name} returns a comparison; return the value, and bound it")
    value = value if value.ndim == 1 else value.ravel()
    return on_space(value, value._node.space, FLOAT64)  # type: ignore[no-any-return]


def _pulled(result: Term, x: Term, y: Term) -> Term:
    return reverse.gradient(summed(call(op.MULTIPLY, result, y)), x)


def _pushed(result: Term, x: Term, v: Term) -> Term:
    y = x.graph.input(_ANY, result.sort.on(result.space, FLOAT64))
    return _pulled(_pulled(result, x, y), y, v)


def _bent(result: Term, x: Term, y: Term, v: Term) -> Term:
    return _pulled(_pulled(result, x, y), x, v)
