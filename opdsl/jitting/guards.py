"""What a function reads from outside: its arguments, globals, closures, items and attributes.

Each is fetched anew at the start of a call, and tested for what the instructions assume of it. The
subset writes to nothing outside but arrays, so nothing else can change while they run.
"""

import dataclasses
import enum
import operator
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import numpy as np

from opdsl.graph.handles import Handle, view_along
from opdsl.graph.traces import evaluated, trace_for
from opdsl.jitting.blocks import Block
from opdsl.jitting.numbers import AtEntry, is_number, kinds_of
from opdsl.jitting.syntax import Unsupported
from opdsl.kernels.buffer import Buffer
from opdsl.kernels.runtime.machine import Label
from opdsl.language.user_functions import elementwise
from opdsl.matrices.algebra import LinearMap
from opdsl.matrices.factorisation import Factor

_LIBRARIES = ("numpy", "scipy", "math", "cmath", "operator", "_operator", "opdsl", "builtins")
_CONSTANTS = (type(None), type(...), np.dtype, np.ufunc, type, enum.Enum, LinearMap, Factor)
_BY_VALUE = (str, bytes, range, slice)
_SORT = operator.attrgetter("_node.sort")


class Outer:
    """An object from outside, and the register that has it in each call."""

    def __init__(self, value: Any, place: Any, guards: "Guards") -> None:
        self.value, self.place, self._guards = value, place, guards
        self._fetched: dict[Any, Any] = {}

    def fetch(self, getter: Callable[..., Any], *arguments: Any) -> Any:
        """`getter(object, *arguments)`, which must have no effects."""
        if (key := (getter, *map(repr, arguments))) not in self._fetched:
            value = getter(self.value, *arguments)
            self._fetched[key] = self._guards.load(
                value, self._guards.code.call(getter, self.place, *arguments)
            )
        return self._fetched[key]

    def require(self, getter: Callable[..., Any], *arguments: Any) -> Any:
        """The same, for what must be equal in each call."""
        value = getter(self.value, *arguments)
        if (key := ("required", getter, *map(repr, arguments))) not in self._fetched:
            self._fetched[key] = self._guards.pin(
                self._guards.code.call(getter, self.place, *arguments), value
            )
        return value

    def items(self) -> Any:
        """A container of the function's own with the same items."""
        if isinstance(self.value, dict):
            return {key: self.fetch(operator.getitem, key) for key in self.require(tuple)}
        if not isinstance(self.value, tuple | list):
            raise Unsupported(f"it takes a {type(self.value).__name__} apart")
        items = [self.fetch(operator.getitem, k) for k in range(self.require(len))]
        return items if isinstance(self.value, list) else tuple(items)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """From inside the language, as `od.grad` calls its function."""
        return self._guards.called_back(self, arguments, options)


class Guards:
    def __init__(self, block: Block, called_back: Any) -> None:
        self.block, self.called_back = block, called_back
        self.code, self.miss = block.prologue, block.miss
        self.pin = block.pin
        self._loaded: dict[
            int, tuple[Any, Any, Any]
        ] = {}  # the object, its place, what stands for it

    def load(self, value: Any, place: Any) -> Any:
        code, kind = self.code, type(value)
        if is_number(value):
            code.jump_unless_type(place, kind, self.miss)
            return self.block.number(place, kinds_of(value), AtEntry(value, lambda: place))
        if isinstance(value, _BY_VALUE):
            return self.pin(place, value)
        if isinstance(value, _CONSTANTS) or _is_of_a_library(value):
            code.jump_unless_same(place, value, self.miss)
            return self._with_our_functions(value) if isinstance(value, LinearMap) else value
        if id(value) in self._loaded:
            code.jump_unless_same(place, self._loaded[id(value)][1], self.miss)
        else:
            code.jump_unless_type(place, kind, self.miss)
            self._loaded[id(value)] = value, place, self._first_load(value, place)
        return self._loaded[id(value)][2]

    def _first_load(self, value: Any, place: Any) -> Any:
        if isinstance(value, Handle.view_type):
            self.code.jump_unless_same(
                self.code.call(getattr, place, "_path"), value._path, self.miss
            )
            base = self.load(value._base, self.code.call(getattr, place, "_base"))
            return self.block.outer_view(view_along(base, value._path), place)
        if isinstance(value, Handle.array_type):
            return self._array(value, place)
        if isinstance(value, elementwise):
            self.code.jump_unless_same(
                self.code.call(elementwise.operation, place), value.operation(), self.miss
            )
            return value
        if isinstance(value, np.ndarray | Handle):
            raise Unsupported(
                f"it reads a {type(value).__name__} from outside; make it an od.array"
            )
        return Outer(value, place, self)

    def _array(self, value: Handle, place: Any) -> Any:
        code, slow, found = self.code, Label(), Label()
        code.jump_unless_same(code.call(_SORT, place), value._node.sort, self.miss)
        home = code.call(getattr, place, "_home")
        code.jump_unless_type(home, Buffer, slow)
        code.jump(found)
        code.mark(slow)
        code.move(home, code.call(_stored, place))
        code.jump_unless_type(home, Buffer, self.miss)
        code.mark(found)
        return self.block.outer_array(value, place, home)

    def _with_our_functions(self, A: Any) -> Any:
        """An operator's functions are interpreted like any others."""
        if not dataclasses.is_dataclass(A):
            return A
        changes = {}
        for name in (field.name for field in dataclasses.fields(A) if field.init):
            part = getattr(A, name)
            if isinstance(part, LinearMap) or callable(part):
                changes[name] = self.load(part, part)
        is_same = all(new is getattr(A, name) for name, new in changes.items())
        return A if is_same else dataclasses.replace(A, **changes)  # type: ignore[type-var]


def _stored(x: Handle) -> Buffer | None:
    return None if trace_for((x,)).captures else evaluated(x)


def _is_of_a_library(value: Any) -> bool:
    """Its modules and functions are taken not to change."""
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] in _LIBRARIES
    if isinstance(value, BuiltinFunctionType):
        return value.__self__ is None or isinstance(value.__self__, ModuleType)
    if isinstance(value, FunctionType):
        return value.__globals__.get("__name__", "").startswith(_NATIVE)  # type: ignore[no-any-return]
    return isinstance(value, type(np.sum))


_NATIVE = (
    "numpy",
    "scipy",
    "opdsl.language",
    "opdsl.linalg",
    "opdsl.fft",
    "opdsl.derivatives",
    "opdsl.mpi",
    "opdsl.graph",
    "opdsl.diagnostics",
    "opdsl.matrices",
)
