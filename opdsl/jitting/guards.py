"""What a function reads from outside: its arguments, globals, closures, items and attributes.

Each is fetched anew at the start of a call, and tested for what the instructions assume of it. The
subset writes to nothing outside but arrays, so nothing else can change while they run.
"""

import dataclasses
import enum
import operator
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from opdsl.graph.handles import Handle, view_along
from opdsl.graph.pending import Pending
from opdsl.graph.traces import evaluated, trace_for
from opdsl.jitting.blocks import Block
from opdsl.jitting.numbers import AtEntry, is_number, kinds_of
from opdsl.jitting.syntax import Unsupported
from opdsl.kernels.buffer import Buffer
from opdsl.kernels.runtime.machine import Label
from opdsl.language.user_functions import elementwise
from opdsl.matrices.algebra import Composed, LinearMap, Scaled, Sum, Transposed
from opdsl.matrices.factorisation import Factor
from opdsl.matrices.operators import FunctionMap

_LIBRARIES = ("numpy", "scipy", "math", "cmath", "operator", "_operator", "opdsl", "builtins")
_CONSTANTS = (type(None), type(...), np.dtype, np.ufunc, type, enum.Enum, LinearMap, Factor)
_BY_VALUE = (str, bytes, range, slice)
_OF_CONTAINERS = [
    f"__{name}__"
    for name in ("getitem", "missing", "iter", "len", "bool", "contains", "add", "mul", "eq", "lt")
]
_OURS = "language composed linalg fft derivatives mpi graph diagnostics matrices"
_NATIVE = ("numpy.", "scipy.", *[f"opdsl.{name}." for name in _OURS.split()])
_SORT = operator.attrgetter("_node.sort")


class Differentiated(BaseException):
    """It reads what a derivative is tracing, so the call belongs to that."""


class Outer:
    """An object from outside, and the register that has it in each call."""

    def __init__(self, value: Any, place: Any, guards: "Guards") -> None:
        self.value, self.place, self._guards = value, place, guards
        self._fetched: dict[Any, Any] = {}

    def fetch(self, getter: Callable[..., Any], *arguments: Any) -> Any:
        """`getter(object, *arguments)`, which must have no effects."""
        if (key := (getter, *map(repr, arguments))) not in self._fetched:
            value = getter(self.value, *arguments)
            place = self._guards.code.call(getter, self.place, *arguments)
            self._fetched[key] = self._guards.load(value, place)
        return self._fetched[key]

    def require(self, getter: Callable[..., Any], *arguments: Any) -> Any:
        """The same, for what must be equal in each call."""
        value = getter(self.value, *arguments)
        if (key := ("required", getter, *map(repr, arguments))) not in self._fetched:
            place = self._guards.code.call(getter, self.place, *arguments)
            self._fetched[key] = self._guards.block.pin(place, value)
        return value

    @property
    def is_container(self) -> bool:
        """A subclass counts if it adds only names, as a named tuple does."""
        kind = type(self.value)
        base = next((base for base in (tuple, list, dict) if issubclass(kind, base)), None)
        return base is not None and all(
            getattr(kind, name, None) is getattr(base, name, None) for name in _OF_CONTAINERS
        )

    def truth(self) -> bool:
        if self.is_container:
            return bool(self.require(bool))
        if hasattr(type(self.value), "__bool__") or hasattr(type(self.value), "__len__"):
            raise Unsupported(f"it tests a {name_of(self)}")
        return True

    def items(self) -> Any:
        """A container of the function's own with the same items."""
        if not self.is_container:
            raise Unsupported(f"it takes a {name_of(self)} apart")
        if isinstance(self.value, dict):
            return {key: self.fetch(operator.getitem, key) for key in self.require(tuple)}
        items = [self.fetch(operator.getitem, k) for k in range(self.require(len))]
        return items if isinstance(self.value, list) else tuple(items)

    def __eq__(self, other: object) -> bool:
        raise Unsupported(f"it compares a {name_of(self)}")

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """From inside the language, as `od.grad` calls its function."""
        return self._guards.called_back(self, arguments, options)


class _Loaded(NamedTuple):
    value: Any  # held, so that its id stays its own
    place: Any
    stand_in: Any


class Guards:
    def __init__(self, block: Block, called_back: Any) -> None:
        self.block, self.called_back = block, called_back
        self.code, self.miss = block.prologue, block.miss
        self._loaded: dict[int, _Loaded] = {}

    def require_same(self, place: Any, value: Any) -> None:
        self.code.jump_unless_same(place, value, self.miss)

    def load(self, value: Any, place: Any) -> Any:
        """What stands for a value, which each call has at this place."""
        is_composite = isinstance(value, Scaled | Sum | Composed | Transposed)
        if not is_composite and (isinstance(value, _CONSTANTS) or _is_of_a_library(value)):
            self.require_same(place, value)
            return self._with_our_functions(value) if isinstance(value, LinearMap) else value
        if known := self._loaded.get(id(value)):
            self.require_same(place, known.place)
            return known.stand_in
        self.code.jump_unless_type(place, type(value), self.miss)
        if is_number(value):
            return self.block.number(place, kinds_of(value), AtEntry(value, lambda: place))
        if isinstance(value, _BY_VALUE):
            return self.block.pin(place, value)
        if type(value) is Pending:
            return self._attribute(value, place, "value")
        if isinstance(value, Transposed):
            return Transposed(self._attribute(value, place, "T"))
        if is_composite:  # it may be made anew for each call
            names = [field.name for field in dataclasses.fields(value)]
            return type(value)(*[self._attribute(value, place, name) for name in names])
        self._loaded[id(value)] = _Loaded(value, place, self._object(value, place))
        return self._loaded[id(value)].stand_in

    def _attribute(self, owner: Any, place: Any, name: str) -> Any:
        return self.load(getattr(owner, name), self.code.call(getattr, place, name))

    def _object(self, value: Any, place: Any) -> Any:
        if isinstance(value, Handle) and trace_for((value,)).captures:
            raise Differentiated
        if isinstance(value, Handle.view_type):
            self.require_same(self.code.call(getattr, place, "_path"), value._path)
            base = self._attribute(value, place, "_base")
            return self.block.outer_view(view_along(base, value._path), place)
        if isinstance(value, Handle.array_type):
            return self._array(value, place)
        if isinstance(value, elementwise):
            self.require_same(self.code.call(elementwise.operation, place), value.operation())
            return value
        if isinstance(value, Handle):
            raise Unsupported("it reads a number that was traced earlier")
        return Outer(value, place, self)

    def _array(self, value: Handle, place: Any) -> Any:
        code, slow, found = self.code, Label(), Label()
        self.require_same(code.call(_SORT, place), value._node.sort)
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
        if not isinstance(A, FunctionMap):
            return A
        forward, adjoint = (self.load(function, function) for function in (A.forward, A.adjoint))
        return dataclasses.replace(A, forward=forward, adjoint=adjoint)


def name_of(value: Any) -> str:
    """Of its type, for a message."""
    value = value.value if isinstance(value, Outer) else value
    return "NumPy array" if isinstance(value, np.ndarray) else type(value).__name__


def _stored(x: Handle) -> Buffer | None:
    return None if trace_for((x,)).captures else evaluated(x)


def _is_of_a_library(value: Any) -> bool:
    """Its modules and functions are taken not to change."""
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] in _LIBRARIES
    if isinstance(value, BuiltinFunctionType):
        return value.__self__ is None or isinstance(value.__self__, ModuleType)
    if isinstance(value, FunctionType):
        return f"{value.__globals__.get('__name__')}.".startswith(_NATIVE)
    return isinstance(value, type(np.sum))
