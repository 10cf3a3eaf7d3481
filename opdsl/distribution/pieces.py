"""How one stretch of a vector is dealt to the ranks. A layout is a sequence of these."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from opdsl.distribution.scattered import Scattered
from opdsl.kernels.buffer import Array
from opdsl.kernels.fused.drivers import EXACT

_MAX_BLOCK = 1024


def block_for(size: int) -> int:
    """How many entries a reduction sums in floating point before it adds exactly.

    It depends on the length alone. Short vectors get short blocks, to have some for every rank.
    """
    return min(_MAX_BLOCK, 1 << max(0, (size // 16).bit_length() - 1))


def default_edges(size: int, ranks: int) -> Array:
    """Where each rank's share begins, and the end: as even as block edges allow."""
    block = block_for(size)
    blocks = -(-size // block)
    return np.minimum(-(-np.arange(ranks + 1) * blocks // ranks) * block, size)


@dataclass(frozen=True, eq=False)
class Ranges:
    """Rank r holds the entries `held[0, r]:held[1, r]`, and of those it owns `owned[:, r]`.

    Each entry has one owner, who counts it in reductions and supplies it to others.
    Blocks begin where `index + phase` is a multiple of `block`.
    """

    size: int
    held: Array
    owned: Array
    block: int
    phase: int = 0
    replicated: bool = False

    @classmethod
    def between(cls, edges: Array) -> Self:
        held = np.array([edges[:-1], edges[1:]], np.int64)
        return cls(int(edges[-1]), held, held, block_for(int(edges[-1])))

    @classmethod
    def everywhere(cls, size: int, ranks: int) -> Self:
        held = np.repeat(np.array([[0], [size]], np.int64), ranks, axis=1)
        owned = held.copy()
        owned[0, 1:] = size
        return cls(size, held, owned, block_for(size), replicated=True)

    @cached_property
    def placement(self) -> Any:
        """Equal for two pieces if every rank holds the same entries of both."""
        return self.size, np.where(self.held[0] < self.held[1], self.held, 0).tobytes()

    @cached_property
    def key(self) -> Any:
        owned = np.where(self.owned[0] < self.owned[1], self.owned, 0).tobytes()
        return self.placement, owned, self.block, self.phase, self.replicated

    @property
    def is_everywhere(self) -> bool:
        return bool((self.held[1] - self.held[0] == self.size).all())

    def count(self, rank: int) -> int:
        return int(self.held[1, rank] - self.held[0, rank])

    def selection(self, rank: int) -> slice:
        """What to index a whole piece with, for this rank's entries."""
        return slice(*self.held[:, rank].tolist())

    def indices(self, rank: int) -> Array:
        return np.arange(self.held[0, rank], self.held[1, rank])

    def first(self, rank: int) -> int:
        """The first entry of a rank that has any."""
        return int(self.held[0, rank])

    def owner(self, index: int) -> int:
        return int(np.argmax((self.owned[0] <= index) & (index < self.owned[1])))

    def position(self, rank: int, index: int) -> int:
        """How many of this rank's entries come before `index`."""
        start, stop = self.held[:, rank].tolist()
        return int(min(max(index, start), stop) - start)

    def runs(self, rank: int, count_all: bool) -> list[tuple[int, int, int, int, int]]:
        """This rank's rows for `sweep.reducing`."""
        start, stop = self.held[:, rank].tolist()
        first, last = (start, stop) if count_all else self.owned[:, rank].clip(start, stop).tolist()
        spans = (start, first, 0), (first, last, 1), (last, stop, 0)
        return [
            (a - start, b - start, self.block, (a + self.phase) % max(self.block, 1), counted)
            for a, b, counted in spans
            if a < b
        ]

    def sliced(self, chosen: range) -> Self:
        """The piece of the entries `chosen`, each left on its rank and in its block."""
        step, origin = abs(chosen.step), chosen.start + self.phase

        def renumber(table: Array) -> Array:
            if chosen.step > 0:
                edges: Array = -((chosen.start - table) // step)
            else:
                edges = (chosen.start - table[::-1]) // step + 1
            return edges.clip(0, len(chosen))

        block, phase = EXACT, 0
        if self.replicated:
            block = block_for(len(chosen))
        elif self.block != EXACT and self.block % step == 0:
            block = self.block // step
            phase = (origin // step if chosen.step > 0 else -(origin // step + 1)) % block
        held, owned = renumber(self.held), renumber(self.owned)
        return replace(self, size=len(chosen), held=held, owned=owned, block=block, phase=phase)


Piece = Ranges | Scattered
