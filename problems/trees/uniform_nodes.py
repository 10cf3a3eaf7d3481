"""Tree programs whose nodes differ only in their numbers, and are built all at once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.products.sparse import offsets_of
from opdsl.problems.trees.program import TreeProgram
from opdsl.structured.rank_tree import Nesting


class Stack(NamedTuple):
    """Like a `Node`, for many nodes. An array has a line for each, or one that is the same for all.

    All have one CSR matrix `A`. `link` is the pattern of the parent's link, and `Q` a diagonal.
    """

    c: Array
    A: Any
    link: Any
    link_values: Array | float
    row_lower: Array | float
    row_upper: Array | float
    lower: Array | float
    upper: Array | float
    row_names: Sequence[str]
    column_names: Sequence[str]
    Q: Array | None = None
    weights: Sequence[Array] = ()


class AlikeProgram(TreeProgram):
    """Its `node` takes an array of nodes and gives their `Stack`, which is not checked."""

    _nesting: Nesting

    def _held_nodes(self, node: Callable[[Array], Stack]) -> "_HeldStack":
        return _HeldStack(self._nesting, node(self._nesting.held))


class _HeldStack:
    """It has the attributes of `HeldNodes`."""

    def __init__(self, nesting: Nesting, stack: Stack) -> None:
        import scipy.sparse

        count, (height, width) = len(nesting.held), stack.A.shape

        def joined(given: Array | float, size: int) -> Array:
            return np.broadcast_to(np.asarray(given, float), (count, size)).flatten()

        self.heights, self.widths = np.full(count, height), np.full(count, width)
        self.row_names, self.column_names = [stack.row_names] * count, [stack.column_names] * count
        self.c, self.lower, self.upper, *self.weights = (
            joined(given, width) for given in (stack.c, stack.lower, stack.upper, *stack.weights)
        )
        self.row_lower = joined(stack.row_lower, height)
        self.row_upper = joined(stack.row_upper, height)
        self.A = _matrix(nesting, stack)
        self.Q = None
        if stack.Q is not None:
            self.Q = scipy.sparse.diags_array(joined(stack.Q, width), format="csr")


def _matrix(nesting: Nesting, stack: Stack) -> Any:
    """A parent is held after its children, so the link's entries are the last of a row."""
    import scipy.sparse

    held, (height, width) = nesting.held, stack.A.shape
    both = scipy.sparse.hstack([stack.A, stack.link], format="csr")
    is_link, count = both.indices >= width, len(held)
    values = np.tile(both.data, (count, 1))
    values[:, is_link] = stack.link_values
    values[-1, is_link] = 0  # the root
    index = np.int32 if count * max(width, both.nnz) < 2**31 else np.int64
    start = np.zeros(len(nesting.parent), index)
    start[held] = np.arange(count) * width
    columns = np.where(is_link, start[nesting.parent[held], None], start[held, None])
    columns += both.indices % width
    pointers = offsets_of(np.tile(np.diff(both.indptr), count)).astype(index)
    shape = count * height, count * width
    A = scipy.sparse.csr_array((values.ravel(), columns.ravel(), pointers), shape)
    A.eliminate_zeros()
    return A
