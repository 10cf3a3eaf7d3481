"""Finding the way down from a stationary point that is no minimum."""

import math
from collections.abc import Callable

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.bounds import Bounds
from opdsl.solvers.interfaces.checks import epsilon
from opdsl.solvers.interfaces.formulation import Formulation
from opdsl.solvers.linear.cg import Operator
from opdsl.solvers.linear.spectrum import not_upward

_THOROUGH, _BRIEF, _SHARE = 20, 4, 25  # products: at least one of the two, or 1/25 of the run's
_LENGTHS = 0.1, 1e-2, 1e-3, 1e-4  # of a step, beside the sizes of the variables


def unpressed(x: Vector, g: Vector, bounds: Bounds, level: float) -> Vector | None:
    """The mask of the entries that no gradient above `level` holds on a bound."""
    if not bounds:
        return None
    is_fixed = bounds.is_blocked(x, od.ones_like(x)) & bounds.is_blocked(x, -od.ones_like(x))
    return ((bounds.free(x) | (abs(g) <= level)) & ~is_fixed).copy()


def downward(
    problem: Formulation, H: Operator, free: Vector | None, sizes: Vector, is_thorough: bool
) -> Vector | None:
    """A free direction with d'Hd <= 0 and entries up to `sizes`, if one is found."""
    counts = problem.counts
    work = counts["gradient_evaluations"] + counts["hessian_products"]
    products = min(max(_THOROUGH if is_thorough else _BRIEF, work // _SHARE), 2 * len(sizes))

    def counted(v: Vector) -> Vector:
        counts["hessian_products"] += 1
        return H(v)

    d = not_upward(counted, (sizes**-2).copy(), free, products, flat=0.0)
    return None if d is None else (d / od.norm(d / sizes, math.inf)).copy()


def lower_along(
    x: Vector, d: Vector, project: Operator, value: Callable[[Vector], float], slope: float
) -> Vector | None:
    """A point along d or -d whose value is lower by more than rounding and the `slope` explain."""
    f = value(x)
    for length in _LENGTHS:
        goal = f - 100 * epsilon(x) * abs(f) - 2 * length * abs(slope)
        for sign in 1.0, -1.0:
            if value(trial := project(x + sign * length * d).copy()) < goal:
                return trial
    return None
