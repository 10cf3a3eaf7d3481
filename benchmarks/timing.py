"""Timing contenders side by side, and reporting their ratio against a target.

Import this before NumPy: it pins the number of threads of every library, and of opdsl.
"""

import os
import statistics
import sys
import time
from collections.abc import Callable

CORES = int(os.environ.get("BENCHMARK_CORES", "1"))
for _name in ("OMP", "OPENBLAS", "MKL", "NUMEXPR", "NUMBA", "OPDSL"):
    os.environ[f"{_name}_NUM_THREADS"] = str(CORES)
for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_name, None)

_missed: list[str] = []


def pin_cores() -> None:
    """Keep this process on its cores: JAX sizes its thread pool by them."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])


def side_by_side(
    contenders: dict[str, Callable[[], object]], *, rounds: int = 15, seconds: float = 0.02
) -> dict[str, float]:
    """Each contender's median time for one call, from rounds in which they take turns.

    Each is called beforehand, to compile. A turn lasts about `seconds`, or one call.
    """
    calls = {}
    for name, contender in contenders.items():
        contender()
        calls[name] = max(1, int(seconds / _time(contender, 1)))
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            # The last contender's threads go on for a while: BLAS spins, and JAX frees memory.
            time.sleep(0.3 if CORES > 1 else 0.03)
            times[name].append(_time(contender, calls[name]))
    return {name: statistics.median(found) for name, found in times.items()}


def show(case: str, times: dict[str, float]) -> None:
    print(f"{case}: " + ", ".join(f"{name} {_duration(time)}" for name, time in times.items()))


def check(claim: str, ratio: float, *, at_least: float = 0.0, at_most: float = 0.0) -> None:
    """Print a measured ratio beside its target."""
    met = ratio <= at_most if at_most else ratio >= at_least
    target = f"at most {at_most:g}" if at_most else f"at least {at_least:g}"
    print(f"    {claim}: {ratio:.2f} (target {target}) {'met' if met else 'MISSED'}", flush=True)
    if not met:
        _missed.append(claim)


def any_missed() -> bool:
    return bool(_missed)


def finish() -> None:
    """Exit with 1 if a target was missed."""
    sys.exit(int(any_missed()))


def _time(contender: Callable[[], object], calls: int) -> float:
    began = time.perf_counter()
    for _ in range(calls):
        contender()
    return (time.perf_counter() - began) / calls


def _duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "us")
    return f"{seconds * scale:.3g} {unit}"
