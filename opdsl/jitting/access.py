"""Names, attributes, items and operators, on the values of the interpreter."""

import builtins
import functools
import inspect
import operator
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

from opdsl.graph.handles import Handle, is_array
from opdsl.jitting import numpy_arrays
from opdsl.jitting.guards import Outer, name_of
from opdsl.jitting.numbers import Computed, is_number
from opdsl.jitting.states import Holder, reachable
from opdsl.jitting.syntax import Unsupported
from opdsl.matrices.algebra import LinearMap
from opdsl.matrices.factorisation import Factor

_READERS = {"copy", "get", "items", "keys", "values"}
_OF_MATRICES = {"T", "shape", "dtype", "dot", "transpose", "solve", "row_layout", "column_layout"}
_MISSING = object()


class Range(Holder):
    """One whose bounds are computed."""

    def __init__(self, start: Any, stop: Any, step: Any) -> None:
        self.start, self.stop, self.step = start, stop, step

    def parts(self) -> list[Any]:
        return [self.start, self.stop, self.step]

    def __bool__(self) -> bool:
        return bool(range(*self.parts()))

    def __eq__(self, other: object) -> bool:
        raise Unsupported("it compares ranges")


class Lazy(Holder):
    """Stands for an iterator, and so may be gone through only where it is made. `again` makes its
    items anew, where that has no effects."""

    def __init__(self, items: list[Any], again: Callable[[], list[Any]] | None = None) -> None:
        self.items, self.again = items, again

    def parts(self) -> list[Any]:
        return self.items


class Method(Holder):
    def __init__(self, owner: Any, name: str) -> None:
        self.owner, self.name = owner, name

    def parts(self) -> list[Any]:
        return [self.owner]


def opened(value: Any, is_deep: bool = True) -> Any:
    """With containers of the function's own for those from outside."""
    if isinstance(value, Outer) and value.is_container:
        value = value.items()
    if is_deep and type(value) in (tuple, list):
        return type(value)(map(opened, value))
    return {k: opened(v) for k, v in value.items()} if is_deep and type(value) is dict else value


def listed(value: Any) -> list[Any]:
    if isinstance(value, Lazy):
        return value.items
    if isinstance(value, Range):
        return list(range(*value.parts()))
    if is_array(value):
        return [value[k] for k in range(len(value))]
    if not isinstance(value := opened(value, False), tuple | list | dict | range | str):
        raise Unsupported(f"it goes through a {name_of(value)}")
    return list(value)


def outer_name(function: Outer, name: str) -> Any:
    if name in (enclosed := function.value.__code__.co_freevars):
        cell = function.fetch(getattr, "__closure__").fetch(operator.getitem, enclosed.index(name))
        return cell.fetch(getattr, "cell_contents")
    namespace = function.fetch(getattr, "__globals__")
    if name in namespace.value:
        return namespace.fetch(operator.getitem, name)
    namespace.require(operator.contains, name)
    return getattr(builtins, name)


def attribute(interpreter: Any, owner: Any, name: str) -> Any:
    if isinstance(owner, Outer):
        return _outer_attribute(interpreter, owner, name)
    if name.startswith("_") or (isinstance(owner, LinearMap | Factor) and name not in _OF_MATRICES):
        raise Unsupported(f"it uses {name} of a {name_of(owner)}")
    found, guards = getattr(owner, name), interpreter.guards
    if isinstance(owner, type) and owner.__module__.partition(".")[0] not in ("numpy", "builtins"):
        return guards.load(found, guards.code.call(getattr, owner, name))
    is_bound = isinstance(found, MethodType | BuiltinFunctionType) and found.__self__ is owner
    return Method(owner, name) if is_bound and not isinstance(owner, ModuleType) else found


def _outer_attribute(interpreter: Any, owner: Outer, name: str) -> Any:
    """Only what is stored is fetched beforehand. A property is interpreted, like a method."""
    kind = type(owner.value)
    if kind in (tuple, list, dict):
        if name not in _READERS:
            raise Unsupported(f"it calls {name} of a {name_of(owner)} from outside")
        return Method(owner.items(), name)
    if kind is np.ndarray and name in ("shape", "size", "ndim", "dtype"):
        return owner.require(getattr, name)
    found, guards = inspect.getattr_static(owner.value, name, _MISSING), interpreter.guards
    if isinstance(found, property):
        getter = guards.code.call(operator.attrgetter(f"{name}.fget"), kind)
        return interpreter.call(guards.load(found.fget, getter), [owner], {})
    is_stored = name in getattr(owner.value, "__dict__", ()) or not hasattr(type(found), "__get__")
    is_slot = isinstance(found, MemberDescriptorType | FunctionType | staticmethod | classmethod)
    is_field = issubclass(kind, tuple) and name in getattr(kind, "_fields", ())
    is_hooked = isinstance(inspect.getattr_static(kind, "__getattribute__"), FunctionType)
    if found is _MISSING or is_hooked or not (is_stored or is_slot or is_field):
        raise Unsupported(f"it uses {name} of a {name_of(owner)}")
    return owner.fetch(getattr, name)


