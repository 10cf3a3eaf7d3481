"""The array as its user sees it: operators, indexing, and ways to get at the entries."""

import opcode
import operator
import sys
from collections.abc import Callable, Iterator
from sys import getrefcount
from types import FrameType
from typing import Any

import numpy as np

from opdsl.distribution import spaces
from opdsl.distribution.layouts import Layout
from opdsl.graph import operations as op
from opdsl.graph import shortcuts, writes
from opdsl.graph.expressions import (
    apply,
    entries,
    placed,
    power,
    record,
    remembered,
    snapshot,
    spread,
)
from opdsl.graph.handles import Handle, base_of, view_along
from opdsl.graph.traces import Plain, exclusive, local_part, loosen, trace_for
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError, OperandError, UnsupportedError
from opdsl.kernels.fused.forms import COMPLEX, DType
from opdsl.language import dispatch, indexing, products, views
from opdsl.language.basics import (
    FROM_NUMPY,
    IN_AN_OPERATOR,
    OURS,
    checked_dtype,
    into,
    note_gather,
    whole,
)
from opdsl.language.methods import (
    Shortcut,
    arithmetic,
    binary,
    defers,
    in_place,
    numpys,
    reflected,
    unary,
)
from opdsl.mpi.comm import world

_ALL = slice(None)


