"""Trying methods one after another, until one has an answer."""

import inspect
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from opdsl.solvers.checkpoints.folder import within
from opdsl.solvers.interfaces.result import Result, Status
from opdsl.solvers.registry import METHODS


def in_turn(
    solve: Callable[..., Result],
    names: Sequence[str],
    max_iter: float | None,
    max_time: float | None,
    checkpoint: Any,
    options: Mapping[str, Any],
    doubts_infeasible: bool = True,
) -> Result:
    """Each method begins at the same start, with what the others have left of the limits. One that
    lacks an option is passed over."""
    takers = [
        name
        for name in names
        if options.keys() <= inspect.signature(METHODS[name].iterate).parameters.keys()
    ]
    runs: list[Result] = []
    for name in takers or names:
        limits = {"max_iter": max_iter, "max_time": max_time}
        folder = within(checkpoint, name) if runs else checkpoint
        runs.append(run := solve(method=name, checkpoint=folder, **limits, **options))
        if not _has_failed(run, doubts_infeasible):
            break
        if max_iter is not None:
            max_iter -= run.iterations
        if max_time is not None:
            max_time = max(0.0, max_time - run.times["total"])
    return _summed(min(runs, key=_shortcoming), runs) if runs[1:] else runs[0]


def _has_failed(run: Result, doubts_infeasible: bool) -> bool:
    """Without a certificate, `infeasible` speaks only of the neighbourhood of x."""
    if run.status == Status.INFEASIBLE:
        return run.certificate is None and doubts_infeasible
    return run.status in (Status.STALLED, Status.NUMERICAL_ERROR)


def _shortcoming(run: Result) -> tuple[bool, bool, float]:
    is_answer = run.status in (Status.OPTIMAL, Status.UNBOUNDED) or run.certificate is not None
    distance = run.optimality if run.optimality >= 0 else float("inf")
    return not is_answer, run.status != Status.INFEASIBLE, distance


def _summed(best: Result, runs: Sequence[Result]) -> Result:
    """The best run, with the work of all. If a limit or the user cut the last short, it says so."""
    counts: Counter[str] = Counter()
    times: dict[str, float] = {}
    history, iterations = runs[0].history[:1], 0
    for run in runs:
        seconds = history[-1].seconds if times else 0.0
        history += [
            r._replace(iteration=iterations + r.iteration, seconds=seconds + r.seconds)
            for r in run.history[1:]
        ]
        iterations += run.iterations
        counts.update(run.counts)
        times |= {name: times.get(name, 0.0) + spent for name, spent in run.times.items()}
    is_cut_short = runs[-1].status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.STOPPED)
    is_refuted = best.status == Status.INFEASIBLE and any(
        run.infeasibility < 1e-6 * best.infeasibility for run in runs
    )
    if is_refuted:
        best = min(runs, key=lambda run: run.infeasibility)
    ending = runs[-1] if is_cut_short else best
    others = [f"{run.method} ended {run.status}" for run in runs if run is not ending]
    return replace(
        best,
        status=ending.status,
        message=f"{ending.message} ({', '.join(others)})",
        iterations=iterations,
        counts=dict(counts),
        times=times,
        history=history,
        columns=None,
    )
