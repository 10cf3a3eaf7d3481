"""Gradient descent, projected where there is a set.

Mátyásfalvi, OPOS (2018), Algorithm 1; on a quadratic, Stavrianoudaki, sections 5.2 and 6.4.
"""

import math
from collections.abc import Iterator

import opdsl as od
from opdsl import Vector
from opdsl.internal import InputError
from opdsl.matrices.variable_blocks import Choice
from opdsl.solvers.interfaces.options import Count, Flag, Positive, Probability, Seed
from opdsl.solvers.interfaces.quadratic import Quadratic
from opdsl.solvers.interfaces.smooth import Smooth
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.methods.block_steps import STALENESS, at_own_pace, in_step
from opdsl.solvers.searches.armijo import ARMIJO, LONGEST_STEP, LineSearch


def gradient_descent(
    problem: Smooth,
    state: State,
    *,
    step: Positive | None = None,
    lambda_max: Positive | None = None,
    line_search: LineSearch | None = None,
    blocks: Count | None = None,
    probability: Probability = 1.0,
    seed: Seed = 0,
    asynchronous: Flag = False,
    staleness: Count = STALENESS,
) -> Iterator[State]:
    """Minimise a smooth f by x <- P(x - step g).

    The step is `step`, or 1 / `lambda_max`, or what `line_search` finds. With none of them, a
    quadratic's lambda_max is estimated, and any other function gets Armijo's search. The other
    options are for quadratics, and mean what they do in `block_descent`.
    """
    if sum(given is not None for given in (step, lambda_max, line_search)) > 1:
        raise InputError("give only one of step, lambda_max and line_search")
    step = step if lambda_max is None else 1 / lambda_max
    P = problem.project

    if isinstance(problem, Quadratic) and line_search is None:
        if state.iteration == 0:
            largest = 0.0 if step else problem.largest_eigenvalue()
            state.step = step or (1 / largest if largest > 0 else LONGEST_STEP)
        parts = problem.blocks(blocks)

        def move(x: Vector, g: Vector, chosen: Choice) -> Vector:
            d = problem.feasible_move(x, -state.step * g)
            return d if probability == 1 else od.where(parts.mask(chosen), d, 0.0)

        if asynchronous:
            yield from at_own_pace(problem, state, parts, move, probability, seed, staleness)
        else:
            yield from in_step(problem, state, parts, move, probability, seed)
    elif blocks or probability < 1 or asynchronous:
        raise InputError(
            "blocks, probability and asynchronous need a QuadraticProgram, and no line_search"
        )
    elif step is not None:
        while True:
            state.x[:] = P(state.x - step * state.g)
            yield state
    else:
        yield from _searching(problem, state, line_search or ARMIJO)


def _searching(problem: Smooth, state: State, line_search: LineSearch) -> Iterator[State]:
    """Each search starts from twice the last step."""
    P = problem.project
    if state.iteration == 0:
        state.step = 1 / (od.norm(state.g, math.inf) or 1.0)
    d = od.zeros_like(state.x)

    while True:
        x, g = state.x, state.g
        with od.fuse():
            d[:] = P(x - state.step * g) - x
            delta = od.dot(g, d)

        line = problem.line(state.point, d, delta)
        alpha = line_search(line, state.f, 1.0)
        state.move_to(line.point(alpha))
        state.step = min(2 * alpha * state.step, LONGEST_STEP)
        yield state
