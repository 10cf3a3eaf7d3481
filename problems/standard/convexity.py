"""Whether a program's Q is convex."""

import math

import numpy as np

import opdsl as od
from opdsl.internal import InputError
from opdsl.kernels.buffer import Array
from opdsl.structured.augmented import AugmentedSystem
from opdsl.structured.tree_matrix import NestedMatrix

# Errors in arithmetic, and in a file's numbers: of each diagonal entry, and of the largest.
_ROUNDING, _FEW_DIGITS = (1e-9, 1e-15), (1e-4, 1e-12)


def check_convex(Q: NestedMatrix, sense: float) -> None:
    """For a method that has no factorisation of its own."""
    concavity(Q, np.ones(Q.rows.count), None, sense)


def concavity(Q: NestedMatrix, units: Array, system: AugmentedSystem | None, sense: float) -> float:
    """The share of its diagonal that Q needs beyond rounding. Too much is an error. Collective.

    Q is for the variables x / `units`, and that scaling must not make a negative entry look small.
    """
    diagonal, magnitudes = Q.diagonal, Q.with_values(abs(Q.held.data))
    if od.all(Q.rows.vector(magnitudes.row_sums(np.ones(Q.rows.count))) <= 2 * diagonal):
        return 0.0
    if system is None:
        no_rows = Q.rows.chosen(np.zeros(Q.rows.count, bool))
        system = AugmentedSystem(NestedMatrix(Q.held[:0], no_rows, Q.columns), Q)
    squares = Q.rows.vector(units**2)
    largest = od.norm(diagonal / squares, math.inf)
    for own, of_largest in _ROUNDING, _FEW_DIGITS:
        shift = own * abs(diagonal) + of_largest * largest * squares + 1e-100
        # With the rows set apart by a huge diagonal, the pivots are those of -Q alone.
        if not Q.rows.nesting.anywhere(system.factorise(shift, 1e150, 1e-200)):
            return 0.0 if own == _ROUNDING[0] else own
    raise InputError(
        f"Q is not {'positive' if sense > 0 else 'negative'} semidefinite, so the program is not "
        "convex; this method cannot solve it. "
        "The method opal looks for a local optimum"
    )
