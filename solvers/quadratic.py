"""What a method may ask of a quadratic, beyond what it may of any smooth function."""

import abc
from typing import Any

from opdsl import Vector
from opdsl.blocks import Blocks
from opdsl.solvers.protocols import Box, Parabola, Point, Unconstrained
from opdsl.symmetric import Symmetric


class Quadratic(Box):
    """c'x + 0.5 x'Qx between bounds. Its vectors lie in `Q.layout`."""

    Q: Symmetric

    @abc.abstractmethod
    def line(self, origin: Point, d: Vector, slope: float, moved: Any = None) -> Parabola:
        """One product. `moved` has a flag for each block, if d is zero in the others."""

    @abc.abstractmethod
    def feasible_move(self, x: Vector, d: Vector) -> Vector:
        """P(x + d) - x, arranged so that a large x cannot swallow d."""

    @abc.abstractmethod
    def largest_eigenvalue(self) -> float:
        """An estimate, from a few products."""

    def not_definite(self, where: str) -> str:
        """A message that names the fault in the user's terms."""
        return f"Q is not {'positive' if self.sense > 0 else 'negative'} definite {where}"

    @abc.abstractmethod
    def blocks(self, count: int | None) -> Blocks:
        """The variables in this many blocks, or in the default number."""


class Blockwise(Quadratic, Unconstrained):
    """A quadratic without bounds, laid out so that each of its blocks lies on one rank."""
