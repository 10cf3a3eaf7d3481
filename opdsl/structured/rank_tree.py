"""A tree of nodes, and which ranks hold each (Gondzio and Grothey, section 6)."""

from functools import cached_property

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError
from opdsl.mpi.comm import Communicator


class Nesting:
    """The leaves are dealt to the ranks from left to right, in shares of equal weight. A node is
    held by the ranks `first[node]` to `last[node]`, and counted by the first of them.

    `held` has this rank's nodes, children before parents: those that it holds alone, and then the
    `shared` ones, the deepest first. A tree of one node is held whole by every rank, and then
    nothing is ever sent.
    """

    def __init__(self, comm: Communicator, parent: Array, weights: Array | None = None) -> None:
        self.comm, self.parent = comm, parent
        self.is_single = len(parent) == 1
        self.depth = depths(parent)
        self._levels = np.split(
            np.argsort(self.depth, kind="stable"), np.cumsum(np.bincount(self.depth))[:-1]
        )
        self._start, self._stop = self._spans()
        self.first, self.last = self._allotted(np.ones(len(parent)) if weights is None else weights)

        is_shared = self.first < self.last
        # Each tier is one piece of a vector: 0 for what one rank holds, then a tier for each depth.
        self.tiers = int(self.depth[is_shared].max(initial=-1)) + 2
        self.tier = np.where(is_shared, self.tiers - 1 - self.depth, 0)
        # How far apart two holders of a node can be, unless it is on all ranks.
        apart = self.last - self.first
        self.reach = int(apart[apart < comm.size - 1].max(initial=0))
        held = np.flatnonzero((self.first <= comm.rank) & (comm.rank <= self.last))
        self.held = held[np.lexsort((self._stop[held], self.tier[held]))]
        self.shared = self.held[is_shared[self.held]]

    @classmethod
    def single(cls, comm: Communicator) -> "Nesting":
        return cls(comm, np.array([-1]))

    def is_within(self, nodes: Array, ancestors: Array) -> Array:
        """Whether each node is the matching ancestor or descends from it."""
        place = self._stop[nodes] - 1
        return (self._start[ancestors] <= place) & (place < self._stop[ancestors])

    @cached_property
    def shares(self) -> Array:
        """How likely each node is, if a node's children are equally likely."""
        children = np.bincount(self.parent[self.parent >= 0], minlength=len(self.parent))
        shares = np.ones(len(self.parent))
        for level in self._levels[1:]:
            shares[level] = shares[self.parent[level]] / children[self.parent[level]]
        return shares

    def held_of(self, nodes: Array) -> Array:
        """Given the node of each index, the indices that this rank holds, in its order."""
        position = np.full(len(self.parent), -1)
        position[self.held] = np.arange(len(self.held))
        own = np.flatnonzero(position[nodes] >= 0)
        return own[np.argsort(position[nodes[own]], kind="stable")]

    def anywhere(self, holds: object) -> bool:
        """Whether something holds on any rank. Collective."""
        return not self.comm.everywhere(not holds) if self.tiers > 1 else bool(holds)

    @cached_property
    def groups(self) -> dict[int, Communicator]:
        """The communicator of each shared node, in an order in which their collectives cannot
        deadlock: deepest first, and of two neighbours the even one first. Collective."""
        groups = {}
        for tier in range(1, self.tiers):
            nodes = np.flatnonzero(self.tier == tier)
            nodes = nodes[np.argsort(self._start[nodes])]
            for apart in nodes[::2], nodes[1::2]:
                colours = -1 - np.arange(self.comm.size)
                for node in apart:
                    colours[self.first[node] : self.last[node] + 1] = node
                group = self.comm.subgroup(colours.tolist())
                if (own := int(colours[self.comm.rank])) >= 0:
                    groups[own] = group
        return groups

    def _spans(self) -> tuple[Array, Array]:
        """Where each subtree starts and stops in a list that has children before parents."""
        size, start = np.ones_like(self.parent), np.zeros_like(self.parent)
        for level in self._levels[:0:-1]:
            np.add.at(size, self.parent[level], size[level])
        for level in self._levels[1:]:
            level = level[np.argsort(self.parent[level], kind="stable")]
            parents, before = self.parent[level], np.cumsum(size[level]) - size[level]
            start[level] = start[parents] + before - before[np.searchsorted(parents, parents)]
        return start, start + size

    def _allotted(self, weights: Array) -> tuple[Array, Array]:
        comm, parent = self.comm, self.parent
        if self.is_single or comm.size == 1:
            return np.full(len(parent), comm.rank), np.full(len(parent), comm.rank)
        # A leaf weighs what it does itself, and its share of its ancestors.
        children = np.bincount(parent[parent >= 0], minlength=len(parent))
        weights = weights + 1.0
        for level in self._levels[1:]:
            weights[level] += weights[parent[level]] / children[parent[level]]
        leaves = np.flatnonzero(children == 0)
        leaves = leaves[np.argsort(self._start[leaves])]
        reached = np.cumsum(weights[leaves])
        ranks = ((reached - weights[leaves] / 2) / reached[-1] * comm.size).astype(np.int64)
        places = self._start[leaves]
        first = ranks[np.searchsorted(places, self._start)]
        last = ranks[np.searchsorted(places, self._stop) - 1]
        first[parent < 0], last[parent < 0] = 0, comm.size - 1
        return first, last


def depths(parent: Array) -> Array:
    """The depth of each node, or an error if these parents make no tree."""
    count = len(parent)
    if len(outside := np.flatnonzero((parent < -1) | (parent >= count))):
        node = outside[0]
        raise InputError(f"parent[{node}] is {parent[node]}, but the tree has {count} nodes")
    if len(roots := np.flatnonzero(parent < 0)) != 1:
        raise InputError(f"a tree has one root, whose parent is -1; this has {len(roots)}")
    depth, ancestor = (parent >= 0).astype(np.int64), np.where(parent < 0, roots[0], parent)
    for _ in range(count.bit_length()):
        depth, ancestor = depth + depth[ancestor], ancestor[ancestor]
    if len(lost := np.flatnonzero(ancestor != roots[0])):
        raise InputError(f"the parents of node {lost[0]} go round in a circle and miss the root")
    return depth
