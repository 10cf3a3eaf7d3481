"""Overlap zones: the columns whose nonzeros lie on more than one rank."""

from functools import cached_property

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.products.sparse import SparseBlock, offsets_of
from opdsl.matrices.partitions import Plan
from opdsl.matrices.redistribute import all_gathered
from opdsl.mpi.comm import Communicator


class Overlap:
    """This rank's zones, its first column or its last or both. Making it is collective."""

    def __init__(self, plan: Plan, block: SparseBlock) -> None:
        self._block = block
        self.zones: list[tuple[int, Communicator]] = []  # the local column, and its sharers
        comm, zones = plan.comm, plan.zones()
        # Every other zone has no rank in common, so two phases serve all of them.
        for phase in (zones[0::2], zones[1::2]):
            colours = [-1 - rank for rank in range(comm.size)]
            for column, ranks in phase:
                for rank in ranks:
                    colours[rank] = column
            sharers = comm.subgroup(colours)
            if colours[comm.rank] >= 0:
                self.zones.append((plan.columns.position(comm.rank, colours[comm.rank]), sharers))
        self.columns = np.array([column for column, _ in self.zones], np.int64)

    def add_up(self, sums: Array, operation: str = "SUM") -> None:
        """Complete the shared entries of a sum over each local column."""
        for column, sharers in self.zones:
            sharers.allreduce(sums[column : column + 1], operation)

    @cached_property
    def whole_columns(self) -> SparseBlock:
        """A copy of the shared columns, from which a sum has the bits that one rank would get."""
        shape = self._block.height, 1
        parts = [
            all_gathered(sharers, self._block.take(np.array([column])), [0], shape)
            for column, sharers in self.zones
        ]
        starts = offsets_of(np.array([len(part.values) for part in parts])).view(np.uint64)
        rows, values = zip(*[(part.rows, part.values) for part in parts], strict=True)
        return SparseBlock(self._block.height, starts, np.concatenate(rows), np.concatenate(values))
