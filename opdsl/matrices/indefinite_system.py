"""Symmetric systems that one rank holds whole: factorise, count the negative pivots, solve."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.factors.coordinates import Coordinates
from opdsl.kernels.factors.matching import partners
from opdsl.kernels.ldl import LDL, ordering
from opdsl.kernels.ldl.tree import Tree, checked_pattern
from opdsl.kernels.products.sparse import offsets_of

V = TypeVar("V")

_FLOORS = 1e-8, 1e-13  # of the pivots: the first is more stable, the second more exact
_MORE_FILL = 3
_BALANCING_PASSES = 3
_MAX_REFINEMENTS = 12
_ACCURATE, _TOLERABLE = 1e-12, 1e-8  # residuals, as shares of the right-hand side


class SymmetricSystem:
    """One triangle has the entries (i, j), which may repeat, and a diagonal. As many pivots should
    be negative as `negative` marks."""

    def __init__(self, negative: Array, i: Array, j: Array) -> None:
        size, self._negatives = len(negative), int(negative.sum())
        keys = np.append(np.minimum(i, j) * size + np.maximum(i, j), np.arange(size) * (size + 1))
        keys, self._places = np.unique(keys, return_inverse=True)
        self._matrix = Coordinates((size, size), *np.divmod(keys, size), is_symmetric=True)
        pattern = size, offsets_of(np.bincount(self._matrix.i)), self._matrix.j, negative
        self._factor, self._zeros = LDL(*pattern, self._order(*pattern)), np.zeros(size)
        self.flops = self._factor.flops

    def factorise(self, values: Array, diagonal: Array) -> bool:
        """Says whether the inertia is right."""
        self._matrix = self._matrix.holding(np.bincount(self._places, np.append(values, diagonal)))
        return self._eliminate(0.0)

    def solve(self, b: Array) -> Array:
        self._factor.solve(b, x := np.empty_like(b))
        return x

    def _order(self, size: int, starts: Array, rows: Array, negative: Array) -> Array:
        return ordering(size, starts, rows, negative)

    def _eliminate(self, floor: float) -> bool:
        """Without a floor, a pivot that has to be replaced is a failure."""
        self._floor, values = floor, self._matrix.values
        replaced = self._factor.factorise(values, self._zeros, floor, by_inertia=True)
        return self._factor.negatives == self._negatives and (floor > 0 or not replaced)


class IndefiniteSystem(SymmetricSystem):
    """One whose diagonal may have zeros, with the negative unknowns first.

    LDL' exchanges no pivots. So the matrix is balanced, small pivots are replaced, and conjugate
    residuals make up for that.
    """

    def factorise(self, values: Array, diagonal: Array) -> bool:
        values = np.bincount(self._places, np.append(values, diagonal))
        sizes, scales = self._matrix.holding(abs(values)), np.ones(len(diagonal))
        own = sizes.values[self._places[-len(diagonal) :]]
        for _ in range(_BALANCING_PASSES):
            sums = scales * (sizes @ scales + own * scales)
            scales = scales / np.sqrt(np.where(sums > 1e-200, sums, 1.0))
        self._scales = scales
        self._matrix = sizes.holding(values * scales[sizes.i] * scales[sizes.j])
        return self._eliminate(_FLOORS[0])

    def solve(self, b: Array) -> Array:
        b = self._scales * b
        x, error = self._refined(b)
        if not error <= _TOLERABLE and self._floor == _FLOORS[0]:
            if self._eliminate(_FLOORS[1]) and (other := self._refined(b))[1] < error:
                return self._scales * other[0]
            self._eliminate(_FLOORS[0])
        return self._scales * x

    def _refined(self, b: Array) -> tuple[Array, float]:
        x, matrix = np.zeros_like(b), self._matrix
        size = error = math.sqrt(b @ b)
        steps = conjugate_residuals(x, b, super().solve, matrix.__matmul__, np.dot, _plus)
        for _, (better, _) in zip(range(_MAX_REFINEMENTS), steps, strict=False):
            left = b - matrix @ better  # the recurrence drifts where the matrix is singular
            if not (less := math.sqrt(left @ left)) < error:
                break
            x, before, error = better, error, less
            if error <= (_TOLERABLE if error > 0.5 * before else _ACCURATE) * size:
                break
        return x, error / (size or 1.0)

    def _order(self, size: int, starts: Array, rows: Array, negative: Array) -> Array:
        """A row's pivot is zero until one of its columns is gone, so each waits for its own."""
        order, n = ordering(size, starts, rows, negative), self._negatives
        if n == size:
            return order
        turns = np.argsort(order)
        is_slope = (self._matrix.i < n) & (rows >= n)
        keys = np.sort((rows[is_slope] - n) * size + turns[self._matrix.i[is_slope]])
        awaited = partners(np.searchsorted(keys, np.arange(size - n + 1) * size), keys % size, size)
        turns = np.append(turns[:n], np.maximum(turns[n:], awaited + 0.5))
        waiting, pattern = np.argsort(turns, kind="stable"), checked_pattern(size, starts, rows)
        most = _MORE_FILL * Tree(pattern, order).entries + 10**5
        return waiting if Tree(pattern, waiting).entries <= most else order


