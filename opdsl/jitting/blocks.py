"""The trace of a function under `od.jit`. Between two branches its work is one block, which is
scheduled like any other; what lives on is in registers."""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from opdsl.derivatives.tapes import Tape
from opdsl.graph import expressions, nodes
from opdsl.graph import operations as op
from opdsl.graph.handles import Handle
from opdsl.graph.nodes import FLOAT, Graph, Node, Routine, Sort, Step, Style
from opdsl.graph.schedule import Schedule
from opdsl.graph.traces import Trace, current, evaluated
from opdsl.jitting import numbers, signals
from opdsl.jitting.emitter import BlockEmitter
from opdsl.jitting.numbers import AtEntry, Computed, Kinds, Unknown
from opdsl.jitting.syntax import Unsupported
from opdsl.kernels.fused.forms import COMPLEX, FLOAT64, Operation
from opdsl.kernels.runtime.machine import Assembler, Label, Place

_ARITHMETIC = {
    getattr(operator, name)
    for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and_", "or_", "xor")
} | {operator.neg, operator.pos, abs}


class Aliased(Unsupported):
    """A write to an array that is another one on some ways through the function, and not on all."""


class Argument(NamedTuple):
    """An array from outside: what stands for it, its node and storage at the start, and its
    place."""

    array: Handle
    node: Node
    place: Any


