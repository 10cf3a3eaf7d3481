"""`solve` and `minimize`: checking what the user asks for, and choosing the method."""

import contextlib
import functools
import inspect
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import opdsl as od
from opdsl.internal import (
    FactorTooLargeError,
    InputError,
    OperandError,
)
from opdsl.solvers.driver.controls import Controls, check_checkpoint
from opdsl.solvers.driver.run import drive
from opdsl.solvers.driver.stopping import Rule
from opdsl.solvers.fallback import in_turn
from opdsl.solvers.interfaces.options import check_options, takes
from opdsl.solvers.interfaces.problem import Method, Problem, Settings
from opdsl.solvers.interfaces.quadratic import WithRows
from opdsl.solvers.interfaces.result import Result
from opdsl.solvers.interfaces.smooth import Smooth
from opdsl.solvers.registry import METHODS
from opdsl.solvers.user.constrained_functions import ConstrainedFunctions, Constraint
from opdsl.solvers.user.functions import Functions, HessianProduct, VectorFunction
from opdsl.solvers.user.penalised import Penalised
from opdsl.solvers.user.shapes import Flattening

_DEFAULT_MAX_ITER = 100_000
_INTERVAL = 600.0  # seconds between checkpoints


def solve(
    problem: Problem,
    *,
    method: str | Callable[..., Iterator[Any]] = "auto",
    x0: Any = None,
    tol: float | None = None,
    max_iter: float | None = None,
    max_time: float | None = None,
    patience: float | None = None,
    callback: Rule | None = None,
    stop: Rule | Sequence[Rule] = (),
    reproducible: bool = False,
    norm: float | None = None,
    verbose: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float | None = None,
    **options: Any,
) -> Result:
    """Solve a problem of `opdsl.problems`. Collective.

    `method` is a name, or a generator function of your own; further keywords are its options.
    The problem defines what `tol` bounds. `callback(state)` runs after each iteration and stops the
    run by returning true, as does any rule in `stop`. `verbose` logs to standard error. Ctrl-C
    stops it too. The run is saved in the folder `checkpoint`, every `checkpoint_interval` seconds
    and when it stops, and the same call goes on from there. It ends `stalled` after `patience`
    iterations without a new low; for a method of your own the default is never.
    """
    if not isinstance(problem, Problem):
        raise OperandError(
            f"solve takes a problem of opdsl.problems, not a {type(problem).__name__}; "
            "for a function use solvers.minimize"
        )
    check_checkpoint(checkpoint, checkpoint_interval)
    run = functools.partial(
        solve, problem, x0=x0, tol=tol, callback=callback, stop=stop, reproducible=reproducible,
        patience=patience,
        norm=norm, verbose=verbose, checkpoint=checkpoint, checkpoint_interval=checkpoint_interval,
    )  # fmt: skip
    if method == "auto" and problem.fallbacks:
        names = [problem.default_method, *problem.fallbacks]
        return in_turn(
            run, names, max_iter, max_time, checkpoint, options, problem.doubts_infeasible
        )
    if method == "auto" and problem.without_factors:
        run = functools.partial(run, max_iter=max_iter, max_time=max_time, **options)
        with contextlib.suppress(FactorTooLargeError):
            return run(method=problem.default_method)
        return run(method=problem.without_factors)
    chosen = _choose(problem, method)
    if callable(method):
        if patience is not None and takes(method, "patience"):
            options["patience"], patience = patience, None
        patience = math.inf if patience is None else patience
    check_options(chosen.name, chosen.iterate, options)
    controls = Controls(
        tol=problem.tol_for(chosen) if tol is None else tol,
        max_iter=_DEFAULT_MAX_ITER if max_iter is None else max_iter,
        max_time=math.inf if max_time is None else max_time,
        patience=patience,
        callback=callback,
        rules=stop if isinstance(stop, list | tuple) else [stop],  # type: ignore[list-item]
        verbose=verbose,
        checkpoint=checkpoint,
        checkpoint_interval=_INTERVAL if checkpoint_interval is None else checkpoint_interval,
    )
    if norm not in (None, 2, math.inf):
        raise InputError(f"norm must be 2 or math.inf, not {norm!r}")
    settings = Settings(reproducible=bool(reproducible), norm=norm)
    return drive(problem, chosen, x0, settings, controls, options)


def minimize(
    f: VectorFunction,
    x0: Any,
    *,
    grad: VectorFunction | bool | None = None,
    hessp: HessianProduct | None = None,
    lower: Any = None,
    upper: Any = None,
    project: VectorFunction | None = None,
    penalty: Any = None,
    constraints: Constraint | Sequence[Constraint] | None = (),
    **options: Any,
) -> Result:
    """Minimise f from x0, between bounds or over the convex set onto which `project` projects.

    `f` is a function of an array of the shape of x0, which the result has too. It is written in the
    language, and is never called outside the bounds.
    Its derivatives are derived, unless you give `grad(x)`, or say by `grad=True` that f returns
    the value and the gradient. The Hessian products of `gencan` are then `hessp(x, v)`, or
    differences. A `penalty`, with `value(x)` and `prox(x, step)`, is added to f, and P is its prox.
    `tol` bounds the largest entry of
    P(x - grad(x)) - x, or with `norm=2` its length. With `constraints` the method is `opal`, which
    works in float64, and `tol` bounds the errors of the KKT conditions. Other keywords are those of
    `solve`.
    """
    if not isinstance(constraints, Sequence):
        constraints = () if constraints is None else [constraints]
    if isinstance(x0, Result):
        x0, options["x0"] = x0.x, x0
    if len(getattr(x0, "shape", ())) > 1:
        flattening = Flattening(x0)
        start = flattening.flat_result(options.pop("x0")) if "x0" in options else flattening.start
        flat = flattening.arguments(
            f,
            constraints,
            penalty,
            grad=grad,
            hessp=hessp,
            project=project,
            lower=lower,
            upper=upper,
        )
        return flattening.shaped_result(minimize(x0=start, **flat, **options))
    if penalty is not None:
        if constraints or project:
            raise InputError("a penalty goes with neither constraints nor project")
        return solve(Penalised(Functions(f, x0, grad, lower, upper), penalty), **options)
    if not constraints and options.get("method") != "opal":
        return solve(Functions(f, x0, grad, lower, upper, project, hessp), **options)
    if project is not None:
        raise InputError("opal takes no project; state that set by bounds and constraints")
    objective = Functions(f, od.vector(x0, dtype=float), grad, lower, upper, None, hessp)
    return solve(ConstrainedFunctions(objective, constraints), **options)


def _choose(problem: Problem, method: Any) -> Method:
    if callable(method):
        name = getattr(method, "__name__", type(method).__name__)
        if not inspect.isgeneratorfunction(method):
            raise OperandError(f"the method {name} must be a generator: yield once an iteration")
        chosen = Method(name, method, Smooth, is_users=True)
        if not problem.fits(chosen):
            chosen = Method(name, method, WithRows, is_users=True)
    else:
        name = problem.default_method if method == "auto" else method
        chosen = METHODS.get(name) if isinstance(name, str) else None  # type: ignore[assignment]
    if chosen is None or not problem.fits(chosen):
        fitting = ", ".join(name for name, other in METHODS.items() if problem.fits(other))
        fault = "is unknown" if chosen is None else "does not fit this problem"
        raise InputError(f"the method {name!r} {fault}; choose from auto, {fitting}")
    return chosen
