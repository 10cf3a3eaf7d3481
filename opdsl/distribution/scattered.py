"""A piece of a layout whose entries are dealt to the ranks one by one."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from opdsl.kernels.buffer import Array


@dataclass(frozen=True, eq=False)
class Scattered:
    """Rank `owners[i]` alone holds entry i, and keeps its entries in ascending order.

    Every rank has the whole table, a byte or two for each entry, so that slicing and indexing
    need no messages. Reductions count their blocks in each rank's own part.
    """

    owners: Array
    block: int
    _selections: dict[int, Array] = field(default_factory=dict)

    replicated = False
    is_everywhere = False

    @property
    def size(self) -> int:
        return len(self.owners)

    @cached_property
    def placement(self) -> Any:
        return self.size, hashlib.sha256(self.owners.data).hexdigest()

    @property
    def key(self) -> Any:
        return self.placement, self.block

    def count(self, rank: int) -> int:
        return len(self.selection(rank))

    def selection(self, rank: int) -> Array:
        """What to index a whole piece with, for this rank's entries."""
        if rank not in self._selections:
            self._selections[rank] = np.flatnonzero(self.owners == rank)
        return self._selections[rank]

    def indices(self, rank: int) -> Array:
        return self.selection(rank)

    def first(self, rank: int) -> int:
        """The first entry of a rank that has any."""
        return int(self.selection(rank)[0])

    def within(self, rank: int, start: int, stop: int) -> Array:
        """Which of the entries `start:stop` a rank holds, counted from `start`."""
        return np.flatnonzero(self.owners[start:stop] == rank)

    def position(self, rank: int, index: int) -> int:
        """How many of this rank's entries come before `index`."""
        return int(np.searchsorted(self.selection(rank), index))

    def owner(self, index: int) -> int:
        return int(self.owners[index])

    def runs(self, rank: int, count_all: bool) -> list[tuple[int, int, int, int, int]]:
        """This rank's rows for `sweep.reducing`."""
        return [(0, self.count(rank), self.block, 0, 1)] if self.count(rank) else []

    def sliced(self, chosen: range) -> Self:
        """The piece of the entries `chosen`, each left on its rank."""
        if chosen == range(self.size):
            return self
        owners = self.owners[chosen.start :: chosen.step][: len(chosen)]
        return replace(self, owners=np.ascontiguousarray(owners), _selections={})
