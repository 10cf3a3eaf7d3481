"""A symmetric matrix whose variables are grouped into blocks, which move or rest as one."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from opdsl.graph.expressions import stored
from opdsl.kernels.buffer import Array
from opdsl.kernels.factors.block_factors import BlockFactors
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.language.vectors import Vector
from opdsl.matrices.halo import Round
from opdsl.matrices.symmetric import Symmetric

Choice = Array  # a flag for each block


class VariableBlocks:
    """`count` even stretches of the variables of Q, whatever the number of ranks.

    With `whole`, Q is dealt anew so that no block is cut; vectors then take `self.Q.layout`.
    This rank has entries of the blocks `own`, and the first entry of the blocks `led`.
    """

    def __init__(self, Q: Symmetric, count: int, whole: bool, reproducible: bool) -> None:
        self.count, self.reproducible = count, reproducible
        self.edges = np.arange(count + 1) * Q.shape[0] // count
        if whole:
            first_blocks = -(-np.arange(Q.comm.size + 1) * count // Q.comm.size)
            Q = Q.cut_at(self.edges[first_blocks], exact=reproducible)
        self.Q = Q
        start, stop = Q.edges[Q.comm.rank : Q.comm.rank + 2]
        first = int(np.searchsorted(self.edges, start, "right")) - 1
        self.own = slice(first, int(np.searchsorted(self.edges, stop)) if start < stop else first)
        self.led = slice(*np.searchsorted(self.edges, [start, stop]).tolist())

    def choose(self, probability: float, *seed: int) -> Choice:
        """Each block with this probability; the same on every rank that gives the same seed."""
        if probability == 1:
            return np.ones(self.count, bool)
        return np.random.default_rng(seed).random(self.count) < probability

    def total(self, count: int) -> int:
        """The sum of the ranks' counts."""
        counts = np.array([count])
        self.Q.comm.allreduce(counts)
        return int(counts[0])

    def mask(self, chosen: Choice) -> Vector:
        return self.Q.from_local(chosen[self._block_of[self.Q.halo.own]])

    def times(self, d: Vector, chosen: Choice, counts: Counter[str]) -> Vector:
        """Q d, for a d that is zero outside the chosen blocks. The others send nothing."""
        is_partial = self.Q.halo.links and not chosen.all()
        return self.Q.times(d, counts, chosen[self._block_of] if is_partial else None)

    def factorise(self) -> int | None:
        """Prepare `solve`. Gives the first block that is not positive definite. Collective."""
        Q, edges = self.Q, self.edges[self.own.start : self.own.stop + 1]
        with Q.comm.together():
            factors = BlockFactors(Q.rows, Q.halo.own.start, edges - edges[0], self.reproducible)
        self._factors = factors
        own = self.count if factors.failed is None else self.own.start + factors.failed
        return first if (first := Q.comm.combine(own, min)) < self.count else None

    def solve(self, b: Vector, chosen: Choice) -> Vector:
        """Q_ii x_i = b_i in each chosen block, and zero elsewhere. No other rank takes part."""
        x = self.Q.layout.allocate(FLOAT64)
        self._factors.solve(self.Q.local(b), chosen[self.own], x.array)
        return stored(x, self.Q.layout)  # type: ignore[no-any-return]

    def at_own_pace(self, counts: Counter[str]) -> "OwnPace":
        return OwnPace(self.Q, Round(self.Q.halo, self._block_of, counts))

    @cached_property
    def _block_of(self) -> Array:
        return np.searchsorted(self.edges, self.Q.halo.needed, "right") - 1


class OwnPace:
    """Products with a vector whose parts the ranks change independently. It starts each round at
    zero. Inside a round nothing is collective, and so no reduction may be taken."""

    def __init__(self, Q: Symmetric, exchange: Round) -> None:
        self._Q, self._exchange = Q, exchange

    @contextlib.contextmanager
    def round(self) -> Iterator[None]:
        """All ranks enter. When one leaves, `goes_on` turns false on the others."""
        self._exchange.open()
        yield
        self._exchange.close()

    def publish(self, y: Vector, moved: Choice) -> None:
        self._exchange.publish(self._Q.local(y), moved)

    def goes_on(self) -> bool:
        return self._exchange.goes_on()

    def product(self) -> Vector:
        """Q y, with the other ranks' parts as they were last heard of."""
        return self._Q.times_extended(self._exchange.extended)
