"""The time file of an SMPS model: the period of each row and column of the core."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.formats.common.parsed_program import FREE
from opdsl.problems.formats.common.scanning import LineError
from opdsl.problems.formats.common.source import Source
from opdsl.problems.formats.common.words import UNKNOWN, Names
from opdsl.problems.formats.mps import lines as lexer
from opdsl.problems.formats.mps.lines import Cards, Section, quoted
from opdsl.problems.formats.mps.reader import MpsFile

_KEYWORDS = {"TIME": lexer.TITLE, "NAME": lexer.TITLE, "PERIODS": 2}
_KEYWORDS |= dict.fromkeys(("ROWS", "COLUMNS", "ENDATA"), 0)


class Periods(NamedTuple):
    numbers: Names
    of_rows: Array  # the model's, so without those of type N
    of_columns: Array

    def name(self, period: int) -> str:
        return quoted(list(self.numbers)[period])


def read_time(source: Source, core: MpsFile) -> Periods:
    return lexer.parse(source, lambda sections: _read(sections, core), _KEYWORDS)


def _read(sections: Iterator[Section], core: MpsFile) -> Periods:
    numbers = Names()
    starts: list[tuple[int, int, int]] = []  # each period's first column and row, and its line
    rows, columns = np.full(len(core.rows), UNKNOWN), np.full(len(core.columns), UNKNOWN)
    for header, cards in sections:
        if header.keyword == "ENDATA":
            break
        if not header.keyword:
            raise LineError(header.line, lexer.NO_END)
        if cards is None:
            continue
        if header.keyword == "ROWS":
            _assign(cards, core.rows, "row", numbers, rows)
        elif header.keyword == "COLUMNS":
            _assign(cards, core.columns, "column", numbers, columns)
        elif header.keyword == "PERIODS":
            _add_periods(cards, core, numbers, starts)
        else:
            lexer.refuse_form(*next(iter(cards)), "the section PERIODS")
    if not numbers:
        raise LineError(header.line, "no period is given")
    if starts:
        implied = _implied(starts, core)
        rows, columns = (
            np.where(listed == UNKNOWN, own, listed)
            for listed, own in zip((rows, columns), implied, strict=True)
        )
    rows = rows[core.kinds != FREE]
    for kind, periods, names in (
        ("row", rows, core.model.row_names),
        ("column", columns, core.model.column_names),
    ):
        for k in np.flatnonzero(periods == UNKNOWN):
            raise LineError(header.line, f"the {kind} {names[k]!r} is given no period")
    return Periods(numbers, rows, columns)


def _add_periods(
    cards: Cards, core: MpsFile, numbers: Names, starts: list[tuple[int, int, int]]
) -> None:
    if starts or (not numbers and cards.counts[0] > 1):
        cards.expect((3,), "a period's first column, its first row and its name")
        columns = cards.indices(0, core.columns, "column of the core").tolist()
        rows = cards.indices(1, core.rows, "row of the core").tolist()
        starts += zip(columns, rows, cards.lines.tolist(), strict=True)
    else:
        cards.expect((1,), "the name of a period")
    for words, line in cards:
        if words[-1] in numbers:
            raise LineError(line, f"a duplicate period {quoted(words[-1])}")
        numbers.add(words[-1:])


def _assign(cards: Cards, index: Names, kind: str, numbers: Names, periods: Array) -> None:
    cards.expect((2,), f"a {kind} and its period")
    places = cards.indices(0, index, f"{kind} of the core")
    for k, period in enumerate(cards.indices(1, numbers, "period")):
        if periods[places[k]] not in (UNKNOWN, period):
            name = quoted(cards.at(0).tolist()[k])
            raise LineError(int(cards.lines[k]), f"the {kind} {name} is given a second period")
        periods[places[k]] = period


def _implied(starts: list[tuple[int, int, int]], core: MpsFile) -> tuple[Array, Array]:
    """A period reaches up to the next one's start. One without rows may name the objective."""
    columns, rows, lines = map(list, zip(*starts, strict=True))
    rows = [*rows, len(core.rows)]
    for k in reversed(range(1, len(starts))):
        if rows[k] == core.objective <= rows[k - 1]:
            rows[k] = rows[k + 1]
    if rows[0] == core.objective:
        rows[0] = 0
    for k in range(1, len(starts)):
        if columns[k] <= columns[k - 1] or rows[k] < rows[k - 1]:
            kind = "row" if rows[k] < rows[k - 1] else "column"
            raise LineError(
                lines[k],
                f"this period's first {kind} does not follow that of the period before in the "
                "core; sort the core by period, or list each row and column (PERIODS EXPLICIT)",
            )
    return (
        np.searchsorted(rows[1:-1], np.arange(len(core.rows)), "right"),
        np.searchsorted(columns[1:], np.arange(len(core.columns)), "right"),
    )
