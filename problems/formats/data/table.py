"""Tables of numbers: CSV, TSV, or columns set apart by blanks.

A compiled parser takes the ordinary lines. Python reads the others, or says why it cannot.
"""

import math
import re
from collections.abc import Iterable, Sequence
from functools import partial
from typing import IO, Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import FormatError
from opdsl.kernels.products.dense import DenseBlock
from opdsl.kernels.runtime.launch import Kernel
from opdsl.problems.formats.common.contents import Contents, Options, Placement
from opdsl.problems.formats.common.decimals import (
    COMMA,
    HASH,
    MINUS,
    NEWLINE,
    PLUS,
    POINT,
    SPACE,
    TAB,
    ZERO,
    is_digit,
    read_number,
    settle,
)
from opdsl.problems.formats.common.scanning import LineError, pointer_to, scan, shown, thread_edges
from opdsl.problems.formats.common.source import Source
from opdsl.problems.formats.data import table_cells
from opdsl.problems.formats.data.table_cells import (
    DOUBTFUL_COMMA,
    DOUBTFUL_POINT,
    SURE_COMMA,
    SURE_POINT,
)
from opdsl.problems.formats.data.table_layout import (
    EMPTY,
    IGNORED,
    NUMBERS,
    TableLayout,
    find_layout,
)
from opdsl.problems.formats.data.table_rows import COMMENTED, REPEATED, OddRows, is_comment

_OPEN_QUOTE = "a quote is not closed"
_TRUE, _FALSE = (int.from_bytes(word, "little") for word in (b"true", b"false"))
_QUOTE = ord('"')
# A part reports the first place of each kind of evidence for the decimal mark, and then these.
_ROWS, _UNUSUAL = 4, 5


def read(source: Source, options: Options, placement: Placement, needs_target: bool) -> Contents:
    with source.comm.together():
        layout = find_layout(source, options, needs_target)
    rows = _Rows(layout, options.decimal)
    try:
        first_line = scan(source, rows.parse, layout.skip)
    except FormatError as error:
        if _OPEN_QUOTE not in str(error):
            raise
        # Where a row begins now depends on all before it, so each rank looks at that much.
        rows = _Rows(layout, options.decimal)
        regroup = partial(
            table_cells.joined_across_lines, delimiter=layout.delimiter, skip=layout.skip
        )
        first_line = scan(source, rows.parse, layout.skip, regroup)
    own = {kind: (first_line + line, cell) for kind, (line, cell) in rows.evidence.items()}
    shares = source.comm.collect(own)
    if options.decimal is None:
        evidence = {kind: place for share in reversed(shares) for kind, place in share.items()}
        _refuse_doubtful_marks(source, layout, evidence)

    notes = layout.notes + rows.odd.notes(source, first_line)

    features = [j for j in rows.used if j != layout.target]
    names = [layout.name(j) for j in features] if layout.header else None
    target_name = layout.name(layout.target) if names and layout.target is not None else None
    return Contents(*placement.of_rows(*rows.block()), names, target_name, notes=notes)


def write(
    file: IO[bytes], names: Sequence[str], rows: Iterable[Sequence[Any]], delimiter: str
) -> None:
    """A cell is a name or a Python number."""
    header = [_text_cell(name) for name in names]
    if all(map(table_cells.number, names)):  # or it would be read as data
        header = ["'" + cell.lstrip("'") if cell[0] != '"' else cell for cell in header]
    file.write(delimiter.join(header).encode() + b"\n")
    for row in rows:
        line = [_text_cell(cell) if isinstance(cell, str) else repr(cell) for cell in row]
        file.write(delimiter.join(line).encode() + b"\n")


