"""Products of dense arrays. Those of a rank's parts go to BLAS."""

import functools
import math
from sys import getrefcount
from typing import Any, NamedTuple, overload

import numpy as np

from opdsl.distribution import spaces
from opdsl.distribution.spaces import Space
from opdsl.graph import operations as op
from opdsl.graph.expressions import apply, as_numbers, lying, remembered
from opdsl.graph.fusion import is_reproducible
from opdsl.graph.handles import Handle, Symbol, is_array
from opdsl.graph.nodes import Routine, sort_of
from opdsl.graph.traces import loosen, trace_for
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import OperandError, ShapeError
from opdsl.kernels.fused import forms
from opdsl.kernels.fused.forms import BOOL
from opdsl.language import reductions
from opdsl.language.basics import IN_A_CALL, call, implements, into, ndim, ours
from opdsl.language.reducing import total
from opdsl.language.views import flat, moveaxis, reshape, transpose

_SMALL = 4096  # entries, below which `dot` is quicker to call than `matmul`


@overload
def dot(x: Any, y: Any) -> float: ...
@overload
def dot(x: Any, y: Any, out: Any) -> Any: ...
def dot(x: Any, y: Any, out: Any = None) -> Any:
    """The inner product of two vectors, and else what `numpy.dot` gives."""
    if getrefcount(x) <= IN_A_CALL:
        loosen(x)
    if getrefcount(y) <= IN_A_CALL:
        loosen(y)
    if out is None and isinstance(x, Handle.array_type) and isinstance(y, Handle.array_type):
        shape = x._node.space.shape
        if len(shape) == 1 and y._node.space.shape == shape:
            return inner_product(x, y)
    if isinstance(x, Symbol) or isinstance(y, Symbol) or not (ndim(x) and ndim(y)):
        return into(out, apply(op.MULTIPLY, x, y))
    if ndim(x) > 1 and ndim(y) > 2:
        return into(out, tensordot(x, y, (-1, -2)))
    return into(out, remembered(matmul)(x, y))


def inner_product(x: Any, y: Any) -> Any:
    """Of two vectors of one length."""
    if x._node.dtype.kind in "fb" and y._node.dtype.kind in "fb":
        return total(forms.SUM, x * y, float)
    return reductions.sum(x * y)


@implements(np.matmul)
def matmul(x1: Any, x2: Any, out: Any = None) -> Any:
    """`x1 @ x2`."""
    if out is not None:
        return into(out, matmul(x1, x2))
    if hasattr(x1, "row_layout") or hasattr(x2, "row_layout"):
        return x1 @ x2 if hasattr(x1, "row_layout") else x2.__rmatmul__(x1)
    if isinstance(x1, Symbol) or isinstance(x2, Symbol) or not (ndim(x1) and ndim(x2)):
        raise ShapeError("a matrix is multiplied by an array, not by a number")
    for matrix, other, transposed in (x1, x2, False), (x2, x1, True):
        if is_array(other) and not isinstance(matrix, Handle) and ndim(matrix) == 2:
            if other.ndim == 1:
                matrix = matrix if hasattr(matrix, "shape") else as_numbers(matrix)
                return _with_theirs(matrix, other, transposed)
            if other.ndim == 2 and hasattr(matrix, "tocsr"):
                product = _with_theirs(matrix, other.T if transposed else other, transposed)
                return product.T if transposed else product
    if ndim(x1) == ndim(x2) == 1:
        if not isinstance(x1, Handle) and not isinstance(x2, Handle):
            x1 = ours(x1)
        if len(x1) != len(x2):
            raise spaces.mismatch((len(x1),), (len(x2),))
        return reductions.sum(apply(op.MULTIPLY, x1, x2))
    a, b = ours(x1, x2), ours(x2, x1)
    if a.shape[-1] != b.shape[-min(2, b.ndim)]:
        raise ShapeError(f"arrays of shape {a.shape} and shape {b.shape} cannot be multiplied")
    if a.ndim > 2 or b.ndim > 2 or is_reproducible.get():
        return _by_sums(a, b)
    return _by_blas(a, b)


@implements(np.vdot)
def vdot(a: Any, b: Any) -> Any:
    x = flat(ours(a, b))
    return matmul(apply(op.CONJUGATE, x) if x.dtype.kind == "c" else x, flat(ours(b, a)))


@implements(np.inner)
def inner(a: Any, b: Any) -> Any:
    return dot(a, b) if ndim(b) < 2 or not ndim(a) else tensordot(a, b, (-1, -1))


@implements(np.outer)
def outer(a: Any, b: Any, out: Any = None) -> Any:
    return into(out, flat(ours(a, b))[:, None] * flat(ours(b, a)))


@implements(np.tensordot)
def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    x, y = ours(a, b), ours(b, a)
    left, right = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    left, right = ([*side] if ndim(side) else [side] for side in (left, right))
    count = len(left)
    x, y = moveaxis(x, left, [*range(-count, 0)]), moveaxis(y, right, [*range(count)])
    rows, summed, columns = x.shape[: x.ndim - count], y.shape[:count], y.shape[count:]
    if x.shape[x.ndim - count :] != summed:
        raise ShapeError(f"the axes {axes} of shape {np.shape(a)} and shape {np.shape(b)} differ")
    x, y = (
        reshape(x, (math.prod(rows), math.prod(summed))),
        reshape(y, (math.prod(summed), math.prod(columns))),
    )
    return reshape(matmul(x, y), rows + columns)