def item(interpreter: Any, owner: Any, key: Any) -> Any:
    if numpy_arrays.is_one(owner):
        return numpy_arrays.entry(interpreter.block, owner, key)
    if isinstance(owner, Outer) and owner.is_container:
        return _outer_item(interpreter, owner, key)
    if isinstance(owner, Outer):
        return special(interpreter, owner, "__getitem__", key)
    if isinstance(owner, LinearMap):
        raise Unsupported("it takes a part of a matrix")
    return owner[_key_into(interpreter, owner, key) if is_array(owner) else opened(key)]


def _outer_item(interpreter: Any, owner: Outer, key: Any) -> Any:
    if isinstance(key, slice):
        return owner.items()[key]
    is_computed = isinstance(key, Computed) and not isinstance(owner.value, dict)
    if is_computed and (kinds := owner.require(_kinds_of_numbers)):
        return interpreter.block.looked_up(owner.place, key, kinds)
    return owner.fetch(operator.getitem, _pinned(opened(key)))


def _pinned(key: Any) -> Any:
    if type(key) is tuple:
        return tuple(map(_pinned, key))
    if isinstance(key, Outer) or is_array(key):
        raise Unsupported(f"it has a {name_of(key)} for a key")
    return key.pinned("an index into a list") if isinstance(key, Computed) else key


def _kinds_of_numbers(items: Any) -> frozenset[type] | None:
    kinds = frozenset(map(type, items))
    return kinds if kinds <= {int, float, np.float64} else None


def _key_into(interpreter: Any, array: Any, key: Any) -> Any:
    key = opened(key)
    if any(isinstance(x, Computed) and x.kinds & {bool, np.bool_} for x in reachable(key)):
        raise Unsupported("it has a truth value for an index")
    as_index = functools.partial(numpy_arrays.as_index, interpreter.block, array)
    return tuple(map(as_index, key)) if type(key) is tuple else as_index(key)


def set_item(interpreter: Any, owner: Any, key: Any, value: Any) -> None:
    if isinstance(owner, Outer):  # only as the last step of `table[key] += x`
        is_plain = type(owner.value) in (list, dict) and not isinstance(key, slice)
        if not (is_plain and is_array(value) and _outer_item(interpreter, owner, key) is value):
            raise Unsupported(f"it changes a {name_of(owner)} from outside")
    elif is_array(owner):
        owner[_key_into(interpreter, owner, key)] = opened(value)
    else:
        owner[opened(key)] = value


def operate(interpreter: Any, name: str, *operands: Any) -> Any:
    function, given = getattr(operator, f"__{name}__"), [opened(x, False) for x in operands]
    if not name.endswith("matmul"):
        given = numpy_arrays.as_operands(interpreter.block, given)
    for k, x in enumerate(given):
        if isinstance(x, Outer):
            return special(interpreter, x, f"__{'r' * k}{name}__", *given[:k], *given[k + 1 :])
    if all(map(is_number, given)):
        return interpreter.block.calculate(function, *given)
    is_compared = name in ("eq", "ne") and not any(isinstance(x, Handle) for x in given)
    return function(*(opened(given) if is_compared or any(map(is_array, given)) else given))


def special(interpreter: Any, owner: Outer, name: str, *arguments: Any, **options: Any) -> Any:
    if not isinstance(inspect.getattr_static(type(owner.value), name, None), FunctionType):
        raise Unsupported(
            f"it {'calls' if name == '__call__' else 'computes with'} a {name_of(owner)}"
        )
    return interpreter.call(owner.fetch(getattr, name), [*arguments], options)


def is_same(left: Any, right: Any) -> bool:
    has_stand_in = any(
        isinstance(x, Handle | Outer | LinearMap) or is_number(x) for x in (left, right)
    )
    if left is None or right is None or not has_stand_in:
        return left is right
    if isinstance(right, bool):
        return (left.pinned("`is`") if isinstance(left, Computed) else left) is right
    raise Unsupported("it asks whether two values are the same object")


def contains(container: Any, value: Any) -> bool:
    if isinstance(container, Outer) and type(container.value) is dict and isinstance(value, str):
        return bool(container.require(operator.contains, value))
    items = opened(container)
    if not isinstance(items, tuple | list | dict | str | range) or is_array(value):
        raise Unsupported(f"it searches a {name_of(container)}")
    return opened(value) in items