def _text_cell(text: str) -> str:
    text = table_cells.protected(text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;|\t\r\n#]', text) else text


def _refuse_doubtful_marks(
    source: Source, layout: TableLayout, evidence: dict[int, tuple[int, str]]
) -> None:
    """`evidence` has the first line and cell of each kind, in the whole file."""
    fix = "name the decimal mark with --decimal; the other mark may then group thousands"
    point = evidence.get(SURE_POINT) or evidence.get(DOUBTFUL_POINT)
    comma = evidence.get(SURE_COMMA) or evidence.get(DOUBTFUL_COMMA)
    if point and comma:
        (line, cell), (later_line, later_cell) = sorted([point, comma])
        cause = f"{shown(later_cell)} has another mark than {shown(cell)} on line {line}"
        raise source.error(f"{cause}; {fix}", later_line)
    doubtful = comma if SURE_COMMA not in evidence else None
    if layout.may_group_by_points and SURE_POINT not in evidence:
        doubtful = doubtful or point
    if doubtful:
        line, cell = doubtful
        readings = f"{cell.replace(',', '.')} or {re.sub('[.,]', '', cell)}"
        raise source.error(f"{shown(cell)} may mean {readings}; {fix}", line)


class _Rows:
    """The rows that this rank has parsed. Its line numbers count from 0, within the share."""

    def __init__(self, layout: TableLayout, decimal: str | None) -> None:
        self.layout, self.decimal = layout, decimal
        self.used = [j for j, use in enumerate(layout.uses) if use == NUMBERS]
        self.evidence: dict[int, tuple[int, str]] = {}
        self.odd = OddRows(layout)
        self._uses = np.array(layout.uses, np.uint8)
        self._pieces: list[Array] = []
        self._values, self._unusual = np.empty(0), np.empty((0, 2), np.int64)

    def parse(self, text: bytearray, lines_before: int) -> int:
        if len(self._values) <= len(text) // 2:  # a number takes at least 2 bytes of text
            self._values = np.empty(len(text) + 2)
            self._unusual = np.empty((len(text) + 2, 2), np.int64)
        self.odd.look_at(text, lines_before)
        edges, width, kept = thread_edges(text), len(self.used), 0
        reports = np.full((len(edges) - 1, _UNUSUAL + 1), -1, np.int64)
        marks = ord(self.layout.delimiter), ord(self.decimal or "\0")
        arrays = np.frombuffer(text, np.uint8), edges, self._uses, self._values, self._unusual
        _parse.in_parts(len(reports), *arrays, reports, *marks)
        for start, report in zip(edges.tolist(), reports.tolist(), strict=False):
            values = self._values[start // 2 :][: report[_ROWS] * width]
            settle(values, text)
            found = {kind: (at, _number_at(text, at)) for kind, at in enumerate(report[:_ROWS])}
            found = {kind: place for kind, place in found.items() if place[0] >= 0}
            places, added = [], []
            for at, row in self._unusual[start // 2 :][: report[_UNUSUAL]].tolist():
                if numbers := self._unusual_row(text, at, found):
                    places.append(row)
                    added.append(numbers)
            for kind in found.keys() - self.evidence.keys():
                at, cell = found[kind]
                self.evidence[kind] = lines_before + text.count(b"\n", 0, at), cell
            piece = values.reshape(-1, width)
            self._pieces.append(np.insert(piece, places, added, 0) if added else piece.copy())
            kept += self._pieces[-1].nbytes
        return kept

    def block(self) -> tuple[DenseBlock, Array | None]:
        """The matrix and the targets. The rows are given up, to make room."""
        target = self.layout.target
        cut = len(self.used) if target is None else self.used.index(target)
        stop = sum(map(len, self._pieces))
        columns = np.empty((len(self.used) - (target is not None), stop))
        targets = None if target is None else np.empty(stop)
        while self._pieces:
            piece = self._pieces.pop().T
            own = slice(stop - piece.shape[1], stop)
            columns[:cut, own], columns[cut:, own] = piece[:cut], piece[cut + 1 :]
            if targets is not None:
                targets[own] = piece[cut]
            stop = own.start
        return DenseBlock(columns), targets

    def _unusual_row(
        self, text: bytearray, at: int, evidence: dict[int, tuple[int, str]]
    ) -> list[float] | None:
        """The numbers on the line, or None if it has no data."""
        layout = self.layout
        line = text[at : text.index(b"\n", at)].decode(errors="surrogateescape")
        row = table_cells.trimmed(table_cells.split(line, layout.delimiter))
        if is_comment(line, row, layout):
            if len(row) == len(layout.uses) > 1 and table_cells.number(row[-1]):
                self.odd.leave_out(COMMENTED, at)
            return None
        if len(bare := table_cells.before_remark(line, layout.delimiter)) >= len(layout.uses):
            row = bare
        if not row:
            return None
        try:
            numbers = self._numbers(row, line)
        except ValueError as error:
            if row == table_cells.trimmed(layout.header or []):  # joined files repeat the header
                self.odd.leave_out(REPEATED, at)
                return None
            raise LineError.at(text, at, str(error)) from None
        for j, (_, kind) in zip(self.used, numbers, strict=True):
            if kind is not None and (kind not in evidence or at < evidence[kind][0]):
                evidence[kind] = at, row[j]
        return [number.value for number in numbers]

    def _numbers(self, row: list[str], line: str) -> list[table_cells.Number]:
        layout, width = self.layout, len(self.layout.uses)
        if table_cells.has_open_quote(line, layout.delimiter):
            raise ValueError(f"{_OPEN_QUOTE}, or more than a delimiter follows its end")
        size = max(len(row), min(width, len(table_cells.split(line, layout.delimiter))))
        if size > width or size <= self.used[-1]:
            cause = f"{shown(line)} has {size} cell{'s' * (size != 1)}, but "
            cause += f"the header has {width}" if layout.header else f"other rows have {width}"
            if size > width and layout.delimiter == ",":
                raise ValueError(f"{cause}; a number with a comma in it needs quotes")
            raise ValueError(f"{cause}; mend the row, or make it a comment with '# '")
        if (
            layout.header
            and not any(map(table_cells.number, row))
            and not all(map(table_cells.is_missing, row))
        ):
            raise ValueError(
                f"{shown(line)} has no number; make it a comment with '# ', or, if it has the "
                f"units below the names, give --header {layout.header_line}"
            )
        numbers = []
        for j, (use, cell) in enumerate(zip(layout.uses, row + [""] * width, strict=False)):
            if use == NUMBERS:
                number = table_cells.number(cell, self.decimal)
                if number is None or not math.isfinite(number.value):
                    raise ValueError(self._cause(j, cell))
                numbers.append(number)
            elif use == EMPTY and cell:
                raise ValueError(
                    f"{layout.describe(j)} has {shown(cell)}, but is empty in the first rows; "
                    f"fill it in, or leave it out with --ignore {j + 1}"
                )
        return numbers

    def _cause(self, column: int, cell: str) -> str:
        place, leave = self.layout.describe(column), f"leave it out with --ignore {column + 1}"
        if table_cells.is_missing(cell):
            state = f"has {shown(cell)}, which is not a finite number" if cell else "is empty"
            return f"{place} {state}; fill in a value, remove the row, or {leave}"
        if number := table_cells.number(cell):
            if not math.isfinite(number.value):
                return f"{place} has {shown(cell)}, which is too large for a float64"
            return f"{place} has {shown(cell)}, which does not fit --decimal {self.decimal}"
        hint = "" if self.layout.header else " (or give --header if this line has the names)"
        if column == 0 and cell.startswith("#"):
            hint = ". A comment that has the cells of a row needs a space after its #"
        return (
            f"{place} has {shown(cell)}, which is not a number; write the column in plain "
            f"numbers, or {leave}{hint}"
        )


def _number_at(text: bytearray, place: int) -> str:
    """For a message: the number that begins at `place`."""
    found = re.compile(rb"[-+]?\d*[.,]\d*").match(text, max(place, 0))
    return found[0].decode() if found else ""


def _after_blanks(text: Any, at: int, delimiter: int) -> int:
    while (text[at] == SPACE or text[at] == TAB) and (text[at] != delimiter or delimiter == SPACE):
        at += 1
    return at


def _after_text(text: Any, at: int, delimiter: int, quoted: bool) -> int:
    """The end of a cell that is not wanted, or of what is inside its quotes."""
    while text[at] != NEWLINE:
        if quoted and text[at] == _QUOTE:
            if text[at + 1] != _QUOTE:
                break
            at += 1
        elif not quoted and (text[at] == delimiter or (delimiter == SPACE and text[at] == TAB)):
            break
        at += 1
    return at


def _read_truth(text: Any, at: int) -> tuple[float, int]:
    """True or False, in any case, and where it ends."""
    for value in range(2):
        word, k = _TRUE if value else _FALSE, 0
        while k < 5 and (text[at + k] | 32) == (word >> 8 * k) & 255:
            k += 1
        if k == 5 - value:
            return float(value), at + k
    return 0.0, at


def _evidence(text: Any, start: int, mark: int, end: int) -> int:
    first = start + int((text[start] == MINUS) | (text[start] == PLUS))
    doubtful = end - mark == 4 and 1 <= mark - first <= 3 and text[first] != ZERO
    doubtful = doubtful and is_digit(text[mark + 1]) and is_digit(text[mark + 2])
    return (SURE_POINT if text[mark] == POINT else SURE_COMMA) + int(doubtful)


def _parse_row(
    text: Any,
    at: int,
    uses: Array,
    values: Array,
    filled: int,
    marks: Any,
    delimiter: int,
    decimal: int,
) -> int:
    """Where the line ends, or -1 if it is not an ordinary one."""
    for j in range(len(uses)):
        at = _after_blanks(text, at, delimiter)
        quoted = text[at] == _QUOTE
        start = end = at + int(quoted)
        if uses[j] == NUMBERS:
            comma = decimal != POINT and (quoted or delimiter != COMMA)
            value, end, mark = read_number(text, start, comma)
            if end == start:
                value, end = _read_truth(text, start)
            if end == start or (mark >= 0 and decimal == COMMA and text[mark] == POINT):
                return -1
            values[np.uint64(filled)] = value
            filled += 1
            if mark >= 0 and marks[_evidence(text, start, mark, end)] < 0:
                marks[_evidence(text, start, mark, end)] = start
        elif uses[j] == IGNORED:
            end = _after_text(text, start, delimiter, quoted)
        if quoted and text[end] != _QUOTE:
            return -1
        end += int(quoted)
        at = _after_blanks(text, end, delimiter)
        if text[at] == delimiter:
            at += 1
        elif j + 1 < len(uses) and not (delimiter == SPACE and at > end):
            return -1
    while text[at] == delimiter or text[at] == SPACE:
        at += 1
    return at if text[at] == NEWLINE else -1


@Kernel
def _parse(
    part: int,
    parts: int,
    chunk: Array,
    edges: Array,
    uses: Array,
    values: Array,
    unusual: Array,
    reports: Array,
    delimiter: int,
    decimal: int,
) -> None:
    """Lists in `unusual` each line that it leaves out, with the number of rows before it."""
    text = pointer_to(chunk)
    at, stop, report = edges[part], edges[part + 1], reports[part]
    first = at // 2
    width = rows = left_out = 0
    for j in range(len(uses)):
        width += uses[j] == NUMBERS
    while at < stop:
        end = at
        if text[at] != NEWLINE:
            end = -1
            if text[at] != HASH:
                filled = first + rows * width
                end = _parse_row(text, at, uses, values, filled, report, delimiter, decimal)
            if end >= 0:
                rows += 1
            else:
                unusual[first + left_out, 0], unusual[first + left_out, 1] = at, rows
                left_out += 1
                for kind in range(_ROWS):  # the line may have been misread up to its fault
                    if report[kind] >= at:
                        report[kind] = -1
                end = at
                while text[end] != NEWLINE:
                    end += 1
        at = end + 1
    report[_ROWS], report[_UNUSUAL] = rows, left_out
