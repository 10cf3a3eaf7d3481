"""Blocks of a quadratic's variables that move side by side, in step or each rank at its own pace.

Stavrianoudaki, Study and implementation of distributed asynchronous algorithms for convex
optimization, Algorithms 5.1, 5.2 and 6.1. There each block tests its own move, which does not make
the method converge; here the joint step is tested.
"""

import math
from collections.abc import Callable, Iterator

import opdsl as od
from opdsl import Vector
from opdsl.matrices.variable_blocks import Choice, VariableBlocks
from opdsl.solvers.interfaces.formulation import Parabola
from opdsl.solvers.interfaces.quadratic import Quadratic
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interfaces.state import State

# From x, its gradient and the chosen blocks, their move. It must not communicate.
Move = Callable[[Vector, Vector, Choice], Vector]

STALENESS = 32
_OVERSHOOT = 1.9  # times the best step; at 2, f no longer falls
_FAIR_SHARE = 0.25  # of the fall in f that the slope of a synchronous move promises


def in_step(
    problem: Quadratic,
    state: State,
    blocks: VariableBlocks,
    move: Move,
    probability: float,
    seed: int,
) -> Iterator[State]:
    """All ranks move their chosen blocks from the same x. One product an iteration."""
    problem.patience = 1 / probability
    d = od.zeros_like(state.x)
    while True:
        chosen = blocks.choose(probability, seed, state.iteration)
        problem.counts["block_updates"] += int(chosen.sum())
        if chosen.any():
            x, g = state.x, state.g
            wanted = move(x, g, chosen)
            with od.fuse():
                d[:] = wanted
                slope = od.dot(g, d)
            line = problem.line(state.point, d, slope, chosen)
            state.move_to(line.point(safe_step(line)))
        yield state


def at_own_pace(
    problem: Quadratic,
    state: State,
    blocks: VariableBlocks,
    move: Move,
    probability: float,
    seed: int,
    staleness: int,
) -> Iterator[State]:
    """An iteration is a round, in which each rank moves again and again with whatever it has heard
    from the others, until one has had `staleness` turns. Then they judge the sum y of all moves.

    If y does poorly, they try the round's first move s, which is the synchronous one. So f falls
    by a fixed share of what it would in step, whatever the delays were.
    """
    problem.patience = 1 / probability
    if state.iteration == 0:
        state.damping, state.turns = 1.0, min(4, staleness)
    pace, has_rows = blocks.at_own_pace(problem.counts), state.x.layout.local_size > 0
    y = od.zeros_like(state.x)

    while True:
        x, g = state.x, state.g
        chosen = blocks.choose(probability, seed, state.iteration, 0)
        s = move(x, g, chosen).copy()
        y[:] = state.damping * s
        updates = int(chosen[blocks.led].sum())
        with pace.round():
            pace.publish(y, chosen)
            for turn in range(1, state.turns if has_rows else 0):
                if not pace.goes_on() or problem.watch.is_up_here():
                    break
                chosen = blocks.choose(probability, seed, state.iteration, turn)
                if chosen[blocks.own].any():
                    y += state.damping * move(x + y, g + pace.product(), chosen)
                    pace.publish(y, chosen)
                    updates += int(chosen[blocks.led].sum())
        problem.counts["block_updates"] += blocks.total(updates)

        with od.fuse():
            slope, promised = od.dot(g, y), od.dot(g, s)
        lines = [problem.line(state.point, y, slope)] if -math.inf < slope < 0 else []
        lines = [line for line in lines if math.isfinite(line.curvature)]
        if lines and safe_step(lines[0]) == 1:
            state.damping = min(1.0, 1.05 * state.damping)
            state.turns = min(2 * state.turns, staleness)
        elif slope != 0:
            state.damping *= 0.7
        if not (lines and _change(lines[0]) <= _FAIR_SHARE * promised):
            lines.append(problem.line(state.point, s, promised))
        line = min(lines, key=_change)
        state.move_to(line.point(safe_step(line)))
        yield state


def safe_step(line: Parabola) -> float:
    """1, unless that overshoots so far that f hardly falls: then the best step."""
    slope, curvature = line.initial_slope, line.curvature
    if not abs(slope) + abs(curvature) < math.inf:
        raise Halt(Status.NUMERICAL_ERROR, "a step overflowed; scale the problem")
    return 1.0 if curvature <= _OVERSHOOT * abs(slope) else max(0.0, -slope / curvature)


def _change(line: Parabola) -> float:
    alpha = safe_step(line)
    return alpha * (line.initial_slope + 0.5 * alpha * line.curvature)
