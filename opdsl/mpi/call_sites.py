"""Finding the line of a program, or of a solver, on whose behalf the language is working."""

import contextlib
import dis
import functools
import linecache
import os
import sys
import threading
from types import CodeType, FrameType
from typing import Any, NamedTuple

import numpy as np

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_SCIPY = os.path.join(os.path.dirname(os.path.dirname(np.__file__)), "scipy", "")
_ABOVE_THE_LANGUAGE = ("solvers", "problems", "frontends", "structured", "preconditioning")
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_LEAVING = "JUMP_FORWARD", "JUMP_BACKWARD", "RETURN", "RAISE", "RERAISE"
_ENDS_OF_STATEMENTS = "STORE", "POP_TOP", "JUMP", "RETURN", "YIELD", "FOR_ITER"
_LANGUAGE, _LIBRARY, _USER = range(3)


class Place(NamedTuple):
    path: str
    line: int

    def __str__(self) -> str:
        return f"{_short(self.path)}:{self.line}"

    def statement(self) -> str:
        """The source text. A `fuse()` block is known by its first line."""
        text = linecache.getline(self.path, self.line).partition("  #")[0].strip()
        if text.endswith("fuse():"):
            return f"fuse: {Place(self.path, self.line + 1).statement()} ..."
        return text


def caller() -> Place:
    """The innermost line outside the language: a user's, a solver's or a problem's."""
    return _place(_innermost(sys._getframe(), _LIBRARY)[1])


def user_line() -> Place:
    """The innermost line outside opdsl."""
    return _place(_innermost(sys._getframe(), _USER)[1])


def entry() -> tuple[str, str]:
    """The function of the language that is at work, and the lines that called it."""
    return _entry(sys._getframe())


def of_main_thread() -> str:
    """The lines for which the main thread is working, as another thread sees them."""
    frame = sys._current_frames().get(threading.main_thread().ident or 0)
    return "" if frame is None else _entry(frame)[1]


def _entry(frame: FrameType) -> tuple[str, str]:
    called, inner = _innermost(frame, _LIBRARY)
    outer = _innermost(inner, _USER)[1]
    beyond = "" if outer is inner else f" (called from {_place(outer)})"
    return called.f_code.co_name, f"{_place(inner)}{beyond}"


def _innermost(frame: FrameType, level: int) -> tuple[FrameType, FrameType]:
    """The first frame at this level or above, after the frame that it called."""
    called = frame
    while _level(frame.f_code.co_filename) < level and frame.f_back:
        called, frame = frame, frame.f_back
    return called, frame


def _place(frame: FrameType) -> Place:
    return Place(frame.f_code.co_filename, frame.f_lineno)


def instruction() -> tuple[CodeType, int]:
    """The innermost instruction outside the language."""
    frame = _innermost(sys._getframe(), _LIBRARY)[1]
    return frame.f_code, frame.f_lasti


def unread_values() -> list[Any]:
    """Of the variables that the innermost function outside the language will not read again."""
    frame = _innermost(sys._getframe(), _LIBRARY)[1]
    if not (names := _unread_names(frame.f_code, frame.f_lasti)):
        return []
    variables = frame.f_locals
    values = [variables[name] for name in names if name in variables]
    if type(variables) is dict and sys.getrefcount(variables) == 3:  # a copy that the frame keeps
        variables.clear()
    return values


@functools.lru_cache(maxsize=1024)
def _unread_names(code: CodeType, offset: int) -> frozenset[str]:
    instructions = list(dis.get_instructions(code))
    places = {instruction.offset: k for k, instruction in enumerate(instructions)}
    unread = set(code.co_varnames) - set(code.co_cellvars)
    start = max(k for place, k in places.items() if place <= offset)
    for name in list(unread):
        waiting, seen = [start + 1], set()
        while waiting and name in unread:
            if (k := waiting.pop()) in seen or k >= len(instructions):
                continue
            seen.add(k)
            step, value = instructions[k], instructions[k].argval
            if "FAST" in step.opname and name in (value if type(value) is tuple else (value,)):
                unread -= {name} if "LOAD" in step.opname else set()
                continue
            waiting += [places[value]] if step.opcode in _JUMPS else []
            waiting += [] if step.opname.startswith(_LEAVING) else [k + 1]
    return frozenset(unread)


@functools.lru_cache(maxsize=4096)
def continues(earlier: tuple[CodeType, int], later: tuple[CodeType, int]) -> bool:
    """Whether the second instruction follows the first within one statement."""
    code = later[0]
    if earlier[0] is not code or earlier[1] >= later[1]:
        return False
    between = (i.opname for i in dis.get_instructions(code) if earlier[1] <= i.offset < later[1])
    return not any(word in name for name in between for word in _ENDS_OF_STATEMENTS)


@functools.cache
def _short(path: str) -> str:
    ours = path.startswith(_PACKAGE)
    return os.path.join("opdsl", path[len(_PACKAGE) :]) if ours else os.path.basename(path)


@functools.cache
def _level(path: str) -> int:
    if path.startswith(_PACKAGE):
        folder = path[len(_PACKAGE) :].partition(os.sep)[0]
        return _LIBRARY if folder in _ABOVE_THE_LANGUAGE else _LANGUAGE
    is_between = path in (contextlib.__file__, functools.__file__) or path.startswith(_SCIPY)
    return _LANGUAGE if is_between else _USER
