"""Jacobi block coordinate descent on a quadratic (Stavrianoudaki, sections 5.3 and 6.4)."""

from collections.abc import Iterator

from opdsl import Vector
from opdsl.matrices.variable_blocks import Choice
from opdsl.solvers.interfaces.options import Count, Flag, Probability, Seed
from opdsl.solvers.interfaces.quadratic import Blockwise
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.methods.block_steps import STALENESS, at_own_pace, in_step


def block_descent(
    problem: Blockwise,
    state: State,
    *,
    blocks: Count | None = None,
    probability: Probability = 1.0,
    seed: Seed = 0,
    asynchronous: Flag = False,
    staleness: Count = STALENESS,
) -> Iterator[State]:
    """Move each block to its own minimum, the others being held: x_i <- x_i - Q_ii^-1 g_i.

    Each Q_ii is factorised once. A block takes part in an iteration with `probability`. With
    `asynchronous`, an iteration is a round of up to `staleness` updates in which no rank waits.
    """
    parts = problem.blocks(blocks)
    if (k := parts.factorise()) is not None:
        first, last = parts.edges[k], parts.edges[k + 1] - 1
        raise Halt(Status.NUMERICAL_ERROR, problem.not_definite(f"in the rows {first} to {last}"))

    def move(x: Vector, g: Vector, chosen: Choice) -> Vector:
        return -parts.solve(g, chosen)

    if asynchronous:
        yield from at_own_pace(problem, state, parts, move, probability, seed, staleness)
    else:
        yield from in_step(problem, state, parts, move, probability, seed)
