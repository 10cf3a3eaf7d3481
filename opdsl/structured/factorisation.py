"""Solving with the augmented system of block matrices, for users' own methods."""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError, ShapeError
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.language.creation import vector, zeros
from opdsl.language.reductions import any as anywhere
from opdsl.language.vectors import Vector
from opdsl.mpi.comm import communicator
from opdsl.structured.augmented import AugmentedSystem
from opdsl.structured.leaves import as_block
from opdsl.structured.placement import Placement

_REFINEMENTS = 2
_AUXILIARY = 1e-8  # regularises the auxiliaries of low-rank terms; refinement takes it out


class Factorisation:
    """Of [[-Q - diag(theta_x), A'], [A, diag(theta_y)]], for a positive semidefinite Q.

    Making one analyses the structure. Call `factorise` for each new diagonal, and then `solve`.
    All of it is collective.
    """

    def __init__(self, A: Any, Q: Any = None, *, comm: Any = None) -> None:
        A, Q = as_block(A), None if Q is None else as_block(Q)
        if Q is not None and Q.shape != (A.shape[1],) * 2:
            raise ShapeError(f"Q has the shape {Q.shape}, but A has {A.shape[1]} columns")
        self._comm = communicator(comm)
        self._placed = placed = Placement(A, Q, self._comm)
        self._system = AugmentedSystem(placed.A, placed.Q)
        self._thetas: list[Vector] = []

    def factorise(self, theta_x: Any, theta_y: Any) -> None:
        """Each is a positive number, or a vector of them."""
        placed, self._thetas = self._placed, []
        parts = self._parts(theta_x, theta_y, "theta")
        spreads = placed.columns, placed.rows
        regularised = [
            spread.vector(np.where(places < 0, _AUXILIARY, part))
            for spread, part, places in zip(
                spreads, parts, (placed.column_places, placed.row_places), strict=True
            )
        ]
        if any(anywhere(~((theta > 0) & (theta < np.inf))) for theta in regularised):
            raise InputError("every entry of theta_x and theta_y must be a positive, finite number")
        if placed.rows.nesting.anywhere(
            self._system.factorise(regularised[0], regularised[1], 0.0)
        ):
            raise InputError(
                "Q is not positive semidefinite, or the diagonals are too small for it"
            )
        self._thetas = [spread.vector(part) for spread, part in zip(spreads, parts, strict=True)]

    def solve(self, bx: Any, by: Any) -> tuple[Vector, Vector]:
        """The x and y for the two halves of a right-hand side."""
        if not self._thetas:
            raise InputError("call factorise(theta_x, theta_y) before solve")
        placed, (theta_x, theta_y) = self._placed, self._thetas
        A, Q, rows, columns = placed.A, placed.Q, placed.rows, placed.columns
        top, bottom = self._parts(bx, by, "b")
        bx, by = columns.vector(top), rows.vector(bottom)
        x, y = self._system.solve(bx, by)
        for _ in range(_REFINEMENTS):
            rx = bx + theta_x * x - A.T @ y
            dx, dy = self._system.solve(rx if Q is None else rx + Q @ x, by - A @ x - theta_y * y)
            x += dx
            y += dy
        m, n = placed.shape
        return (
            columns.in_order(columns.local(x), placed.column_places, n),
            rows.in_order(rows.local(y), placed.row_places, m),
        )

    def _parts(self, for_x: Any, for_y: Any, name: str) -> tuple[Array, Array]:
        def whole(given: Any, size: int, half: str) -> Vector:
            if np.ndim(given) == 0:
                return zeros(size, comm=self._comm) + given  # type: ignore[no-any-return]
            if len(given) != size:
                raise ShapeError(f"the {half} half of {name} has {len(given)} entries, not {size}")
            return vector(given, comm=self._comm, dtype=FLOAT64)

        placed, (m, n) = self._placed, self._placed.shape
        return (
            placed.columns.from_order(whole(for_x, n, "x"), placed.column_places),
            placed.rows.from_order(whole(for_y, m, "y"), placed.row_places),
        )
