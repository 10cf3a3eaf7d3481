"""What `tol` bounds where there are constraints. Every method is judged by this one test."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import opdsl as od
from opdsl import Vector
from opdsl.internal import kept

Limit = Vector | float

_CANCELLATION = 1e-3  # of terms that cancel, this share may excuse an error: about rounding's
_SPILL = 30.0  # times its own size, an entry may be measured against larger ones
_ROUNDING = 2e-15  # of a sum, beside its terms
_LOOSER = 1e3  # than tol, is the test in a program's own units
_DUST = 1e-13  # a bound this near, in the user's units or beside its terms, gives no unit
_REACH = 3  # rows, across which an entry looks for a unit

NAMES = "primal error", "dual error", "gap"  # of the measures, in a log


class KktSide(NamedTuple):
    """The variables, or the constraints' values, with their bounds and the duals of those."""

    values: Vector
    lower: Limit
    upper: Limit
    duals: Vector  # of a minimisation: positive on a lower bound, negative on an upper one


class Measures(NamedTuple):
    infeasibility: float
    stationarity: float
    complementarity: float

    @property
    def worst(self) -> float:
        return math.nan if any(map(math.isnan, self)) else max(self)


class Magnitudes(Protocol):
    """For a linear or quadratic program: the sizes of the terms of A v, A'w and Q v."""

    def jacobian_product(self, v: Vector) -> Vector: ...

    def row_sizes(self, v: Vector) -> Vector: ...

    def column_sizes(self, w: Vector) -> Vector: ...

    def curvature_sizes(self, v: Vector) -> Limit: ...


def measure(
    f: float,
    g: Vector,
    pull: Vector,
    variables: KktSide,
    rows: KktSide,
    row_terms: Limit = 0.0,
    column_terms: Limit = 0.0,
) -> Measures:
    """The errors of the KKT conditions g - J'y - z = 0, where `pull` is J'y.

    Each entry is measured against 1 plus the size of its terms. `row_terms` and `column_terms` are
    the sums of their magnitudes, where known. Complementarity is the duality gap, term by term,
    against 1 + |f|; what rounding alone can leave of it does not count.
    """
    x, z = variables.values, variables.duals
    residual = g - pull - z
    with od.fuse():
        largest_row = od.norm(od.clip(rows.values, rows.lower, rows.upper), math.inf)
        largest_cost = od.norm(g, math.inf)
    row_size = _size(abs(rows.values), row_terms, float(largest_row))
    column_size = _size(od.maximum(abs(g), abs(z)), column_terms, float(largest_cost))
    with od.fuse():
        outside = od.norm(_violation(variables) / (1 + abs(x)), math.inf)
        violated = od.norm(_violation(rows) / (1 + row_size), math.inf)
        stationarity = od.norm(residual / (1 + column_size), math.inf)
        gaps = od.sum(_gap(variables)), od.sum(_gap(rows)), od.dot(residual, x)
        blur = od.sum(abs(x) * (abs(g) + column_terms))
    infeasibility = Measures(float(outside), float(violated), 0.0).worst
    gap = max(sum(abs(float(term)) for term in gaps) - _ROUNDING * float(blur), 0.0)
    return Measures(infeasibility, float(stationarity), gap / (1 + abs(f)))


