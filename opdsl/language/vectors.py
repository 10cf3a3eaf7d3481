"""The vector as its user sees it: operators, indexing, and ways to get at the entries."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from opdsl.distribution import layouts
from opdsl.distribution.layouts import Layout
from opdsl.distribution.redistribute import transfer
from opdsl.graph import operations as op
from opdsl.graph import writes
from opdsl.graph.expressions import (
    NUMBER,
    STORED,
    Term,
    Traced,
    apply,
    entries,
    evaluated,
    first_traced,
    snapshot,
    stored,
)
from opdsl.graph.fusion import Operands, run_waiting_loops, start_and_step
from opdsl.graph.pending import known
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError, OperandError, RangeError, UnsupportedError
from opdsl.kernels.fused import forms
from opdsl.kernels.fused.forms import BOOL, form_of

Operator = Callable[["Vector", Any], "Vector"]
_ALL = slice(None)
_apply: Callable[..., "Vector"] = apply  # given a vector, it gives one


def _operator(operation: op.Elementwise) -> Operator:
    """`apply`, with its first case written out once more: it halves the cost of an operator."""
    seen = operation.small_forms.get

    def method(self: "Vector", other: Any) -> "Vector":
        if type(other) is Vector and other._layout is self._layout:
            form, operands = seen((self._form, other._form)), other._operands
        elif type(other) is float:
            form, operands = seen((self._form, NUMBER)), (other,)
        else:
            form = None
        if form is None:
            return _apply(operation, self, other)
        result = Vector()
        result._form = form
        result._operands = self._operands + operands
        result._layout = self._layout
        return result

    return method


def _reflected(operation: op.Elementwise) -> Operator:
    seen = operation.small_forms.get

    def method(self: "Vector", other: Any) -> "Vector":
        if type(other) is not float or (form := seen((NUMBER, self._form))) is None:
            return _apply(operation, other, self)
        result = Vector()
        result._form = form
        result._operands = (other,) + self._operands  # noqa: RUF005  (faster than unpacking)
        result._layout = self._layout
        return result

    return method


def _arithmetic(operation: op.Elementwise) -> tuple[Operator, Operator, Operator]:
    forward = _operator(operation)
    return forward, _reflected(operation), _in_place(forward)


def _in_place(forward: Operator) -> Operator:
    def method(self: "Vector", other: Any) -> "Vector":
        value = forward(self, other)
        if self._form.dtype == BOOL != value.dtype:
            raise OperandError(f"a mask cannot hold the {value.dtype} result of this operator")
        self._assign(value, True)
        return self

    return method


def _unary(operation: op.Elementwise) -> Callable[["Vector"], "Vector"]:
    return lambda self: apply(operation, self)


def power(base: Any, exponent: Any) -> Any:
    """base ** exponent."""
    if isinstance(base, Term) and base._form.dtype != BOOL:
        exponent = known(exponent)
        if type(exponent) in (int, float) and exponent in op.POWERS:
            return apply(op.POWERS[exponent], base)
    return apply(op.POWER, base, exponent)


class Vector(Term):
    """A vector, or an expression that is computed when it is assigned, reduced or looked at.

    The two are used alike, and the value is always the one that NumPy would give.
    Make one with `od.vector`.
    """

    __slots__ = ()

    __add__, __radd__, __iadd__ = _arithmetic(op.ADD)
    __sub__, __rsub__, __isub__ = _arithmetic(op.SUBTRACT)
    __mul__, __rmul__, __imul__ = _arithmetic(op.MULTIPLY)
    __truediv__, __rtruediv__, __itruediv__ = _arithmetic(op.DIVIDE)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _arithmetic(op.FLOOR_DIVIDE)
    __mod__, __rmod__, __imod__ = _arithmetic(op.REMAINDER)
    __and__, __rand__, __iand__ = _arithmetic(op.AND)
    __or__, __ror__, __ior__ = _arithmetic(op.OR)
    __xor__, __rxor__, __ixor__ = _arithmetic(op.XOR)
    __rpow__, __ipow__ = _reflected(op.POWER), _in_place(power)
    __lt__, __le__ = _operator(op.LESS), _operator(op.LESS_EQUAL)
    __gt__, __ge__ = _operator(op.GREATER), _operator(op.GREATER_EQUAL)
    __eq__, __ne__ = _operator(op.EQUAL), _operator(op.NOT_EQUAL)  # type: ignore[assignment]
    __neg__, __pos__ = _unary(op.NEGATIVE), _unary(op.POSITIVE)
    __abs__, __invert__ = _unary(op.ABSOLUTE), _unary(op.INVERT)
    _assign = writes.assign

    def __pow__(self, exponent: Any) -> "Vector":
        result: Vector = power(self, exponent)
        return result

    @property
    def layout(self) -> Layout:
        return self._layout

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._form.dtype

    @property
    def shape(self) -> tuple[int]:
        return (self._layout.size,)

    @property
    def size(self) -> int:
        return self._layout.size

    @property
    def ndim(self) -> int:
        return 1

    @property
    def local(self) -> Array:
        """This rank's part, not copied. It may be written, until the vector is next used."""
        return writes.exclusive(self).array

    def gather(self) -> Array:
        """The whole vector as a new NumPy array, on every rank. Collective."""
        layout = self._layout
        if layout.is_whole:
            return entries(self).copy()
        whole = np.empty(layout.size, self.dtype)
        transfer(entries(self), layout, whole, layouts.replicated(layout.comm, layout.size))
        return whole

    def copy(self) -> "Vector":
        """A new vector with this value, computed now."""
        return self.astype(self.dtype)

    def astype(self, dtype: Any) -> "Vector":
        result: Vector = apply(op.CASTS[checked_dtype(dtype)], self)
        evaluated(result)
        return result

    def __len__(self) -> int:
        return self._layout.size

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice) or key is ...:
            return self._view(self._range(key))
        index, layout = self._index(key), self._layout
        value = entries(self)[layout.position(index)].item() if layout.holds(index) else None
        if layout.is_whole:
            return value
        return layout.comm.broadcast(value, layout.owner(index))

    def __setitem__(self, key: Any, value: Any) -> None:
        if type(key) is slice and key == _ALL:
            self._assign(value)
        elif isinstance(key, slice) or key is ...:
            self._view(self._range(key))._assign(value)
        elif (traced := first_traced((key, value))) is not None:
            traced._take_over(writes.assign, self, key, value)
        elif _is_mask(key) and np.ndim(known(value)) == 0:
            self._assign(apply(op.WHERE, key, value, self), True)
        else:
            index, number = self._index(key), checked_number(value)
            if self._layout.holds(index):
                self.local[self._layout.position(index)] = number

    def __iter__(self) -> Iterator[Any]:
        values: list[Any] = self.gather().tolist()
        return iter(values)

    def __bool__(self) -> bool:
        raise InputError(
            "a vector has no truth value; use od.any(...) or od.all(...), and & | ~ for masks"
        )

    def __repr__(self) -> str:
        """Never communicates, so one rank may call it alone."""
        layout = self._layout
        if layout.is_whole:
            shown = np.array2string(entries(snapshot(self)), separator=", ", prefix="vector(")
            return f"vector({shown}{', dtype=float32' * (self.dtype == forms.FLOAT32)})"
        return (
            f"<vector of {layout.size} {self.dtype} on {layout.comm}, {layout.local_size} here; "
            ".gather() gives the entries>"
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise InputError("a vector becomes an array only as a copy; .local is not one")
        return np.asarray(self.gather(), dtype)

    def __copy__(self) -> "Vector":
        return self.copy()

    def __deepcopy__(self, _: Any) -> "Vector":
        return self.copy()

    def __reduce__(self) -> Any:
        from opdsl.language.creation import vector

        if self._layout.comm.size > 1:
            raise UnsupportedError("a vector on several ranks cannot be pickled; use x.gather()")
        return vector, (self.gather(),)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return numpy_protocol.call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return numpy_protocol.call_function(function, arguments, options)

    def __matmul__(self, other: Any) -> Any:
        return numpy_protocol.matmul(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return numpy_protocol.matmul(other, self)

    def dot(self, other: Any) -> Any:
        return self @ other

    def sum(self) -> float:
        return reductions.sum(self)

    def min(self) -> float:
        return reductions.min(self)

    def max(self) -> float:
        return reductions.max(self)

    def any(self) -> bool:
        return reductions.any(self)

    def all(self) -> bool:
        return reductions.all(self)

    def _view(self, chosen: range) -> "Vector":
        evaluated(self)
        return View.of(self, chosen)

    def _range(self, key: Any) -> range:
        try:
            return range(self._layout.size)[_ALL if key is ... else key]
        except TypeError:
            raise OperandError(f"the bounds of a slice must be integers: {key}") from None
        except ValueError:
            raise InputError("the step of a slice cannot be 0") from None

    def _index(self, key: Any) -> int:
        try:
            index, size = operator.index(key), self._layout.size
        except TypeError:
            raise OperandError(
                f"a vector is indexed by an integer or a slice, not by {type(key).__name__}; "
                "for a mask use od.where(mask, a, b), or index x.gather()"
            ) from None
        if not -size <= index < size:
            raise RangeError(f"index {index} is outside a vector of {size} entries")
        return index % size


class View(Vector):
    """A slice. It refers to the vector, not to its storage, and so follows it when that moves."""

    __slots__ = ("_base", "_chosen", "_place")
    _base: Vector
    _chosen: range
    _place: tuple[int, ...]

    @staticmethod
    def of(base: Vector, chosen: range) -> "View":
        if len(chosen) < 2:
            chosen = range(chosen.start, chosen.start + len(chosen))
        if chosen.step != 1 and not base._layout.is_regular(chosen):
            return _IrregularView(base, chosen)
        view = View()
        view._base, view._chosen = base, chosen
        view._layout, offset = base._layout.sliced(chosen)
        view._place = (offset,) if chosen.step == 1 else (offset, chosen.step)
        view._form = form_of(forms.WINDOW if chosen.step == 1 else forms.STRIDED, base.dtype)
        return view

    @property
    def _operands(self) -> Operands:  # type: ignore[override]
        return self._base._operands + self._place

    @property
    def local(self) -> Array:
        start, step = start_and_step(self._place)
        return self._base.local[start::step][: self._layout.local_size]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice) or key is ...:
            return self._view(self._range(key))
        return self._base[self._chosen[self._index(key)]]

    def _assign(self, value: Any, disposable: bool = False) -> None:
        if isinstance(value, Traced):
            value._take_over(writes.assign, self, ..., value)
        else:
            writes.assign_slice(
                self._base, self._form, self._place, self._layout, value, disposable
            )

    def _view(self, chosen: range) -> Vector:
        start, step = self._chosen.start, self._chosen.step
        within = range(start + step * chosen.start, start + step * chosen.stop, step * chosen.step)
        return View.of(self._base, within)


class _IrregularView(View):
    """A slice whose entries are not evenly spaced in a rank's part, so loops work on a copy."""

    __slots__ = ("_positions",)

    def __init__(self, base: Vector, chosen: range) -> None:
        self._base, self._chosen, self._form = base, chosen, STORED[base.dtype]
        self._layout, _ = base._layout.sliced(chosen)
        self._positions = base._layout.positions(chosen)

    @property
    def _operands(self) -> Operands:  # type: ignore[override]
        (whole,), copy = self._base._operands, self._layout.allocate(self.dtype)
        run_waiting_loops()
        whole.array.take(self._positions, out=copy.array)
        return (copy,)

    @property
    def local(self) -> Array:
        """A copy, which cannot be written."""
        part = entries(self).copy()
        part.flags.writeable = False
        return part

    def _assign(self, value: Any, disposable: bool = False) -> None:
        if isinstance(value, Traced):
            value._take_over(writes.assign, self, ..., value)
        else:
            new = stored(self._layout.allocate(self.dtype), self._layout)
            new._assign(value, disposable)
            self._base.local[self._positions] = entries(new)


Term._result_type = Vector


def checked_dtype(dtype: Any) -> np.dtype[Any]:
    try:
        return STORED[np.dtype(dtype)].dtype
    except (TypeError, KeyError):
        raise OperandError(f"a vector holds float64, float32 or bool, not {dtype!r}") from None


def _is_mask(key: Any) -> bool:
    return isinstance(key, Vector | np.ndarray) and key.dtype == BOOL and key.ndim == 1


def checked_number(value: Any) -> float:
    if isinstance(value, str) or np.ndim(value := known(value)) or not np.isrealobj(value):
        raise OperandError(f"one entry takes a real number, not {type(value).__name__}")
    try:
        return float(value)
    except TypeError:
        raise OperandError(f"one entry takes a real number, not {value!r}") from None


# Last, since they build on this module; its methods use them only when called.
from opdsl.language import numpy_protocol, reductions  # noqa: E402
