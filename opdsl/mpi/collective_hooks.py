"""Marking the methods that communicate, so that the profile can watch them.

A marked method stays as it was written. Only while anyone watches does its class hold a wrapper.
"""

import functools
import threading
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])


class Call(NamedTuple):
    """One rank's call of a collective."""

    name: str
    comm: Any
    bytes: int | None = None  # what this rank puts in, where that is known
    is_overlapped: bool = False  # with other work, so its time says nothing of its speed


class Watcher:
    def before(self, call: Call) -> None:
        pass

    def after(self, call: Call, began: float, ended: float) -> None:
        pass


class _Marked:
    def __init__(self, method: Callable[..., Any], describe: Callable[..., Call]) -> None:
        self._method, self._describe = method, describe

    def __set_name__(self, owner: type, name: str) -> None:
        self._owner, self._name = owner, name
        _marked.append(self)
        self.install()

    def install(self) -> None:
        method = _watched(self._method, self._describe) if WATCHERS else self._method
        setattr(self._owner, self._name, method)


class _Thread(threading.local):
    is_inside = False  # one collective may be made of others


_marked: list[_Marked] = []
WATCHERS: list[Watcher] = []
_thread = _Thread()


def collective(describe: Callable[..., Call]) -> Callable[[Method], Method]:
    """`describe` takes the method's arguments."""

    def mark(method: Method) -> Method:
        return cast(Method, _Marked(method, describe))

    return mark


def watch(watcher: Watcher) -> None:
    WATCHERS.append(watcher)
    for marked in _marked:
        marked.install()


def unwatch(watcher: Watcher) -> None:
    WATCHERS.remove(watcher)
    for marked in _marked:
        marked.install()


def _watched(method: Callable[..., Any], describe: Callable[..., Call]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        if _thread.is_inside:
            return method(*arguments, **options)
        call = describe(*arguments, **options)
        for watcher in WATCHERS:
            watcher.before(call)
        _thread.is_inside, began = True, perf_counter()
        try:
            result = method(*arguments, **options)
        finally:
            _thread.is_inside, ended = False, perf_counter()
        for watcher in WATCHERS:
            watcher.after(call, began, ended)
        return result

    return wrapper
