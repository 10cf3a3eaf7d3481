"""A user's own function of numbers, fused like the built-in ones."""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.expressions import STORED, Term, apply, assignment
from opdsl.kernels.capture import captured, fingerprint, python_function, rebuilt
from opdsl.kernels.errors import CompileError, OperandError
from opdsl.kernels.forms import BOOL, FLOAT64
from opdsl.kernels.loops import Loop
from opdsl.operations import Elementwise, common_type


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
        self._signature = inspect.signature(inner)
        self._captured: list[Any] = []
        self._operations: dict[str, Elementwise] = {}

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        try:
            bound = self._signature.bind(*arguments, **named)
        except TypeError as error:
            raise OperandError(f"{self.py_func.__name__}: {error}") from None
        bound.apply_defaults()
        if not any(isinstance(argument, Term) for argument in bound.args):
            return self._on_numbers(*bound.args)
        # Compiling freezes the globals that the function reads, so look whether they changed.
        now = captured(self.py_func)
        if len(now) != len(self._captured) or any(map(operator.is_not, now, self._captured)):
            key = fingerprint(self.py_func)
            if key not in self._operations:
                self._operations[key] = self._compile(len(bound.args), key)
            self._operation, self._captured = self._operations[key], now
        return apply(self._operation, *bound.args)

    def _on_numbers(self, *arguments: Any) -> Any:
        if any(np.ndim(argument) for argument in arguments):
            return np.vectorize(self.py_func)(*arguments)
        return self.py_func(*arguments)

    def _compile(self, arity: int, key: str) -> Elementwise:
        try:
            function = _frozen(self.py_func)
        except RecursionError:
            raise CompileError(f"{self.py_func.__name__} calls itself; use a loop") from None
        label = function.__name__ if function.__name__.isidentifier() else "function"
        name = f"{label}_{key[:8]}"
        is_test = self._signature.return_annotation in (bool, "bool", np.bool_)

        def typing(kinds: list[Any]) -> tuple[np.dtype[Any], ...]:
            return *[FLOAT64] * arity, BOOL if is_test else common_type([*kinds, float])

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
    function = python_function(value)
    return rebuilt(function, _frozen) if function else value
