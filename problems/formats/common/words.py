"""Many words of a text at once: as bytes, as numbers, or as the places of names in a list.

A few words are left to Python, so that a small file needs nothing compiled.
"""

from array import array
from collections.abc import Iterable
from itertools import accumulate, repeat
from typing import Any, NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.runtime.launch import Kernel
from opdsl.problems.formats.common.decimals import read_number

UNKNOWN = -1
MANY = 2000  # words that pay for a compiled call

_REPEATED = -2  # unknown, and the same as the word before
_PRIME = 0x100000001B3  # of the FNV hash


class Words(NamedTuple):
    """Word k is `text[starts[k]:stops[k]]`. A line feed follows the last."""

    text: bytes
    starts: Array
    stops: Array

    def take(self, chosen: Array) -> "Words":
        return Words(self.text, self.starts[chosen], self.stops[chosen])

    def tolist(self) -> list[bytes]:
        text = self.text
        return [text[a:b] for a, b in zip(self.starts.tolist(), self.stops.tolist(), strict=True)]

    def plain_numbers(self) -> Array:
        """Finite decimals. NaN stands for every word that needs a closer look."""
        values = np.full(len(self.starts), np.nan)
        if len(values) >= MANY:
            _read_numbers(np.frombuffer(self.text, np.uint8), self.starts, self.stops, values)
        elif b"_" not in b"".join(words := self.tolist()):  # Python alone reads 1_000
            try:
                values[:] = list(map(float, words))
            except ValueError:
                return values
        return np.where(np.isinf(values), np.nan, values)


class Names(dict[bytes, int]):
    """Numbers names from 0, in the order in which `add` or `place` meets them."""

    def __init__(self, names: Iterable[bytes] = ()) -> None:
        # A hash table for compiled code, which is brought up to date when it is needed.
        self._pool, self._edges, self._slots = bytearray(b"\n"), array("q", [1]), np.empty(0)
        self._pending: list[bytes] = []
        self.add(names)

    def add(self, names: Iterable[bytes]) -> None:
        new = [name for name in dict.fromkeys(names) if name not in self]
        self.update(zip(new, range(len(self), len(self) + len(new)), strict=True))
        self._pending += new

    def find(self, words: Words) -> Array:
        """The number of each word, or UNKNOWN."""
        return np.maximum(self._find(words), UNKNOWN)

    def place(self, words: Words) -> Array:
        """The number of each word; those that are new are added."""
        found = self._find(words)
        self.add(new := words.take(unknown := found == UNKNOWN).tolist())
        found[unknown] = list(map(self.__getitem__, new))
        heads = found != _REPEATED
        return np.asarray(found[heads][np.cumsum(heads) - 1])

    def _find(self, words: Words) -> Array:
        if (count := len(words.starts)) < MANY:
            return np.fromiter(map(self.get, words.tolist(), repeat(UNKNOWN)), np.int64, count)
        first = len(self) - len(self._pending)
        self._edges.extend(accumulate(map(len, self._pending), initial=self._edges.pop()))
        self._pool += b"".join(self._pending)
        self._pending.clear()
        if 2 * len(self) >= len(self._slots):
            self._slots, first = np.full(4 << len(self).bit_length(), UNKNOWN, np.int32), 0
        pool, edges = np.frombuffer(self._pool, np.uint8), np.frombuffer(self._edges, np.int64)
        table, found = (pool, edges, self._slots), np.empty(max(count, len(self) - first), np.int64)
        _look_up(pool, edges[first:-1], edges[first + 1 :], *table, found, first)
        _look_up(np.frombuffer(words.text, np.uint8), words.starts, words.stops, *table, found, -1)
        return found[:count]


@Kernel
def _read_numbers(text: Any, starts: Any, stops: Any, values: Any) -> None:
    for k in range(len(values)):
        value, stop, _ = read_number(text, starts[k], False)
        if stop == stops[k]:
            values[k] = value


@Kernel
def _look_up(
    text: Any, starts: Any, stops: Any, pool: Any, edges: Any, slots: Any, found: Any, first: int
) -> None:
    """With `first` of 0 or more, the words are the table's new names from that number on."""
    mask = len(slots) - 1
    for k in range(len(starts)):
        start, stop, code = starts[k], stops[k], np.int64(0)
        for at in range(start, stop):
            code = (code ^ np.int64(text[at])) * _PRIME
        slot = (code ^ code >> 29) & mask
        while True:
            name = np.int64(slots[slot])
            if name == UNKNOWN or _equal(text, start, stop, pool, edges[name], edges[name + 1]):
                break
            slot = (slot + 1) & mask
        found[k] = name
        if first >= 0:
            slots[slot] = first + k
        elif name == UNKNOWN and k and _equal(text, start, stop, text, starts[k - 1], stops[k - 1]):
            found[k] = _REPEATED


def _equal(text: Any, start: int, stop: int, other: Any, first: int, last: int) -> bool:
    if stop - start != last - first:
        return False
    while start < stop and text[start] == other[first]:
        start, first = start + 1, first + 1
    return start == stop
