"""The peak memory of a rank, beside its share of the arrays that a program holds."""

import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import timing

import opdsl as od
from opdsl.internal import release_spares


def stencil(k):
    U, V = od.ones((k, k)), od.zeros((k, k))
    for _ in range(4):
        V[1:-1, 1:-1] = 0.25 * (U[:-2, 1:-1] + U[2:, 1:-1] + U[1:-1, :-2] + U[1:-1, 2:])
        U, V = V, U
    assert od.sum(U) == od.sum(U.T) > 0
    return U, V


def softmax(k):
    Z = od.ones((k, k))
    P = od.exp(Z - Z.max(axis=1, keepdims=True))
    P /= P.sum(axis=1, keepdims=True)
    assert abs(od.sum(P) - k) < 1e-6
    return Z, P


def measure():
    for program in stencil, softmax:
        release_spares(program(1000)[0])
        tracemalloc.start()
        share = sum(array.nbytes for array in program(2000)) / od.num_ranks()
        peak = od.max(od.from_local([tracemalloc.get_traced_memory()[1]]))
        tracemalloc.stop()
        if od.rank() == 0:
            timing.check(f"{program.__name__}: peak over share", peak / share, at_most=1.2)
        release_spares(od.zeros(1))
    timing.finish()


if od.num_ranks() > 1:
    measure()
else:
    mpiexec = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
    sys.exit(subprocess.run([mpiexec, "-n", "2", sys.executable, __file__], timeout=600).returncode)
