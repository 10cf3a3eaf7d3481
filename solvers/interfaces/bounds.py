"""Lower and upper bounds on a vector."""

import math
import numbers
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import InputError, ShapeError
from opdsl.mpi.same_data import require_same
from opdsl.solvers.interfaces.checks import as_vector, epsilon, refuse_where

Limit = Vector | float

_ROUNDING = 1e-15  # bounds that cross by a few times this, relative to their size, are equal


class Bounds:
    """Each bound is None, a float, or a vector with the layout and type of the variables."""

    def __init__(self, lower: Any, upper: Any, like: Vector) -> None:
        low, high = checked_limits(lower, upper, like, f"x has {len(like)}")
        self.lower: Any = low if isinstance(low, Vector) or low > -math.inf else None
        self.upper: Any = high if isinstance(high, Vector) or high < math.inf else None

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

    def inside(self, x: Vector, share: float = 0.01) -> Vector:
        """x, moved off the bounds by a share of 1 + |x|, or of the room between them."""
        up, down = (self.room(x, od.full_like(x, way)) for way in (1.0, -1.0))
        push = share * od.minimum(1 + abs(x), up + down)
        return (x + od.where(down < push, push, od.where(up < push, -push, 0.0))).copy()  # type: ignore[no-any-return]

    def duals(self, x: Vector, g: Vector) -> Vector:
        """The optimum's change per unit of each active bound: g where a bound stops the step."""
        return od.where(self.projected_gradient(x, g) == -g, 0.0, g).copy()  # type: ignore[no-any-return]


def masked(v: Vector, free: Vector | None) -> Vector:
    """v on the face whose free entries a mask gives. None stands for the whole space."""
    return v if free is None else od.where(free, v, 0.0)


def _margin(x: Vector) -> Vector:
    return epsilon(x) ** (2 / 3) * od.maximum(abs(x), 1.0)  # type: ignore[no-any-return]


def checked_limits(
    lower: Any, upper: Any, like: Vector, size: str, prefix: str = ""
) -> tuple[Limit, Limit]:
    """The user's `prefix`lower and `prefix`upper. Each is a vector with the layout and type of
    `like`, or a float if one number was given or no entry is finite. `size` says, for a message,
    how long they must be."""
    low = _limit(lower, f"{prefix}lower", -math.inf, like, size)
    high = _limit(upper, f"{prefix}upper", math.inf, like, size)
    require_same(like.layout.comm, **{f"{prefix}lower": low, f"{prefix}upper": high})

    def describe(i: int | None) -> str:
        sides = (
            f"{prefix}{name}[{i}] = {limit[i]}" if isinstance(limit, Vector) and i is not None
            else f"{prefix}{name} = {limit}"
            for name, limit in (("lower", low), ("upper", high))
        )  # fmt: skip
        return f"the bounds cross, {' > '.join(sides)}: no point lies between them"

    if not isinstance(crossed := low > high, Vector):
        if cross(low, high):
            raise InputError(describe(None))
        return high if crossed else low, high
    if not od.any(crossed):
        return low, high
    refuse_where(cross(low, high), describe)
    return od.minimum(low, high).copy(), high


def cross(low: Any, high: Any) -> Any:
    """Whether low > high by more than rounding explains, as it does 0.1 + 0.2 > 0.3, or their
    difference > 0. For numbers, arrays and vectors."""
    at_zero = 1.0 * ((low == 0) | (high == 0))
    return low > high + _ROUNDING * (10 * abs(high) + at_zero)


def _limit(given: Any, name: str, absent: float, like: Vector, size: str) -> Limit:
    advice = f"use {absent} for no bound"
    if given is None:
        return absent
    if not isinstance(given, Vector) and np.ndim(given) == 0:
        if not isinstance(given := np.asarray(given).item(), numbers.Real):
            raise InputError(f"{name} must be a number, an array or a vector, not {given!r}")
        if math.isnan(given) or given == -absent:
            raise InputError(f"{name} cannot be {given}; {advice}")
        return float(given)
    if len(given := as_vector(given, name, like.layout.comm)) != len(like):
        raise ShapeError(f"{name} has {len(given)} entries but {size}")
    limit = od.vector(given, layout=like.layout, dtype=like.dtype)
    refuse_where(
        od.isnan(limit) | (limit == -absent),
        lambda i: f"{name}[{i}] cannot be {limit[i]}; {advice}",
    )
    return absent if od.all(limit == absent) else limit
