"""Following the central path, with Mehrotra's and Gondzio's correctors."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import opdsl as od
from opdsl.internal import kept
from opdsl.solvers.interior.newton import Aim, Newton
from opdsl.solvers.interior.refinement import Regularisation
from opdsl.solvers.interior.standard import Direction, Iterate

_TO_BOUNDARY = 0.9995
_WIDER, _BETA_MIN, _BETA_MAX, _LONG_ENOUGH = 0.3, 0.1, 10.0, 0.9  # Gondzio's correctors
_SHORT, _INFLATION = 0.5, 100.0
_PATIENCE = 15


class Attempt(NamedTuple):
    boldness: float  # how far inside the bounds to start, beside Mehrotra's choice
    lead: float  # how much faster than the gap the infeasibility may fall
    inflations: int


# The second keeps the iterates small, for accuracy; the third is for solutions that are huge.
ATTEMPTS = Attempt(1.0, 100.0, 8), Attempt(1.0, 2.0, 0), Attempt(1e3, 10.0, 8)


def central_path(
    first: Iterate, correctors: int, attempt: Attempt = ATTEMPTS[0]
) -> Iterator[tuple[Iterate, Direction]]:
    """Each iterate after the first, with the direction that led to it, while there is progress."""
    point, progress = first, _Progress(first)
    # With a Q, rows are often eliminated before their columns, which takes more.
    regularisation = Regularisation(primal=1e-10 if first.model.Q is None else 1e-8)
    short_steps = inflations = 0
    while progress.goes_on(point):
        newton = Newton(point, regularisation)
        d, aim = _corrected(newton, first, correctors, attempt.lead)
        point = newton.point.moved(d, *d.steps(_TO_BOUNDARY))
        if not (regularisation.is_critical or newton.is_accurate(d, aim, point, _TO_BOUNDARY)):
            regularisation.is_critical = True
            d, aim = _corrected(newton, first, correctors, attempt.lead)
            point = newton.point.moved(d, *d.steps(_TO_BOUNDARY))
        regularisation.is_critical = newton.solver.worst_error > 0.3
        if not point.is_finite:
            return
        yield point, d
        short_steps = short_steps + 1 if min(d.steps()) < _SHORT else 0
        if (
            short_steps > 1
            and inflations < attempt.inflations
            and (larger := _inflated(point, short_steps))
        ):
            point, first, progress = larger, larger, _Progress(larger)
            short_steps, inflations = 0, inflations + 1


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


def _corrected(
    newton: Newton, first: Iterate, correctors: int, lead: float
) -> tuple[Direction, Aim]:
    point, form = newton.point, newton.point.form
    aim = Aim([0.0] * len(form.sides))
    d = newton.direction(aim)
    if not form.pairs:
        return d, aim

    # Mehrotra: centre by how far the predictor gets, and cancel its second-order error.
    with od.fuse():
        gaps = [od.sum(v) for v in _products(point, d, *d.steps())]
    sigma = min(1.0, max(0.0, sum(map(float, gaps)) / point.gap)) ** 3
    mu = max(sigma * point.mu, form.least_gap(point.f) / form.pairs)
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
            products=[kept(p + c) for p, c in zip(aim.products, changes, strict=True)]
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


class _Progress:
    """There is progress while some measure of the distance to the end keeps falling."""

    def __init__(self, first: Iterate) -> None:
        self._first, self._lows, self._idle = first, [math.inf, math.inf], 0

    def goes_on(self, point: Iterate) -> bool:
        if not point.is_finite or (point.form.pairs and not point.gap > 0):
            return False
        if point is not self._first and point.optimality <= point.form.tol:
            return False
        first = self._first
        left = point.gap / (first.gap or 1.0)
        left += point.primal_error / (first.primal_error + first.primal_size or 1.0)
        left += point.dual_error / (first.dual_error + first.dual_size or 1.0)
        self._idle += 1
        for k, measure in enumerate((left, point.optimality)):
            if measure < 0.8 * self._lows[k]:
                self._lows[k], self._idle = measure, 0
        return self._idle < _PATIENCE
