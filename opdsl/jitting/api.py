"""The decorator, and the programs that it keeps for a function."""

import functools
import itertools
import operator
import os
import sys
import warnings
from collections.abc import Callable
from types import MethodType
from typing import Any, Generic, ParamSpec, TypeVar

from opdsl.graph.fusion import is_reproducible
from opdsl.graph.handles import Handle, Symbol, view_along
from opdsl.graph.traces import Plain, current, trace_for
from opdsl.jitting.blocks import Block
from opdsl.jitting.flow import Dead
from opdsl.jitting.guards import Outer
from opdsl.jitting.interpreter import Interpreter
from opdsl.jitting.numbers import is_number
from opdsl.jitting.syntax import Unsupported
from opdsl.kernels.errors import Error, JitWarning, OperandError
from opdsl.kernels.runtime import machine
from opdsl.kernels.runtime.machine import Label, item
from opdsl.mpi import call_sites

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_MISS, _PLAIN = object(), object()  # what a program gives for a call that is not for it
_MAX_PROGRAMS = 16
_FREE_TRACES, _CALLS_FOR_A_TRACE = 32, 256
# What a statement may raise. What a signal's handler raises is passed on.
_OF_STATEMENTS = (
    Error,
    ArithmeticError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    Warning,
)


class jit(Generic[Parameters, Result]):
    """Decorates a function of arrays, numbers and matrices, so that a call runs as one program.

        @od.jit
        def step(x, t):
            g = A.T @ (A @ x - b)
            while f(x - t * g) > f(x) - 0.5 * t * (g @ g):
                t /= 2
            return x - t * g, t

    It never changes a result. A function outside the subset, which the manual states, runs as plain
    code, with one warning that names the line.
    """

    def __init__(self, function: Callable[Parameters, Result]) -> None:
        if not callable(function):
            raise OperandError(f"od.jit takes a function, not {type(function).__name__}")
        functools.update_wrapper(self, function, updated=())
        self.jitted, self._is_off = function, os.environ.get("OPDSL_JIT") == "0"
        self._programs: dict[Any, list[Any]] = {}  # by the number of arguments and their keywords
        self._stories: dict[Any, str] = {}
        self._last: Any = None
        self._has_warned, self._traces, self._misses = False, 0, 0

    def __call__(self, *arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        trace, result = current.trace, _MISS
        if type(trace) is Plain and not trace.blocks:
            given = [*arguments, *options.values()] if options else [*arguments]
            for program in self._programs.get(
                (len(given), *options) if options else len(given), ()
            ):
                try:
                    result = program(given, None)
                except _OF_STATEMENTS:
                    result = self._after_failure(program)
                if result is not _MISS:
                    self._last = program
                    break
            else:
                return self._first_call(arguments, options)  # type: ignore[no-any-return]
        if result is _MISS or result is _PLAIN:
            return self.jitted(*arguments, **options)
        return result  # type: ignore[return-value]

    def __get__(self, owner: Any, _: Any = None) -> Any:
        return self if owner is None else MethodType(self, owner)

    def __reduce__(self) -> Any:
        is_decorator = (
            getattr(sys.modules.get(self.__module__), getattr(self, "__qualname__", ""), None)
            is self
        )
        return self.__qualname__ if is_decorator else (jit, (self.jitted,))  # type: ignore[attr-defined]

    def explanation(self) -> str:
        return self._stories.get(self._last, "it has not run under od.jit yet")

    def _after_failure(self, program: Any) -> Any:
        """Nothing outside has changed. So plain code can raise the same again, from the right line
        and after the same writes."""
        if machine.was_signalled(program):
            raise
        return _MISS if machine.failed_at(program) < program.__self__.guards else _PLAIN

    def _first_call(self, arguments: Any, options: dict[str, Any]) -> Any:
        self._misses += 1
        allowed = _FREE_TRACES + self._misses // _CALLS_FOR_A_TRACE
        given = [*arguments, *options.values()]
        if self._is_off or self._traces >= allowed or _is_differentiated(given):
            return self.jitted(*arguments, **options)
        self._traces += 1
        program, story, complaint = _compiled(self.jitted, arguments, options)
        programs = self._programs.setdefault((len(given), *options) if options else len(given), [])
        for dropped in programs[_MAX_PROGRAMS - 1 :]:
            del self._stories[dropped]
        programs[:] = program, *programs[: _MAX_PROGRAMS - 1]
        self._stories[program], self._last = story, program
        try:
            result = program(given, None)
        except _OF_STATEMENTS:
            result = self._after_failure(program)
        if result is _MISS or result is _PLAIN:
            result = self.jitted(*arguments, **options)
        if complaint and not self._has_warned:
            self._has_warned = True
            warnings.warn_explicit(story, JitWarning, *complaint)
        return result


def _is_differentiated(values: list[Any]) -> bool:
    trace = trace_for(values)
    return trace is not None and trace.captures


def _compiled(function: Any, arguments: Any, options: dict[str, Any]) -> tuple[Any, str, Any]:
    """The program, its story, and the line that is outside the subset if one is. Then the program
    only tells such calls from others."""
    for pins_tests in False, True:
        block = Block()
        interpreter, complaint = Interpreter(block), None
        interpreter.pins_tests = pins_tests
        code = getattr(function, "__code__", None)
        interpreter.line = (code.co_filename, code.co_firstlineno) if code else call_sites.caller()
        current.trace = block
        try:
            _translate(interpreter, function, arguments, options)
        except (Unsupported, Exception) as reason:
            complaint, name = interpreter.line, getattr(function, "__name__", "a function")
            story = f"{name} runs as plain code: {reason} (line {complaint[1]})"
        else:
            story = "\n".join(block.story)
            break
        finally:
            current.trace = block.plain
    whole = block.prologue
    guards = whole.checkpoint()
    if complaint:
        whole.give(_PLAIN)
    else:
        whole.extend(block.code)
        whole.mark(interpreter.give_up)
        whole.give(_PLAIN)
    whole.mark(block.miss)
    whole.give(_MISS)
    program = whole.finish()
    program.__self__.guards = guards  # type: ignore[attr-defined]
    return program, story, complaint


def _translate(
    interpreter: Interpreter, function: Any, arguments: Any, options: dict[str, Any]
) -> None:
    block, guards = interpreter.block, interpreter.guards
    guards.code.jump_unless_same(
        guards.code.call(is_reproducible.get), is_reproducible.get(), block.miss
    )
    given = [guards.load(x, item(k)) for k, x in enumerate([*arguments, *options.values()])]
    named = dict(zip(options, given[len(arguments) :], strict=True))
    try:
        result = interpreter.call(guards.load(function, function), given[: len(arguments)], named)
    except Dead:
        return
    interpreter.state(result)
    made = _Results(block).place(result)
    written = [
        argument for argument in block.arguments if argument.array._node is not argument.node
    ]
    for own, other in itertools.product(written, block.arguments):
        if own is not other and own.node.sort is other.node.sort:
            guards.code.jump_unless(
                guards.code.call(operator.is_not, own.place, other.place), block.miss
            )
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
        if isinstance(value, Handle):
            return (
                code.call(view_along, self.place(value._base), value._path)
                if value._path
                else self._array(value)
            )
        if type(value) in (tuple, list):
            items = code.pack(*map(self.place, value))
            return items if type(value) is tuple else code.call(list, items)
        if type(value) is dict:
            return code.call(
                dict,
                code.pack(*[code.pack(self.place(k), self.place(v)) for k, v in value.items()]),
            )
        if is_number(value) or isinstance(value, str | slice | range | type | None):
            return value
        raise Unsupported(f"it returns a {type(value).__name__}")

    def _array(self, value: Handle) -> Any:
        """If it may be the same as another, their storage tells."""
        code, storage, done = self._code, self._block.place(value), Label()
        array = code.call(type(value))
        code.do(setattr, array, "_node", value._node.sort.node)
        code.do(setattr, array, "_home", storage)
        if id(value) in self._block.shared:
            for other, place in self._shared:
                code.jump_unless_same(storage, self._block.place(other), unlike := Label())
                code.move(array, place)
                code.jump(done)
                code.mark(unlike)
            code.mark(done)
            self._shared.append((value, array))
        return array
