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
from opdsl.solvers.checkpoints.folder import Checkpoint, Saved, edition_for
from opdsl.solvers.driver.controls import Controls
from opdsl.solvers.driver.log import Monitor
from opdsl.solvers.interfaces import signals
from opdsl.solvers.interfaces.checks import epsilon
from opdsl.solvers.interfaces.deadline import Watch
from opdsl.solvers.interfaces.formulation import Formulation
from opdsl.solvers.interfaces.problem import Method, Problem, Settings
from opdsl.solvers.interfaces.result import Halt, Record, Result, Solution, Status
from opdsl.solvers.interfaces.state import State

_LARGEST_DOUBT = 1e6  # by which the target falls at one time
_STILL_FALLING = 1e-3  # of the decrease so far, for each factor of e in x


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
    form = edition_for(controls.checkpoint, problem.pose(method, settings))
    form.tol, form.counts = controls.tol, Counter(function_evaluations=0, gradient_evaluations=0)
    run = _Run(form, method, x0, settings, controls, began)
    form.is_lent = method.is_users
    signals.notes.is_spoken = is_spoken = controls.verbose and run.comm.rank == 0
    with Monitor(method.name, controls.tol, is_spoken) as monitor:
        try:
            with run.reporting_damage():
                run.iterate(method.iterate(form, run.state, **settings.options), monitor)
        except Halt as halt:
            ending = halt.with_traceback(None)  # its frames would keep the method's vectors
    solution, ending = run.concluded(ending)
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
        columns=run.columns,
        certificate=ending.certificate,
        state=run.state if method.is_users else None,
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
        state.point = form.usable(state.point)
        self.comm, self.progress = state.x.layout.comm, Progress.at_start(form, state.x)
        self.controls = controls = controls.agreed(self.comm)
        shared = {"norm": settings.norm, "reproducible": settings.reproducible}
        require_same(self.comm, method=method.name, **shared, **settings.options)
        self.history: list[Record] = []
        self.columns: dict[str, list[float]] = {}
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
        for line in self.form.preamble():
            monitor.say(line)
        if is_resumed and self.checkpoint:
            monitor.say(f"resuming from iteration {state.iteration} of {self.checkpoint.path}")
        while True:
            seconds = time.perf_counter() - self.began
            record = Record(state.iteration, float(state.f), state.optimality, seconds)
            if len(self.history) == state.iteration:
                self.history.append(record._replace(objective=self.form.sense * record.objective))
                self.progress.note(state, record)
            if self.progress.marks is None:
                self.progress.marks = self.form.marks(state.point)
            monitor.show(self.history[-1], self._noted_columns())
            ending = self._ask_user() or self.watch.ending() or self._iteration_limit()
            # The first is early, so that a fault shows before hours are spent.
            if self.checkpoint and (ending or self.watch.wants_save or state.iteration == 1):
                ending = self._save() or ending
            self._check_point(record)
            if ending := self.form.evidence(state.point) or ending:
                raise ending
            self.progress.check(state.iteration, self.controls.patience, self.form)
            if next(steps, self) is self:
                raise Halt(Status.STALLED, "the method ended before reaching the tolerance")
            state.iteration += 1

    def _noted_columns(self) -> dict[str, float]:
        state = self.state
        found = {**self.form.log_columns(state.point), **state._columns}
        state._columns.clear()
        for name in {**self.columns, **found}:
            column = self.columns.setdefault(name, [])
            column += [math.nan] * (state.iteration - len(column))
            column.append(float(found.get(name, math.nan)))
        return {name: column[-1] for name, column in self.columns.items()}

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
        state.tol = min(state.tol, self.progress.target)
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
        if record.optimality <= state.tol:
            self._examine()
        elif state.point.is_carried and record.optimality < self.noise * self.history[0].optimality:
            state.point = self.form.refreshed(state.point)  # a recurrence would fall for ever
        elif not math.isfinite(record.optimality):
            raise Halt(Status.NUMERICAL_ERROR, f"the gradient has {record.optimality} at {where}")
        if not self.form.keeps_feasible:
            return
        first, far = self.form.sense * self.history[0].objective, self.form.far
        is_low = f < -max(far, 1e6 * abs(first))
        if (is_low or self.progress.doubted_at >= 0) and od.norm(state.x, math.inf) > far:
            if is_low or -od.dot(state.g, state.x) > _STILL_FALLING * (first - f) > 0:
                message = f"the objective fell to {f:.3g} as x grew without bound"
                raise Halt(Status.UNBOUNDED, message)
            if state.optimality < self.history[self.progress.doubted_at].optimality / far**0.5:
                raise Halt(Status.STALLED, "the objective levels off as x grows without bound")

    def _examine(self) -> None:
        """Ends the run if the point is optimal, and else sees to it that the method goes on."""
        state, form, progress = self.state, self.form, self.progress
        solution, marks = state.solution(), progress.marks or {}
        if not _is_within(solution, self.controls.tol):
            state.point = form.refreshed(state.point)
        elif not (doubt := form.doubt(state.point, False, **marks)) <= 1:
            state.tol = progress.target = state.optimality / (10 * min(_LARGEST_DOUBT, doubt))
            if progress.doubted_at < 0:
                progress.doubted_at = state.iteration
            if state.point.is_carried:
                state.point = form.refreshed(state.point)
        elif (x := form.way_down(state.point, state.iteration == 0, **marks)) is not None:
            state.x[:] = x
            progress.lowest_optimality, progress.best_point = math.inf, None
        else:
            self.verified = solution
            self._save()
            raise Halt(Status.OPTIMAL, "")

    def concluded(self, ending: Halt) -> tuple[Solution, Halt]:
        """However a run ended, its best point is optimal if it passes the tests, and only then."""
        form, tol, marks = self.form, self.controls.tol, self.progress.marks or {}
        optimal = Halt(Status.OPTIMAL, f"optimality is within tol = {tol:g}")
        if self.verified:
            return self.verified, optimal
        if ending.status == Status.OPTIMAL:  # a method may not say so itself
            ending = Halt(Status.STALLED, "the method ended at a point that fails the test")
        point, is_stalled = (
            self.progress.best(form, self.state, ending),
            ending.status == Status.STALLED,
        )
        solution, remarks = form.solution(point), [ending.message]
        if _is_within(solution, tol):
            if not form.doubt(point, is_stalled, **marks) <= 1:
                remarks.append("optimality is within tol, but only through the problem's units")
            elif form.way_down(point, False, **marks) is not None:
                remarks.append("x is stationary, but no minimum")
            else:
                return solution, optimal
        if is_stalled and math.isfinite(solution.objective):
            remarks.append(form.stall_cause(point, **marks))
        ending.message = "; ".join(filter(None, remarks))
        return solution, ending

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


def _is_within(solution: Solution, tol: float) -> bool:
    measures = solution.optimality, solution.infeasibility
    return math.isfinite(solution.objective) and all(measure <= tol for measure in measures)
