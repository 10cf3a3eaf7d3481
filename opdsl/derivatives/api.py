"""Derivatives of a function of an array."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.derivatives import reverse
from opdsl.derivatives.algebra import CHANGING, Term, as_float
from opdsl.derivatives.tapes import Tape
from opdsl.graph.expressions import on_space
from opdsl.graph.handles import Symbol
from opdsl.graph.nodes import Step
from opdsl.graph.traces import trace_for
from opdsl.kernels.errors import OperandError, ShapeError, UnsupportedError
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.language import creation
from opdsl.language.basics import after
from opdsl.language.vectors import Vector

Function = Callable[[Any], Any]


class Derivatives:
    """A function at one point. Each result is computed when first read, which is collective."""

    __slots__ = ("_result", "_tape", "_x")

    def __init__(self, trace: Tape, x: Term, result: Term) -> None:
        self._tape, self._x, self._result = trace, x, result

    @property
    def value(self) -> float:
        return after(float, *self._tape.computed(self._result))  # type: ignore[no-any-return]

    @property
    def gradient(self) -> Vector:
        return self._tape.computed(self._gradient)[0]  # type: ignore[no-any-return]

    def value_and_gradient(self) -> tuple[float, Vector]:
        """Both, in fewer passes than one after the other."""
        value, gradient = self._tape.computed(self._result, self._gradient)
        return after(float, value), gradient

    def hessian_product(self, v: Any) -> Vector:
        x, graph = self._x, self._tape.graph
        v = like(v, x)
        product = graph.once(
            reverse.hessian_product, self._result, x, graph.input(CHANGING, v._node.sort)
        )
        return self._tape.computed(product, changing=v)[0]  # type: ignore[no-any-return]

    @property
    def _gradient(self) -> Term:
        return self._tape.graph.once(reverse.gradient, self._result, self._x)


def differentiate(f: Function, x: Any) -> Derivatives:
    """Trace f at x. Later writes to x, or to the arrays that f reads, do not change the result."""
    return Derivatives(*traced(f, x, scalar_of))


def grad(f: Function) -> Callable[[Any], Vector]:
    """The gradient of f, a function from an array to a number that is written in the language.

        gradient = od.grad(lambda x: od.sum((x[1:] - x[:-1] ** 2) ** 2))
        g = gradient(x)

    f runs once in each call, so its branches and the variables that it reads are followed.
    """
    if not callable(f):
        raise OperandError(f"od.grad takes a function, not {type(f).__name__}")
    return Gradient(f)


class Gradient:
    def __init__(self, f: Function) -> None:
        self.f = f

    def __call__(self, x: Any) -> Vector:
        if not is_traced(x):
            return differentiate(self.f, x).gradient
        tape, point = marked(x)
        slope = tape.graph.once(reverse.gradient, scalar_of(self.f(tape.array(point)), tape), point)
        return tape.array(slope)  # type: ignore[no-any-return]


def is_traced(x: Any) -> bool:
    return isinstance(x, Vector) and bool(trace_for((x,)).captures)


def marked(x: Vector) -> tuple[Tape, Term]:
    """Inside another traced function: a copy of x, to tell its uses in f from those outside."""
    tape = trace_for((x,))
    node = tape.enter(x)
    tape.values.append(None)
    return tape, tape.graph.node(Step.PLACE, (node,), len(tape.values), node.sort)


def traced(f: Function, x: Any, node_of: Callable[[Any, Tape], Term]) -> tuple[Tape, Term, Term]:
    """The tape of a run of f, with the nodes of x and of the result."""
    x = x if isinstance(x, Vector) else creation.vector(x) if np.ndim(x) < 2 else creation.array(x)
    if x.dtype.kind == "c":
        raise UnsupportedError("there are no derivatives with respect to complex numbers here")
    x = on_space(x, x._node.space, x.dtype if x.dtype.kind == "f" else FLOAT64)
    tape = Tape(x._node.space)
    point, result = tape.adopt(x.copy() if x._path else x), None
    try:
        result = node_of(f(tape.array(point)), tape)
    finally:
        tape.close(failed=result is None)
    return tape, point, result


def like(data: Any, node: Term) -> Any:
    """An array on the space of a node."""
    comm, shape = node.space.comm, node.space.shape
    if not isinstance(data, Vector):
        data = (
            creation.vector(data, comm=comm) if len(shape) == 1 else creation.array(data, comm=comm)
        )
    if data.shape != shape:
        raise ShapeError(f"an array of shape {shape} is needed, not one of shape {data.shape}")
    return on_space(data, node.space)


def scalar_of(result: Any, tape: Tape) -> Term:
    if isinstance(result, np.ndarray | Vector) and result.ndim == 0:
        result = result[()]
    if not isinstance(result, Symbol | numbers.Real):
        is_array = isinstance(result, Vector | np.ndarray)
        got = "a vector; did you mean od.sum(...)?" if is_array else f"a {type(result).__name__}"
        raise OperandError(f"f must return a scalar, not {got}")
    return as_float(tape.lifted(result))
