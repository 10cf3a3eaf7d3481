"""The test of a linear or quadratic program's optimum that does not depend on units."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import Array
from opdsl.solvers.interfaces.kkt import KktSide, Limit, Measures

_LOOSER = 1e3  # than tol, is the test in a program's own units
_DUST = 1e-13  # a bound this near, in the user's units or beside its terms, gives no unit
_REACH = 3  # rows, across which an entry looks for a unit


class Magnitudes(Protocol):
    """For a linear or quadratic program: the sizes of the terms of A v, A'w and Q v."""

    def jacobian_product(self, v: Vector) -> Vector: ...

    def row_sizes(self, v: Vector) -> Vector: ...

    def column_sizes(self, w: Vector) -> Vector: ...

    def curvature_sizes(self, v: Vector) -> Limit: ...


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

    The 1 of `kkt.measure` is replaced by a unit from the data near each entry: a length for each
    variable and row, and a price for each dual. Rescaling the program rescales those alike. Each
    product of a dual and a distance is judged by itself, so that neither a constant nor a large
    penalty elsewhere excuses it. With `is_on_face`, a row that has a dual must be on its bound.
    """
    if not errors.infeasibility <= tol:
        return errors
    with np.errstate(all="ignore"):
        units = _Units(_Part(variables), _Part(rows), program)
        errors = errors._replace(infeasibility=max(errors.infeasibility, units.violation()))
        if not errors.worst <= tol:
            return errors
        return Measures(*map(max, errors, (0.0, *units.dual_errors(g, pull, is_on_face))))


class _Part:
    """This rank's entries of a side. What runs once or twice in a solve is not worth compiling."""

    def __init__(self, side: KktSide) -> None:
        self._layout = side.values.layout
        self.values, self.lower, self.upper, self.duals = map(self.own, side)
        self.offsets = _nearer(self.values - self.lower, self.values - self.upper)
        pressed = np.where(self.duals > 0, self.lower, self.upper)
        self.distances = np.where(self.duals == 0, 0.0, abs(self.values - pressed))

    def own(self, v: Limit) -> Any:
        return od.vector(v, layout=self._layout).local if isinstance(v, Vector) else v

    def whole(self, own: Array) -> Vector:
        return od.from_local(own, layout=self._layout)

    def largest(self, own: Array) -> float:
        return float(od.norm(self.whole(own), math.inf))

    def share(self, error: Array, size: Array) -> float:
        return self.largest(np.where(abs(error) > 0, 1 / (1 + size / abs(error)), 0.0)) / _LOOSER


class _Units:
    """Lengths come from the bounds' widths, and from the rows' slack with x on its nearest bounds
    or on 0. Prices come from the costs."""

    def __init__(self, x: _Part, h: _Part, program: Magnitudes) -> None:
        self._x, self._h, self._program = x, h, program
        t, terms = _nearer(x.offsets, x.values), abs(h.values) + self._in_rows(abs(x.values))
        slack = abs(h.offsets - h.own(program.jacobian_product(x.whole(t))))
        slack = np.where(slack > _DUST * (1 + terms), slack, 0.0)
        closeness = _inverse(x.upper - x.lower + 0 * t)
        heights, lengths = _spread(h, slack, closeness, self._in_columns, self._in_rows)
        self._has_length = lengths > 0
        self._lengths = abs(t) + np.where(self._has_length, lengths, 1 + x.largest(t))
        self._heights = heights + self._in_rows(self._lengths)
        # A row of large numbers must still hold to a few digits of the user's unit.
        self._allowed = self._heights.clip(3e-8, 1.0) + 1e-6 * terms

    def violation(self) -> float:
        h = self._h
        return h.share(h.values - np.clip(h.values, h.lower, h.upper), self._allowed)

    def dual_errors(self, gradient: Vector, pull: Vector, is_on_face: bool) -> tuple[float, float]:
        x, h, g, lengths = self._x, self._h, self._x.own(gradient), self._lengths
        costs = abs(g) + x.own(self._program.curvature_sizes(x.whole(lengths)))
        costs, prices = _spread(x, costs, 0 * self._heights, self._in_rows, self._in_columns)
        terms = abs(g) + self._in_columns(abs(h.duals))
        # What cannot change the objective's last digit does not count.
        least = 1e-10 * od.dot(x.whole(terms), x.whole(abs(x.values)))
        terms += np.where(self._has_length, least / lengths, 0.0)
        costs = np.where(costs > 0, costs + terms, np.inf)
        worths = (prices + abs(h.duals)) * (self._heights + h.distances) + least
        of_rows = h.duals * h.distances, np.where(prices > 0, worths, np.inf)
        gap = max(
            x.share(x.duals * x.distances, costs * (lengths + x.distances)),
            h.share(h.distances, self._allowed) if is_on_face else h.share(*of_rows),
        )
        return x.share(g - x.own(pull) - x.duals, costs), gap

    def _in_rows(self, v: Array) -> Any:
        return self._h.own(self._program.row_sizes(self._x.whole(v)))

    def _in_columns(self, w: Array) -> Any:
        return self._x.own(self._program.column_sizes(self._h.whole(w)))


def _spread(
    side: _Part,
    own: Array,
    closeness: Array,
    forth: Callable[..., Array],
    back: Callable[..., Array],
) -> tuple[Array, Array]:
    """Units for both sides of a matrix, from those that one side has of its `own`. An entry of the
    other side gets about the least that its neighbours suggest. 0 stands for none."""
    own, other = np.where(own < np.inf, own, 0.0), np.zeros(len(closeness))
    for _ in range(_REACH):
        other = np.where(other > 0, other, _inverse(closeness + forth(_inverse(own))))
        if not side.largest(1.0 * (own == 0)):
            break
        own = np.where(own > 0, own, back(other))
    return own, other


def _inverse(v: Array) -> Array:
    return np.where(v > 0, 1 / v, 0.0)


def _nearer(one: Array, other: Array) -> Array:
    return np.where(abs(one) <= abs(other), one, other)
