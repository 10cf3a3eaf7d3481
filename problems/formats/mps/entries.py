"""The entries that the sections of an MPS file list: each place once, and Q symmetric."""

from collections.abc import Callable

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.formats.common.parsed_program import Entries
from opdsl.problems.formats.common.scanning import LineError
from opdsl.problems.formats.mps.bounds import and_more

_ROUNDING = 1e-9  # by which an entry may differ from its mirror image


class Gathered:
    """Entries with their lines, batch by batch."""

    def __init__(self) -> None:
        none = np.empty(0, np.int64)
        self._batches = [(none, none, np.empty(0), none)]

    def add(self, rows: Array, columns: Array, values: Array, lines: Array) -> None:
        self._batches.append((rows, columns, values, lines))

    def distinct(self, describe: Callable[[int, int], str]) -> tuple[Entries, Array]:
        """All entries and their lines, sorted by column and row. A duplicate is refused."""
        rows, columns, values, lines = map(np.concatenate, zip(*self._batches, strict=True))
        self._batches.clear()
        keys = _keys(rows, columns)
        if (np.diff(keys) > 0).all():
            return Entries(rows, columns, values), lines
        order = np.argsort(keys, kind="stable")
        entries, lines = Entries(rows, columns, values).take(order), lines[order]
        # Zeros mean the same whether a reader adds them or keeps one.
        matters = (entries.values[1:] != 0) | (entries.values[:-1] != 0)
        if len(repeated := np.flatnonzero((np.diff(keys[order]) == 0) & matters)):
            k = repeated[np.argmin(lines[repeated + 1])]
            cause = f"a duplicate {describe(entries.rows[k], entries.columns[k])}"
            raise LineError(int(lines[k + 1]), f"{cause}; the first is on line {lines[k]}")
        return entries, lines


def symmetric_entries(
    gathered: Gathered, both_triangles: bool, names: list[str], warn: Callable[[int, str], None]
) -> Entries:
    """The whole of Q, from a section that should list both triangles, or one."""
    entries, lines = gathered.distinct(lambda i, j: f"entry of Q for {names[i]!r} and {names[j]!r}")
    entries, lines = entries.take(nonzero := entries.values != 0), lines[nonzero]
    rows, columns, values = entries
    keys, mirrored = _keys(rows, columns), _keys(columns, rows)
    mirrors = np.minimum(np.searchsorted(keys, mirrored), len(keys) - 1)
    paired = keys[mirrors] == mirrored

    def pair(k: int | np.integer) -> str:
        return f"{names[rows[k]]!r} and {names[columns[k]]!r}"

    later = np.flatnonzero(paired & (lines > lines[mirrors]))
    with np.errstate(over="ignore"):
        differs = np.abs(values - values[mirrors]) > _ROUNDING * np.abs(values)
    for k in np.flatnonzero(paired & differs & (lines >= lines[mirrors])):
        raise LineError(
            int(lines[k]),
            f"Q is not symmetric: its entry for {pair(k)} is {values[k]} here, but "
            f"{values[mirrors[k]]} on line {lines[mirrors[k]]}",
        )
    if both_triangles:
        for k in np.flatnonzero(~paired):
            raise LineError(
                int(lines[k]),
                f"QMATRIX lists both triangles of Q, but the entry for {pair(k)} has no mirror "
                "image; for one triangle, call the section QUADOBJ",
            )
    elif len(later):
        k = later[np.argmin(lines[later])]
        warn(
            lines[k],
            f"the section should list one triangle of Q, but the entry for {pair(k)} mirrors line "
            f"{lines[mirrors[k]]}; it is taken once, not doubled{and_more(len(later))}",
        )
    values = np.where(paired & (rows < columns), values[mirrors], values)
    whole = zip((rows, columns, values), (columns, rows, values), strict=True)
    return Entries(*(np.concatenate([own, other[~paired]]) for own, other in whole))


def _keys(rows: Array, columns: Array) -> Array:
    return np.asarray(columns << 32 | rows)
