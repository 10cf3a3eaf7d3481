"""Skipping the entries of A'r that cannot matter to a projected or proximal step.

A variable at zero stays there while |a_j'r| is below its penalty. Where a cheap bound shows that,
the entry is given as 0, which leads to the same steps and the same duality gap.
"""

from collections.abc import Callable

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.graph.expressions import entries, stored
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.kernels.models.screened_product import LargeEntries
from opdsl.problems.lasso.model import LassoMath

_WORTH_IT = 200_000  # nonzeros; fewer stay in the cache, where the whole product is as quick
_RENEWAL = 8  # steps after which columns that fell out of use are no longer watched


class Screen:
    @staticmethod
    def suits(model: LassoMath) -> bool:
        A = model.data.A
        if not isinstance(A, od.Matrix):
            return False
        has_whole_columns = A.row_layout.replicated and A.partition != "nonzeros"
        return has_whole_columns and A.nonzeros >= _WORTH_IT

    def __init__(self, model: LassoMath) -> None:
        self._layout = model.data.A.column_layout
        self._large = LargeEntries(model.data.A.block)
        penalty = model.penalty
        self._limits = entries(penalty) if isinstance(penalty, Vector) else np.array([penalty])
        self._watched = od.zeros(self._layout.size, layout=self._layout, dtype=bool)
        self._steps = 0

    def correlation(self, r: Vector, in_use: Callable[[], Vector]) -> Vector:
        """A'r on a line. `in_use()` marks the variables that are not zero all along it."""
        if self._steps % _RENEWAL == 0:
            self._watched[:] = in_use()
        self._steps += 1
        out = self._layout.allocate(FLOAT64)
        self._large.find(entries(r), self._limits, self._watched.local, out.array)
        return stored(out, self._layout)  # type: ignore[no-any-return]

    def start_afresh(self) -> None:
        """Call for a line whose origin no earlier line led to."""
        self._steps = 0