class Block(Trace):
    """The detail of an input is its place. Registers of arrays that are `owned` are let go after
    their last use. While it `is_dry`, no instructions are made."""

    repeats = True

    def __init__(self) -> None:
        self.graph, self.prologue, self.miss = Graph(), Assembler(), Label()
        self.code, self.plain = self.prologue.share(), current.trace
        self.arguments: list[Argument] = []
        self.views: list[tuple[Handle, Any]] = []
        self.owned: set[Node] = set()
        self.shared: dict[int, Place] = {}  # by their ids, arrays that may be others, and tokens
        self.alive: set[int] = set()  # the ids of arrays and numbers that the block may use
        self.is_dry, self.fusing, self.statement = False, 0, 0
        self.shifts: dict[int, Any] = {}
        self.story: list[str] = []
        self._tags, self._last_statement = itertools.count(), -1
        self._mixed: set[Node] = set()  # numbers whose type is not always the same
        self._constants: list[Any] = []
        self.discard()

    def discard(self) -> None:
        self._effects: list[Node] = []
        self._messages: list[tuple[Node, ...]] = []
        self._awaited: list[Node] = []  # the totals of a `fuse()` block
        self._waiting: set[Node] = set()  # and the numbers that follow from them
        self.shifts.clear()

    @contextlib.contextmanager
    def outside(self) -> Iterator[None]:
        current.trace = self.plain
        try:
            yield
        finally:
            current.trace = self

    def input(self, value: Any, sort: Sort) -> Any:
        if sort.space or sort is nodes.OPAQUE:
            self._constants.append(value)
            return self.graph.input(_Constant(id(value), value), sort)
        return self.graph.literal(value, sort)

    def enter(self, x: Any) -> Node:
        node: Node = (
            self._node_of(x) if isinstance(x, Handle) and x._home is self else super().enter(x)
        )
        self.await_value(node)
        return node

    def await_value(self, node: Node) -> None:
        """As in plain code, the first use of a total ends the wait of all."""
        if node in self._waiting:
            self.finish()

    @property
    def delays_a_message(self) -> bool:
        return any(total.arguments[0].space.comm.size > 1 for total in self._awaited)

    def _node_of(self, x: Handle) -> Node:
        is_given = isinstance(x, Computed) and x.at_entry and x._node.kind is Step.INPUT
        if id(x) not in self.alive and not is_given:
            raise Unknown("an object that od.jit cannot see into keeps a value across a branch")
        return x._node

    def adopt(self, x: Handle) -> Any:
        if isinstance(x._home, Tape) and x._home.outer is self:
            return x._home.computed(x._node)[0]._node
        with self.outside():
            return self.input(evaluated(x), x._node.sort)

    def array(self, node: Node) -> Any:
        if not self._mixed.isdisjoint(node.arguments) and node.kind is not Step.CALL:
            partners = (*node.arguments, node) if node.kind is Step.PLACE else node.arguments
            if not any(a.space and a.dtype in (FLOAT64, COMPLEX) for a in partners):
                raise Unsupported("the type of an array depends on that of a number, which changes")
        array = super().array(node)
        self.alive.add(id(array))
        return array

    def rebind(self, x: Handle, node: Node) -> None:
        if id(x) in self.shared and len(self.shared.keys() & self.alive) > 1:
            raise Aliased("it writes to an array that is another one on some ways through it only")
        x._node, x._home = node, self
        self.alive.add(id(x))
        self.shifts.clear()

    def call(self, routine: Routine, sort: Sort, *operands: Any) -> Any:
        tag = None if routine.waits else next(self._tags)
        node = self.graph.node(Step.CALL, tuple(map(self.enter, operands)), (routine, tag), sort)
        if not routine.waits:
            self._messages.append((node,))
        return self.array(node) if sort.space else self.scalar(node)

    def total(self, join: Operation, node: Node, then: Callable[[Any], Any]) -> Any:
        total = self.graph.node(Step.TOTAL, (node,), (join, next(self._tags)), FLOAT)
        self.shifts.clear()
        if self.fusing and not node.space.replicated:
            self._awaited.append(total)
            self._waiting.add(total)
        else:
            self._messages.append((total,))
        return self.scalar(total)._after(then)

    def sent(self, x: Handle) -> None:
        self._messages.append((x._node,))

    def finish(self) -> None:
        if self._awaited:
            self._messages.append(tuple(self._awaited))
        self._awaited, self._waiting = [], set()

    def is_same_statement(self) -> bool:
        last, self._last_statement = self._last_statement, self.statement
        return last == self.statement

    def forget_shifts(self) -> None:
        self.shifts.clear()

    def scalar(
        self, node: Node, kinds: Kinds | None = None, at_entry: AtEntry | None = None
    ) -> Any:
        kind = node.sort.kind
        number = Computed()
        number._node, number._home, number.at_entry = node, self, at_entry
        number.kinds = kinds or frozenset([kind if isinstance(kind, type) else kind.type])
        self.alive.add(id(number))
        if len(number.kinds) > 1:
            self._mixed.add(node)
        return number

    def number(self, place: Any, kinds: Kinds, at_entry: AtEntry | None = None) -> Any:
        return self.scalar(self.graph.input(place, numbers.sort_for(kinds)), kinds, at_entry)

    def is_exactly_float(self, number: Computed) -> bool:
        return number._node.kind is Step.TOTAL

    def calculate(self, function: Any, *operands: Any, may_wait: bool = False) -> Any:
        """A call on numbers. It is made even if nothing uses its result, since it may raise. One
        that `may_wait` is among those that a pending number puts off."""
        if not any(isinstance(x, Computed) for x in operands):
            return function(*operands)
        kinds = numbers.result_kinds(function, operands)
        arguments = tuple([self._operand(x) for x in operands])
        if not (may_wait or function in _ARITHMETIC or self._waiting.isdisjoint(arguments)):
            self.finish()
        routine = Routine("number", function, style=Style.GIVES, waits=True)
        node = self.graph.node(Step.CALL, arguments, (routine, None), numbers.sort_for(kinds))
        self._effects.append(node)
        if not self._waiting.isdisjoint(arguments):
            self._waiting.add(node)
        return self.scalar(node, kinds, self._at_entry(function, operands))

    def _operand(self, x: Any) -> Any:
        return self._node_of(x) if isinstance(x, Computed) else self.input(x, nodes.OPAQUE)

    def looked_up(self, items: Place, index: Any, kinds: Kinds) -> Any:
        """An item of a list of numbers, or of a NumPy vector, from outside."""
        routine = Routine("number", operator.getitem, style=Style.GIVES, waits=True)
        arguments = self.graph.input(items, nodes.OPAQUE), self.enter(index)
        node = self.graph.node(Step.CALL, arguments, (routine, None), numbers.sort_for(kinds))
        self._effects.append(node)
        return self.scalar(node, kinds)

    def on_symbols(self, operation: op.Elementwise, *operands: Any) -> Any:
        return self.calculate(
            functools.partial(expressions.apply, operation), *operands, may_wait=True
        )

    def exponent(self, number: Any) -> Any:
        """Some have loops of their own, whose bits differ."""
        if number.kinds.isdisjoint((int, float)):
            return number
        if number.at_entry:
            is_special = self.calculate(op.POWERS.__contains__, number)
            return number.pinned() if is_special.pinned() else number
        if number.kinds == {int}:
            raise Unknown("the exponent of an array is an integer that is computed")
        return self.calculate(_ordinary_exponent, number)

    def value_of(self, x: Any, use: str) -> Any:
        if not isinstance(x, Computed):
            raise Unsupported(f"{use or 'a step'} needs the entries of an array")
        if not x.at_entry:
            raise Unknown(f"{use or 'a step'} depends on a number that is computed")
        return self.pin(x.at_entry.place(), x.at_entry.value)

    def pin(self, place: Any, value: Any) -> Any:
        self.prologue.jump_unless(self.prologue.call(operator.eq, place, value), self.miss)
        return value

    def outer_array(self, x: Handle, place: Any, home: Place) -> Any:
        array = self.array(self.graph.input(home, x._node.sort))
        array.__class__ = type(x)
        self.arguments.append(Argument(array, array._node, place))
        return array

    def outer_view(self, view: Handle, place: Any) -> Any:
        self.views.append((view, place))
        return view

    def seal(self, cells: Iterable[Handle]) -> None:
        """End the block. These arrays and numbers live on."""
        self.finish()
        cells = list(cells)
        for cell in cells:
            cell._node, cell._home = self.enter(cell), self
        live = list(dict.fromkeys([cell._node for cell in cells]))
        outputs = [node for node in live if node.kind not in (Step.INPUT, Step.LITERAL)]
        places = (
            {node: self.code.register() for node in outputs}
            if self.is_dry
            else self._emitted(outputs, live)
        )
        inputs = {node: self.graph.input(places[node], node.sort) for node in outputs}
        self.owned = {node for node in (*(self.owned & {*live}), *inputs.values()) if node.space}
        self._mixed.update([inputs[node] for node in outputs if node in self._mixed])
        for cell in cells:
            cell._node = inputs.get(cell._node, cell._node)
        self.discard()

    def place(self, value: Any) -> Any:
        """Of a constant, or of a value that was sealed."""
        if not isinstance(value, Handle):
            return value
        return place_of(value._node)

    def _emitted(self, outputs: list[Node], live: list[Node]) -> dict[Node, Any]:
        wanted = [*self._effects, *outputs]
        every = nodes.in_order([*wanted, *itertools.chain(*self._messages)], lambda n: n.arguments)
        places = {node: place_of(node) for node in (*every, *self.owned) if node.kind is Step.INPUT}
        emitter = BlockEmitter(self.code, places, Schedule(wanted, messages=self._messages))
        emitter.story, emitter.trusts_floats = self.story, False
        emitter.emit(live, spent=self.owned)
        for node in self.owned.difference(live, every):
            self.code.clear(node.detail)
        return places

    def _at_entry(self, function: Any, operands: tuple[Any, ...]) -> AtEntry | None:
        found = [numbers.at_entry_of(x) for x in operands]
        given = [x for x in found if x]
        if len(given) < len(found):
            return None
        try:
            with np.errstate(all="ignore"):
                value = function(*[x.value for x in given])
        except (ArithmeticError, ValueError) as error:
            if signals.is_from_a_handler(error):
                raise
            return None
        place = functools.cache(lambda: self.prologue.call(function, *[x.place() for x in given]))
        return AtEntry(value, place)


def _ordinary_exponent(number: Any) -> Any:
    if number in op.POWERS:
        raise ArithmeticError  # so that plain code takes the call
    return number


class _Constant(NamedTuple):
    identity: int
    value: Any

    def __hash__(self) -> int:
        return self.identity

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self.identity == other.identity


def place_of(node: Node) -> Any:
    return node.detail.value if isinstance(node.detail, _Constant) else node.detail
