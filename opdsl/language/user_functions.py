"""A user's own function of numbers, fused like the built-in ones."""

import copy
import dis
import functools
import inspect
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from opdsl.graph.expressions import apply
from opdsl.graph.handles import Handle
from opdsl.graph.operations import Elementwise, common_type
from opdsl.graph.pending import known
from opdsl.graph.traces import Plain
from opdsl.kernels.compiler.fingerprint import (
    captured,
    fingerprint,
    names_in,
    python_function,
    rebuilt,
)
from opdsl.kernels.errors import CompileError, OperandError
from opdsl.kernels.fused.forms import BOOL, FLOAT64
from opdsl.kernels.fused.loops import compile_alone
from opdsl.language.scalar_numpy import STAND_INS
from opdsl.mpi import call_sites

_RANDOM = "no seed reaches compiled code, so draw random numbers outside it, and pass them in"
_MAX_PARAMETERS = 32  # so that the inner product of two calls on strided slices fits one loop


class elementwise:
    """Decorates a function of floats, so that it applies to vectors inside their fused loops.

    Numba compiles it, with the functions that it calls: use `math`, NumPy's scalar functions, `if`
    and loops. It means what it means in Python, or raises. It gives a mask if it is annotated
    `-> bool`.

        @od.elementwise
        def huber(r, delta):
            return 0.5 * r * r if abs(r) <= delta else delta * (abs(r) - 0.5 * delta)
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        inner = python_function(function)
        if inner is None:
            raise OperandError(f"od.elementwise takes a function written in Python: {function!r}")
        functools.update_wrapper(self, inner)
        self.py_func = inner
        self._signature = inspect.signature(inner, follow_wrapped=False)
        if inner.__code__.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS):
            raise OperandError(f"{inner.__name__} must name its parameters: no *args or **kwargs")
        if (count := len(self._signature.parameters)) > _MAX_PARAMETERS:
            raise OperandError(f"{inner.__name__} has {count} parameters; {_MAX_PARAMETERS} fit")
        self._captured: list[Any] = []
        self._operations: dict[str, Elementwise] = {}

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        try:
            bound = self._signature.bind(*arguments, **named)
        except TypeError as error:
            raise OperandError(f"{self.py_func.__name__}: {error}") from None
        bound.apply_defaults()
        values = bound.arguments.values()
        if not any(isinstance(value, Handle) for value in values):
            return self._on_numbers(*map(known, values))
        result = apply(self.operation(), *values)
        if type(trace := result._home) is Plain:
            trace.sites[f"{self.py_func.__name__} at {call_sites.caller()}"] = 0
        return result

    def operation(self) -> Elementwise:
        # Compiling freezes the globals that the function reads, so look whether they changed.
        now = captured(self.py_func)
        if len(now) != len(self._captured) or any(map(_may_differ, now, self._captured)):
            key = fingerprint(self.py_func)
            if key not in self._operations:
                self._operations[key] = self._compile(len(self._signature.parameters), key)
            self._operation, self._captured = self._operations[key], now
        return self._operation

    def _on_numbers(self, *arguments: Any) -> Any:
        function = _positional(self.py_func)
        if any(np.ndim(argument) for argument in arguments):
            result_type = bool if self._is_test else float
            return np.vectorize(function, otypes=[result_type])(*arguments)
        return function(*arguments)

    @property
    def _is_test(self) -> bool:
        return self._signature.return_annotation in (bool, "bool", np.bool_)

    def _compile(self, arity: int, key: str) -> Elementwise:
        try:
            function = _frozen(_positional(self.py_func))
        except RecursionError:
            raise CompileError(f"{self.py_func.__name__} calls itself; use a loop") from None
        except CompileError as error:
            raise CompileError(f"{self.py_func.__name__} cannot be compiled: {error}") from None
        label = function.__name__ if function.__name__.isidentifier() else "function"
        name = f"{label}_{key[:8]}"

        def typing(kinds: list[Any]) -> tuple[np.dtype[Any], ...]:
            return *[FLOAT64] * arity, BOOL if self._is_test else common_type([*kinds, float])

        code = f"{name}({', '.join(f'{{{k}}}' for k in range(arity))})"
        operation = Elementwise(
            label,
            code,
            20,
            {name: function},
            typing=typing,
            on_numbers=self._on_numbers,
            may_fail=True,
        )
        # Try it alone, so that a failure is reported here and not in the middle of a fused block.
        try:
            compile_alone(operation, typing([FLOAT64] * arity))
        except CompileError as error:
            place = f"{function.__code__.co_filename}, line {function.__code__.co_firstlineno}"
            raise CompileError(
                f"{function.__name__} ({place}) cannot be compiled: {error}. An elementwise "
                "function takes floats and returns one, using math and NumPy's scalar functions"
            ) from None
        return operation


def _frozen(value: Any) -> Any:
    """A function with today's values of its globals, for expressions that are compiled later."""
    if _is_random(value):
        raise CompileError(_RANDOM)
    if function := python_function(value):
        return _frozen_function(function)
    if type(value) is list and value and all(isinstance(item, int | float) for item in value):
        return tuple(np.array(value).tolist())  # a table has one type
    if type(value) is list and value:
        return tuple(map(_frozen, value))
    own = (own for name, own in STAND_INS.items() if value is getattr(np, name))
    return next(own, None) or (copy.deepcopy(value) if _is_mutable(value) else value)


def _frozen_function(function: FunctionType) -> FunctionType:
    names = set(names_in(function.__code__))

    def frozen(value: Any) -> Any:
        if value is np and "random" in names:
            raise CompileError(_RANDOM)
        if value is not np or not names & STAND_INS.keys():
            return _frozen(value)
        module = ModuleType("scalar_numpy")
        vars(module).update({n: STAND_INS.get(n, vars(np)[n]) for n in names & vars(np).keys()})
        return module

    if dis.opmap["PUSH_EXC_INFO"] in function.__code__.co_code[::2]:
        raise CompileError("compiled code cannot catch what Python would raise; test with `if`")
    return rebuilt(function, frozen)


def _is_random(value: Any) -> bool:
    """A generator, its module, or one of its functions."""
    owner = getattr(value, "__self__", value)
    name = owner.__name__ if isinstance(owner, ModuleType) else type(owner).__module__
    return name == "random" or name.startswith("numpy.random")


def _is_mutable(value: Any) -> bool:
    if isinstance(value, tuple):
        return any(map(_is_mutable, value))
    return type(value) in (np.ndarray, list)


def _may_differ(now: Any, then: Any) -> bool:
    return now is not then or _is_mutable(now)


def _positional(function: FunctionType) -> FunctionType:
    """The function with its keyword-only parameters taken by position."""
    code = function.__code__
    if not code.co_kwonlyargcount:
        return function
    code = code.replace(co_argcount=code.co_argcount + code.co_kwonlyargcount, co_kwonlyargcount=0)
    return FunctionType(code, function.__globals__, None, None, function.__closure__)
