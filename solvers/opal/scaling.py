"""The scales of a constrained problem. They weigh the penalty and the steps, so that x, the rows
and the multipliers all stay in the user's units."""

import math
from typing import NamedTuple

import opdsl as od
from opdsl import Vector
from opdsl.solvers.checkpoints.values import stored
from opdsl.solvers.interfaces.constrained import ConstrainedPoint, shaken
from opdsl.solvers.interfaces.kkt import Limit

_TINY = 1e-3  # a slope below this, at two points, is taken to be in other units
_AFFORDABLE = 1e5
_SWEEPS = 4  # of equilibration


@stored("scales")
class Scales(NamedTuple):
    """Weights that bring squares of the rows, and of the variables, to the units of f."""

    rows: Vector
    columns: Limit
    gradient: float = 1.0  # or less, if the objective is tiny: the size of a small entry


def scales(point: ConstrainedPoint) -> Scales:
    return _equilibrated(point) if point.form.is_quadratic else _by_gradients(point)


def local_scales(point: ConstrainedPoint) -> Scales:
    """At the edge of the feasible set, where the slopes can be taken as they are."""
    squares = point.row_squares(_movable(point)).copy()
    with od.fuse():
        cost, size = od.norm(point.g, math.inf), od.norm(point.x, math.inf)
    unit = (float(cost) or 1.0) / (float(size) or 1.0)
    rows = od.where((squares > 0) & (squares < math.inf), unit / squares, unit)
    return Scales(rows.copy(), unit, _gradient_size(point))


def no_scales(point: ConstrainedPoint) -> Scales:
    return Scales(od.ones_like(point.h), 1.0)


def _by_gradients(point: ConstrainedPoint) -> Scales:
    """Steep rows are scaled down. A flat one may be so just here, so it is scaled up only where QCG
    has no factorisation to help it, and a second point shows the same slopes."""
    form, x, movable = point.form, point.x, _movable(point)
    squares = point.row_squares(movable).copy()
    least: Limit = 1.0
    if not form.can_factorise or od.any(squares < _TINY**2):
        other = form.at(shaken(x, form.bounds, 0.5)).row_squares(movable).copy()
        if not form.can_factorise:
            least = od.where(abs(other - squares) < 1e-6 * squares, 0.0, od.maximum(other, 1.0))
        seen = od.maximum(other, (point.violation / max(1.0, od.norm(x, math.inf))) ** 2)
        least = od.where((seen > 0) & (seen < _TINY**2), od.minimum(seen, least), least)
        least = od.where(od.isfinite(least), least, 1.0)
    w = (1 / od.where(od.isfinite(squares), od.clip(squares, least, 1e16), 1.0)).copy()
    # A factorisation can afford the stiffest penalty that any entry asks for; QCG gets the typical.
    order, one = (math.inf, 1.0) if form.can_factorise else (2, math.sqrt(len(x)))
    with od.fuse():
        cost, size = od.norm(point.g, order), od.norm(x, order)
        distance = od.norm(point.violation * od.sqrt(w), order)
    gradient = _gradient_size(point)
    unit = max(gradient, float(cost)) / max(1.0, one, float(size), float(distance))
    # A gradient may be tiny because f is a mean, over a fine grid whose rows need stiffness.
    stiffness = min(1 / gradient, _AFFORDABLE) if form.can_factorise else 1.0
    return Scales((stiffness * unit * w).copy(), unit, gradient)


def _gradient_size(point: ConstrainedPoint) -> float:
    """1, unless the gradient is tiny both here and at a second point."""
    if not (size := od.norm(point.g, math.inf)) < _TINY:
        return 1.0
    other = point.form.at(shaken(point.x, point.form.bounds, 0.5))
    size = max(od.norm(other.g, math.inf), size)
    return size if 0 < size < _TINY else 1.0


def _equilibrated(point: ConstrainedPoint) -> Scales:
    """Rows and columns of about unit length, after Sinkhorn and Knopp."""
    movable, c, form = _movable(point), od.ones_like(point.x), point.form
    for sweep in range(_SWEEPS + 1):
        squares = point.row_squares(movable * c)
        w = od.where(squares > 0, 1 / squares, 1.0).copy()
        if sweep < _SWEEPS and (sums := point.column_squares(w)) is not None:
            c = od.where(sums > 0, od.sqrt(c / sums), c).copy()
    if not form.can_factorise:
        w, c = _priced(point, movable, w, c)
    targets = od.maximum(
        abs(point.violation), abs(od.clip(0.0 * w, form.row_lower, form.row_upper))
    )
    with od.fuse():
        cost, size = od.dot(point.g * point.g, movable * c), od.dot(point.x, point.x / c)
        distance = od.dot(targets, w * targets)
    unit = math.sqrt((float(cost) or 1.0) / (max(float(size), float(distance)) or len(c) or 1))
    return Scales((unit * w).copy(), (unit / c).copy(), _gradient_size(point))


def _priced(
    point: ConstrainedPoint, movable: Vector, w: Vector, c: Vector
) -> tuple[Vector, Vector]:
    """Weigh each row by the mean cost of its variables, and each variable like its rows. The
    multipliers of a cheap part of a model, such as an unlikely scenario, are as much smaller."""
    costly = od.where(point.g != 0, movable * c, 0.0).copy()
    share = point.row_squares(costly).copy()
    price = point.row_squares(costly * abs(point.g) * od.sqrt(c)) / share
    mean = od.sum(od.where(share > 0, price, 0.0)) / (od.sum(share > 0) or 1.0) or 1.0
    priced = (w * od.where(share > 0, od.clip(price / mean, 1e-3, 1e3), 1.0)).copy()
    before, after = point.column_squares(w), point.column_squares(priced)
    if before is None or after is None:
        return w, c
    return priced, od.where(before > 0, c * before / after, c).copy()


def _movable(point: ConstrainedPoint) -> Vector:
    """1 for each variable that is not fixed."""
    bounds, ones = point.form.bounds, od.ones_like(point.x)
    if bounds.lower is None or bounds.upper is None:
        return ones
    return od.where(bounds.lower < bounds.upper, ones, 0.0).copy()  # type: ignore[no-any-return]
