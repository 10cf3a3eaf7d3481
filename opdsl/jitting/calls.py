"""Calls, operators, attributes and items, on the values of the interpreter."""

import builtins
import contextlib
import inspect
import operator
from collections.abc import Iterator
from types import (
    BuiltinFunctionType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)  # fmt: skip
from typing import Any, NamedTuple

import numpy as np

from opdsl.derivatives import Derivatives
from opdsl.derivatives.api import Gradient
from opdsl.graph import fusion
from opdsl.graph.handles import Handle, is_array
from opdsl.jitting.guards import Outer
from opdsl.jitting.numbers import Computed, is_number
from opdsl.jitting.states import Holder, reachable
from opdsl.jitting.syntax import Unsupported
from opdsl.language.elementwise import METHODS
from opdsl.language.user_functions import elementwise
from opdsl.matrices.algebra import LinearMap
from opdsl.matrices.factorisation import Factor

_ON_NUMBERS = {abs, min, max, float, int, bool, complex, round, pow}
_ON_CONTAINERS = {list, tuple, dict, zip, enumerate, reversed, len, slice}
_CONTAINER_METHODS = {
    "append",
    "extend",
    "insert",
    "pop",
    "copy",
    "get",
    "items",
    "keys",
    "values",
    "reverse",
    "clear",
    "update",
}
_READERS = {"copy", "get", "items", "keys", "values"}
_OF_MATRICES = {"T", "shape", "dtype", "dot", "transpose", "solve", "row_layout", "column_layout"}
_OUR_MODULES = (
    "opdsl.language",
    "opdsl.composed",
    "opdsl.linalg",
    "opdsl.fft",
    "opdsl.derivatives",
)
_PURE = {np.finfo, np.iinfo, np.dtype, np.result_type, np.isscalar, np.ndim, np.shape, np.size}
_MISSING = object()


class Range(NamedTuple):
    start: Any
    stop: Any
    step: Any


class Method(Holder):
    def __init__(self, owner: Any, name: str) -> None:
        self.owner, self.name = owner, name

    def parts(self) -> list[Any]:
        return [self.owner]


def opened(value: Any, is_deep: bool = True) -> Any:
    """With containers of the function's own for those from outside."""
    if isinstance(value, Outer) and isinstance(value.value, tuple | list | dict):
        value = value.items()
    if is_deep and type(value) in (tuple, list):
        return type(value)(map(opened, value))
    return {k: opened(v) for k, v in value.items()} if is_deep and type(value) is dict else value


def listed(interpreter: Any, value: Any) -> list[Any]:
    if isinstance(value, Range):
        return list(range(*value))
    if is_array(value):
        return [value[k] for k in range(len(value))]
    if not isinstance(value := opened(value, False), tuple | list | dict | range | str):
        raise Unsupported(f"it goes through a {_name(value)}")
    return list(value)


def outer_name(function: Outer, name: str) -> Any:
    code = function.value.__code__
    if name in code.co_freevars:
        return (
            function.fetch(getattr, "__closure__")
            .fetch(operator.getitem, code.co_freevars.index(name))
            .fetch(getattr, "cell_contents")
        )
    namespace = function.fetch(getattr, "__globals__")
    if name in namespace.value:
        return namespace.fetch(operator.getitem, name)
    namespace.require(operator.contains, name)
    return getattr(builtins, name)


def attribute(interpreter: Any, owner: Any, name: str) -> Any:
    if isinstance(owner, Outer):
        return _outer_attribute(interpreter, owner, name)
    if name.startswith("_") or (isinstance(owner, LinearMap | Factor) and name not in _OF_MATRICES):
        raise Unsupported(f"it uses {name} of a {_name(owner)}")
    if isinstance(owner, type) and owner.__module__.partition(".")[0] not in ("numpy", "builtins"):
        return interpreter.guards.load(
            getattr(owner, name), interpreter.guards.code.call(getattr, owner, name)
        )
    found = getattr(owner, name)
    is_bound = isinstance(found, MethodType | BuiltinFunctionType) and found.__self__ is owner
    return Method(owner, name) if is_bound and not isinstance(owner, ModuleType) else found


