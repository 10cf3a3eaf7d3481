"""Cutting the body of an .nl file into records, which are the same for text and binary files.

A record is a line of the text form: a letter, or a kind that follows from the segment it is in, and
up to three numbers. The format is that of D. M. Gay, "Writing .nl Files" (2005).
"""

import contextlib
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.primitives import float_of, select
from opdsl.kernels.errors import Error, FormatError
from opdsl.kernels.runtime.launch import Kernel
from opdsl.problems.formats.common.decimals import HASH, MINUS, NEWLINE, PLUS, SPACE, TAB, ZERO
from opdsl.problems.formats.common.limits import require_memory
from opdsl.problems.formats.common.scanning import shown
from opdsl.problems.formats.common.source import Source
from opdsl.problems.formats.nl.header import Header

# The kinds without a letter: an index and a number, an index and an integer, and one integer.
PAIR, INTEGER_PAIR, COUNT = 1, 2, 3
_BOUND, _LETTER = 4, 5  # what is expected next, where the record's first byte gives its kind
_OPERATOR, _SUFFIX, _FUNCTION, _ROW_BOUNDS, _BOUNDS = b"oSFrb"
_REAL_SUFFIX = 4

# The fields of each kind by their size in a binary file: h and i are integers, d is a double.
_SIZES = {"h": 2, "i": 4, "d": 8}
_LAYOUTS = {
    "rb3": "",
    "CLdxkKovl" + chr(COUNT): "i",
    "OJGSf5" + chr(INTEGER_PAIR): "ii",
    "VF": "iii",
    "n124": "d",
    "0": "dd",
    "s": "h",
    chr(PAIR): "id",
}
# For a record that announces others: the field that counts them, and their kind.
_ANNOUNCES = {"VJGS": (1, PAIR), "dx": (0, PAIR), "kK": (0, COUNT)}
COUNTED_OPERATORS = (11, 12, 54, 59, 60, 61, 64, 70, 71, 74, 75)

_FIELDS, _FOLLOWERS = np.zeros((256, 4), np.int64), np.zeros((256, 2), np.int64)
_ALLOWED = np.zeros(256, np.int64)  # where each first byte may stand
for _letters, _layout in _LAYOUTS.items():
    _FIELDS[list(_letters.encode()), : len(_layout)] = [_SIZES[field] for field in _layout]
    for _letter in filter(str.isalnum, _letters):
        _ALLOWED[ord(_letter)] = _BOUND if _letter.isdigit() else _LETTER
for _letters, _followers in _ANNOUNCES.items():
    _FOLLOWERS[list(_letters.encode())] = _followers
_IS_COUNTED = np.isin(np.arange(128), COUNTED_OPERATORS)

_CUT_SHORT, _BAD_START, _BAD_INTEGER, _BAD_NUMBER, _BAD_COUNT, _BAD_END = range(1, 7)
_CAUSES = {
    _BAD_INTEGER: "expected a whole number",
    _BAD_NUMBER: "expected a number",
    _BAD_COUNT: "a count cannot be negative",
    _BAD_END: "expected the end of the line",
}
_BYTES_PER_RECORD = 200  # with the graph that is made of it
_PADDING = 32  # line feeds, as far as a record may reach past the end


