"""A linear or quadratic program as a file states it: whole, in arrays, on one rank."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array

FREE, EQUAL, AT_MOST, AT_LEAST = range(4)
ROW_KINDS = "NELG"


class Entries(NamedTuple):
    rows: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, matrix: Any) -> "Entries":
        """The nonzeros of a SciPy matrix, or none."""
        if matrix is None:
            return cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        found = matrix.tocoo()
        return cls(found.row, found.col, found.data.astype(np.float64)).take(found.data != 0)

    def take(self, chosen: Array | slice) -> "Entries":
        return Entries(self.rows[chosen], self.columns[chosen], self.values[chosen])

    def to_scipy(self, shape: tuple[int, int]) -> Any:
        from scipy import sparse

        return sparse.csr_array((self.values, (self.rows, self.columns)), shape=shape)


@dataclass(kw_only=True, eq=False)
class ParsedProgram:
    """The arguments of a QuadraticProgram. Q has both triangles, and no entry is zero."""

    c: Array
    A: Entries
    Q: Entries
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    row_names: list[str]
    column_names: list[str]
    constant: float = 0.0
    maximize: bool = False
    name: str = ""
    objective_name: str = ""
    integers: int = 0  # how many columns the file declares integer
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # on what every reader would leave out

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_lower), len(self.c)

    def describe(self) -> dict[str, Any]:
        two_sided = np.isfinite(self.row_lower) & np.isfinite(self.row_upper)
        return {
            "rows": self.shape[0],
            "columns": self.shape[1],
            "nonzeros": len(self.A.values),
            "quadratic_nonzeros": len(self.Q.values),
            "equalities": int(np.sum(self.row_lower == self.row_upper)),
            "ranges": int(np.sum(two_sided & (self.row_lower < self.row_upper))),
            "free_columns": int(np.sum(np.isinf(self.lower) & np.isinf(self.upper))),
        }


def row_limits(kinds: Array, rhs: Array, ranges: Array) -> tuple[Array, Array]:
    """The bounds on rows that a right-hand side and a range give; NaN stands for no range."""
    ranged, equal = ~np.isnan(ranges), kinds == EQUAL
    width = np.where(ranged, np.abs(ranges), np.where(equal, 0.0, np.inf))
    falls = (kinds == AT_MOST) | (equal & (ranges < 0))
    with np.errstate(invalid="ignore"):
        step = np.where(falls, -width, width)
        other = np.where(np.isinf(step), step, rhs + step)
    return np.where(falls, other, rhs), np.where(falls, rhs, other)


def leaves_no_value(lower: Array, upper: Array) -> Array:
    return np.asarray((lower > upper) | (lower == np.inf) | (upper == -np.inf))
