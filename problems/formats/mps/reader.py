"""Reading MPS and QPS files, in the free and the fixed layout."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.formats.common.parsed_program import (
    FREE,
    ROW_KINDS,
    Entries,
    ParsedProgram,
    leaves_no_value,
    row_limits,
)
from opdsl.problems.formats.common.scanning import LineError
from opdsl.problems.formats.common.source import Source
from opdsl.problems.formats.common.words import UNKNOWN, Names
from opdsl.problems.formats.mps import lines as lexer
from opdsl.problems.formats.mps.bounds import Bounds, and_more
from opdsl.problems.formats.mps.entries import Gathered, symmetric_entries
from opdsl.problems.formats.mps.lines import Cards, Header, Section, decoded, quoted

LONG_RANGE = 23  # a range of more characters than this is added to its row's bound unrounded

_QUADRATIC = ("QUADOBJ", "QSECTION", "QUADS", "HESSIAN", "QMATRIX")  # the last has both triangles
_REFUSED = {
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "QCMATRIX": "a quadratic constraint",
    "CSECTION": "a cone",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "a piecewise linear objective",
    "PWLNAM": "piecewise linear constraints",
    "PWLCON": "piecewise linear constraints",
    "USERCUTS": "cuts for an integer program",
    "SCENARIOS": "scenarios, which belong in the stoch file of an SMPS model",
}
KEYWORDS = (
    dict.fromkeys(["ROWS", "COLUMNS", "ENDATA"], 0)
    | dict.fromkeys(["LAZYCONS", "RHS", "RANGES", "BOUNDS"], 1)
    | dict.fromkeys(["OBJSENSE", "OBJNAME", *_QUADRATIC, *_REFUSED], 1)
    | {"CSECTION": 3, "NAME": lexer.TITLE}
)
_SENSES = {b"MIN": False, b"MINIMIZE": False, b"MINIMISE": False}
_SENSES |= {b"MAX": True, b"MAXIMIZE": True, b"MAXIMISE": True}
_ROW_TYPES = [kind.encode() for kind in ROW_KINDS + ROW_KINDS.lower()]
_PULP_MAXIMUM = re.compile(r"\*SENSE:Maximize\s")
_GLPK = re.compile(r"\* Problem:.*\n(\* .*\n){3,5}\* Format: +(Fixed|Free) MPS")


@dataclass(frozen=True, eq=False)
class MpsFile:
    """The model, and what else an SMPS file may refer to.

    `rows` numbers every declared row, and `places` gives its number in the model; for a row of
    type N, that of the next row that is kept.
    """

    model: ParsedProgram
    rows: Names
    columns: Names
    objective: int
    places: Array
    kinds: Array  # of every declared row, as are the next two
    rhs: Array
    ranges: Array
    sets: dict[str, bytes]  # the name of the set that RHS, RANGES and BOUNDS use
    entry_lines: Array
    quadratic_line: int


def read_mps(source: Source, relax: bool) -> MpsFile:
    """With `relax`, integer columns are read as continuous. One rank."""
    return lexer.parse(source, lambda sections: _Reader(source, relax).read(sections), KEYWORDS)


class _Reader:
    def __init__(self, source: Source, relax: bool) -> None:
        self.source, self.relax = source, relax
        self.name, self.warnings = "", list[str]()
        self.maximize: bool | None = None
        self.wanted_objective: tuple[bytes, int] | None = None
        self.rows, self.columns = Names(), Names()
        self.kinds: list[int] = []
        self.row_lines: list[int] = []
        self.matrix, self.rhs, self.ranges = Gathered(), Gathered(), Gathered()
        self.quadratic, self.quadratic_header = Gathered(), Header("", [], 0)
        self.long_ranges: dict[int, bytes] = {}
        self.bounds = Bounds(self.columns, self._columns_at)
        self.undeclared: dict[int, int] = {}  # columns that COLUMNS lacks, and a line with each
        self.sets: dict[str, bytes] = {}
        self.other_sets: set[str] = set()
        self.among_integers = False
        self.marked: list[Array] = [np.empty(0, np.int64)]

    def read(self, sections: Iterator[Section]) -> MpsFile:
        ended, ignoring = False, False
        for header, cards in sections:
            keyword = header.keyword
            if not keyword:
                if not ended:
                    raise LineError(header.line, lexer.NO_END)
            elif keyword == "ENDATA":
                ended = True
            elif ignoring or (ended and keyword == "NAME"):
                continue
            elif ended and keyword not in _QUADRATIC:
                ignoring = True
                self.warn(
                    header.line, f"{keyword} follows ENDATA, and is ignored with all the rest"
                )
            elif cards is None:
                ended = False  # older QPS files have Q as a second part, after ENDATA
                self._begin(header)
            else:
                self._read_section(header, self._without_remarks(cards))
        return self._finish(header.line)

    def warn(self, line: int, cause: str) -> None:
        self.warnings.append(str(self.source.error(cause, line)))

    def _begin(self, header: Header) -> None:
        keyword, words, line = header
        if keyword == "NAME":
            self.name = decoded(words[:1] or [b""])[0]
        elif keyword in ("OBJSENSE", "OBJNAME") and words:
            self._read_setting(keyword, words, line)
        elif keyword == "CSECTION":  # or a column of that name, whose line must not be lost
            _refuse_section(header)
        elif keyword in _QUADRATIC:
            if keyword == "QSECTION" and words and self.rows.get(words[0]) != self._objective():
                _refuse(f"QSECTION {quoted(words[0])} gives a quadratic constraint", line)
            if first := self.quadratic_header.line:
                raise LineError(line, f"Q is given a second time; the first is on line {first}")
            self.quadratic_header = header

    def _read_section(self, header: Header, cards: Cards) -> None:
        keyword = header.keyword
        if keyword in ("ROWS", "LAZYCONS"):
            self._read_rows(cards)
        elif keyword == "COLUMNS":
            self._read_columns(cards)
        elif keyword in ("RHS", "RANGES"):
            self._read_sides(keyword, cards)
        elif keyword == "BOUNDS":
            self.bounds.read(cards, self._first_set(keyword))
        elif keyword in _REFUSED:  # an empty one does no harm
            _refuse_section(header)
        elif keyword in _QUADRATIC:
            cards.expect((3, 5), "two columns and a value")
            pairs, owners = cards.pairs(1)
            first = self._columns_at(cards, 0)[owners]
            second = self._columns_at(pairs, 0)
            self.quadratic.add(first, second, pairs.numbers(1), pairs.lines)
        else:
            for words, line in cards:
                self._read_setting(keyword, words, line)

    def _without_remarks(self, cards: Cards) -> Cards:
        """From its third word on, a line may have a remark that begins with a dollar sign."""
        if b"$" not in cards.words.text:
            return cards
        for k, (words, _) in enumerate(cards):
            for position, word in enumerate(words[2:], 2):
                if word[0] == ord("$") and word not in self.rows and word not in self.columns:
                    cards.counts[k] = position
                    break
        return cards

    def _read_setting(self, keyword: str, words: list[bytes], line: int) -> None:
        if keyword == "NAME":
            lexer.refuse_form(words, line, "a section, such as ROWS")
        elif keyword == "OBJNAME" and len(words) == 1:
            self.wanted_objective = words[0], line
        elif keyword == "OBJNAME":
            lexer.refuse_form(words, line, "the name of the objective's row")
        elif len(words) > 1 or (maximize := _SENSES.get(words[0].upper())) is None:
            lexer.refuse_form(words, line, "MIN or MAX")
        elif self.maximize not in (None, maximize):
            raise LineError(line, "OBJSENSE is given twice, as MIN and as MAX")
        else:
            self.maximize = maximize

    def _read_rows(self, cards: Cards) -> None:
        cards.expect((2,), "a row's type and its name")
        kinds = cards.look_up(0, Names(_ROW_TYPES))
        for words, line in cards[kinds == UNKNOWN]:
            raise LineError(line, f"{quoted(words[0])} is not a type of row; they are N E L G")
        self.kinds += (kinds % len(ROW_KINDS)).tolist()
        rows, before = self.rows.place(cards.at(1)), len(self.row_lines)
        self.row_lines += cards.lines.tolist()
        for k in np.flatnonzero(rows != np.arange(before, len(self.row_lines))):
            cause = f"a duplicate row {quoted(list(self.rows)[rows[k]])}"
            first = self.row_lines[rows[k]]
            raise LineError(int(cards.lines[k]), f"{cause}; the first is on line {first}")

    def _read_columns(self, cards: Cards) -> None:
        integer = np.full(len(cards), self.among_integers)
        rows = cards.look_up(np.minimum(cards.counts - 1, 1), self.rows)
        is_marker = np.zeros(len(cards), bool)
        for k in np.flatnonzero(rows == UNKNOWN):
            if not self._read_marker(*next(iter(cards[k : k + 1]))):
                break
            is_marker[k], integer[k:] = True, self.among_integers
        cards, integer, first_rows = cards[~is_marker], integer[~is_marker], rows[~is_marker]
        cards.expect((3, 5), "a column, then one or two pairs of a row and a value")

        columns = self.columns.place(cards.at(0))
        pairs, owners = cards.pairs(1)
        rows = first_rows[owners]
        left = (rows == UNKNOWN) | (np.diff(owners, prepend=-1) == 0)
        rows[left] = pairs[left].indices(0, self.rows, "row")
        self.matrix.add(rows, columns[owners], pairs.numbers(1), pairs.lines)
        self._note_integers(columns[integer], cards.lines[integer], "a MARKER line")
        self.marked.append(columns[integer])

    def _columns_at(self, cards: Cards, position: int | Array) -> Array:
        before, columns = len(self.columns), self.columns.place(cards.at(position))
        new = columns >= before
        self.undeclared |= zip(
            columns[new][::-1].tolist(), cards.lines[new][::-1].tolist(), strict=True
        )
        return columns

    def _check_undeclared(self, Q: Entries, names: list[str]) -> None:
        """Writers leave out of COLUMNS those that only Q or BOUNDS has. It may also be a slip."""
        in_Q = set(Q.rows.tolist()) if self.undeclared else set()
        squared = set(Q.rows[Q.rows == Q.columns].tolist()) if self.undeclared else set()
        found = sorted((line, column) for column, line in self.undeclared.items())
        for line, column in found:
            if column in in_Q and column not in squared:
                raise LineError(line, f"there is no column named {names[column]!r}")
        for line, column in found[:1]:
            fate = (
                "as Q has its square, it is added" if column in squared else "it is added, unused"
            )
            cause = f"{names[column]!r} is not in COLUMNS; {fate}"
            self.warn(line, cause + and_more(len(found)))

    def _read_marker(self, words: list[bytes], line: int) -> bool:
        bare = [word.strip(b"'\"").upper() for word in words[-2:]]
        if len(words) < 2 or bare[0] != b"MARKER" or lexer.is_number(words[-1]):
            return False
        if bare[1] in (b"SOSORG", b"SOSEND"):
            _refuse(f"the marker {quoted(words[-1])} gives a special ordered set", line)
        if bare[1] not in (b"INTORG", b"INTEND"):
            lexer.refuse_form(words[-1:], line, "'INTORG' or 'INTEND' after 'MARKER'")
        self.among_integers = bare[1] == b"INTORG"
        return True

    def _note_integers(self, columns: Array, lines: Array, reason: str) -> None:
        if len(columns) and not self.relax:
            raise LineError(
                int(lines[0]),
                f"{reason} makes {quoted(list(self.columns)[columns[0]])} an integer, and opdsl "
                "solves continuous problems; to drop integrality use --relax (relax=True)",
            )

    def _read_sides(self, keyword: str, cards: Cards) -> None:
        cards.expect((2, 3, 4, 5), "perhaps a set's name, then one or two rows with their values")
        short = cards[cards.counts == 2]
        named = (short.look_up(0, self.rows) == UNKNOWN) & (short.look_up(1, self.rows) != UNKNOWN)
        for words, line in short[named]:
            lexer.refuse_form(words, line, "a value after the row")
        cards = cards[self._first_set(keyword)(cards, 0, cards.counts % 2 == 1)]
        pairs, _ = cards.pairs(cards.counts % 2)
        rows, values = pairs.indices(0, self.rows, "row"), pairs.numbers(1, finite=False)
        (self.rhs if keyword == "RHS" else self.ranges).add(rows, 0 * rows, values, pairs.lines)
        if keyword == "RANGES":
            widths = zip(rows.tolist(), pairs.at(1).tolist(), strict=True)
            self.long_ranges |= {row: word for row, word in widths if len(word) > LONG_RANGE}

    def _first_set(self, keyword: str) -> Callable[[Cards, int, Array], Array]:
        """A section may hold several named sets, of which the first counts."""

        def in_first_set(cards: Cards, position: int, named: Array) -> Array:
            used, names = ~named, cards[named][:1].at(position).tolist()
            if names:
                first = self.sets.setdefault(keyword, names[0])
                used[named] = cards[named].look_up(position, Names([first])) == 0
            if not used.all() and keyword not in self.other_sets:
                self.other_sets.add(keyword)
                words, line = next(iter(cards[~used]))
                self.warn(
                    line,
                    f"only the first set of {keyword} is used, {quoted(first)}; "
                    f"{quoted(words[position])} and any others are ignored",
                )
            return used

        return in_first_set

    def _objective(self) -> int:
        if self.wanted_objective is None:
            return self.kinds.index(FREE) if FREE in self.kinds else UNKNOWN
        name, line = self.wanted_objective
        if name not in self.rows or self.kinds[self.rows[name]] != FREE:
            raise LineError(line, f"OBJNAME is {quoted(name)}, but no row of type N has that name")
        return self.rows[name]

    def _finish(self, last_line: int) -> MpsFile:
        if not self.columns:
            raise LineError(last_line, "the model has no columns")
        row_names, column_names = decoded(self.rows), decoded(self.columns)
        kinds, objective = np.array(self.kinds, np.int64), self._objective()
        kept = kinds != FREE
        places = np.cumsum(kept) - kept

        entries, lines = self.matrix.distinct(
            lambda row, column: f"entry for {column_names[column]!r} in row {row_names[row]!r}"
        )
        c = np.zeros(len(column_names))
        costs = entries.take(entries.rows == objective)
        c[costs.columns] = costs.values
        in_matrix = kept[entries.rows] & (entries.values != 0)
        entries = entries.take(in_matrix)

        rhs, rhs_lines = self._by_row(self.rhs, 0.0, "right-hand side", row_names)
        ranges, range_lines = self._by_row(self.ranges, np.nan, "range", row_names)
        constant = 0.0 if objective == UNKNOWN else 0.0 - rhs[objective]
        if np.isinf(constant):
            raise LineError(int(rhs_lines[objective]), "the objective's constant is infinite")
        if constant and _GLPK.match(self.source.head):
            constant = -constant
            self.warn(
                rhs_lines[objective],
                f"the objective's constant is taken as {constant:g}, as GLPK, which wrote the "
                "file, means it; other programs give it the other sign",
            )
        rhs, ranges = lexer.as_bounds(rhs), lexer.as_bounds(ranges)
        row_lower, row_upper = row_limits(kinds, rhs, ranges)
        self._add_long_ranges(rhs, row_lower, row_upper)
        for k in np.flatnonzero(kept & leaves_no_value(row_lower, row_upper)):
            cause = f"row {row_names[k]!r} cannot be met: its right-hand side is {rhs[k]}"
            raise LineError(int(rhs_lines[k]), cause)
        for k in np.flatnonzero(~kept & (range_lines > 0))[:1]:
            self.warn(range_lines[k], f"{row_names[k]!r} is of type N, so its range is ignored")

        both_triangles = self.quadratic_header.keyword == "QMATRIX"
        Q = symmetric_entries(self.quadratic, both_triangles, column_names, self.warn)
        self._check_undeclared(Q, column_names)
        for declared in self.bounds.integers:
            self._note_integers(*declared)
        marked = np.concatenate(self.marked)
        lower, upper = self.bounds.apply(marked, self.warn)
        if self.maximize is None and _PULP_MAXIMUM.match(self.source.head):
            self.maximize = True
            self.warn(1, "the objective is maximised, as this comment says; there is no OBJSENSE")
        idle = [k for k in np.flatnonzero(~kept).tolist() if k != objective]
        model = ParsedProgram(
            c=c,
            A=Entries(places[entries.rows], entries.columns, entries.values),
            Q=Q,
            row_lower=row_lower[kept],
            row_upper=row_upper[kept],
            lower=lower,
            upper=upper,
            row_names=[row_names[k] for k in np.flatnonzero(kept).tolist()],
            column_names=column_names,
            constant=float(constant),
            maximize=bool(self.maximize),
            name=self.name,
            objective_name="" if objective == UNKNOWN else row_names[objective],
            integers=len(set(marked.tolist()).union(*(c for c, _, _ in self.bounds.integers))),
            warnings=self.warnings,
            notes=[
                f"the row {row_names[k]!r} has no bounds and is left out{and_more(len(idle))}"
                for k in idle[:1]
            ],
        )
        return MpsFile(
            model,
            self.rows,
            self.columns,
            objective,
            places,
            kinds,
            rhs,
            ranges,
            self.sets,
            lines[in_matrix],
            self.quadratic_header.line,
        )

    def _by_row(
        self, gathered: Gathered, default: float, what: str, names: list[str]
    ) -> tuple[Array, Array]:
        """Each row's value, and the line that gave it, or 0."""
        entries, lines = gathered.distinct(lambda row, _: f"{what} for {names[row]!r}")
        values, given_on = np.full(len(names), default), np.zeros(len(names), np.int64)
        values[entries.rows], given_on[entries.rows] = entries.values, lines
        return values, given_on

    def _add_long_ranges(self, rhs: Array, lower: Array, upper: Array) -> None:
        """No float64 is the distance between some pairs of bounds, so we write more digits."""
        for row, word in self.long_ranges.items():
            if np.isfinite([lower[row], upper[row]]).all() and re.fullmatch(rb"[\d.]{,1100}", word):
                base, width = Fraction(rhs[row]), Fraction(word.decode())
                if lower[row] < rhs[row]:
                    lower[row] = base - width
                elif upper[row] > rhs[row]:
                    upper[row] = base + width


def _refuse_section(header: Header) -> None:
    named = " ".join([header.keyword, *map(quoted, header.words[:1])])
    _refuse(f"the section {named} gives {_REFUSED[header.keyword]}", header.line)


def _refuse(cause: str, line: int) -> None:
    raise LineError(line, f"{cause}, which opdsl does not read from MPS")
