"""One run of a function under tracing: the values of its inputs, and of what was computed since."""

import contextlib
import functools
import math
import numbers
import operator
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from opdsl.derivatives import algebra
from opdsl.derivatives.algebra import Algebra, as_float, call
from opdsl.derivatives.inlining import inlined
from opdsl.derivatives.programs import Program, Progress
from opdsl.distribution.spaces import Space
from opdsl.graph import nodes
from opdsl.graph import operations as op
from opdsl.graph.expressions import apply, operand
from opdsl.graph.handles import Handle, Symbol, holding
from opdsl.graph.nodes import FLOAT, Node, Sort, Step
from opdsl.graph.pending import known
from opdsl.graph.traces import Plain, Trace, current, evaluated
from opdsl.kernels.errors import UnsupportedError
from opdsl.kernels.fused.forms import BOOL, Operation
from opdsl.language import dispatch

_MAX_NODES = 200_000
_STAY = "write f with the operations of the language, or give its gradient as grad="
_ADVICE = {
    "converting to a float": "use od.sqrt, od.exp and so on in place of math's",
    "converting to an int": "use od.floor",
    "converting to an array": f"for array.dot(x) use array @ x, and else {_STAY}",
    "iterating": "use od.sum, slices or x[i]",
    "writing to a NumPy array": "write to one of ours, such as od.zeros_like(x)",
}


@functools.lru_cache(maxsize=8)  # a graph keeps its spaces, and they keep spare storage
def _graphs(space: Space) -> list[Any]:
    return [Algebra(), Progress([])]


