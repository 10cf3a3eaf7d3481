"""The blocks that hold numbers."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.kernels.errors import InputError, OperandError, ShapeError
from opdsl.structured.block import Block
from opdsl.structured.entries import checked_entries


class Sparse(Block):
    """A copy of a SciPy, NumPy or opdsl matrix."""

    is_checked = True

    def __init__(self, matrix: Any) -> None:
        self._matrix = checked_entries(matrix)
        self.shape = self._matrix.shape

    def entries(self) -> Any:
        return self._matrix


class Dense(Block):
    """A copy of a two-dimensional array. Its zeros count as entries, so that blocks of one shape
    have one pattern, and their factors are dense panels for BLAS."""

    is_checked = True

    def __init__(self, array: Any) -> None:
        import scipy.sparse

        values = checked_entries(array).toarray()
        self.shape = values.shape
        places = np.indices(self.shape).reshape(2, -1)
        self._matrix = scipy.sparse.coo_array((values.reshape(-1), places), shape=self.shape)

    def entries(self) -> Any:
        return self._matrix


class Network(Block):
    """A node-arc incidence matrix: arc k has 1 in the row `tails[k]` and -1 in the row `heads[k]`,
    so the product with the flows is what leaves each of the `nodes`."""

    is_checked = True

    def __init__(self, tails: Any, heads: Any, nodes: int | None = None) -> None:
        tails, heads = np.asarray(tails), np.asarray(heads)
        if tails.ndim != 1 or tails.shape != heads.shape:
            raise ShapeError(f"tails and heads have the shapes {tails.shape} and {heads.shape}")
        ends = np.stack([tails, heads])
        if ends.size and ends.dtype.kind not in "iu":
            raise OperandError(f"tails and heads are numbers of nodes, not of type {ends.dtype}")
        self._ends = ends = ends.astype(np.int64)
        self.shape = _checked_shape(
            (ends.max(initial=-1) + 1 if nodes is None else nodes, len(tails))
        )
        if len(bad := np.flatnonzero(((ends < 0) | (ends >= self.shape[0])).any(axis=0))):
            k = bad[0]
            raise InputError(
                f"arc {k} goes from {tails[k]} to {heads[k]}, but the nodes are 0 to "
                f"{self.shape[0] - 1}"
            )

    def entries(self) -> Any:
        import scipy.sparse

        arcs = self.shape[1]
        places = self._ends.reshape(-1), np.tile(np.arange(arcs), 2)
        return scipy.sparse.coo_array((np.repeat([1.0, -1.0], arcs), places), shape=self.shape)


class Lazy(Block):
    """A leaf of this shape that `build()` makes, as a matrix or a block, only on the ranks that
    hold it. `build` must not communicate."""

    is_lazy = True

    def __init__(self, shape: tuple[int, int], build: Callable[[], Any]) -> None:
        if not callable(build):
            raise OperandError(f"build must be a function, not a {type(build).__name__}")
        self.shape, self._build = _checked_shape(shape), build

    def entries(self) -> Any:
        return self._build()


def as_block(data: Any) -> Block:
    return data if isinstance(data, Block) else Sparse(data)


def _checked_shape(shape: Any) -> tuple[int, int]:
    try:
        m, n = map(operator.index, shape)
    except (TypeError, ValueError):
        m = n = -1
    if min(m, n) < 0:
        raise ShapeError(f"a shape is two whole numbers, 0 or more, not {shape!r}")
    return m, n
