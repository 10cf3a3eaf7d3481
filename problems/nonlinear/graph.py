"""A model's expressions as one graph, and the sweeps over it."""

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.models import nl_nodes, nl_sweeps
from opdsl.kernels.models.nl_nodes import ABSENT


class Graph:
    """The nodes are n variables, then the constants, then the operations from node `first` on.

    It stands at one point at a time, where it holds the nodes' `values` and, after `differentiate`,
    the edges' `slopes` and the operations' `curvatures`. See `kernels.models.nl_nodes`.
    """

    def __init__(
        self,
        n: int,
        constants: Array,
        operations: Array,
        starts: Array,
        arguments: Array,
        slopes: Array,
    ) -> None:
        self.n, self.first = n, n + len(constants)
        self.size = self.first + len(operations)
        self.operations, self.starts = operations.astype(np.uint8), starts.astype(np.uint32)
        self.arguments, self.slopes = arguments.astype(np.uint32), slopes.astype(float)
        self.slopes[self.slopes == 0] = ABSENT  # so sqrt(0 * x) has the slope 0
        self.values = np.concatenate([np.zeros(n), constants, np.zeros(len(operations))])
        self.curvatures = np.full(3 * len(operations), ABSENT)
        self._layout = self.operations, self.starts, self.arguments
        self._none_closed = np.zeros(self.size, bool)

        self.evaluate(np.zeros(n))
        self.degrees, self.widths = np.zeros((2, self.size), np.int64)
        self.degrees[:n] = self.widths[:n] = 1
        nl_sweeps.classify(*self._layout, self.values, self.degrees, self.widths, n)

    def evaluate(self, x: Array) -> None:
        self.values[: self.n] = x
        nl_nodes.evaluate(*self._layout, self.slopes, self.values)
        self._is_differentiated = False

    def differentiate(self) -> None:
        if not self._is_differentiated:
            nl_nodes.differentiate(*self._layout, self.slopes, self.values, self.curvatures)
            self._is_differentiated = True

    def owners(self, roots: Array) -> Array:
        """For each node, the nearest root or shared node through which all its influence goes."""
        owners = np.full(self.size, nl_sweeps.UNREACHED)
        owners[roots] = roots
        nl_sweeps.find_owners(self.starts, self.arguments, self.widths, owners)
        return owners

    def long_nodes(self, roots: Array, limit: int) -> tuple[Array, Array]:
        """Those below the roots with more entries than the limit in their gradient, and the widths
        that remain if each of them is taken for a variable."""
        widths, is_long = self.widths.copy(), np.zeros(self.size, bool)
        if widths.max() > limit:
            owners = self.owners(roots)
            nl_sweeps.find_long(self.starts, self.arguments, owners, limit, widths, is_long)
        return np.flatnonzero(is_long), widths

    def seeds(self, first: int = 0, weights: Array | None = None) -> Array:
        """Weights for the nodes from `first` on. A node of weight zero is left out altogether."""
        seeds = np.full(self.size, ABSENT)
        if weights is not None:
            np.copyto(seeds[first : first + len(weights)], weights, where=weights != 0)
        return seeds

    def pull_back(self, seeds: Array, closed: Array | None = None) -> Array:
        """Turn the weights of nodes, in place, into the weighted sum's derivative by each node."""
        self.differentiate()
        closed = self._none_closed if closed is None else closed
        nl_sweeps.pull_back(self.starts, self.arguments, self.slopes, closed, seeds)
        return seeds

    def hessian_product(self, adjoints: Array, v: Array) -> Array:
        """`adjoints` come from `pull_back`, and say whose Hessian it is."""
        seeds = self.seeds()
        nl_sweeps.push_forward(
            *self._layout, self.slopes, self.curvatures, adjoints, self.seeds(0, v), seeds
        )
        return self.pull_back(seeds)[: self.n] + 0.0