class Tape(Trace):
    """It captures the operations on its values while it is open. Afterwards they give their values
    like any other. Under `od.jit` its inputs are nodes of the `outer` trace, and so are its
    results."""

    __slots__ = (
        "adopted",
        "captures",
        "comm",
        "graph",
        "known",
        "outer",
        "progress",
        "results",
        "values",
    )
    moves_lazily = True

    def __init__(self, space: Space) -> None:
        latest = _graphs(space)
        if len(latest[0].nodes) + len(latest[0].results) > _MAX_NODES:
            latest[:] = Algebra(), Progress([])
        self.graph, self.progress = latest
        self.comm, self.captures = space.comm, True
        self.outer: Any = None if type(current.trace) is Plain else current.trace
        self.values: list[Any] = [None]
        self.results: list[Any] = []
        self.known: dict[Any, Node] = {}  # the inputs that are matrices, by their ids
        self.adopted: list[
            tuple[Handle, Node, Any]
        ] = []  # plain arrays written to, and their old values

    def input(self, value: Any, sort: Sort) -> Any:
        if sort is nodes.OPAQUE and id(value) in self.known:
            return self.known[id(value)]
        key = Step.INPUT, (), len(self.values), sort
        node = self.graph.nodes.get(key) or self.graph.node(*key)
        if sort is nodes.OPAQUE:
            self.known[id(value)] = node
        elif sort.dtype is BOOL and not sort.space:
            value = float(value)
        self.values.append(self.outer.input(value, sort) if self.outer else value)
        return node

    def adopt(self, x: Handle) -> Any:
        if getattr(x._home, "captures", False):
            raise UnsupportedError(
                "values of two derivatives that are both being traced cannot be combined; "
                "call the inner od.grad on a vector that depends on the outer x"
            )
        if self.outer:
            self.values.append(self.outer.enter(x))
            return self.graph.input(len(self.values) - 1, x._node.sort)
        return self.input(evaluated(x) if x._node.space else x._home.value_of(x, ""), x._node.sort)

    def rebind(self, x: Handle, node: Node) -> None:
        if x._home is not self:
            if not self.outer and not isinstance(x._home, Tape):
                evaluated(x)
            self.adopted.append((x, x._node, x._home))
        x._node, x._home = node, self

    def array(self, node: Any) -> Any:
        if getattr(node.kind, "may_fail", False) and node.dtype != BOOL:  # a user's function
            node = self.graph.once(inlined, node)
        made = Handle.array_type() if node.space else TracedNumber()
        made._node, made._home = node, self
        return made

    scalar = array

    def applied(self, operation: op.Elementwise, operands: tuple[Any, ...]) -> Any:
        """`apply` in few steps, for its own arrays and Python's numbers; None for anything else.
        Tracing is repeated at each point, so for short arrays this is most of the cost."""
        key: list[Any] = [operation]
        for x in operands:
            if (kind := type(x)) is Handle.array_type and x._home is self:
                key.append(x._node)
            elif kind is Handle.view_type and x._base._home is self:
                key.append(x._path.read(x._base._node))
            elif kind is float or kind is int:
                key.append(self.input(x, FLOAT if kind is float else nodes.INTEGER))
            else:
                return None
        node = self.graph.nodes.get(tuple(key)) or self.graph.elementwise(*key)
        is_simple = node.kind is not operation or (node.detail[0] and node.dtype.kind in "fb")
        if not is_simple or operation.may_fail:
            return None
        made = Handle.array_type()
        made._node, made._home = node, self
        return made

    def on_symbols(self, operation: op.Elementwise, *operands: Any) -> Any:
        if operation is op.POWER:
            return operands[0] ** operands[1]
        return self.array(self.graph.elementwise(operation, *[self.lifted(x) for x in operands]))

    def lifted(self, value: Any) -> Any:
        return self.enter(operand(value, self))

    def exponent(self, number: Symbol) -> Any:
        return number if self.captures else self.value_of(number, "")

    def item(self, x: Handle, index: tuple[int, ...]) -> Any:
        return self.array(algebra.item(self.enter(x), index))

    def total(self, join: Operation, node: Node, then: Callable[[Any], Any]) -> Any:
        return self.array(self.graph.node(Step.TOTAL, (node,), (join, None), FLOAT))._after(then)

    def value_of(self, x: Handle, use: str) -> Any:
        """The value, if no derivative is lost by looking at it."""
        if self.captures and x._node.dtype.kind in "fc" and use != _LOOKING:
            raise UnsupportedError(
                f"{use or 'this'} would lose the derivative of a value that depends on x; "
                + _ADVICE.get(use, _STAY)
            )
        (value,) = self.computed(x._node)
        if x._node.space:
            return evaluated(value, use)
        return value

    def computed(self, *outputs: Node, changing: Handle | None = None) -> list[Any]:
        """Floats, bools and plain arrays. What does not depend on `changing` is kept.
        Collective."""
        if self.outer:
            return self._in_outer(outputs, changing)
        places = self.progress.places
        if all(node in places for node in outputs):
            found = [self.results[places[node]] for node in outputs]
        else:
            program = self.graph.once(Program, outputs, self.progress)
            self.values[0] = None if changing is None else evaluated(changing)
            more, found = program.run(self.values, self.results)
            self.results, self.progress, self.values[0] = (
                [*self.results, *more],
                program.after,
                None,
            )
        return [
            holding(value, node.sort)
            if node.space
            else bool(value)
            if node.dtype == BOOL
            else value
            for node, value in zip(outputs, found, strict=True)
        ]

    def close(self, failed: bool) -> None:
        """The plain arrays that were written keep their new values, unless the function failed. On
        several ranks those are computed now, since one rank alone may ask for them later."""
        self.captures = False
        while self.adopted:
            x, node, home = self.adopted.pop()
            if failed:
                x._node, x._home = node, home
            elif self.outer or self.comm.size > 1:
                (value,) = self.computed(x._node)
                x._node, x._home = value._node, value._home

    def _in_outer(self, outputs: tuple[Node, ...], changing: Handle | None) -> list[Any]:
        self.values[0] = None if changing is None else self.outer.enter(changing)
        every = nodes.in_order(outputs, lambda node: node.arguments)
        given = {node: self.values[node.detail] for node in every if node.kind is Step.INPUT}
        copies = nodes.copied(outputs, self.outer.graph, given)
        return [
            self.outer.array(node) if node.space else self.outer.scalar(node) for node in copies
        ]


class Scratch(Tape):
    """For rules that are written in the language: it makes nodes of a graph, and no inputs."""

    __slots__ = ()

    def __init__(self, graph: Any, comm: Any) -> None:
        self.graph, self.comm, self.captures, self.outer, self.adopted = graph, comm, True, None, []

    def input(self, value: Any, sort: Sort) -> Any:
        return self.graph.literal(value, sort)

    @contextlib.contextmanager
    def recording(self) -> Iterator[Self]:
        before, current.trace = current.trace, self
        try:
            yield self
        finally:
            current.trace = before


