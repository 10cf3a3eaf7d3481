"""What plain code does again and again, in machine code: an operation that was met before, a view
that was taken before, and finding the program for the pending work.

For short arrays these steps are the whole cost. Each only looks up what the Python beside it has
worked out, and hands over to that when it finds nothing.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.graph.handles import Handle, Path
from opdsl.graph.nodes import FLOAT, INTEGER, Node, Sort, number_sort
from opdsl.kernels.buffer import Buffer
from opdsl.kernels.compiler.abi import LIST_ITEMS, PAYLOAD, TUPLE_ITEMS, TYPE
from opdsl.kernels.compiler.primitives import call_c, on_stack, words_at
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.kernels.runtime.launch import built_in

TRACE_SLOTS = "handles", "inputs", "is_running", "limit", "loose", "marks", "values"
MAX_WATCHED = 62  # inputs of which a key tells whether the program holds them
_MAX_OPERANDS, _MAX_PARTS, _MAX_VALUES = 16, 8, 4096


def _offsets(slots: Any, *names: str, after: int = 0) -> list[int]:
    """Python orders a class's slots by name, after those of its base."""
    return [PAYLOAD + 8 * (after + sorted(slots).index(name)) for name in names]


_HOME, _NODE = _offsets(Handle.__slots__, "_home", "_node")
_BASE, _PATH = _offsets(("_base", "_path"), "_base", "_path", after=2)
(_SORT,) = _offsets(Node.__slots__, "sort")
_INPUTS, _WHOLE = _offsets(Sort.__slots__, "inputs", "whole")
(_CHILDREN,) = _offsets(Path.__slots__, "children")
(_UNSEEN,) = _offsets(Buffer.__slots__, "unseen")
_HANDLES, _ENTERED, _IS_RUNNING, _LIMIT, _LOOSE, _MARKS, _VALUES = _offsets(
    TRACE_SLOTS, *TRACE_SLOTS
)

# Words of a context. The last three are the function's own.
(
    _ARRAY, _VIEW, _BUFFER, _FLOAT, _INT, _SCALAR, _FLOAT_SORT, _INT_SORT, _SCALAR_SORT, _NONE,
    _TRUE, _FALSE, _EMPTY, _ELLIPSIS, _SLICE, _TUPLE, _PLAIN, _CURRENT, _TRACE, _NODES,
    _TABLE, _FALLBACK, _IS_REFLECTED,
) = range(23)  # fmt: skip

engine: list[Any] = []  # the class of plain traces, where the current one is, and its graph's nodes


def recorder(
    ready: dict[Any, Any], fallback: Any, is_reflected: bool = False
) -> Callable[..., Any]:
    """A function of an operation's operands. `ready` has its results by their operands' nodes."""
    return _bound(_record, ready, fallback, is_reflected)  # type: ignore[no-any-return]


def viewer(fallback: Any) -> Callable[[Any, Any], Any]:
    return _bound(_view, None, fallback)  # type: ignore[no-any-return]


@functools.cache
def namer() -> Callable[[Any], bytes | None]:
    """A function that gives what a key of integers and slices is remembered under; else None."""
    return _bound(_name, None, None)  # type: ignore[no-any-return]


def runner(programs: dict[Any, Any], plan: Any) -> Callable[[Any], Any]:
    """A function that runs a trace's pending work, and leaves it empty. A program's key has the
    marks, the loose nodes, a bit for each input that something else holds, and the held nodes."""
    return _bound(_run, programs, plan)  # type: ignore[no-any-return]


def as_method(function: Callable[..., Any]) -> Any:
    bind = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)
    return bind(("PyInstanceMethod_New", ctypes.pythonapi))(function)


def _bound(function: Any, table: Any, fallback: Any, is_reflected: bool = False) -> Any:
    plain, current, nodes = engine
    kinds = Handle.array_type, Handle.view_type, Buffer, float, int, np.float64
    constants = FLOAT, INTEGER, number_sort(FLOAT64), None, True, False, (), ..., slice, tuple
    objects = *kinds, *constants, plain, current, "trace", nodes, table, fallback
    return built_in(function, *objects, words=(int(is_reflected),))


def _at(value: int, offset: int) -> int:
    return words_at(value + offset)[0]  # type: ignore[no-any-return]


def _holders(value: int) -> int:
    return _at(value, 0) & 0xFFFFFFFF


def _set(value: int, offset: int, new: int) -> None:
    old = _at(value, offset)
    call_c("Py_IncRef", new)
    words_at(value + offset)[0] = new
    call_c("Py_DecRef", old)


