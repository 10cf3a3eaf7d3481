"""Methods written for NumPy: as they are, with an iteration under `od.jit`, and all under it.

    users_methods.py [LENGTH ...] [METHOD ...]

A method outside the subset of `od.jit` counts with the speed that it then has. JAX is timed where
the iteration runs unchanged under `jax.jit`, with the arrays that change donated.
"""

import timing

timing.pin_cores()

import contextlib
import statistics
import sys
import warnings

import numpy as np
from methods import by_hand, catalogue

import opdsl as od

ITERATIONS = {100: 200, 10**4: 40, 10**6: 10}
MOST = {"lbfgs": 40, "anderson": 40}  # later they divide by zero
TARGETS = {
    ("loops", "as written"): (0.6, 2, 3),
    ("loops", "an iteration"): (4, 3, 3),
    ("loops", "the whole run"): (10, None, None),
    ("products", "as written"): (0.6, 1.1, 1.3),
    ("products", "an iteration"): (1.5, 1.2, 1.3),
}
warnings.simplefilter("ignore")


def with_jax(module, iters, data):
    import jax

    jax.config.update("jax_enable_x64", True)
    run = catalogue.by_iteration(module, lambda step: jax.jit(step, donate_argnums=0))
    arrays = {k: jax.numpy.asarray(v) if isinstance(v, np.ndarray) else v for k, v in data.items()}
    donated = {"x", "W", "H", "z"}
    return lambda: run(
        jax.numpy, iters, **{k: v.copy() if k in donated else v for k, v in arrays.items()}
    ).block_until_ready()


def measure(name, n):
    module, iters = catalogue.load(name), min(ITERATIONS[n], MOST.get(name, 10**9))
    iters = max(iters, 20) if name == "gmres" else iters
    data = module.make(n, np.random.default_rng(0))
    converted = catalogue.ours(data)
    runs = {
        "as written": module.run,
        "an iteration": catalogue.by_iteration(module, od.jit),
        "the whole run": od.jit(module.run),
    }
    contenders = {"NumPy": lambda: module.run(np, iters, **data)}
    contenders |= {how: lambda r=run: r(od, iters, **converted).local for how, run in runs.items()}
    if hasattr(by_hand, name):
        contenders["Numba"] = lambda: getattr(by_hand, name)(iters, **data)
    with contextlib.suppress(Exception):  # JAX refuses writes, branches and SciPy's matrices
        (peer := with_jax(module, iters, data))()
        contenders["JAX"] = peer
    expected = contenders["NumPy"]()
    for contender in contenders.values():
        np.testing.assert_allclose(contender(), expected, 1e-3, 1e-5 * abs(expected).max())
    times = timing.side_by_side(contenders, rounds=3 if n > 10**4 else 5, seconds=0.005)
    timing.show(f"{name}, n = {n:.0e}", {how: time / iters for how, time in times.items()})
    return times


def mean(found, top, bottom):
    ratios = [times[top] / times[bottom] for times in found if top in times and bottom in times]
    return statistics.geometric_mean(ratios), len(ratios)


def main():
    lengths = [int(float(word)) for word in sys.argv[1:] if word not in catalogue.NAMES]
    chosen = {word for word in sys.argv[1:] if word in catalogue.NAMES} or catalogue.NAMES
    for n in lengths or ITERATIONS:
        for group, names in catalogue.GROUPS.items():
            if not (found := [measure(name, n) for name in names if name in chosen]):
                continue
            for (own, how), targets in TARGETS.items():
                if own == group and (target := targets[list(ITERATIONS).index(n)]):
                    claim = f"{group}, n = {n:.0e}, {how}: speed over NumPy's"
                    timing.check(claim, mean(found, "NumPy", how)[0], at_least=target)
            if n > 100 and any("Numba" in times for times in found):
                ratio, count = mean(found, "the whole run", "Numba")
                timing.check(f"the whole run of {count}: time over Numba's", ratio, at_most=1.5)
            if any("JAX" in times for times in found):
                ratio, count = mean(found, "JAX", "an iteration")
                print(f"    an iteration of {count}: speed over JAX's {ratio:.2f}")
    timing.finish()


main()