def _outer_attribute(interpreter: Any, owner: Outer, name: str) -> Any:
    """Only what is stored is fetched beforehand. A property is interpreted, like a method."""
    if type(owner.value) in (tuple, list, dict):
        if name not in _READERS:
            raise Unsupported(f"it calls {name} of a {_name(owner)} from outside")
        return Method(owner.items(), name)
    kind, found = type(owner.value), inspect.getattr_static(owner.value, name, _MISSING)
    if isinstance(found, property):
        getter = interpreter.guards.load(
            found.fget, interpreter.guards.code.call(operator.attrgetter(f"{name}.fget"), kind)
        )
        return interpreter.call(getter, [owner], {})
    is_stored = name in getattr(owner.value, "__dict__", ()) or not hasattr(type(found), "__get__")
    is_slot = isinstance(
        found, MemberDescriptorType | FunctionType | staticmethod | classmethod
    ) or (isinstance(owner.value, tuple) and name in getattr(kind, "_fields", ()))
    is_plain = isinstance(
        inspect.getattr_static(kind, "__getattribute__"), type(object.__getattribute__)
    )
    if found is _MISSING or not is_plain or not (is_stored or is_slot):
        raise Unsupported(f"it uses {name} of a {_name(owner)}")
    return owner.fetch(getattr, name)


def item(interpreter: Any, owner: Any, key: Any) -> Any:
    if isinstance(owner, Outer) and isinstance(owner.value, tuple | list | dict):
        if type(owner.value).__getitem__ not in (
            tuple.__getitem__,
            list.__getitem__,
            dict.__getitem__,
        ) or hasattr(owner.value, "__missing__"):
            raise Unsupported(f"it takes an item of a {_name(owner)}")
        if (
            isinstance(key, Computed)
            and not key.at_entry
            and (kinds := owner.require(_kinds_of_items))
        ):
            return interpreter.block.looked_up(owner.place, key, kinds)
        key = key.pinned("an index into a list") if isinstance(key, Computed) else key
        return owner.items()[key] if isinstance(key, slice) else owner.fetch(operator.getitem, key)
    if isinstance(owner, Outer):
        return _special(interpreter, owner, "__getitem__", key)
    if isinstance(owner, LinearMap):
        raise Unsupported("it takes a part of a matrix")
    return owner[opened(key)]


def _kinds_of_items(items: Any) -> frozenset[type] | None:
    kinds = frozenset(map(type, items))
    return kinds if not isinstance(items, dict) and kinds <= {int, float, np.float64} else None


def set_item(interpreter: Any, owner: Any, key: Any, value: Any) -> None:
    if isinstance(owner, Outer):
        is_plain = type(owner.value) in (list, dict) and not isinstance(key, Computed | slice)
        if not (is_plain and is_array(value) and owner.fetch(operator.getitem, key) is value):
            raise Unsupported(f"it changes a {_name(owner)} from outside")
    elif is_array(owner):
        owner[opened(key)] = opened(value)
    else:
        owner[key] = value


def operate(interpreter: Any, name: str, *operands: Any) -> Any:
    operands = tuple([opened(x, False) for x in operands])
    for k, x in enumerate(operands):
        if isinstance(x, Outer):
            return _special(
                interpreter, x, f"__{'r' * k}{name}__", *operands[:k], *operands[k + 1 :]
            )
    if all(map(is_number, operands)):
        return interpreter.block.calculate(getattr(operator, f"__{name}__"), *operands)
    if any(map(is_array, operands)):
        operands = opened(operands)
    return getattr(operator, f"__{name}__")(*operands)


