"""What a function's machine code depends on: its bytecode and all that it names outside itself."""

import contextlib
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# Their versions are in every cache key, so their attributes need not be followed.
_VERSIONED = {"numpy", "numba", *sys.stdlib_module_names}


def python_function(value: object) -> FunctionType | None:
    """The function itself, or the one under `od.elementwise`, `numba.njit` or `numba.vectorize`."""
    if isinstance(value, FunctionType):
        return value
    inner = getattr(getattr(value, "_dispatcher", value), "py_func", None)
    return inner if isinstance(inner, FunctionType) else None


def names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


def captured(function: FunctionType) -> list[Any]:
    """The function's code and every value that compiling would freeze, through all it calls."""
    found: list[Any] = []
    seen: set[Any] = set()

    def visit(value: Any, names: tuple[str, ...]) -> None:
        if isinstance(value, ModuleType):
            found.append(value)
            if _package(value) not in _VERSIONED and (value, names) not in seen:
                seen.add((value, names))
                visit_all(vars(value), names)
        elif inner := python_function(value):
            found.append(inner.__code__)
            if inner not in seen:
                seen.add(inner)
                own = tuple(names_in(inner.__code__))
                visit_all(inner.__globals__, own)
                for default in inner.__defaults__ or ():
                    visit(default, own)
                for cell in inner.__closure__ or ():
                    with contextlib.suppress(ValueError):  # a cell not yet filled
                        visit(cell.cell_contents, own)
        else:
            found.append(value)

    def visit_all(namespace: dict[str, Any], names: tuple[str, ...]) -> None:
        for name in names:
            if name in namespace:
                visit(namespace[name], names)

    visit(function, ())
    return found


def rebuilt(function: FunctionType, convert: Callable[[Any], Any]) -> FunctionType:
    """A copy of the function in which all that it names outside itself went through `convert`.

    So does what it takes from a module of the user's, of which it gets a copy.
    """
    names, copies = set(names_in(function.__code__)), dict[ModuleType, ModuleType]()

    def converted(value: Any) -> Any:
        value = convert(value)
        if not isinstance(value, ModuleType) or _package(value) in (*_VERSIONED, "opdsl"):
            return value
        if value not in copies:
            copy = copies[value] = ModuleType(value.__name__)
            vars(copy).update(converted_all(vars(value)))
        return copies[value]

    def converted_all(namespace: dict[str, Any]) -> dict[str, Any]:
        return {name: converted(namespace[name]) for name in names if name in namespace}

    namespace = {"__name__": function.__module__ or "opdsl", **converted_all(function.__globals__)}
    closure = tuple(CellType(converted(cell.cell_contents)) for cell in function.__closure__ or ())
    return FunctionType(function.__code__, namespace, None, function.__defaults__, closure)


def _package(module: ModuleType) -> str:
    return module.__name__.partition(".")[0]


def fingerprint(function: FunctionType) -> str:
    """Equal for two functions only if they compile to the same code, in any process."""
    return hashlib.sha256(repr([_describe(v) for v in captured(function)]).encode()).hexdigest()


def _describe(value: Any) -> object:
    if isinstance(value, CodeType):
        names = value.co_name, value.co_names, value.co_varnames, value.co_freevars
        return value.co_code, value.co_argcount, names, _describe(value.co_consts)
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), [_describe(item) for item in value]
    if isinstance(value, np.ndarray):
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, np.generic):
        return str(value.dtype), value.tobytes()
    if isinstance(value, int | float | complex | str | bytes | None):
        return repr(value)
    try:
        return pickle.dumps(value)
    except Exception:  # its address makes the key miss in other processes, which is safe
        return repr(value), id(value)
