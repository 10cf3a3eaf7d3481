"""Making a matrix: from data that every rank has, from the ranks' parts, or from another."""

import copyreg
import functools
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from opdsl.kernels.errors import InputError, OperandError, ShapeError
from opdsl.kernels.fused.forms import FLOAT32, FLOAT64
from opdsl.kernels.products.dense import DenseBlock
from opdsl.kernels.products.sparse import SparseBlock, offsets_of
from opdsl.matrices import redistribute
from opdsl.matrices.algebra import LinearMap, is_scipy_operator
from opdsl.matrices.matrix import LocalMatrix, Matrix
from opdsl.matrices.operators import from_scipy
from opdsl.matrices.partitions import PARTITIONS, Pattern, Plan, cheapest_plan, check_name, plan_for
from opdsl.mpi.comm import Communicator, communicator
from opdsl.mpi.same_data import require_same

__all__ = ["PARTITIONS", "agree", "as_matrix", "from_row_blocks", "matrix", "matrix_from_local"]


def matrix(
    data: Any, *, comm: Any = None, partition: str = "auto", reproducible: bool = False
) -> Matrix:
    """A copy of a NumPy or SciPy matrix, which is the same on every rank. Collective.

    `partition` is "columns", "outside-in", "nonzeros", "rows", "grid" or "halo"; "auto" chooses.
    With `reproducible`, products have the same bits on any number of ranks and threads.
    `data` may also be a matrix of ours or an expression of some, which is multiplied out.
    """
    if isinstance(data, LinearMap):
        return _dealt_anew(data, comm, partition, reproducible, by_bytes=True)
    return _dealt(data, communicator(comm), partition, reproducible, copy=True, by_bytes=True)


def as_matrix(
    data: Any, comm: Any = None, partition: str = "auto", reproducible: bool = False
) -> Matrix:
    """Like `matrix`, but it reads the caller's arrays where they have the right form already,
    and leaves a matrix of ours where it lies unless asked for something else.

    Its "auto" goes by the matrix alone, and so keeps whole rows or whole columns together.
    """
    data = data.assembled() if isinstance(data, LinearMap) else data
    if isinstance(data, Matrix) and _suits(data, comm, partition):
        return data.as_reproducible() if reproducible else data
    if isinstance(data, LinearMap):
        return _dealt_anew(data, comm, partition, reproducible)
    return _dealt(data, communicator(comm), partition, reproducible, copy=False)


def matrix_from_local(
    rows: Any, *, comm: Any = None, partition: str = "auto", reproducible: bool = False
) -> Matrix:
    """A matrix from each rank's own rows, dense or sparse, in rank order. Collective.

    A rank may have none. The keywords are those of `matrix`; no rank ever holds the whole.
    """
    group = communicator(comm)
    with group.together():
        rows = _two_dimensional(rows)
    kinds = {(rows.shape[0] > 0, isinstance(rows, np.ndarray), rows.dtype == FLOAT32)}
    kinds = group.combine(kinds, set.union)
    _, are_dense, are_single = zip(*([k for k in kinds if k[0]] or kinds), strict=True)
    dtype = FLOAT32 if all(are_single) else FLOAT64
    block: LocalMatrix
    with group.together():
        if all(are_dense):
            array = rows if isinstance(rows, np.ndarray) else rows.toarray()
            block = DenseBlock.of(array, dtype, copy=group.size == 1)
        else:
            import scipy.sparse

            rows = scipy.sparse.csc_array(rows) if isinstance(rows, np.ndarray) else rows
            block = _by_columns(rows, dtype, copy=group.size == 1)
    return from_row_blocks(block, group, partition, reproducible, by_bytes=True)


def as_map(data: Any, comm: Any = None, **options: Any) -> LinearMap:
    """Like `matrix`, but SciPy's `LinearOperator` becomes an operator."""
    if is_scipy_operator(data):
        return from_scipy(data, communicator(comm))
    return matrix(data, comm=comm, **options)


LinearMap.adopted, LinearMap.from_rows = as_map, matrix_from_local


def from_row_blocks(
    block: LocalMatrix,
    comm: Communicator,
    partition: str = "auto",
    reproducible: bool = False,
    by_bytes: bool = False,
) -> Matrix:
    """The matrix of which each rank gives some whole rows, in rank order. Collective."""
    if dissent := comm.dissent((block.shape[1], str(block.values.dtype))):
        raise ShapeError(f"the ranks' rows differ in length or type: {sorted(dissent[::2])}")
    edges = comm.edges([block.shape[0]])
    shape, top = (int(edges[-1]), block.shape[1]), int(edges[comm.rank])
    return _shuffled(block, top, 0, shape, comm, partition, reproducible, by_bytes)


def _suits(A: Matrix, comm: Any, partition: str) -> bool:
    is_as_asked = not A.plan.follows_ranks if partition == "auto" else partition == A.partition
    return is_as_asked and (comm is None or communicator(comm) is A.comm)


