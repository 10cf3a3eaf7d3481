"""The text of an LP file without its comments, cut into sections."""

import re
from collections.abc import Container, Iterator
from typing import NamedTuple

from opdsl.problems.formats.common.limits import require_memory
from opdsl.problems.formats.common.scanning import LineError, shown
from opdsl.problems.formats.common.source import Source

_BYTES_PER_BYTE = 24  # the text, the names, and the entries as they are sorted
_SENSE = rb"(?:min|max)(?:imi[sz]e|imum)?"
_ROWS = rb"subject[ \t]++to|such[ \t]++that|s\.t\.?|st\.?"
_KEYWORDS = {
    "rows": _ROWS + rb"|lazy[ \t]++constraints(?:[ \t]++\d)?",
    "bounds": rb"bounds?",
    "integers": rb"gen(?:erals?)?|int(?:egers?)?",
    "binaries": rb"bin(?:ary|aries)?",
    "semicontinuous": rb"semi(?:s|-continuous)?",
    "sos": rb"sos[12]?",
    "cuts": rb"user[ \t]++cuts",
    "general_constraints": rb"general[ \t]++constr(?:aint)?s?|gencons|g\.c\.",
    "piecewise": rb"pwl(?:obj)?",
    "scenarios": rb"scenario[ \t]++[^\s<>=:+-]++",
    "end": rb"end",
}
_ANY = b"|".join(b"(?P<%b>%b)" % (kind.encode(), words) for kind, words in _KEYWORDS.items())
# A keyword begins a line. With more on that line, it may be the name of a row or a variable.
_HEADER = re.compile(
    rb"\n[ \t]*+(?:%b)(?::(?=[ \t]*+\n)(?<=to:))?(?=[ \t]*+\n|[ \t]++(?!free\b)[^-+*^:<>=\s])"
    % _ANY,
    re.I,
)
_FIRST_ROW = re.compile(rb"\n[ \t]*+(?P<rows>%b)(?=[ \t]*+\n|[ \t]++[^:<>=\s])" % _ROWS, re.I)
_OPENING = re.compile(rb"\s*+(%b)(?=\s)" % _SENSE, re.I)
_COMMENT = re.compile(rb"\\(?:\*[^\\]*\*\\|.*)")
_PROBLEM_NAME = re.compile(rb"\s*+\\(?: ?(?:Problem name:|Model)|\*) *+([^\n\\*]*+)")


class Section(NamedTuple):
    kind: str  # "min", "max", or a key of `_KEYWORDS`
    start: int
    stop: int


def looks_like_lp(head: str) -> bool:
    text = _without_comments(head.encode(errors="surrogateescape"))
    return bool(_OPENING.match(text) and _FIRST_ROW.search(text))


class Text:
    def __init__(self, source: Source) -> None:
        pieces, size = [], 0
        for chunk in source.chunks():
            pieces.append(chunk if chunk.isascii() else _with_plain_signs(chunk))
            require_memory(
                _BYTES_PER_BYTE * (size := size + len(chunk)), f"{source.path}: its text"
            )
        whole = b"".join(pieces)
        self.title = found[1].strip() if (found := _PROBLEM_NAME.match(whole)) else b""
        self.bytes = _without_comments(whole)

    def sections(self, columns: Container[bytes]) -> Iterator[Section]:
        """Up to and with `End`. Each is read, and adds columns, before the next is sought."""
        text = self.bytes
        if not (opening := _OPENING.match(text)):
            is_other = re.match(rb"(?i)\s*+(/\*|%b:)" % _SENSE, text)
            raise self.expected(
                0, "Minimize or Maximize" + " (lp_solve's format is not read)" * bool(is_other)
            )
        kind, start = opening[1][:3].lower().decode(), opening.end()
        while kind != "end":
            header = _HEADER.search(text, start)
            while header and kind in ("integers", "binaries") and _is_listed(header, columns):
                header = _HEADER.search(text, header.end())
            if kind in ("min", "max"):
                header = (
                    _FIRST_ROW.search(text, start, header.start() + 1 if header else len(text))
                    or header
                )
            if header is None:
                raise self.error(len(text) - 1, "the file ends without End; is it cut short?")
            yield Section(kind, start, header.start())
            kind, start = str(header.lastgroup), header.end()
        yield Section(kind, start, len(text))

    def line(self, at: int) -> int:
        return 1 + self.bytes.count(b"\n", 0, at)

    def next_word(self, at: int) -> int:
        found = re.compile(rb"\S").search(self.bytes, at)
        return found.start() if found else max(0, len(self.bytes) - 1)

    def error(self, at: int, cause: str) -> LineError:
        return LineError(self.line(self.next_word(at)), cause)

    def expected(self, at: int, wanted: str) -> LineError:
        at = self.next_word(at)
        found = self.bytes[at : at + 200].partition(b"\n")[0].strip()
        return self.error(at, f"expected {wanted}, but found {shown(found)}")


def _is_listed(header: re.Match[bytes], columns: Container[bytes]) -> bool:
    """In a list of names, an indented one may be that of a variable called `gen` or `bin`."""
    return header[0][1:2].isspace() and header[0].strip() in columns


def _without_comments(text: bytes) -> bytes:
    return _COMMENT.sub(lambda comment: b"\n" * comment[0].count(b"\n") or b" ", text)


def _with_plain_signs(chunk: bytearray) -> bytearray:
    """For a model that was typed in a word processor, or copied from a web page."""
    for typed, meant in {"\xa0": b" ", "\u2212": b"-", "\u2264": b"<=", "\u2265": b">="}.items():
        chunk = chunk.replace(typed.encode(), meant)
    return chunk
