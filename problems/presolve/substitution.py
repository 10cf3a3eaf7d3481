"""Presolve: an equation between two variables replaces one of them everywhere."""

from dataclasses import replace

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.presolve.graph import ROUNDING
from opdsl.problems.presolve.share import LocalProgram, PrimalDual
from opdsl.structured.tree_matrix import NestedMatrix

_PIVOT = 1e-3  # the least ratio of the two entries


def equations_of_two(program: LocalProgram) -> Array:
    """For rows a x_j + b x_k = r, the places of a and of b. No x_j is in two of them."""
    A = program.A.held
    first = A.indptr[:-1][(np.diff(A.indptr) == 2) & (program.row_lower == program.row_upper)]
    if not len(first):
        return np.empty((2, 0), int)
    lengths = np.bincount(A.indices, minlength=A.shape[1]).astype(float)
    if program.Q is not None:
        lengths[np.diff(program.Q.held.indptr) > 0] = np.inf
    is_second = lengths[A.indices[first + 1]] < lengths[A.indices[first]]
    places = np.array([first + is_second, first + ~is_second])
    (a, b), j = abs(A.data[places]), A.indices[places[0]]
    places = places[:, (a > _PIVOT * b) & (b > _PIVOT * a) & (lengths[j] < np.inf)]
    # Of rows that are in each other's way the one with the lower ticket wins, so that a chain
    # shrinks by a share in every round.
    (j, k), tickets = A.indices[places], np.arange(places.shape[1]) * 0.6180339887 % 1
    as_j, as_k = np.ones((2, A.shape[1]))
    np.minimum.at(as_j, j, tickets)
    np.minimum.at(as_k, k, tickets)
    return places[:, (tickets == as_j[j]) & (tickets < as_k[j]) & (tickets < as_j[k])]


class Substitution:
    """x_j = (r - b x_k) / a. In `reduced` x_j is fixed at zero and has no entries, and its bounds
    have gone to the row, which is left with x_k."""

    def __init__(self, original: LocalProgram, places: Array) -> None:
        A, rows = original.A.held, np.searchsorted(original.A.held.indptr, places[0], "right") - 1
        (a, b), (j, k), r = A.data[places], A.indices[places], original.row_lower[rows]
        targets, factors, start = np.arange(A.shape[1]), np.ones(A.shape[1]), np.zeros(A.shape[1])
        targets[j], factors[j], start[j] = k, -b / a, r / a
        values = A.data.copy()
        values[places[0]] = 0
        rest = original.A.with_values(values).held
        self._taken, self._rest = (rows, j, k, a, b, r, original.c[j]), rest.T

        shift, sizes = rest @ start, abs(rest) @ abs(start)
        values = values * factors[A.indices]
        entries = (
            values + 1j * abs(values),
            targets[A.indices].astype(A.indices.dtype),
            A.indptr.copy(),
        )
        both = type(A)(entries, shape=A.shape)
        both.sum_duplicates()
        values = _cancelled(both.data.real, both.data.imag)
        A = type(A)((values, both.indices, both.indptr), shape=A.shape)
        A.eliminate_zeros()

        ends = [
            _cancelled(bound - shift, sizes) for bound in (original.row_lower, original.row_upper)
        ]
        own = [r - a * bound[j] for bound in (original.lower, original.upper)]
        ends[0][rows], ends[1][rows] = np.minimum(*own), np.maximum(*own)
        lower, upper, costs = original.lower.copy(), original.upper.copy(), original.c * factors
        lower[j] = upper[j] = 0
        self.reduced = replace(
            original,
            c=_cancelled(*(np.bincount(targets, v, A.shape[1]) for v in (costs, abs(costs)))),
            constant=original.constant + float(original.c @ start),
            A=NestedMatrix(A, original.rows, original.columns),
            row_lower=ends[0], row_upper=ends[1], lower=lower, upper=upper,
        )  # fmt: skip

    def reduce(self, point: PrimalDual) -> PrimalDual:
        return point

    def restore(self, point: PrimalDual, ray: bool = False) -> PrimalDual:
        (x, y, z), (rows, j, k, a, b, r, costs) = point, self._taken
        x[j], z[j] = ((0.0 if ray else r) - b * x[k]) / a, -a * y[rows]
        y[rows] += ((0.0 if ray else costs) - (self._rest @ y)[j]) / a
        return point


def _cancelled(sums: Array, terms: Array) -> Array:
    return np.where(abs(sums) > ROUNDING * terms, sums, 0.0)
