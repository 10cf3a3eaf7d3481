"""The one loop that runs every method: limits, the log, checkpoints, and the check of `optimal`."""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import opdsl as od
from opdsl.internal import FileError, compile_seconds, release_spares, reproducible_products
from opdsl.mpi.same_data import require_same
from opdsl.solvers.checkpoints.best_point import Progress
from opdsl.solvers.checkpoints.folder import Checkpoint, Saved
from opdsl.solvers.driver.controls import Controls
from opdsl.solvers.driver.log import Monitor
from opdsl.solvers.interfaces import signals
from opdsl.solvers.interfaces.checks import epsilon
from opdsl.solvers.interfaces.deadline import Watch
from opdsl.solvers.interfaces.formulation import Formulation
from opdsl.solvers.interfaces.problem import Method, Problem, Settings
from opdsl.solvers.interfaces.result import Halt, Record, Result, Solution, Status
from opdsl.solvers.interfaces.state import State

_FAR = 1e20  # an x this large, at a value as low and far below the first, counts as unbounded


def drive(
    problem: Problem,
    method: Method,
    x0: Any,
    settings: Settings,
    controls: Controls,
    options: dict[str, Any],
) -> Result:
    with reproducible_products(settings.reproducible), signals.noting(bool(controls.checkpoint)):
        result = _solved(problem, method, x0, replace(settings, options=options), controls)
    release_spares(result.x)
    return result


