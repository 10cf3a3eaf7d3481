"""The test of a minimum that does not depend on units.

A gradient below `tol` proves nothing where the objective is tiny or a variable is huge. So it must
also be small beside the change that it undergoes when the variables move by their own size.
"""

import math
from collections.abc import Callable

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.bounds import Bounds
from opdsl.solvers.interfaces.checks import epsilon
from opdsl.solvers.interfaces.constrained import index_noise, sizes
from opdsl.solvers.interfaces.formulation import Point

Change = Callable[[Vector], Vector]  # from a step, the change of the gradient

# Times tol: the share of its change that the gradient may be, as a whole and in every entry.
_WHOLE, _EACH = 10.0, 1e3
_FINEST_TOL = 1e-6
_LENIENCE = 100.0  # for a method that can do no better
_SHORTEST = 1e-3  # probe, beside the sizes of the variables
_LENGTHS = 1.0, 1e-3, 1e-6  # of a probe, in turn while the gradient at its end is not finite


def doubt_in_box(
    point: Point, bounds: Bounds, change: Change, is_last: bool, first_x: Vector, first_g: Vector
) -> float:
    """`Formulation.doubt`, usually for one more gradient."""
    x, tol = point.x, _tolerance(point, is_last)
    s, noise = sizes(x, first_x), index_noise(x)
    with od.fuse():
        # Towards the start, where the function is defined.
        way = od.where(x == first_x, _roomier(x, bounds), od.sign(first_x - x)).copy()
        g = od.where(bounds.room(x, -point.g) <= _WHOLE * tol * s, 0.0, abs(point.g)).copy()
        largest, gain = od.max(g) if len(x) else 0.0, od.norm(g * s, math.inf)
        size, has_moved = od.norm(s, math.inf), od.any(x != first_x)
    if not largest:
        return 0.0

    # Far beyond the ground that the run has covered, a steep function would excuse anything.
    share = 1.0 if has_moved else _SHORTEST
    seen = (_probed(change, (share * way * s * (0.375 + 0.125 * noise)).copy()) / share).copy()
    whole = _ratio(float(gain), _WHOLE * tol * od.norm(seen * s, math.inf))
    seen = od.maximum(seen, od.where(od.isfinite(first_g), abs(first_g), 0.0)).copy()
    if not (gain or is_last):  # the run has not moved yet
        return _EACH
    if whole > 1 and not (is_last and size < 1e3 * epsilon(x)):
        return whole

    # An entry near 0 that has hardly moved has no size of its own, and gets the user's unit.
    for sign in 1.0, -1.0, 0.0:
        shares = od.where(g > 0, g / (_EACH * tol * seen), 0.0).copy()
        if (worst := od.norm(shares, math.inf)) <= 1 or not sign:
            break
        step = _roomier(x, bounds) * od.maximum(s, 1.0) * (0.25 + 0.25 * sign * noise)
        seen = od.maximum(seen, _probed(change, od.where(shares > 1, step, 0.0).copy())).copy()
    return worst


def doubt_by_prox(
    point: Point,
    prox: Callable[[Vector, float], Vector],
    change: Change,
    is_last: bool,
    first_x: Vector,
) -> float:
    """The same where a projection or a penalty ties the variables together, so that they share a
    unit: the proximal step, at the length that the curvature suggests, must be small."""
    x, g = point.x, point.g
    size, slope = od.norm(sizes(x, first_x), math.inf), od.norm(g, math.inf)
    size = size if size > 1e3 * epsilon(x) * is_last else 1.0
    probe = (prox(x + size * index_noise(x) / 2, 0.0) - x).copy()
    steepness = max(od.norm(_probed(change, probe), math.inf), slope / _EACH)
    step = size / steepness if steepness else 1.0
    move = od.norm(prox(x - step * g, step) - x, math.inf)
    return _ratio(move, _WHOLE * _tolerance(point, is_last) * size)


def _tolerance(point: Point, is_last: bool) -> float:
    tol = max(point.form.tol, _FINEST_TOL, 100 * epsilon(point.x))
    return _LENIENCE * tol if is_last else tol


def _probed(change: Change, step: Vector) -> Vector:
    """The magnitudes of the change. A step to where the function is undefined is shortened."""
    for length in _LENGTHS:
        try:
            found = (abs(change(length * step)) / length).copy()
        except (ArithmeticError, ValueError):  # as the functions of `math` say so
            continue
        if od.all(od.isfinite(found) | (step == 0)):
            return od.where(od.isfinite(found), found, 0.0).copy()  # type: ignore[no-any-return]
    return od.zeros_like(step)


def _roomier(x: Vector, bounds: Bounds) -> Vector:
    """1 or -1: away from zero, unless a bound is near on that side and not on the other."""
    out = od.where(x < 0, -1.0, 1.0).astype(x.dtype)
    if not bounds:
        return out  # type: ignore[no-any-return]
    is_blocked = bounds.room(x, out) < od.minimum(bounds.room(x, -out), 1 + abs(x))
    return od.where(is_blocked, -out, out)  # type: ignore[no-any-return]


def _ratio(error: float, allowed: float) -> float:
    return error / allowed if allowed else math.inf if error else 0.0
