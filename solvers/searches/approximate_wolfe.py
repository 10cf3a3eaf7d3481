"""The line search of Hager and Zhang, Algorithm 851 (2006)."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from opdsl.internal import InputError
from opdsl.solvers.interfaces.formulation import Line
from opdsl.solvers.searches.armijo import LONGEST_STEP, checked_slope, no_descent

_MAX_TRIALS = 100
_GROWTH = 5.0  # of the step, until a minimum is enclosed
_SHRINKAGE = 0.66  # a round of secants that leaves more of the interval is followed by a bisection


class _Trial(NamedTuple):
    alpha: float
    f: float
    slope: float


T = TypeVar("T")
_Steps = Generator[float, _Trial, T]  # proposes steps, and is sent what was found at each
_Interval = tuple[_Trial, _Trial]  # low and falling at one end, rising at the other


@dataclass(frozen=True, kw_only=True)
class ApproximateWolfe:
    """Find a step with f'(alpha) >= sigma f'(0), and either f(alpha) <= reference + delta alpha
    f'(0), or f'(alpha) <= (2 delta - 1) f'(0) at a value no higher than noise explains.

    The second test is the first for a parabola, and still works where rounding hides the decrease.
    Once a value or a gradient is NaN or infinite, a shorter step need only decrease f.
    """

    delta: float = 0.1
    sigma: float = 0.9

    def __post_init__(self) -> None:
        if not (0 < self.delta < 0.5 and self.delta <= self.sigma < 1):
            raise InputError(f"{self} needs 0 < delta < 0.5 and delta <= sigma < 1")

    def __call__(self, line: Line, reference: float, alpha: float = 1.0) -> float:
        start = best = _Trial(0.0, line.origin.f, checked_slope(line))
        noise = line.origin.form.noise(line.origin)
        steps, met_wall = _search(start, min(alpha, LONGEST_STEP), reference + noise), False
        alpha = next(steps)
        for _ in range(_MAX_TRIALS):
            slope, f = line.slope(alpha), line.value(alpha)
            if f == -math.inf:
                return alpha
            if not math.isfinite(f + slope):
                f, slope, met_wall = math.inf, math.nan, True
            falls = f <= reference + min(self.delta * alpha * start.slope, -noise)
            seems_to = f <= reference + noise and slope <= (2 * self.delta - 1) * start.slope
            is_long = slope >= self.sigma * start.slope
            if (falls and (is_long or met_wall or alpha == LONGEST_STEP)) or (seems_to and is_long):
                return alpha
            trial = _Trial(alpha, f, slope)
            best = trial if f < min(best.f, start.f - noise) else best
            if (alpha := steps.send(trial)) == trial.alpha:
                break
        if best is start:
            raise no_descent()
        return best.alpha


APPROXIMATE_WOLFE = ApproximateWolfe()


def _search(a: _Trial, alpha: float, ceiling: float) -> _Steps[None]:
    a, b = yield from _bracket(a, alpha, ceiling)
    while True:
        width = b.alpha - a.alpha
        a, b = yield from _double_secant(a, b, ceiling)
        if b.alpha - a.alpha >= _SHRINKAGE * width:
            a, b = yield from _update(a, b, (yield _between(a, b)), ceiling)


def _bracket(a: _Trial, alpha: float, ceiling: float) -> _Steps[_Interval]:
    while (c := (yield alpha)).slope < 0 and c.f <= ceiling:
        a, alpha = c, min(_GROWTH * alpha, LONGEST_STEP)
    return (yield from _update(a, c, c, ceiling))


def _update(a: _Trial, b: _Trial, c: _Trial, ceiling: float) -> _Steps[_Interval]:
    """The interval that a trial c inside [a, b] leaves."""
    if c.slope < 0 and c.f <= ceiling:
        return c, b
    while not c.slope >= 0:  # falling yet too high, or undefined: a rise lies before it
        if c.f <= ceiling:
            a = c
        else:
            b = c
        c = yield _between(a, b)
    return a, c


def _double_secant(a: _Trial, b: _Trial, ceiling: float) -> _Steps[_Interval]:
    if not a.alpha < (alpha := _secant(a, b)) < b.alpha:
        return a, b
    c = yield alpha
    low, high = yield from _update(a, b, c, ceiling)
    alpha = _secant(b, c) if c is high else _secant(a, c) if c is low else math.nan
    if low.alpha < alpha < high.alpha:
        return (yield from _update(low, high, (yield alpha), ceiling))
    return low, high


def _secant(a: _Trial, b: _Trial) -> float:
    rise = b.slope - a.slope
    return a.alpha - a.slope * (b.alpha - a.alpha) / rise if rise else math.nan


def _between(a: _Trial, b: _Trial) -> float:
    """The middle; of the exponents where the ends are far apart, as after a wild first step."""
    if b.alpha <= 100 * a.alpha:
        return (a.alpha + b.alpha) / 2
    return math.sqrt(a.alpha * b.alpha) or b.alpha / 10