class Records:
    """`kinds[i]` and `fields[i]` are the letter and the numbers of record i."""

    kinds: Array
    fields: Array

    def __init__(self, source: Source, content: bytes, header: Header) -> None:
        self._source, self._content, self.header = source, content, header
        count = self._scan(0) if header.is_binary else content.count(b"\n", header.length) + 1
        require_memory(count * _BYTES_PER_RECORD, f"{source.path}: its {count} records")
        count = self._scan(count)
        self.kinds, self.fields = self.kinds[:count], self.fields[:count]
        if header.is_binary:
            self.refuse(np.flatnonzero(np.isnan(self.fields).any(axis=1)), "a number is NaN")
            return
        if re.fullmatch(rb"[^#]*[^#\s]", content[content.rfind(b"\n") + 1 :]):
            raise self._error_at(
                len(content),
                "the last line has no line end, so the file may be cut short (truncated) within a "
                "number; if it is whole, add one",
            )
        self._convert_decimals()

    def find(self, letters: str) -> Array:
        """The records of these kinds."""
        is_wanted = np.zeros(len(self.kinds), bool)
        for letter in letters.encode():
            is_wanted |= self.kinds == letter
        return np.flatnonzero(is_wanted)

    def integers(self, records: Array, field: int = 0) -> Array:
        return np.array(self.fields[records, field], np.int64)

    def indices(self, records: Array, count: int, what: str) -> Array:
        """The first fields, which must each name one of `count` things."""
        indices = self.integers(records)
        self.refuse(
            records[(indices < 0) | (indices >= count)],
            lambda i: f"there is no {what} {self.fields[i, 0]:.0f}: the header declares {count}",
        )
        return indices

    def following(self, heads: Array, counts: Array) -> Array:
        """The `counts[k]` records after each `heads[k]`, all in one array."""
        shifts: Array = np.repeat(heads + 1 + counts - np.cumsum(counts), counts)
        return shifts + np.arange(len(shifts))

    def name(self, record: int) -> str:
        """That of a suffix or a function."""
        start, skipped = self._places[record], np.count_nonzero(_FIELDS[self.kinds[record]])
        if self.header.is_binary:
            start += 5 + 4 * skipped
            order = "big" if self.header.is_big_endian else "little"
            length = int.from_bytes(self._content[start - 4 : start], order)  # type: ignore[arg-type]
            return self._content[start : start + length].decode(errors="replace")
        words = self._line_at(start + 1).partition(b"#")[0].split()
        return b" ".join(words[skipped:]).decode(errors="replace")

    def refuse(
        self, records: Array, cause: str | Callable[[int], str], kind: type[Error] = FormatError
    ) -> None:
        """Raise at the first of these records, if there are any."""
        if len(records):
            first = int(records.min())
            raise self.error(first, cause if isinstance(cause, str) else cause(first), kind)

    def error(self, record: int, cause: str, kind: type[Error] = FormatError) -> Error:
        return self._error_at(int(self._places[record]), cause, kind)

    def cut_short(self, missing: str) -> Error:
        cause = f"the file is cut short (truncated) or incomplete: {missing}"
        return self._error_at(len(self._content) - 1, cause)

    def _error_at(self, offset: int, cause: str, kind: type[Error] = FormatError) -> Error:
        line = self._content.count(b"\n", 0, offset) + 1
        place = f"byte {offset}" if self.header.is_binary else f"line {line}"
        return kind(f"{self._source.path}, {place}: {cause}")

    def _line_at(self, offset: int) -> bytes:
        return self._content[offset : offset + 1000].partition(b"\n")[0]

    def _convert_decimals(self) -> None:
        """Fill the fields left as NaN. `decimals.read_number` would double the time to compile."""
        places = np.flatnonzero(np.isnan(self.fields))
        words = self._decimals.replace(b"_", b"?").split()  # Python would take 1_000
        try:
            values = np.fromiter(map(float, words), float, len(words))
        except ValueError:
            values = np.fromiter(map(_number_or_nan, words), float, len(words))
        for k in np.flatnonzero(np.isnan(values)):
            record = places[k] // 3
            found = shown(self._line_at(self._places[record]))
            raise self.error(record, f"{_CAUSES[_BAD_NUMBER]}; found {found}")
        self.fields.reshape(-1)[places] = values

    def _scan(self, room: int) -> int:
        header, content = self.header, self._content
        self.kinds, self._places = np.zeros(room + 1, np.uint8), np.zeros(room + 1, np.int64)
        self.fields, outcome = np.zeros((room + 1, 3)), np.zeros(4, np.int64)
        decimals = np.empty(0 if header.is_binary else len(content) + 1, np.uint8)
        fault = _scan(
            np.frombuffer(content + b"\n" * _PADDING, np.uint8),
            header.length,
            header.is_binary + header.is_big_endian,
            header.variables,
            header.rows,
            self.kinds,
            self.fields,
            self._places,
            decimals,
            outcome,
        )
        count, offset, expected, written = outcome.tolist()
        if not fault:
            self._decimals = decimals[:written].tobytes()
            return int(count)
        if fault == _CUT_SHORT or (not header.is_binary and content.find(b"\n", offset) < 0):
            raise self.cut_short("it ends within a segment")
        found = content[offset : offset + 1] if header.is_binary else self._line_at(offset)
        wanted = "a bound type from 0 to 5" if expected == _BOUND else "a segment or an expression"
        cause = _CAUSES.get(fault, f"expected {wanted}")
        raise self._error_at(offset, f"{cause}; found {shown(found)}")


def _number_or_nan(word: bytes) -> float:
    with contextlib.suppress(ValueError):
        return float(word)
    return math.nan


