"""l1 logistic regression by `minimize(penalty=)`, beside skglm and liblinear.

    python benchmarks/logistic.py [NAME ...]

The inputs are the LIBSVM files of shared/data beside the checkout, and `lasso_text`. Targets above
their mean are one class. The penalty is 0.05 of the least that makes x zero. Each side gets the
loosest tolerance that brings the objective within 1e-6 of the lowest that any of them found.
"""

import statistics
import sys
import time
import warnings
from pathlib import Path

import timing

# isort: split
import instances
import numpy as np
import scipy.sparse as sp
import skglm
from sklearn.linear_model import LogisticRegression

import opdsl as od
from opdsl import problems, solvers

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "libsvm"
LIMIT = 30.0  # seconds; a side that needs more counts as taking this long
TOLERANCES = [10.0**-power for power in range(-1, 11)]


def ours(A, y, nu, tol):
    A, y = od.matrix(A), od.vector(y)

    def loss(x):
        return od.sum(od.logaddexp(0.0, -y * (A @ x)))

    x0, penalty = np.zeros(A.shape[1]), solvers.L1(nu)
    return solvers.minimize(loss, x0, penalty=penalty, tol=tol, max_time=LIMIT).x.gather()


def by_skglm(A, y, nu, tol):
    model = skglm.SparseLogisticRegression(nu / len(y), tol=tol, max_iter=200, fit_intercept=False)
    return model.fit(A, y).coef_.ravel()


def by_liblinear(A, y, nu, tol):
    model = LogisticRegression(l1_ratio=1, C=1 / nu, solver="liblinear", fit_intercept=False)
    return model.set_params(tol=tol, max_iter=1000, random_state=0).fit(A, y).coef_.ravel()


def compare(name, A, b):
    A, y = sp.csc_matrix(A), np.where(b > b.mean(), 1.0, -1.0)
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    nu = 0.05 * abs(A.T @ y).max() / 2

    def objective(x):
        return np.logaddexp(0, -y * (A @ x)).sum() + nu * abs(x).sum()

    lowest = min(objective(side(A, y, nu, 1e-8)) for side in (by_skglm, by_liblinear))
    times = {}
    for side in ours, by_skglm, by_liblinear:
        times[side.__name__] = LIMIT
        for tol in TOLERANCES:
            began = time.process_time()
            if objective(side(A, y, nu, tol)) <= lowest * (1 + 1e-6):
                began = time.process_time()
                side(A, y, nu, tol)  # again, now that it is compiled
                times[side.__name__] = time.process_time() - began
                break
            if time.process_time() - began > LIMIT / 2:
                break
    timing.show(name, times)
    return times.pop("ours") / min(times.values())


def inputs(names):
    for path in sorted(DATA.glob("*")):
        if (name := path.name.partition(".")[0]) in names or not names:
            data = problems.read_data(path)
            yield name, data.A.to_scipy(), data.b.gather()
    if "text" in names or not names:
        yield "text", *instances.lasso_text()


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of loose tolerances
    timing.pin_cores()
    ratios = [compare(*case) for case in inputs(sys.argv[1:])]
    print(f"    worst: {max(ratios):.1f}")
    timing.check("time over the better peer's", statistics.geometric_mean(ratios), at_most=1.5)
    timing.finish()
