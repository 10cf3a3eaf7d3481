"""Dealing a matrix to the ranks."""

import sys
from typing import Any

import numpy as np

from opdsl import layouts
from opdsl.comm import Communicator, communicator
from opdsl.kernels.dense import DenseBlock
from opdsl.kernels.errors import OperandError, ShapeError
from opdsl.kernels.forms import FLOAT32, FLOAT64
from opdsl.kernels.sparse import SparseBlock
from opdsl.matrices import Block, Matrix, Transposed


def matrix(data: Any, *, comm: Any = None) -> Matrix:
    """A copy of a NumPy or SciPy matrix, which is the same on every rank, split by columns."""
    return _dealt(data, communicator(comm), copy=True)


def as_matrix(data: Any, comm: Any = None) -> Matrix:
    """Like `matrix`, but it reads the caller's arrays where they have the right form already."""
    return data if isinstance(data, Matrix) else _dealt(data, communicator(comm), copy=False)


def from_row_blocks(block: Block, comm: Communicator) -> Matrix:
    """The matrix of which each rank gives some whole rows, in rank order. Collective."""
    if comm.size > 1:
        import scipy.sparse

        whole = scipy.sparse.vstack(comm.collect(block.to_scipy()))
        return _dealt(whole if isinstance(block, SparseBlock) else whole.toarray(), comm, False)
    rows, columns = block.shape
    return Matrix(block, layouts.replicated(comm, rows), layouts.split(comm, columns))


def _dealt(data: Any, comm: Communicator, copy: bool) -> Matrix:
    if isinstance(data, Matrix | Transposed):
        data = data.to_scipy()
    with comm.together():
        data = _two_dimensional(data)
    shape = comm.broadcast(data.shape)
    with comm.together():
        if data.shape != shape:
            raise ShapeError(f"the matrix is {shape} on rank 0 but {data.shape} on {comm.rank}")
        columns = layouts.split(comm, shape[1])
        block = _block(data, columns.pieces[0].selection(comm.rank), copy)
    return Matrix(block, layouts.replicated(comm, shape[0]), columns)


def _two_dimensional(data: Any) -> Any:
    sparse = sys.modules.get("scipy.sparse")
    if not (sparse and sparse.issparse(data)):
        try:
            data = np.asarray(data)
        except ValueError as error:
            raise ShapeError(f"a matrix needs rows of equal length: {error}") from None
    if data.dtype.kind not in "biuf":
        raise OperandError(f"a matrix takes real numbers, not {data.dtype} data")
    if data.ndim != 2:
        raise ShapeError(f"a matrix needs two-dimensional data, not the shape {data.shape}")
    return data


def _block(data: Any, columns: slice, copy: bool) -> Block:
    dtype = FLOAT32 if data.dtype == FLOAT32 else FLOAT64
    if isinstance(data, np.ndarray):
        return DenseBlock.of(data[:, columns], dtype, copy)
    data = data.tocsc()
    starts = data.indptr[columns.start : columns.stop + 1]
    own = slice(int(starts[0]), int(starts[-1]))
    values = np.asarray(data.data[own], dtype)
    return SparseBlock.checked(
        int(data.shape[0]), starts - starts[0], data.indices[own], values, copy
    )
