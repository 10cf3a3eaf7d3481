"""`opdsl lasso` on a small file, as a whole process, beside a scikit-learn script."""

import timing

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import instances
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

with tempfile.TemporaryDirectory() as folder:
    file = str(Path(folder) / "small.libsvm")
    A, b = instances.lasso_text(m=2000, n=3000, nnz=100_000)
    dump_svmlight_file(sp.csr_matrix(A), b, file, zero_based=False)
    environment = {**os.environ, "OPDSL_CACHE_DIR": folder}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode

    def run(*command):
        return subprocess.run(command, env=environment, capture_output=True, check=True).stdout

    def ours(method):
        program = Path(sys.executable).with_name("opdsl")
        flags = "--nu-ratio", "0.1", "--json", "--method", method
        return lambda: json.loads(run(program, "lasso", file, *flags))["objective"]

    contenders = {
        "opdsl": ours("auto"),
        "opdsl --method spg": ours("spg"),
        "scikit-learn": lambda: float(run(sys.executable, "-c", SCRIPT, file)),
    }
    began = time.perf_counter()
    objective = contenders["opdsl"]()
    timing.show("whole process, empty kernel cache", {"opdsl": time.perf_counter() - began})
    assert all(abs(other() / objective - 1) < 1e-6 for other in contenders.values())
    times = timing.side_by_side(contenders, rounds=5)

timing.show("whole process, warm cache", times)
for name in list(contenders)[:2]:
    timing.check(
        f"{name}: time over scikit-learn's", times[name] / times["scikit-learn"], at_most=1
    )
timing.finish()
