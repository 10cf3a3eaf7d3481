"""Sums over the ranks that hold a node (OPOS 4.5.2)."""

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.structured.rank_tree import Nesting


class Scan:
    """For the entries at `positions` of a rank's array, which belong to the shared `nodes`. The
    holders of a node list the same entries of it, in one order.

    Nodes that all ranks hold take an allreduce. For the others, a forward segmented scan leaves the
    sum with a node's last rank, and a backward one copies it to the rest, so all have the same
    bits. Each takes log2 of the most ranks that such a node has.
    """

    def __init__(self, nesting: Nesting, positions: Array, nodes: Array) -> None:
        self._comm, rank = nesting.comm, nesting.comm.rank
        first, last = nesting.first[nodes], nesting.last[nodes]
        is_on_all = last - first == self._comm.size - 1
        self._on_all = positions[is_on_all]
        positions, first, last = (v[~is_on_all] for v in (positions, first, last))
        self._steps = [
            (rank - d, positions[first <= rank - d], rank + d, positions[rank + d <= last])
            for d in (1 << k for k in range(nesting.reach.bit_length()))
        ]

    def add_up(self, part: Array) -> Array:
        """Give each holder of an entry the sum of all their values, in place. Collective."""
        comm = self._comm
        if len(self._on_all):
            comm.allreduce(sums := part[self._on_all])
            part[self._on_all] = sums
        for below, from_below, above, to_above in self._steps:
            arrived = np.empty(len(from_below))
            comm.swap([(above, part[to_above])], [(below, arrived)])
            part[from_below] += arrived
        for below, to_below, above, from_above in self._steps:
            arrived = np.empty(len(from_above))
            comm.swap([(below, part[to_below])], [(above, arrived)])
            part[from_above] = arrived
        return part
