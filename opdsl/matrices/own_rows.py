"""Matrices of which each rank has an even share of whole rows, as a NumPy or a CSR array.

This is the form in which rows are chosen and two matrices meet, since SciPy can do the local work.
"""

import itertools
from typing import Any

import numpy as np

from opdsl.distribution.pieces import default_edges
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import OperandError, RangeError, UnsupportedError
from opdsl.kernels.products.dense import DenseBlock
from opdsl.kernels.products.sparse import SparseBlock, offsets_of
from opdsl.mpi.comm import Communicator


def as_array(block: DenseBlock | SparseBlock) -> Any:
    return block.columns.T if isinstance(block, DenseBlock) else block.to_scipy().tocsr()


def share(comm: Communicator, height: int) -> slice:
    return slice(*default_edges(height, comm.size)[comm.rank : comm.rank + 2].tolist())


def of_diagonal(values: Array, columns: Array, width: int) -> Any:
    return _csr(values, columns, np.arange(len(values) + 1), width)


def entry_by_entry(own: Any, other: Any) -> Any:
    if isinstance(own, np.ndarray):
        own, other = other, own
    return own * other if isinstance(own, np.ndarray) else own.multiply(other)


def product(comm: Communicator, left: Any, right: Any, inner: int) -> Any:
    """This rank's rows of the product. It fetches the rows of `right` that they touch."""
    used = np.arange(inner) if isinstance(left, np.ndarray) else np.unique(left.indices)
    return left[:, used] @ fetched(comm, right, inner, used)


def fetched(comm: Communicator, own: Any, height: int, wanted: Array) -> Any:
    """The rows that this rank wants, in any order and from any rank. Collective."""
    if comm.size == 1:
        return own[wanted]
    edges, order = default_edges(height, comm.size), np.argsort(wanted, kind="stable")
    ascending = wanted[order].astype(np.int64)
    cuts = itertools.pairwise(np.searchsorted(ascending, edges))
    asked = comm.all_to_all([ascending[a:b] for a, b in cuts])
    parts = [own[rows - edges[comm.rank]] for rows in asked]

    def exchanged(parcels: Any) -> Array:
        return np.concatenate(comm.all_to_all(list(parcels)))

    if isinstance(own, np.ndarray):
        rows = exchanged(part.ravel() for part in parts).reshape(len(wanted), own.shape[1])
    else:
        offsets = offsets_of(exchanged(np.diff(part.indptr).astype(np.int64) for part in parts))
        columns = exchanged(part.indices.astype(np.int64) for part in parts)
        rows = _csr(exchanged(part.data for part in parts), columns, offsets, own.shape[1])
    return rows[np.argsort(order)]


def chosen(key: Any, shape: tuple[int, int]) -> tuple[Array, Array]:
    """The rows and the columns that an index means. An integer gives an array of no dimensions."""
    keys = key if isinstance(key, tuple) else (key,)
    if len(keys) > 2:
        raise RangeError(f"a matrix has two axes, but {len(keys)} indices were given")
    rows, columns = (
        np.arange(size)[k]
        if isinstance(k, slice)
        else np.arange(size)
        if k is ...
        else _places(k, size)
        for k, size in zip((*keys, ..., ...), shape, strict=False)
    )
    are_arrays = len(keys) == 2 and not any(isinstance(k, slice) or k is ... for k in keys)
    if are_arrays and rows.shape[1:] == (1,) and columns.shape[:-1] in ((), (1,)):
        return rows.reshape(-1), columns.reshape(-1)
    if max(rows.ndim, columns.ndim) > 1 or (are_arrays and rows.ndim and columns.ndim):
        raise UnsupportedError(
            "a matrix gives whole rows and columns; use A[np.ix_(rows, columns)]"
        )
    return rows, columns


def _places(key: Any, size: int) -> Array:
    given = key.gather() if hasattr(key, "gather") else np.asarray(key)
    if given.dtype == bool and given.ndim:
        if given.shape != (size,):
            raise RangeError(f"a mask of the shape {given.shape} met an axis of {size} entries")
        return np.flatnonzero(given)
    if given.size and given.dtype.kind not in "iu":
        raise OperandError(f"a matrix is indexed by integers, slices and masks, not by {key!r}")
    if (outside := given[(given < -size) | (given >= size)]).size:
        raise RangeError(f"index {outside[0]} is outside an axis of {size} entries")
    return np.asarray(given.astype(np.int64) % max(size, 1))


def _csr(values: Array, columns: Array, offsets: Array, width: int) -> Any:
    import scipy.sparse

    return scipy.sparse.csr_array((values, columns, offsets), (len(offsets) - 1, width))
