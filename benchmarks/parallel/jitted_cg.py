"""Conjugate gradients under `od.jit` on 2 ranks, beside the time in its kernels and messages.

That time is what `od.profile` finds, in turns of its own.
"""

import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import timing

import numpy as np
import scipy.sparse

import opdsl as od

N, STEPS = 10_000, 500


@od.jit
def cg(A, b, steps):
    x, r, p, rr = od.zeros_like(b), b.copy(), b.copy(), b @ b
    for _ in range(steps):
        q = A @ p
        alpha = rr / (p @ q)
        x, r = x + alpha * p, r - alpha * q
        rr, previous = r @ r, rr
        p = r + rr / previous * p
    return x


def measure():
    entries = scipy.sparse.diags_array([-1.0, 2.0001, -1.0], offsets=[-1, 0, 1], shape=(N, N))
    A = od.matrix(entries.tocsr(), partition="halo")
    b = od.vector(np.random.default_rng(0).standard_normal(N), layout=A.column_layout)
    x = cg(A, b, STEPS)
    assert od.norm(A @ x - b) < 0.1 * od.norm(b)
    whole, alone = [], []
    for _ in range(9):
        began = time.perf_counter()
        cg(A, b, STEPS)
        whole.append((time.perf_counter() - began) / STEPS)
        with od.profile() as profile:
            cg(A, b, STEPS)
        rows = profile.as_dict()["kernels"] + profile.as_dict()["collectives"]
        alone.append(sum(row["seconds"] for row in rows) / STEPS)
    if od.rank() == 0:
        times = {
            "opdsl": statistics.median(whole),
            "kernels and messages": statistics.median(alone),
        }
        timing.show("an iteration", times)
        timing.check(
            "time over theirs", times["opdsl"] / times["kernels and messages"], at_most=1.3
        )
        timing.finish()


if od.num_ranks() > 1:
    measure()
else:
    mpiexec = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
    sys.exit(subprocess.run([mpiexec, "-n", "2", sys.executable, __file__], timeout=600).returncode)