class FaceSystem:
    """Solves with H + diag(shift) + J' diag(rho) J on a face, through the sparser matrix
    [[H + diag(shift), J'], [J, -1/rho]]. The first is positive definite just when the second has
    one negative eigenvalue for each row of J."""

    def __init__(self, H: Coordinates, J: Coordinates) -> None:
        m, n = J.shape
        places = np.append(H.i, n + J.i), np.append(H.j, J.j)
        self._system = SymmetricSystem(np.arange(n + m) >= n, *places)
        self.flops, self._rows = self._system.flops, np.zeros(m)

    def inverse(
        self, H: Coordinates, J: Coordinates, rho: Array, shift: Array, free: Array
    ) -> Callable[[Array], Array] | None:
        """The product with it, until the next call; None unless it is positive definite."""
        with np.errstate(all="ignore"):
            curvatures = np.where(free[H.i] & free[H.j], H.values, 0.0)
            slopes = np.where(free[J.j], J.values * np.sqrt(rho)[J.i], 0.0)
        diagonal = np.append(np.where(free, shift, 1.0), self._rows - 1.0)
        if not self._system.factorise(np.append(curvatures, slopes), diagonal):
            return None
        return lambda r: self._system.solve(np.append(r, self._rows))[: len(r)]


def dense_face_inverse(
    H: Array, J: Array, rho: Array, shift: Array, free: Array
) -> Callable[[Array], Array] | None:
    """`FaceSystem.inverse` for a few variables, where LAPACK spares compiling the sparse factor."""
    with np.errstate(all="ignore"):
        whole = (H + H.T) / 2 + np.einsum("ij,i,ik->jk", J, rho, J) + np.diag(shift)
        try:
            root = np.linalg.inv(np.linalg.cholesky(whole[np.ix_(free, free)]))
        except np.linalg.LinAlgError:
            return None

    def solve(r: Array) -> Array:
        z = np.zeros(len(free))
        with np.errstate(all="ignore"):
            z[free] = root.T @ (root @ r[free])
        return z

    return solve


def is_semidefinite(matrix: Coordinates) -> bool:
    """Up to rounding."""
    i, j, n = matrix.i, matrix.j, matrix.shape[0]
    diagonal = np.bincount(i, np.where(i == j, abs(matrix.values), 0.0), n)
    return IndefiniteSystem(np.ones(n, bool), i, j).factorise(-matrix.values, -1e-10 * diagonal)


def conjugate_residuals(
    x: V,
    r: V,
    solve: Callable[[V], V],
    times: Callable[[V], V],
    dot: Callable[[V, V], Any],
    plus: Callable[[V, float, V], V],
) -> Iterator[tuple[V, V]]:
    """Ever better x with their residuals r, by generalised conjugate residuals with `solve` as the
    preconditioner. Unlike plain iterative refinement, it never makes the error worse."""
    earlier: list[tuple[V, V, float]] = []
    while True:
        image = times(u := solve(r))
        for v, its_image, its_square in earlier:
            beta = dot(image, its_image) / its_square
            u, image = plus(u, -beta, v), plus(image, -beta, its_image)
        if not 0 < (square := dot(image, image)) < math.inf:
            return
        alpha = dot(image, r) / square
        x, r = plus(x, alpha, u), plus(r, -alpha, image)
        earlier.append((u, image, square))
        yield x, r


def _plus(u: Array, alpha: float, v: Array) -> Array:
    return u + alpha * v