def _dealt_anew(
    data: LinearMap, comm: Any, partition: str, reproducible: bool, by_bytes: bool = False
) -> Matrix:
    data = data.assembled()
    A: Any = data if isinstance(data, Matrix) else data.T
    reproducible = reproducible or A.reproducible
    if comm is not None and communicator(comm) is not A.comm:
        whole = A.take_columns(np.arange(A.shape[1]))
        array = whole.columns.T if isinstance(whole, DenseBlock) else whole.to_scipy()
        return _dealt(
            array if data is A else array.T,
            communicator(comm),
            partition,
            reproducible,
            True,
            by_bytes,
        )
    if data is not A:
        columns = as_matrix(A, partition="columns").block
        return from_row_blocks(columns.transposed(), A.comm, partition, reproducible, by_bytes)
    if A.partition == partition:
        return Matrix(A.block, replace(A.plan, follows_ranks=False), reproducible)
    block, rank, left = A.block, A.comm.rank, 0
    if isinstance(block, DenseBlock):
        left = redistribute.rectangle(A.plan, rank)[0].start
    elif A.comm.size > 1:
        counts = np.zeros(A.shape[1], np.int64)
        counts[A.plan.columns.selection(rank)] = np.diff(block.offsets)
        block = replace(block, starts=offsets_of(counts).view(np.uint64))
    return _shuffled(
        block, A.plan.band(rank).start, left, A.shape, A.comm, partition, reproducible, by_bytes
    )


def _shuffled(
    block: LocalMatrix,
    top: int,
    left: int,
    shape: tuple[int, int],
    comm: Communicator,
    partition: str,
    reproducible: bool,
    by_bytes: bool,
) -> Matrix:
    """From each rank's block at row `top` and column `left`. A sparse one has the full width."""
    agree(comm, partition=partition, reproducible=bool(reproducible))
    plan_with = _planner(partition, comm, shape, by_bytes and not reproducible)
    if isinstance(block, DenseBlock):
        plan = plan_with(None, None)
        block = block if comm.size == 1 else redistribute.dense(plan, block, top, left)
    elif comm.size == 1:
        plan = plan_with(block.offsets, None)
    else:
        offsets = block.offsets.copy()
        comm.allreduce(offsets)
        plan = plan_with(offsets, Pattern(comm, block, top))
        block = redistribute.sparse(plan, block, top, offsets)
    return Matrix(block, plan, reproducible)


def _planner(
    partition: str, comm: Communicator, shape: tuple[int, int], by_bytes: bool
) -> Callable[[Any, Pattern | None], Plan]:
    if partition == "auto" and by_bytes:
        return functools.partial(cheapest_plan, comm, shape)
    return lambda offsets, _: plan_for(partition, comm, shape, offsets)


def _dealt(
    data: Any,
    comm: Communicator,
    partition: str,
    reproducible: bool,
    copy: bool,
    by_bytes: bool = False,
) -> Matrix:
    with comm.together():
        data = _two_dimensional(data)
        shape = int(data.shape[0]), int(data.shape[1])
        dtype = FLOAT32 if data.dtype == FLOAT32 else FLOAT64
        dense = isinstance(data, np.ndarray)
        whole = None if dense else _by_columns(data, dtype, copy and comm.size == 1)
    stored = "dense" if whole is None else f"sparse with {len(whole.values)} entries"
    described = f"{shape[0]} x {shape[1]} {dtype}, {stored}"
    agree(comm, partition=partition, reproducible=bool(reproducible), matrix=described)
    require_same(comm, **{"the matrix": data})
    plan_with = _planner(partition, comm, shape, by_bytes and not reproducible)
    block: LocalMatrix
    if whole is None:
        plan = plan_with(None, None)
        columns, rows = redistribute.rectangle(plan, comm.rank)
        own = data[rows.start : rows.stop, columns.start : columns.stop]
        block = DenseBlock.of(own, dtype, copy)
    else:
        plan = plan_with(whole.offsets, Pattern(Communicator(), whole, 0))
        block = whole if comm.size == 1 else redistribute.Tile(whole).part(plan, comm.rank)
    return Matrix(block, plan, reproducible)


def agree(comm: Communicator, **arguments: Any) -> None:
    """Check `partition`, and that all ranks gave the same: else they would hang, or go wrong."""
    with comm.together():
        check_name(arguments["partition"])
    if dissent := comm.dissent(arguments):
        first, rank, other = dissent
        name = next(name for name in first if first[name] != other[name])
        kind = ShapeError if name == "matrix" else InputError
        raise kind(f"{name} is {first[name]} on rank 0 but {other[name]} on rank {rank}")


def _two_dimensional(data: Any) -> Any:
    sparse = sys.modules.get("scipy.sparse")
    if is_scipy_operator(data):
        from_scipy(data, Communicator()).assembled()
    if isinstance(data, np.ndarray) and np.any(getattr(data, "mask", False)):
        raise OperandError("a matrix cannot take masked entries; fill them with array.filled(...)")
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


def _by_columns(data: Any, dtype: np.dtype[Any], copy: bool) -> SparseBlock:
    """SciPy's own conversion of CSR would trust the indices."""
    if data.format == "csr":
        return _by_columns_of(data, data.shape[::-1], dtype, copy=False).transposed()
    return _by_columns_of(data.tocsc(), data.shape, dtype, copy and data.format == "csc")


def _by_columns_of(data: Any, shape: Any, dtype: np.dtype[Any], copy: bool) -> SparseBlock:
    if len(data.indptr) != shape[1] + 1:
        raise InputError("the sparse matrix is damaged: its index pointers do not fit its shape")
    used = slice(max(0, int(data.indptr[-1])))
    values = np.asarray(data.data[used], dtype)
    return SparseBlock.checked(int(shape[0]), data.indptr, data.indices[used], values, copy)


def _pickled(A: Matrix) -> tuple[Any, ...]:
    A.comm.require_picklable()
    whole = A.block.columns.T if isinstance(A.block, DenseBlock) else A.to_scipy()
    return functools.partial(matrix, partition=A.partition, reproducible=A.reproducible), (whole,)


copyreg.pickle(Matrix, _pickled)
