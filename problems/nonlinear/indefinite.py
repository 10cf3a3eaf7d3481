"""The augmented system of a program that need not be convex."""

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.ldl import LDL, ordering
from opdsl.kernels.ldl.tree import Tree, checked_pattern
from opdsl.kernels.products.sparse import offsets_of

_FLOORS = 1e-8, 1e-13  # of the pivots: the first is more stable, the second more exact
_MORE_FILL = 3
_BALANCING_PASSES = 3
_MAX_REFINEMENTS = 12
_ACCURATE, _TOLERABLE = 1e-12, 1e-8  # residuals, as shares of the right-hand side


class IndefiniteSystem:
    """A symmetric matrix whose first n unknowns should have the negative pivots. Its lower triangle
    has the entries (i, j), which may repeat, and a diagonal.

    LDL' exchanges no pivots. So the matrix is balanced, small pivots are replaced, and conjugate
    residuals make up for that.
    """

    def __init__(self, n: int, size: int, i: Array, j: Array) -> None:
        import scipy.sparse

        diagonal = np.arange(size)
        keys = np.concatenate([j * size + i, diagonal * (size + 1)])
        keys, self._places = np.unique(keys, return_inverse=True)
        self._n, (self._j, self._i) = n, np.divmod(keys, size)
        starts = offsets_of(np.bincount(self._j, minlength=size))
        order = _order(n, size, starts, self._i)
        self._factor = LDL(size, starts, self._i, diagonal < n, order)
        self._lower = scipy.sparse.csc_array((np.ones(len(keys)), self._i, starts), (size, size))
        self._upper, self._diagonal_at = self._lower.T, starts[:-1]

    def factorise(self, values: Array, diagonal: Array) -> bool:
        """Says whether just n pivots are negative."""
        values = np.bincount(self._places, np.concatenate([values, diagonal]))
        lower, upper, ones = self._lower, self._upper, np.ones(len(diagonal))
        lower.data = upper.data = abs(values)
        self._scales = scales = ones
        for _ in range(_BALANCING_PASSES):
            sums = scales * (lower @ scales + upper @ scales)
            self._scales = scales = scales / np.sqrt(np.where(sums > 1e-200, sums, 1.0))
        lower.data = upper.data = values * scales[self._i] * scales[self._j]
        self._diagonal = lower.data[self._diagonal_at]
        return self._eliminate(_FLOORS[0])

    def solve(self, b: Array) -> Array:
        b = self._scales * b
        x, error = self._refined(b)
        if not error <= _TOLERABLE and self._floor == _FLOORS[0]:
            if self._eliminate(_FLOORS[1]) and (other := self._refined(b))[1] < error:
                return self._scales * other[0]
            self._eliminate(_FLOORS[0])
        return self._scales * x

    def _eliminate(self, floor: float) -> bool:
        self._floor = floor
        self._factor.factorise(self._lower.data, 0 * self._scales, floor, by_inertia=True)
        return self._factor.negatives == self._n

    def _refined(self, b: Array) -> tuple[Array, float]:
        x, r, earlier = np.zeros_like(b), b, list[tuple[Array, Array]]()
        size = error = float(np.linalg.norm(b))
        while error > _ACCURATE * size and len(earlier) < _MAX_REFINEMENTS:
            self._factor.solve(r, u := np.empty_like(b))
            image = self._times(u)
            for v, its_image in earlier:
                beta = image @ its_image
                u, image = u - beta * v, image - beta * its_image
            if not 0 < (length := np.linalg.norm(image)) < np.inf:
                break
            earlier.append((u / length, image / length))
            better = x + (r @ image / length**2) * u
            left = b - self._times(better)
            before, error = error, min(error, float(np.linalg.norm(left)))
            if error < before:
                x, r = better, left
            if error == before or (error > 0.5 * before and error <= _TOLERABLE * size):
                break
        return x, error / (size or 1.0)

    def _times(self, x: Array) -> Array:
        return self._lower @ x + self._upper @ x - self._diagonal * x  # type: ignore[no-any-return]


def _order(n: int, size: int, starts: Array, rows: Array) -> Array:
    """A row's pivot is zero until one of its columns is gone, so each waits for one of its own."""
    import scipy.sparse

    order = ordering(size, starts, rows, np.arange(size) < n)
    if n == size:
        return order
    from scipy.sparse.csgraph import maximum_bipartite_matching

    turns, columns = np.argsort(order).astype(float), order[order < n]
    lower = scipy.sparse.csc_array((np.ones(len(rows)), rows, starts), (size, size))
    partners = maximum_bipartite_matching(lower[n:, columns].tocsr(), "column")
    turns[n:] = np.where(
        partners < 0, turns[n:], np.fmax(turns[n:], turns[columns[partners]] + 0.5)
    )
    waiting, pattern = np.argsort(turns, kind="stable"), checked_pattern(size, starts, rows)
    is_sparse = Tree(pattern, waiting).entries <= _MORE_FILL * Tree(pattern, order).entries + 10**5
    return waiting if is_sparse else order


def is_semidefinite(starts: Array, rows: Array, values: Array) -> bool:
    """Of a lower triangle by columns, up to rounding."""
    n = len(starts) - 1
    columns = np.repeat(np.arange(n), np.diff(starts))
    diagonal = np.bincount(columns, np.where(rows == columns, abs(values), 0.0), n)
    return IndefiniteSystem(n, n, rows, columns).factorise(-values, -1e-10 * diagonal)
