"""A matrix whose parts lie on the ranks, and its products with vectors."""

from functools import cached_property
from typing import Any

import numpy as np

from opdsl.distribution.scattered import Scattered
from opdsl.distribution.spaces import line, space_of
from opdsl.graph.expressions import as_numbers, on_space, spread, stored
from opdsl.graph.fusion import is_reproducible
from opdsl.graph.handles import Symbol, holding
from opdsl.graph.nodes import sort_of
from opdsl.graph.traces import Plain, current, evaluated
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.counters import tally
from opdsl.kernels.errors import InputError, RangeError, ShapeError
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.kernels.products.dense import DenseBlock
from opdsl.kernels.products.reproducible_sums import Sums, Window, largest_bits
from opdsl.kernels.products.sparse import SparseBlock
from opdsl.kernels.products.tiles import SMALL_MATRIX, TiledBlock, for_products
from opdsl.kernels.runtime.launch import Bound
from opdsl.language import reductions
from opdsl.language.elementwise import isfinite
from opdsl.language.products import Linear, check_length
from opdsl.language.vectors import Vector
from opdsl.matrices.algebra import LinearMap, Transposed, composed, is_map
from opdsl.matrices.overlap_zones import Overlap
from opdsl.matrices.partitions import Plan
from opdsl.matrices.redistribute import all_gathered
from opdsl.matrices.shared_rows import HaloBlock, SharedRows
from opdsl.mpi.comm import Communicator

__all__ = ["LocalMatrix", "Matrix", "Transposed"]

LocalMatrix = DenseBlock | SparseBlock


