"""Finding the line of a program, or of a solver, on whose behalf the language is working."""

import contextlib
import functools
import linecache
import os
import sys
from types import FrameType
from typing import NamedTuple

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_ABOVE_THE_LANGUAGE = ("solvers", "problems", "frontends", "structured", "preconditioning")
_LANGUAGE, _LIBRARY, _USER = range(3)


class Place(NamedTuple):
    path: str
    line: int

    def __str__(self) -> str:
        ours = self.path.startswith(_PACKAGE)
        name = os.path.join("opdsl", self.path[len(_PACKAGE) :])
        return f"{name if ours else os.path.basename(self.path)}:{self.line}"

    def statement(self) -> str:
        """The source text. A `fuse()` block is known by its first line."""
        text = linecache.getline(self.path, self.line).partition("  #")[0].strip()
        if text.endswith("fuse():"):
            return f"fuse: {Place(self.path, self.line + 1).statement()} ..."
        return text


def caller() -> Place:
    """The innermost line outside the language: a user's, a solver's or a problem's."""
    return _innermost(_LIBRARY)


def user_line() -> Place:
    """The innermost line outside opdsl."""
    return _innermost(_USER)


def _innermost(level: int) -> Place:
    frame: FrameType = sys._getframe()
    while _level(frame.f_code.co_filename) < level and frame.f_back:
        frame = frame.f_back
    return Place(frame.f_code.co_filename, frame.f_lineno)


@functools.cache
def _level(path: str) -> int:
    if path.startswith(_PACKAGE):
        folder = path[len(_PACKAGE) :].partition(os.sep)[0]
        return _LIBRARY if folder in _ABOVE_THE_LANGUAGE else _LANGUAGE
    return _LANGUAGE if path in (contextlib.__file__, functools.__file__) else _USER
