"""Handing out storage, and taking it back when its last holder is gone."""

import ctypes
import functools
import itertools
import weakref
from collections.abc import Callable
from sys import getrefcount
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.compiler import abi
from opdsl.kernels.compiler.abi import ARRAY_BASE, LIST_ITEMS, PAYLOAD
from opdsl.kernels.compiler.linker import entry_point
from opdsl.kernels.compiler.primitives import call_c, words_at
from opdsl.kernels.runtime.launch import built_in, launcher

_LINE, _PAGE, _LARGE = 64, 4096, 2**18
_MAX_SMALL, _MAX_LARGE = 64, 16  # buffers that a pool watches
_PATIENCE = 16  # large allocations that an idle buffer of another size outlasts
_colours = itertools.cycle(range(0, _PAGE, 9 * _LINE))
_allocations = itertools.count()


class Pool(list[Buffer]):
    """The latest buffers of one length and type, in use or not. Each has room for `margin` entries
    on either side, for a halo."""

    __slots__ = ("__weakref__", "dtype", "margin", "size")

    def __init__(self, size: int, dtype: np.dtype[Any], margin: int) -> None:
        self.size, self.dtype, self.margin = size, dtype, margin

    def __call__(self) -> Buffer:
        """A new buffer, since all are in use."""
        is_large = self.size * self.dtype.itemsize >= _LARGE
        if is_large:
            now = next(_allocations)
            for pool in list(_large.values()):
                pool.release(now, _PATIENCE)
        buffer = Buffer(_allocate(self.size, self.dtype, self.margin), unseen=1)
        if len(self) >= (_MAX_LARGE if is_large else _MAX_SMALL):
            oldest = self.pop(0)
            oldest.unseen = 0
        self.append(buffer)
        return buffer

    def release(self, now: int, patience: int) -> None:
        """Free what has been idle for so long. Its notes say since when."""
        for k in reversed(range(len(self))):
            if getrefcount(self[k]) == 2:
                buffer = self[k]
                if type(buffer.notes) is not int:
                    buffer.notes = now
                if now - buffer.notes >= patience:
                    del self[k]
                    buffer.unseen = 0


_Pools = weakref.WeakValueDictionary[tuple[int, np.dtype[Any], int], Pool]
_small, _large = _Pools(), _Pools()


def pool_for(size: int, dtype: np.dtype[Any], margin: int = 0) -> Pool:
    pools = _large if size * dtype.itemsize >= _LARGE else _small
    pool = pools.get(key := (size, dtype, margin))
    return pools.setdefault(key, Pool(*key)) if pool is None else pool


def release_spares() -> None:
    """Free the large storage that dead arrays left behind."""
    now = next(_allocations)
    for pool in list(_large.values()):
        pool.release(now, 0)


@functools.cache
def taker() -> Callable[..., Buffer]:
    """`take(pool)` gives a buffer that nothing holds. `take(pool, old)` gives `old` instead, if
    the caller is its only holder."""
    return built_in(_take, None)


@functools.cache
def carrier() -> Callable[..., int]:
    """`carry(0, old, new, box)` copies all entries outside a box, unless the two are one."""
    return launcher(entry_point(_carry, abi.words(3)))


def box(shape: tuple[int, ...], dtype: np.dtype[Any], inside: list[range] | None) -> Array:
    """For `carrier`: the bytes of an entry, then each axis' length and the box's start and size."""
    inside = inside or [range(0)] * len(shape)
    rows = [(n, part.start, len(part)) for n, part in zip(shape, inside, strict=True)]
    return np.array([(dtype.itemsize, len(rows) or 1, 0), *(rows or [(1, 0, 0)])], np.int64)


def address(array: Array) -> int:
    return ctypes.c_int64.from_address(id(array) + PAYLOAD).value


def _allocate(size: int, dtype: np.dtype[Any], margin: int) -> Array:
    length = size * dtype.itemsize
    if length < _PAGE:
        return np.empty(size, dtype)
    # Start on a cache line, and each array on another one of the page: streams that share the
    # low address bits evict each other, and their loads wait on unrelated stores.
    room = margin * dtype.itemsize
    raw = np.empty(length + _PAGE + 2 * room, np.uint8)
    skip = room + (next(_colours) - address(raw) - room) % _PAGE
    return raw[skip : skip + length].view(dtype)


def _references(value: int) -> int:
    return words_at(value)[0] & 0xFFFFFFFF  # type: ignore[no-any-return]


def _is_private(buffer: int) -> bool:
    """An array that a user still holds, whole or through a view, is not handed out again."""
    array = words_at(buffer + PAYLOAD)[0]
    base = words_at(array + ARRAY_BASE)[0]
    return _references(array) == 1 and (base == 0 or _references(base) == 1)


def _take(bound: int, arguments: int, count: int) -> int:
    pool, found = words_at(arguments)[0], 0
    if count > 1:
        old = words_at(arguments)[1]
        unseen = call_c("PyLong_AsLongLong", words_at(old + PAYLOAD)[2])
        if _references(old) == 1 + unseen and _is_private(old):
            found = old
    items, k = words_at(words_at(pool + LIST_ITEMS)[0]), 0
    while found == 0 and k < words_at(pool + PAYLOAD)[0]:
        if _references(items[k]) == 1 and _is_private(items[k]):
            found = items[k]
        k += 1
    if found == 0:
        return call_c("PyObject_CallNoArgs", pool)
    call_c("Py_IncRef", found)
    none, notes = words_at(words_at(bound + PAYLOAD)[0])[0], words_at(found + PAYLOAD)[1]
    if notes != none:
        call_c("Py_IncRef", none)
        words_at(found + PAYLOAD)[1] = none
        call_c("Py_DecRef", notes)
    return found


def _carry(frame: int, part: int, parts: int) -> int:
    slots = words_at(frame)
    old, new = words_at(slots[1] + PAYLOAD)[0], words_at(slots[2] + PAYLOAD)[0]
    if old == new:
        return 0
    table = words_at(words_at(slots[3] + PAYLOAD)[0])
    last = 3 * table[1]
    total, rows = table[0] * table[last], min(1, table[last + 2])
    for axis in range(3, last, 3):
        total, rows = total * table[axis], rows * table[axis + 2]
    done = 0
    for row in range(rows):
        start, stride, rest = table[0] * table[last + 1], table[0] * table[last], row
        for axis in range(last - 3, 0, -3):
            start += stride * (table[axis + 1] + rest % table[axis + 2])
            stride, rest = stride * table[axis], rest // table[axis + 2]
        call_c("memmove", new + done, old + done, start - done)
        done = start + table[0] * table[last + 2]
    call_c("memmove", new + done, old + done, total - done)
    return 0