def _special(interpreter: Any, owner: Outer, name: str, *arguments: Any, **options: Any) -> Any:
    if not isinstance(inspect.getattr_static(type(owner.value), name, None), FunctionType):
        raise Unsupported(f"it calls or computes with a {_name(owner)}")
    return interpreter.call(owner.fetch(getattr, name), [*arguments], options)


def is_same(left: Any, right: Any) -> bool:
    if (
        left is None
        or right is None
        or not any(isinstance(x, Handle | Outer) or is_number(x) for x in (left, right))
    ):
        return left is right
    if isinstance(right, bool) and (
        isinstance(left, bool) or (isinstance(left, Computed) and left.at_entry)
    ):
        return (left.pinned() if isinstance(left, Computed) else left) is right
    raise Unsupported("it asks whether two values are the same object")


def contains(container: Any, value: Any) -> bool:
    if (
        isinstance(container, Outer)
        and isinstance(container.value, dict)
        and isinstance(value, str)
    ):
        return container.require(operator.contains, value)  # type: ignore[no-any-return]
    items = opened(container)
    if not isinstance(items, tuple | list | dict | str | range) or is_array(value):
        raise Unsupported(f"it searches a {_name(container)}")
    return value in items


@contextlib.contextmanager
def context(interpreter: Any, manager: Any, name: Any) -> Iterator[None]:
    if name or not isinstance(manager, fusion.fuse | _Setting):
        raise Unsupported("it has a `with` block other than od.fuse() and od.reproducible()")
    if isinstance(manager, _Setting):
        with manager.make():
            yield
        return
    block = interpreter.block
    block.fusing += 1
    try:
        yield
    finally:
        block.fusing -= 1
        if not block.fusing:
            block.finish()


class _Setting(NamedTuple):
    make: Any


def call_object(
    interpreter: Any, function: Outer, arguments: list[Any], options: dict[str, Any]
) -> Any:
    if hasattr(function.value, "jitted"):
        return interpreter.call(function.fetch(getattr, "jitted"), arguments, options)
    if isinstance(function.value, Gradient):
        return Gradient(function.fetch(getattr, "f"))(*arguments, **options)
    return _special(interpreter, function, "__call__", *arguments, **options)


def call(interpreter: Any, function: Any, arguments: list[Any], options: dict[str, Any]) -> Any:
    """A built-in function, one of NumPy's or of ours, or a method."""
    if isinstance(function, Method):
        return _call_method(function.owner, function.name, arguments, options)
    if (
        function is len
        and isinstance(arguments[0], Outer)
        and isinstance(arguments[0].value, tuple | list | dict)
    ):
        return arguments[0].require(len)
    if function in _ON_CONTAINERS:
        given = [
            listed(interpreter, x)
            if isinstance(x, Range) or (is_array(x) and function is not len)
            else opened(x, False)
            for x in arguments
        ]
        result = function(*given, **options)
        return list(result) if isinstance(result, Iterator) else result
    if function in _BUILT_INS:
        return _BUILT_INS[function](interpreter, *arguments, **options)
    if function is fusion.reproducible:
        return _Setting(lambda: fusion.reproducible(*arguments, **options))
    arguments, options = opened(arguments), opened(options)
    if function in (min, max) and len(arguments) == 1 and not options:
        arguments = listed(interpreter, arguments[0])
        return arguments[0] if len(arguments) == 1 else call(interpreter, function, arguments, {})
    module = (
        getattr(function, "__globals__", {}).get("__name__")
        or getattr(function, "__module__", None)
        or ""
    )
    are_numbers = all(map(is_number, arguments)) and not options
    is_scalar_type = isinstance(function, type) and issubclass(function, np.generic)
    if function in _ON_NUMBERS or module in ("math", "cmath") or is_scalar_type:
        if len(arguments) == 1 and is_array(x := arguments[0]) and function is not abs:
            arguments, are_numbers = [x[()] if not x.ndim else function(x)], True
        if (
            are_numbers
            or not any(isinstance(x, Handle) for x in reachable(arguments))
            or function in (abs, pow)
        ):
            return (
                interpreter.block.calculate(function, *arguments)
                if are_numbers
                else function(*arguments, **options)
            )
    if (
        module.startswith(_OUR_MODULES)
        or isinstance(function, Gradient | elementwise)
        or function in (fusion.fuse, *_PURE)
    ):
        if isinstance(function, elementwise) and are_numbers:
            raise Unsupported("it calls an od.elementwise function on numbers")
        return _checked(function, function(*arguments, **options))
    owner = getattr(function, "__self__", None)
    if (
        isinstance(function, np.ufunc)
        or isinstance(owner, np.ufunc)
        or isinstance(function, type(np.sum))
        or getattr(function, "func", None) in METHODS.values()
    ):
        if are_numbers:
            return _checked(function, interpreter.block.calculate(function, *arguments))
        return _checked(function, function(*arguments, **options))
    raise Unsupported(f"it calls {getattr(function, '__name__', _name(function))}")


