"""The next level of a classical (Ruge-Stüben) hierarchy, with each rank working on its rows.

PyAMG picks the coarse points within each block, and gives the weights. Interpolation reaches across
blocks, so the levels are nearly those of a serial run. Every sum runs in the order of the indices,
so the bits depend on the blocks and not on the ranks.
"""

from collections import Counter
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import UnsupportedError
from opdsl.kernels.products import submatrices
from opdsl.kernels.products.sparse import SparseBlock, offsets_of
from opdsl.matrices.split_rows import SplitRows, dealt_rows, numbered, renumbered
from opdsl.matrices.symmetric import Symmetric
from opdsl.mpi.comm import Communicator
from opdsl.preconditioning.reduced_matrix import Cuts

_STRONG = 0.25  # times the most negative entry of the row
_LONG_ROW = 200  # classical weights cost the cube of a row's length; past this, take direct ones
_LEAST_GAIN = 0.85  # a level that keeps a larger share of the points is not made
_ON_ONE_RANK = 2000  # points; a smaller level costs less than its messages would
_SHORT_BLOCK = 500  # points; shorter blocks are joined, to about the length above


class Coarser(NamedTuple):
    """A = R (the finer matrix) P, with R = P'."""

    A: Symmetric
    cuts: Cuts
    P: SplitRows
    R: SplitRows
    points: Array  # this rank's points of the finer level that are kept
    found: Array  # the edges of the ranks' `points`, laid end to end


def coarser(A: Symmetric, cuts: Cuts, budget: int, exact: bool) -> Coarser | None:
    """None if there is no smaller level, or if a product would take over `budget` steps."""
    comm, own = A.comm, A.halo.own
    assert isinstance(A.rows, SparseBlock)
    if not comm.everywhere(len(A.rows.values) < 2**31):
        raise UnsupportedError("multigrid takes under 2^31 entries of Q a rank; use more ranks")
    square, strong = _square(A, A.rows), _square(A, submatrices.strong(A.rows, own.start, _STRONG))
    is_coarse = _splitting(A, strong, cuts.own(comm.rank))
    points = np.flatnonzero(is_coarse[own])
    counts = np.diff(np.searchsorted(points, cuts.own(comm.rank)))
    cuts = Cuts(comm.edges(counts), cuts.first_blocks)
    size, found = int(cuts.blocks[-1]), cuts.ranks
    if not 0 < size <= _LEAST_GAIN * A.width:
        return None
    start, stop = found[comm.rank : comm.rank + 2].tolist()

    P = _own_rows(A, _interpolation(comm, square, strong, is_coarse))
    del square, strong
    if comm.size > 1:
        numbers = np.zeros(A.layout.local_size)
        numbers[points] = np.arange(start, stop)
        P = numbered(P, A.halo.extend(numbers, Counter())[is_coarse], size)
    extended = _with_neighbours(A, P)
    AP = _product(comm, A.rows, extended, found, budget)
    if AP is None:
        return None
    R = _columns(extended, start, stop).transposed()
    RAP = _product(comm, R, _with_neighbours(A, AP), found, budget, ordered=True)
    if RAP is None or not comm.everywhere(np.isfinite(RAP.values).all()):
        return None

    # Blocks join a few at a time, so no rank hears from many, and none is too short to coarsen.
    if size <= _ON_ONE_RANK:
        cuts = cuts.joined(1)
    elif size < _SHORT_BLOCK * (len(cuts.blocks) - 1):
        cuts = cuts.joined(size // _ON_ONE_RANK)
    R = R if comm.size == 1 else numbered(R, A.halo.needed, A.width)
    return Coarser(
        Symmetric(dealt_rows(comm, RAP, found, cuts.ranks), comm, cuts.ranks, exact),
        cuts,
        SplitRows(P, comm, cuts.ranks),
        SplitRows(dealt_rows(comm, R, found, cuts.ranks), comm, A.edges),
        points,
        found,
    )


def _splitting(A: Symmetric, strong: Any, edges: Array) -> Array:
    """Whether each entry of the extended vector is a coarse point."""
    from pyamg import amg_core  # its Python wrappers would double the time, by copying

    is_coarse, edges = np.zeros(strong.shape[0]), edges + A.halo.own.start
    for first, last in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        if size := last - first:
            S = strong if size == strong.shape[0] else strong[first:last, first:last]
            T, (bias, chosen) = S.T.tocsr(), np.zeros((2, size), np.int32)
            amg_core.rs_cf_splitting(size, *_pattern(S), *_pattern(T), bias, chosen)
            is_coarse[first:last] = chosen
    A.halo.refresh(is_coarse, Counter())
    is_coarse[(strong @ is_coarse == 0) & (np.diff(strong.indptr) > 0)] = (
        1  # or it would be stranded
    )
    A.halo.refresh(is_coarse, Counter())
    return is_coarse != 0  # type: ignore[no-any-return]


def _interpolation(comm: Communicator, square: Any, strong: Any, is_coarse: Array) -> Any:
    """It uses up `strong`."""
    import scipy.sparse
    from pyamg import amg_core

    is_classical = comm.everywhere(np.diff(square.indptr).max(initial=0) <= _LONG_ROW)
    n, splitting = len(is_coarse), is_coarse.astype(np.int32)
    if not is_coarse.any():
        return square[:, :0]
    if is_classical:
        amg_core.remove_strong_FF_connections(n, *_pattern(strong), strong.data, splitting)
        strong.eliminate_zeros()
    starts = np.empty(n + 1, np.int32)
    amg_core.rs_direct_interpolation_pass1(n, *_pattern(strong), splitting, starts)
    indices, weights = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    given = n, *_pattern(square), square.data, *_pattern(strong), strong.data, splitting
    if is_classical:
        amg_core.rs_classical_interpolation_pass2(*given, starts, indices, weights, True)
    else:
        amg_core.rs_direct_interpolation_pass2(*given, starts, indices, weights)
    weights[~np.isfinite(weights)] = 0
    return scipy.sparse.csr_array((weights, indices, starts), (n, int(splitting.sum())))


def _pattern(matrix: Any) -> tuple[Array, Array]:
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False)


