"""All that a method needs to go on."""

import numbers
from typing import Any

from opdsl import Vector
from opdsl.internal import OperandError, is_unchanged
from opdsl.solvers.interfaces.formulation import Formulation, Point
from opdsl.solvers.interfaces.result import Solution

_DRIVERS = {"iteration", "tol", "x", "_form", "_point", "_columns", "_seen"}


class State:
    """The iterate `x`, the number of the `iteration`, and whatever a method sets on it.

    `f`, `g` and `optimality` always belong to the present `x`: write to it, and they follow.
    """

    def __init__(self, form: Formulation, x: Vector, tol: float) -> None:
        self.iteration, self.tol = 0, tol
        self._form = form
        self._columns: dict[str, float] = {}
        self._seen: list[Vector] = []
        self.point = form.at(x)

    @property
    def point(self) -> Point:
        if self._form.has_duals_on_state:
            self._follow_both()
        elif not is_unchanged(self.x, self._point.x):
            self.point = self._form.at(self.x)
        return self._point

    @point.setter
    def point(self, point: Point) -> None:
        self._point, self.x = point, point.x.copy()
        if self._form.has_duals_on_state:
            self.y = point.y.copy()  # type: ignore[attr-defined]

    def _follow_both(self) -> None:
        """x and y stay the objects that the method may hold."""
        given, form = (self.x, self.y), self._form
        if not (self._seen and all(map(_is_same, given, self._seen))):
            self._point = form.at(*given)  # type: ignore[call-arg]
            self._seen = [*map(_noted, given)]

    def move_to(self, point: Point) -> None:
        """Take the next iterate. Inside `fuse()`, measuring it shares the block's allreduce."""
        self.point = point
        _ = point.optimality

    @property
    def f(self) -> float:
        return self.point.f

    @property
    def g(self) -> Vector:
        return self.point.g.copy()

    @property
    def objective(self) -> float:
        """In the model's own sense, whereas `f` is always minimised."""
        return self._form.sense * float(self.point.f)

    @property
    def optimality(self) -> float:
        return float(self.point.optimality)

    def solution(self) -> Solution:
        """The iterate in the user's variables, which may not be the method's. Collective."""
        return self._form.solution(self.point)

    def log(self, **columns: float) -> None:
        """Add numbers to this iteration's line of the log, and to the result's `columns`."""
        for name, value in columns.items():
            if not isinstance(value, numbers.Real):
                raise OperandError(
                    f"the log's {name} must be a number, not a {type(value).__name__}"
                )
            self._columns[name] = float(value)

    def methods_own(self) -> dict[str, Any]:
        """What the method has set."""
        return {name: value for name, value in vars(self).items() if name not in _DRIVERS}

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the state has no {name!r}; a method sets its own before use")

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)  # spelled out so that type checkers allow any name


def _is_same(given: Any, seen: Vector) -> bool:
    return isinstance(given, Vector) and is_unchanged(given, seen)


def _noted(v: Vector) -> Vector:
    v[:] = v  # an expression is stored, or it would differ from every copy of it
    return v.copy()
