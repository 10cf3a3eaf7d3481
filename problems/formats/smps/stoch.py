"""Reading the stoch file of an SMPS model: independent blocks, or scenarios."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from opdsl.problems.formats.common.scanning import LineError
from opdsl.problems.formats.common.source import Source
from opdsl.problems.formats.mps import lines as lexer
from opdsl.problems.formats.mps.lines import Header, Section, is_number, number, quoted, refuse_form
from opdsl.problems.formats.mps.reader import MpsFile
from opdsl.problems.formats.smps.random_data import RandomData
from opdsl.problems.formats.smps.time import Periods

_READ = ("INDEP", "BLOCKS", "SCENARIOS")
_REFUSED = ("NODES", "DISTRIB", "SIMPLE", "ROBUST", "PLINQUAD", "CHANCE", "ICC")
_KEYWORDS = {"STOCH": lexer.TITLE, "NAME": lexer.TITLE, "ENDATA": 0}
_KEYWORDS |= dict.fromkeys(_READ + _REFUSED, 2)
_OPERATIONS = (b"REPLACE", b"ADD", b"MULTIPLY")
_CONTINUOUS = (b"UNIFORM", b"NORMAL", b"MVNORMAL", b"GAMMA", b"BETA", b"LOGNORM", b"LOGNORMAL")
# How far from 1 probabilities may sum: as they are printed, without a word, and at all.
_EXACT, _ROUNDED, _TOLERATED = 1e-6, 1e-3, 0.0101


@dataclass(eq=False)
class Outcome:
    """A scenario, or a realisation of a block. `values` are by the number of their datum."""

    probability: float
    line: int
    period: int  # in which it becomes known
    operation: bytes
    name: bytes
    parent: int = -1  # the scenario that it branches from; -1 is the core
    values: dict[int, float] = field(default_factory=dict)
    lines: list[int] = field(default_factory=list)  # of each value


class Stoch(NamedTuple):
    data: RandomData
    blocks: list[list[Outcome]]  # a variable of INDEP is a block too
    scenarios: list[Outcome]
    warnings: list[str]


def read_stoch(source: Source, core: MpsFile, periods: Periods) -> Stoch:
    return lexer.parse(source, lambda found: _Reader(source, core, periods).read(found), _KEYWORDS)


class _Reader:
    def __init__(self, source: Source, core: MpsFile, periods: Periods) -> None:
        self.source, self.periods, self.data = source, periods, RandomData(core, periods)
        self.blocks: dict[object, list[Outcome]] = {}
        self.scenarios: list[Outcome] = []
        self.scenario_numbers: dict[bytes, int] = {}
        self.current: Outcome | None = None
        self.operation = b"REPLACE"
        self.warnings: list[str] = []

    def read(self, sections: Iterator[Section]) -> Stoch:
        for header, cards in sections:
            if header.keyword in ("ENDATA", ""):
                break
            if cards is None:
                self._begin(header)
            elif header.keyword == "INDEP":
                for words, line in cards:
                    self._read_variable(words, line, header.line)
            elif header.keyword in _READ:
                for words, line in cards:
                    self._read_line(header.keyword, words, line)
            else:
                refuse_form(*next(iter(cards)), "the section INDEP, BLOCKS or SCENARIOS")
        if self.blocks and self.scenarios:
            line = max(self.scenarios[0].line, next(iter(self.blocks.values()))[0].line)
            raise LineError(line, "SCENARIOS cannot be combined with INDEP or BLOCKS")
        if not (header.keyword or self.blocks or self.scenarios):
            raise LineError(header.line, lexer.NO_END)
        self._check_probabilities(header)
        if not (header.keyword or self._looks_whole()):
            self.warnings.append(str(self.source.error(lexer.NO_END, header.line)))
        return Stoch(self.data, list(self.blocks.values()), self.scenarios, self.warnings)

    def _begin(self, header: Header) -> None:
        self.current, self.operation = None, b"REPLACE"
        if header.keyword in _REFUSED:
            cause = f"the section {header.keyword} is not supported; use {', '.join(_READ)}"
            raise LineError(header.line, cause)
        for word in map(bytes.upper, header.words if header.keyword in _READ else ()):
            if word in _OPERATIONS:
                self.operation = word
            elif word != b"DISCRETE" and not word.isdigit():  # some give the count
                nature = "is continuous" if word in _CONTINUOUS else "is not supported"
                cause = f"the distribution {quoted(word)} {nature}; sample it into a DISCRETE one"
                raise LineError(header.line, cause)

    def _read_variable(self, words: list[bytes], line: int, section: int) -> None:
        """A datum with its value, perhaps a period, and a probability."""
        if len(words) < 3:
            refuse_form(words, line, "a column, a row, a value, a period and a probability")
        # A period may be named by a number; the value then comes before it.
        longest = 6 if self.data.is_bound(words) else 5
        has_period = len(words) == longest or not is_number(words[-2])
        period = self._period(words[-2], line) if has_period else None
        if found := self.data.read(words[: -1 - has_period], line):
            if period is None:
                period = min(self.data.stages[k] for k, _ in found)
            outcome = self._outcome(words[-1], line, period, b"")
            self._add(outcome, found, line)
            again = 0 if self.operation == b"REPLACE" else section  # terms and factors accumulate
            self._add_to_block((again, *outcome.values), outcome)

    def _read_line(self, keyword: str, words: list[bytes], line: int) -> None:
        code = b"BL" if keyword == "BLOCKS" else b"SC"
        core = self.data.core
        is_entry = words[0] in core.columns and len(words) in (3, 5) and words[1] in core.rows
        if words[0].upper() == code and not is_entry:
            begin = self._begin_realisation if code == b"BL" else self._begin_scenario
            self.current = begin(words, line)
        elif self.current is None:
            refuse_form(words, line, f"a line that begins with {code.decode()}")
        else:
            self._add(self.current, self.data.read(words, line), line)

    def _begin_realisation(self, words: list[bytes], line: int) -> Outcome:
        if len(words) != 4:
            refuse_form(words, line, "BL, the block's name, its period and a probability")
        outcome = self._outcome(words[3], line, self._period(words[2], line), words[1])
        self._add_to_block((words[1], outcome.period), outcome)
        return outcome

    def _begin_scenario(self, words: list[bytes], line: int) -> Outcome:
        if len(words) != 5:
            refuse_form(words, line, "SC, a scenario, its parent, its probability and a period")
        _, name, parent, probability, period = words
        outcome = self._outcome(probability, line, self._period(period, line), name)
        if parent in self.scenario_numbers:
            outcome.parent = self.scenario_numbers[parent]
        elif parent.strip(b"'\"").upper() != b"ROOT":
            raise LineError(line, f"the parent {quoted(parent)} is no earlier scenario, nor ROOT")
        if name in self.scenario_numbers:
            first = self.scenarios[self.scenario_numbers[name]].line
            raise LineError(
                line, f"a duplicate scenario {quoted(name)}; the first is on line {first}"
            )
        self.scenario_numbers[name] = len(self.scenarios)
        self.scenarios.append(outcome)
        return outcome

    def _outcome(self, probability: bytes, line: int, period: int, name: bytes) -> Outcome:
        if not 0 <= (value := number(probability, line)) <= 1 + _ROUNDED:
            raise LineError(line, f"the probability {quoted(probability)} is not between 0 and 1")
        return Outcome(value, line, period, self.operation, name)

    def _period(self, name: bytes, line: int) -> int:
        if name not in self.periods.numbers:
            raise LineError(line, f"the time file has no period named {quoted(name)}")
        return self.periods.numbers[name]

    def _add(self, outcome: Outcome, found: list[tuple[int, float]], line: int) -> None:
        for k, value in found:
            if k not in outcome.values:
                outcome.values[k] = value
                outcome.lines.append(line)
            elif outcome.values[k] != value:
                first = outcome.lines[list(outcome.values).index(k)]
                cause = f"a duplicate value for {self.data.describe(k)}"
                raise LineError(line, f"{cause}; the first is on line {first}")

    def _add_to_block(self, key: object, outcome: Outcome) -> None:
        block = self.blocks.setdefault(key, [])
        block.append(outcome)
        if (block[0].period, block[0].operation) != (outcome.period, outcome.operation):
            cause = f"{self._name(outcome)} has another period or operation on line {block[0].line}"
            raise LineError(outcome.line, cause)

    def _name(self, outcome: Outcome) -> str:
        if outcome.name:
            return f"the block {quoted(outcome.name)}"
        return self.data.describe(next(iter(outcome.values)))

    def _check_probabilities(self, last: Header) -> None:
        for outcomes in filter(None, [*self.blocks.values(), self.scenarios]):
            total = math.fsum(outcome.probability for outcome in outcomes)
            if abs(total - 1) > _ROUNDED:
                name = "the scenarios" if self.scenarios else self._name(outcomes[0])
                cause = f"the probabilities of {name} sum to {total:.6g}, not 1"
                if abs(total - 1) > _TOLERATED:
                    hint = "" if last.keyword else f"; {lexer.NO_END}"
                    raise LineError(outcomes[0].line, cause + hint)
                cause += "; they are used as written"
                self.warnings.append(str(self.source.error(cause, outcomes[0].line)))

    def _looks_whole(self) -> bool:
        """Some published files lack ENDATA. Scenarios show by themselves that none is missing."""
        if not self.scenarios:
            return False
        *others, last = self.scenarios
        sizes = [len(other.values) for other in others if other.period == last.period]
        total = math.fsum(scenario.probability for scenario in self.scenarios)
        return abs(total - 1) <= _EXACT and len(last.values) >= max(sizes, default=math.inf)
