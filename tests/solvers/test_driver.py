"""The frame that all methods share, through SPG and gradient descent."""

import gc
import math
import os
import pickle
import pty
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from quadratic_cases import dense_case
from support import SEARCH_PATH, run_function

import opdsl as od
from opdsl import problems, solvers

CURVATURE, CENTRE = np.linspace(1, 30, 12), np.linspace(-2, 2, 12)
each_method = pytest.mark.parametrize("method", ["spg", "gradient-descent"])


def f(x):
    return 0.5 * od.sum(CURVATURE * (x - CENTRE) ** 2)


def grad(x):
    return CURVATURE * (x - CENTRE)


def minimize(**options):
    return solvers.minimize(f, np.zeros(12), **{"grad": grad, "method": "spg", **options})


@each_method
def test_bounds_are_met_and_their_duals_are_the_gradient(method):
    result = minimize(method=method, lower=-1, upper=np.ones(12))
    x = np.clip(CENTRE, -1, 1)
    assert (result.status, result.method, result.infeasibility) == ("optimal", method, 0)
    assert result.x.gather() == pytest.approx(x, abs=1e-6)
    assert result.bound_duals.gather() == pytest.approx(CURVATURE * (x - CENTRE), abs=1e-6)
    assert result.objective == f(result.x)
    assert [record.iteration for record in result.history] == list(range(result.iterations + 1))


@each_method
def test_any_projection(method):
    result = solvers.minimize(
        lambda x: od.sum((x - CENTRE) ** 2),
        np.ones(12),
        grad=lambda x: 2 * (x - CENTRE),
        project=lambda x: x / max(1.0, od.norm(x)),
        method=method,
    )
    assert result.status == "optimal"
    assert result.x.gather() == pytest.approx(CENTRE / np.linalg.norm(CENTRE), abs=1e-6)


def test_spg_takes_the_steps_of_the_paper():
    def value(x):
        return 0.5 * np.sum(CURVATURE * (x - CENTRE) ** 2)

    x = np.zeros(12)
    step, values, backtracks = 1 / abs(np.maximum(x - grad(x), -1) - x).max(), [value(x)], 0
    for _ in range(25):
        d = np.maximum(x - step * grad(x), -1) - x
        delta, alpha = grad(x) @ d, 1.0
        while value(x + alpha * d) > max(values[-2:]) + 1e-4 * alpha * delta:
            guess = -delta * alpha**2 / (2 * (value(x + alpha * d) - values[-1] - alpha * delta))
            alpha, backtracks = guess if 0.1 <= guess <= 0.9 * alpha else alpha / 2, backtracks + 1
        s, y = alpha * d, grad(x + alpha * d) - grad(x)
        x, step = x + s, s @ s / (s @ y)
        values.append(value(x))
    history = minimize(lower=-1, memory=2, max_iter=25, tol=0).history
    assert backtracks > 0
    assert [record.objective for record in history] == pytest.approx(values, rel=1e-9)


def test_spg_survives_negative_curvature_in_single_precision():
    result = solvers.minimize(
        lambda x: od.sum((x**2 - 1e4) ** 2),
        np.float32([1, 2]),
        grad=lambda x: 4 * x * (x**2 - 1e4),
        method="spg",
    )
    assert result.status == "optimal" and abs(result.x.gather()).tolist() == [100, 100]


def test_values_that_only_rounding_tells_apart_are_ranked_by_optimality():
    result = solvers.minimize(
        lambda x: f(x) + 1e20, np.zeros(12), grad=grad, method="spg", max_iter=20
    )
    assert result.optimality == min(record.optimality for record in result.history)


def test_a_solve_leaves_no_spare_vectors_behind():
    def solve():
        return solvers.minimize(
            lambda x: od.sum(x**4), np.linspace(0, 1, 50_000), grad=lambda x: 4 * x**3, method="spg"
        )

    solve()
    gc.collect()
    tracemalloc.start()
    result = solve()
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 3.5 * 8 * len(result.x)  # x, its duals and the start


def test_no_point_is_evaluated_twice():
    calls = {f: [], grad: []}

    def noting(function):
        return lambda x: calls[function].append(x.gather().tobytes()) or function(x)

    result = solvers.minimize(noting(f), np.zeros(12), grad=noting(grad), method="spg")
    assert all(len(points) == len(set(points)) for points in calls.values())
    assert result.counts["function_evaluations"] == len(calls[f])
    assert result.counts["gradient_evaluations"] == len(calls[grad])
    probes = 1 + result.counts["hessian_products"]  # for the units, and for a saddle
    assert len(calls[grad]) == result.iterations + 1 + probes and probes <= 6


def test_a_limit_returns_the_best_point_met():
    values = [record.objective for record in minimize().history]
    rise = next(k for k in range(1, len(values)) if values[k] > values[k - 1])
    result = minimize(max_iter=rise)
    assert (result.status, result.iterations) == ("iteration_limit", rise)
    assert result.objective == f(result.x) == values[rise - 1]


def test_callbacks_rules_and_the_clock_stop_a_run():
    assert minimize(callback=lambda state: state.iteration == 3).iterations == 3
    assert minimize(max_time=0).status == "time_limit"
    for rule in solvers.objective_below(1.0), solvers.step_below(1e-2):
        result = minimize(stop=rule)
        assert result.status == "stopped" and 0 < result.iterations < minimize().iterations
    assert minimize(stop=[lambda state: "enough"]).message == "enough"