def in_own_units(
    errors: Measures,
    tol: float,
    g: Vector,
    pull: Vector,
    variables: KktSide,
    rows: KktSide,
    program: Magnitudes,
    is_on_face: bool = False,
) -> Measures:
    """`errors`, or where they are within `tol` only through the user's units, larger ones.

    The 1 of `measure` is replaced by a unit from the data near each entry: a length for each
    variable and row, and a price for each dual. Rescaling the program rescales those alike. Each
    product of a dual and a distance is judged by itself, so that neither a constant nor a large
    penalty elsewhere excuses it. With `is_on_face`, a row that has a dual must be on its bound.
    """
    if not errors.infeasibility <= tol:
        return errors
    x, h, z, y = variables.values, rows.values, variables.duals, rows.duals
    # Lengths come from the bounds' widths, and from the rows' slack with x on its nearest bounds.
    t = kept(_nearer(_offset(variables), x))
    slack = abs(_offset(rows) - program.jacobian_product(t))
    terms = kept(abs(h) + program.row_sizes(abs(x)))
    slack = od.where(slack > _DUST * (1 + terms), slack, 0.0)
    width = od.zeros_like(x) + (variables.upper - variables.lower)
    heights, lengths = _spread(slack, _inverse(width), program.column_sizes, program.row_sizes)
    has_length = kept(lengths > 0)
    lengths = kept(abs(t) + od.where(has_length, lengths, 1 + od.norm(t, math.inf)))
    heights = kept(heights + program.row_sizes(lengths))
    # A row of large numbers must still hold to a few digits of the user's unit.
    allowed = kept(od.clip(heights, 1e-8, 1.0) + 1e-6 * terms)
    violated = _share(_violation(rows), allowed)
    errors = errors._replace(infeasibility=max(errors.infeasibility, violated))
    if not errors.worst <= tol:
        return errors

    # Prices come from the costs. What cannot change the objective's last digit does not count.
    costs = abs(g) + program.curvature_sizes(lengths)
    costs, prices = _spread(costs, od.zeros_like(h), program.row_sizes, program.column_sizes)
    terms = kept(abs(g) + program.column_sizes(abs(y)))
    least = 1e-10 * od.dot(terms, abs(x))
    terms += od.where(has_length, least / lengths, 0.0)
    costs = kept(od.where(costs > 0, costs + terms, math.inf))
    to_bound, to_limit = (
        kept(od.where(side.duals == 0, 0.0, _gap(side) / abs(side.duals)))
        for side in (variables, rows)
    )
    worths = od.where(prices > 0, (prices + abs(y)) * (heights + to_limit) + least, math.inf)
    gap = max(
        _share(z * to_bound, costs * (lengths + to_bound)),
        _share(to_limit, allowed) if is_on_face else _share(y * to_limit, worths),
    )
    return Measures(*map(max, errors, (0.0, _share(g - pull - z, costs), gap)))


def _spread(
    own: Vector, closeness: Vector, forth: Callable[..., Vector], back: Callable[..., Vector]
) -> tuple[Vector, Vector]:
    """Units for both sides of a matrix, from those that one side has of its `own`. An entry of the
    other side gets about the least that its neighbours suggest. 0 stands for none."""
    own, other = kept(od.where(own < math.inf, own, 0.0)), od.zeros_like(closeness)
    for _ in range(_REACH):
        other = kept(od.where(other > 0, other, _inverse(closeness + forth(_inverse(own)))))
        if od.all(own > 0):
            break
        own = kept(od.where(own > 0, own, back(other)))
    return own, other


def _inverse(v: Vector) -> Vector:
    return kept(od.where(v > 0, 1 / v, 0.0))


def _offset(side: KktSide) -> Vector:
    """From the nearer bound."""
    return _nearer(side.values - side.lower, side.values - side.upper)


def _nearer(one: Vector, other: Vector) -> Vector:
    return od.where(abs(one) <= abs(other), one, other)  # type: ignore[no-any-return]


def _share(error: Vector, size: Vector) -> float:
    error, size = kept(error), kept(size)
    shares = od.where(abs(error) > 0, abs(error) / (abs(error) + size), 0.0)
    return float(od.norm(shares, math.inf)) / _LOOSER


def _size(own: Vector, terms: Limit, data: float) -> Vector:
    """`data` is the largest entry of its kind. It excuses only so much in a small entry, and terms
    that cancel count little beyond it, so that a diverging iterate cannot hide an error."""
    size = od.maximum(own, od.minimum(data, _SPILL * (1 + od.maximum(own, terms))))
    return od.maximum(size, _CANCELLATION * terms)  # type: ignore[no-any-return]


def _violation(side: KktSide) -> Vector:
    return side.values - od.clip(side.values, side.lower, side.upper)  # type: ignore[no-any-return]


def _gap(side: KktSide) -> Vector:
    """Each dual times the distance to the bound that it belongs to: infinite if there is none."""
    v, duals = side.values, side.duals
    distance = od.where(duals > 0, v - side.lower, side.upper - v)
    return od.where(duals == 0, 0.0, abs(duals * distance))  # type: ignore[no-any-return]