def _product(
    comm: Communicator,
    left: SparseBlock,
    right: SparseBlock,
    edges: Array,
    budget: int,
    ordered: bool = False,
) -> SparseBlock | None:
    """Only if it is `ordered` do the indices ascend in each row of the result."""
    steps = np.diff(right.offsets).astype(np.uint32)[left.rows].sum(dtype=np.int64)
    if comm.total(steps) > budget:
        return None
    compact = right
    if comm.size > 1:  # SciPy takes memory for each column
        compact, columns = renumbered(right, *edges[comm.rank : comm.rank + 2].tolist())
    product = _csr(left) @ _csr(compact)
    if ordered:
        product.sort_indices()
    return _block(product) if comm.size == 1 else numbered(_block(product), columns, right.height)


def _with_neighbours(A: Symmetric, rows: SparseBlock) -> SparseBlock:
    """From a row for each of this rank's points, one for each entry of its extended vector."""
    comm = A.comm
    if comm.size == 1:
        return rows
    halo = A.halo
    parcels = [(link.rank, rows.take(link.sent)) for link in halo.links]

    def joined(part_of: Callable[[SparseBlock], Array], places: Array) -> Array:
        """`places` has where each row begins in the result."""
        own = part_of(rows)
        whole = np.empty(places[-1], own.dtype)

        def window(span: slice) -> Array:
            return whole[places[span.start] : places[span.stop]]

        window(halo.own)[:] = own
        sent = [(rank, part_of(parcel)) for rank, parcel in parcels]
        comm.swap(sent, [(link.rank, window(link.received)) for link in halo.links])
        return whole

    offsets = offsets_of(
        joined(lambda part: np.diff(part.offsets), np.arange(len(halo.needed) + 1))
    )
    indices, values = (joined(attrgetter(name), offsets) for name in ("rows", "values"))
    return SparseBlock(rows.height, offsets.view(np.uint64), indices, values)


def _square(A: Symmetric, rows: SparseBlock) -> Any:
    """The matrix among the entries of the extended vector, from this rank's rows of it."""
    if A.comm.size == 1:
        return _csr(rows)
    rows = _with_neighbours(A, numbered(rows, A.halo.needed, A.width))
    compact, columns = renumbered(rows, *A.edges[A.comm.rank : A.comm.rank + 2].tolist())
    numbers = np.searchsorted(A.halo.needed, columns)
    is_needed = np.append(A.halo.needed, -1)[numbers] == columns
    every_row, numbers = np.arange(compact.shape[1]), np.where(is_needed, numbers, -1.0)
    return _csr(submatrices.extracted(compact, every_row, numbers, len(A.halo.needed)))


def _own_rows(A: Symmetric, matrix: Any) -> SparseBlock:
    return _block(matrix if A.comm.size == 1 else matrix[A.halo.own])


def _columns(rows: SparseBlock, start: int, stop: int) -> SparseBlock:
    if stop - start == rows.height:
        return rows
    begin = rows.seek(rows.offsets[:-1], rows.offsets[1:], start)
    return rows.runs(begin, rows.seek(begin, rows.offsets[1:], stop), stop - start, -start)


def _csr(rows: SparseBlock) -> Any:
    """It shares the block's indices and values, if those are of the types that PyAMG takes."""
    import scipy.sparse

    matrix = scipy.sparse.csr_array(rows.shape[::-1])
    matrix.indptr, matrix.indices = rows.starts.astype(np.int32), rows.rows.view(np.int32)
    matrix.data = rows.values.astype(float, copy=False)
    return matrix


def _block(matrix: Any) -> SparseBlock:
    indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return SparseBlock(matrix.shape[1], matrix.indptr.astype(np.uint64), indices, matrix.data)