class Vector(Handle):
    """An array of any shape, or an expression that is computed when its value is needed.

    The two are used alike, and the value is always the one that NumPy would give. Make one with
    `od.array` or `od.vector`.
    """

    __slots__ = ()

    __add__, __radd__, __iadd__ = arithmetic("add", op.ADD)
    __sub__, __rsub__, __isub__ = arithmetic("sub", op.SUBTRACT)
    __mul__, __rmul__, __imul__ = arithmetic("mul", op.MULTIPLY)
    __truediv__, __rtruediv__, __itruediv__ = arithmetic("truediv", op.DIVIDE)
    __floordiv__, __rfloordiv__, __ifloordiv__ = arithmetic("floordiv", op.FLOOR_DIVIDE)
    __mod__, __rmod__, __imod__ = arithmetic("mod", op.REMAINDER)
    __and__, __rand__, __iand__ = arithmetic("and_", op.AND)
    __or__, __ror__, __ior__ = arithmetic("or_", op.OR)
    __xor__, __rxor__, __ixor__ = arithmetic("xor", op.XOR)
    __lshift__, __rlshift__, __ilshift__ = arithmetic("lshift", op.for_ufunc(np.left_shift))
    __rshift__, __rrshift__, __irshift__ = arithmetic("rshift", op.for_ufunc(np.right_shift))
    __rpow__, __ipow__ = reflected(op.POWER), in_place(operator.pow)
    __lt__, __le__ = binary(op.LESS), binary(op.LESS_EQUAL)
    __gt__, __ge__ = binary(op.GREATER), binary(op.GREATER_EQUAL)
    __eq__, __ne__ = binary(op.EQUAL), binary(op.NOT_EQUAL)  # type: ignore[assignment]
    __neg__, __pos__ = unary(op.NEGATIVE), unary(op.POSITIVE)
    __abs__, __invert__ = unary(op.ABSOLUTE), unary(op.INVERT)

    sum, prod, mean, var, std = map(numpys, (np.sum, np.prod, np.mean, np.var, np.std))
    min, max, argmin, argmax = map(numpys, (np.min, np.max, np.argmin, np.argmax))
    any, all, trace, round = map(numpys, (np.any, np.all, np.trace, np.round))
    cumsum, cumprod, argsort = map(numpys, (np.cumsum, np.cumprod, np.argsort))
    argpartition, searchsorted = map(numpys, (np.argpartition, np.searchsorted))
    clip, take, put, nonzero, repeat = map(
        numpys, (np.clip, np.take, np.put, np.nonzero, np.repeat)
    )
    ravel, squeeze, swapaxes, diagonal = map(
        numpys, (np.ravel, np.squeeze, np.swapaxes, np.diagonal)
    )

    def __pow__(self, exponent: Any) -> "Vector":
        return power(self, exponent)  # type: ignore[no-any-return]

    def __divmod__(self, other: Any) -> tuple["Vector", "Vector"]:
        return self // other, self % other

    def __rdivmod__(self, other: Any) -> tuple["Vector", "Vector"]:
        return other // self, other % self

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, Vector):
            return NotImplemented if defers(other) else dispatch.matmul(self, other)
        shape = self._node.space.shape
        if len(shape) != 1 or other._node.space.shape != shape:
            return remembered(products.matmul)(self, other)
        if getrefcount(self) <= IN_AN_OPERATOR:
            loosen(self)
        if getrefcount(other) <= IN_AN_OPERATOR:
            loosen(other)
        return products.inner_product(self, other)

    def __imatmul__(self, other: Any) -> Any:
        product = self @ other
        if np.shape(product) != self.shape:  # released programs rebind the name
            return product
        return into(self, product)

    def __rmatmul__(self, other: Any) -> Any:
        return dispatch.matmul(other, self)

    @property
    def layout(self) -> Layout:
        """How the array is dealt along its `split` axis."""
        layout: Layout = self._node.space.layout
        return layout

    @property
    def split(self) -> int | None:
        """The axis along which the ranks share the array; None if each has all of it."""
        space = self._node.space
        return None if space.replicated else int(space.axis)

    @property
    def dtype(self) -> DType:
        return self._node.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        shape: tuple[int, ...] = self._node.space.shape
        return shape

    @property
    def size(self) -> int:
        size: int = self._node.space.size
        return size

    @property
    def ndim(self) -> int:
        return len(self._node.space.shape)

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    @property
    def nbytes(self) -> int:
        return self.size * self.itemsize

    @property
    def T(self) -> "Vector":
        if (path := self._path or self._node.sort.whole) and (child := path.children.get("T")):
            return view_along(self, child)  # type: ignore[no-any-return]
        return views.transpose(self)  # type: ignore[no-any-return]

    @property
    def mT(self) -> "Vector":
        return views.swapaxes(self, -1, -2)  # type: ignore[no-any-return]

    @property
    def real(self) -> "Vector":
        return views.read_only(apply(op.REAL, self)) if self.dtype == COMPLEX else self

    @real.setter
    def real(self, value: Any) -> None:
        self[...] = apply(op.COMPLEX_OF, value, self.imag) if self.dtype == COMPLEX else value

    @property
    def imag(self) -> "Vector":
        part: Vector = apply(op.IMAGINARY, self)
        return views.read_only(part)

    @imag.setter
    def imag(self, value: Any) -> None:
        self[...] = apply(op.COMPLEX_OF, self.real, value)

    @property
    def flat(self) -> indexing.Flat:
        return indexing.Flat(self)

    @flat.setter
    def flat(self, value: Any) -> None:
        self.flat[:] = value

    @property
    def local(self) -> Array:
        """This rank's part, not copied. It may be written, until the array is next used."""
        buffer, shape = exclusive(self, ".local"), self._node.space.local_shape
        return buffer.array if len(shape) == 1 else buffer.array.reshape(shape)

    def gather(self) -> Array:
        """The whole array as a new NumPy array, on every rank. Collective."""
        return whole(self, ".gather()")

    def tobytes(self) -> bytes:
        return whole(self, ".tobytes()").tobytes()

    def view(self) -> "Vector":
        everything: Vector = self[...]
        return everything

    def compress(self, condition: Any, axis: Any = None) -> Any:
        return OURS[np.compress](condition, self, axis)

    def tolist(self) -> Any:
        return whole(self, ".tolist()").tolist()

    def item(self, *index: Any) -> Any:
        if not index and self.size != 1:
            raise InputError(f"an array of shape {self.shape} is no single number")
        entry = self[index] if index[1:] else views.flat(self)[index[0] if index else 0]
        return entry.item() if hasattr(entry, "item") else entry

    def copy(self, order: str = "C") -> "Vector":
        """A new array with this value, computed now. They share storage until one is written."""
        return self.astype(self.dtype)

    def astype(self, dtype: Any, order: str = "K", *, copy: bool = True) -> "Vector":
        sort = self._node.sort
        if not copy and dtype == sort.dtype:
            return self
        result: Vector = placed(self, sort.on(sort.space, checked_dtype(dtype)))
        if type(result._home) is Plain:
            result._home.rebind(result, result._node)
        return result

    def dot(self, other: Any) -> Any:
        return (
            OURS[np.dot](self, other)
            if np.ndim(other) < 2 or not self._node.sort.is_legacy
            else self @ other
        )

    def conj(self) -> "Vector":
        return apply(op.CONJUGATE, self) if self.dtype == COMPLEX else self

    conjugate = conj

    def reshape(self, *shape: Any, order: str = "C") -> "Vector":
        return views.reshape(self, shape[0] if len(shape) == 1 else shape, order)  # type: ignore[no-any-return]

    def transpose(self, *axes: Any) -> "Vector":
        is_one = len(axes) == 1 and not isinstance(axes[0], int)
        return views.transpose(self, axes[0] if is_one else axes or None)  # type: ignore[no-any-return]

    def flatten(self, order: str = "C") -> "Vector":
        return snapshot(views.ravel(self, order))  # type: ignore[no-any-return]

    def fill(self, value: Any) -> None:
        writes.assign(self, value)

    def sort(self, axis: int = -1, kind: Any = None) -> None:
        writes.assign(self, OURS[np.sort](self, axis))

    def partition(self, kth: Any, axis: int = -1) -> None:
        writes.assign(self, OURS[np.partition](self, kth, axis))

    def __len__(self) -> int:
        if not (shape := self._node.space.shape):
            raise OperandError("an array of no dimensions has no length")
        return shape[0]  # type: ignore[no-any-return]

    __getitem__: Callable[["Vector", Any], Any] = Shortcut(lambda: shortcuts.viewer(indexing.get))  # type: ignore[assignment]

    def __setitem__(self, key: Any, value: Any) -> None:
        is_temporary = getrefcount(value) <= IN_AN_OPERATOR
        if (type(key) is slice and key == _ALL and self._node.space.shape) or key is ...:
            writes.assign(self, value, is_temporary)
        elif (path := self._path or self._node.sort.whole) and (
            child := path.children.get(shortcuts.namer()(key))
        ):
            base = self._base if self._path else self
            if type(value) is not View or value._path is not child or value._base is not base:
                writes.assign_along(base, child, value, is_temporary)
        else:
            indexing.put(self, key, value, is_temporary)

    def __iter__(self) -> Iterator[Any]:
        if self.ndim != 1 or (trace_for((self,)).captures and not self._node.sort.is_legacy):
            return map(self.__getitem__, range(len(self)))  # type: ignore[arg-type]
        array = whole(self, "iterating")
        return iter(array.tolist() if self._node.sort.is_legacy else array)

    def __contains__(self, value: Any) -> bool:
        return bool((self == value).any())

    def __bool__(self) -> bool:
        if self.size == 1 and not self._node.sort.is_legacy:
            return bool(self.item())
        raise InputError(
            "a vector has no truth value; use od.any(...) or od.all(...), and & | ~ for masks"
        )

    def __float__(self) -> float:
        return float(self._number())

    def __int__(self) -> int:
        return int(self._number())

    def __complex__(self) -> complex:
        return complex(self._number())

    def __index__(self) -> int:
        return operator.index(self._number())

    def _number(self) -> Any:
        if self.ndim:
            raise OperandError(f"an array of shape {self.shape} is no single number")
        return self[()]

    def __format__(self, specification: str) -> str:
        return format(str(self) if self.ndim else self._number(), specification)

    def __repr__(self) -> str:
        """Never communicates, so one rank may call it alone."""
        sort, path, trace = self._node.sort, self._path, trace_for((self,))
        name = "vector" if sort.is_legacy else "array"
        size = f"{self.size}" if self.ndim == 1 else f"shape {self.shape},"
        if type(trace) is not Plain or base_of(self)._home.__class__.__name__ == "Tape":
            return f"<traced {name} of {size} {self.dtype}>"
        if sort.space.is_whole and (not path or path.is_local):
            shown = np.array2string(local_part(self), separator=", ", prefix=name + "(")
            return f"{name}({shown}{f', dtype={self.dtype}' * (self.itemsize == 4)})"
        return (
            f"<{name} of {size} {self.dtype} on {sort.space.comm}, {sort.space.local_size} here; "
            ".gather() gives the entries>"
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise InputError("our array becomes NumPy's only as a copy; .local is not one")
        caller = sys._getframe(1)
        # SciPy hands `A @ x` over to x only if NumPy makes an opaque object of it.
        if caller.f_code.co_name == "_matmul_dispatch" and trace_for((self,)).captures:
            return np.empty((), object)
        array = whole(self, "converting to an array")
        if not self._node.sort.is_legacy and not _asks_for_it(caller):
            note_gather("passing it to NumPy or SciPy", self._node.space)
        return np.asarray(array, dtype)

    def __copy__(self) -> "Vector":
        return self.copy()

    def __deepcopy__(self, _: Any) -> "Vector":
        return self.copy()

    def __reduce__(self) -> Any:
        if self._node.space.comm.size > 1:
            raise UnsupportedError("an array on several ranks cannot be pickled; use x.gather()")
        return unpickled, (1, self.gather(), self.split, self._node.sort.is_legacy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if (
            not options
            and method == "__call__"
            and (operation := dispatch.FUSED.get(ufunc))
            and all(isinstance(x, _SIMPLE) for x in inputs)
        ):
            return record[operation](*inputs)
        return dispatch.call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        for x in arguments:
            if getrefcount(x) <= FROM_NUMPY:
                loosen(x)
        return dispatch.call_function(function, arguments, options, not self._node.sort.is_legacy)


class View(Vector):
    """Some entries of an array, or all of them in another arrangement."""

    __slots__ = ("_base", "_path")
    _home = None

    _node = property(operator.attrgetter("_path.sort.node"))

    @property
    def local(self) -> Array:
        """Where this rank's entries are not evenly spaced, a copy that cannot be written."""
        path = self._path
        if path.is_local and (path.window or not path.steps):
            exclusive(self._base, ".local")
            return local_part(self, strided=True) if path.steps else self._base.local
        if path.is_local and len(path.steps) == 1:
            return self._base.local.reshape(self._node.space.local_shape)  # type: ignore[no-any-return]
        part = entries(self).copy()
        part.flags.writeable = False
        return part


class _ReadOnly(Vector):
    __slots__ = ()
    is_read_only = True


Handle.array_type, Handle.view_type, Handle.read_only_type = Vector, View, _ReadOnly
_SIMPLE = Vector, float, int


def _asks_for_it(frame: FrameType) -> bool:
    """A call such as `np.asarray(x)` does. `array[x]`, `array[:] = x` and SciPy's code do not."""
    step = opcode.opname[frame.f_code.co_code[frame.f_lasti]]
    return not step.startswith(("BINARY", "STORE")) and not frame.f_globals.get(
        "__name__", ""
    ).startswith("scipy.")


def unpickled(version: int, data: Array, split: int | None, is_legacy: bool) -> Any:
    """Pickles name this function, and carry the version of their arguments."""
    if version != 1:
        raise UnsupportedError(f"this array was pickled by a later opdsl, in format {version}")
    comm = world()
    space = (
        spaces.replicated(comm, data.shape)
        if split is None
        else spaces.split(comm, data.shape, split)
    )
    return spread(data, space, is_legacy)
