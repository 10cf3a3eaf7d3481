"""What earns the statuses `infeasible` and `unbounded` in the augmented Lagrangian method."""

import math

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.certificates import CANCELLED, open_direction, refutes
from opdsl.solvers.interfaces.constrained import ConstrainedPoint
from opdsl.solvers.interfaces.kkt import KktSide

FAR = 1e20  # an objective this low counts as unbounded

_REACH = 1e8  # no feasible point lies within this many times 1 + |x|
_FLAT = 0.01
_STILL = 1e-8  # entries this small beside the largest are no part of a ray


def shows_infeasible(point: ConstrainedPoint) -> bool:
    """Whether the multipliers y are a Farkas certificate for the linearised rows: to satisfy them,
    y'h would have to grow by more than any move within the bounds can give."""
    (x, lower, upper, _), rows = point.sides
    terms, missing = point.column_terms(), od.dot(abs(point.y), abs(point.violation))
    reach = _REACH * (1 + abs(x))
    if point.form.is_quadratic and isinstance(
        terms, Vector
    ):  # or the move that it alone would need
        reach += _REACH * od.where(terms > 0, missing / terms, 0.0)
    box = od.maximum(lower, x - reach), od.minimum(upper, x + reach)
    variables = KktSide(x, *box, (-point.pull).copy())
    return refutes(variables, rows, terms, by_a_hair=point.form.is_quadratic)


def farkas_multipliers(point: ConstrainedPoint) -> Vector:
    """For the user's rows."""
    duals = point.form.solution(point.with_multipliers(_huge(point.y))).row_duals
    assert duals is not None
    return (point.form.sense * duals / od.norm(duals, math.inf)).copy()


def users_ray(point: ConstrainedPoint, d: Vector) -> Vector:
    far = point.form.solution(point.form.at(point.x + _huge(d))).x
    return (far / od.norm(far, math.inf)).copy()


def _huge(v: Vector) -> Vector:
    """Beside it the problem's data vanishes, so the way back to the user's terms is linear."""
    return (v * (1e60 / od.norm(v, math.inf))).copy()


def has_flat_violation(point: ConstrainedPoint) -> bool:
    """Whether some row is violated by far more than a move of x by its own size would change."""
    change = od.sqrt(point.row_squares((1 + abs(point.x)) ** 2))
    return od.any(change < _FLAT * abs(point.violation))


def ray(origin: ConstrainedPoint, x: Vector) -> Vector | None:
    """A direction from the origin towards x in which a quadratic program's objective falls without
    end, while no row or bound comes any nearer to being violated."""
    step, (variables, rows) = (x - origin.x).copy(), origin.sides
    step = od.where(abs(step) > _STILL * od.norm(step, math.inf), step, 0.0)
    if (d := open_direction(step, variables[1:3], rows[1:3], origin)) is None:
        return None
    curvature = size = 0.0
    if Q := origin.hessian(1.0, origin.y):
        diagonal = origin.hessian_diagonal(1.0, origin.y)
        curvature, size = od.dot(d, Q(d)), 0.0 if diagonal is None else od.dot(d, abs(diagonal) * d)
    falls = od.dot(origin.g, d) < -_STILL * od.dot(abs(origin.g), abs(d))
    return d if curvature < -_STILL * size or (falls and curvature <= 1e-14 * size) else None


def holds_up_to_rounding(point: ConstrainedPoint) -> bool:
    """Whether the rows hold as well as they can at a point that is far out."""
    terms = od.sqrt(point.row_squares(point.x * point.x))
    slack = od.where(od.isfinite(terms), CANCELLED * terms, 0.0)
    return od.all(abs(point.violation) <= point.form.tol + slack)
