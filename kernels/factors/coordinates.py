"""A sparse matrix on one rank, as a list of entries whose places stay while their values change."""

from typing import Any, NamedTuple, Self

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.runtime.launch import Kernel


class Coordinates(NamedTuple):
    """`values` at the places (i, j), which may repeat. A symmetric matrix lists one triangle."""

    shape: tuple[int, int]
    i: Array
    j: Array
    values: Array = np.zeros(0)
    is_symmetric: bool = False

    @classmethod
    def of_rows(cls, starts: Array, indices: Array, n: int, symmetric: bool = False) -> Self:
        """The places of a compressed pattern with n columns."""
        rows = np.repeat(np.arange(len(starts) - 1), (starts[1:] - starts[:-1]).astype(np.intp))
        return cls((len(starts) - 1, n), rows, indices.astype(np.intp), np.zeros(0), symmetric)

    def holding(self, values: Array) -> "Coordinates":
        return Coordinates(self.shape, self.i, self.j, values, self.is_symmetric)

    @property
    def T(self) -> "Coordinates":
        return Coordinates(self.shape[::-1], self.j, self.i, self.values, self.is_symmetric)

    def __abs__(self) -> "Coordinates":
        return self.holding(abs(self.values))

    def __matmul__(self, x: Array) -> Array:
        """A zero of x counts as zero even against an infinite entry."""
        assert len(x) == self.shape[1] and len(self.values) == len(self.i)
        out = np.zeros(self.shape[0])
        _add_product(self.i, self.j, self.values, int(self.is_symmetric), x, out)
        return out


@Kernel
def _add_product(i: Any, j: Any, values: Any, is_symmetric: int, x: Any, out: Any) -> None:
    for k in range(len(values)):
        row, column = np.uint64(i[k]), np.uint64(j[k])
        if x[column] != 0.0:
            out[row] += values[k] * x[column]
        if is_symmetric and row != column and x[row] != 0.0:
            out[column] += values[k] * x[row]
