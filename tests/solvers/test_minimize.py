"""Every smooth method on standard functions, and what an iteration costs."""

import itertools
import math
import sys
import time
import tracemalloc

import numpy as np
import pytest
import smooth_functions as library
from support import ROOT, long, needs_data, run, run_function

import opdsl as od
from opdsl import solvers
from opdsl.kernels.compiler import linker
from opdsl.solvers.registry import METHODS as TABLE

METHODS = ["spg", "gradient-descent", "cg-descent", "asa", "gencan", "lbfgs"]
PAIRINGS = [(m, b) for m in METHODS for b in (False, True) if (m, b) != ("cg-descent", True)]
TOO_SLOW = {
    "gradient-descent": {"rosenbrock", "ill_conditioned_quadratic", "obstacle", "penalty"},
    "spg": {"ill_conditioned_quadratic"},
}


def solved(case, method, bounded, **options):
    bounds = {"lower": case.lower, "upper": case.upper} if bounded else {}
    result = solvers.minimize(case.f, case.x0, method=method, **bounds, **options)
    assert result.status == "optimal", result.message
    assert case.projected_gradient(result.x, bounded) <= 1.01 * options.get("tol", 1e-6)
    return result


@pytest.mark.parametrize(
    ("function", "method", "bounded"),
    [
        (long if method == "lbfgs" and function is not library.rosenbrock else pytest.param)(
            function, method, bounded
        )
        for function, (method, bounded) in itertools.product(library.FUNCTIONS, PAIRINGS)
        if function.__name__ not in TOO_SLOW.get(method, ())
    ],
)
def test_standard_functions(function, method, bounded):
    case = function(6 if function is library.rosenbrock else 12 if method == "spg" else 30)
    result = solved(case, method, bounded)
    assert result.objective == pytest.approx(case.f(result.x), rel=1e-12, abs=1e-13)


@needs_data
@pytest.mark.parametrize("name", ["heart_scale.libsvm", "a1a.libsvm.gz"])
@pytest.mark.long
def test_logistic_regression(name):
    case = library.logistic(name)
    for method, bounded in PAIRINGS:
        if method != "gradient-descent" or name.startswith("heart"):
            solved(case, method, bounded)


@pytest.mark.parametrize("method", ["auto", "spg", "asa"])
def test_a_million_variables_hide_the_last_decreases(method):
    result = solved(library.engvall(1_000_000), method, True, tol=1e-7)
    *_, before, last = (record.objective for record in result.history)
    assert abs(last - before) < 1e-14 * last and result.iterations < 100


def test_sources_of_hessian_products():
    case, calls = library.obstacle(100), []
    grad, linear = od.grad(case.f), case.gradient(case.x0)

    def hessp(x, v):
        calls.append(None)
        return case.gradient(v.gather()) - linear

    for options, is_exact in [
        ({}, True),
        ({"grad": grad, "hessp": hessp}, True),
        ({"grad": grad}, False),
        ({"differences": True}, False),
    ]:
        counts = solved(case, "gencan", True, **options).counts
        assert (counts["gradient_evaluations"] < counts["hessian_products"]) == is_exact
        assert "hessp" not in options or len(calls) == counts["hessian_products"]


@pytest.mark.parametrize("method", ["cg-descent", "asa", "gencan"])
def test_conjugate_directions_beat_the_condition_number(method):
    counts = solved(library.obstacle(300), method, method != "cg-descent").counts
    assert counts["gradient_evaluations"] + counts.get("hessian_products", 0) < 1500


@needs_data
def test_auto_copes_with_a_badly_scaled_column():
    assert solved(library.logistic("breast-cancer.libsvm"), "auto", False).iterations < 100


def test_the_time_limit_reaches_into_a_newton_step():
    def slow_product(x, v):
        time.sleep(0.02)
        return case.gradient(v.gather()) - case.gradient(case.x0)

    case = library.obstacle(300)
    options = {"grad": od.grad(case.f), "method": "gencan", "opening": 0}
    solved(case, bounded=False, **options)  # compiles
    result = solvers.minimize(case.f, case.x0, hessp=slow_product, max_time=0.2, **options)
    assert result.status == "time_limit" and result.counts["hessian_products"] <= 11


@pytest.mark.parametrize("method", ["cg-descent", "asa", "gencan", "lbfgs"])
def test_the_state_holds_all_that_is_needed_to_go_on(method):
    def restarted(problem, state):
        while True:
            yield next(TABLE[method].iterate(problem, state))

    case, bounded = library.denoising(30), method != "cg-descent"
    whole, pieces = solved(case, method, bounded), solved(case, restarted, bounded)
    assert whole.iterations == pieces.iterations > 10 and list(whole.x) == list(pieces.x)


