"""Line searches. Each takes a line, a value to get below and a first step, and returns a step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

from opdsl.internal import InputError
from opdsl.solvers.interfaces.checks import epsilon
from opdsl.solvers.interfaces.formulation import Line
from opdsl.solvers.interfaces.options import FUNCTION
from opdsl.solvers.interfaces.result import Halt, Status

LineSearch = Annotated[Callable[[Line, float, float], float], FUNCTION]

LONGEST_STEP = 1e30  # finite in float32 too

_MAX_TRIALS = 300
_ROUNDING = {8: 500, 4: 8}  # units in the last place by which values often err, by bytes a number


@dataclass(frozen=True, kw_only=True)
class Armijo:
    """Backtrack until f(alpha) <= reference + gamma alpha f'(0) (OPOS, Algorithm 5).

    Each new step minimises the parabola through the last trial, if that lies between `sigma_low`
    and `sigma_up` times the last step; else it is half. Beyond the paper, a step is cut to a tenth
    if it is far too long or its value is NaN or infinite, and halved if its gradient is; and the
    slope decides where values differ only by noise.
    """

    gamma: float = 1e-4
    sigma_low: float = 0.1
    sigma_up: float = 0.9

    def __post_init__(self) -> None:
        if not (0 < self.gamma < 1 and 0 < self.sigma_low < self.sigma_up < 1):
            raise InputError(f"{self} needs 0 < gamma < 1 and 0 < sigma_low < sigma_up < 1")

    def __call__(self, line: Line, reference: float, alpha: float = 1.0) -> float:
        origin, form = line.origin, line.origin.form
        f0, delta, blur = origin.f, checked_slope(line), rounding(line)
        refused = None  # the last step, if its value alone ruled it out
        for _ in range(_MAX_TRIALS):
            f = line.value(alpha)
            is_blurred = abs(f - f0) <= blur and abs(f - reference) <= blur
            if f <= reference + self.gamma * alpha * delta and not is_blurred:
                is_low = True
            elif f < math.inf and max(f - f0, -alpha * delta) <= max(blur, form.noise(origin)):
                if refused and line.slope(refused) < delta / 2:
                    break  # slopes and values disagree
                # The values cannot tell, but the slope can: this is the same test for a parabola.
                is_low, refused = line.slope(alpha) <= (2 * self.gamma - 1) * delta, None
            else:
                is_low, refused = False, alpha if f < math.inf else None
            if not is_low:
                alpha = self._shorter(alpha, f - f0, delta) if f < math.inf else alpha / 10
            elif f == -math.inf or form.has_finite_gradient(line.point(alpha)):
                return alpha
            else:
                alpha /= 2
        raise no_descent()

    def _shorter(self, alpha: float, change: float, delta: float) -> float:
        excess = change - alpha * delta
        if excess <= 0:
            return alpha / 2
        minimum = -delta * alpha**2 / (2 * excess)
        if self.sigma_low <= minimum <= self.sigma_up * alpha:
            return minimum
        return alpha / 10 if minimum < alpha / 1000 else alpha / 2


ARMIJO = Armijo()


def spectral_step(ss: float, sy: float, last: float) -> float:
    """Barzilai and Borwein's step; without positive curvature, a longer one than the last."""
    step = float(ss / sy) if sy > 0 else 0.0
    return step if 0 < step < LONGEST_STEP else min(10 * last, LONGEST_STEP)


def checked_slope(line: Line) -> float:
    if not math.isfinite(slope := line.initial_slope):
        raise Halt(Status.NUMERICAL_ERROR, f"the slope along the search direction is {slope}")
    return slope


def rounding(line: Line) -> float:
    """The change from the origin's value that rounding alone can explain."""
    x = line.origin.x
    return _ROUNDING[x.dtype.itemsize] * epsilon(x) * abs(line.origin.f)


def no_descent() -> Halt:
    return Halt(Status.STALLED, "no step along the direction lowers f")
