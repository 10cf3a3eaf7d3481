"""Telling from a table's first lines its delimiter, its header and the use of each column."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from opdsl.problems.formats.common.contents import Options
from opdsl.problems.formats.common.limits import require_memory
from opdsl.problems.formats.common.scanning import shown
from opdsl.problems.formats.common.source import Source, is_text
from opdsl.problems.formats.data import table_cells

NUMBERS, IGNORED, EMPTY = range(3)
TARGET_NAMES = ("target", "label", "y", "response", "outcome", "class")

_DELIMITERS = "\t;|, "  # one that is rare inside cells goes before one that is common
_DECLARATION = re.compile(r'"?sep=([^"])"?[,;\t ]*', re.IGNORECASE)
_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)*|\.\.\.\d+")  # as pandas and readr call such a column
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 30, 20_000
_BYTES_PER_ROW, _BYTES_PER_CELL = 1000, 200  # as Python objects


@dataclass(frozen=True)
class TableLayout:
    """`uses` has an entry for each column. The data follows the first `skip` lines."""

    delimiter: str
    skip: int
    header: list[str] | None
    header_line: int
    uses: list[int]
    target: int | None
    notes: list[str]
    may_group_by_points: bool = False  # so that 1.234 needs other evidence

    def name(self, column: int) -> str:
        return (
            self.header and table_cells.unprotected(self.header[column])
        ) or f"column {column + 1}"

    def describe(self, column: int) -> str:
        named = self.header and self.header[column]
        return f"column {column + 1}" + (f" ({shown(self.name(column))})" if named else "")


@dataclass
class _Record:
    """A row, on the lines `first` to `last`: a quoted name may have line breaks."""

    first: int
    last: int
    text: str
    delimiter: str

    @cached_property
    def all_cells(self) -> list[str]:
        # Between blanks, the words of a remark after the numbers would pass for cells.
        bare = table_cells.before_remark(self.text, " ") if self.delimiter == " " else []
        return (
            bare
            if bare and table_cells.number(bare[-1])
            else table_cells.split(self.text, self.delimiter)
        )

    @cached_property
    def cells(self) -> list[str]:
        return table_cells.trimmed(self.all_cells)

    @cached_property
    def numbers(self) -> dict[int, float]:
        found = ((j, table_cells.number(cell)) for j, cell in enumerate(self.cells))
        return {j: number.value for j, number in found if number}

    @cached_property
    def words(self) -> set[int]:
        others = (j for j in range(len(self.cells)) if j not in self.numbers)
        return {j for j in others if not table_cells.is_missing(self.cells[j])}

    @property
    def is_comment(self) -> bool:
        return table_cells.is_comment(self.text, self.delimiter)

    @property
    def counts_up(self) -> bool:
        """Whether its numbers look like names: 0, 1 or 2019, 2020 or 400, 410, 420."""
        values = list(self.numbers.values())
        steps = {b - a for a, b in itertools.pairwise(values)}
        if len(steps) != 1 or not all(self.cells[j].isdecimal() for j in self.numbers):
            return False
        if len(values) == 2:
            return steps == {1} and (values[0] == 0 or 1900 <= values[0] < 2100)
        return min(steps) > 0


def find_layout(source: Source, options: Options, needs_target: bool) -> TableLayout:
    lines = source.head.split("\n")
    declared = _DECLARATION.fullmatch(lines[0])
    if declared:
        lines[0] = ""
    delimiter = options.delimiter or (declared[1] if declared else _find_delimiter(lines))
    if len(delimiter) != 1 or not delimiter.isascii() or re.match(r'[\w"#.+\r\n-]', delimiter):
        raise source.error(f"{delimiter!r} cannot be the delimiter; give one such as , ; | or tab")
    count = sum(map(source.head.count, " \t" if delimiter == " " else delimiter))
    require_memory(
        _BYTES_PER_ROW * len(lines) + _BYTES_PER_CELL * count, f"{source.path}: its first rows"
    )
    sample = _Sample(source, list(_records(lines, delimiter)))
    header, skip = sample.header(options.header)
    names = sample.names(header) if header else None
    uses = sample.uses(names, skip)
    draft = TableLayout(delimiter, skip, names, header.first if header else 0, uses, None, [])
    doubts = delimiter == ";" or (delimiter in "\t|" and sample.shows_grouping())

    notes = []
    if header and header.numbers and options.header is None:
        notes.append(f"line {header.first} is taken for the names, though it has numbers")
    if titles := [
        row.first for row in sample.rows if row.first <= skip and row.first != draft.header_line
    ]:
        notes.append(f"lines of text above the data are left out: {_listed(titles)}")
    for j in (j for j, use in enumerate(uses) if use == IGNORED):
        notes.append(f"column {j + 1} has no name and is taken for row labels")
    if empty := [j + 1 for j, use in enumerate(uses) if use == EMPTY]:
        notes.append(f"columns with neither name nor values are left out: {_listed(empty)}")
    for j in sorted({find_column(source, choice, names, len(uses)) for choice in options.ignore}):
        uses[j] = IGNORED
        notes.append(f"{draft.describe(j)} is left out, as --ignore asks")
    used = [j for j, use in enumerate(uses) if use == NUMBERS]
    target = None
    if options.target is not None:
        target = find_column(source, options.target, names, len(uses))
        uses[target] = NUMBERS
        notes.append(f"the target is {draft.describe(target)}")
    elif needs_target and used:
        target = used[default_target([draft.name(j) for j in used])]
        notes.append(f"the target is {draft.describe(target)}; --target chooses another")
    if not set(used) - {target}:
        raise source.error(
            "it has no column of features beside the target; if its cells were not told apart, "
            "give --delimiter"
        )
    if used[0] == 0 != target and names and sample.counts_rows(skip, 10):
        notes.append(
            f"{draft.describe(0)} counts the rows, yet is a feature; --ignore 1 leaves it out"
        )
    return replace(draft, target=target, notes=notes, may_group_by_points=doubts)


def _listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers[:10])) + f" and {len(numbers) - 10} more" * (
        len(numbers) > 10
    )


def default_target(names: list[str]) -> int:
    places = {name.lower(): j for j, name in enumerate(names)}
    return next((places[name] for name in TARGET_NAMES if name in places), len(names) - 1)


def find_column(source: Source, choice: str | int, names: list[str] | None, width: int) -> int:
    """The position of a column given by its name, or by its number from 1 or from the end."""
    names = [table_cells.unprotected(name) for name in names or ()]
    if isinstance(choice, str):
        found = [j for j, name in enumerate(names) if name == choice.strip()]
        found = found or [j for j, name in enumerate(names) if name.lower() == choice.lower()]
        if len(found) > 1:
            numbers = " and ".join(str(j + 1) for j in found[:5])
            raise source.error(f"the columns {numbers} are called {choice!r}; give a number")
        if found:
            return found[0]
    if re.fullmatch(r"-?[0-9]{1,18}", str(choice)) and 1 <= abs(int(choice)) <= width:
        return int(choice) - 1 if int(choice) > 0 else width + int(choice)
    listed = ", ".join(map(shown, names[:12])) + ", ..." * (len(names) > 12)
    raise source.error(
        f"it has no column {choice!r}; give a number from 1 to {width} (-1 is the last)"
        + (f" or one of {listed}" if names else "")
    )


class _Sample:
    """The first rows. The lowest of them show what a row of data looks like."""

    def __init__(self, source: Source, records: list[_Record]) -> None:
        self.source, self.records = source, records
        self.rows = [record for record in records if not record.is_comment and record.cells]
        self.body = list(_lowest([row for row in self.rows if re.search(r"\d", row.text)]))
        self.body = [row for row in self.body if row.numbers]
        if not self.body:
            raise source.error("it has no row of numbers; is it a CSV or LIBSVM file?")
        widths = Counter(len(row.cells) for row in self.body)
        self.width = max(widths, key=lambda width: (widths[width], width))
        votes = Counter(j for row in self.body for j in row.numbers if j < self.width)
        self.numeric = {j for j, count in votes.items() if 2 * count >= len(self.body)}

    def header(self, given: int | None) -> tuple[_Record | None, int]:
        """The row of names, and the number of lines above the data."""
        if given:
            return self._given_header(given)
        above = list(itertools.takewhile(lambda row: not self._is_data(row), self.rows))
        named = [row for row in above if self._is_names(row)] if given is None else []
        if named:
            self._refuse_rival(named)
            return named[-1], named[-1].last
        first = next((row for row in self.rows if not self._is_title(row)), self.body[0])
        if given is None:
            self._refuse_short_names([row for row in above if row.first < first.first])
            self._refuse_doubtful(first)
            return self._commented_header(first), first.first - 1
        return None, first.first - 1

    def names(self, header: _Record) -> list[str]:
        names = list(header.cells)
        labelled = 0 not in self.numeric or self.body[0].text.startswith('"')
        labelled = labelled or self._has_row_numbers(header.last)
        if len(header.all_cells) == self.width - 1 and labelled:
            names.insert(0, "")  # R leaves out the name of its row labels
        names += [""] * (min(self.width, len(header.all_cells)) - len(names))
        if not all(map(is_text, names)):
            raise self.source.error(
                "the names are not UTF-8 text; give the file's --encoding (Excel's is often "
                "cp1252), or save it as UTF-8",
                header.first,
            )
        return names

    def uses(self, names: list[str] | None, skip: int) -> list[int]:
        rows = [row for row in self.rows if row.first > skip]
        if not rows or names == []:
            raise self.source.error("it needs a row of names with rows of numbers below it")
        uses = [NUMBERS] * (len(names) if names else self.width)
        for j in range(len(uses)):
            if not (names and names[j]) and not any(any(row.cells[j : j + 1]) for row in rows):
                uses[j] = EMPTY
        for j, name in enumerate(names or ()):  # an index may have several levels
            if not _UNNAMED.fullmatch(name) or (j and not name and uses[0] == EMPTY):
                break
            uses[j] = uses[j] if uses[j] == EMPTY else IGNORED
        return uses

    def counts_rows(self, skip: int, least: int) -> bool:
        """Whether the first column is 0, 1, 2, ... or 1, 2, 3, ..."""
        labels = [row.cells[0] for row in self.rows if row.first > skip]
        counts = ([str(first + k) for k in range(len(labels))] for first in (0, 1))
        return len(labels) >= least and labels in counts

    def shows_grouping(self) -> bool:
        """A program that prints few digits writes no 1.200, and one that pads no 850 beside it."""
        rows = [row.cells for row in self.rows if len(row.cells) == self.width]
        for column in zip(*rows, strict=True):
            grouped = [cell for cell in column if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell)]
            if grouped and any(
                c.lstrip("-").isdecimal() or re.search(r"\.\d\d0$", c) for c in column
            ):
                return True
        return False

    def _has_row_numbers(self, skip: int) -> bool:
        """R's, without quotes. Between commas, a cell too many may come of a decimal comma."""
        if self.body[0].delimiter == ",":
            return self.counts_rows(skip, 3)
        labels = [row.cells[0] for row in self.rows if row.first > skip]
        return all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels) >= 3

    def _given_header(self, line: int) -> tuple[_Record, int]:
        header = next((record for record in self.records if record.first == line), None)
        if header is None:
            raise self.source.error("--header names this line, but no row begins on it", line)
        below = (row for row in self.rows if row.first > line)
        units = list(itertools.takewhile(lambda row: row.words and not row.numbers, below))
        return _uncommented(header), (units[-1] if units else header).last

    def _is_data(self, row: _Record) -> bool:
        unnamed_labels = not row.cells[0] and all(other.cells[0] for other in self.body)
        return (
            len(row.cells) == self.width and self.numeric <= set(row.numbers) and not unnamed_labels
        )

    def _is_names(self, row: _Record) -> bool:
        filled = sum(map(bool, row.cells))
        if 2 * filled <= len(self.numeric) or (filled == 1 < self.width and row.cells[0]):
            return False
        if len(row.cells) != self.width and self._is_prose(row):
            is_labelled = row.text.startswith('"') or (
                not row.numbers and self.counts_rows(row.last, 3)
            )
            return len(row.cells) == self.width - 1 and is_labelled
        words = len(row.words & self.numeric)
        if words > len(self.numeric & set(row.numbers)):
            return True
        known = any(row.cells[j].lower() in TARGET_NAMES for j in row.words & self.numeric)
        corner = not row.cells[0] and self._has_labels(self.body)
        outer = corner or bool(row.words & {0, len(row.cells) - 1})
        return known or (outer and row.counts_up and not any(r.counts_up for r in self.body))

    def _has_labels(self, rows: list[_Record]) -> bool:
        """Whether the first column has text, or a different whole number in each row."""
        labels = [row.cells[0] for row in rows]
        counted = all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels)
        return counted or 0 not in self.numeric

    def _is_title(self, row: _Record) -> bool:
        if not row.words or (len(row.cells) == self.width > 1 and not self._is_prose(row)):
            return False
        return not row.numbers or (min(row.words) < min(row.numbers) and self._is_prose(row))

    def _is_prose(self, row: _Record) -> bool:
        if row.delimiter == " ":
            return len(row.cells) != self.width
        return row.delimiter + " " in row.text and row.delimiter + " " not in self.body[0].text

    def _refuse_rival(self, named: list[_Record]) -> None:
        if len(named) < 2:
            return
        upper, lower = named[-2:]
        full = len(upper.cells) == self.width and all(upper.cells[1:])
        if full and upper.last + 1 == lower.first and not self._is_prose(upper):
            raise self.source.error(
                f"both this line and line {lower.first} have text where numbers belong; give the "
                f"line of the names: --header {upper.first} or --header {lower.first}",
                upper.first,
            )

    def _refuse_short_names(self, titles: list[_Record]) -> None:
        """Unquoted decimal commas give the rows more cells than there are names."""
        for row in titles[-1:]:
            if len(row.words) == len(row.cells) > 1 and not self._is_prose(row):
                raise self.source.error(
                    f"it has {len(row.cells)} names, but the rows have {self.width} cells; a "
                    "number with a comma in it needs quotes. If it is a title, give --header 0",
                    row.first,
                )

    def _refuse_doubtful(self, first: _Record) -> None:
        others = [row for row in self.body if row is not first]
        if len(others) < 2 or not first.counts_up or any(row.counts_up for row in others):
            return
        marked = Counter(
            j for row in others for j in row.numbers if not row.cells[j].lstrip("-+").isdecimal()
        )
        has_fractions = 2 * max(marked.values(), default=0) > len(others)
        is_default = first.cells == list(map(str, range(self.width)))  # pandas' names
        if (has_fractions and (self.width > 2 or is_default)) or (is_default and self.width > 3):
            raise self.source.error(
                f"{shown(first.text)} may be names or data; give --header {first.first} if they "
                "are names, and --header 0 if not",
                first.first,
            )

    def _commented_header(self, first: _Record) -> _Record | None:
        """NumPy writes its header as a comment."""
        for record in self.records:
            if record.last + 1 == first.first and record.is_comment:
                bare = _uncommented(record)
                known = any(name.lower() in TARGET_NAMES for name in bare.cells)
                plain = not (bare.delimiter == " " or self._is_prose(bare) or bare.numbers)
                if len(bare.cells) == self.width and (known or plain):
                    return bare
        return None


