"""GPCG of PETSc/TAO with ILU(2), for `bearing.py`. It runs under the Python that has petsc4py.

It reads a matrix in CSR form, c and the bounds from one .npz file, and writes the solution, the
seconds and the counts to another. The time includes making PETSc's objects from the arrays.
"""

import sys
import time

import numpy as np
from petsc4py import PETSc


def solve(data, tol):
    n = len(data["c"])
    H = PETSc.Mat().createAIJ((n, n), csr=(data["indptr"], data["indices"], data["data"]))
    c, lower, upper = (PETSc.Vec().createWithArray(data[name]) for name in ("c", "lower", "upper"))
    x = PETSc.Vec().createWithArray(np.clip(0.0, data["lower"], data["upper"]))

    def value_and_gradient(_, x, g):
        H.mult(x, g)
        value = 0.5 * x.dot(g) + x.dot(c)
        g.axpy(1.0, c)
        return value

    tao = PETSc.TAO().create(PETSc.COMM_SELF)
    tao.setType("gpcg")
    tao.setObjectiveGradient(value_and_gradient, x.duplicate())
    tao.setHessian(lambda *_: None, H)
    tao.setVariableBounds((lower, upper))
    tao.setTolerances(gatol=tol, grtol=0.0, gttol=0.0)
    tao.setFromOptions()
    tao.solve(x)
    return x.getArray(), tao.getIterationNumber()


def main(source, target, tol):
    options = PETSc.Options()
    for prefix in ("", "tao_gpcg_"):  # which one the inner solver reads depends on the version
        options[f"{prefix}pc_type"], options[f"{prefix}pc_factor_levels"] = "ilu", 2
    data = dict(np.load(source))
    for name in ("indptr", "indices"):
        data[name] = data[name].astype(PETSc.IntType)
    began, used = time.perf_counter(), time.process_time()
    x, iterations = solve(data, float(tol))
    seconds, cpu = time.perf_counter() - began, time.process_time() - used
    np.savez(target, x=x, iterations=iterations, seconds=seconds, cpu=cpu)


if __name__ == "__main__":
    main(*sys.argv[1:])