def _solved(
    problem: Problem, method: Method, x0: Any, settings: Settings, controls: Controls
) -> Result:
    began, counted, compiling = time.perf_counter(), od.counters(), compile_seconds()
    form = problem.pose(method, settings)
    form.tol, form.counts = controls.tol, Counter(function_evaluations=0, gradient_evaluations=0)
    run = _Run(form, method, x0, settings, controls, began)
    signals.notes.is_spoken = is_spoken = controls.verbose and run.comm.rank == 0
    with Monitor(method.name, controls.tol, is_spoken) as monitor:
        try:
            with run.reporting_damage():
                run.iterate(method.iterate(form, run.state, **settings.options), monitor)
        except Halt as halt:
            ending = halt.with_traceback(None)  # its frames would keep the method's vectors
    solution = run.verified or run.progress.best_solution(form, run.state, ending)
    if _is_optimal(solution, controls.tol):
        ending = Halt(Status.OPTIMAL, f"optimality is within tol = {controls.tol:g}")
    elif ending.status == Status.OPTIMAL:  # a method may not say so itself
        ending = Halt(Status.STALLED, "the method ended at a point that fails the test")
    ending = form.verdict(solution, ending)
    return Result(
        **vars(solution),
        status=ending.status,
        message=ending.message + run.remark,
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
    def __init__(
        self,
        form: Formulation,
        method: Method,
        x0: Any,
        settings: Settings,
        controls: Controls,
        began: float,
    ) -> None:
        self.form, self.began = form, began
        self.state = state = State(form, form.start(x0), controls.tol)
        self.comm, self.progress = state.x.layout.comm, Progress.at_start(form, state.x)
        self.controls = controls = controls.agreed(self.comm)
        shared = {"norm": settings.norm, "reproducible": settings.reproducible}
        require_same(self.comm, method=method.name, **shared, **settings.options)
        self.history: list[Record] = []
        self.verified: Solution | None = None
        self.noise = 0.01 * epsilon(state.x)
        self.remark = ""  # on the checkpoint, for the result's message
        self.checkpoint, self.saved_at = None, -1
        interval, is_exact = math.inf, False
        if controls.checkpoint is not None:
            self.checkpoint = Checkpoint(controls.checkpoint, form, state.x, method, settings)
            interval, is_exact = controls.checkpoint_interval, settings.reproducible
            if self.checkpoint.found:
                with self.checkpoint.reporting_damage():
                    self._resume(vars(self.checkpoint).pop("found"))
        form.watch = self.watch = Watch(self.comm, began, controls.max_time, interval, is_exact)

    def reporting_damage(self) -> contextlib.AbstractContextManager[None]:
        """What a method stored is first put to use in the iteration after a resume."""
        if not (self.checkpoint and self.history):
            return contextlib.nullcontext()
        first = self.state.iteration
        return self.checkpoint.reporting_damage(lambda: self.state.iteration <= first + 1)

    def iterate(self, steps: Iterator[Any], monitor: Monitor) -> None:
        """Ends by raising `Halt`."""
        state, is_resumed = self.state, bool(self.history)
        if is_resumed and self.checkpoint:
            monitor.say(f"resuming from iteration {state.iteration} of {self.checkpoint.path}")
        while True:
            seconds = time.perf_counter() - self.began
            record = Record(state.iteration, float(state.f), state.optimality, seconds)
            if len(self.history) == state.iteration:
                self.history.append(record._replace(objective=self.form.sense * record.objective))
                self.progress.note(state, record)
            monitor.show(self.history[-1])
            ending = self._ask_user() or self.watch.ending() or self._iteration_limit()
            # The first is early, so that a fault shows before hours are spent.
            if self.checkpoint and (ending or self.watch.wants_save or state.iteration == 1):
                ending = self._save() or ending
            self._check_point(record)
            if ending:
                raise ending
            self.progress.check(self.form, state.iteration)
            if next(steps, self) is self:
                raise Halt(Status.STALLED, "the method ended before reaching the tolerance")
            state.iteration += 1

    def _save(self) -> Halt | None:
        """A failure ends the run, which could otherwise go on for hours with nothing kept."""
        state = self.state
        if self.checkpoint is None or self.saved_at == state.iteration:
            return None
        self.saved_at, form = state.iteration, self.form
        own = state.point, state.methods_own(), self.progress
        try:
            self.checkpoint.save(Saved(*own, float(form.patience), self.history, form.counts))
        except FileError as error:
            self.remark = f"; {error}"
            return Halt(Status.STOPPED, "the checkpoint could not be saved")
        self.watch.note_save()
        return None

    def _resume(self, saved: Saved) -> None:
        state, form, last = self.state, self.form, saved.history[-1]
        vars(state).update(saved.method)
        state.point, self.progress = saved.point, saved.progress
        state.iteration = self.saved_at = last.iteration
        self.history, self.began = saved.history, self.began - last.seconds
        _ = state.f, state.optimality  # before the counts, which have these already
        form.patience = saved.patience
        form.counts.subtract(form.counts)
        form.counts.update(saved.counts)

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
                self._save()
                raise Halt(Status.OPTIMAL, "")
            state.point = self.form.refreshed(state.point)
        elif state.point.is_carried and record.optimality < self.noise * self.history[0].optimality:
            state.point = self.form.refreshed(state.point)  # a recurrence would fall for ever
        elif not math.isfinite(record.optimality):
            raise Halt(Status.NUMERICAL_ERROR, f"the gradient has {record.optimality} at {where}")
        if (
            self.form.keeps_feasible
            and f < -max(_FAR, 1e6 * abs(self.history[0].objective))
            and od.norm(state.x, math.inf) > _FAR
        ):
            raise Halt(Status.UNBOUNDED, f"the objective fell to {f:.3g} as x grew without bound")

    def _ask_user(self) -> Halt | None:
        """The user's functions may differ by rank: one rank's yes counts."""
        controls, state = self.controls, self.state
        if not controls.asks_user:
            return None
        answers = [rule(state) for rule in controls.rules]
        is_new = state.iteration > max(0, self.saved_at)
        called_off = is_new and controls.callback and controls.callback(state)
        votes = np.array([bool(called_off), any(answers)], np.int64)
        if self.comm.size > 1:
            self.comm.allreduce(votes)
        if votes[0]:
            return Halt(Status.STOPPED, "the callback asked to stop")
        if votes[1]:
            reasons = (answer for answer in answers if answer and isinstance(answer, str))
            return Halt(Status.STOPPED, next(reasons, "a stopping rule was met"))
        return None

    def _iteration_limit(self) -> Halt | None:
        if self.state.iteration < self.controls.max_iter:
            return None
        message = f"max_iter = {self.controls.max_iter:.0f} iterations are done"
        return Halt(Status.ITERATION_LIMIT, message)


def _is_optimal(solution: Solution, tol: float) -> bool:
    measures = solution.optimality, solution.infeasibility
    return math.isfinite(solution.objective) and all(measure <= tol for measure in measures)
