"""Elementwise functions. Each builds an expression; on plain numbers it gives a number."""

from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.graph import operations as op
from opdsl.graph.expressions import apply
from opdsl.kernels.errors import OperandError


def _function(ufunc: np.ufunc) -> Callable[..., Any]:
    operation = op.BY_UFUNC[ufunc]

    def function(*arguments: Any) -> Any:
        if len(arguments) != ufunc.nin:
            raise OperandError(f"{ufunc.__name__} takes {ufunc.nin} operands, not {len(arguments)}")
        return apply(operation, *arguments)

    function.__name__ = function.__qualname__ = ufunc.__name__
    function.__doc__ = f"numpy.{ufunc.__name__}, as an expression."
    return function


abs, sign, square, sqrt = map(_function, (np.absolute, np.sign, np.square, np.sqrt))
exp, expm1, logaddexp = map(_function, (np.exp, np.expm1, np.logaddexp))
log, log1p, log2, log10 = map(_function, (np.log, np.log1p, np.log2, np.log10))
sin, cos, tan = map(_function, (np.sin, np.cos, np.tan))
arcsin, arccos, arctan, arctan2 = map(_function, (np.arcsin, np.arccos, np.arctan, np.arctan2))
sinh, cosh, tanh, hypot = map(_function, (np.sinh, np.cosh, np.tanh, np.hypot))
floor, ceil, copysign = map(_function, (np.floor, np.ceil, np.copysign))
minimum, maximum = map(_function, (np.minimum, np.maximum))
isfinite, isinf, isnan = map(_function, (np.isfinite, np.isinf, np.isnan))


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`if_true` where the condition holds, else `if_false`."""
    return apply(op.WHERE, condition, if_true, if_false)


def clip(x: Any, lower: Any = None, upper: Any = None) -> Any:
    """x moved into [lower, upper]. A bound is a number, a vector, or None for no bound."""
    if lower is None and upper is None:
        return apply(op.POSITIVE, x)
    if lower is not None:
        x = maximum(x, lower)
    return x if upper is None else minimum(x, upper)
