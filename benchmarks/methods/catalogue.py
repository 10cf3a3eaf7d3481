"""Well-known methods in plain NumPy, as their users write them, and their data as our arrays.

Each module has `make(n, rng)`, which gives the data, and `run(xp, iters, **data)`.
"""

import ast
import importlib.util
import inspect
import linecache
from pathlib import Path

import numpy as np
import scipy.sparse.linalg

import opdsl as od
from opdsl.jitting.syntax import Liveness

HERE = Path(__file__).parent
GROUPS = {
    group: sorted(p.stem for p in (HERE / group).glob("*.py")) for group in ("loops", "products")
}
NAMES = [name for names in GROUPS.values() for name in names]


def load(name):
    (path,) = HERE.glob(f"*/{name}.py")
    spec = importlib.util.spec_from_file_location(name, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def ours(data):
    return {name: _converted(value) for name, value in data.items()}


def by_iteration(module, wrap):
    """`run`, with the body of its loop made a function `step(changing, *others)`, wrapped once."""
    (run,) = ast.parse(inspect.getsource(module.run)).body
    loop, names = next(node for node in run.body if isinstance(node, ast.For)), Liveness(run)
    own = {*names.assigned, *(parameter.arg for parameter in run.args.args)} - {"xp"}
    own -= {node.target.id for node in ast.walk(loop) if isinstance(node, ast.NamedExpr)}
    needed = sorted((names.before[loop.body[0]] | names.captured) & own)
    stored = (node for node in ast.walk(loop) if isinstance(node, ast.Name))
    assigned = {node.id for node in stored if isinstance(node.ctx, ast.Store)}
    changing = "".join(f"{name}, " for name in sorted(names.before[loop.target] & assigned & own))
    others = ", ".join(name for name in needed if f" {name}, " not in f" {changing}")
    (step,) = ast.parse(f"def step(changing, {others}):\n ({changing}) = changing").body
    step.body += [*loop.body, *ast.parse(f"return ({changing})").body]
    loop.body = ast.parse(f"({changing}) = wrapped(({changing}), {others})").body
    text, path = ast.unparse(ast.Module([step, run], [])), f"<{module.__name__} by iteration>"
    linecache.cache[path] = len(text), None, text.splitlines(keepends=True), path
    namespace = dict(vars(module))
    exec(compile(text, path, "exec"), namespace)
    namespace["wrapped"], inner = wrap(namespace["step"]), namespace["run"]
    return lambda xp, *arguments, **data: namespace.update(xp=xp) or inner(xp, *arguments, **data)


def _converted(value):
    if scipy.sparse.issparse(value):
        return od.matrix(value)
    if isinstance(value, scipy.sparse.linalg.SuperLU):
        return od.factorize((value.L @ value.U)[value.perm_r][:, value.perm_c])
    return od.array(value) if isinstance(value, np.ndarray) else value