def stop_from_one_rank():
    result = minimize(callback=lambda state: od.rank() == 1 and state.iteration == 4)
    assert (result.status, result.iterations) == ("stopped", 4)
    assert minimize(max_time=0 if od.rank() else 1e9).status == "time_limit"
    assert minimize(lower=-1).status == "optimal"


def test_one_rank_stops_them_all():
    run_function(stop_from_one_rank, ranks=2)


def test_a_method_of_ones_own_gets_options_limits_and_the_check():
    def descent(problem, state, *, step):
        while True:
            state.x -= step * state.g
            yield state

    def boastful(problem, state):
        yield state
        raise solvers.Halt("optimal", "trust me")

    assert minimize(method=descent, step=0.06).x.gather() == pytest.approx(CENTRE, abs=1e-6)
    assert minimize(method=descent, step=0.06, max_iter=2).status == "iteration_limit"
    assert minimize(method=descent, step=10.0).status == "numerical_error"
    assert minimize(method=boastful).status == "stalled"
    with pytest.raises(od.Error, match="needs the option 'step'"):
        minimize(method=descent)


def test_a_method_of_ones_own_leaves_its_state_and_cannot_change_the_problem():
    def descent(problem, state, *, meddle=False):
        state.steps = 0
        while True:
            if meddle:
                problem.bounds = None
            state.x -= 0.06 * state.g
            state.steps += 1
            yield state

    result = minimize(method=descent)
    assert result.success and result.state.steps == result.iterations
    assert pickle.loads(pickle.dumps(result)).iterations == result.iterations
    with pytest.raises(od.Error, match=r"cannot assign to problem\.bounds"):
        minimize(method=descent, meddle=True)
    lasso = problems.Lasso(np.eye(2), [3, 1], nu=1)
    lasso.nu = 2
    assert list(solvers.solve(lasso).x) == [1, 0]
    with pytest.raises(od.Error, match="b of a Lasso cannot be changed"):
        lasso.b = od.vector([1, 1])


@each_method
def test_failures_are_not_optimal(method):
    def status(f, grad, x0=(1.0, 2.0), **options):
        return solvers.minimize(f, x0, grad=grad, method=method, **options).status

    assert status(lambda x: math.nan, lambda x: 0 * x) == "numerical_error"
    assert status(od.sum, lambda x: math.nan * x) == "numerical_error"
    assert status(od.sum, od.ones_like) == "unbounded"
    assert status(od.sum, od.ones_like, x0=[1e18], project=lambda x: x) == "unbounded"
    assert status(lambda x: od.dot(x, x), lambda x: -2 * x) == "stalled"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "'newton' is unknown; choose from auto, .*spg"),
        ({"method": "working-set"}, "does not fit this problem"),
        ({"memroy": 3}, "no option 'memroy'. Its own are: memory"),
        ({"memory": 0}, "memory must be a whole number"),
        ({"tol": -1}, "tol must be"),
        ({"max_iter": 2.5}, "max_iter must be"),
        ({"lower": np.zeros(3)}, "lower has 3 entries but x has 12"),
        ({"lower": CENTRE, "upper": 1.5}, r"cross, lower\[10\]"),
        ({"grad": lambda x: x[1:]}, "grad must return a vector of 12"),
    ],
)
def test_bad_options_are_refused_with_the_choices(options, message):
    with pytest.raises(od.Error, match=message):
        minimize(**options)


def test_the_callers_start_is_not_changed():
    array, vector = np.full(12, 5.0), od.vector(np.full(12, 5.0))
    for x0 in array, vector:
        solvers.minimize(f, x0, grad=grad, upper=1, method="spg")
        assert np.asarray(x0).tolist() == [5] * 12


def test_the_log_goes_to_standard_error_only_on_request(capsys):
    minimize()
    assert capsys.readouterr() == ("", "")
    result = minimize(verbose=True)
    out, log = capsys.readouterr()
    assert out == "" and "\x1b" not in log
    assert [line.split()[0] for line in log.splitlines()[:5]] == ["iteration", "0", "1", "2", "5"]
    assert log.splitlines()[-1].split()[0] == str(result.iterations)


def test_a_method_adds_columns_to_the_log(capsys):
    def descent(problem, state):
        while True:
            state.x -= 0.06 * state.g
            state.log(half=state.iteration / 2)
            yield state

    result = minimize(method=descent, max_iter=2, verbose=True)
    assert result.columns["half"] == pytest.approx([math.nan, 0, 0.5], nan_ok=True)
    *_, header, _, last = (line.split() for line in capsys.readouterr().err.splitlines())
    assert (header[3], last[3]) == ("half", "5.00e-01")


def test_a_terminal_gets_a_progress_bar():
    screen, terminal = pty.openpty()
    source = "from test_driver import minimize; minimize(verbose=True)"
    environment = {**os.environ, "PYTHONPATH": SEARCH_PATH, "TERM": "xterm"}
    with subprocess.Popen([sys.executable, "-c", source], stderr=terminal, env=environment):
        os.close(terminal)
        shown = b""
        try:
            while chunk := os.read(screen, 4096):
                shown += chunk
        except OSError:  # how Linux says that the other side has closed
            pass
    os.close(screen)
    assert b"spg, iteration" in shown and b"100%" in shown


def test_a_recurrence_that_falls_below_rounding_does_not_pass_for_progress():
    Q, c = dense_case()
    result = solvers.solve(problems.QuadraticProgram(c, Q=Q), method="spg", tol=0, max_iter=5000)
    assert result.status == "stalled" and result.optimality < 1e-12
