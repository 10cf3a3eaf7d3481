"""Skipping the entries of A'r that cannot matter to a projected or proximal step.

A variable at zero stays there while |a_j'r| is below its penalty. If that held with room to spare
at an earlier residual, it holds until r has moved by the room over |a_j|. Until then the entry is
given as 0, which leads to the same steps and the same duality gap.
"""

import math

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.creation import filled
from opdsl.expressions import entries
from opdsl.kernels.coordinate import Columns
from opdsl.problems.lasso.model import Model

_HEADROOM = 1.5  # so that the columns need not be chosen anew at every step
_LARGEST_SHARE = 0.2  # of the columns; beyond it the whole product is about as quick
_LONGEST_PAUSE = 8
_WORTH_IT = 100_000  # nonzeros; with fewer, a product costs less than the bookkeeping


class Screen:
    @staticmethod
    def suits(model: Model) -> bool:
        A = model.data.A
        has_whole_columns = A.row_layout.replicated and A.partition != "nonzeros"
        return has_whole_columns and A.nonzeros >= _WORTH_IT

    def __init__(self, model: Model) -> None:
        self._model, self._A = model, model.data.A
        self._columns = Columns.of(self._A.block, np.empty(0), np.empty(0))
        self._margin = od.zeros_like(model.scale)
        self._wanted = od.zeros_like(model.scale, bool)
        self._anchor = od.zeros_like(model.data.b)
        self._radius = -math.inf
        self._share = self._spent = 0.0
        self._which = np.empty(0, np.int64)
        self._is_anchored = False
        self._pause, self._waiting = 0, 0

    def correlation(self, r: Vector, in_use: Vector) -> Vector:
        """A'r, exact where it can matter. `in_use` marks the variables that are or were just nonzero."""
        if self._is_anchored and self._covers(r):
            self._spent += self._share
            self._pause = 0
            out = filled(self._A.column_layout, 0.0)
            out.local[self._which] = self._columns.correlate(self._which, entries(r))
            return out
        g = self._A.T @ r
        if self._is_anchored and not self._spent:  # it never served: r still moves too fast
            self._waiting = self._pause = min(2 * self._pause + 1, _LONGEST_PAUSE)
        self._is_anchored, self._waiting = self._waiting == 0, max(self._waiting - 1, 0)
        if self._is_anchored:
            self._anchor[:], self._radius, self._spent = r, -math.inf, 0.0
            self._margin[:] = od.where(in_use, -math.inf, self._model.margin(g))
        return g

    def forget(self) -> None:
        """Call for a point that no line from the earlier ones led to."""
        self._is_anchored = False

    def _covers(self, r: Vector) -> bool:
        distance = od.norm(r - self._anchor)
        if self._spent > 1:  # the price of a new anchor, which may leave fewer columns
            return False
        if not distance <= self._radius:
            self._radius = _HEADROOM * distance
            with od.fuse():
                self._wanted[:] = ~(self._margin > self._radius)
                count = od.sum(self._wanted)
            self._share = count / len(self._wanted)
            if self._share > _LARGEST_SHARE:
                return False
            self._which = np.flatnonzero(entries(self._wanted))
        return True
