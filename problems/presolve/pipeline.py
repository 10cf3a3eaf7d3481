"""Presolve is a list of steps. Each makes a simpler program, and maps points to it and back."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from opdsl.kernels.buffer import Array
from opdsl.problems.presolve.awkward_numbers import Shifted, without_dust
from opdsl.problems.presolve.doubletons import Doubletons
from opdsl.problems.presolve.reductions import Reductions
from opdsl.problems.presolve.rows_and_bounds import RowsAndBounds
from opdsl.problems.presolve.share import LocalProgram, PrimalDual
from opdsl.problems.presolve.substitution import Substitution, equations_of_two


class Step(Protocol):
    reduced: LocalProgram

    def reduce(self, point: PrimalDual) -> PrimalDual:
        """A point of the original as one of `reduced`, to start from."""

    def restore(self, point: PrimalDual, ray: bool = False) -> PrimalDual:
        """The way back, which keeps the KKT conditions. In a `ray` no cost or bound has a part."""


AnyStep = TypeVar("AnyStep", bound=Step)
Steps = Callable[["Pipeline"], object]

_PASSES = 6
_WORTH_A_PASS = 0.02  # the share of the rows that substitution must remove


class Pipeline:
    """A step that is made of steps."""

    def __init__(self, original: LocalProgram, steps: Steps) -> None:
        self.steps: list[Step] = []
        self.reduced = original
        self.refutation: Array | None = None  # multipliers for the original's rows
        self.is_exact = True  # no entry was taken for zero
        steps(self)

    def add(self, step: AnyStep) -> AnyStep:
        self.steps.append(step)
        self.reduced = vars(step).pop("reduced")  # kept only if the next step needs it
        return step

    def reduce(self, point: PrimalDual) -> PrimalDual:
        for step in self.steps:
            point = step.reduce(point)
        return point

    def restore(self, point: PrimalDual, ray: bool = False) -> PrimalDual:
        for step in reversed(self.steps):
            point = step.restore(point, ray)
        return point


def light(pipeline: Pipeline) -> None:
    """Steps that keep to a tree, on any number of ranks. The first release had only these, so its
    checkpoints hold the variables that they leave."""
    pipeline.add(Doubletons(pipeline.reduced))
    pipeline.add(RowsAndBounds(pipeline.reduced))


def full(pipeline: Pipeline) -> None:
    """For a program that each rank holds whole."""
    cleaned = without_dust(pipeline.reduced)
    pipeline.reduced, pipeline.is_exact = cleaned, cleaned is pipeline.reduced
    for passes_left in reversed(range(_PASSES)):
        y, program = pipeline.add(Reductions(pipeline.reduced)).refutation, pipeline.reduced
        if y is not None:
            ray = program.origin()._replace(y=y, z=-program.A.column_sums(y))
            pipeline.refutation = pipeline.restore(ray, ray=True).y
            return
        places = equations_of_two(program)
        if not passes_left or places.shape[1] <= _WORTH_A_PASS * program.rows.count:
            break
        pipeline.add(Substitution(program, places))
    pipeline.add(Shifted(pipeline.reduced))


def on_a_tree(pipeline: Pipeline) -> None:
    light(pipeline)
    pipeline.add(Shifted(pipeline.reduced))
