"""Making the operators and methods of the array."""

import operator
from collections.abc import Callable
from sys import getrefcount
from typing import Any, TypeVar, cast

import numpy as np

from opdsl.distribution import spaces
from opdsl.graph import operations as op
from opdsl.graph import shortcuts, writes
from opdsl.graph.expressions import (
    build,
)
from opdsl.graph.handles import Handle
from opdsl.graph.traces import loosen
from opdsl.kernels.errors import OperandError
from opdsl.kernels.fused.forms import BOOL
from opdsl.language import dispatch
from opdsl.language.basics import (
    IN_A_CALL,
    IN_AN_OPERATOR,
    OURS,
)

Own = TypeVar("Own")


class Shortcut:
    """A method that is replaced by its short cut when it is first used: that needs the linker."""

    def __init__(self, make: Callable[[], Callable[..., Any]]) -> None:
        self._make = make

    def __set_name__(self, owner: type, name: str) -> None:
        self._owner, self._name = owner, name

    def __get__(self, x: Any, owner: type) -> Any:
        method = shortcuts.as_method(self._make())
        setattr(self._owner, self._name, method)
        return method.__get__(x, owner)


def _shortcut(ready: dict[Any, Any], method: Any, is_reflected: bool = False) -> Callable[..., Any]:
    return cast(
        Callable[..., Any], Shortcut(lambda: shortcuts.recorder(ready, method, is_reflected))
    )


def binary(operation: op.Elementwise) -> Callable[[Own, Any], Own]:
    def method(self: Any, other: Any) -> Any:
        if type(other) not in (float, int) and defers(other):
            return NotImplemented
        return build(operation, self, other)

    return _shortcut(operation.ready, method)


def reflected(operation: op.Elementwise) -> Callable[[Own, Any], Own]:
    return _shortcut(operation.ready, lambda self, other: build(operation, other, self), True)


def defers(other: Any) -> bool:
    return getattr(type(other), "__array_ufunc__", True) is None


def arithmetic(name: str, operation: op.Elementwise) -> tuple[Callable[[Own, Any], Own], ...]:
    return binary(operation), reflected(operation), in_place(getattr(operator, name))


def in_place(forward: Callable[[Any, Any], Any]) -> Callable[[Own, Any], Own]:
    def method(self: Any, other: Any) -> Any:
        if type(other) is Handle.array_type and (
            getrefcount(other) <= IN_AN_OPERATOR or id(other) in getattr(other._home, "shifts", ())
        ):
            loosen(other)
        value, dtype = forward(self, other), self._node.dtype
        if value._node.dtype is not dtype and not np.can_cast(value.dtype, dtype, "same_kind"):
            name = "a mask" if dtype == BOOL else f"an array of {dtype}"
            raise OperandError(f"{name} cannot hold the {value.dtype} result of this operator")
        if value._node.space.shape != self._node.space.shape:
            raise spaces.mismatch(value.shape, self.shape)
        writes.assign(self, value, True)
        return self

    return method


def unary(operation: op.Elementwise) -> Callable[[Own], Own]:
    return _shortcut(operation.ready, lambda self: build(operation, self))


def numpys(function: Any) -> Callable[..., Any]:
    """The method that is NumPy's function of this name."""

    def method(self: Any, *arguments: Any, **options: Any) -> Any:
        if getrefcount(self) <= IN_A_CALL:
            loosen(self)
        if not (arguments or options) and function in OURS:
            return OURS[function](self)
        if function in dispatch.REDUCTIONS and (
            call := dispatch.along_axes(function, arguments, options)
        ):
            return call(self)
        return dispatch.call_function(function, (self, *arguments), options, is_new=True)

    return method
