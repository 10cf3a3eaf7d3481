"""Calls of what is not interpreted: built-in functions, NumPy's, ours, and methods."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from opdsl.derivatives import Derivatives
from opdsl.derivatives.api import Gradient
from opdsl.graph import fusion
from opdsl.graph.handles import Handle, is_array
from opdsl.jitting import numpy_arrays
from opdsl.jitting.access import Lazy, Method, Range, listed, opened, operate, special
from opdsl.jitting.guards import Outer, name_of
from opdsl.jitting.numbers import Computed, is_number
from opdsl.jitting.states import reachable
from opdsl.jitting.syntax import Unsupported
from opdsl.language.elementwise import METHODS
from opdsl.language.user_functions import elementwise
from opdsl.matrices.algebra import LinearMap
from opdsl.matrices.factorisation import Factor

_ON_NUMBERS = abs, min, max, float, int, bool, complex, round, pow
_ITERATORS = zip, enumerate, reversed
_CONSUMERS = list, tuple, dict, sum, min, max, any, all, map, *_ITERATORS
_PURE = np.finfo, np.iinfo, np.dtype, np.result_type, np.isscalar, np.ndim, np.shape, np.size
_VIEWS = "items", "keys", "values"
_CONTAINER_METHODS = (
    "append",
    "extend",
    "insert",
    "pop",
    "copy",
    "get",
    "reverse",
    "clear",
    "update",
)
_OURS = "language", "composed", "linalg", "fft", "derivatives"
_OUR_MODULES = tuple([f"opdsl.{name}" for name in _OURS])


class _Reproducible(NamedTuple):
    wanted: bool


@contextlib.contextmanager
def context(interpreter: Any, manager: Any, name: Any) -> Iterator[None]:
    if name or not isinstance(manager, fusion.fuse | _Reproducible):
        raise Unsupported("it has a `with` block other than od.fuse() and od.reproducible()")
    if isinstance(manager, _Reproducible):
        with fusion.reproducible(manager.wanted):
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


def takes_iterators(function: Any) -> bool:
    return (
        function.name in ("extend", "update")
        if isinstance(function, Method)
        else _is_among(function, _CONSUMERS)
    )


def call_object(
    interpreter: Any, function: Outer, arguments: list[Any], options: dict[str, Any]
) -> Any:
    if hasattr(function.value, "jitted"):
        return interpreter.call(function.fetch(getattr, "jitted"), arguments, options)
    if isinstance(function.value, Gradient):
        return Gradient(function.fetch(getattr, "f"))(*arguments, **options)
    return special(interpreter, function, "__call__", *arguments, **options)


def call(interpreter: Any, function: Any, arguments: list[Any], options: dict[str, Any]) -> Any:
    if isinstance(function, Method):
        if function.name == "at" and arguments[1:] and is_array(arguments[0]):
            arguments[1] = numpy_arrays.as_index(interpreter.block, *arguments[:2])
        return _call_method(function.owner, function.name, arguments, options)
    if _is_among(function, _BUILT_INS):
        return _BUILT_INS[function](interpreter, *arguments, **options)
    if function in (list, tuple, dict, *_ITERATORS):
        return _on_containers(function, arguments, options)
    if function in (min, max) and len(arguments) == 1 and not options:
        items = listed(arguments[0])
        return items[0] if len(items) == 1 else call(interpreter, function, items, {})
    arguments, options = opened(arguments), opened(options)
    if _is_for_numbers(function):
        return _on_numbers(interpreter, function, arguments, options)
    if function in (fusion.fuse, *_PURE):
        return function(*arguments, **options)
    result = _on_arrays(interpreter, function, arguments, options)
    return _checked(getattr(function, "__name__", "a call"), result)


def _is_among(function: Any, functions: Any) -> bool:
    return any(function is other for other in functions)


def _module_of(function: Any) -> str:
    name = getattr(function, "__globals__", {}).get("__name__")
    return name or getattr(function, "__module__", None) or ""


def _is_for_numbers(function: Any) -> bool:
    is_scalar_type = isinstance(function, type) and issubclass(function, np.generic)
    return is_scalar_type or function in _ON_NUMBERS or _module_of(function) in ("math", "cmath")


def _on_numbers(interpreter: Any, function: Any, arguments: list[Any], options: Any) -> Any:
    if len(arguments) == 1 and is_array(x := arguments[0]) and function is not abs:
        arguments = [x[()] if not x.ndim else function(x)]
    if all(map(is_number, [*arguments, *options.values()])):
        function = _WithKeywords(function, tuple(options)) if options else function
        return interpreter.block.calculate(function, *arguments, *options.values())
    if function not in (abs, pow) and _holds_stand_ins([arguments, options]):
        raise Unsupported(f"it calls {function.__name__} on more than numbers")
    return function(*arguments, **options)


class _WithKeywords(NamedTuple):
    function: Any
    names: tuple[str, ...]

    def __call__(self, *values: Any) -> Any:
        count = len(values) - len(self.names)
        return self.function(*values[:count], **dict(zip(self.names, values[count:], strict=True)))


def _holds_stand_ins(value: Any) -> bool:
    if type(value) in (tuple, list, dict):
        return any(map(_holds_stand_ins, value.values() if type(value) is dict else value))
    return not isinstance(value, int | float | complex | np.generic | str | range)


def _on_arrays(interpreter: Any, function: Any, arguments: list[Any], options: Any) -> Any:
    block, are_numbers = interpreter.block, all(map(is_number, arguments)) and not options
    if isinstance(function, elementwise) and are_numbers:
        raise Unsupported("it calls an od.elementwise function on numbers")
    if isinstance(function, np.ufunc | elementwise) and function is not np.matmul:
        arguments = numpy_arrays.as_operands(block, arguments)
    if any(map(numpy_arrays.is_one, [*arguments, *options.values()])):
        raise Unsupported("it computes with a NumPy array; make that an od.array")
    if _module_of(function).startswith(_OUR_MODULES) or isinstance(function, elementwise):
        return function(*arguments, **options)
    if _is_dispatched(function) and are_numbers:
        return block.calculate(function, *arguments, may_wait=isinstance(function, np.ufunc))
    has_ours = any(isinstance(x, Handle) for x in reachable([arguments, options]))
    if _is_dispatched(function) and has_ours:
        return function(*arguments, **options)
    raise Unsupported(f"it calls {getattr(function, '__name__', name_of(function))}")


def _is_dispatched(function: Any) -> bool:
    """Whether NumPy hands it to us, when one of our arrays is among its arguments."""
    return (
        isinstance(function, np.ufunc | type(np.sum))
        or isinstance(getattr(function, "__self__", None), np.ufunc)
        or getattr(function, "func", None) in METHODS.values()
    )


def _checked(name: str, result: Any) -> Any:
    if any(
        isinstance(x, np.ndarray) for x in (result if type(result) in (tuple, list) else [result])
    ):
        raise Unsupported(f"{name} gives a NumPy array")
    return result


def _iterable(value: Any) -> Any:
    is_ours = isinstance(value, Range | Lazy) or is_array(value)
    return listed(value) if is_ours else opened(value, False)


def _on_containers(function: Any, arguments: list[Any], options: dict[str, Any]) -> Any:
    if function not in _ITERATORS:
        return function(*map(_iterable, arguments), **options)

    def made(given: Any) -> list[Any]:
        return list(function(*map(_iterable, given), **options))

    def again() -> list[Any]:
        return made([x.again() if isinstance(x, Lazy) and x.again else x for x in fixed])

    fixed = [listed(x) if is_array(x) else x for x in arguments]
    is_repeatable = all(x.again for x in arguments if isinstance(x, Lazy))
    return Lazy(made(fixed), again if is_repeatable else None)


def _call_method(owner: Any, name: str, arguments: list[Any], options: dict[str, Any]) -> Any:
    method = getattr(owner, name)
    if isinstance(owner, dict) and name in _VIEWS:
        return Lazy(list(method()), lambda: list(method()))
    if isinstance(owner, list | dict) and name in _CONTAINER_METHODS:
        given = map(_iterable, arguments) if name in ("extend", "update") else arguments
        return method(*given, **options)
    if isinstance(owner, str) and not _holds_stand_ins([arguments, options]):
        return method(*arguments, **options)
    if isinstance(owner, Handle | LinearMap | Factor | Derivatives | np.ufunc) or is_number(owner):
        return _checked(name, method(*opened(arguments), **opened(options)))
    raise Unsupported(f"it calls {name} of a {name_of(owner)}")


def _len(interpreter: Any, value: Any) -> int:
    if isinstance(value, Outer) and (value.is_container or numpy_arrays.is_one(value)):
        return int(value.require(len))
    return len(range(*value.parts()) if isinstance(value, Range) else value)


def _range(interpreter: Any, *bounds: Any) -> Any:
    if not any(isinstance(bound, Computed) for bound in bounds):
        return range(*bounds)
    return Range(*((0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]))


def _sum(interpreter: Any, items: Any, start: Any = 0) -> Any:
    terms = listed(items)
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
        for value in listed(items):
            truth = interpreter.block.calculate(bool, interpreter.truth(value))
            result = result | truth if is_any else result & truth
        return result

    return function


def _map(interpreter: Any, function: Any, *iterables: Any) -> Lazy:
    rows, made = tuple(zip(*map(listed, iterables), strict=False)), list[Any]()
    with interpreter.holding(function, rows, made):
        for row in rows:
            made.append(interpreter.call(function, [*row], {}))
    return Lazy(made)


_BUILT_INS: dict[Any, Any] = {
    len: _len,
    range: _range,
    sum: _sum,
    isinstance: _isinstance,
    any: _logical(True),
    all: _logical(False),
    map: _map,
    divmod: lambda _, a, b: (a // b, a % b),
    slice: lambda _, *bounds: slice_of(*bounds),
    fusion.reproducible: lambda _, wanted=True: _Reproducible(bool(wanted)),
}


def slice_of(*bounds: Any) -> slice:
    return slice(*[None if bound is None else bound.__index__() for bound in bounds])
