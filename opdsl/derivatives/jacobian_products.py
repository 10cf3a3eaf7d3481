"""Derivatives of a function from vectors to vectors, as products with its Jacobian J."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from opdsl.derivatives import handlers, reverse
from opdsl.derivatives.graph import DIRECTION, Kind, Node, call, placed, reduced
from opdsl.derivatives.traced import TracedNumber, TracedVector, lifted, symbol
from opdsl.derivatives.traces import Trace
from opdsl.graph import operations as op
from opdsl.graph.expressions import STORED, evaluated, on_layout
from opdsl.kernels.errors import OperandError
from opdsl.kernels.fused.forms import BOOL, FLOAT64
from opdsl.language import creation
from opdsl.language.vectors import Vector

_WEIGHTS = (-1,)  # the detail of the input y of J'y


class MapDerivatives:
    """Functions at one point, with their values joined. `sizes` has the length of each."""

    __slots__ = ("_result", "_trace", "_x", "sizes")

    def __init__(self, trace: Trace, x: Node, result: Node, sizes: list[int]) -> None:
        self._trace, self._x, self._result, self.sizes = trace, x, result, sizes

    @property
    def value(self) -> Vector:
        value: Vector = self._trace.value(self._result)
        return value

    def product(self, v: Vector) -> Vector:
        """J v. It is the slope of v'J'y in y, so reverse mode serves for it too."""
        direction = self._input(DIRECTION, self._x)
        y = self._input(_WEIGHTS, self._result)
        node = self._trace.graph.once(_pushed, self._result, self._x, y, direction)
        return self._value_at(node, direction, v)

    def transposed_product(self, y: Vector) -> Vector:
        """J'y."""
        weights = self._input(_WEIGHTS, self._result)
        node = self._trace.graph.once(_pulled, self._result, self._x, weights)
        return self._value_at(node, weights, y)

    def hessian(self, y: Vector) -> Callable[[Vector], Vector] | None:
        """The product with the sum of y[i] times the Hessian of entry i; None if all are linear."""
        trace, layout = self._trace, self._result.layout
        weights = trace.input(evaluated(on_layout(y, layout)), layout, STORED[FLOAT64])
        direction = self._input(DIRECTION, self._x)
        node = trace.graph.once(_bent, self._result, self._x, weights, direction)
        return None if node.is_literally(0) else lambda v: self._value_at(node, direction, v)

    def _input(self, detail: tuple[int], like: Node) -> Node:
        return self._trace.graph.node(Kind.INPUT, (), detail, like.layout, STORED[FLOAT64])

    def _value_at(self, node: Node, changing: Node, value: Vector) -> Vector:
        buffer = evaluated(on_layout(value, changing.layout))
        result: Vector = self._trace.value_at(node, changing, buffer)
        return result


def differentiate_maps(
    functions: Sequence[Callable[[Any], Any]], x: Vector, name: str = "functions"
) -> MapDerivatives:
    """Trace functions that each give a vector or a number, at a vector of float64."""
    trace = Trace(x.layout)
    point = trace.input(evaluated(x), x.layout, STORED[FLOAT64])
    result = None
    try:
        parts = [
            _as_vector(function(symbol(point, trace)), trace, f"{name}[{k}]")
            for k, function in enumerate(functions)
        ]
        result = lifted(creation.concatenate(parts) if parts[1:] else parts[0], trace)
    finally:
        trace.is_open = False
        handlers.release(trace, failed=result is None)
    return MapDerivatives(trace, point, result, [len(part) for part in parts])


def _as_vector(value: Any, trace: Trace, name: str) -> Any:
    if isinstance(value, np.ndarray) and (value.ndim == 0 or value.dtype == object):
        value = value.tolist()
    if isinstance(value, TracedNumber | numbers.Real):
        value = [value]
    if isinstance(value, list | tuple) and all(np.ndim(entry) == 0 for entry in value):
        value = creation.vector(value, comm=trace.comm)
    if not isinstance(value, TracedVector | Vector | np.ndarray) or value.ndim != 1:
        raise OperandError(
            f"{name} must return a vector, a number or a list of numbers, not a "
            f"{type(value).__name__}; to join vectors use od.concatenate"
        )
    node = lifted(value, trace)
    if node.dtype == BOOL:
        raise OperandError(f"{name} returns a comparison; return the value, and bound it")
    return symbol(placed(node, node.layout, FLOAT64), trace)


def _inner(a: Node, b: Node) -> Node:
    return reduced(Kind.SUM, call(op.MULTIPLY, a, b))


def _pulled(result: Node, x: Node, y: Node) -> Node:
    return reverse.gradient(_inner(result, y), x)


def _pushed(result: Node, x: Node, y: Node, v: Node) -> Node:
    return reverse.gradient(_inner(_pulled(result, x, y), v), y)


def _bent(result: Node, x: Node, y: Node, v: Node) -> Node:
    return reverse.gradient(_inner(_pulled(result, x, y), v), x)