def _uncommented(record: _Record) -> _Record:
    return replace(record, text=record.text.lstrip("# ")) if record.is_comment else record


def _records(lines: list[str], delimiter: str) -> Iterator[_Record]:
    opening = re.compile(rf'(^|{re.escape(delimiter)})"[^"]*$')
    first = 0
    while first < len(lines):
        last = first
        if lines[first].count('"') % 2 and opening.search(lines[first]):
            for end in range(first + 1, min(first + 100, len(lines))):
                if sum(line.count('"') for line in lines[first : end + 1]) % 2 == 0:
                    last = end
                    break
        if lines[first].strip():
            yield _Record(first + 1, last + 1, "\n".join(lines[first : last + 1]), delimiter)
        first = last + 1


def _lowest(rows: list[_Record]) -> Iterator[_Record]:
    """A few rows of the lower half."""
    characters = 0
    for count, row in enumerate(rows[len(rows) // 2 :][:_SAMPLE_LINES]):
        if count >= 3 and characters > _SAMPLE_CHARACTERS:
            return
        characters += len(row.text)
        yield row


def _find_delimiter(lines: list[str]) -> str:
    lines = [line for line in lines if re.match(r"[^#\d]*+\d|\s*[^#\s].*\d|#\w+[,;\t|].*\d", line)]
    for delimiter in _DELIMITERS:
        rows = list(_lowest([_Record(0, 0, line[:2000], delimiter) for line in lines]))
        if 2 * sum(map(_is_well_split, rows)) >= len(rows) > 0:
            return delimiter
    return ","


def _is_well_split(row: _Record) -> bool:
    padded = row.delimiter in "\t " and any(cell.endswith((",", ";")) for cell in row.cells[:-1])
    if row.delimiter == ",":  # in 1,5 2,5 the commas are decimal marks
        padded = re.fullmatch(r"( *-?\d++,\d++([eE][-+]?\d++)?\b){2,} *", row.text) is not None
    return sum(map(bool, row.cells)) >= 2 and bool(row.numbers) and not padded
