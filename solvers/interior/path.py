"""Following the central path, with Mehrotra's and Gondzio's correctors."""

import math
from collections.abc import Iterator

import opdsl as od
from opdsl.internal import kept
from opdsl.solvers.interior.newton import Aim, Newton
from opdsl.solvers.interior.refinement import Regularisation
from opdsl.solvers.interior.standard import Direction, Iterate

_TO_BOUNDARY = 0.9995
_LEAD = 100.0  # how much faster than the gap the infeasibility may fall
_WIDER, _BETA_MIN, _BETA_MAX, _LONG_ENOUGH = 0.2, 0.1, 10.0, 0.9  # Gondzio's correctors
_PATIENCE = 15


def central_path(first: Iterate, correctors: int) -> Iterator[tuple[Iterate, Direction]]:
    """Each iterate after the first, with the direction that led to it, while there is progress."""
    point, regularisation, progress = first, Regularisation(), _Progress(first)
    while progress.goes_on(point):
        newton = Newton(point, regularisation)
        d, aim = _corrected(newton, first, correctors)
        if not (regularisation.is_critical or newton.is_accurate(d, aim)):
            regularisation.is_critical = True
            d, aim = _corrected(newton, first, correctors)
        regularisation.is_critical = newton.solver.worst_error > 0.3
        point = point.moved(d, *d.steps(_TO_BOUNDARY))
        if point.is_finite:
            yield point, d


def _corrected(newton: Newton, first: Iterate, correctors: int) -> tuple[Direction, Aim]:
    point, form = newton.point, newton.point.form
    aim = Aim([0.0] * len(form.sides))
    d = newton.direction(aim)
    if not form.pairs:
        return d, aim

    # Mehrotra: centre by how far the predictor gets, and cancel its second-order error.
    with od.fuse():
        gaps = [od.sum(v) for v in _products(point, d, *d.steps())]
    sigma = min(1.0, max(0.0, sum(map(float, gaps)) / point.gap)) ** 3
    mu = max(sigma * point.mu, 1e-4 * form.tol * (1 + abs(point.f)) / form.pairs)
    # Infeasibility that vanishes ahead of the gap would drive duals to infinity wherever the
    # constraints leave no interior.
    floor = sigma * point.gap / first.gap / _LEAD
    aim = Aim(
        [kept(mu - dt * dz) for dt, dz in zip(d.t, d.z, strict=True)],
        1 - min(sigma, floor * first.primal_error / (point.primal_error or math.inf)),
        1 - min(sigma, floor * first.dual_error / (point.dual_error or math.inf)),
    )
    d = newton.direction(aim)

    # Gondzio: move the products that would block a longer step back towards mu.
    for _ in range(correctors):
        if min(steps := d.steps()) > _LONG_ENOUGH:
            break
        products = _products(point, d, *(min(1.0, step + _WIDER) for step in steps))
        low, high = _BETA_MIN * mu, _BETA_MAX * mu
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
        first = self._first
        left = point.gap / (first.gap or 1.0)
        left += point.primal_error / (first.primal_error + first.primal_size or 1.0)
        left += point.dual_error / (first.dual_error + first.dual_size or 1.0)
        self._idle += 1
        for k, measure in enumerate((left, point.optimality)):
            if measure < 0.8 * self._lows[k]:
                self._lows[k], self._idle = measure, 0
        return self._idle < _PATIENCE
