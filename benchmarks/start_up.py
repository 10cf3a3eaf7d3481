"""Whole processes: each command on an empty kernel cache, and a warm one beside scikit-learn.

python benchmarks/start_up.py [PATTERN]; a pattern picks among the runs on an empty cache.
"""

import timing

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import instances
import numpy as np
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file

SCRIPT = """
import sys
import numpy as np
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import Lasso

A, b = load_svmlight_file(sys.argv[1])
A = A.tocsc()
A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
nu = 0.1 * np.abs(A.T @ b).max()
x = Lasso(nu / len(b), fit_intercept=False, tol=5e-7, max_iter=100_000).fit(A, b).coef_
print(0.5 * np.sum((A @ x - b) ** 2) + nu * np.abs(x).sum())
"""

PROGRAM = Path(sys.executable).with_name("opdsl")
DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
LASSO, SOLVE = 10, 30  # the targets, in seconds
FIRST_RUNS = {
    "lasso small.libsvm --nu-ratio 0.1": LASSO,
    "lasso small.csv --nu-ratio 0.1": LASSO,
    "solve afiro.mps": SOLVE,
    "solve QAFIRO.qps": SOLVE,
    "solve hs071.nl": SOLVE,
    "solve lands.cor": SOLVE,
    "hs071.nl -AMPL": SOLVE,
    "demo lasso": None,
    "demo bearing": None,
    "demo capacity": None,
    "demo portfolio": None,
    "convert small.libsvm small.opd": None,
    "info small.libsvm": None,
    "info afiro.mps": None,
    "info": None,
}
ON_TWO_RANKS = "lasso small.libsvm --nu-ratio 0.1", "solve afiro.mps", "solve lands.cor"


def write_inputs(folder: Path) -> None:
    A, b = instances.lasso_text(m=2000, n=3000, nnz=100_000)
    dump_svmlight_file(sp.csr_matrix(A), b, str(folder / "small.libsvm"), zero_based=False)
    A, b = instances.lasso_dense(m=100, n=300)
    np.savetxt(folder / "small.csv", np.column_stack([b, A]), delimiter=",")
    for pattern in "mps/afiro.mps", "qps/QAFIRO.qps", "nl/hs071.nl", "smps/lands/*":
        for file in DATA.glob(pattern):
            shutil.copy(file, folder)


def run(command: list, folder: Path, cache: Path | str) -> bytes:
    environment = {**os.environ, "OPDSL_CACHE_DIR": str(cache)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    options = {"capture_output": True, "check": True, "timeout": 600}
    return subprocess.run(command, cwd=folder, env=environment, **options).stdout


def first_run(command: str, ranks: int, folder: Path) -> None:
    name = command + (f", on {ranks} ranks" if ranks > 1 else "")
    if not re.search(" ".join(sys.argv[1:]), name):
        return
    if not DATA.is_dir() and re.search(r"\.(mps|qps|nl|cor)", command):
        print(f"{name}: skipped, for want of {DATA}")
        return
    launcher = [PROGRAM.with_name("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as cache:
        began, before = time.perf_counter(), os.times()
        run([*launcher, PROGRAM, *command.split()], folder, cache)
        seconds, busy = time.perf_counter() - began, sum(os.times()[2:4]) - sum(before[2:4])
        kernels = len(os.listdir(cache))
    timing.show(f"{name}, empty cache, {kernels} kernels", {"clock": seconds, "processor": busy})
    if target := FIRST_RUNS[command]:
        timing.check("seconds", seconds, at_most=target)


def later_runs(folder: Path) -> None:
    def ours(method):
        command = [PROGRAM, "lasso", "small.libsvm", "--nu-ratio", "0.1", "--json"]
        return lambda: json.loads(run([*command, "--method", method], folder, folder))["objective"]

    contenders = {
        "opdsl": ours("auto"),
        "opdsl --method spg": ours("spg"),
        "scikit-learn": lambda: float(
            run([sys.executable, "-c", SCRIPT, "small.libsvm"], folder, folder)
        ),
    }
    objective = contenders["opdsl"]()
    assert all(abs(other() / objective - 1) < 1e-6 for other in contenders.values())
    times = timing.side_by_side(contenders, rounds=5)
    timing.show("whole process, warm cache", times)
    for name in list(contenders)[:2]:
        ratio = times[name] / times["scikit-learn"]
        timing.check(f"{name}: time over scikit-learn's", ratio, at_most=1)


with tempfile.TemporaryDirectory() as temporary:
    folder = Path(temporary)
    write_inputs(folder)
    for ranks, commands in (1, FIRST_RUNS), (2, ON_TWO_RANKS):
        for command in commands:
            first_run(command, ranks, folder)
    if not sys.argv[1:]:
        later_runs(folder)
timing.finish()
