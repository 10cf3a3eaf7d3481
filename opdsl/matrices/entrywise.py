"""Work on the entries of a `Matrix` where they lie. Results keep its partition and its layouts."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.graph.expressions import entries
from opdsl.kernels.buffer import Array
from opdsl.language import creation
from opdsl.language.vectors import Vector
from opdsl.matrices.probing import vector_of


def mapped(A: Any, function: Callable[[Array], Array]) -> Any:
    """For a function that takes zero to zero."""
    with np.errstate(all="ignore"):
        block = A.block
        return A.holding(block.holding(function(block.values)))


def scaled(A: Any, factors: Any, axis: int) -> Any:
    """With a factor for each row if the axis is 0, and else for each column."""
    layout = A.plan.layouts(A.reproducible)[axis]  # that of the block
    own = entries(creation.vector(factors, layout=layout))
    return A.holding(A.block.scaled(own.astype(np.result_type(A.dtype, own.dtype)), axis))


def extremes(A: Any, axis: int, sign: float) -> Vector:
    """The largest entries along an axis, or with the sign -1 the smallest."""
    largest, counts = A.block.largest(axis, sign)
    is_nan = np.isnan(largest)  # MPI's maximum may drop one
    found = np.stack([np.where(is_nan, -np.inf, largest), is_nan], axis=1)
    A.combine_shared(found, axis, "MAX")
    largest = np.where(found[:, 1], np.nan, found[:, 0])
    A.combine_shared(counts, axis)
    np.maximum(largest, 0.0, out=largest, where=counts < A.shape[axis])
    result = vector_of(sign * largest + 0.0, A.plan.layouts(A.reproducible)[1 - axis], A.dtype)
    return creation.vector(result, layout=A.row_layout) if axis else result


def diagonal(A: Any, k: int) -> Vector:
    (m, n), k = A.shape, operator.index(k)
    rows = A.column_layout.indices() - k - A.plan.band(A.comm.rank).start
    found = A.block.entries_in(rows)
    A.combine_shared(found, 0)
    first = min(n, max(k, 0))
    whole = vector_of(found, A.column_layout, A.dtype)
    return whole[first : max(first, min(n, m + k))].copy()  # type: ignore[no-any-return]
