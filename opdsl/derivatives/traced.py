"""The vectors and numbers that a function sees while its derivative is traced."""

import numbers
import operator
import sys
from collections.abc import Callable
from typing import Any, NoReturn, Self

import numpy as np

from opdsl.derivatives import graph
from opdsl.derivatives.graph import Node, elementwise
from opdsl.derivatives.traces import Trace
from opdsl.distribution.layouts import Layout, replicated
from opdsl.graph import operations as op
from opdsl.graph.expressions import STORED, Term, Traced, evaluated, operand
from opdsl.graph.pending import known
from opdsl.kernels.errors import OperandError, UnsupportedError
from opdsl.kernels.fused.forms import BOOL
from opdsl.language.vectors import Vector, View, checked_dtype

Operator = Callable[["Symbol", Any], Any]
_REAL = int, float, numbers.Real  # the first two are quicker to test for


def symbol(node: Node, trace: Trace) -> Any:
    made = TracedVector() if node.layout else TracedNumber()
    made._traced = node, trace
    return made


def trace_of(values: Any) -> Trace:
    """The trace of the traced ones among these values: the one that is open, if any is."""
    traces = [value._traced[1] for value in values if isinstance(value, Symbol)]
    found: Trace = next((trace for trace in traces if trace.is_open), traces[0])
    return found


def lifted(value: Any, trace: Trace, layout: Layout | None = None) -> Node:
    """The node of any operand. An array is put on `layout`."""
    if type(value) is float or type(value) is int:
        return trace.number(float(value))
    if isinstance(value, Symbol):
        if value._traced[1] is trace:
            return value.node
        if value._traced[1].is_open:
            raise UnsupportedError(
                "values of two derivatives that are both being traced cannot be combined; "
                "call the inner od.grad on a vector that depends on the outer x"
            )
        value = value._traced[1].value(value.node)
    if isinstance(value, View):
        return graph.sliced(lifted(value._base, trace), value._chosen)
    if isinstance(value, Term):
        return trace.input(evaluated(value), value._layout, STORED[value._form.dtype])
    if isinstance(value, np.ndarray) and value.dtype == object and not value.ndim:
        return lifted(value[()], trace)
    if not np.ndim(known(value)):
        form, (number,) = operand(value, layout)  # type: ignore[arg-type]
        return trace.input(number, None, form)
    layout = layout or replicated(trace.comm, len(value))
    form, (buffer,) = operand(value, layout)
    return trace.input(buffer, layout, form)


def applied(operation: op.Elementwise, *arguments: Any) -> Any:
    trace = trace_of(arguments)
    vectors = (a for a in arguments if isinstance(a, Vector | TracedVector))
    layout = next((vector.layout for vector in vectors), None)
    return symbol(elementwise(operation, *[lifted(a, trace, layout) for a in arguments]), trace)


def _operator(operation: op.Elementwise, reflected: bool = False) -> Operator:
    def method(self: "Symbol", other: Any) -> Any:
        node, trace = self._traced
        if isinstance(other, Symbol):
            second, its_trace = other._traced
            if its_trace is not trace:
                return applied(operation, *((other, self) if reflected else (self, other)))
        else:
            second = lifted(other, trace, node.layout)
        if reflected:
            return symbol(elementwise(operation, second, node), trace)
        return symbol(elementwise(operation, node, second), trace)

    return method


def _both_ways(operation: op.Elementwise) -> tuple[Operator, Operator]:
    return _operator(operation), _operator(operation, reflected=True)


def _unary(operation: op.Elementwise) -> Callable[["Symbol"], Any]:
    return lambda self: symbol(elementwise(operation, self.node), self._traced[1])


def power(base: Any, exponent: Any) -> Any:
    exponent = known(exponent)
    if isinstance(exponent, _REAL) and exponent in op.POWERS:
        node, trace = base._traced
        return symbol(elementwise(op.POWERS[float(exponent)], graph.as_float(node)), trace)
    return applied(op.POWER, base, exponent)


class Symbol(Traced):
    """A node of a trace. After the trace has ended, it gives its value like any other."""

    __slots__ = ()

    __add__, __radd__ = _both_ways(op.ADD)
    __sub__, __rsub__ = _both_ways(op.SUBTRACT)
    __mul__, __rmul__ = _both_ways(op.MULTIPLY)
    __truediv__, __rtruediv__ = _both_ways(op.DIVIDE)
    __floordiv__, __rfloordiv__ = _both_ways(op.FLOOR_DIVIDE)
    __mod__, __rmod__ = _both_ways(op.REMAINDER)
    __and__, __rand__ = _both_ways(op.AND)
    __or__, __ror__ = _both_ways(op.OR)
    __xor__, __rxor__ = _both_ways(op.XOR)
    __pow__, __rpow__ = power, _operator(op.POWER, reflected=True)
    __lt__, __le__ = _operator(op.LESS), _operator(op.LESS_EQUAL)
    __gt__, __ge__ = _operator(op.GREATER), _operator(op.GREATER_EQUAL)
    __eq__, __ne__ = _operator(op.EQUAL), _operator(op.NOT_EQUAL)
    __neg__, __pos__ = _unary(op.NEGATIVE), _unary(op.POSITIVE)
    __abs__, __invert__ = _unary(op.ABSOLUTE), _unary(op.INVERT)

    @property
    def node(self) -> Node:
        node: Node = self._traced[0]
        return node

    @property
    def dtype(self) -> op.DType:
        return self.node.dtype

    def _take_over(self, function: Any, *arguments: Any) -> Any:
        return handlers.HANDLERS[function](*arguments)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return handlers.call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return handlers.call_function(function, arguments, options)

    def _value(self, use: str, advice: str) -> Any:
        """The value, if no derivative is lost by looking at it."""
        if self._traced[1].is_open and self.dtype != BOOL:
            raise UnsupportedError(
                f"{use} would lose the derivative of a value that depends on x; {advice}"
            )
        return self._traced[1].value(self.node)


