"""The decorator, and the programs that it keeps for a function."""

import functools
import os
import sys
import warnings
from collections.abc import Callable
from types import MethodType
from typing import Any, Generic, ParamSpec, TypeVar

from opdsl.graph.traces import Plain, current, trace_for
from opdsl.jitting import programs
from opdsl.jitting.programs import MISS, PLAIN, Program
from opdsl.kernels.errors import JitWarning, OperandError

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_MAX_PROGRAMS = 16
# Where each call needs a program of its own, few get one.
_FREE_TRANSLATIONS, _MISSES_FOR_A_TRANSLATION = 32, 256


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
        self._programs: dict[Any, list[Program]] = {}  # by the number of arguments, and keywords
        self._last: Program | None = None
        self._warns, self._translations, self._misses = True, 0, 0

    def __call__(self, *arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        trace = current.trace
        result: Any = PLAIN
        if type(trace) is Plain and not trace.blocks:
            given = [*arguments, *options.values()] if options else [*arguments]
            key = (len(given), *options) if options else len(given)
            for program in self._programs.get(key, ()):
                try:
                    result = program.run(given, None)
                except Exception as error:
                    result = program.after_failure(error)
                if result is not MISS:
                    self._last = program
                    break
            else:
                return self._first_call(key, arguments, options)
        return self.jitted(*arguments, **options) if result is PLAIN else result

    def __get__(self, owner: Any, _: Any = None) -> Any:
        return self if owner is None else MethodType(self, owner)

    def __reduce__(self) -> Any:
        """A decorated function is found by its name, as any other is."""
        name: str = getattr(self, "__qualname__", "")
        found: Any = sys.modules.get(self.__module__)
        for part in name.split("."):
            found = getattr(found, part, None)
        return name if found is self else (jit, (self.jitted,))

    def explanation(self) -> str:
        if self._is_off:
            return "OPDSL_JIT=0 has it run as plain code"
        return self._last.story if self._last else "it has not run under od.jit yet"

    def _first_call(self, key: Any, arguments: Any, options: dict[str, Any]) -> Result:
        self._misses += 1
        allowed = _FREE_TRANSLATIONS + self._misses // _MISSES_FOR_A_TRANSLATION
        given = [*arguments, *options.values()]
        if self._is_off or self._translations >= allowed or _is_differentiated(given):
            return self.jitted(*arguments, **options)
        self._translations += 1
        if program := programs.translated(self.jitted, arguments, options):
            self._programs[key] = [program, *self._programs.get(key, ())][:_MAX_PROGRAMS]
            self._last = program
            if not program.may_be_an_error:
                self._warn(program)
        result: Any = program.attempt(given) if program else PLAIN
        value: Result = self.jitted(*arguments, **options) if result is PLAIN else result
        if program:
            self._warn(program)
        return value

    def _warn(self, program: Program) -> None:
        if program.refused_at and self._warns:
            self._warns = False
            warnings.warn_explicit(program.story, JitWarning, *program.refused_at)


def _is_differentiated(values: list[Any]) -> bool:
    trace = trace_for(values)
    return trace is not None and trace.captures
