"""Gradients and Hessian products of functions that are written in the language.

A function is traced into the graph (`tapes`), which is differentiated (`reverse`, `rules`) and
scheduled like any other work (`programs`). Only the tracing is repeated at each point.
"""

from opdsl.derivatives.api import Derivatives, differentiate, grad
from opdsl.derivatives.jacobian_products import jvp, vjp

__all__ = ["Derivatives", "differentiate", "grad", "jvp", "vjp"]
