"""A small run for each kind of state that a checkpoint can hold. Each takes `solve`'s keywords."""

import math
import tempfile
from functools import partial
from pathlib import Path

import nl_cases
import numpy as np

import opdsl as od
from opdsl import problems, solvers

CIRCLE = "o0 o5 v0 n2 o5 v1 n2"


def waves(*shape):
    """Like noise, but the stored samples do not depend on a random generator's stream."""
    return np.sin(np.arange(1, math.prod(shape) + 1) ** 2 % 997).reshape(shape)


FEATURES, COSTS = waves(12, 20), waves(9)


def lasso(nu_ratio=0.1, A=FEATURES, **options):
    A = od.matrix(A, reproducible=options.get("reproducible", False))
    return solvers.solve(problems.Lasso(A, waves(12) + 1, nu_ratio=nu_ratio), **options)


def rosenbrock(steepness=10, x0=-1.0, **options):
    def f(x):
        return od.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return solvers.minimize(f, np.full(6, x0), **options)


def in_a_ball(square=2.0, **options):
    ball = solvers.Constraint(lambda x: od.dot(x, x), lower=-math.inf, upper=square)
    return rosenbrock(constraints=[ball], **options)


def quadratic(lower=None, **options):
    Q = np.eye(12) * 2.5 - np.eye(12, k=1) - np.eye(12, k=-1)
    return solvers.solve(problems.QuadraticProgram(waves(12), Q=Q, lower=lower), **options)


def bearing(side=10, **options):
    return solvers.solve(problems.journal_bearing(side, side, 0.5), **options)


def linear(c=COSTS, upper=4.0, level=1.0, ceiling=None, **options):
    A = abs(waves(4, 9))
    program = problems.QuadraticProgram(
        c, A=A, row_lower=level, row_upper=ceiling, lower=0, upper=upper
    )
    return solvers.solve(program, **options)


def tree(**options):
    limit = options.pop("shortfall_limit", None)
    return solvers.solve(problems.asset_liability((3, 2), 2, shortfall_limit=limit), **options)


def nonlinear(objective, rows, start, bounds=(), **options):
    extra = [("x", len(start)), *(("", j, float(v)) for j, v in enumerate(start)), *bounds]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.nl"
        path.write_bytes(nl_cases.nl_bytes(len(start), objective, rows, extra=extra))
        return solvers.solve(problems.read(_of_rank_0(path)), **options)


def _of_rank_0(path):
    return Path(od.zeros(1).layout.comm.broadcast(path))


def heavy_ball(problem, state, *, step=0.2):
    if state.iteration == 0:
        state.velocity, state.notes = od.zeros_like(state.x), {"seen": np.zeros((1, 2), int)}
        state.same = state.velocity
    while True:
        state.velocity[:] = 0.3 * state.same - step * state.g
        state.x += state.velocity / (1 + state.notes["seen"][0, 1] % 2)
        state.notes["seen"] += 1
        yield state


# Wächter and Biegler's example needs the restoration phase.
_HEMMED_IN = "v0", [("o1 o5 v0 n2 v1", ("4", 1.0)), ("o1 v0 v2", ("4", 0.5))], (-2, 3, 1)
_POSITIVE = ("b",), ("3",), ("2", 0.0), ("2", 0.0)
_APART = "o0 v0 v1", [(CIRCLE, ("1", 1.0)), ("v0", ("2", 2.0))], (3, 1)

CASES = {
    "spg": partial(lasso, method="spg"),
    "proximal-bb": partial(lasso, method="proximal-bb"),
    "working-set": partial(lasso, method="working-set", first_size=2),
    "gradient-descent": partial(quadratic, method="gradient-descent", probability=0.7, tol=1e-2),
    "gradient-search": partial(lasso, method="gradient-descent", tol=1e-2),
    "block-descent": partial(quadratic, method="block-descent", blocks=3),
    "cg-descent": partial(quadratic, method="cg-descent"),
    "own-method": partial(quadratic, method=heavy_ball, tol=1e-3),
    "asa": partial(rosenbrock, method="asa", upper=0.8),
    "gencan": partial(rosenbrock, method="gencan", upper=0.8),
    "lbfgs": partial(rosenbrock, method="lbfgs", upper=0.8),
    "penalty": partial(rosenbrock, penalty=solvers.L1(0.5), tol=1e-2),
    "gpcg": partial(bearing, preconditioner="ilu0", eta2=0.5),
    "opal": in_a_ball,
    "opal-record": partial(in_a_ball, 1.5, preconditioner="none"),
    "opal-linear": partial(linear, method="opal"),
    "opal-tree": partial(tree, method="opal", tol=1e-5),
    "interior-point": partial(linear, ceiling=1.5),
    "infeasible": partial(linear, level=[1, 5, 1, 1], ceiling=[1, 5, 1, 1]),
    "presolved": partial(linear, level=[1, 1, 1, 1.2], ceiling=[1.5, 1.5, 9e9, 1.2]),
    "pdhg": partial(linear, ceiling=1.5, method="pdhg", steps=10, tol=1e-5),
    "unbounded": partial(linear, upper=None),
    "tree": tree,
    "tree-with-a-sum": partial(tree, shortfall_limit=0.004),
    "restoration": partial(nonlinear, *_HEMMED_IN, _POSITIVE, method="interior-point"),
    "locally-infeasible": partial(nonlinear, *_APART),
}
# The stored samples are of programs that presolve now settles without an iteration.
SAMPLED = CASES | {"interior-point": linear, "infeasible": partial(linear, upper=0.1)}
STATUSES = {
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "locally-infeasible": "infeasible",
}


def outcome(result):
    """All that must be the same, bit for bit."""
    vectors = result.x, result.row_duals, result.bound_duals, result.certificate
    return {
        "status": result.status.value,
        "iterations": result.iterations,
        "history": [[float(number).hex() for number in record[1:3]] for record in result.history],
        "bits": [v.gather().tobytes().hex() for v in vectors if v is not None],
    }
