"""Lines of a table that are no samples, or may be none: comments, headers and totals."""

import re
from collections import Counter

from opdsl.problems.formats.common.scanning import shown
from opdsl.problems.formats.common.source import Source
from opdsl.problems.formats.data import table_cells
from opdsl.problems.formats.data.table_layout import IGNORED, NUMBERS, TableLayout

COMMENTED = "line {} is a comment with the cells of a row, and is left out"
REPEATED = "line {} repeats the names, and is left out"

_KEPT_TOTAL = "line {} is labelled as a total, but is not the last and is taken for a sample"
_TOTAL = re.compile(r"(?i)(grand |overall )?totals?:?")
_SUBTOTAL = re.compile(r"(?i)sub-? ?totals?\b.*")
_SUMMARY = re.compile(rf"{_TOTAL.pattern}|(sum|summe|gesamt\w*|all|average|avg|mean|median):?")
_TAIL = 20  # lines at the end of a chunk, among which its last row is looked for
_MOST_HITS = 100  # in a chunk; a word that is so frequent is no label of totals


def is_comment(line: str, row: list[str], layout: TableLayout) -> bool:
    """A line that begins with # is a row if it has the table's cells and no space follows."""
    if not line.lstrip().startswith(("#", '"# ')):
        return False
    if len(row) == len(layout.uses) and re.match(r"\s*#\S", line):
        cells = (cell for cell, use in zip(row[1:], layout.uses[1:], strict=True) if use == NUMBERS)
        if layout.uses[0] == IGNORED or all(map(table_cells.number, cells)):
            return False
    is_word = layout.delimiter == " " and len(row) != len(layout.uses)  # as in "#run 2"
    return is_word or table_cells.is_comment(line, layout.delimiter)


class OddRows:
    """Those of one rank. Its line numbers count from 0, within its share."""

    def __init__(self, layout: TableLayout) -> None:
        self._layout, self._text, self._before = layout, bytearray(), 0
        self._labels = [j for j, use in enumerate(layout.uses) if use == IGNORED]
        self._counts: Counter[str] = Counter()
        self._first: dict[str, int] = {}
        self._last: tuple[int, str] | None = None  # the last row, with its label if it sums up
        self._subtotal: tuple[int, str] | None = None

    def leave_out(self, note: str, at: int) -> None:
        if note not in self._first:
            self._first[note] = self._line(at)
        self._counts[note] += 1

    def look_at(self, text: bytearray, lines_before: int) -> None:
        """Begin a chunk, and find its totals. Without labels they are refused anyway."""
        self._text, self._before = text, lines_before
        if not self._labels:
            return
        starts: set[int] = set()
        for word in b"otal", b"OTAL":
            at = text.find(word)
            while at >= 0 and len(starts) < _MOST_HITS:
                starts.add(text.rfind(b"\n", 0, at) + 1)
                at = text.find(word, text.index(b"\n", at))
        for start in sorted(starts):
            if label := self._label(start, _SUBTOTAL):
                self._subtotal = self._subtotal or (self._line(start), label)
            elif self._label(start, _TOTAL):
                self.leave_out(_KEPT_TOTAL, start)
        start = len(text)
        for _ in range(_TAIL):
            start = text.rfind(b"\n", 0, max(0, start - 1)) + 1
            if (label := self._label(start, _SUMMARY)) is not None:
                self._last = self._line(start) if label else 0, label
                break

    def notes(self, source: Source, first_line: int) -> list[str]:
        """Collective. It refuses a row that sums up others."""
        own = first_line, self._counts, self._first, self._last, self._subtotal
        counts, firsts = Counter[str](), dict[str, int]()
        last, subtotals = list[tuple[int, str]](), list[tuple[int, str]]()
        for offset, count, first, final, subtotal in source.comm.collect(own):
            counts += count
            firsts = {note: offset + line for note, line in first.items()} | firsts
            last = [(offset + final[0], final[1])] if final else last
            subtotals += [(offset + subtotal[0], subtotal[1])] if subtotal else []
        for line, label in subtotals + last:
            if label:
                raise source.error(
                    f"the row {shown(label)} seems to sum up others; remove it or put '# ' before "
                    "it, or, if it is a sample, change its label",
                    line,
                )
        return [
            note.format(line) + f" (and {counts[note] - 1} more like it)" * (counts[note] > 1)
            for note, line in firsts.items()
        ]

    def _line(self, at: int) -> int:
        return self._before + self._text.count(b"\n", 0, at)

    def _label(self, start: int, pattern: re.Pattern[str]) -> str | None:
        """The row's label if it is of this kind, else "". None if the line is no row."""
        line = self._text[start : self._text.index(b"\n", start)].decode(errors="surrogateescape")
        row = table_cells.trimmed(table_cells.split(line, self._layout.delimiter))
        if not any(map(table_cells.number, row)) or is_comment(line, row, self._layout):
            return None
        labels = (row[j] for j in self._labels if j < len(row))
        return next(filter(pattern.fullmatch, labels), "")
