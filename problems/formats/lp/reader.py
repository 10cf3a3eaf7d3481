"""Reading the LP format, as CPLEX defines it and Gurobi, HiGHS, Pyomo, PuLP and linopy write it."""

import math
import re
from array import array
from typing import Any

import numpy as np

from opdsl.problems.formats.common.parsed_program import Entries, ParsedProgram, leaves_no_value
from opdsl.problems.formats.common.scanning import LineError
from opdsl.problems.formats.common.source import Source
from opdsl.problems.formats.lp import syntax
from opdsl.problems.formats.lp.sections import Section, Text
from opdsl.problems.formats.mps.lines import INFINITE, decoded, quoted

_REFUSED = {
    "semicontinuous": "semi-continuous variables",
    "sos": "special ordered sets",
    "cuts": "cuts for an integer program",
    "general_constraints": "general constraints",
    "piecewise": "piecewise linear functions",
    "scenarios": "scenarios",
}


def read_lp(source: Source, relax: bool) -> ParsedProgram:
    """With `relax`, integer columns are read as continuous. One rank."""
    try:
        return _Reader(source, relax).read()
    except LineError as fault:
        raise source.error(fault.cause, fault.line) from None


class _Columns(dict[bytes, int]):
    """Numbers the variables in the order in which they first occur."""

    def __missing__(self, name: bytes) -> int:
        self[name] = len(self)
        return len(self) - 1