def _looked_up(table: int, items: int, count: int) -> int:
    """Under the tuple of so many objects; 0 if there is none."""
    key = call_c("PyTuple_New", count)
    for k in range(count):
        _set(key, TUPLE_ITEMS + 8 * k, _at(items, 8 * k))
    found = call_c("PyDict_GetItem", table, key)
    call_c("Py_DecRef", key)
    return found


def _input(trace: int, value: int, sort: int, is_array: bool) -> int:
    values, entered = _at(trace, _VALUES), _at(trace, _ENTERED)
    count = _at(values, PAYLOAD)
    if count != _at(entered, PAYLOAD):
        return 0
    for k in range(count * is_array):
        if _at(_at(values, LIST_ITEMS), 8 * k) == value:
            node = _at(_at(entered, LIST_ITEMS), 8 * k)
            if _at(node, _SORT) == sort:
                return node
            break
    inputs = _at(sort, _INPUTS)
    if count >= _at(inputs, PAYLOAD):
        return 0
    node = _at(_at(inputs, LIST_ITEMS), 8 * count)
    call_c("PyList_Append", entered, node)
    call_c("PyList_Append", values, value)
    return node


def _entered(context: Any, trace: int, x: int) -> int:
    """The node of an array or a view; 0 if that takes Python."""
    is_view = _at(x, TYPE) == context[_VIEW]
    array = _at(x, _BASE) if is_view else x
    home, node = _at(array, _HOME), _at(array, _NODE)
    if home != trace:
        is_stored = _at(home, TYPE) == context[_BUFFER]
        node = _input(trace, home, _at(node, _SORT), True) if is_stored else 0
    if is_view and node:
        pair = on_stack(2)
        words_at(pair)[0], words_at(pair)[1] = node, _at(x, _PATH)
        return _looked_up(context[_NODES], pair, 2)
    return node


def _number(context: Any, trace: int, x: int) -> int:
    kind = _at(x, TYPE)
    if kind == context[_FLOAT] or kind == context[_INT]:
        sort = context[_FLOAT_SORT] if kind == context[_FLOAT] else context[_INT_SORT]
        return _input(trace, x, sort, False)
    if kind != context[_SCALAR]:
        return 0
    plain = call_c("PyNumber_Float", x)
    node = _input(trace, plain, context[_SCALAR_SORT], False)
    call_c("Py_DecRef", plain)
    return node


def _record(bound: int, arguments: int, count: int) -> int:
    context = words_at(_at(bound, PAYLOAD))
    result = call_c("PyType_GenericAlloc", context[_ARRAY], 0)
    trace = call_c("PyObject_GetAttr", context[_CURRENT], context[_TRACE])
    if result == 0 or trace == 0:
        return 0
    found, operands = 0, on_stack(16)
    if _at(trace, TYPE) == context[_PLAIN] and count <= _MAX_OPERANDS:
        handles, before = _at(trace, _HANDLES), _at(_at(trace, _VALUES), PAYLOAD)
        limit = call_c("PyLong_AsLongLong", _at(trace, _LIMIT))
        found = 1 if _at(handles, PAYLOAD) < limit and before < _MAX_VALUES else 0
        for turn in range(2 * count):  # arrays first, and then numbers
            k = turn if turn < count else turn - count
            x = _at(arguments, 8 * (count - 1 - k if context[_IS_REFLECTED] else k))
            is_array = _at(x, TYPE) == context[_ARRAY] or _at(x, TYPE) == context[_VIEW]
            if found and is_array == (turn < count):
                found = _entered(context, trace, x) if is_array else _number(context, trace, x)
                words_at(operands)[k] = found
        found = _looked_up(context[_TABLE], operands, count) if found else 0
        if found:
            _set(result, _NODE, found)
            _set(result, _HOME, trace)
            call_c("PyList_Append", handles, result)
        else:
            call_c("PyList_SetSlice", _at(trace, _VALUES), before, _MAX_VALUES + 8, 0)
            call_c("PyList_SetSlice", _at(trace, _ENTERED), before, _MAX_VALUES + 8, 0)
    call_c("Py_DecRef", trace)
    if found:
        return result
    call_c("Py_DecRef", result)
    return call_c("PyObject_Vectorcall", context[_FALLBACK], arguments, count, 0)


