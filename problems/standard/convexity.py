"""Whether a program's Q is convex."""

import math

import numpy as np

import opdsl as od
from opdsl.internal import InputError
from opdsl.structured.augmented import AugmentedSystem
from opdsl.structured.matrix import NestedMatrix

_ROUNDING, _FEW_DIGITS = 1e-9, 1e-4  # of the diagonal: in arithmetic, and in a file's numbers


def concavity(Q: NestedMatrix, system: AugmentedSystem, sense: float) -> float:
    """The share of its diagonal that Q needs beyond rounding. Too much is an error. Collective."""
    diagonal, magnitudes = Q.diagonal, Q.with_values(abs(Q.held.data))
    if od.all(Q.rows.vector(magnitudes.row_sums(np.ones(Q.rows.count))) <= 2 * diagonal):
        return 0.0
    least = 1e-12 * od.norm(diagonal, math.inf) + 1e-100
    for share in _ROUNDING, _FEW_DIGITS:
        # With the rows set apart by a huge diagonal, the pivots are those of -Q alone.
        replaced = system.factorise(share * abs(diagonal) + least, 1e150, 1e-200)
        if not Q.rows.nesting.anywhere(replaced):
            return 0.0 if share == _ROUNDING else share
    raise InputError(
        f"Q is not {'positive' if sense > 0 else 'negative'} semidefinite, so the program is not "
        "convex; the interior-point method cannot solve it. "
        "The method opal looks for a local optimum"
    )
