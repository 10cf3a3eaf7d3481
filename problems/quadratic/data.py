"""What a quadratic program holds."""

from typing import Any

from opdsl import Vector
from opdsl.problems.quadratic.scenario_tree import ScenarioTree
from opdsl.solvers.interfaces.bounds import Bounds, Limit


class ProgramData:
    c: Vector
    lower: Limit
    upper: Limit
    row_lower: Limit
    row_upper: Limit
    shape: tuple[int, int]  # the numbers of rows and of variables
    constant: float
    maximize: bool
    tree: ScenarioTree | None
    A: Any
    Q: Any
    row_names: list[str] | None
    column_names: list[str] | None

    def bounds_for(self, like: Vector) -> Bounds:
        return Bounds(self.lower, self.upper, like)
