"""A function's program for one kind of call: the guards, the body, and what ends the call.

Arrays from outside get their new values only at the end. So when a statement fails, plain code can
run from the start and raise the same again, from the right line and after the same writes.
"""

import itertools
import operator
from typing import Any

from opdsl.graph.fusion import is_reproducible
from opdsl.graph.handles import Handle, Symbol, view_along
from opdsl.graph.traces import current
from opdsl.jitting import signals
from opdsl.jitting.blocks import Block
from opdsl.jitting.flow import Dead
from opdsl.jitting.guards import Differentiated, Outer
from opdsl.jitting.interpreter import Interpreter
from opdsl.jitting.numbers import is_number
from opdsl.jitting.syntax import Unsupported
from opdsl.kernels.runtime import machine
from opdsl.kernels.runtime.machine import Label, item
from opdsl.mpi import call_sites

MISS, PLAIN = object(), object()  # the call is for another program; it is for plain code


class Program:
    """`run(arguments, None)` is machine code. One that was refused at a line has only guards, which
    tell such calls from others."""

    __slots__ = ("_guards_end", "may_be_an_error", "refused_at", "run", "story")

    def __init__(self, interpreter: Interpreter, name: str, refusal: BaseException | None) -> None:
        block, code = interpreter.block, interpreter.block.prologue
        self._guards_end, self.may_be_an_error = code.checkpoint(), isinstance(refusal, Exception)
        self.refused_at = interpreter.line if refusal else None
        if refusal:
            self.story = f"{name} runs as plain code: {refusal} (line {interpreter.line[1]})"
        else:
            self.story = "\n".join(block.story)
            code.extend(block.code)
        code.mark(interpreter.give_up)
        code.give(PLAIN)
        code.mark(block.miss)
        code.give(MISS)
        self.run = code.finish()

    def after_failure(self, error: Exception) -> Any:
        if machine.was_signalled(self.run) or signals.is_from_a_handler(error):
            raise error
        return MISS if machine.failed_at(self.run) < self._guards_end else PLAIN

    def attempt(self, arguments: list[Any]) -> Any:
        try:
            result = self.run(arguments, None)
        except Exception as error:
            result = self.after_failure(error)
        return PLAIN if result is MISS else result


def translated(function: Any, arguments: Any, options: dict[str, Any]) -> Program | None:
    """Tests of the arguments are branches. If that fails, each outcome gets its own program."""
    name, code = getattr(function, "__name__", "a function"), getattr(function, "__code__", None)
    line = (code.co_filename, code.co_firstlineno) if code else call_sites.caller()
    for pins_tests in False, True:
        interpreter = Interpreter(block := Block(), line, pins_tests)
        try:
            current.trace = block
            _translate(interpreter, function, arguments, options)
        except Differentiated:
            return None
        except (Unsupported, Exception) as refusal:
            if signals.is_from_a_handler(refusal):
                raise
            if pins_tests:
                return Program(interpreter, name, refusal)
        else:
            break
        finally:
            current.trace = block.plain
    return Program(interpreter, name, None)


def _translate(
    interpreter: Interpreter, function: Any, arguments: Any, options: dict[str, Any]
) -> None:
    block, guards = interpreter.block, interpreter.guards
    guards.require_same(guards.code.call(is_reproducible.get), is_reproducible.get())
    given = [guards.load(x, item(k)) for k, x in enumerate([*arguments, *options.values()])]
    named = dict(zip(options, given[len(arguments) :], strict=True))
    try:
        result = interpreter.call(guards.load(function, function), given[: len(arguments)], named)
    except Dead:
        return
    interpreter.state(result)
    made = _Results(block).place(result)
    written = [given for given in block.arguments if given.array._node is not given.node]
    for own, other in itertools.product(written, block.arguments):
        if own is not other and own.node.sort is other.node.sort:
            guards.require_same(guards.code.call(operator.is_, own.place, other.place), False)
    for array, _, place in written:
        block.code.do(setattr, place, "_home", block.place(array))
    block.code.give(made)


class _Results:
    """Makes the objects that a call returns. One that came from outside is that very object."""

    def __init__(self, block: Block) -> None:
        self._block, self._code = block, block.code
        self._places = {id(x): place for x, *_, place in (*block.arguments, *block.views)}
        self._shared = [(a.array, a.place) for a in block.arguments if id(a.array) in block.shared]

    def place(self, value: Any) -> Any:
        if id(value) not in self._places:
            self._places[id(value)] = self._made(value)
        return self._places[id(value)]

    def _made(self, value: Any) -> Any:
        code = self._code
        if isinstance(value, Outer):
            return value.place
        if isinstance(value, Symbol):
            return self._block.place(value)
        if isinstance(value, Handle) and value._path:
            return code.call(view_along, self.place(value._base), value._path)
        if isinstance(value, Handle):
            return self._array(value)
        if type(value) in (tuple, list):
            items = code.pack(*map(self.place, value))
            return items if type(value) is tuple else code.call(list, items)
        if type(value) is dict:
            pairs = [code.pack(self.place(key), self.place(x)) for key, x in value.items()]
            return code.call(dict, code.pack(*pairs))
        if is_number(value) or isinstance(value, str | slice | range | type | None):
            return value
        raise Unsupported(f"it returns a {type(value).__name__}")

    def _array(self, value: Handle) -> Any:
        code, block = self._code, self._block
        array = code.call(type(value))
        code.do(setattr, array, "_node", value._node.sort.node)
        code.do(setattr, array, "_home", block.place(value))
        if id(value) in block.shared:
            done = Label()
            for other, place in self._shared:
                other_one = Label()
                code.jump_unless_same(block.shared[id(value)], block.shared[id(other)], other_one)
                code.move(array, place)
                code.jump(done)
                code.mark(other_one)
            code.mark(done)
            self._shared.append((value, array))
        return array
