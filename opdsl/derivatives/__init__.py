"""Gradients and Hessian products of functions that are written in the language.

A function is traced into a graph (`traced`, `handlers`), which is differentiated (`reverse`,
`rules`) and planned as fused loops (`statements`, `programs`). Only the tracing is repeated at each
point.
"""

from opdsl.derivatives.api import Derivatives, differentiate, grad

__all__ = ["Derivatives", "differentiate", "grad"]
