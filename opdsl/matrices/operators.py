"""A linear map that is known only by its products."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from opdsl.distribution import layouts
from opdsl.distribution.layouts import Layout
from opdsl.distribution.spaces import line
from opdsl.graph.expressions import entries
from opdsl.graph.traces import trace_for
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import Error, OperandError, ShapeError, UnsupportedError
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.language import creation
from opdsl.language.joining import stack
from opdsl.language.products import Linear
from opdsl.matrices.algebra import LinearMap, composed, is_map
from opdsl.matrices.probing import vector_of
from opdsl.mpi.comm import Communicator

Product = Callable[[Any], Any]


@dataclass(frozen=True, eq=False, repr=False)
class FunctionMap(LinearMap):
    """Make one with `od.operator`. Each function gets a vector of its own, and gives a vector or a
    NumPy array that is the same on every rank."""

    forward: Product
    adjoint: Any
    name: str
    row_layout: Layout
    column_layout: Layout
    is_flipped: bool = False
    reproducible = False

    def __post_init__(self) -> None:
        self._lies(self.row_layout, self.column_layout, FLOAT64)

    def __repr__(self) -> str:
        shape = self.shape[::-1] if self.is_flipped else self.shape
        return "<{} x {} operator {}>".format(*shape, self.name) + ".T" * self.is_flipped

    @property
    def T(self) -> "FunctionMap":
        sides = self.column_layout, self.row_layout
        return FunctionMap(self.adjoint, self.forward, self.name, *sides, not self.is_flipped)

    def __matmul__(self, x: Any) -> Any:
        if is_map(x):
            return composed(self, x)
        n, shape = self.shape[1], np.shape(x)
        if shape[:1] != (n,) or len(shape) > 2:
            raise ShapeError(f"{self!r} takes a vector of {n} entries, not the shape {shape}")
        if len(shape) == 2:
            return stack([self @ column for column in np.transpose(x)], 1)
        x = creation.vector(x, layout=self.column_layout, dtype=FLOAT64)
        if self.adjoint is None or not trace_for((x,)).captures:
            return self._times(x)
        try:
            return self._times(x.copy())
        except Error:  # derivatives cannot follow the function, and take its adjoint instead
            sides = line(self.column_layout), line(self.row_layout)
            return Linear(_multiply, False).applied(self, x, *sides, FLOAT64)

    def _times(self, x: Any) -> Any:
        result = self.forward(x)
        if isinstance(result, list | tuple | np.ndarray) or not hasattr(result, "layout"):
            with self.comm.together():  # the ranks' arrays may differ
                result = self._checked(np.asarray(result))
        return creation.vector(self._checked(result), layout=self.row_layout, dtype=FLOAT64)

    def _checked(self, result: Any) -> Any:
        if result.dtype.kind not in "biuf":
            got = f"{result.dtype} data" if result.ndim else repr(result.item())
            raise OperandError(f"{self!r} must return a vector of real numbers, not {got}")
        if result.shape != self.shape[:1]:
            raise ShapeError(
                f"{self!r} returned the shape {result.shape}; it must be {self.shape[:1]}"
            )
        return result

    def assembled(self) -> Any:
        raise UnsupportedError(f"this needs the entries of {self!r}, which has only products")


def _multiply(transposed: bool, K: FunctionMap, x: Array, out: Array) -> None:
    K = K.T if transposed else K
    out[:] = entries(K._times(vector_of(x, K.column_layout)))


def from_scipy(L: Any, comm: Communicator) -> FunctionMap:
    """Every rank multiplies by the whole `LinearOperator`, so vectors are replicated."""
    name = type(L).__name__.strip("_")

    def product(function: Product, what: str) -> Product:
        def call(x: Any) -> Any:
            try:
                return function(x.gather())
            except NotImplementedError:
                raise UnsupportedError(f"the operator {name} needs {what}") from None
            except ValueError as error:  # SciPy's own, on reshaping the result
                if "reshape" not in str(error):
                    raise
                raise ShapeError(f"{what} of the operator {name}: {error}") from None

        return call

    rows, columns = (layouts.replicated(comm, int(size)) for size in L.shape)
    return FunctionMap(
        product(L.matvec, "matvec"), product(L.rmatvec, "rmatvec"), name, rows, columns
    )
