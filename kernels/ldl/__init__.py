"""The sparse LDL' factorisation of a quasidefinite matrix, and the order that keeps it sparse."""

from opdsl.kernels.ldl.factor import LDL
from opdsl.kernels.ldl.orders import ordering

__all__ = ["LDL", "ordering"]
