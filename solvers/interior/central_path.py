"""Following the central path, with Mehrotra's and Gondzio's correctors."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import opdsl as od
from opdsl import Vector
from opdsl.solvers.checkpoints.values import stored
from opdsl.solvers.interior.newton import Aim, Newton
from opdsl.solvers.interior.refinement import Regularisation
from opdsl.solvers.interior.standard_form import Direction, Iterate

_TO_BOUNDARY, _CAUTION = 0.9995, 0.2
_WIDER, _BETA_MIN, _BETA_MAX, _LONG_ENOUGH = 0.3, 0.1, 10.0, 0.9  # Gondzio's correctors
_SHORT, _INFLATION = 0.5, 100.0
_PATIENCE = 15


class Attempt(NamedTuple):
    start_scale: float  # how far inside the bounds to start, beside Mehrotra's choice
    lead: float  # how much faster than the gap the infeasibility may fall
    inflations: int
    is_shifted: bool = False  # as in `Regularisation`
    forgives: bool = False  # the rows move to meet a point that is feasible within `tol`


# The second keeps the iterates small, for accuracy; the third is for solutions that are huge.
ATTEMPTS = (
    Attempt(1.0, 100.0, 8),
    Attempt(1.0, 2.0, 0, is_shifted=True),
    Attempt(1e3, 10.0, 8, forgives=True),
)


@stored("sizes")
class Sizes(NamedTuple):
    """Of an earlier iterate."""

    gap: float
    primal_error: float
    dual_error: float
    primal_size: float
    dual_size: float

    @classmethod
    def of(cls, point: Iterate) -> "Sizes":
        return cls(*(getattr(point, name) for name in cls._fields))


@stored("central path")
@dataclass
class CentralPath:
    """The last step, (dx, dy), led to `point` from one with the sizes `before`."""

    point: Iterate
    first: Sizes
    before: Sizes
    regularisation: Regularisation
    dx: Vector | None = None
    dy: Vector | None = None
    short_steps: int = 0
    inflations: int = 0
    lows: list[float] = field(default_factory=lambda: [math.inf, math.inf])
    idle: int = 0

    @classmethod
    def starting_at(cls, first: Iterate, attempt: Attempt = ATTEMPTS[0]) -> "CentralPath":
        # With a Q, rows are often eliminated before their columns, which takes more.
        regularisation = Regularisation(primal=1e-10 if first.model.Q is None else 1e-8)
        regularisation.is_shifted = attempt.is_shifted
        return cls(first, Sizes.of(first), Sizes.of(first), regularisation)

    def advance(self, correctors: int, attempt: Attempt = ATTEMPTS[0]) -> bool:
        """Take a step, unless there is no more progress."""
        point, regularisation, has_moved = self.point, self.regularisation, self.dx is not None
        may_inflate = self.short_steps > 1 and self.inflations < attempt.inflations
        if may_inflate and (larger := _inflated(point, self.short_steps)):
            point, self.first, self.lows = larger, Sizes.of(larger), [math.inf, math.inf]
            self.short_steps, self.idle, self.inflations, has_moved = (
                0,
                0,
                self.inflations + 1,
                False,
            )
        if (has_moved and point.optimality <= point.form.tol) or not self._makes_progress(point):
            return False

        newton = Newton(point, regularisation)
        d, aim = _corrected(newton, self.first, correctors, attempt.lead)
        new = point.moved(d, *d.steps(_to_boundary(d)))
        if not (regularisation.is_critical or newton.is_accurate(d, aim, new, _to_boundary(d))):
            regularisation.is_critical = True
            d, aim = _corrected(newton, self.first, correctors, attempt.lead)
            new = point.moved(d, *d.steps(_to_boundary(d)))
        regularisation.is_critical = newton.solver.worst_error > 0.3

        self.point, self.before, self.dx, self.dy = new, Sizes.of(self.point), d.x, d.y
        self.short_steps = self.short_steps + 1 if min(d.steps()) < _SHORT else 0
        return new.is_finite

    def _makes_progress(self, point: Iterate) -> bool:
        """While some measure of the distance to the end keeps falling."""
        if not point.is_finite or (point.form.pairs and not point.gap > 0):
            return False
        first = self.first
        left = point.gap / (first.gap or 1.0)
        left += point.primal_error / (first.primal_error + first.primal_size or 1.0)
        left += point.dual_error / (first.dual_error + first.dual_size or 1.0)
        self.idle += 1
        for k, measure in enumerate((left, point.optimality)):
            if measure < 0.8 * self.lows[k]:
                self.lows[k], self.idle = measure, 0
        return self.idle < _PATIENCE


def _to_boundary(d: Direction) -> float:
    """How much of the way to go. A short step that ended on the boundary would block the next."""
    return min(_TO_BOUNDARY, 1 - _CAUTION * (1 - min(d.steps())) ** 2)


def _inflated(point: Iterate, short_steps: int) -> Iterate | None:
    """Steps stay short where the start was small beside the solution. That shows as an
    infeasibility worth about as much as the gap. Scaling up keeps the point as central as it is."""
    primal, dual = point.primal_worth, od.dot(point.x, point.xi_d)
    if max(primal, -dual) < max(0.5, 2 / short_steps) * point.gap:
        return None
    t, y, z = point.t, point.y, point.z
    if primal > -dual:
        y, z = _INFLATION * y, [_INFLATION * v for v in z]
    else:
        t = [
            od.where(s.present, _INFLATION * v, 1.0)
            for s, v in zip(point.form.sides, t, strict=True)
        ]
    return Iterate(point.form, point.x, y, t, z)


def _corrected(newton: Newton, first: Sizes, correctors: int, lead: float) -> tuple[Direction, Aim]:
    point, form = newton.point, newton.point.form
    aim = Aim([0.0] * len(form.sides))
    d = newton.direction(aim)
    if not form.pairs:
        return d, aim

    # Mehrotra: centre by how far the predictor gets, and cancel its second-order error.
    with od.fuse():
        gaps = [od.sum(v) for v in _products(point, d, *d.steps())]
    sigma = min(1.0, max(0.0, sum(map(float, gaps)) / point.gap)) ** 3
    mu = max(sigma * point.mu, form.least_gap(point) / form.pairs)
    # Infeasibility that vanishes ahead of the gap would drive duals to infinity wherever the
    # constraints leave no interior.
    floor = sigma * point.gap / first.gap / lead
    aim = Aim(
        [mu * form.weights - dt * dz for dt, dz in zip(d.t, d.z, strict=True)],
        1 - min(sigma, floor * first.primal_error / (point.primal_error or math.inf)),
        1 - min(sigma, floor * first.dual_error / (point.dual_error or math.inf)),
    )
    d = newton.direction(aim)

    # Gondzio: move the products that would block a longer step back towards mu.
    for _ in range(correctors):
        if min(steps := d.steps()) > _LONG_ENOUGH:
            break
        products = _products(point, d, *(min(1.0, step + _WIDER) for step in steps))
        low, high = _BETA_MIN * mu * form.weights, _BETA_MAX * mu * form.weights
        changes = [od.maximum(od.clip(v, low, high) - v, -high) for v in products]
        wider = aim._replace(
            products=[(p + c).copy() for p, c in zip(aim.products, changes, strict=True)]
        )
        trial = newton.direction(wider)
        if (gain := sum(trial.steps()) - sum(steps)) > 0:
            d, aim = trial, wider
        if gain < 0.1 * _WIDER:
            break
    return d, aim


def _products(point: Iterate, d: Direction, primal: float, dual: float) -> list[od.Vector]:
    sides = zip(point.t, d.t, point.z, d.z, strict=True)
    return [(t + primal * dt) * (z + dual * dz) for t, dt, z, dz in sides]
