"""The entries of a block's leaves, numbered as in the whole matrix."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError, OperandError, ShapeError
from opdsl.structured.outline import Leaf, LowRank, Outline, Part


class Entries(NamedTuple):
    i: Array
    j: Array
    values: Array

    @classmethod
    def of(cls, matrix: Any, row: int, column: int) -> "Entries":
        coo = matrix.tocoo()
        return cls(coo.row.astype(np.int64) + row, coo.col.astype(np.int64) + column, coo.data)

    @classmethod
    def joined(cls, parts: Iterable["Entries"]) -> "Entries":
        nothing = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))


def of_leaves(leaves: list[Leaf]) -> Entries:
    """A block that is used in many places is asked once."""
    known: dict[int, Any] = {}
    for leaf in leaves:
        if id(leaf.block) not in known:
            known[id(leaf.block)] = _asked(leaf.block)
    matrices = [known[id(leaf.block)] for leaf in leaves]
    i, j, values = Entries.joined(
        Entries(m.col, m.row, m.data) if leaf.is_flipped else Entries(m.row, m.col, m.data)
        for leaf, m in zip(leaves, matrices, strict=True)
    )
    counts = [len(m.data) for m in matrices]
    i += np.repeat(np.array([leaf.row for leaf in leaves], np.int64), counts)
    j += np.repeat(np.array([leaf.column for leaf in leaves], np.int64), counts)
    return Entries(i, j, values)


def multiplied_out(term: LowRank) -> Entries:
    import scipy.sparse

    U, V = map(scipy.sparse.csr_array, (term.U, term.V))
    return Entries.of(U.multiply(term.weights).tocsr() @ V.T, term.row, term.column)


def assembled(outline: Outline) -> Any:
    import scipy.sparse

    i, j, values = Entries.joined(
        [of_leaves(outline.leaves), *map(multiplied_out, outline.low_ranks)]
    )
    return scipy.sparse.csc_array((values, (i, j)), shape=outline.shape)


def _asked(block: Part) -> Any:
    matrix = block.entries()
    if not vars(type(block)).get("is_checked"):
        matrix = checked_entries(matrix)
    if matrix.shape != block.shape:
        raise ShapeError(f"{block!r} gave a matrix of the shape {matrix.shape}")
    return matrix


def checked_entries(data: Any) -> Any:
    """A copy as a COO matrix of finite float64. Zeros that a sparse matrix stores are kept."""
    import scipy.sparse

    data = data.to_scipy() if hasattr(data, "to_scipy") else data
    if not scipy.sparse.issparse(data):
        try:
            data = np.asarray(data)
        except ValueError:
            raise ShapeError("the rows of a block must all have one length") from None
    if data.dtype.kind not in "biuf":
        raise OperandError(f"a block holds real numbers, not {data.dtype}")
    if data.ndim != 2:
        raise ShapeError(f"a block has two dimensions, not the shape {data.shape}")
    matrix = scipy.sparse.coo_array(data.astype(np.float64))
    if len(bad := np.flatnonzero(~np.isfinite(matrix.data))):
        i, j, value = (v[bad[0]] for v in (matrix.row, matrix.col, matrix.data))
        raise InputError(f"the entry [{i}, {j}] of a block is {value}; it must be a finite number")
    return matrix
