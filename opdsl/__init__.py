"""Write an optimisation method as it stands in the paper; run it as fused machine code.

    import opdsl as od

    x, g = od.vector([1.0, 2.0, 3.0]), od.vector([0.5, 0.5, 9.0])
    with od.fuse():                          # one pass over the data, one allreduce
        x[:] = od.maximum(x - 0.5 * g, 0)
        slope = od.dot(g, x)

The solvers are in `opdsl.solvers`, and the problems that they solve in `opdsl.problems`.
"""

import importlib
from typing import Any

import numpy

from opdsl.mpi.comm import num_ranks, print, rank

# isort: split
from opdsl.language.vectors import Vector

# isort: split
from opdsl import composed as composed  # it adds its functions to those that NumPy finds
from opdsl import fft, linalg
from opdsl.derivatives import grad, jvp, vjp
from opdsl.diagnostics.inspection import counters, explain
from opdsl.diagnostics.profiling import profile
from opdsl.graph.fusion import fuse, reproducible
from opdsl.jitting.api import jit
from opdsl.kernels.errors import Error
from opdsl.kernels.version import VERSION as __version__
from opdsl.language import namespace as _namespace
from opdsl.language.creation import (
    arange,
    array,
    asarray,
    concatenate,
    empty,
    empty_like,
    eye,
    from_local,
    full,
    full_like,
    linspace,
    ones,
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
from opdsl.language.products import dot
from opdsl.language.reductions import (
    all,
    any,
    argmax,
    argmin,
    count_nonzero,
    max,
    mean,
    min,
    norm,
    prod,
    std,
    sum,
    var,
)
from opdsl.language.user_functions import elementwise
from opdsl.matrices.construction import matrix, matrix_from_local
from opdsl.matrices.factorisation import factorize
from opdsl.matrices.matrix import Matrix
from opdsl.moved import keep_old_modules
from opdsl.operators import operator

keep_old_modules()

__all__ = [
    "Error",
    "Matrix",
    "Vector",
    "__version__",
    "abs",
    "all",
    "any",
    "arange",
    "arccos",
    "arcsin",
    "arctan",
    "arctan2",
    "argmax",
    "argmin",
    "array",
    "asarray",
    "ceil",
    "clip",
    "concatenate",
    "copysign",
    "cos",
    "cosh",
    "count_nonzero",
    "counters",
    "dot",
    "elementwise",
    "empty",
    "empty_like",
    "exp",
    "explain",
    "expm1",
    "eye",
    "factorize",
    "fft",
    "floor",
    "from_local",
    "full",
    "full_like",
    "fuse",
    "grad",
    "hypot",
    "isfinite",
    "isinf",
    "isnan",
    "jit",
    "jvp",
    "linalg",
    "linspace",
    "log",
    "log1p",
    "log2",
    "log10",
    "logaddexp",
    "matrix",
    "matrix_from_local",
    "max",
    "maximum",
    "mean",
    "min",
    "minimum",
    "norm",
    "num_ranks",
    "ones",
    "ones_like",
    "operator",
    "print",
    "prod",
    "profile",
    "rank",
    "reproducible",
    "sign",
    "sin",
    "sinh",
    "sqrt",
    "square",
    "std",
    "sum",
    "tan",
    "tanh",
    "var",
    "vector",
    "vjp",
    "where",
    "zeros",
    "zeros_like",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """`opdsl.solvers` and its like, imported when first used; and the rest of NumPy's names."""
    if name in ("solvers", "problems", "structured", "frontends", "random"):
        return importlib.import_module(f"{__name__}.{name}")
    found = globals()[name] = _namespace.named(numpy, name)
    return found
