"""Derivatives of a function of a vector."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.derivatives import handlers, reverse
from opdsl.derivatives.graph import DIRECTION, Kind, Node, as_float
from opdsl.derivatives.traced import TracedNumber, TracedVector, lifted, symbol
from opdsl.derivatives.traces import Trace
from opdsl.graph.expressions import STORED, evaluated, on_layout
from opdsl.kernels.errors import OperandError
from opdsl.kernels.fused.forms import BOOL, FLOAT64
from opdsl.language.creation import as_vector
from opdsl.language.vectors import Vector

Function = Callable[[Any], Any]


class Derivatives:
    """A function at one point. Each result is computed when first read, which is collective."""

    __slots__ = ("_result", "_trace", "_x")

    def __init__(self, trace: Trace, x: Node, result: Node) -> None:
        self._trace, self._x, self._result = trace, x, result

    @property
    def value(self) -> float:
        return float(self._trace.value(self._result))

    @property
    def gradient(self) -> Vector:
        gradient: Vector = self._trace.value(self._gradient)
        return gradient

    def value_and_gradient(self) -> tuple[float, Vector]:
        """Both, in fewer passes than one after the other."""
        trace, gradient = self._trace, self._gradient
        trace.compute(self._result, gradient)
        return float(trace.value(self._result)), trace.value(gradient)

    def hessian_product(self, v: Any) -> Vector:
        x, graph = self._x, self._trace.graph
        v = on_layout(as_vector(v, x.layout.comm), x.layout)
        direction = graph.node(Kind.INPUT, (), DIRECTION, x.layout, STORED[v.dtype])
        product = graph.once(reverse.hessian_product, self._result, x, direction)
        result: Vector = self._trace.value_at(product, direction, evaluated(v))
        return result

    @property
    def _gradient(self) -> Node:
        return self._trace.graph.once(reverse.gradient, self._result, self._x)


def differentiate(f: Function, x: Any) -> Derivatives:
    """Trace f at x. Later writes to x, or to the vectors that f reads, do not change the result."""
    x = as_vector(x)
    if x.dtype == BOOL:
        x = x.astype(FLOAT64)
    trace = Trace(x.layout)
    point = trace.input(evaluated(x), x.layout, STORED[x.dtype])
    result = None
    try:
        result = _result_of(f, point, trace)
    finally:
        trace.is_open = False
        handlers.release(trace, failed=result is None)
    return Derivatives(trace, point, result)


def grad(f: Function) -> Callable[[Any], Vector]:
    """The gradient of f, a function from a vector to a number that is written in the language.

        gradient = od.grad(lambda x: od.sum((x[1:] - x[:-1] ** 2) ** 2))
        g = gradient(x)

    f runs once in each call, so its branches and the variables that it reads are followed.
    """
    if not callable(f):
        raise OperandError(f"od.grad takes a function, not {type(f).__name__}")

    def gradient(x: Any) -> Vector:
        if not isinstance(x, TracedVector):
            return differentiate(f, x).gradient
        node, trace = x._traced  # inside another traced function
        trace.inputs += 1
        point = trace.graph.node(Kind.COPY, (node,), trace.inputs, node.layout, node.form)
        slope = trace.graph.once(reverse.gradient, _result_of(f, point, trace), point)
        return symbol(slope, trace)  # type: ignore[no-any-return]

    return gradient


def _result_of(f: Function, x: Node, trace: Trace) -> Node:
    result = f(symbol(x, trace))
    if isinstance(result, np.ndarray) and result.ndim == 0:
        result = result[()]
    if not isinstance(result, TracedNumber) and not isinstance(result, numbers.Real):
        is_vector = isinstance(result, TracedVector | Vector | np.ndarray)
        got = "a vector; did you mean od.sum(...)?" if is_vector else f"a {type(result).__name__}"
        raise OperandError(f"f must return a scalar, not {got}")
    return as_float(lifted(result, trace))
