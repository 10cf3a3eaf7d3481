"""The partition "halo": a rank holds a stretch of columns, and owns some of the rows that they
touch. A product exchanges only the rows that several ranks touch, and only among those ranks."""

from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np

from opdsl.distribution import layouts
from opdsl.distribution.pieces import Piece, Ranges, block_for
from opdsl.distribution.scattered import Scattered
from opdsl.kernels.buffer import Array
from opdsl.kernels.products import submatrices
from opdsl.kernels.products.sparse import SparseBlock, offsets_of
from opdsl.kernels.products.tiles import for_products
from opdsl.matrices.halo import Halo
from opdsl.mpi.comm import Communicator

_IMBALANCE = 1.25  # of the rows, up to which stretches are preferred to scattered owners
_NOBODY = np.iinfo(np.int32).max


class SharedRows:
    """Who owns each row. The *ghosts* are the rows that this rank touches and others own.

    Making one is collective. `counts` has the messages and bytes that this rank has sent.
    """

    def __init__(self, block: SparseBlock, comm: Communicator) -> None:
        is_touched = np.zeros(block.height, bool)
        is_touched[block.rows] = True
        owners, piece = _owners(is_touched, comm)
        self.layout, self.counts = layouts.layout_of(comm, [piece]), Counter[str]()
        self.ghosts = np.flatnonzero(is_touched & (owners != comm.rank))
        # The halo numbers the rows by their owners.
        edges, numbers = (
            offsets_of(np.bincount(owners, minlength=comm.size)),
            np.empty(len(owners), int),
        )
        numbers[np.argsort(owners, kind="stable")] = np.arange(len(owners))
        needed = np.union1d(numbers[self.ghosts], np.arange(*edges[comm.rank : comm.rank + 2]))
        self.halo = Halo(comm, edges, needed)
        self.places = np.searchsorted(needed, numbers[self.ghosts])  # in its extended vector


class HaloBlock:
    """A block with its products, messages included. The first of those cuts it in two: the `inner`
    part has the rank's own rows, and the `outer` its ghosts, in the columns that touch any."""

    def __init__(self, block: SparseBlock, shared: SharedRows, nonzeros: int) -> None:
        self.shared, self._nonzeros, self._height = shared, nonzeros, block.height
        self._uncut: SparseBlock | None = block

    @property
    def block(self) -> SparseBlock:
        """With rows numbered as in the whole matrix. Once cut, it is joined anew for each use."""
        if self._uncut is not None:
            return self._uncut
        inner, outer, columns = self._parts
        counts = np.diff(inner.offsets)
        counts[columns] += np.diff(outer.offsets)
        whole = SparseBlock.blank(self._height, offsets_of(counts), inner.values.dtype)
        after = whole.offsets[1:][columns] - np.diff(outer.offsets)
        for part, rows, places in (
            (inner, self.shared.layout.indices(), whole.offsets[:-1]),
            (outer, self.shared.ghosts, after),
        ):
            numbered = SparseBlock(self._height, part.starts, rows[part.rows], part.values)
            numbered.copy_runs(part.offsets[:-1], part.offsets[1:], whole, places)
        return SparseBlock.checked(self._height, *whole.arrays, copy=False)

    def product_into(self, x: Array, out: Array, transposed: bool, skip_zeros: bool) -> None:
        """The inner product is computed while the messages travel."""
        (inner, outer), columns, shared = self._products, self._parts[2], self.shared
        halo, extended = shared.halo, np.empty((len(shared.halo.needed), *x.shape[1:]))

        def multiply(part: Any, operand: Array, result: Array) -> Array:
            if operand.ndim == 2:
                part.multiply_several(operand, result, transposed)
            elif transposed:
                part.multiply_transposed(operand, result)
            else:
                part.multiply(operand, result, skip_zeros)
            return result

        rim = np.empty((len(columns if transposed else shared.ghosts), *x.shape[1:]))
        with np.errstate(all="ignore"):
            if transposed:
                requests = halo.begin(x, extended, shared.counts)
                multiply(inner, x, out)
                halo.wait(requests)
                out[columns] += multiply(outer, extended[shared.places], rim)
            else:
                extended[shared.places] = multiply(outer, x[columns], rim)
                requests, arrivals = halo.begin_return(extended, shared.counts)
                multiply(inner, x, out)
                halo.wait(requests, is_partial=True)
                for positions, terms in arrivals:
                    out[positions] += terms

    @cached_property
    def _parts(self) -> tuple[SparseBlock, SparseBlock, Array]:
        block, self._uncut = self.block, None

        def part(rows: Array) -> SparseBlock:
            numbers = np.full(self._height, -1)
            numbers[rows] = np.arange(len(rows))
            return submatrices.extracted(block, np.arange(block.shape[1]), numbers, len(rows))

        outer = part(self.shared.ghosts)
        columns = np.flatnonzero(np.diff(outer.offsets))
        return part(self.shared.layout.indices()), outer.take(columns), columns

    @cached_property
    def _products(self) -> list[Any]:
        return [for_products(part, self._nonzeros) for part in self._parts[:2]]


def _owners(is_touched: Array, comm: Communicator) -> tuple[Array, Piece]:
    """Each row goes to a rank that touches it: the first, if that gives even stretches, and else
    one that is drawn by lot."""
    height, narrow = len(is_touched), np.min_scalar_type(comm.size - 1)
    first = np.where(is_touched, np.int32(comm.rank), np.int32(_NOBODY))
    comm.allreduce(first, "MIN")
    is_empty = first == _NOBODY
    rising = np.maximum.accumulate(np.where(is_empty, 0, first))
    counts = np.bincount(rising, minlength=comm.size)
    if np.all(is_empty | (rising == first)) and counts.max() <= _IMBALANCE * height / comm.size + 1:
        return rising.astype(narrow), Ranges.between(offsets_of(counts))
    rows = np.flatnonzero(is_touched)
    lots = (rows * comm.size + comm.rank).astype(np.uint64)
    for odd in 0x9E3779B97F4A7C15, 0xD1342543DE82EF95:
        lots *= np.uint64(odd)
        lots ^= lots >> np.uint64(31)
    first[rows] = (lots % np.uint64(_NOBODY // comm.size)).astype(np.int64) * comm.size + comm.rank
    first[~is_touched] = _NOBODY
    comm.allreduce(first, "MIN")
    owners = (np.where(is_empty, np.arange(height), first) % comm.size).astype(narrow)
    return owners, Scattered(owners, block_for(height))