def _key_name(context: Any, key: int) -> int:
    """New bytes, with four words for each part of the key; or 0."""
    parts, count = on_stack(1), 1
    words_at(parts)[0] = key
    if _at(key, TYPE) == context[_TUPLE]:
        parts, count = key + TUPLE_ITEMS, _at(key, PAYLOAD)
    if count > _MAX_PARTS:
        return 0
    name = on_stack(32)
    for k in range(count):
        part, words = _at(parts, 8 * k), words_at(name + 32 * k)
        is_slice = _at(part, TYPE) == context[_SLICE]
        words[0] = 8 * is_slice + 16 * (part == context[_ELLIPSIS])
        for j in range(3):
            number = _at(part, PAYLOAD + 8 * j) if is_slice else part
            words[j + 1] = 0
            if _at(number, TYPE) == context[_INT]:
                words[j + 1] = call_c("PyNumber_AsSsize_t", number, 0)
                words[0] += 1 << j
            elif number != context[_NONE] and part != context[_ELLIPSIS]:
                return 0
    return call_c("PyBytes_FromStringAndSize", name, 32 * count)


def _name(bound: int, arguments: int, _: int) -> int:
    context = words_at(_at(bound, PAYLOAD))
    name = _key_name(context, _at(arguments, 0))
    if name == 0:
        name = context[_NONE]
        call_c("Py_IncRef", name)
    return name


def _view(bound: int, arguments: int, count: int) -> int:
    context, x = words_at(_at(bound, PAYLOAD)), _at(arguments, 0)
    is_view = _at(x, TYPE) == context[_VIEW]
    view = call_c("PyType_GenericAlloc", context[_VIEW], 0)
    path = _at(x, _PATH) if is_view else _at(_at(_at(x, _NODE), _SORT), _WHOLE)
    name = _key_name(context, _at(arguments, 8)) if path != context[_NONE] and view else 0
    child = call_c("PyDict_GetItem", _at(path, _CHILDREN), name) if name else 0
    call_c("Py_DecRef", name)
    if child:
        _set(view, _BASE, _at(x, _BASE) if is_view else x)
        _set(view, _PATH, child)
        return view
    call_c("Py_DecRef", view)
    return call_c("PyObject_Vectorcall", context[_FALLBACK], arguments, count, 0)


def _key(context: Any, trace: int, held: int) -> int:
    """Also fills the list of the handles that are held."""
    handles, values = _at(trace, _HANDLES), _at(trace, _VALUES)
    for k in range(_at(handles, PAYLOAD)):
        x = _at(_at(handles, LIST_ITEMS), 8 * k)
        if _holders(x) > 1 and _at(x, _HOME) == trace:
            call_c("PyList_Append", held, x)
    bits = 0
    for k in range(min(_at(values, PAYLOAD), MAX_WATCHED)):
        value = _at(_at(values, LIST_ITEMS), 8 * k)
        if _at(value, TYPE) == context[_BUFFER]:
            bits |= (_holders(value) > 1 + call_c("PyLong_AsLongLong", _at(value, _UNSEEN))) << k
    key = call_c("PyTuple_New", 3 + _at(held, PAYLOAD))
    _set(key, TUPLE_ITEMS, _at(trace, _MARKS))
    _set(key, TUPLE_ITEMS + 8, _at(trace, _LOOSE))
    words_at(key + TUPLE_ITEMS)[2] = call_c("PyLong_FromLongLong", bits)
    for k in range(_at(held, PAYLOAD)):
        _set(key, TUPLE_ITEMS + 8 * (3 + k), _at(_at(_at(held, LIST_ITEMS), 8 * k), _NODE))
    return key


def _run(bound: int, arguments: int, _: int) -> int:
    context, trace = words_at(_at(bound, PAYLOAD)), _at(arguments, 0)
    passed, held = on_stack(2), call_c("PyList_New", 0)
    key = _key(context, trace, held)
    _set(trace, _MARKS, context[_EMPTY])
    _set(trace, _LOOSE, context[_EMPTY])
    _set(trace, _IS_RUNNING, context[_TRUE])
    words_at(passed)[0], words_at(passed)[1] = _at(trace, _VALUES), key
    program = call_c("PyDict_GetItem", context[_TABLE], key)
    call_c("Py_IncRef", program)
    if program == 0:
        program = call_c("PyObject_Vectorcall", context[_FALLBACK], passed, 2, 0)
    words_at(passed)[1] = held
    result = call_c("PyObject_Vectorcall", program, passed, 2, 0) if program else 0
    call_c("Py_DecRef", program)
    call_c("Py_DecRef", key)
    call_c("Py_DecRef", held)
    if result:
        for offset in (_VALUES, _ENTERED, _HANDLES):
            call_c("PyList_SetSlice", _at(trace, offset), 0, 2**62, 0)
        _set(trace, _IS_RUNNING, context[_FALSE])
    return result
