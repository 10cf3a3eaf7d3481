"""A matrix that is split by rows, and whose products fetch only what those rows touch."""

import itertools
from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.products.dense import DenseBlock
from opdsl.kernels.products.sparse import SparseBlock, index_type, offsets_of
from opdsl.matrices.halo import Halo
from opdsl.matrices.matrix import LocalMatrix
from opdsl.mpi.comm import Communicator

_RIM_SHARE = 0.25  # of the work: a larger rim costs more to do twice than overlapping saves


class _Rim(NamedTuple):
    """The rows that touch entries of other ranks."""

    places: Array
    rows: SparseBlock
    touched: Array  # the own entries that they read
    extended: Array
    inner: SparseBlock  # all rows, reading own entries only: right except on the rim


class SplitRows:
    """`rows` has this rank's rows as its columns. Of a vector to multiply, rank r holds
    `edges[r]:edges[r + 1]`. Making one is collective.

    A product has the same bits on any number of ranks and threads. The indices of a sparse `rows`
    are given in the whole vector, and kept as places in the halo's extended one.
    """

    def __init__(self, rows: LocalMatrix, comm: Communicator, edges: Array) -> None:
        self.comm, self.edges, self.width = comm, edges, rows.shape[0]
        if isinstance(rows, SparseBlock) and comm.size > 1:
            rows, needed = renumbered(rows, *edges[comm.rank : comm.rank + 2].tolist())
        else:
            needed = np.arange(self.width if rows.shape[1] else 0)
        self.rows, self.halo = rows, Halo(comm, edges, needed)

    def multiply(
        self, own: Array, out: Array, counts: Counter[str], moved: Array | None = None
    ) -> None:
        """Messages and bytes are added to `counts`. `moved` is as in `Halo.extend`."""
        if moved is not None or (rim := self._rim) is None:
            extended = self.halo.extend(own, counts, moved)
            if len(out):
                self.rows.multiply_transposed(extended, out)
            return
        requests = self.halo.begin(own, rim.extended, counts)
        rim.inner.multiply_transposed(own, out)  # while the messages travel
        rim.extended[self.halo.own][rim.touched] = own[rim.touched]
        self.halo.wait(requests)
        rim.rows.multiply_transposed(rim.extended, results := np.empty(len(rim.places)))
        out[rim.places] = results

    def numbered_globally(self) -> LocalMatrix:
        if isinstance(self.rows, DenseBlock) or self.comm.size == 1:
            return self.rows
        return numbered(self.rows, self.halo.needed, self.width)

    @cached_property
    def _rim(self) -> _Rim | None:
        rows, own = self.rows, self.halo.own
        if isinstance(rows, DenseBlock) or not self.halo.links or own.start == own.stop:
            return None
        count = own.stop - own.start
        indices = rows.rows - rows.rows.dtype.type(own.start)  # those before it wrap around
        outside = np.flatnonzero(indices >= count)
        places = np.unique(np.searchsorted(rows.offsets, outside, "right") - 1)
        rim = rows.take(places)
        if len(rim.values) > _RIM_SHARE * len(rows.values):
            return None
        touched = np.unique(rim.rows).astype(np.int64) - own.start
        indices[outside] = 0
        return _Rim(
            places,
            rim,
            touched[(touched >= 0) & (touched < count)],
            np.empty(rows.height),
            replace(rows, height=count, rows=indices),
        )


def renumbered(rows: SparseBlock, start: int, stop: int) -> tuple[SparseBlock, Array]:
    """The block with its indices counted among `start:stop` and those in use, and all of these."""
    indices = rows.rows - rows.rows.dtype.type(start)  # those before it wrap around
    outside = np.flatnonzero(indices >= stop - start)
    others, places = np.unique(rows.rows[outside].astype(np.int64), return_inverse=True)
    before = int(np.searchsorted(others, start))
    needed = np.concatenate([others[:before], np.arange(start, stop), others[before:]])
    if before:
        indices += before
    indices[outside] = places + (places >= before) * (stop - start)
    indices = indices.astype(index_type(len(needed)), copy=False)
    return replace(rows, height=len(needed), rows=indices), needed


def numbered(rows: SparseBlock, numbers: Array, width: int) -> SparseBlock:
    """The block with each index i replaced by `numbers[i]`. These ascend."""
    return replace(rows, height=width, rows=numbers.astype(index_type(width))[rows.rows])


def dealt(comm: Communicator, part: Array, old: Array, new: Array) -> Array:
    """This rank's part, between the `new` edges, of a vector that lies between the `old`."""
    if np.array_equal(old, new):
        return part
    return _moved(comm, part, _shares(comm, old, new), _shares(comm, new, old))


def dealt_rows(comm: Communicator, rows: LocalMatrix, old: Array, new: Array) -> LocalMatrix:
    """Like `dealt`, for rows whose indices are those of the whole vector."""
    if np.array_equal(old, new):
        return rows
    width, sent, received = rows.shape[0], _shares(comm, old, new), _shares(comm, new, old)
    if isinstance(rows, DenseBlock):
        sent, received = (s._replace(cuts=s.cuts * width) for s in (sent, received))
        return DenseBlock(_moved(comm, rows.values, sent, received).reshape(-1, width))
    offsets = offsets_of(_moved(comm, np.diff(rows.offsets), sent, received))
    sent = sent._replace(cuts=rows.offsets[sent.cuts])
    received = received._replace(cuts=offsets[received.cuts])
    arrays = (_moved(comm, array, sent, received) for array in (rows.rows, rows.values))
    return SparseBlock(width, offsets.view(np.uint64), *arrays)


class _Shares(NamedTuple):
    """Of this rank's part, `cuts[k]:cuts[k + 1]` goes to rank `first + k`, or comes from it."""

    first: int
    cuts: Array

    def of(self, part: Array) -> dict[int, Array]:
        spans = enumerate(itertools.pairwise(self.cuts.tolist()), self.first)
        return {rank: part[start:stop] for rank, (start, stop) in spans if start < stop}


def _shares(comm: Communicator, own: Array, others: Array) -> _Shares:
    """How the edges `others` cut this rank's stretch between the edges `own`."""
    start, stop = own[comm.rank : comm.rank + 2]
    first = int(np.searchsorted(others, start, "right")) - 1
    last = max(first, int(np.searchsorted(others, stop)))
    return _Shares(first, others[first : last + 1].clip(start, stop) - start)


def _moved(comm: Communicator, part: Array, sent: _Shares, received: _Shares) -> Array:
    """Only ranks whose stretches meet exchange messages."""
    result = np.empty(received.cuts[-1], part.dtype)
    going, coming = sent.of(np.ascontiguousarray(part)), received.of(result)
    if comm.rank in going:
        coming.pop(comm.rank)[:] = going.pop(comm.rank)
    comm.swap(list(going.items()), list(coming.items()))
    return result