def _checked(function: Any, result: Any) -> Any:
    if isinstance(result, np.ndarray):
        raise Unsupported(f"{getattr(function, '__name__', 'a call')} gives a NumPy array")
    return result


def _call_method(owner: Any, name: str, arguments: list[Any], options: dict[str, Any]) -> Any:
    if isinstance(owner, list | dict):
        if name not in _CONTAINER_METHODS:
            raise Unsupported(f"it calls {name} of a {_name(owner)}")
        given = [opened(x, False) if name in ("extend", "update") else x for x in arguments]
        result = getattr(owner, name)(*given, **options)
        return list(result) if name in ("items", "keys", "values") else result
    if isinstance(owner, Handle | LinearMap | Factor | Derivatives | np.ufunc | str) or is_number(
        owner
    ):
        return _checked(name, getattr(owner, name)(*opened(arguments), **opened(options)))
    raise Unsupported(f"it calls {name} of a {_name(owner)}")


def _range(interpreter: Any, *bounds: Any) -> Any:
    if not any(isinstance(bound, Computed) for bound in bounds):
        return range(*bounds)
    return Range(*((0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]))


def _sum(interpreter: Any, items: Any, start: Any = 0) -> Any:
    terms = listed(interpreter, items)
    if all(map(is_number, [start, *terms])):  # Python adds floats with compensation from 3.12 on
        return interpreter.block.calculate(_sum_of, start, *terms)
    for term in terms:
        start = operate(interpreter, "add", start, term)
    return start


def _sum_of(start: Any, *terms: Any) -> Any:
    return sum(terms, start)


def _isinstance(interpreter: Any, value: Any, kinds: Any) -> bool:
    if isinstance(value, Computed):
        answers = {issubclass(kind, opened(kinds)) for kind in value.kinds}
        if len(answers) > 1:
            raise Unsupported("it asks for the type of a number, which changes")
        return answers.pop()
    return isinstance(value.value if isinstance(value, Outer) else value, opened(kinds))


def _logical(is_any: bool) -> Any:
    def function(interpreter: Any, items: Any) -> Any:
        result: Any = not is_any
        for value in listed(interpreter, items):
            truth = interpreter.block.calculate(bool, interpreter.truth(value))
            result = result | truth if is_any else result & truth
        return result

    return function


_BUILT_INS: dict[Any, Any] = {
    range: _range,
    sum: _sum,
    isinstance: _isinstance,
    any: _logical(True),
    all: _logical(False),
    divmod: lambda interpreter, a, b: (a // b, a % b),
    map: lambda interpreter, f, *lists: [
        interpreter.call(f, [*items], {})
        for items in zip(*[listed(interpreter, x) for x in lists], strict=False)
    ],
}


def _name(value: Any) -> str:
    return type(value.value if isinstance(value, Outer) else value).__name__
