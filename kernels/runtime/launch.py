"""Calling compiled code from Python, as a built-in function.

One compiled launcher serves every kernel. It copies the arguments into a frame, lets go of the
interpreter lock for long work, and hands the parts to the pool. A call costs about a tenth of what
ctypes or a Numba dispatcher would.
"""

import ctypes
import functools
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Buffer
from opdsl.kernels.compiler import abi
from opdsl.kernels.compiler.abi import FAILED, MAX_FRAME, PAYLOAD, TUPLE_ITEMS, TYPE, Parameter
from opdsl.kernels.compiler.linker import entry_point, keep_forever
from opdsl.kernels.compiler.primitives import call, call_c, on_stack, words_at
from opdsl.kernels.errors import KernelError
from opdsl.kernels.runtime import thread_pool
from opdsl.kernels.runtime.thread_pool import RUN

# Words of the context that is bound to each built-in: addresses differ between processes.
_DETOUR, _ERROR, _FLOAT, _SCALAR, _INT, _TUPLE, _BUFFER, _ENTRY, _BOUND, _POOL, _SWITCH = range(11)
_FASTCALL = 0x80
_PART_OF_PARTS = abi.words(3)[1:]
_A_VECTOR = np.empty(0)

Bound = tuple[Callable[..., int], tuple[Any, ...]]  # a launcher, and its leading arguments

# Told of each launch: the kernel's subject, its arguments, and the clock before and after.
Watcher = Callable[[Any, tuple[Any, ...], float, float], None]
_watchers: list[Watcher] = []
_is_watched, _never = keep_forever((np.zeros(1, np.int64), np.zeros(1, np.int64)))


def _word_of(argument: int, context: Any) -> int:
    kind = words_at(argument + TYPE)[0]
    if kind == context[_BUFFER] or kind == context[_FLOAT] or kind == context[_SCALAR]:
        return words_at(argument + PAYLOAD)[0]  # type: ignore[no-any-return]
    return call_c("PyLong_AsLongLong", argument) if kind == context[_INT] else argument


def _launch(bound: int, arguments: int, count: int) -> int:
    context = words_at(words_at(bound + PAYLOAD)[0])
    if words_at(context[_SWITCH])[0]:
        return call_c("PyObject_Vectorcall", context[_DETOUR], arguments, count, 0)
    frame = on_stack(MAX_FRAME)
    slots = words_at(frame)
    slots[0] = context[_BOUND]
    used = 1
    for k in range(1, count):
        items, length = arguments + 8 * k, 1
        argument = words_at(items)[0]
        if words_at(argument + TYPE)[0] == context[_TUPLE]:
            items, length = argument + TUPLE_ITEMS, words_at(argument + PAYLOAD)[0]
        for item in range(length):
            slots[used] = _word_of(words_at(items)[item], context)
            used += 1

    parts = call_c("PyLong_AsLongLong", words_at(arguments)[0])
    thread = call_c("PyEval_SaveThread") if parts > 0 else 0
    if parts > 1:
        result = call(words_at(context[_POOL])[RUN], context[_POOL], context[_ENTRY], frame, parts)
    else:
        result = call(context[_ENTRY], frame, 0, 1, 0)
    if parts > 0:
        call_c("PyEval_RestoreThread", thread)
    if result == FAILED:
        call_c("PyErr_SetNone", context[_ERROR])
        return 0
    return call_c("PyLong_FromLongLong", result)


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


@functools.cache
def _definition(function: Any) -> int:
    address = entry_point(function, abi.words(3))
    return ctypes.addressof(keep_forever(_MethodDefinition(b"kernel", address, _FASTCALL, None)))


_new_function = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p
)(("PyCFunction_NewEx", ctypes.pythonapi))


class _Context(np.ndarray[Any, Any]):
    kept: Any  # alive, since the words hold only addresses


