"""Operators as the solvers take them: tested once, and watched for NaN from then on."""

import math
from collections import Counter
from functools import cached_property
from typing import Any

from opdsl.distribution import layouts
from opdsl.distribution.layouts import Layout
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import ShapeError, UnsupportedError
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.language import creation, elementwise, reductions
from opdsl.language.vectors import Vector
from opdsl.matrices import probing
from opdsl.matrices.algebra import LinearMap, is_scipy_operator
from opdsl.matrices.construction import as_map
from opdsl.matrices.symmetric import Symmetric


def is_matrix_free(data: Any) -> bool:
    """True of a product of matrices too, which may be far larger once multiplied out."""
    if isinstance(data, LinearMap):
        return not data.has_entries
    return isinstance(data, SymmetricOperator) or is_scipy_operator(data)


def watched(data: Any, comm: Any) -> "Watched":
    """Collective. A wrong adjoint would give a wrong answer in silence, so it is tested."""
    A = _ours(data, comm)
    A.check_adjoint()
    return Watched(A, A.row_layout, A.column_layout)


class Watched(LinearMap):
    """A map whose results lie in the given layouts, and are finite."""

    def __init__(self, inner: LinearMap, rows: Layout, columns: Layout) -> None:
        self.inner = inner
        self._lies(rows, columns, FLOAT64)

    def __repr__(self) -> str:
        return repr(self.inner)

    def __matmul__(self, x: Any) -> Any:
        result = creation.vector(self.inner @ x, layout=self.row_layout, dtype=FLOAT64)
        return probing.finite(result, self.inner, x)

    @cached_property
    def T(self) -> "Watched":
        return Watched(self.inner.T, self.column_layout, self.row_layout)

    def as_reproducible(self) -> "Watched":
        """On the layouts whose sums have no order. The rest is up to the map."""
        return Watched(self.inner, *(layouts.split(self.comm, size) for size in self.shape))

    def assembled(self) -> Any:
        raise UnsupportedError(
            f"this method needs the entries of {self!r}, which is known by its products; choose "
            "another method, or give a matrix: od.matrix multiplies out a product of matrices"
        )


class SymmetricOperator(Symmetric):
    """Stands in for a symmetric matrix. What it says of the entries is estimated by products."""

    def __init__(self, data: Any, comm: Any, name: str) -> None:
        Q = _ours(data, comm)
        if Q.shape[0] != Q.shape[1]:
            raise ShapeError(f"{name} must be square, but it is {Q!r}")
        self.comm, self.shape, self.width, self.dtype = Q.comm, Q.shape, Q.shape[0], Q.dtype
        self.layout = layouts.split(Q.comm, self.width)
        self._map, self._name = Watched(Q, self.layout, self.layout), name
        probing.check_symmetry(self._map, f"{name}, {Q!r},")

    def __repr__(self) -> str:
        return repr(self._map)

    def __reduce__(self) -> tuple[Any, ...]:
        return SymmetricOperator, (self._map.inner, None, self._name)

    def __neg__(self) -> "SymmetricOperator":
        return SymmetricOperator(-self._map.inner, self.comm, self._name)

    def times(self, x: Vector, counts: Counter[str], moved: Array | None = None) -> Vector:
        return self._map @ x  # type: ignore[no-any-return]

    @property
    def rows(self) -> Any:  # type: ignore[override]
        return self._map.assembled()

    edges = halo = rows

    def to_scipy(self) -> Any:
        return self._map.assembled()

    @cached_property
    def diagonal(self) -> Vector:
        """The length of each row serves in its place. It is zero only for a row of zeros."""
        squares = probing.squares_times(self._map.__matmul__, creation.filled(self.layout, 1.0))
        sample = abs(self._map @ probing.noise(self.layout, 1))  # in case those terms cancelled
        lengths = elementwise.sqrt(squares)
        return elementwise.where(lengths > 1e-3 * sample, lengths, sample).copy()  # type: ignore[no-any-return]

    @cached_property
    def row_sizes(self) -> Vector:
        """A generous bound, from which no diagonal dominance follows."""
        bound = 4 * math.sqrt(self.width) * reductions.max(self.diagonal)
        return elementwise.where(self.diagonal == 0, 0.0, bound).copy()  # type: ignore[no-any-return]


def _ours(data: Any, comm: Any) -> LinearMap:
    if isinstance(data, SymmetricOperator):
        data = data._map
    if isinstance(data, Watched):
        return data.inner
    return data if isinstance(data, LinearMap) else as_map(data, comm)
