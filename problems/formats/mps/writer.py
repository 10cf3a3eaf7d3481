"""Writing MPS and QPS files.

Every field starts in its column of the fixed layout if it can, with one entry a line, so that a
file is in both layouts at once unless a name or a number is too long.
"""

import re
from collections.abc import Iterable, Iterator
from decimal import Context, Decimal
from fractions import Fraction
from itertools import count, islice
from typing import IO

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.formats.common.parsed_program import Entries, ParsedProgram
from opdsl.problems.formats.mps.lines import INFINITE
from opdsl.problems.formats.mps.reader import LONG_RANGE

_NAME_WIDTH, _NUMBER_WIDTH = 8, 12
_LINES_AT_ONCE = 2**14
_NO_BOUND = 1e30


def write_mps(file: IO[bytes], model: ParsedProgram, fixed: bool) -> list[str]:
    """With `fixed`, nothing overflows its field. The result tells what could not be kept."""
    writer = _Writer(model, fixed)
    lines = writer.lines()
    while batch := list(islice(lines, _LINES_AT_ONCE)):
        file.write("".join(batch).encode())
    return list(writer.losses())


class _Writer:
    def __init__(self, model: ParsedProgram, fixed: bool) -> None:
        self.model, self.fixed = model, fixed
        self.renamed: list[tuple[str, str]] = []
        self.rounded = self.made_infinite = 0
        # A space in a name can be told from one between fields only if all keep their columns.
        spaces = fixed or all(map(_fits, model.row_names + model.column_names))
        self.columns = self._usable(model.column_names, "C", spaces)
        self.rows = self._usable(model.row_names, "R", spaces)
        taken, own = set(self.rows), model.objective_name
        usable = own not in taken and _is_word(own) and (_fits(own) or not spaces)
        self.objective = own if usable else _unused("OBJ", taken)

    def losses(self) -> Iterator[str]:
        if self.renamed:
            (old, new), layout = self.renamed[0], "fixed MPS" if self.fixed else "MPS"
            yield (
                f"names that {layout} cannot hold were changed ({len(self.renamed)}), "
                f"such as {old!r} to {new!r}"
            )
        if self.rounded:
            yield f"numbers were rounded to fit the 12 characters of fixed MPS ({self.rounded})"
        if self.made_infinite:
            yield f"bounds or ranges of 1e20 or more read as infinite ({self.made_infinite})"

    def lines(self) -> Iterator[str]:
        model, m = self.model, len(self.rows)
        rows = [_padded(name) for name in [*self.rows, self.objective]]
        columns = [_padded(name) for name in self.columns]
        yield f"NAME          {model.name if _is_word(model.name) else 'MODEL'}\n"
        if model.maximize:
            yield "OBJSENSE\n    MAX\n"

        kinds, rhs, ranges = self._row_forms()
        yield f"ROWS\n N  {self.objective}\n"
        yield from (f" {kind}  {name}\n" for kind, name in zip(kinds, self.rows, strict=True))

        # A column exists by its entries, so an empty one gets a cost of zero.
        costly = np.flatnonzero((model.c != 0) | ~np.isin(range(len(columns)), model.A.columns))
        costs = Entries(np.full(len(costly), m), costly, model.c[costly])
        yield "COLUMNS\n"
        entries = Entries(*map(np.concatenate, zip(costs, model.A, strict=True)))
        yield from self._entry_lines(entries, rows, columns)

        yield "RHS\n"
        for i, value in enumerate([*rhs, -model.constant]):
            if value:
                yield f"    RHS       {rows[i]}  {self._number(value)}\n"
        yield from _section(
            "RANGES", (f"    RNG       {rows[i]}  {r}\n" for i, r in ranges.items())
        )
        yield from _section("BOUNDS", self._bound_lines(columns))
        triangle = model.Q.take(model.Q.rows >= model.Q.columns)
        yield from _section("QUADOBJ", self._entry_lines(triangle, columns, columns))
        yield "ENDATA\n"

    def _entry_lines(self, entries: Entries, rows: list[str], columns: list[str]) -> Iterator[str]:
        entries = entries.take(np.argsort(entries.columns, kind="stable"))
        for start in range(0, len(entries.values), _LINES_AT_ONCE):
            batch = entries.take(slice(start, start + _LINES_AT_ONCE))
            for i, j, value in zip(*(part.tolist() for part in batch), strict=True):
                yield f"    {columns[j]}  {rows[i]}  {self._number(value)}\n"

    def _row_forms(self) -> tuple[list[str], list[float], dict[int, str]]:
        """Each row's type and right-hand side, and the ranges of those that have one."""
        kinds, rhs, ranges = [], [], {}
        for i, (low, high) in enumerate(self._pairs(self.model.row_lower, self.model.row_upper)):
            # From the smaller bound, a range reaches the larger with the least rounding.
            rises = abs(low) <= abs(high)
            kinds.append("E" if low == high else "G" if rises else "L")
            # A row of type N would be dropped by most readers.
            rhs.append(-_NO_BOUND if rises and low == -np.inf else low if rises else high)
            if -np.inf < low < high < np.inf:
                ranges[i] = self._range(low, high) if rises else self._range(-high, -low)
                self.made_infinite += high - low >= INFINITE
        return kinds, rhs, ranges

    def _range(self, low: float, high: float) -> str:
        """The shortest width that, added to `low`, gives `high` again."""
        width = high - low
        if width >= INFINITE:
            return self._number(_NO_BOUND)
        rounded = (float(f"{width:.{digits}g}") for digits in (12, 15, 16, 17))
        if (found := next((r for r in rounded if low + r == high), None)) or self.fixed:
            self.rounded += not found and len(_shortest(width)) <= _NUMBER_WIDTH
            return self._number(found or width)
        exact = Context(prec=1100).subtract(Decimal(high), Decimal(low))
        texts = (f"{exact:.{decimals}f}" for decimals in count(1))
        long = (text for text in texts if len(text) > LONG_RANGE)
        return next(text for text in long if float(Fraction(low) + Fraction(text)) == high)

    def _bound_lines(self, columns: list[str]) -> Iterator[str]:
        bounds = self._pairs(self.model.lower, self.model.upper)
        for name, (low, high) in zip(columns, bounds, strict=True):
            if low == high:
                yield f" FX BND       {name}  {self._number(low)}\n"
                continue
            if low == -np.inf:
                yield f" {'FR' if high == np.inf else 'MI'} BND       {name.rstrip()}\n"
            elif low:
                yield f" LO BND       {name}  {self._number(low)}\n"
            if high < np.inf:
                yield f" UP BND       {name}  {self._number(high)}\n"

    def _pairs(self, lower: Array, upper: Array) -> Iterator[tuple[float, float]]:
        sizes = np.abs([lower, upper])
        self.made_infinite += int(np.sum((sizes >= INFINITE) & (sizes < np.inf)))
        return zip(lower.tolist(), upper.tolist(), strict=True)

    def _number(self, value: float) -> str:
        text = repr(value).removesuffix(".0")
        if not self.fixed or len(text) <= _NUMBER_WIDTH:
            return text
        tries = (_shortest(float(f"{value:.{digits}g}")) for digits in range(_NUMBER_WIDTH, 0, -1))
        text = next(text for text in tries if len(text) <= _NUMBER_WIDTH and "inf" not in text)
        self.rounded += float(text) != value
        return text

    def _usable(self, names: list[str], prefix: str, spaces: bool) -> list[str]:
        """Distinct names that read back as they are written."""
        usable, taken, used = [], set(names), set()
        for k, name in enumerate(names):
            new = name
            if self.fixed and not _fits(name):
                new = f"{prefix}{k + 1}"
            elif not _is_word(name.replace(" ", "_") if spaces else name):
                new = "".join(c if c.isprintable() and c != " " else "_" for c in name).lstrip("*")
            if new != name or name in used or not name:
                if not new or new in taken:
                    new = _unused(f"{prefix}{k + 1}", taken)
                self.renamed.append((name, new))
                taken.add(new)
            used.add(new)
            usable.append(new)
        return usable


def _section(header: str, lines: Iterable[str]) -> Iterator[str]:
    for k, line in enumerate(lines):
        yield line if k else f"{header}\n{line}"


def _shortest(value: float) -> str:
    """Without the characters that a number can spare."""
    sign, digits, exponent = Decimal(repr(value)).normalize().as_tuple()
    plain = re.sub(r"^(-?)0\.", r"\1.", repr(value).removesuffix(".0"))
    if not isinstance(exponent, int):
        return plain
    return min(plain, f"{'-' * sign}{''.join(map(str, digits))}e{exponent}", key=len)


def _is_word(name: str) -> bool:
    return name not in ("", "*") and name.isprintable() and " " not in name


def _fits(name: str) -> bool:
    return len(name) <= _NAME_WIDTH and name.isascii() and name == name.strip()


def _padded(name: str) -> str:
    return name.ljust(_NAME_WIDTH)


def _unused(name: str, taken: set[str]) -> str:
    others = (f"{name[0]}{k}" for k in count(len(taken) + 1))
    return name if name not in taken else next(other for other in others if other not in taken)
