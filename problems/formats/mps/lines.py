"""The lines of an MPS or SMPS file, split into words and grouped under their section's header.

Lines come in batches, so that a section is read by a few array operations.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, NoReturn, Self, TypeVar

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.formats.common.limits import memory_limit, require_memory
from opdsl.problems.formats.common.scanning import LineError, shown
from opdsl.problems.formats.common.source import Source
from opdsl.problems.formats.common.words import UNKNOWN, Names, Words

T = TypeVar("T")

INFINITE = 1e20  # a bound of this size is no bound
TITLE = 2**62  # in place of a count of words: the header that names the model, before all data
NO_END = "the file ends without ENDATA; is it cut short?"

_OF_LONE_WORDS = ("OBJSENSE", "OBJNAME", "ENDATA")  # after these, such a word is no header
_INNER_SPACE = b"\x1f"  # stands for a space in a name of the fixed layout
_BYTES_PER_WORD = 80  # of what a reader keeps and sorts
_NUMBER = re.compile(rb"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:[ed][-+]?\d++)?|inf|infinity)", re.I)
_FIXED = re.compile(
    rb"(?P<kind> .. )(?P<first>.{8})  (?P<second>.{8})  "
    rb"(?:(?P<value>.{12})   (?P<third>.{8})  )?(?P<rest> *+\S*+ *+)"
)


class Header(NamedTuple):
    keyword: str
    words: list[bytes]  # those after the keyword
    line: int


@dataclass(frozen=True)
class Cards:
    """Data lines. Line k is number `lines[k]` of the file, and has `counts[k]` of the `words`."""

    words: Words
    starts: Array
    counts: Array
    lines: Array

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, chosen: Array | slice) -> Self:
        return type(self)(self.words, self.starts[chosen], self.counts[chosen], self.lines[chosen])

    def __iter__(self) -> Iterator[tuple[list[bytes], int]]:
        text, firsts, lasts = self.words
        whole = Words(text, firsts[self.starts], lasts[self.starts + self.counts - 1])
        return zip(map(bytes.split, whole.tolist()), self.lines.tolist(), strict=True)

    def at(self, position: int | Array) -> Words:
        """That word of every line."""
        return self.words.take(self.starts + position)

    def expect(self, counts: Collection[int], form: str) -> None:
        wrong = np.logical_and.reduce([self.counts != count for count in counts])
        for words, line in self[wrong]:
            refuse_form(words, line, form)

    def pairs(self, first: int | Array) -> tuple[Self, Array]:
        """The one or two pairs that each line has from word `first` on, and the line of each."""
        sizes: Array = (self.counts - first) // 2
        owners = np.repeat(np.arange(len(self)), sizes)
        starts = (self.starts + first)[owners]
        starts[1:] += 2 * (owners[1:] == owners[:-1])
        return type(self)(self.words, starts, np.full(len(starts), 2), self.lines[owners]), owners

    def look_up(self, position: int | Array, names: Names) -> Array:
        return names.find(self.at(position))

    def indices(self, position: int | Array, names: Names, kind: str) -> Array:
        """Like `look_up`, for names of a `kind` that must be known."""
        found = self.look_up(position, names)
        for k in np.flatnonzero(found == UNKNOWN):
            name = self.at(position).tolist()[k]
            raise LineError(int(self.lines[k]), f"there is no {kind} named {quoted(name)}")
        return found

    def numbers(self, position: int | Array, finite: bool = True) -> Array:
        values = (words := self.at(position)).plain_numbers()
        left = np.flatnonzero(np.isnan(values))
        places = zip(words.take(left).tolist(), self.lines[left].tolist(), strict=True)
        values[left] = [number(word, line, finite) for word, line in places]
        return values


Section = tuple[Header, Cards | None]  # a header alone, then with each batch of its lines


def is_number(word: bytes) -> bool:
    return _NUMBER.fullmatch(word) is not None


def number(word: bytes, line: int, finite: bool = True) -> float:
    if not is_number(word):
        raise LineError(line, f"{quoted(word)} is not a number")
    value = float(word.lower().replace(b"d", b"e"))
    if finite and math.isinf(value):
        raise LineError(line, f"{quoted(word)} is not a finite number")
    return value


def as_bounds(values: Array) -> Array:
    return np.where(np.abs(values) >= INFINITE, np.copysign(np.inf, values), values)


def decoded(names: Iterable[bytes]) -> list[str]:
    """Names as text: UTF-8, or else Latin-1."""
    joined = b"\n".join([*names, b""]).replace(_INNER_SPACE, b" ")
    try:
        text = joined.decode()
    except UnicodeDecodeError:
        text = joined.decode("latin-1")
    return text.split("\n")[:-1]


def quoted(name: bytes) -> str:
    return shown(decoded([name])[0])


def refuse_form(words: list[bytes], line: int, form: str) -> NoReturn:
    raise LineError(line, f"expected {form}, but found {quoted(b' '.join(words[:20]))}")


def parse(
    source: Source,
    reader: Callable[[Iterator[Section]], T],
    keywords: Mapping[str, int],
) -> T:
    """What `reader` makes of the file: in the free layout, or else in the fixed one.

    `keywords` has the most words that may follow each header. `reader` raises a LineError with
    the line's number in the file. If both layouts fail, the one that got further is reported.
    """
    faults, finished = [], set()

    def sections(fixed: bool) -> Iterator[Section]:
        yield from _sections(source, keywords, fixed)
        finished.add(fixed)

    for fixed in (False, True):
        try:
            return reader(sections(fixed))
        except LineError as fault:  # one that is found after the last line may name an early one
            faults.append((fixed in finished, fault.line, fault.cause))
    _, line, cause = max(faults, key=lambda fault: fault[:2])
    raise source.error(cause, line or None)


def _sections(source: Source, keywords: Mapping[str, int], fixed: bool) -> Iterator[Section]:
    """The sections in order. The last is called "" and has the number of the last line."""
    header, before, words, limit = Header("", [], 0), 0, 0, memory_limit()
    spellings = Names(word.encode() for name in keywords for word in (name, name.lower()))
    chunks: Iterator[bytes] = map(_with_plain_spaces, source.chunks())
    for chunk in _with_whole_names(chunks) if fixed else chunks:
        cards, indented = _split(chunk, before)
        before += chunk.count(b"\n")
        if (words := words + len(cards.words.starts)) * _BYTES_PER_WORD > limit:
            require_memory(words * _BYTES_PER_WORD, f"{source.path}: the part read so far")
        may_be_header = ~indented | (cards.counts == 1)
        may_be_header[cards.counts == 2] |= cards[cards.counts == 2].look_up(0, spellings) >= 0
        may_be_header[:1] |= not header.keyword
        done, candidates = 0, np.flatnonzero(may_be_header)
        for k, (found, line) in zip(candidates.tolist(), cards[candidates], strict=True):
            keyword = found[0].upper().decode("latin-1")
            if _is_header(keyword, found, header, keywords):
                if done < k:
                    yield header, cards[done:k]
                header, done = Header(keyword, found[1:], line), k + 1
                yield header, None
            elif not header.keyword or (len(found) == 1 and not indented[k]):
                if done < k:
                    yield header, cards[done:k]
                    done = k
                _refuse_unless_expected(header, found[0], line)
        if done < len(cards):
            yield header, cards[done:]
    yield Header("", [], before), None


def _is_header(
    keyword: str, words: list[bytes], current: Header, keywords: Mapping[str, int]
) -> bool:
    """A row or a column may be called like a section, and its lines need not be indented."""
    if keywords.get(keyword) == TITLE:
        return current.keyword in ("", *_OF_LONE_WORDS)
    if current.keyword in ("RHS", "RANGES") and len(words) > 1:
        has_value = is_number(words[-1]) and keyword != "QSECTION"  # which may name the row 1
        if has_value or keyword == current.keyword:  # a set is often called like its section
            return False
    if keyword == "LAZYCONS" and len(words) > 1:  # Gurobi adds how lazy they are
        return current.keyword in ("ROWS", "LAZYCONS") and len(words) == 2
    return len(words) - 1 <= keywords.get(keyword, -1)


def _refuse_unless_expected(header: Header, word: bytes, line: int) -> None:
    if header.keyword not in _OF_LONE_WORDS:
        raise LineError(line, f"{quoted(word)} is not a known section")


def _split(chunk: bytes, before: int) -> tuple[Cards, Array]:
    """The lines that are neither blank nor comments, and which of them are indented."""
    text = np.frombuffer(chunk, np.uint8)
    inside = (text != ord(" ")) & (text - np.uint8(9) > 4)  # the blanks of bytes.split
    changes = np.flatnonzero(np.diff(inside, prepend=False))
    offsets = changes[::2]
    words = Words(chunk, offsets, changes[1::2])
    edges = np.concatenate([[0], np.flatnonzero(text == ord("\n")) + 1])
    firsts = np.searchsorted(offsets, edges)
    counts = np.diff(firsts)
    kept = np.flatnonzero(counts)
    indented = offsets[firsts[kept]] > edges[kept]
    cards = Cards(words, firsts[kept], counts[kept], before + 1 + kept)
    comments = text[offsets[cards.starts]] == ord("*")
    doubtful = comments & indented  # there, a star may begin a name
    comments[doubtful] = [line[0] == b"*" or not is_number(line[-1]) for line, _ in cards[doubtful]]
    return cards[~comments], indented[~comments]


def _with_plain_spaces(chunk: bytearray) -> bytes:
    """Text that was copied from a web page has no-break spaces."""
    return bytes(chunk if chunk.isascii() else chunk.replace("\xa0".encode(), b" "))


def _with_whole_names(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Rewrite the lines that keep to the fixed columns so that splitting at blanks reads them."""
    in_columns, column = False, b""
    for chunk in chunks:
        lines = chunk.split(b"\n")
        for k, line in enumerate(lines):
            if not line[61:72].strip() and len(line) <= 80:  # then comes the card's number
                line = lines[k] = line[:72]
            if line[:1].isalpha():
                in_columns = line[:7].upper() == b"COLUMNS"
            elif found := _FIXED.fullmatch(line.ljust(61)):
                fields = found.groupdict(b"")
                for name in ("first", "second", "third"):
                    fields[name] = fields[name].strip().replace(b" ", _INNER_SPACE)
                if in_columns and fields["second"]:  # a blank name repeats the one above
                    column = fields["first"] = fields["first"] or column
                lines[k] = b" ".join(fields.values())
        yield b"\n".join(lines)