class Matrix(LinearMap):
    """A constant matrix, dense or sparse. Make one with `od.matrix`.

    `A @ x` has the layout `A.row_layout`, and `A.T @ r` has `A.column_layout`. Operands in those
    layouts are used where they lie. Products, and all methods that read entries, are collective.
    """

    has_entries = True

    def __init__(
        self, block: LocalMatrix, plan: Plan, reproducible: bool, shared: SharedRows | None = None
    ) -> None:
        self.plan, self.partition, self.reproducible = plan, plan.name, bool(reproducible)
        self.nonzeros, self._is_sparse = (
            plan.comm.total(len(block.values)),
            isinstance(block, SparseBlock),
        )
        rows, columns = plan.layouts(self.reproducible)
        self._halo: HaloBlock | None = None
        has_halo = plan.name == "halo" and plan.comm.size > 1 and not reproducible
        if has_halo and isinstance(block, SparseBlock):
            self._halo = HaloBlock(block, shared or SharedRows(block, plan.comm), self.nonzeros)
            rows = self._halo.shared.layout
        else:
            self._block = block
            self._local: LocalMatrix | TiledBlock = for_products(block, self.nonzeros)
        self._lies(rows, columns, block.values.dtype)
        # The ranks that add up a row's sum, and a column's.
        bands = [divmod(rank, plan.grid[1]) for rank in range(self.comm.size)]
        self._across = self.comm.subgroup([row for row, _ in bands])
        self._down = self.comm.subgroup([column for _, column in bands])
        self._launches: dict[bool, Bound | None] = {}  # of the products that have settled
        self._overlap = None
        if plan.cuts is not None and isinstance(block, SparseBlock):
            self._overlap = Overlap(plan, block)

    def __repr__(self) -> str:
        kind = "sparse" if self._is_sparse else "dense"
        return f"<{kind} {self.shape[0]} x {self.shape[1]} matrix of {self.dtype} on {self.comm}>"

    @property
    def block(self) -> LocalMatrix:
        """This rank's entries: those in its columns, and in the rows of `plan.band`."""
        return self._halo.block if self._halo else self._block

    @property
    def T(self) -> Transposed:
        return Transposed(self)

    def __matmul__(self, x: Any) -> Vector:
        if not isinstance(x, Vector) and is_map(x):
            return composed(self, x)  # type: ignore[return-value]
        return self._times(x, transposed=False)

    def __rmatmul__(self, r: Any) -> Vector:
        if isinstance(r, Vector) and r.ndim == 1:
            return self._times(r, transposed=True)
        if is_map(r):
            return composed(r, self)  # type: ignore[return-value]
        if np.ndim(r) == 2:
            return self._times(np.transpose(r), transposed=True).T
        return self._times(r, transposed=True)

    def _times(self, x: Any, transposed: bool) -> Vector:
        """The product with a vector, or with the columns of an array."""
        if not self.reproducible and is_reproducible.get():
            return self._reproducible_twin._times(x, transposed)
        inner, outer = (self.column_layout, self.row_layout)[:: -1 if transposed else 1]
        if type(x) is Vector and type(trace := current.trace) is Plain and self.dtype == FLOAT64:
            sort, is_plain = x._node.sort, x._home is trace or type(x._home) is Buffer
            if is_plain and sort.dtype is FLOAT64 and sort.space is line(inner):  # the usual case
                operand, out = evaluated(x), outer.allocate(FLOAT64)
                self.product_into(operand.array, out.array, transposed)
                return holding(out, sort_of(line(outer), FLOAT64, sort.is_legacy))  # type: ignore[no-any-return]
        if isinstance(x, Symbol):
            raise ShapeError("a matrix is multiplied by a vector, not by a number")
        x = x if isinstance(x, Vector) else as_numbers(x)
        shape, dtype = x.shape, x.dtype
        if not 0 < len(shape) < 3:
            raise ShapeError(
                f"a matrix is multiplied by a vector or by columns, not by shape {shape}"
            )
        check_length(self.shape, shape[0], transposed)
        source, target = space_of(inner, shape), space_of(outer, (outer.size, *shape[1:]))
        x = x if isinstance(x, Vector) else spread(x, source, True)
        if dtype.kind == "c":
            return self._times(x.real, transposed) + 1j * self._times(x.imag, transposed)
        bound = None
        if current.trace.repeats and not shape[1:]:
            with current.trace.outside():
                bound = self.bound_product(transposed)
        product = Linear(_multiply, transposed, bound, self.allreduces_of_product(transposed))
        result: Vector = product.applied(self, x, source, target, FLOAT64)
        return (
            result
            if self.dtype == FLOAT64
            else on_space(result, target, np.result_type(self.dtype, x.dtype))
        )

    def product_into(self, x: Array, out: Array, transposed: bool) -> None:
        """out = A x or A'x, on this rank's entries and with all messages. Collective.

        Both are C-contiguous float64 and do not overlap. They are vectors, or have k columns.
        """
        if x.ndim == 1 and (bound := self._launches.get(transposed)):
            tally.allreduces += self._crosses_ranks(transposed)
            bound[0](*bound[1], x, out)
        elif x.ndim == 2 and (self.reproducible or x.shape[1] == 1):
            column = np.empty(len(out))
            for c in range(x.shape[1]):
                self.product_into(np.ascontiguousarray(x[:, c]), column, transposed)
                out[:, c] = column
        elif self._halo:
            self._halo.product_into(x, out, transposed, transposed or self.first_non_finite is None)
        else:
            (self._sum_columns if transposed else self._sum_rows)(x, out)
            is_waiting = isinstance(self._local, TiledBlock) and self._local.is_waiting(transposed)
            if x.ndim == 1 and not is_waiting and transposed not in self._launches:
                self._launches[transposed] = self.bound_product(transposed)

    def bound_product(self, transposed: bool) -> Bound | None:
        """`(launch, leading)` such that `launch(*leading, x, out)` is `product_into` for vectors,
        in one call of machine code; None if this rank needs messages or scratch. Collective.

        Ask only for a product that will be repeated: it may take a copy of the entries, at once.
        The launch counts nothing: add `allreduces_of_product` to the tally.
        """
        skip_zeros = transposed or self.first_non_finite is None
        group = self._down if transposed else self._across
        if self._halo or group.size > 1 or (self.reproducible and self._crosses_ranks(transposed)):
            return None
        if transposed:
            return None if self._zones else self._local.bound_transposed_product()
        return self._local.bound_product(skip_zeros, self.reproducible)

    def allreduces_of_product(self, transposed: bool) -> int:
        """What `product_into` adds to this rank's counter for a vector, after its first call."""
        if self._halo or not self._crosses_ranks(transposed):
            return self._zones if transposed and not self.reproducible else 0
        return 1 if not self.reproducible else 3 if self._is_sparse else 2

    def as_reproducible(self) -> "Matrix":
        """This matrix with `reproducible=True`, in the same storage where that can be."""
        return self if self.reproducible else self._reproducible_twin

    def assembled(self) -> "Matrix":
        return self

    def holding(self, block: LocalMatrix) -> "Matrix":
        """A matrix with other values in the same places."""
        return Matrix(
            block, self.plan, self.reproducible, self._halo.shared if self._halo else None
        )

    def combine_shared(self, partial: Array, axis: int, operation: str = "SUM") -> None:
        """Complete a reduction along an axis, of which each rank has done its own entries."""
        if self._crosses_ranks(transposed=axis == 0):
            (self._across if axis else self._down).allreduce(partial, operation)
        elif axis == 0 and self._overlap:
            self._overlap.add_up(partial, operation)

    def without_copies(self) -> "Matrix":
        """This matrix in the same storage, with products that never take a second copy of it."""
        if self._halo:
            return self
        lean = object.__new__(Matrix)
        vars(lean).update(vars(self), _local=self.block, _launches={})
        vars(lean).pop("_reproducible_twin", None)
        return lean

    def to_scipy(self) -> Any:
        """The whole matrix as a `scipy.sparse.csc_array`, on every rank."""
        whole = self.block if self.comm.size == 1 else self.take_columns(np.arange(self.shape[1]))
        return whole.to_scipy()

    def take_columns(self, indices: Any) -> LocalMatrix:
        """These whole columns, given in ascending order, as the same block on every rank."""
        indices = self._checked(indices)
        held, local = self._held(indices)
        part: Any = self.block.take(local)
        shape, top = (self.shape[0], len(indices)), self.plan.band(self.comm.rank).start
        return all_gathered(self.comm, part, held, shape, top)  # type: ignore[no-any-return]

    def gram(self, indices: Any) -> Array:
        """The inner products of these columns, on every rank. No rank gets another's rows."""
        indices = self._checked(indices)
        held, local = self._held(indices)
        if self._across.size == 1:
            total = self.block.gram(local)
        else:
            part: Any = self.block.take(local)
            band = all_gathered(self._across, part, held, (part.shape[0], len(indices)))
            total = band.gram(np.arange(len(indices)))
        self._down.allreduce(total)
        return total

    def column_squares(self) -> Vector:
        """The squared norm of each column."""
        return +self._column_squares

    @cached_property
    def first_non_finite(self) -> tuple[int, int, float] | None:
        """The row, column and value of the first NaN or infinity. Collective when first asked."""
        if reductions.all(isfinite(self._column_squares)):
            return None
        own = []
        if len(bad := np.flatnonzero(~np.isfinite(self.block.values))):
            row, column = self.block.place_of(int(bad[0]))
            row, column = self.plan.band(self.comm.rank)[row], self.column_layout.indices()[column]
            own.append((int(column), int(row), float(self.block.values[bad[0]])))
        found = self.comm.combine(own, lambda some, others: sorted(some + others)[:1])
        return (found[0][1], found[0][0], found[0][2]) if found else None

    @cached_property
    def _column_squares(self) -> Vector:
        result = self.column_layout.allocate(FLOAT64)
        self._sum_columns(None, result.array)
        return stored(result, self.column_layout)  # type: ignore[no-any-return]

    @cached_property
    def _reproducible_twin(self) -> "Matrix":
        if self.plan.follows_ranks:
            return LinearMap.adopted(self, reproducible=True)  # type: ignore[return-value]
        twin = Matrix(self.block, self.plan, reproducible=True)
        twin._local = twin._local if self._halo else self._local
        return twin

    def _own_rows(self) -> Any:
        return self._kept_rows if self.nonzeros <= SMALL_MATRIX else super()._own_rows()

    @cached_property
    def _kept_rows(self) -> Any:
        """So that a loop may choose a few rows at the cost of those."""
        return super()._own_rows()

    @property
    def _zones(self) -> int:
        return len(self._overlap.zones) if self._overlap else 0

    def _crosses_ranks(self, transposed: bool) -> bool:
        """Whether the product's sums would, given enough ranks."""
        return not (self.plan.rows if transposed else self.plan.columns).replicated

    def _sum_rows(self, x: Array, out: Array) -> None:
        crosses, skip_zeros = self._crosses_ranks(False), self.first_non_finite is None
        if crosses and self.reproducible:
            _combine(self._binned_row_sums(x, skip_zeros), self._across, out)
            return
        if x.ndim == 2:
            self._local.multiply_several(x, out, transposed=False)
        else:
            self._local.multiply(x, out, skip_zeros, in_order=self.reproducible)
        if crosses:
            self._across.allreduce(out)

    def _sum_columns(self, r: Array | None, out: Array) -> None:
        """A'r, or without r the squared norms of the columns."""
        crosses = self._crosses_ranks(True)
        if crosses and self.reproducible:
            _combine(self._binned_column_sums(r), self._down, out)
            return
        if r is None:
            self.block.column_squares(out)
        elif r.ndim == 2:
            self._local.multiply_several(r, out, transposed=True)
        else:
            self._local.multiply_transposed(r, out)
        if crosses:
            self._down.allreduce(out)
        else:
            self._complete_zones(r, out)

    def _binned_row_sums(self, x: Array, skip_zeros: bool) -> Sums:
        if isinstance(self.block, DenseBlock):
            return self.block.row_sums(x, self.plan.columns.block, skip_zeros)
        bound = self._largest_entry * _largest(x, self._across)
        return self.block.row_sums(x, Window.below(bound, self.shape[1]), skip_zeros)

    def _binned_column_sums(self, r: Array | None) -> Sums:
        if isinstance(self.block, DenseBlock):
            return self.block.column_sums(r, self.plan.rows.block)
        factor = self._largest_entry if r is None else _largest(r, self._down)
        return self.block.column_sums(r, Window.below(self._largest_entry * factor, self.shape[0]))

    @cached_property
    def _largest_entry(self) -> float:
        return _largest(self.block.values, self.comm)

    def _complete_zones(self, r: Array | None, sums: Array) -> None:
        if not (self._overlap and self._overlap.zones):
            return
        if self.reproducible:
            whole = np.empty(len(self._overlap.zones))
            _sum_columns(self._overlap.whole_columns, r, whole)
            sums[self._overlap.columns] = whole
        else:
            self._overlap.add_up(sums)

    def _checked(self, indices: Any) -> Array:
        given = np.asarray(indices)
        if given.ndim != 1 or (len(given) and given.dtype.kind not in "iu"):
            raise InputError("columns are chosen by a sequence of integers")
        if (given[1:] < given[:-1]).any():
            raise InputError("the chosen columns must be in ascending order")
        for index in (*given[:1], *given[-1:]):
            if not 0 <= index < self.shape[1]:
                raise RangeError(f"column {index} is outside a matrix of {self.shape[1]} columns")
        return np.ascontiguousarray(given, np.int64)

    def _held(self, indices: Array) -> tuple[slice | Array, Array]:
        """Which of these columns this rank has entries of, and their numbers in its block."""
        own = self.plan.columns.selection(self.comm.rank)
        if isinstance(own, slice):
            held = slice(*np.searchsorted(indices, [own.start, own.stop]))
            return held, indices[held] - own.start
        assert isinstance(self.plan.columns, Scattered)
        found = np.flatnonzero(self.plan.columns.owners[indices] == self.comm.rank)
        return found, np.searchsorted(own, indices[found])


def _multiply(transposed: bool, A: Matrix, x: Array, out: Array) -> None:
    A.product_into(x, out, transposed)


def _sum_columns(block: LocalMatrix, r: Array | None, out: Array) -> None:
    if r is None:
        block.column_squares(out)
    else:
        block.multiply_transposed(r, out)


def _largest(array: Array, comm: Communicator) -> float:
    bits = np.array([largest_bits(array)])
    comm.allreduce(bits, "MAX")
    return float(bits.view(FLOAT64)[0])


def _combine(sums: Sums, comm: Communicator, out: Array) -> None:
    scales = sums.scales()
    comm.allreduce(scales, "MIN")
    digits = sums.digits(scales)
    comm.allreduce(digits)
    sums.round_into(out, scales, digits)


def _as_type(x: Vector, dtype: np.dtype[Any]) -> Vector:
    return x if x.dtype == dtype else x.astype(dtype)
