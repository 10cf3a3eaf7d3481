"""The projected search of Moré and Toraldo, for a quadratic between bounds."""

import math

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.formulation import Point
from opdsl.solvers.interfaces.quadratic import Move, Quadratic

_MU = 0.01  # the share of the slope that a step must realise
_MAX_HALVINGS = 200
_JUST_PAST = 1 + 1e-12  # so that rounding does not leave a variable short of its bound


def projected_search(
    problem: Quadratic, y: Point, d: Vector, alpha: float
) -> tuple[Move | None, float]:
    """Halve alpha until P(y + alpha d) realises a share of its slope. Gives the move and alpha.

    It tries the step to the first bound before any that is shorter.
    """
    first = None
    if alpha == math.inf:  # no minimum lies along d: begin past the last bound that it meets
        first, last = _breakpoints(problem, y, d)
        alpha = 2 * last
    for _ in range(_MAX_HALVINGS if alpha else 0):
        if (move := problem.move(y, problem.project(y.x + alpha * d))) is None:
            break
        if 0 < move.decrease < math.inf and move.decrease >= -_MU * move.slope:
            return move, alpha
        first = first or _breakpoints(problem, y, d)[0]
        alpha = first if alpha / 2 < first < alpha else alpha / 2
    return None, 0.0


def _breakpoints(problem: Quadratic, y: Point, d: Vector) -> tuple[float, float]:
    """The steps at which y + alpha d has just passed its first bound, and meets its last."""
    reach = problem.bounds.room(y.x, d) / abs(d)
    with od.fuse():
        first = od.min(od.where(reach > 0, reach, math.inf))
        last = od.max(od.where(reach < math.inf, reach, 0.0))
    return _JUST_PAST * float(first), float(last)