class _Reader:
    """Row 0 is the objective. A method that reads takes a position and gives the next one."""

    def __init__(self, source: Source, relax: bool) -> None:
        self.source, self.relax, self.text = source, relax, Text(source)
        self.dialect = syntax.Dialect(source.head[:1000].encode(errors="replace"))
        self.stop = 0  # of the section that is being read
        self.columns, self.warnings = _Columns(), list[str]()
        self.row_names, self.row_places = list[bytes](), array("q")
        self.row_limits = array("d")
        self.starts, self.indices, self.values = array("q"), array("q"), array("d")
        self.products: list[tuple[int, int, float]] = []  # of the objective
        self.constant = 0.0  # of the row that is being read
        self.limits: tuple[dict[int, float], dict[int, float]] = {}, {}
        self.bounded_at: dict[int, int] = {}
        self.integers: set[int] = set()
        self.binaries: set[int] = set()

    def read(self) -> ParsedProgram:
        maximize, constant = False, 0.0
        for section in self.text.sections(self.columns):
            kind, at, self.stop = section
            if kind in ("min", "max"):
                self._read_objective(at)
                maximize, constant = kind == "max", self.constant
            elif kind in ("rows", "bounds"):
                while not self._match(syntax.BLANK, at):
                    at = self._read_row(at) if kind == "rows" else self._read_bound(at)
            elif kind in ("integers", "binaries"):
                self._read_integers(section)
            elif self._match(syntax.BLANK, at):  # writers list empty sections
                continue
            elif kind == "end":
                self._warn(at, "what follows End is ignored")
            else:
                raise self.text.error(at, f"opdsl does not solve programs with {_REFUSED[kind]}")
        return self._model(maximize, constant)

    def _match(self, pattern: re.Pattern[bytes], at: int) -> re.Match[bytes] | None:
        return pattern.match(self.text.bytes, at, self.stop)

    def _warn(self, at: int, cause: str) -> None:
        self.warnings.append(str(self.source.error(cause, self.text.error(at, "").line)))

    def _begin_row(self, at: int) -> int:
        label = self._match(syntax.LABEL, at)
        self.row_names.append(label[1] if label else b"")
        self.row_places.append(at)
        self.starts.append(len(self.indices))
        self.constant = 0.0
        return label.end() if label else at

    def _read_objective(self, at: int) -> None:
        if self._match(re.compile(rb"(?i)\s*+multi-objectives"), at):
            raise self.text.error(at, "opdsl does not solve programs with several objectives")
        if not self._match(syntax.BLANK, at := self._read_sum(self._begin_row(at))):
            raise self.text.expected(at, "a term with its sign, or Subject To")

    def _read_sum(self, at: int) -> int:
        text, stop, match, first = self.text.bytes, self.stop, self.dialect.term.match, at
        columns, add_index, add_value = self.columns, self.indices.append, self.values.append
        while True:
            term: Any = match(text, at, stop)
            signs, number, name, bracket = term.groups()
            if not signs and (at > first or not (number or name or bracket)):
                return at
            value = float(number) if number else 1.0
            if signs.count(b"-") & 1:
                value = -value
            at = term.end()
            if name:
                add_index(columns[name])
                add_value(value)
            elif bracket:
                at = self._read_products(at, value)
            elif number and not self.dialect.is_gurobis:
                self.constant += value
            else:
                raise self.text.expected(term.start(), "a variable whose name is no number")

    def _read_products(self, at: int, factor: float) -> int:
        """What stands in square brackets."""
        first, found = at, list[tuple[int, int, float]]()
        while not (closing := self._match(syntax.CLOSING, at)):
            product = self._match(self.dialect.product, at)
            if product is None or (found and not product[1]):
                raise self.text.expected(at, "a term like + 2 x * y or + x^2, or ]")
            signs, number, one, other = product.groups()
            value = _signed(signs, number or b"1")
            found.append((self.columns[one], self.columns[other or one], value))
            at = product.end()
        if found and len(self.row_names) > 1:
            raise self.text.error(first, "opdsl does not read quadratic constraints from LP files")
        if found and not closing[1]:
            self._warn(at, "the brackets are not followed by / 2, so their terms are not halved")
        if (divisor := float(closing[1] or 1)) == 0:
            raise self.text.error(at, "the brackets are divided by zero")
        self.products += [(i, j, value * factor / divisor) for i, j, value in found]
        return closing.end()

    def _read_row(self, at: int) -> int:
        at, limits = self._begin_row(at), [-math.inf, math.inf]
        left = self._match(syntax.LEFT, at)
        if left and self._match(syntax.LAST_VALUE, left.end()):  # in `0 >= -5`, the row is the 0
            left = None
        at = self._read_sum(left.end() if left else at)
        right = self._match(syntax.RIGHT, at)
        if not (left or right):
            raise self.text.expected(at, "a term with its sign, or <=, >= or = and a number")
        for side, value in self._sides(left, right).items():
            limits[side] = value - self.constant
        self.row_limits.extend(limits)
        if not self._match(syntax.END_OF_ROW, at := right.end() if right else at):
            if self._match(re.compile(rb"\s*+->"), at):
                raise self.text.error(
                    at, "opdsl does not solve programs with indicator constraints"
                )
            raise self.text.expected(
                at, "a new line after the right-hand side, which is one number"
            )
        return at

    def _read_bound(self, at: int) -> int:
        left = self._match(syntax.LEFT, at)
        variable = self._match(self.dialect.bounded, left.end() if left else at)
        right = variable and self._match(syntax.RIGHT, variable.end())
        if not variable or bool(variable[2]) == bool(left or right):
            raise self.text.expected(at, "a bound like x >= 1, 0 <= x <= 5 or x free")
        column = self.columns[variable[1]]
        sides = {0: -math.inf, 1: math.inf} if variable[2] else self._sides(left, right)
        for side, value in sides.items():
            self.limits[side][column] = value
        self.bounded_at[column] = at
        return (right or variable).end()

    def _sides(self, left: Any, right: Any) -> dict[int, float]:
        """The lower (0) and upper (1) limits in `left` something `right`."""
        sides: dict[int, float] = {}
        given = [(left[3], left[1], left[2], b"<")] if left else []
        for relation, signs, number, lower in given + ([(*right.groups(), b">")] if right else []):
            value = _signed(signs, number)
            own = (0, 1) if not relation.strip(b"=") else (int(lower not in relation),)
            if sides.keys() & own:
                raise self.text.error(right.start(), "the two relations must both be <= or >=")
            sides |= dict.fromkeys(own, value if abs(value) < INFINITE else value * math.inf)
        return sides

    def _read_integers(self, section: Section) -> None:
        for word in syntax.WORD.finditer(self.text.bytes, section.start, section.stop):
            if not self.dialect.name.fullmatch(word[0]):
                raise self.text.expected(word.start(), "the name of a variable")
            if not self.relax:
                raise self.text.error(
                    word.start(),
                    f"{quoted(word[0])} is an integer, and opdsl solves continuous problems; to "
                    "drop integrality use --relax (relax=True)",
                )
            own = self.binaries if section.kind == "binaries" else self.integers
            own.add(self.columns[word[0]])

    def _model(self, maximize: bool, constant: float) -> ParsedProgram:
        import scipy.sparse

        if not (n := len(self.columns)):
            raise self.text.error(len(self.text.bytes), "the model has no variables")
        starts = np.append(self.starts, len(self.indices))
        rows = scipy.sparse.csr_array(
            (np.array(self.values), np.array(self.indices), starts), (len(self.starts), n)
        )
        rows.sum_duplicates()
        for k in np.flatnonzero(~np.isfinite(rows.data)):
            at = self.row_places[int(np.searchsorted(rows.indptr, k, "right")) - 1]
            raise self.text.error(at, "a coefficient of this row is too large for a float64")
        i, j, values = np.array(self.products).reshape(-1, 3).T
        half = scipy.sparse.csr_array((values, (i.astype(np.int64), j.astype(np.int64))), (n, n))
        Q = Entries.of(half + half.T)
        if not (math.isfinite(constant) and np.isfinite(Q.values).all()):
            raise self.text.error(self.row_places[0], "a number here is too large for a float64")
        row_lower, row_upper = np.array(self.row_limits).reshape(-1, 2).T
        is_bad = leaves_no_value(row_lower, row_upper) | np.isnan(row_lower) | np.isnan(row_upper)
        for k in np.flatnonzero(is_bad):
            cause = f"no value of this row lies between {row_lower[k]} and {row_upper[k]}"
            raise self.text.error(self.row_places[k + 1], cause)
        lower, upper = self._bounds(n)
        objective_name, *names = decoded(self.row_names)
        return ParsedProgram(
            c=rows[[0]].toarray().ravel(),
            A=Entries.of(rows[1:]),
            Q=Q,
            row_lower=row_lower,
            row_upper=row_upper,
            lower=lower,
            upper=upper,
            row_names=[name or f"r{k}" for k, name in enumerate(names)],
            column_names=decoded(self.columns),
            constant=constant,
            maximize=maximize,
            name=decoded([self.text.title])[0],
            objective_name=objective_name,
            integers=len(self.integers | self.binaries),
            warnings=self.warnings,
        )

    def _bounds(self, n: int) -> tuple[Any, Any]:
        lower, upper, binaries = np.zeros(n), np.full(n, np.inf), sorted(self.binaries)
        for bounds, given in zip((lower, upper), self.limits, strict=True):
            bounds[list(given)] = list(given.values())
        lower[binaries], upper[binaries] = lower[binaries].clip(0), upper[binaries].clip(None, 1)
        for k in np.flatnonzero(leaves_no_value(lower, upper)).tolist():
            name = quoted(list(self.columns)[k])
            cause = f"no value of {name} lies between its bounds {lower[k]} and {upper[k]}"
            hint = "; the lower bound is 0 unless you give one, such as -inf"
            raise self.text.error(self.bounded_at[k], cause + hint * (k not in self.limits[0]))
        return lower, upper


def _signed(signs: bytes, number: bytes) -> float:
    return -float(number) if signs.count(b"-") & 1 else float(number)
