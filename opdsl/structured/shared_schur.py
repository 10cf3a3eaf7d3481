"""The top of the tree: Schur complements on the nodes that several ranks share (Gondzio and
Grothey, 5.1 and 6). Each is summed over its node's ranks, and factorised by all of them."""

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.ldl import LDL
from opdsl.kernels.products.sparse import offsets_of
from opdsl.mpi.comm import Communicator
from opdsl.structured.rank_tree import Nesting


class Fronts:
    """`nodes` has the node of each unknown that the ranks have in common, the deepest first."""

    def __init__(
        self, nesting: Nesting, groups: dict[int, Communicator], nodes: Array, negative: Array
    ) -> None:
        self._fronts = [
            _Front(group, own, np.flatnonzero(above), negative)
            for node, group in groups.items()
            if len(own := np.flatnonzero(nodes == node))
            for above in [(nodes != node) & nesting.is_within(np.array(node), nodes)]
        ]

    def factorise(self, schur: Array, floor: float) -> int:
        """`schur` is this rank's contribution, and is overwritten."""
        return sum(front.factorise(schur, floor) for front in self._fronts)

    def solve(self, b: Array) -> Array:
        """`b` is this rank's contribution too, and becomes the solution."""
        for front in self._fronts:
            front.forward(b)
        for front in reversed(self._fronts):
            front.backward(b)
        return b


class _Front:
    """A node's `own` unknowns, which it eliminates, and those of its ancestors, `above`."""

    def __init__(self, group: Communicator, own: Array, above: Array, negative: Array) -> None:
        self.group, self.own, self.above = group, own, above
        self.both = np.concatenate([own, above])
        size = len(self.both)
        self._columns, self._rows = np.triu_indices(size)
        starts, signs = offsets_of(np.arange(size, 0, -1)), negative[self.both]
        order = np.arange(size)  # a node's columns come before its rows
        self._factor = LDL(size, starts, self._rows, signs, order, len(above))
        self._summed = starts[len(own)]

    def factorise(self, schur: Array, floor: float) -> int:
        values = schur[self.both[self._rows], self.both[self._columns]]
        values[self._summed :] = 0
        self.group.allreduce(values[: self._summed])
        replaced: int = self._factor.factorise(values, np.zeros(len(self.both)), floor)
        if self.group.rank == 0 and len(self.above):
            schur[np.ix_(self.above, self.above)] += self._factor.schur
        return replaced

    def forward(self, b: Array) -> None:
        front = np.zeros(len(self.both))
        front[: len(self.own)] = b[self.own]
        self.group.allreduce(front[: len(self.own)])
        update = self._factor.forward(front)
        if self.group.rank == 0:
            b[self.above] += update

    def backward(self, x: Array) -> None:
        front = np.empty(len(self.both))
        self._factor.backward(x[self.above], front)
        x[self.both] = front
