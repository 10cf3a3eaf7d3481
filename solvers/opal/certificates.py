"""What earns the statuses `infeasible` and `unbounded` in the augmented Lagrangian method."""

import math

import opdsl as od
from opdsl import Vector
from opdsl.internal import kept
from opdsl.solvers.interfaces.constrained import ConstrainedPoint

FAR = 1e20  # an objective this low counts as unbounded

_REACH = 1e8  # no feasible point lies within this many times 1 + |x|
_CANCELLED = 1e-10  # a sum this small beside its terms counts as zero
_FLAT = 0.01
_STILL = 1e-8  # entries this small beside the largest are no part of a ray


def shows_infeasible(point: ConstrainedPoint) -> bool:
    """Whether the multipliers y are a Farkas certificate for the linearised rows: to satisfy them,
    y'h would have to grow by more than any move within the bounds can give."""
    form, y, pull = point.form, point.y, point.pull
    needed = od.where(y == 0, 0.0, y * (od.where(y > 0, form.row_lower, form.row_upper) - point.h))
    reach = od.minimum(form.bounds.room(point.x, pull), _REACH * (1 + abs(point.x)))
    with od.fuse():
        need, blur = od.sum(needed), od.dot(abs(y), abs(point.h) + point.row_terms)
        gain = od.dot(abs(pull), reach)
    return bool(2 * gain + _CANCELLED * blur < need)


def has_flat_violation(point: ConstrainedPoint) -> bool:
    """Whether some row is violated by far more than a move of x by its own size would change."""
    change = od.sqrt(point.row_squares((1 + abs(point.x)) ** 2))
    return od.any(change < _FLAT * abs(point.violation))


def is_ray(origin: ConstrainedPoint, x: Vector) -> bool:
    """Whether a quadratic program's objective falls without end from the origin towards x, while no
    row or bound comes any nearer to being violated."""
    form, d = origin.form, kept(x - origin.x)
    is_open = od.isinf(form.bounds.room(origin.x, d)) & (abs(d) > _STILL * od.norm(d, math.inf))
    d = kept(od.where(is_open, d, 0.0))
    change, terms = kept(origin.jacobian_product(d)), od.sqrt(origin.row_squares(d * d))
    is_limited = od.isfinite(od.where(change > 0, form.row_upper, form.row_lower))
    if od.any(is_limited & (abs(change) > _CANCELLED * terms)):
        return False
    curvature = size = 0.0
    if Q := origin.hessian(1.0, origin.y):
        diagonal = origin.hessian_diagonal(1.0, origin.y)
        curvature, size = od.dot(d, Q(d)), 0.0 if diagonal is None else od.dot(d, abs(diagonal) * d)
    falls = od.dot(origin.g, d) < -_STILL * od.dot(abs(origin.g), abs(d))
    return curvature < -_STILL * size or (falls and curvature <= 1e-14 * size)


def holds_up_to_rounding(point: ConstrainedPoint) -> bool:
    """Whether the rows hold as well as they can at a point that is far out."""
    terms = od.sqrt(point.row_squares(point.x * point.x))
    slack = od.where(od.isfinite(terms), _CANCELLED * terms, 0.0)
    return od.all(abs(point.violation) <= point.form.tol + slack)
