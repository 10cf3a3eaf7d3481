"""The large public LPs beside the best of HiGHS's solvers, and the QPs beside PIQP.

    python benchmarks/large_programs.py [NAME ...]

Each solve runs in a child process, from arrays in memory. It gives its CPU time, and the peak of
its memory above what it began with. One of HiGHS's solvers is stopped once another has won.
"""

import csv
import ctypes
import functools
import multiprocessing
import re
import statistics
import sys
import time
from pathlib import Path

import timing

from public_sets import DATA, arrays_of, highs, is_right, ours, piqp_solver

HIGHS = "simplex", "ipx", "hipo"
PATIENCE = 10  # times our own time, after which a peer counts as having taken that


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measured(solve, data, reference):
    """(CPU seconds, wall seconds, megabytes, whether it is right)."""

    def child(sender):
        ctypes.CDLL(None).malloc_trim(0)  # or what the parent has freed would come for nothing
        Path("/proc/self/clear_refs").write_text("5")
        before, cpu, wall = megabytes("VmRSS"), time.process_time(), time.perf_counter()
        answer = solve(data)
        used = time.process_time() - cpu, time.perf_counter() - wall, megabytes("VmHWM") - before
        sender.send((*used, is_right(data, reference, *answer)))

    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    (process := context.Process(target=child, args=(sender,))).start()
    sender.close()
    found = receiver.recv()
    process.join()
    return found


def best_peer(data, reference, limit):
    """Its name and its measures. If none is right in time, the first that was stopped."""
    if data["Q"] is not None:
        return "PIQP", measured(piqp_solver, data, reference)
    runs = {}
    for name in HIGHS:
        solve = functools.partial(highs, solver=name, time_limit=limit)
        runs[name] = run = measured(solve, data, reference)
        limit = min(limit, 1.2 * run[1]) if run[3] else limit
    right = {name: run for name, run in runs.items() if run[3]} or {HIGHS[0]: runs[HIGHS[0]]}
    return min(right.items(), key=lambda item: item[1][0])


if __name__ == "__main__":
    if not (DATA / "large").is_dir() or not Path("/proc/self/clear_refs").exists():
        sys.exit("skipped: it needs the public data beside the checkout, and Linux")
    with open(DATA / "large" / "references.tsv", encoding="utf-8") as table:
        references = [r for r in csv.DictReader(table, delimiter="\t") if "ps.gz" in r["file"]]
    speeds, memories = [], []
    for reference in references:
        if sys.argv[1:] and reference["file"].split(".")[0] not in sys.argv:
            continue
        data = arrays_of(DATA / "large" / reference["file"])
        ours(data, max_iter=2)  # to compile
        cpu, wall, memory, right = measured(ours, data, reference)
        peer, (its_cpu, _, its_memory, its_right) = best_peer(data, reference, PATIENCE * wall)
        timing.show(
            reference["file"], {"opdsl": cpu, peer + " (stopped)" * (not its_right): its_cpu}
        )
        print(f"    {memory:.0f} and {its_memory:.0f} MB", flush=True)
        timing.check("right", right, at_least=1)
        speeds += [its_cpu / cpu] if data["Q"] is None else []
        memories.append(memory / its_memory)
    if speeds:
        timing.check("LPs, geometric mean speed", statistics.geometric_mean(speeds), at_least=1.5)
        timing.check("LPs, the least speed", min(speeds), at_least=0.5)
    timing.check("the most memory over the peer's", max(memories), at_most=2)
    timing.finish()
