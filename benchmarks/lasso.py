"""LASSO to a gap of 1e-6: the default method beside celer, skglm and scikit-learn, and SPG beside
the same method in NumPy. Arguments pick cases, as in `dense-0.1 spg-text`."""

import timing

import multiprocessing
import sys
import time
import warnings

import celer
import instances
from peers import numpy_spg
import scipy.sparse as sp
import skglm
from sklearn import linear_model

from opdsl import problems, solvers

GAP = 1e-6
TOLERANCES = [factor * 10.0**-power for power in range(2, 13) for factor in (1, 0.5, 0.2)]
PATIENCE = 15  # a peer is given up once it takes this many times as long as opdsl
PEERS = {
    "celer": lambda **options: celer.Lasso(max_iter=1000, **options),
    "skglm": lambda **options: skglm.Lasso(max_iter=1000, **options),
    "scikit-learn": lambda **options: linear_model.Lasso(max_iter=10**6, copy_X=False, **options),
}


def ours(A, b, nu, method="auto"):
    return lambda: solvers.solve(problems.Lasso(A, b, nu), method=method, tol=GAP).x.gather()


def peer(name, A, b, nu, tol):
    return lambda: PEERS[name](alpha=nu / len(b), fit_intercept=False, tol=tol).fit(A, b).coef_


def within(seconds, function):
    """The function's result from a child process, or None if that takes too long."""
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    child = context.Process(target=lambda: writer.send(function()))
    child.start()
    result = reader.recv() if reader.poll(seconds) else None
    child.kill()
    child.join()
    return result


def loosest_tolerance(name, A, b, nu, seconds):
    """By bisection; a run that does not end in time counts as too tight."""
    low, high, found = 0, len(TOLERANCES), None
    while low < high:
        middle = (low + high) // 2
        x = within(seconds, peer(name, A, b, nu, TOLERANCES[middle]))
        if x is not None and instances.lasso_gap(A, b, nu, x)[1] > GAP:
            low = middle + 1
        else:
            high, found = middle, found if x is None else TOLERANCES[middle]
    return found


def default_method(case, A, b, nu):
    contenders = {"opdsl": ours(A, b, nu)}
    assert instances.lasso_gap(A, b, nu, contenders["opdsl"]())[1] <= GAP
    began = time.perf_counter()
    contenders["opdsl"]()
    limit = PATIENCE * (time.perf_counter() - began)
    for name in PEERS:
        peer(name, A[:, :300], b, nu / 10, 1e-4)()  # compiles skglm
        if tol := loosest_tolerance(name, A, b, nu, limit):
            contenders[f"{name} (tol {tol:.0e})"] = peer(name, A, b, nu, tol)
        else:
            print(f"{case}: {name} did not reach the gap in {limit:.0f} s")
    times = timing.side_by_side(contenders, rounds=3)
    timing.show(case, times)
    own = times.pop("opdsl")
    claim = "speed over the best peer's" + ("" if times else ", at least")
    timing.check(claim, min(times.values(), default=limit) / own, at_least=2)


def spg(case, A, b, nu):
    ours(A, b, nu, "spg")()
    contenders = {
        "opdsl": ours(A, b, nu, "spg"),
        "NumPy": lambda: numpy_spg.spg(A, b, nu, numpy_spg.Plain),
        "NumPy in place": lambda: numpy_spg.spg(A, b, nu, numpy_spg.InPlace),
    }
    times = {}
    for name, contender in contenders.items():  # one turn each: they take many seconds
        began = time.perf_counter()
        x = contender()
        times[name] = time.perf_counter() - began
        assert instances.lasso_gap(A, b, nu, x)[1] <= GAP
    timing.show(case, times)
    timing.check("speed over NumPy's", times["NumPy"] / times["opdsl"], at_least=4)
    print(f"    speed over NumPy's in place: {times['NumPy in place'] / times['opdsl']:.2f}")


warnings.simplefilter("ignore")
for kind, make in ("text", instances.lasso_text), ("dense", instances.lasso_dense):
    cases = {f"{kind}-0.1": (default_method, 0.1), f"{kind}-0.01": (default_method, 0.01)}
    cases[f"spg-{kind}"] = spg, 0.1
    if chosen := [case for case in cases if case in (sys.argv[1:] or cases)]:
        A, b = make()
        A = sp.csc_matrix(A) if sp.issparse(A) else A
        for case in chosen:
            compare, ratio = cases[case]
            compare(case, A, b, ratio * abs(A.T @ b).max())
timing.finish()
