"""What `tol` bounds where there are constraints. Every method is judged by this one test."""

import math
from typing import NamedTuple

import opdsl as od
from opdsl import Vector

Limit = Vector | float

_CANCELLATION = 1e-3  # of terms that cancel, this share may excuse an error: about rounding's
_SPILL = 30.0  # times its own size, an entry may be measured against larger ones
_ROUNDING = 2e-15  # of a sum, beside its terms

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