def test_lbfgs_takes_the_steps_of_the_textbook_for_three_allreduces():
    case, seen = library.rosenbrock(6), []

    def note(state):
        seen.append((state.x.gather(), od.counters().allreduces, state.point.form.counts.copy()))

    solvers.minimize(case.f, case.x0, method="lbfgs", memory=3, max_iter=20, callback=note)
    xs = np.array([x for x, *_ in seen])
    S, Y = np.diff(xs, axis=0), np.diff([case.gradient(x) for x in xs], axis=0)
    for k in range(3, len(S)):
        H = np.eye(6) * (S[k - 1] @ Y[k - 1]) / (Y[k - 1] @ Y[k - 1])
        for s, y in zip(S[k - 3 : k], Y[k - 3 : k], strict=True):
            V = np.eye(6) - np.outer(y, s) / (s @ y)
            H = V.T @ H @ V + np.outer(s, s) / (s @ y)
        d = -H @ case.gradient(xs[k])
        assert S[k] / np.linalg.norm(S[k]) == pytest.approx(d / np.linalg.norm(d), abs=1e-8)
    assert np.median(np.diff([count for _, count, _ in seen])) <= 3 + 1  # the objective's own


def test_a_function_may_give_its_gradient_too():
    case, calls = library.engvall(30), []

    def both(x):
        calls.append(None)
        return case.f(x), case.gradient(x.gather())

    result = solvers.minimize(both, case.x0, grad=True, lower=case.lower, upper=case.upper)
    assert result.success and result.method == "lbfgs" and case.projected_gradient(result.x) < 1e-6
    assert result.counts["function_evaluations"] == len(calls) < 35
    with pytest.raises(od.Error, match=r"must return \(value, gradient\)"):
        solvers.minimize(case.f, case.x0, grad=True)


def test_a_projection_and_the_two_norm():
    target = od.vector([3.0, 4.0])
    result = solvers.minimize(
        lambda x: od.sum((x - target) ** 2),
        [0, 0],
        project=lambda x: x / max(1.0, od.norm(x)),
        norm=2,
    )
    assert (result.status, result.method) == ("optimal", "spg")
    np.testing.assert_allclose(result.x, [0.6, 0.8], atol=1e-6)


@pytest.mark.parametrize(
    ("method", "passes", "allreduces"),
    [("spg", 6, 4), ("cg-descent", 7, 5), ("asa", 7, 5), ("gencan", 4.25, 2.15)],
)
def test_cost_of_an_iteration(method, passes, allreduces):
    """Of a typical one, or for gencan of one Hessian product. The objective's share is included."""
    n, seen = 20_000, []
    case = library.ill_conditioned_quadratic(n)

    def note(state):
        products = state.point.form.counts["hessian_products"] or state.iteration
        seen.append((*od.counters(), products, len(linker._addresses), *memory()))
        tracemalloc.reset_peak()

    memory = tracemalloc.get_traced_memory
    bounds = {} if method == "cg-descent" else {"lower": -1e3, "upper": 1e3}
    options = {"max_inner": 40, "max_iter": 26} if method == "gencan" else {"max_iter": 60}
    tracemalloc.start()
    try:
        solvers.minimize(case.f, case.x0, method=method, callback=note, **bounds, **options)
    finally:
        tracemalloc.stop()
    late = np.array(seen[len(seen) // 2 :])
    steps = np.diff(late, axis=0)
    assert np.all(np.median(steps[:, :2] / steps[:, 4:5], axis=0) <= (passes, allreduces))
    assert not steps[:, [2, 5]].any()  # no entries moved, and no kernel was new
    assert np.median(late[1:, 7] - late[:-1, 6]) < 8 * n  # nor was a vector allocated
    assert late[-1, 6] - late[0, 6] < 3 * 8 * n


def print_bits():
    """The start is all on one rank at first; three entries leave some ranks without any."""
    for n, method in itertools.product((3, 3000), ("spg", "asa", "gencan", "lbfgs")):
        case = library.engvall(n)
        x0 = od.from_local(case.x0[: n * (od.rank() == 0)])
        result = solved(case._replace(x0=x0), method, True, reproducible=True)
        od.print(result.iterations, result.objective.hex(), math.fsum(result.x).hex())


def test_the_same_bits_on_three_ranks(capsys):
    print_bits()
    alone = capsys.readouterr().out
    assert len(alone.splitlines()) == 8 and run_function(print_bits, ranks=3).stdout == alone


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_example_of_deblurring(ranks, tmp_path):
    script, picture = ROOT / "examples" / "deblurring.py", tmp_path / "images.png"
    words = run([sys.executable, script, 48, picture], ranks=ranks).stdout.split()
    assert words[0] == "optimal" and float(words[-1]) < float(words[-3]) / 2 and picture.exists()
