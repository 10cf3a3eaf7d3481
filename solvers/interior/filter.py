"""The filter line search of Wächter and Biegler (2006), sections 2.3 and 2.4."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import opdsl as od
from opdsl import Vector
from opdsl.solvers.checkpoints.values import stored
from opdsl.solvers.interior.inertia import ShiftedNewton
from opdsl.solvers.interior.nonlinear_form import KAPPA_D, FilterIterate
from opdsl.solvers.interior.standard_form import Direction

_GAMMA_THETA, _GAMMA_PHI, _GAMMA_ALPHA, _ETA = 1e-5, 1e-8, 0.05, 1e-8
_S_THETA, _S_PHI = 1.1, 2.3
_MAX_CORRECTIONS = 4
_KAPPA_SIGMA = 1e10  # how far t z may stray from mu
_ROUNDING = 2e-15
_SHORTEST = 1e-14
_ABSORBED = 2.0  # the factor by which following its row may change a slack's distance to a bound


class Trial(NamedTuple):
    """A point with its violation theta, its barrier term, and phi, which is f plus that."""

    x: Vector
    t: list[Vector]
    shortfall: Vector
    theta: float
    barrier: float
    phi: float


class Barrier:
    """phi(x) = f(x) - mu sum(log t), near one iterate."""

    def __init__(self, point: FilterIterate, mu: float) -> None:
        self.point, self.mu, self.tau = point, mu, max(0.99, 1 - mu)
        sides, g = point.form.sides, point.model.g
        self._pulls = [
            side.only(od.where(sides[1 - k].present, 0.0, KAPPA_D) if sides[1:] else KAPPA_D)
            for k, side in enumerate(sides)
        ]
        for side, t, pull in zip(sides, point.t, self._pulls, strict=True):
            g = g + side.sign * mu * (pull - side.only(1 / t))
        self.gradient = g.copy()
        self.here = self._measured(point.x, point.t, point.scaled_f, point.xi_p)

    def trial(self, d: Direction, alpha: float, aim: Vector | None = None) -> Trial:
        """Very near a bound, x has lost the distance to rounding, and t carries it. `aim` is the
        shortfall that the linear model promises, if not that of a Newton step."""
        point, x, t = self.point, (self.point.x + alpha * d.x).copy(), []
        for side, t_k, dt in zip(point.form.sides, point.t, d.t, strict=True):
            distance = side.sign * (x - side.bound)
            is_clear = side.present & (distance > 1e-8 * abs(side.bound))
            t.append(od.where(is_clear, distance, t_k + alpha * dt).copy())
        f, shortfall = point.form.values(x)
        error = shortfall - ((1 - alpha) * point.xi_p if aim is None else aim)
        if (ds := point.form.slack_change(error)) is not None:
            x, t, shortfall = self._absorbed(x, t, shortfall, ds)
        return self._measured(x, t, f, shortfall)

    def iterate(self, trial: Trial, d: Direction, alpha: float) -> FilterIterate | None:
        """None outside the domain of a function or of its gradient."""
        point, mu, dual_step = self.point, self.mu, d.steps(self.tau)[1]
        z = [
            side.only(od.clip(z + dual_step * dz, mu / _KAPPA_SIGMA / t, mu * _KAPPA_SIGMA / t))
            for side, t, z, dz in zip(point.form.sides, trial.t, point.z, d.z, strict=True)
        ]
        moved = FilterIterate(point.form, trial.x, point.y + alpha * d.y, trial.t, z)
        return moved if moved.is_finite else None

    def halvings(
        self, d: Direction, shortest: float = 0.0, fall: Vector | None = None
    ) -> Iterator[tuple[float, Trial]]:
        longest = alpha = d.steps(self.tau)[0]
        while alpha == longest or alpha > max(shortest, _SHORTEST * longest):
            yield (
                alpha,
                self.trial(d, alpha, None if fall is None else self.point.xi_p - alpha * fall),
            )
            alpha = alpha / 2 if alpha else -1.0

    def is_tiny(self, d: Direction) -> bool:
        return bool(od.norm(d.x / (1 + abs(self.point.x)), math.inf) <= _ROUNDING)

    def _absorbed(
        self, x: Vector, t: list[Vector], shortfall: Vector, ds: Vector
    ) -> tuple[Vector, list[Vector], Vector]:
        """The slacks follow the curvature of their rows, while they have room. Otherwise the
        inequalities that are far from their limits would count as violated, and cut every step."""
        sides = [*zip(self.point.form.sides, t, strict=True)]
        for side, t_k in sides:
            dt = od.clip(side.sign * ds, (1 / _ABSORBED - 1) * t_k, (_ABSORBED - 1) * t_k)
            ds = od.where(side.present, side.sign * dt, ds).copy()
        t = [(t_k + side.only(side.sign * ds)).copy() for side, t_k in sides]
        return (x + ds).copy(), t, (shortfall - self.point.model.A @ ds).copy()

    def _measured(self, x: Vector, t: list[Vector], f: float, shortfall: Vector) -> Trial:
        with od.fuse():
            terms = [od.sum(p * v - od.log(v)) for p, v in zip(self._pulls, t, strict=True)]
            theta = od.norm(shortfall, 1)
        barrier = self.mu * sum(map(float, terms))
        return Trial(x, t, shortfall, float(theta), barrier, f + barrier)


@stored("filter")
@dataclass
class Filter:
    """The `pairs` (theta, phi) that a new point must beat in one of the two."""

    theta_min: float
    theta_max: float
    pairs: list[tuple[float, float]] = field(default_factory=list)
    lows: tuple[float, float] = math.inf, math.inf
    idle: int = 0
    blocked: int = 0
    halvings: int = 0  # of the last search

    @classmethod
    def around(cls, first: FilterIterate) -> "Filter":
        scale = max(1.0, od.norm(first.xi_p, 1))
        return cls(1e-4 * scale, 1e4 * scale)

    def clear(self) -> None:
        self.pairs, self.lows, self.idle = [], (math.inf, math.inf), 0

    def add(self, old: Trial) -> None:
        self.pairs.append(_margins(old))

    def admits(self, new: Trial) -> bool:
        is_usable = math.isfinite(new.phi) and new.theta <= self.theta_max
        return is_usable and all(_beats(new, pair) for pair in self.pairs)

    def search(
        self, barrier: Barrier, newton: ShiftedNewton, bx: Vector, d: Direction
    ) -> FilterIterate | None:
        """The next iterate along d, or None if the step would have to be too short."""
        here, slope = barrier.here, float(od.dot(barrier.gradient, d.x))
        self._watch(here)
        # Beyond this step the fall that is promised counts for more than the violation.
        switch = (
            _power(here.theta, _S_THETA) / (_power(-slope, _S_PHI) or 1e-300)
            if slope < 0
            else math.inf
        )
        shortest = min(_GAMMA_THETA, _GAMMA_PHI * here.theta / -slope if slope < 0 else math.inf)
        if here.theta <= self.theta_min:
            shortest = min(shortest, switch)

        was_blocked = False
        for k, (alpha, first) in enumerate(barrier.halvings(d, _GAMMA_ALPHA * shortest)):
            armijo = here.phi + _ETA * alpha * slope + _ROUNDING * abs(here.phi)
            must_fall = alpha > switch and here.theta <= self.theta_min
            is_corrected = k == 0 and first.theta >= here.theta and first.theta > 0
            for trial, its_d, step in _corrections(
                barrier, newton, bx, first, d, alpha, is_corrected
            ):
                is_better = trial.phi <= armijo if must_fall else _beats(trial, _margins(here))
                is_better &= trial.phi - here.phi <= 1e5 * max(10.0, abs(here.phi))
                if (
                    is_better
                    and self.admits(trial)
                    and (point := barrier.iterate(trial, its_d, step))
                ):
                    self._note(k, was_blocked)
                    if not (alpha > switch and trial.phi <= armijo):
                        self.add(here)
                    return point
                was_blocked = is_better
        return None

    def _watch(self, here: Trial) -> None:
        """Counts the `idle` iterations: those since theta fell, or phi did where theta is small."""
        (theta, phi), self.idle = self.lows, self.idle + 1
        if here.theta < 0.9 * theta:
            self.lows, self.idle = (here.theta, phi), 0
        elif here.theta <= 100 * self.theta_min and here.phi + 1e-12 * abs(here.phi) < phi:
            self.lows, self.idle = (theta, here.phi), 0

    def _note(self, halvings: int, was_blocked: bool) -> None:
        """Old pairs that keep cutting steps short are dropped (their section 3.2)."""
        self.halvings = halvings
        self.blocked = self.blocked + 1 if was_blocked else 0
        if self.blocked >= 5 and self.theta_max > 1e3 * self.theta_min:
            self.pairs, self.blocked, self.theta_max = [], 0, self.theta_max / 10


def _corrections(
    barrier: Barrier,
    newton: ShiftedNewton,
    bx: Vector,
    trial: Trial,
    d: Direction,
    alpha: float,
    is_wanted: bool,
) -> Iterator[tuple[Trial, Direction, float]]:
    """The trial itself, and then its second-order corrections for the curvature of the rows."""
    yield trial, d, alpha
    by, before = barrier.here.shortfall, math.inf
    for _ in range(_MAX_CORRECTIONS * is_wanted):
        if not trial.theta < 0.99 * before:
            return
        by, before = (alpha * by + trial.shortfall).copy(), trial.theta
        d = newton.completed(*barrier.point.form.solve(bx, by))
        trial = barrier.trial(d, alpha := d.steps(barrier.tau)[0])
        yield trial, d, alpha


def _margins(old: Trial) -> tuple[float, float]:
    return (1 - _GAMMA_THETA) * old.theta, old.phi - _GAMMA_PHI * old.theta


def _beats(new: Trial, pair: tuple[float, float]) -> bool:
    theta, phi = pair
    return new.theta < theta or new.phi <= phi + _ROUNDING * abs(phi)


def _power(base: float, exponent: float) -> float:
    return float(min(base, 1e100) ** exponent)
