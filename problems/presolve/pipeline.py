"""Presolve is a list of steps. Each makes a simpler program, and maps points to it and back."""

from collections.abc import Callable, Iterable
from typing import Protocol

from opdsl.problems.presolve.doubletons import Doubletons
from opdsl.problems.presolve.rows_and_bounds import RowsAndBounds
from opdsl.problems.presolve.share import LocalProgram, PrimalDual


class Step(Protocol):
    reduced: LocalProgram

    def reduce(self, point: PrimalDual) -> PrimalDual:
        """A point of the original as one of `reduced`, to start from."""

    def restore(self, point: PrimalDual, ray: bool = False) -> PrimalDual:
        """The way back, which keeps the KKT conditions. In a `ray` no cost or bound has a part."""


Steps = Iterable[Callable[[LocalProgram], Step]]

LIGHT: Steps = Doubletons, RowsAndBounds  # they keep to a tree, on any number of ranks


class Pipeline:
    """A step that is made of steps."""

    def __init__(self, original: LocalProgram, steps: Steps) -> None:
        self.steps: list[Step] = []
        self.reduced = original
        for make in steps:
            self.steps.append(step := make(self.reduced))
            self.reduced = vars(step).pop("reduced")  # kept only if the next step needs it

    def reduce(self, point: PrimalDual) -> PrimalDual:
        for step in self.steps:
            point = step.reduce(point)
        return point

    def restore(self, point: PrimalDual, ray: bool = False) -> PrimalDual:
        for step in reversed(self.steps):
            point = step.restore(point, ray)
        return point