class _Detour:
    """Where the compiled launcher sends its calls while anyone watches."""

    def __init__(self, entry: int, bound: int, subject: Any) -> None:
        self._entry, self._bound, self._subject = entry, bound, subject

    @functools.cached_property
    def _direct(self) -> Callable[..., int]:
        return launcher(self._entry, self._bound)

    def __call__(self, *arguments: Any) -> int:
        launch = self._direct
        began = perf_counter()
        result = launch(*arguments)
        ended = perf_counter()
        for watcher in _watchers:
            watcher(self._subject, arguments, began, ended)
        return result


def watch(watcher: Watcher) -> None:
    _watchers.append(watcher)
    _is_watched[0] = 1


def unwatch(watcher: Watcher) -> None:
    _watchers.remove(watcher)
    _is_watched[0] = len(_watchers)


def built_in(
    function: Any, *objects: Any, words: tuple[int, ...] = (), kept: Any = None
) -> Callable[..., Any]:
    """A compiled `function(context, arguments, count)` of Python's C API, as a built-in function.

    Its context is an array with the addresses of `objects`, and then `words`.
    """
    context = np.array([*map(id, objects), *words], np.int64).view(_Context)
    context.kept = objects, kept
    made: Callable[..., Any] = _new_function(_definition(function), context, None)
    return made


def launcher(entry: int, bound: int = 0, subject: Any = None) -> Callable[..., int]:
    """A function `(parts, *arguments)` that runs `entry(frame, part, parts)` for each part.

    The frame holds `bound` and then the arguments, with tuples spread out. Nothing is checked: each
    must be exactly a float, a float64, an int, a Buffer or an ndarray. With 0 parts, one runs under
    the interpreter lock.

    Watchers see only the launches that have a `subject`: the function that was compiled, or the
    bytes that a fused loop moves.
    """
    detour = None if subject is None else _Detour(entry, bound, subject)
    switch = (_is_watched if detour else _never).ctypes.data
    kinds = KernelError, float, np.float64, int, tuple, Buffer
    return built_in(_launch, detour, *kinds, words=(entry, bound, thread_pool.ADDRESS, switch))


class Kernel:
    """Decorates a function of C-contiguous arrays, ints and floats that returns an int or nothing.

    It is compiled for the types it is called with, together with the plain functions it calls. It
    cannot allocate. If its first parameters are `part, parts`, call it through `in_parts`.
    """

    def __init__(self, function: Callable[..., int | None]) -> None:
        self._function = function
        self._variants: dict[tuple[Any, ...], Callable[..., int]] = {}

    def __call__(self, *arguments: Any) -> int:
        return self._variant(arguments, ())(1, arguments)

    def launcher_for(self, *arguments: Any) -> Callable[..., int]:
        """A built-in function of 1, and of arguments like these."""
        return self._variant(arguments, ())

    def in_parts(self, parts: int, *arguments: Any) -> None:
        """Run the parts on threads; `parts` comes from `pool.parts_for`."""
        self._variant(arguments, _PART_OF_PARTS)(parts, arguments)

    def bound(self, parts: int, *arguments: Any) -> Bound:
        """`in_parts` with these arguments, and two vectors of float64 that are still to come."""
        launch = self._variant((*arguments, _A_VECTOR, _A_VECTOR), _PART_OF_PARTS)
        return launch, (parts, arguments)

    def _variant(
        self, arguments: tuple[Any, ...], leading: tuple[Parameter, ...]
    ) -> Callable[..., int]:
        kinds = tuple([
            (a.dtype, a.ndim, a.flags.c_contiguous) if isinstance(a, np.ndarray) else type(a)
            for a in arguments
        ])  # fmt: skip
        if kinds not in self._variants:
            parameters = leading + tuple(map(_parameter, range(1, MAX_FRAME), kinds))
            entry = entry_point(self._function, parameters)
            self._variants[kinds] = launcher(entry, subject=self._function)
        return self._variants[kinds]


def _parameter(slot: int, kind: Any) -> Parameter:
    if kind in (int, float):
        return Parameter("scalar", slot, np.dtype(kind).name)
    assert isinstance(kind, tuple) and kind[2] and kind[0].isnative, f"argument {slot} is {kind}"
    return Parameter("array", slot, kind[0].name, kind[1])
