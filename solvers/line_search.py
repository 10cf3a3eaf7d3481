"""Line searches. Each takes a line, a value to get below and a first step, and returns a step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

from opdsl.internal import InputError
from opdsl.solvers.options import FUNCTION
from opdsl.solvers.protocols import Line
from opdsl.solvers.result import Halt, Status

LineSearch = Annotated[Callable[[Line, float, float], float], FUNCTION]

_MAX_TRIALS = 300
_NOISE = 1e-13  # the relative change of a value that rounding alone can explain


@dataclass(frozen=True, kw_only=True)
class Armijo:
    """Backtrack until f(alpha) <= reference + gamma alpha f'(0) (OPOS, Algorithm 5).

    Each new step minimises the parabola through the last trial, if that lies between `sigma_low`
    and `sigma_up` times the last step; else it is half. Beyond the paper, a NaN or infinite value
    cuts the step to a tenth, and the slope decides where values differ only by rounding.
    """

    gamma: float = 1e-4
    sigma_low: float = 0.1
    sigma_up: float = 0.9

    def __post_init__(self) -> None:
        if not (0 < self.gamma < 1 and 0 < self.sigma_low < self.sigma_up < 1):
            raise InputError(f"{self} needs 0 < gamma < 1 and 0 < sigma_low < sigma_up < 1")

    def __call__(self, line: Line, reference: float, alpha: float = 1.0) -> float:
        f0, delta = line.origin.f, line.initial_slope
        if not math.isfinite(delta):
            raise Halt(Status.NUMERICAL_ERROR, f"the slope along the search direction is {delta}")
        for _ in range(_MAX_TRIALS):
            f = line.value(alpha)
            if abs(f - f0) <= _NOISE * abs(f0) and abs(f - reference) <= _NOISE * abs(f0):
                # The values cannot tell, but the slope can: this is the same test for a parabola.
                if line.slope(alpha) <= (2 * self.gamma - 1) * delta:
                    return alpha
            elif f <= reference + self.gamma * alpha * delta:
                return alpha
            alpha = self._shorter(alpha, f - f0, delta) if f < math.inf else alpha / 10
        raise Halt(Status.STALLED, "no step along the direction lowers f; is the gradient right?")

    def _shorter(self, alpha: float, change: float, delta: float) -> float:
        excess = change - alpha * delta
        minimum = -delta * alpha**2 / (2 * excess) if excess > 0 else 0.0
        return minimum if self.sigma_low <= minimum <= self.sigma_up * alpha else alpha / 2


ARMIJO = Armijo()