class TracedNumber(Symbol):
    __slots__ = ()
    ndim, shape, size = 0, (), 1

    def __bool__(self) -> bool:
        """A branch. The function is traced anew at each point, so it is always the right one."""
        return bool(self._traced[1].value(self.node))

    def __float__(self) -> float:
        return float(
            self._value(
                "converting to a float",
                "leave the number as it is, and use od.sqrt, od.exp and so on in place of math's",
            )
        )

    def __int__(self) -> int:
        return int(self._value("converting to an int", "use od.floor"))

    def item(self) -> Self:
        return self

    def __format__(self, specification: str) -> str:
        return format(self._traced[1].value(self.node), specification)

    def __str__(self) -> str:
        return format(self)

    def __repr__(self) -> str:
        return "<traced number>"


def _in_place(forward: Operator) -> Operator:
    def method(self: Any, other: Any) -> Any:
        value = forward(self, other)
        if self.dtype == BOOL != value.dtype:
            raise OperandError(f"a mask cannot hold the {value.dtype} result of this operator")
        self._write(range(len(self)), value)
        return self

    return method


class TracedVector(Symbol):
    __slots__ = ()
    ndim = 1

    __iadd__, __isub__ = map(_in_place, (operator.add, operator.sub))
    __imul__, __itruediv__ = map(_in_place, (operator.mul, operator.truediv))
    __ifloordiv__, __imod__ = map(_in_place, (operator.floordiv, operator.mod))
    __iand__, __ior__ = map(_in_place, (operator.and_, operator.or_))
    __ixor__, __ipow__ = map(_in_place, (operator.xor, operator.pow))
    __bool__, _range, _index = Vector.__bool__, Vector._range, Vector._index
    sum, min, max, any, all = Vector.sum, Vector.min, Vector.max, Vector.any, Vector.all
    dot, shape, size = Vector.dot, Vector.shape, Vector.size

    def __len__(self) -> int:
        return self.layout.size

    @property
    def layout(self) -> Layout:
        layout: Layout = self._traced[0].layout
        return layout

    _layout = layout

    @property
    def _operands(self) -> NoReturn:  # type: ignore[override]
        raise UnsupportedError(
            "this slice was taken before a value that depends on x was written to its vector; "
            "take it again, or make the vector with od.zeros_like(x)"
        )

    @property
    def local(self) -> Any:
        return self._value(".local", _STAY_IN_THE_LANGUAGE).local

    def gather(self) -> Any:
        return self._value(".gather()", _STAY_IN_THE_LANGUAGE).gather()

    def __iter__(self) -> Any:
        return iter(self._value("iterating", "use od.sum, slices or x[i]"))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        # SciPy hands `A @ x` over to x only if NumPy makes an opaque object of it.
        if sys._getframe(1).f_code.co_name == "_matmul_dispatch":
            return np.empty((), object)
        advice = f"for array.dot(x) use array @ x, and else {_STAY_IN_THE_LANGUAGE}"
        return np.asarray(self._value("converting to an array", advice), dtype)

    def copy(self) -> Any:
        return symbol(self.node, self._traced[1])

    def astype(self, dtype: Any) -> Any:
        return symbol(graph.placed(self.node, self.layout, checked_dtype(dtype)), self._traced[1])

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, _: Any) -> Any:
        return self.copy()

    def __matmul__(self, other: Any) -> Any:
        return handlers.matmul(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return handlers.matmul(other, self)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice) or key is ...:
            return TracedView(self, _normal(self._range(key)))  # type: ignore[misc]
        return symbol(graph.item(self.node, self._index(key)), self._traced[1])  # type: ignore[misc]

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, slice) or key is ...:
            self._write(_normal(self._range(key)), value)  # type: ignore[misc]
        elif np.ndim(known(value)):
            raise OperandError("one entry, or the entries of a mask, take a number and no vector")
        elif np.ndim(key) == 1 and getattr(key, "dtype", None) == BOOL:
            self._write(range(len(self)), applied(op.WHERE, key, value, self))
        else:
            index = self._index(key)  # type: ignore[misc]
            self._write(range(index, index + 1), value)

    def __repr__(self) -> str:
        return f"<traced vector of {len(self)} {self.dtype}>"

    def _write(self, chosen: range, value: Any) -> None:
        node, trace = self._traced
        if not trace.is_open and isinstance(value, Symbol) and value._traced[1].is_open:
            node, trace = lifted(self, value._traced[1]), value._traced[1]
        new = lifted(value, trace, node.layout.sliced(chosen)[0])
        self._traced = graph.updated(node, chosen, new), trace


class TracedView(TracedVector):
    """A slice, which follows what is written to its vector."""

    __slots__ = ("_base", "_chosen")

    def __init__(self, base: TracedVector, chosen: range) -> None:
        self._base, self._chosen = base, chosen

    @property
    def _traced(self) -> tuple[Node, Trace]:
        node, trace = self._base._traced
        return graph.sliced(node, self._chosen), trace

    def _write(self, chosen: range, value: Any) -> None:
        self._base._write(graph.within(self._chosen, chosen), value)


_STAY_IN_THE_LANGUAGE = "write f with the operations of the language, or give its gradient as grad="


def _normal(chosen: range) -> range:
    return chosen if len(chosen) > 1 else graph.within(range(1), chosen)


# Last, since it builds on this module; its methods use it only when called.
from opdsl.derivatives import handlers  # noqa: E402
