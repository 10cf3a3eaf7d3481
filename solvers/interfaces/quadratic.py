"""What a method may ask of a quadratic, beyond what it may of any smooth function."""

import abc
from typing import Any, NamedTuple

from opdsl import Matrix, Vector
from opdsl.matrices.symmetric import Symmetric
from opdsl.matrices.variable_blocks import VariableBlocks
from opdsl.solvers.interfaces.bounds import Bounds
from opdsl.solvers.interfaces.formulation import Formulation, Parabola, Point
from opdsl.solvers.interfaces.result import Halt
from opdsl.solvers.interfaces.smooth import Box, Unconstrained
from opdsl.solvers.interfaces.stopwatch import Stopwatch


class Move(NamedTuple):
    """A step s to a `point`: its `slope` g's, and by how much it lowers the value."""

    point: Point
    slope: float
    decrease: float


class Quadratic(Box):
    """c'x + 0.5 x'Qx between bounds. Its vectors lie in `Q.layout`."""

    Q: Symmetric
    c: Vector
    reproducible: bool
    times: Stopwatch

    @abc.abstractmethod
    def line(self, origin: Point, d: Vector, slope: float, moved: Any = None) -> Parabola:
        """One product. `moved` has a flag for each block, if d is zero in the others."""

    @abc.abstractmethod
    def move(self, origin: Point, x: Vector) -> Move | None:
        """To exactly this feasible x, for one product; None if that is no move. The decrease is
        accurate however small it is beside the value."""

    @abc.abstractmethod
    def best_step(self, origin: Point, d: Vector) -> float:
        """The step to the minimum along d, whatever the bounds, for one product. It is infinite if
        there is none, and 0 if d does not lead down. Halts if d shows the problem unbounded."""

    @abc.abstractmethod
    def alike(self, Q: Symmetric, c: Vector, lower: Any, upper: Any) -> "Quadratic":
        """Another quadratic, with counts and times of its own."""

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
    def blocks(self, count: int | None) -> VariableBlocks:
        """The variables in this many blocks, or in the default number."""


class Blockwise(Quadratic, Unconstrained):
    """A quadratic without bounds, laid out so that each of its blocks lies on one rank."""


class WithRows(Formulation):
    """min c'x + 0.5 x'Qx, row_lower <= A x <= row_upper, with x between `bounds`: a program after
    presolve, scaled so that the 2-norm of A is at most 1. If it `is_linear`, Q has no entry.

    A method keeps `state.x` and the row duals `state.y`. The reduced costs are c + Q x - A'y.
    """

    keeps_feasible = False
    has_duals_on_state = True
    patience = 100.0

    c: Vector
    Q: Matrix
    A: Matrix
    row_lower: Vector
    row_upper: Vector
    bounds: Bounds
    is_linear: bool
    ray: Halt | None = None  # found in the iterates; the verdict waits for a feasible x

    def project(self, x: Vector) -> Vector:
        return self.bounds.project(x)

    def admissible(self, x: Vector) -> Vector:
        return self.project(x)