def _by_sums(a: Any, b: Any) -> Any:
    """Fused, and in one order."""
    if b.ndim == 1:
        terms, axis = a * b, -1
    else:
        terms, axis = (a[:, None] * b if a.ndim == 1 else a[..., None] * b[..., None, :, :]), -2
    dtype = terms.dtype
    loosen(terms)
    return reductions.any(terms, axis) if dtype == BOOL else reductions.sum(terms, axis, dtype)


def _by_blas(a: Any, b: Any) -> Any:
    """The larger of those that are split stays where it is."""
    spaces.check_communicators(a._node.space, b._node.space)
    comm, dtype = a._node.space.comm, np.result_type(a.dtype, b.dtype)
    shape, summed = (*a.shape[:-1], *b.shape[1:]), (a.ndim - 1, 0)
    places = [spaces.replicated(comm, x.shape) for x in (a, b)]
    result, is_summed = spaces.replicated(comm, shape), False
    if split := [k for k, x in enumerate((a, b)) if not x._node.space.replicated]:
        k = max(split, key=lambda k: (a, b)[k].size)
        large = (a, b)[k]._node.space
        if is_summed := large.axis == summed[k]:
            layout = (
                large.layout
                if large.layout.is_partition
                else spaces.split(comm, (b.shape[0],)).layout
            )
            places = [
                spaces.space_of(layout, x.shape, axis)
                for x, axis in zip((a, b), summed, strict=True)
            ]
        else:
            places[k], result = large, spaces.space_of(large.layout, shape, k * (len(shape) - 1))
    multiply = np.ndarray.dot if max(a.size, b.size) < _SMALL else np.matmul
    routine = Routine(
        "matmul", multiply, (), strided=True, waits=True, adjoint=_adjoint, allreduces=is_summed
    )
    if is_summed and comm.size > 1:
        routine = Routine("matmul", _sum_over_ranks, (comm,), strided=True, adjoint=_adjoint)
    return call(
        routine,
        sort_of(result, dtype),
        lying(a, places[0], dtype),
        lying(b, places[1], dtype),
    )


def _sum_over_ranks(comm: Any, a: Array, b: Array, out: Array) -> None:
    np.matmul(a, b, out)
    comm.allreduce(out, "LOR" if out.dtype == BOOL else "SUM")


def _adjoint(position: int, slope: Any, result: Any, a: Any, b: Any) -> Any:
    if position == 0:
        return outer(slope, b) if b.ndim == 1 else matmul(slope, transpose(b))
    return outer(a, slope) if a.ndim == 1 else matmul(transpose(a), slope)


class Linear(NamedTuple):
    """The routines for the product with a constant matrix, which is their first operand.
    `function(transposed, matrix, x, out)` works on this rank's parts."""

    function: Any
    transposed: bool
    bound: Any = None  # a built-in function and its leading arguments, that does the same
    allreduces: int = 0

    def applied(self, matrix: Any, x: Any, source: Space, target: Space, dtype: Any) -> Any:
        sort, x = sort_of(target, dtype, x._node.sort.is_legacy), lying(x, source, dtype)
        if self.bound and not trace_for((x,)).captures:
            launch = functools.partial(self.bound[0], *self.bound[1])
            return call(Routine("product", launch, waits=True, allreduces=self.allreduces), sort, x)
        routine = Routine("product", self.function, (self.transposed,), adjoint=Linear(*self[:2]))
        return call(routine, sort, matrix, x)

    def __call__(self, position: int, slope: Any, result: Any, matrix: Any, x: Any) -> Any:
        back = Linear(self.function, not self.transposed)
        return back.applied(matrix, slope, result._node.space, x._node.space, x.dtype)


def check_length(shape: tuple[int, ...], length: int, transposed: bool) -> None:
    needed, other = shape if transposed else shape[::-1]
    if length != needed:
        hint = f"; did you mean {'A' if transposed else 'A.T'} @ x?" if length == other else ""
        side = "rows" if transposed else "columns"
        raise ShapeError(f"A has {needed} {side} but the vector has {length} entries{hint}")


def _with_theirs(matrix: Any, x: Any, transposed: bool) -> Any:
    """Every rank has all of a NumPy or SciPy matrix, and multiplies by it. It is not copied."""
    check_length(matrix.shape, len(x), transposed)
    if matrix.dtype.kind not in "biufc":
        raise OperandError(f"a matrix holds numbers, not {matrix.dtype}")
    comm = x._node.space.comm
    shapes = x.shape, (matrix.shape[transposed], *x.shape[1:])
    source, target = (spaces.replicated(comm, shape) for shape in shapes)
    dtype = op.supported(np.result_type(matrix.dtype, x.dtype), x._node.sort.is_legacy)
    return Linear(_multiply_theirs, transposed).applied(matrix, x, source, target, dtype)


def _multiply_theirs(transposed: bool, matrix: Any, x: Array, out: Array) -> None:
    out[:] = np.asarray((matrix.T if transposed else matrix) @ x).reshape(out.shape)
