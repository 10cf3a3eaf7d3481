"""Lower and upper bounds on a vector."""

import math
import numbers
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import InputError, ShapeError
from opdsl.solvers.interfaces.checks import epsilon, refuse_where


class Bounds:
    """Each bound is None, a float, or a vector with the layout and type of the variables."""

    def __init__(self, lower: Any, upper: Any, like: Vector) -> None:
        self.lower = _bound(lower, "lower", -math.inf, like)
        self.upper = _bound(upper, "upper", math.inf, like)
        if self.lower is not None and self.upper is not None:
            low, high = self.lower, self.upper
            advice = "no point lies between them"
            if isinstance(crossed := low > high, Vector):
                refuse_where(
                    crossed,
                    lambda i: (
                        f"the bounds of x[{i}] cross, {_at(low, i)} > {_at(high, i)}: {advice}"
                    ),
                )
            elif crossed:
                raise InputError(f"the bounds cross, lower = {low} > upper = {high}: {advice}")

    def __bool__(self) -> bool:
        return self.lower is not None or self.upper is not None

    def by_name(self) -> dict[str, Any]:
        """Those that there are."""
        both = {"lower bounds": self.lower, "upper bounds": self.upper}
        return {name: bound for name, bound in both.items() if bound is not None}

    def project(self, x: Vector) -> Vector:
        return od.clip(x, self.lower, self.upper) if self else x

    def projected_gradient(self, x: Vector, g: Vector) -> Vector:
        """P(x - g) - x, arranged so that a large x cannot swallow g."""
        below = None if self.lower is None else self.lower - x
        above = None if self.upper is None else self.upper - x
        return od.clip(-g, below, above)  # type: ignore[no-any-return]

    def distance(self, x: Vector) -> Vector:
        """From each entry to its nearer bound. There must be bounds."""
        if self.lower is None or self.upper is None:
            return self.upper - x if self.lower is None else x - self.lower  # type: ignore[no-any-return]
        return od.minimum(x - self.lower, self.upper - x)  # type: ignore[no-any-return]

    def free(self, x: Vector) -> Vector:
        """The mask of the entries that are off their bounds by more than rounding (OPOS 4.3.1)."""
        return self.distance(x) > _margin(x)

    def is_blocked(self, x: Vector, d: Vector) -> Vector:
        """The mask of the entries that are, up to rounding, on the bound that d points to."""
        return self.room(x, d) <= _margin(x)

    def room(self, x: Vector, d: Vector) -> Vector:
        """How far each entry can go in the direction of d."""
        below = math.inf if self.lower is None else x - self.lower
        above = math.inf if self.upper is None else self.upper - x
        return od.where(d > 0, above, below)  # type: ignore[no-any-return]

    def unblocked(self, x: Vector, d: Vector) -> Vector:
        """d, with zero where x is on the bound that d points to."""
        return od.where(self.room(x, d) > 0, d, 0.0) if self else d

    def duals(self, x: Vector, g: Vector) -> Vector:
        """The optimum's change per unit of each active bound: g where a bound stops the step."""
        return od.where(self.projected_gradient(x, g) == -g, 0.0, g).copy()  # type: ignore[no-any-return]


def masked(v: Vector, free: Vector | None) -> Vector:
    """v on the face whose free entries a mask gives. None stands for the whole space."""
    return v if free is None else od.where(free, v, 0.0)


def _margin(x: Vector) -> Vector:
    return epsilon(x) ** (2 / 3) * od.maximum(abs(x), 1.0)  # type: ignore[no-any-return]


def _bound(given: Any, name: str, absent: float, like: Vector) -> Any:
    if given is None:
        return None
    if isinstance(given, numbers.Real) or np.ndim(given) == 0:
        if not isinstance(given := np.asarray(given).item(), numbers.Real):
            raise InputError(f"{name} must be a number, an array or a vector, not {given!r}")
        if math.isnan(given) or given == -absent:
            raise InputError(f"{name} cannot be {given}; use {absent} for no bound")
        return None if given == absent else float(given)
    if len(given) != len(like):
        raise ShapeError(f"{name} has {len(given)} entries but x has {len(like)}")
    bound = od.vector(given, layout=like.layout, dtype=like.dtype)
    refuse_where(
        od.isnan(bound) | (bound == -absent),
        lambda i: f"{name}[{i}] cannot be {bound[i]}; use {absent} for no bound",
    )
    return None if od.all(bound == absent) else bound


def _at(bound: Any, index: int) -> float:
    return float(bound[index] if isinstance(bound, Vector) else bound)