_LOOKING = "looking"


def _operator(operation: op.Elementwise, reflected: bool = False) -> Any:
    def method(self: "TracedNumber", other: Any) -> Any:
        if getattr(type(other), "__array_ufunc__", True) is None:
            return NotImplemented
        operands = (other, self) if reflected else (self, other)
        if type(other) is float or (type(other) is TracedNumber and other._home is self._home):
            return self._home.array(
                self._home.graph.elementwise(operation, *map(self._home.lifted, operands))
            )
        return apply(operation, *operands)

    return method


def _both_ways(operation: op.Elementwise) -> tuple[Any, Any]:
    return _operator(operation), _operator(operation, reflected=True)


def _unary(operation: op.Elementwise) -> Any:
    return lambda self: self._home.array(call(operation, self._node))


class TracedNumber(Symbol):
    __slots__ = ()
    ndim, shape, size = 0, (), 1

    __add__, __radd__ = _both_ways(op.ADD)
    __sub__, __rsub__ = _both_ways(op.SUBTRACT)
    __mul__, __rmul__ = _both_ways(op.MULTIPLY)
    __truediv__, __rtruediv__ = _both_ways(op.DIVIDE)
    __floordiv__, __rfloordiv__ = _both_ways(op.FLOOR_DIVIDE)
    __mod__, __rmod__ = _both_ways(op.REMAINDER)
    __and__, __rand__ = _both_ways(op.AND)
    __or__, __ror__ = _both_ways(op.OR)
    __xor__, __rxor__ = _both_ways(op.XOR)
    __lt__, __le__ = _operator(op.LESS), _operator(op.LESS_EQUAL)
    __gt__, __ge__ = _operator(op.GREATER), _operator(op.GREATER_EQUAL)
    __eq__, __ne__ = _operator(op.EQUAL), _operator(op.NOT_EQUAL)
    __neg__, __pos__ = _unary(op.NEGATIVE), _unary(op.POSITIVE)
    __abs__, __invert__ = _unary(op.ABSOLUTE), _unary(op.INVERT)

    def __pow__(self, exponent: Any) -> Any:
        exponent = known(exponent)
        if isinstance(exponent, numbers.Real) and exponent in op.POWERS:
            return self._home.array(call(op.POWERS[float(exponent)], as_float(self._node)))  # type: ignore[arg-type]
        return self._power(self, exponent)

    def __rpow__(self, base: Any) -> Any:
        return self._power(base, self)

    def _power(self, *operands: Any) -> Any:
        if any(np.ndim(x) or isinstance(x, Handle.array_type) for x in operands):
            return apply(op.POWER, *operands)
        return self._home.array(
            self._home.graph.elementwise(op.POWER, *map(self._home.lifted, operands))
        )

    @property
    def dtype(self) -> Any:
        return self._node.dtype

    def _after(self, function: Callable[[Any], Any]) -> Any:
        if function is math.sqrt:
            return self._home.array(call(op.ROOT, self._node))  # type: ignore[arg-type]
        if function is operator.neg:
            return -self
        if function is operator.not_:
            return self == 0.0
        return self > 0.0 if function in (bool, np.bool_) and self.dtype != BOOL else self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return dispatch.call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return dispatch.call_function(function, arguments, options)

    def __bool__(self) -> bool:
        """A branch. The function is traced anew at each point, so it is always the right one."""
        return bool(self._home.value_of(self, _LOOKING))

    def __float__(self) -> float:
        return float(self._home.value_of(self, "converting to a float"))

    def __int__(self) -> int:
        return int(self._home.value_of(self, "converting to an int"))

    def __index__(self) -> int:
        """A place, which has no slope."""
        if self.dtype.kind != "i":
            raise TypeError("a traced float is no index")
        return int(self._home.value_of(self, _LOOKING))

    def item(self) -> Self:
        return self

    def __format__(self, specification: str) -> str:
        return format(self._home.value_of(self, _LOOKING), specification)

    def __str__(self) -> str:
        return format(self)

    def __repr__(self) -> str:
        return "<traced number>"
