"""The best point that a run has met, and when it last made progress."""

import math
from dataclasses import dataclass

from opdsl import Vector
from opdsl.solvers.checkpoints.values import stored
from opdsl.solvers.interfaces.checks import epsilon
from opdsl.solvers.interfaces.formulation import Formulation, Point
from opdsl.solvers.interfaces.result import Halt, Record, Status
from opdsl.solvers.interfaces.state import State

_PATIENCE = 200  # iterations without a new low, and half as many more as the last one took
_OVERTIME = 2000  # iterations to remove a doubt, and ten times those that it took to meet tol
_TIE = 16  # values this many rounding errors apart are ranked by their optimality


@stored("progress")
@dataclass
class Progress:
    """A method that keeps feasible has a `best_x`. Of any other the `best_point` is kept whole,
    with its multipliers."""

    best_x: Vector | None
    best_point: Point | None = None
    best_iteration: int = 0
    best_optimality: float = math.inf
    lowest_objective: float = math.inf
    lowest_optimality: float = math.inf
    last_gain: int = 0
    marks: dict[str, Vector] | None = None  # what the form noted of the start
    target: float = math.inf  # for the optimality, since `tol` proved too coarse
    doubted_at: int = -1  # the iteration at which it first did

    @classmethod
    def at_start(cls, form: Formulation, x: Vector) -> "Progress":
        # A copy, so that the first iteration already holds as many vectors as any later one.
        return cls(x.copy() if form.keeps_feasible else None)

    def note(self, state: State, record: Record) -> None:
        if self.best_x is None:
            if record.optimality < self.lowest_optimality:
                self.best_point, self.lowest_optimality = state.point, record.optimality
                self.last_gain = record.iteration
            return
        if record.objective < self.lowest_objective or record.optimality < self.lowest_optimality:
            self.last_gain = record.iteration
        excess = record.objective - self.lowest_objective
        is_tied = abs(excess) <= _TIE * epsilon(self.best_x) * abs(record.objective) < math.inf
        if record.optimality <= self.best_optimality if is_tied else excess < 0:
            self.best_iteration, self.best_optimality = record.iteration, record.optimality
            if record.iteration > 0:
                self.best_x[:] = state.x
        self.lowest_objective = min(self.lowest_objective, record.objective)
        self.lowest_optimality = min(self.lowest_optimality, record.optimality)

    def check(self, iteration: int, patience: float | None, form: Formulation) -> None:
        """`patience` is the user's, if they gave one."""
        if patience is None:
            patience = _PATIENCE * form.patience + self.last_gain // 2
            if 0 <= self.doubted_at < (iteration - _OVERTIME * form.patience) / 10:
                raise Halt(Status.STALLED, f"the method crawls since iteration {self.doubted_at}")
        if iteration - self.last_gain > patience:
            raise Halt(Status.STALLED, f"nothing improved after iteration {self.last_gain}")

    def best(self, form: Formulation, state: State, ending: Halt) -> Point:
        if self.best_x is None:
            is_evidence = ending.status in (Status.INFEASIBLE, Status.UNBOUNDED)
            return state.point if is_evidence else self.best_point or state.point
        return state.point if self.best_iteration == state.iteration else form.at(self.best_x)
