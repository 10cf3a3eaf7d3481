"""The augmented system of a nonlinear program, in which a long sum is a variable of its own."""

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.factors.coordinates import Coordinates
from opdsl.matrices.indefinite_system import IndefiniteSystem
from opdsl.problems.nonlinear.sparse_derivatives import Hessian


class NewtonSystem:
    """[[-Q - diag(theta_x), A'], [A, theta_y I]], where Q = [I; U]' H [I; U].

    Lifted sums s follow the variables, and their rows U (dx, ds) - ds = 0 follow those of A. Each
    adds a pivot of either sign, and the solution stays what it was.
    """

    def __init__(self, A: Coordinates, hessian: Hessian, place: Array) -> None:
        """`place` has the column of A for each of the model's variables, or -1."""
        (m, n), U = A.shape, hessian.links
        own = np.arange(U.shape[0])
        place, width = np.append(place, n + own), n + len(own)
        H = Coordinates.of_rows(*hessian.pattern, len(place))
        i, j = np.append(place[H.i], width + m + U.i), place[np.append(H.j, U.j)]
        self._kept = kept = np.flatnonzero((i >= 0) & (j >= 0))
        self._signs = np.where(kept < len(H.i), -1.0, 1.0)
        self.curvature = Coordinates(
            (n, n), i[kept], j[kept], is_symmetric=True
        )  # if none is lifted
        self._lifts = np.zeros(len(own))
        i = np.concatenate([i[kept], width + A.i, width + m + own])
        j = np.concatenate([j[kept], A.j, n + own])
        self._system = IndefiniteSystem(np.arange(width + m + len(own)) < width, i, j)

    def select(self, entries: Array) -> Array:
        """Of the lifted Hessian's, those that it has."""
        return entries[self._kept]

    def factorise(self, Q: Array | float, A: Coordinates, theta_x: Array, theta_y: float) -> bool:
        """Q is from `select`. Says whether the inertia is that of a minimum."""
        lifts, rows = self._lifts, np.full(A.shape[0], theta_y)
        values = np.concatenate([self._signs * Q, A.values, lifts - 1.0])
        with np.errstate(all="ignore"):
            return self._system.factorise(values, np.concatenate([-theta_x, lifts, rows, lifts]))

    def solve(self, bx: Array, by: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            both = self._system.solve(np.concatenate([bx, self._lifts, by, self._lifts]))
        return both[: len(bx)], both[len(bx) + len(self._lifts) :][: len(by)]
