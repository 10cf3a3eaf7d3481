"""The numbers of an SMPS core that its stoch file makes random, and how its lines name them."""

import enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.formats.common.parsed_program import FREE
from opdsl.problems.formats.common.scanning import LineError
from opdsl.problems.formats.mps.bounds import EFFECTS, GIVEN, KEPT
from opdsl.problems.formats.mps.lines import INFINITE, is_number, number, quoted, refuse_form
from opdsl.problems.formats.mps.reader import MpsFile
from opdsl.problems.formats.smps.time import Periods

_BOUND_TYPES = (b"UP", b"LO", b"FX", b"FR", b"MI", b"PL")
_FORM = "a column or a set's name, then one or two rows with their values; or a bound"


class Kind(enum.IntEnum):
    COST, LOWER, UPPER, RHS, RANGE, CONSTANT, ENTRY = range(7)


class Datum(NamedTuple):
    """A row and a column of the model; one that the kind does not have is 0."""

    kind: Kind
    row: int
    column: int


class RandomData:
    """Numbers each datum as it is first met."""

    def __init__(self, core: MpsFile, periods: Periods) -> None:
        self.core, self.periods = core, periods
        self.data: list[Datum] = []
        self.stages: list[int] = []  # the period in which each is needed
        self._numbers: dict[Datum, int] = {}
        self._by_names: dict[tuple[bytes, bytes], int | None] = {}

    def is_bound(self, words: list[bytes]) -> bool:
        """A column too may be called UP; a row then follows."""
        if words[0].upper() not in EFFECTS or len(words) < 2:
            return False
        return words[0] not in self.core.columns or words[1] not in self.core.rows

    def read(self, words: list[bytes], line: int) -> list[tuple[int, float]]:
        """The data that a line sets, with their values."""
        if self.is_bound(words):
            return self._read_bound(words, line)
        if len(words) in (2, 4) and words[0] in self.core.rows and is_number(words[1]):
            words = [b"", *words]  # a right-hand side whose set has no name
        if len(words) not in (3, 5):
            refuse_form(words, line, _FORM)
        found = []
        for at in range(1, len(words), 2):
            if (names := (words[0], words[at])) not in self._by_names:
                self._by_names[names] = self._resolve(*names, line)
            if (k := self._by_names[names]) is not None:
                is_limit = self.data[k].kind in (Kind.RHS, Kind.RANGE)
                found.append((k, (_limit if is_limit else number)(words[at + 1], line)))
        return found

    def describe(self, k: int) -> str:
        kind, i, j = self.data[k]
        model = self.core.model
        if kind == Kind.CONSTANT:
            return "the objective's constant"
        if kind == Kind.ENTRY:
            return f"the entry for {model.column_names[j]!r} in row {model.row_names[i]!r}"
        what = ("cost", "lower bound", "upper bound", "right-hand side", "range")[kind]
        return (
            f"the {what} of {model.row_names[i] if kind >= Kind.RHS else model.column_names[j]!r}"
        )

    @cached_property
    def core_values(self) -> Array:
        """Of all data; ask only when the whole file has been read."""
        core, model = self.core, self.core.model
        kinds, rows, columns = np.array(self.data, np.int64).reshape(-1, 3).T
        values, kept = np.full(len(kinds), -model.constant), core.kinds != FREE
        for kind, source, places in (
            (Kind.COST, model.c, columns),
            (Kind.LOWER, model.lower, columns),
            (Kind.UPPER, model.upper, columns),
            (Kind.RHS, core.rhs[kept], rows),
            (Kind.RANGE, core.ranges[kept], rows),
        ):
            values[kinds == kind] = source[places[kinds == kind]]
        if (chosen := kinds == Kind.ENTRY).any():
            values[chosen] = model.A.to_scipy(model.shape)[rows[chosen], columns[chosen]]
        return values

    def _resolve(self, first: bytes, second: bytes, line: int) -> int | None:
        """None for a row that the model leaves out."""
        core = self.core
        kind = Kind.ENTRY if first in core.columns else self._set_named(first, line)
        if second not in core.rows:
            raise LineError(line, f"there is no row of the core named {quoted(second)}")
        declared, column = core.rows[second], core.columns.get(first, 0)
        if declared == core.objective and kind != Kind.RANGE:
            return self._number(Kind.COST if kind == Kind.ENTRY else Kind.CONSTANT, 0, column)
        if core.kinds[declared] == FREE:
            return None
        k = self._number(kind, int(core.places[declared]), column)
        if kind == Kind.ENTRY and self.periods.of_columns[column] > self.stages[k]:
            raise LineError(line, uses_later_stage(self.core, self.periods, *self.data[k][1:]))
        return k

    def _set_named(self, name: bytes, line: int) -> Kind:
        sets, name_in_capitals = self.core.sets, name.upper()
        for keyword, kind in (("RHS", Kind.RHS), ("RANGES", Kind.RANGE)):
            if keyword in sets and sets[keyword].upper() == name_in_capitals:
                return kind
        # Stoch files often have a usual name, whatever the core calls its set.
        if name_in_capitals.rstrip(b"0123456789") in (b"RHS", b"RIGHT") or not name:
            return Kind.RHS
        if name_in_capitals.rstrip(b"0123456789") in (b"RNG", b"RANGE", b"RANGES"):
            return Kind.RANGE
        raise LineError(line, f"the core has no column, right-hand side or range {quoted(name)}")

    def _read_bound(self, words: list[bytes], line: int) -> list[tuple[int, float]]:
        if (kind := words[0].upper()) not in _BOUND_TYPES:
            raise LineError(line, f"a bound of type {kind.decode()} cannot be random")
        effects = EFFECTS[kind]
        has_value = GIVEN in effects or len(words) == 4
        if len(words) - has_value not in (2, 3):
            refuse_form(words, line, "a bound's type, its set's name, a column and a value")
        if (name := words[-1 - has_value]) not in self.core.columns:
            raise LineError(line, f"there is no column of the core named {quoted(name)}")
        return [
            (
                self._number(side, 0, self.core.columns[name]),
                _limit(words[-1], line) if effect == GIVEN else float(effect),
            )
            for side, effect in zip((Kind.LOWER, Kind.UPPER), effects, strict=True)
            if effect != KEPT
        ]

    def _number(self, kind: Kind, row: int, column: int) -> int:
        if (datum := Datum(kind, row, column)) not in self._numbers:
            self._numbers[datum] = len(self.data)
            self.data.append(datum)
            if kind == Kind.CONSTANT:
                self.stages.append(len(self.periods.numbers) - 1)
            elif kind >= Kind.RHS:
                self.stages.append(int(self.periods.of_rows[row]))
            else:
                self.stages.append(int(self.periods.of_columns[column]))
        return self._numbers[datum]


def uses_later_stage(core: MpsFile, periods: Periods, row: int, column: int) -> str:
    return (
        f"the row {core.model.row_names[row]!r} of period {periods.name(periods.of_rows[row])} "
        f"uses {core.model.column_names[column]!r}, a column of the later period "
        f"{periods.name(periods.of_columns[column])}"
    )


def _limit(word: bytes, line: int) -> float:
    value = number(word, line, finite=False)
    return value if abs(value) < INFINITE else value * np.inf