@Kernel
def _scan(
    data: Any,
    at: int,
    binary: int,  # 0: text, 1: little-endian, 2: big-endian
    variables: int,
    rows: int,
    kinds: Any,
    fields: Any,
    places: Any,
    decimals: Any,
    outcome: Any,
) -> int:
    """Returns a fault or 0. Records beyond the arrays' room are only counted.

    A number in text that is not a plain integer becomes NaN, and is appended to `decimals`.
    """
    end = len(data) - _PADDING
    count, pending, follower = 0, 0, _LETTER
    while True:
        if not binary:
            at = _next_line(data, at, end)
        expected = select(pending > 0, follower, _LETTER)
        outcome[0], outcome[1], outcome[2] = count, at, expected
        if at >= end:
            return select(pending > 0 or (binary > 0 and at > end), _CUT_SHORT, 0)
        slot, kind = min(count, len(kinds) - 1), expected
        places[slot] = at
        if expected >= _BOUND:
            kind = data[at] + 0
            if _ALLOWED[kind] != expected:
                return _BAD_START
            at += 1
        kinds[slot] = kind
        count += 1

        field = 0
        while _FIELDS[kind, field]:
            size = _FIELDS[kind, field]
            if binary:
                value = _binary_number(data, at, size, binary)
                at += size
            else:
                start = _after_blanks(data, at)
                value, at = _plain_integer(data, start)
                if value != value:
                    if size < 8 or at == start:
                        return _BAD_INTEGER if size < 8 else _BAD_NUMBER
                    for k in range(start, at + 1):
                        decimals[outcome[3]] = data[k] if k < at else SPACE
                        outcome[3] += 1
            fields[slot, field] = value
            field += 1
        if binary and at > end:
            return _CUT_SHORT
        if kind == _FUNCTION:  # the model will be refused, and its calls may hold strings
            outcome[0] = count
            return 0
        if kind == _SUFFIX and binary:
            at += 4 + (int(_binary_number(data, at, _FIELDS[kind, 0], binary)) & 0xFFFFFFFF)
        elif not binary:
            at = _after_blanks(data, at)
            if kind != _SUFFIX and data[at] != NEWLINE and data[at] != HASH:
                return _BAD_END
            while data[at] != NEWLINE:
                at += 1

        if pending:
            pending -= 1
        elif _FOLLOWERS[kind, 1]:
            pending, follower = int(fields[slot, _FOLLOWERS[kind, 0]]), _FOLLOWERS[kind, 1]
            if kind == _SUFFIX and not int(fields[slot, 0]) & _REAL_SUFFIX:
                follower = INTEGER_PAIR
            if pending < 0:
                return _BAD_COUNT
        elif (kind == _BOUNDS) | (kind == _ROW_BOUNDS):
            pending, follower = select(kind == _BOUNDS, variables, rows), _BOUND
        elif kind == _OPERATOR and 0 <= fields[slot, 0] < 128:
            pending, follower = int(_IS_COUNTED[int(fields[slot, 0])]), COUNT


def _next_line(data: Any, at: int, end: int) -> int:
    """Past blanks, empty lines and comments."""
    in_comment = False
    while at < end:
        byte = data[at]
        in_comment = (in_comment | (byte == HASH)) & (byte != NEWLINE)
        if not (in_comment | (byte == NEWLINE) | (byte == SPACE) | (byte == TAB)):
            break
        at += 1
    return at


def _after_blanks(data: Any, at: int) -> int:
    while (data[at] == SPACE) | (data[at] == TAB):
        at += 1
    return at


def _plain_integer(data: Any, start: int) -> tuple[float, int]:
    """The value of the word at `start`, or NaN if it is no short integer; and where it ends."""
    first = at = start + ((data[start] == MINUS) | (data[start] == PLUS))
    value = 0.0
    while (data[at] > SPACE) & (data[at] != HASH):
        digit = data[at] - ZERO
        value = select((digit >= 0) & (digit <= 9), 10.0 * value + digit, math.nan)
        at += 1
    value = select(data[start] == MINUS, -value, value)
    return select((at > first) & (at - first <= 15), value, math.nan), at


def _binary_number(data: Any, at: int, size: int, binary: int) -> float:
    bits = 0
    for k in range(size):
        bits = bits << 8 | data[at + select(binary == 2, k, size - 1 - k)]
    unused = 64 - 8 * size
    return select(size == 8, float_of(bits), float(bits << unused >> unused))
