"""A user's own function of numbers, fused like the built-in ones."""

import copy
import functools
import inspect
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

from opdsl.graph.expressions import STORED, Handle, apply, assignment
from opdsl.graph.operations import Elementwise, common_type
from opdsl.graph.pending import known
from opdsl.kernels.compiler.fingerprint import captured, fingerprint, python_function, rebuilt
from opdsl.kernels.errors import CompileError, OperandError
from opdsl.kernels.fused.forms import BOOL, FLOAT64
from opdsl.kernels.fused.loops import Loop

_MAX_PARAMETERS = 32  # so that the inner product of two calls on strided slices fits one loop


class elementwise:
    """Decorates a function of floats, so that it applies to vectors inside their fused loops.

    Numba compiles it, with the functions that it calls: use `math`, NumPy's scalar functions, `if`
    and loops. It gives a mask if it is annotated `-> bool`.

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
        # Compiling freezes the globals that the function reads, so look whether they changed.
        now = captured(self.py_func)
        if len(now) != len(self._captured) or any(map(_may_differ, now, self._captured)):
            key = fingerprint(self.py_func)
            if key not in self._operations:
                self._operations[key] = self._compile(len(values), key)
            self._operation, self._captured = self._operations[key], now
        return apply(self._operation, *values)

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
        label = function.__name__ if function.__name__.isidentifier() else "function"
        name = f"{label}_{key[:8]}"

        def typing(kinds: list[Any]) -> tuple[np.dtype[Any], ...]:
            return *[FLOAT64] * arity, BOOL if self._is_test else common_type([*kinds, float])

        code = f"{name}({', '.join(f'{{{k}}}' for k in range(arity))})"
        operation = Elementwise(
            label, code, 20, {name: function}, typing=typing, on_numbers=self._on_numbers
        )
        # Try it alone, so that a failure is reported here and not in the middle of a fused block.
        form = operation.form((STORED[FLOAT64],) * arity)
        try:
            Loop((assignment(form, STORED[form.dtype]),), bytes(range(arity + 1)))
        except CompileError as error:
            place = f"{function.__code__.co_filename}, line {function.__code__.co_firstlineno}"
            raise CompileError(
                f"{function.__name__} ({place}) cannot be compiled: {error}. An elementwise "
                "function takes floats and returns one, using math and NumPy's scalar functions"
            ) from None
        return operation


def _frozen(value: Any) -> Any:
    """A function with today's values of its globals, for expressions that are compiled later."""
    if function := python_function(value):
        return rebuilt(function, _frozen)
    return copy.deepcopy(value) if _holds_array(value) else value


def _holds_array(value: Any) -> bool:
    return any(map(_holds_array, value)) if isinstance(value, tuple) else type(value) is np.ndarray


def _may_differ(now: Any, then: Any) -> bool:
    return now is not then or _holds_array(now)


def _positional(function: FunctionType) -> FunctionType:
    """The function with its keyword-only parameters taken by position."""
    code = function.__code__
    if not code.co_kwonlyargcount:
        return function
    code = code.replace(co_argcount=code.co_argcount + code.co_kwonlyargcount, co_kwonlyargcount=0)
    return FunctionType(code, function.__globals__, None, None, function.__closure__)
