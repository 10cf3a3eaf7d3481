"""The BOUNDS section of an MPS file."""

from collections.abc import Callable

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.formats.common.parsed_program import leaves_no_value
from opdsl.problems.formats.common.scanning import LineError
from opdsl.problems.formats.common.words import UNKNOWN, Names
from opdsl.problems.formats.mps.lines import Cards, as_bounds, quoted, refuse_form

GIVEN, KEPT = "the line's value", "unchanged"

# What each type does to the lower and to the upper bound.
EFFECTS: dict[bytes, tuple[float | str, float | str]] = {
    b"UP": (KEPT, GIVEN),
    b"LO": (GIVEN, KEPT),
    b"FX": (GIVEN, GIVEN),
    b"FR": (-np.inf, np.inf),
    b"MI": (-np.inf, KEPT),
    b"PL": (KEPT, np.inf),
    b"BV": (0.0, 1.0),
    b"LI": (GIVEN, KEPT),
    b"UI": (KEPT, GIVEN),
}
_INTEGER = (b"BV", b"LI", b"UI")
_NOT_CONVEX = {b"SC": "semi-continuous", b"SI": "semi-integer"}
_FORM = "a bound's type, perhaps the set's name, a column and, if the type needs one, a value"


class Bounds:
    """Collects the lines, and then applies them in the file's order."""

    def __init__(self, columns: Names, columns_at: Callable[[Cards, Array], Array]) -> None:
        self._columns, self._columns_at = columns, columns_at
        # For each side: columns, values, lines, and the position of the type in EFFECTS.
        self._sides: tuple[list[Array], list[Array]] = [], []
        self.integers: list[tuple[Array, Array, str]] = []  # columns, lines, and the type

    def read(self, cards: Cards, in_first_set: Callable[[Cards, int, Array], Array]) -> None:
        cards.expect((2, 3, 4), _FORM)
        codes = (types := Names()).place(cards.at(0))
        named = np.zeros(len(cards), bool)
        for word, code in types.items():
            named[codes == code] = self._has_set_name(word.upper(), cards[codes == code])
        used = in_first_set(cards, 1, named)
        for word, code in types.items():
            chosen = used & (codes == code)
            self._add(word.upper(), cards[chosen], 1 + named[chosen])

    def _has_set_name(self, kind: bytes, cards: Cards) -> Array:
        words, line = next(iter(cards[:1]))
        if kind in _NOT_CONVEX:
            name = next((word for word in words[2:0:-1] if word in self._columns), words[1])
            cause = f"{kind.decode()} makes {quoted(name)} {_NOT_CONVEX[kind]}"
            raise LineError(line, f"{cause}, which opdsl does not solve")
        if kind not in EFFECTS:
            choices = b" ".join(EFFECTS).decode()
            raise LineError(line, f"{quoted(words[0])} is not a type of bound; they are {choices}")
        known = cards.look_up(1, self._columns) != UNKNOWN
        last_known = cards.look_up(cards.counts - 1, self._columns) != UNKNOWN
        if GIVEN not in EFFECTS[kind]:  # a value may follow all the same
            return np.asarray(np.where(cards.counts == 3, last_known | ~known, cards.counts == 4))
        for words, line in cards[(cards.counts == 2) | ((cards.counts == 3) & last_known & ~known)]:
            refuse_form(words, line, f"a column and a value after {kind.decode()}")
        return np.asarray(cards.counts == 4)

    def _add(self, kind: bytes, cards: Cards, position: Array) -> None:
        columns = self._columns_at(cards, position)
        if kind in _INTEGER:
            self.integers.append((columns, cards.lines, f"a bound of type {kind.decode()}"))
        for side, effect in zip(self._sides, EFFECTS[kind], strict=True):
            if effect != KEPT:
                value = as_bounds(cards.numbers(position + 1, False)) if effect == GIVEN else effect
                fields = columns, value, cards.lines, list(EFFECTS).index(kind)
                side.append(np.array(np.broadcast_arrays(*fields), np.float64))

    def apply(self, marked: Array, warn: Callable[[int, str], None]) -> tuple[Array, Array]:
        """The lower and upper bounds. `marked` are the columns between integer markers."""
        lower, lower_lines = self._side(0, 0.0, warn)
        upper, upper_lines = self._side(1, np.inf, warn)
        lines = np.maximum(lower_lines, upper_lines)
        upper[marked[lines[marked] == 0]] = 1.0
        if len(negative := np.flatnonzero((upper < 0) & (lower_lines == 0))):
            lower[negative] = -np.inf
            warn(
                lines[negative[0]],
                f"{self._name(negative[0])} has a negative upper bound and no lower one, so its "
                f"lower bound is taken as -infinity, not 0{and_more(len(negative))}",
            )
        for k in np.flatnonzero(leaves_no_value(lower, upper)):
            cause = f"no value of {self._name(k)} lies between its bounds {lower[k]} and {upper[k]}"
            raise LineError(int(lines[k]), cause)
        return lower, upper

    def _side(
        self, side: int, default: float, warn: Callable[[int, str], None]
    ) -> tuple[Array, Array]:
        """One side's bounds, and the line that set each, or 0."""
        found = np.concatenate([np.empty((4, 0)), *self._sides[side]], axis=1)
        found = found[:, np.lexsort((found[2], found[0]))]
        values, (columns, lines, kinds) = found[1], found[[0, 2, 3]].astype(np.int64)
        is_last = np.diff(columns, append=-1) != 0
        changed = np.flatnonzero(~is_last[:-1] & (values[1:] != values[:-1]))
        what = ("lower", "upper")[side]
        for k in changed[kinds[changed] == kinds[changed + 1]]:
            cause = f"a duplicate {what} bound for {self._name(columns[k])}"
            raise LineError(int(lines[k + 1]), f"{cause}; the first is on line {lines[k]}")
        for k in changed[:1]:
            cause = f"this replaces the {what} bound of {self._name(columns[k])} on line {lines[k]}"
            warn(lines[k + 1], cause + and_more(len(changed)))
        bounds, set_on = np.full(len(self._columns), default), np.zeros(len(self._columns), int)
        bounds[columns[is_last]], set_on[columns[is_last]] = values[is_last], lines[is_last]
        return bounds, set_on

    def _name(self, column: int | np.integer) -> str:
        return quoted(list(self._columns)[column])


def and_more(count: int) -> str:
    return f" (and {count - 1} more like it)" if count > 1 else ""
