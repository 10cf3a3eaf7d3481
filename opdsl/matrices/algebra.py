"""Linear maps, and their multiples, sums and products, which are never multiplied out unasked.

Each composite's product is an expression in the language, so derivatives and `od.jit` see through
it. What reads entries asks for `assembled()`: a matrix, or the `.T` of one.
"""

import math
import numbers
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from opdsl.distribution.layouts import Layout
from opdsl.kernels.errors import InputError, OperandError, ShapeError, UnsupportedError
from opdsl.language import creation, elementwise, reductions
from opdsl.language.vectors import Vector
from opdsl.matrices import entrywise, own_rows, probing
from opdsl.mpi.comm import Communicator


class LinearMap:
    """What a matrix, an operator and their composites have in common, under SciPy's names.

    `A @ x` lies in `A.row_layout`, and `A.T @ r` in `A.column_layout`. All that multiplies or reads
    entries is collective.
    """

    __array_ufunc__ = None  # makes `array @ A` come to us
    ndim = 2
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    row_layout: Layout
    column_layout: Layout
    # `od.matrix` or `od.operator`, and `od.matrix_from_local`. They build on this module.
    adopted: ClassVar[Callable[..., "LinearMap"]]
    from_rows: ClassVar[Callable[..., "LinearMap"]]

    def _lies(self, rows: Layout, columns: Layout, dtype: Any) -> None:
        shape = rows.size, columns.size
        vars(self).update(row_layout=rows, column_layout=columns, shape=shape, dtype=dtype)

    @property
    def comm(self) -> Communicator:
        return self.row_layout.comm

    @property
    def T(self) -> "LinearMap":
        raise NotImplementedError

    @property
    def has_entries(self) -> bool:
        """Whether `assembled` is possible, and no larger than the parts together."""
        return False

    def assembled(self) -> Any:
        raise NotImplementedError

    def __matmul__(self, x: Any) -> Any:
        raise NotImplementedError

    def __rmatmul__(self, r: Any) -> Any:
        if is_map(r):
            return composed(r, self)
        return (self.T @ r.T).T if getattr(r, "ndim", 1) == 2 else self.T @ r

    def dot(self, x: Any) -> Any:
        return self * x if _is_number(x) else self @ x

    def transpose(self) -> "LinearMap":
        return self.T

    def __mul__(self, factor: Any) -> "LinearMap":
        return Scaled(factor, self) if _is_number(factor) else self.multiply(factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "LinearMap":
        return self.__mul__(1 / divisor)

    def __neg__(self) -> "LinearMap":
        return Scaled(-1.0, self)

    def __pos__(self) -> "LinearMap":
        return self

    def __add__(self, other: Any) -> "LinearMap":
        if _is_number(other) and other == 0:  # as `sum` begins
            return self
        return Sum(self, self._as_term(other))

    __radd__ = __add__

    def __sub__(self, other: Any) -> "LinearMap":
        return self if _is_number(other) and other == 0 else Sum(self, -self._as_term(other))

    def __rsub__(self, other: Any) -> "LinearMap":
        return (-self).__add__(other)

    def __abs__(self) -> "LinearMap":
        return self._mapped(np.abs)

    def power(self, n: float) -> "LinearMap":
        """Each entry to this power, which is positive, so that zeros stay."""
        if not _is_positive(n):
            raise InputError(f"the entries of a matrix are raised to a positive power, not {n!r}")
        return self._mapped(lambda values: values ** float(n))

    __pow__ = power

    def astype(self, dtype: Any) -> "LinearMap":
        if dtype not in (float, np.float64, np.float32, "float64", "float32"):
            raise OperandError(f"a matrix holds float64 or float32, not {dtype!r}")
        return self._mapped(lambda values: values.astype(dtype))

    def multiply(self, other: Any) -> "LinearMap":
        """Entry by entry: with a number, a row or a column, which are broadcast, or a matrix."""
        if _is_number(other):
            return self._mapped(lambda values: values * float(other))
        (m, n), shape = self.shape, tuple(np.shape(other))
        if shape not in ((m, n), (n,), (1, n), (m, 1)):
            hint = "; for its rows give v[:, None]" * (shape == (m,))
            raise ShapeError(f"a {m} x {n} matrix cannot be multiplied by the shape {shape}{hint}")
        if shape == (m, n):
            own, others = self._own_rows(), _beside(other, self)._own_rows()
            return self._like(own_rows.entry_by_entry(own, others))
        other = other.toarray() if hasattr(other, "toarray") else other
        factors = other if len(shape) == 1 else np.ravel(other)
        if shape == (m, 1):
            return self.T.multiply(factors).T
        A, is_flipped = self._stored()
        scaled: LinearMap = entrywise.scaled(A, factors, axis=0 if is_flipped else 1)
        return scaled.T if is_flipped else scaled

    def sum(self, axis: int | None = None, out: None = None) -> Any:
        """Of all entries, of each column for axis 0, or of each row for axis 1."""
        if (axis := _axis(axis, out)) is None:
            return reductions.sum(self.sum(0))
        M = self if axis else self.T
        return M @ creation.filled(M.column_layout, 1.0)

    def mean(self, axis: int | None = None, dtype: None = None, out: None = None) -> Any:
        count = math.prod(self.shape) if axis is None else self.shape[_axis(axis, dtype) or 0]
        return self.sum(axis, out) / (count or math.nan)

    def max(self, axis: int | None = None, out: None = None) -> Any:
        """Like `sum`. Entries that are not stored count as zeros."""
        return self._extreme(1.0, _axis(axis, out))

    def min(self, axis: int | None = None, out: None = None) -> Any:
        return self._extreme(-1.0, _axis(axis, out))

    def norm(self, ord: Any = None, axis: int | None = None) -> Any:
        """The norms of the columns or rows; with no axis the Frobenius, 1- or infinity-norm."""
        if (axis := _axis(axis)) is None:
            if ord in (None, "fro"):
                return reductions.norm(self.norm(2, 0))
            if ord not in (1, math.inf):
                raise UnsupportedError(f"the norm of a matrix is 'fro', 1 or inf, not {ord!r}")
            return reductions.norm(self.norm(1, 0 if ord == 1 else 1), math.inf)
        if not (_is_positive(p := 2 if ord is None else ord)):
            raise UnsupportedError(
                f"the norms of rows and columns have a positive order, not {p!r}"
            )
        if p == math.inf and self.shape[axis]:
            return abs(self).max(axis)
        sums = self._mapped(lambda values: abs(values.astype(float)) ** float(p)).sum(axis)
        return sums if p in (1, math.inf) else elementwise.sqrt(sums) if p == 2 else sums ** (1 / p)

    def diagonal(self, k: int = 0) -> Vector:
        """The entries (i, i + k)."""
        A, is_flipped = self._stored()
        return entrywise.diagonal(A, -k if is_flipped else k)

    def __getitem__(self, key: Any) -> Any:
        """Rows and columns by slices, masks and integers that are the same on every rank."""
        rows, columns = own_rows.chosen(key, self.shape)
        if not (rows.ndim and columns.ndim):
            part = self[np.ix_(rows.reshape(-1), columns.reshape(-1))]
            return part.sum(1 if rows.ndim else 0 if columns.ndim else None)
        own = self._own_rows()
        if not np.array_equal(columns, np.arange(self.shape[1])):
            own = own[:, columns]
        share = rows[own_rows.share(self.comm, len(rows))]
        return self._like(own_rows.fetched(self.comm, own, self.shape[0], share))

    def to_scipy(self) -> Any:
        """The whole matrix as a `scipy.sparse.csc_array`, on every rank."""
        return self.assembled().to_scipy()

    def check_adjoint(self, tol: float = probing.TOLERANCE) -> None:
        """Raise unless y'(A x) = x'(A'y) and A is linear, for random vectors and within `tol` of
        what such products come to."""
        probing.check_adjoint(self, tol)

    def _as_term(self, other: Any) -> "LinearMap":
        return _beside(other, self, _split_one(self.row_layout, self.column_layout))

    def _extreme(self, sign: float, axis: int | None) -> Any:
        if axis is None:
            return (reductions.max if sign > 0 else reductions.min)(self._extreme(sign, 0))
        if not self.shape[axis]:
            raise ShapeError(f"a matrix of the shape {self.shape} has no extreme along axis {axis}")
        A, is_flipped = self._stored()
        return entrywise.extremes(A, axis ^ is_flipped, sign)

    def _mapped(self, function: Callable[[Any], Any]) -> "LinearMap":
        A, is_flipped = self._stored()
        mapped: LinearMap = entrywise.mapped(A, function)
        return mapped.T if is_flipped else mapped

    def _stored(self) -> tuple[Any, bool]:
        """A matrix with the entries, and whether this is its transpose."""
        A = self.assembled()
        return (A.T, True) if isinstance(A, Transposed) else (A, False)

    def _own_rows(self) -> Any:
        """This rank's even share of the rows, as a NumPy or a CSR array."""
        return own_rows.as_array(LinearMap.adopted(self.assembled(), partition="rows").block)  # type: ignore[attr-defined]

    def _like(self, rows: Any) -> "LinearMap":
        return LinearMap.from_rows(rows, comm=self.comm, reproducible=self.reproducible)

    @cached_property
    def reproducible(self) -> bool:
        return all(part.reproducible for part in vars(self).values() if isinstance(part, LinearMap))


class Transposed(LinearMap):
    """`A.T`: the same storage, multiplied from the other side."""

    T: Any = None
    has_entries = True

    def __init__(self, original: LinearMap) -> None:
        self.T = original
        self._lies(original.column_layout, original.row_layout, original.dtype)

    def __repr__(self) -> str:
        return f"{self.T!r}.T"

    def __matmul__(self, r: Any) -> Vector:
        if isinstance(r, Vector) and r.ndim == 1:
            return self.T.__rmatmul__(r)  # type: ignore[no-any-return]
        if not is_map(r) and np.ndim(r) == 2:
            return self.T.__rmatmul__(np.transpose(r)).T  # type: ignore[no-any-return]
        return composed(self, r) if is_map(r) else self.T.__rmatmul__(r)  # type: ignore[return-value]

    def __rmatmul__(self, x: Any) -> Any:
        return composed(x, self) if is_map(x) else self.T.__matmul__(x)

    def assembled(self) -> Any:
        return self

    def to_scipy(self) -> Any:
        return self.T.to_scipy().T.tocsc()


@dataclass(frozen=True, eq=False, repr=False)
class Scaled(LinearMap):
    factor: Any  # any kind of number: it may be pending, or traced
    inner: LinearMap

    def __post_init__(self) -> None:
        self._lies(self.inner.row_layout, self.inner.column_layout, self.inner.dtype)

    def __repr__(self) -> str:
        return f"({self.factor!r} * {self.inner!r})"

    def __matmul__(self, x: Any) -> Any:
        return self.factor * (self.inner @ x)

    @property
    def T(self) -> LinearMap:
        return Scaled(self.factor, self.inner.T)

    @property
    def has_entries(self) -> bool:
        return self.inner.has_entries

    def assembled(self) -> Any:
        return self.inner.multiply(self.factor)


@dataclass(frozen=True, eq=False, repr=False)
class Sum(LinearMap):
    left: LinearMap
    right: LinearMap

    def __post_init__(self) -> None:
        left, right = self.left, self.right
        _check_meeting(left, right, "added", left.shape == right.shape)
        rows = _split_one(left.row_layout, right.row_layout)
        columns = _split_one(left.column_layout, right.column_layout)
        self._lies(rows, columns, np.result_type(left.dtype, right.dtype))

    def __repr__(self) -> str:
        return f"({self.left!r} + {self.right!r})"

    def __matmul__(self, x: Any) -> Any:
        return composed(self, x) if is_map(x) else self.left @ x + self.right @ x

    @property
    def T(self) -> LinearMap:
        return Sum(self.left.T, self.right.T)

    @property
    def has_entries(self) -> bool:
        return self.left.has_entries and self.right.has_entries

    def assembled(self) -> Any:
        return self._like(self.left._own_rows() + self.right._own_rows())


@dataclass(frozen=True, eq=False, repr=False)
class Composed(LinearMap):
    left: LinearMap
    right: LinearMap

    def __post_init__(self) -> None:
        left, right = self.left, self.right
        _check_meeting(left, right, "multiplied", left.shape[1] == right.shape[0])
        self._lies(left.row_layout, right.column_layout, np.result_type(left.dtype, right.dtype))

    def __repr__(self) -> str:
        return f"({self.left!r} @ {self.right!r})"

    def __matmul__(self, x: Any) -> Any:
        return self.left @ (self.right @ x)

    @property
    def T(self) -> LinearMap:
        return Composed(self.right.T, self.left.T)

    @property
    def has_entries(self) -> bool:
        scales = isinstance(self.left, Diagonal) or isinstance(self.right, Diagonal)
        return scales and self.left.has_entries and self.right.has_entries

    def assembled(self) -> Any:
        left, right = self.left, self.right
        if isinstance(right, Diagonal):
            return left.multiply(right.entries)
        if isinstance(left, Diagonal):
            return right.T.multiply(left.entries).T
        rows = own_rows.product(self.comm, left._own_rows(), right._own_rows(), right.shape[0])
        return self._like(rows)


@dataclass(frozen=True, eq=False, repr=False)
class Diagonal(LinearMap):
    """What SciPy's `diags_array` and `eye_array` become. Its product joins the loops around it."""

    entries: Vector
    has_entries = True

    def __post_init__(self) -> None:
        self._lies(self.entries.layout, self.entries.layout, self.entries.dtype)

    def __repr__(self) -> str:
        return "<diagonal {} x {} matrix>".format(*self.shape)

    def __matmul__(self, x: Any) -> Any:
        if is_map(x):
            return composed(self, x)
        return (self.entries[:, None] if getattr(x, "ndim", 1) == 2 else self.entries) * x

    @property
    def T(self) -> LinearMap:
        return self

    def assembled(self) -> Any:
        own = creation.vector(self.entries, layout="split")
        return self._like(own_rows.of_diagonal(own.local, own.layout.indices(), len(own)))


def is_map(value: Any) -> bool:
    """Whether it is ours, a sparse matrix of SciPy's or a `LinearOperator`; not if an array."""
    if isinstance(value, Vector):
        return False
    sparse = sys.modules.get("scipy.sparse")
    is_sparse = sparse is not None and sparse.issparse(value) and value.ndim == 2
    return isinstance(value, LinearMap) or is_sparse or is_scipy_operator(value)


def is_scipy_operator(value: Any) -> bool:
    linalg = sys.modules.get("scipy.sparse.linalg")
    return linalg is not None and isinstance(value, linalg.LinearOperator)


def composed(left: Any, right: Any) -> LinearMap:
    """`left @ right`, of which one is ours."""
    if isinstance(left, LinearMap):
        return Composed(left, _beside(right, left, left.column_layout))
    return Composed(_beside(left, right, right.row_layout), right)


def _beside(other: Any, A: LinearMap, layout: Layout | None = None) -> LinearMap:
    """The other operand as a map of ours. If diagonal, it takes this layout."""
    if isinstance(other, LinearMap):
        return other
    if _is_number(other):
        raise OperandError("a number cannot be added to a matrix; for a shift add t * eye_array(n)")
    if layout and _is_diagonal(other, layout.size):
        return Diagonal(creation.vector(other.diagonal() * 1.0, layout=layout))
    return LinearMap.adopted(other, comm=A.comm, reproducible=A.reproducible)


def _is_diagonal(other: Any, size: int) -> bool:
    is_square = hasattr(other, "count_nonzero") and is_map(other) and other.shape == (size, size)
    return bool(is_square and other.nnz <= size and other.nnz == np.count_nonzero(other.diagonal()))


def _split_one(one: Layout, other: Layout) -> Layout:
    """Where an expression of two vectors lies."""
    return other if one.replicated and not other.replicated else one


def _check_meeting(left: LinearMap, right: LinearMap, how: str, fit: bool) -> None:
    if not fit:
        raise ShapeError(f"matrices of the shapes {left.shape} and {right.shape} cannot be {how}")
    if left.comm is not right.comm:
        raise ShapeError(f"matrices on different communicators cannot be {how}")


def _is_number(value: Any) -> bool:
    if isinstance(value, str | bytes | complex | np.complexfloating | None):
        raise OperandError(f"a matrix takes real numbers, not {value!r}")
    return not isinstance(value, list | tuple) and not getattr(value, "shape", ())


def _is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and float(value) > 0


def _axis(axis: Any, unused: Any = None) -> int | None:
    if unused is not None:
        raise UnsupportedError("a reduction of a matrix takes no out or dtype; assign its result")
    if axis not in (None, -2, -1, 0, 1):
        raise InputError(f"a matrix has the axes 0 and 1, not {axis!r}")
    return None if axis is None else int(axis) % 2
