"""The one loop that runs every method: limits, stopping, the log, and the check of `optimal`."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import opdsl as od
from opdsl.internal import compile_seconds
from opdsl.solvers.monitor import Monitor
from opdsl.solvers.protocols import Form, Method, Point, Problem, Settings, epsilon
from opdsl.solvers.result import Halt, Record, Result, Solution, Status
from opdsl.solvers.state import State
from opdsl.solvers.stopping import Rule

_PATIENCE = 200  # iterations without a new low, and half as many more as the last one took
_TIE = 16  # values this many rounding errors apart are ranked by their optimality
_FAR = 1e20  # an x this large, at a value as low and far below the first, counts as unbounded


@dataclass(frozen=True, kw_only=True)
class Controls:
    tol: float
    max_iter: float
    max_time: float
    callback: Rule | None
    rules: Sequence[Rule]
    verbose: bool


def drive(
    problem: Problem,
    method: Method,
    x0: Any,
    settings: Settings,
    controls: Controls,
    options: dict[str, Any],
) -> Result:
    began, counted, compiling = time.perf_counter(), od.counters(), compile_seconds()
    form = problem.pose(method, replace(settings, options=options))
    form.tol, form.deadline = controls.tol, began + controls.max_time
    form.counts = Counter(function_evaluations=0, gradient_evaluations=0)
    run = _Run(form, State(form, form.start(x0), controls.tol), controls, began)
    with Monitor(method.name, controls.tol, controls.verbose and run.comm.rank == 0) as monitor:
        try:
            run.iterate(method.iterate(form, run.state, **options), monitor)
        except Halt as halt:
            ending = halt.with_traceback(None)  # its frames would keep the method's vectors
    solution = run.verified or run.best_solution(ending)
    if _is_optimal(solution, controls.tol):
        ending = Halt(Status.OPTIMAL, f"optimality is within tol = {controls.tol:g}")
    elif ending.status == Status.OPTIMAL:  # a method may not say so itself
        ending = Halt(Status.STALLED, "the method ended at a point that fails the test")
    ending = form.verdict(solution, ending)
    return Result(
        **vars(solution),
        status=ending.status,
        message=ending.message,
        method=method.name,
        iterations=run.state.iteration,
        counts={**form.counts, **(od.counters() - counted)._asdict()},
        times={
            "total": time.perf_counter() - began,
            "compile": compile_seconds() - compiling,
            **form.times,
        },
        history=run.history,
        certificate=ending.certificate,
    )


class _Run:
    def __init__(self, form: Form, state: State, controls: Controls, began: float) -> None:
        self.form, self.state, self.controls, self.began = form, state, controls, began
        self.comm = state.x.layout.comm
        self.history: list[Record] = []
        self.verified: Solution | None = None
        # A copy, so that the first iteration already holds as many vectors as any later one.
        self.best_x, self.best = state.x.copy(), Record(0, math.inf, math.inf, 0.0)
        self.best_point: Point | None = None  # kept whole where it has multipliers too
        self.lowest_objective = self.lowest_optimality = math.inf
        self.last_progress = 0

    def iterate(self, steps: Iterator[Any], monitor: Monitor) -> None:
        """Ends by raising `Halt`."""
        state = self.state
        while True:
            seconds = time.perf_counter() - self.began
            record = Record(state.iteration, float(state.f), state.optimality, seconds)
            self.history.append(record._replace(objective=self.form.sense * record.objective))
            monitor.show(self.history[-1])
            self._note_progress(record)
            outside_reason = self._ask_outside(seconds)
            self._check_point(record)
            if outside_reason:
                raise outside_reason
            self._check_limits()
            if next(steps, self) is self:
                raise Halt(Status.STALLED, "the method ended before reaching the tolerance")
            state.iteration += 1

    def best_solution(self, ending: Halt) -> Solution:
        if not self.form.keeps_feasible:
            is_evidence = ending.status in (Status.INFEASIBLE, Status.UNBOUNDED)
            chosen = self.state.point if is_evidence else self.best_point or self.state.point
            return self.form.solution(chosen)
        if self.best.iteration == self.state.iteration:
            return self.state.solution()
        return self.form.solution(self.form.at(self.best_x))

    def _note_progress(self, record: Record) -> None:
        if not self.form.keeps_feasible:
            if record.optimality < self.lowest_optimality:
                self.best_point, self.lowest_optimality = self.state.point, record.optimality
                self.last_progress = record.iteration
            return
        if record.objective < self.lowest_objective or record.optimality < self.lowest_optimality:
            self.last_progress = record.iteration
        excess = record.objective - self.lowest_objective
        is_tied = abs(excess) <= _TIE * epsilon(self.best_x) * abs(record.objective) < math.inf
        if record.optimality <= self.best.optimality if is_tied else excess < 0:
            self.best = record
            if record.iteration > 0:
                self.best_x[:] = self.state.x
        self.lowest_objective = min(self.lowest_objective, record.objective)
        self.lowest_optimality = min(self.lowest_optimality, record.optimality)

    def _check_point(self, record: Record) -> None:
        state, f = self.state, record.objective
        where = f"iteration {state.iteration}" if state.iteration else "the starting point"
        if f == -math.inf and self.form.keeps_feasible:
            raise Halt(Status.UNBOUNDED, f"the objective is -inf at {where}")
        if not math.isfinite(f):
            raise Halt(Status.NUMERICAL_ERROR, f"the objective is {f} at {where}")
        if record.optimality <= self.controls.tol:
            solution = state.solution()
            if _is_optimal(solution, self.controls.tol):
                self.verified = solution
                raise Halt(Status.OPTIMAL, "")
            state.point = self.form.refreshed(state.point)
        elif not math.isfinite(record.optimality):
            raise Halt(Status.NUMERICAL_ERROR, f"the gradient has {record.optimality} at {where}")
        if (
            self.form.keeps_feasible
            and f < -max(_FAR, 1e6 * abs(self.history[0].objective))
            and od.norm(state.x, math.inf) > _FAR
        ):
            raise Halt(Status.UNBOUNDED, f"the objective fell to {f:.3g} as x grew without bound")

    def _ask_outside(self, seconds: float) -> Halt | None:
        """The clock and the user's functions may differ by rank: one rank's yes counts."""
        controls, state = self.controls, self.state
        if not (controls.callback or controls.rules or controls.max_time < math.inf):
            return None
        answers = [rule(state) for rule in controls.rules]
        called_off = state.iteration > 0 and controls.callback and controls.callback(state)
        votes = np.array([bool(called_off), any(answers), seconds >= controls.max_time], np.int64)
        if self.comm.size > 1:
            self.comm.allreduce(votes)
        if votes[0]:
            return Halt(Status.STOPPED, "the callback asked to stop")
        if votes[1]:
            reasons = (answer for answer in answers if answer and isinstance(answer, str))
            return Halt(Status.STOPPED, next(reasons, "a stopping rule was met"))
        if votes[2]:
            return Halt(Status.TIME_LIMIT, f"max_time = {controls.max_time:g} s has passed")
        return None

    def _check_limits(self) -> None:
        iteration = self.state.iteration
        if iteration >= self.controls.max_iter:
            raise Halt(Status.ITERATION_LIMIT, f"max_iter = {iteration} iterations are done")
        patience = _PATIENCE * self.form.patience + self.last_progress // 2
        if iteration - self.last_progress > patience:
            raise Halt(
                Status.STALLED,
                f"nothing improved after iteration {self.last_progress}; "
                "the tolerance may be below what rounding allows",
            )


def _is_optimal(solution: Solution, tol: float) -> bool:
    measures = solution.optimality, solution.infeasibility
    return math.isfinite(solution.objective) and all(measure <= tol for measure in measures)
