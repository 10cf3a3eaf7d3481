"""Write an optimisation method as it stands in the paper; run it as fused machine code.

    import opdsl as od

    x, g = od.vector([1.0, 2.0, 3.0]), od.vector([0.5, 0.5, 9.0])
    with od.fuse():                          # one pass over the data, one allreduce
        x[:] = od.maximum(x - 0.5 * g, 0)
        slope = od.dot(g, x)

The solvers are in `opdsl.solvers`, and the problems that they solve in `opdsl.problems`.
"""

import importlib
from types import ModuleType

from opdsl.mpi.comm import num_ranks, print, rank

# isort: split
from opdsl.language.vectors import Vector

# isort: split
from opdsl.derivatives import grad
from opdsl.diagnostics.inspection import counters, explain
from opdsl.diagnostics.profiling import profile
from opdsl.graph.fusion import fuse
from opdsl.kernels.errors import Error
from opdsl.kernels.version import VERSION as __version__
from opdsl.language.creation import (
    concatenate,
    from_local,
    full_like,
    ones_like,
    vector,
    zeros,
    zeros_like,
)
from opdsl.language.elementwise import (
    abs,
    arccos,
    arcsin,
    arctan,
    arctan2,
    ceil,
    clip,
    copysign,
    cos,
    cosh,
    exp,
    expm1,
    floor,
    hypot,
    isfinite,
    isinf,
    isnan,
    log,
    log1p,
    log2,
    log10,
    logaddexp,
    maximum,
    minimum,
    sign,
    sin,
    sinh,
    sqrt,
    square,
    tan,
    tanh,
    where,
)
from opdsl.language.reductions import all, any, dot, max, min, norm, sum
from opdsl.language.user_functions import elementwise
from opdsl.matrices.construction import matrix, matrix_from_local
from opdsl.matrices.factorisation import factorize
from opdsl.matrices.matrix import Matrix
from opdsl.moved import keep_old_modules
from opdsl.operators import operator

keep_old_modules()

__all__ = [
    "Error", "Matrix", "Vector", "__version__", "abs", "all", "any", "arccos", "arcsin", "arctan",
    "arctan2", "ceil", "clip", "concatenate", "copysign", "cos", "cosh", "counters", "dot",
    "elementwise", "exp", "explain", "expm1", "factorize", "floor", "from_local", "full_like",
    "fuse", "grad", "hypot", "isfinite", "isinf", "isnan", "log", "log1p", "log2", "log10",
    "logaddexp", "matrix", "matrix_from_local", "max", "maximum", "min", "minimum", "norm",
    "num_ranks", "ones_like", "operator", "print", "profile", "rank", "sign", "sin", "sinh", "sqrt",
    "square", "sum", "tan", "tanh", "vector", "where", "zeros", "zeros_like",
]  # fmt: skip


def __getattr__(name: str) -> ModuleType:
    """`opdsl.solvers` and its like, imported when first used."""
    if name in ("solvers", "problems", "structured", "frontends"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"opdsl has no {name!r}")
