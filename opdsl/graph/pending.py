"""The numbers that reductions give: a count, and any inside `fuse()`."""

import math
import numbers
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.distribution.spaces import Space
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError
from opdsl.kernels.fused import exact_sums, forms

_UNKNOWN: Any = object()


def _counting(name: str) -> Any:
    def method(self: "Count", *other: Any) -> Any:
        result = getattr(float, name)(self, *other)
        return Count(result) if all(isinstance(x, int | Count) for x in other) else result

    return method


class Count(float):
    """A float that also works as an index, and is an integer beside an array."""

    __slots__ = ()
    __add__, __radd__, __sub__, __rsub__ = map(
        _counting, ("__add__", "__radd__", "__sub__", "__rsub__")
    )
    __mul__, __rmul__, __neg__ = map(_counting, ("__mul__", "__rmul__", "__neg__"))
    __floordiv__, __mod__ = map(_counting, ("__floordiv__", "__mod__"))

    def __index__(self) -> int:
        return int(self)

    def __reduce__(self) -> Any:
        return float, (float(self),)


def _arithmetic(function: Callable[..., Any]) -> tuple[Any, Any]:
    def forward(self: "Pending", other: Any) -> Any:
        if isinstance(other, numbers.Real | np.bool_):
            return when_known(function, self, other)
        return function(self.value, other)

    def reflected(self: "Pending", other: Any) -> Any:
        if isinstance(other, numbers.Real | np.bool_):
            return when_known(function, other, self)
        return function(other, self.value)

    return forward, reflected


def _on_value(function: Any) -> Any:
    return lambda self, *arguments: function(self.value, *map(known, arguments))


class Pending:
    """A number not yet computed. Arithmetic on it waits too; any other use finishes it."""

    __slots__ = ("_arguments", "_function", "_value")

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...] = ()) -> None:
        self._function, self._arguments = function, arguments
        self._value: Any = _UNKNOWN

    def settle(self, value: Any) -> None:
        self._value, self._function, self._arguments = value, float, ()

    @property
    def value(self) -> Any:
        waiting = [self]  # no recursion: a running sum may be thousands deep
        while self._value is _UNKNOWN:
            number = waiting[-1]
            if needed := [a for a in number._arguments if _is_unknown(a)]:
                waiting.extend(needed)
                continue
            if number._value is _UNKNOWN:
                value = number._function(*map(known, number._arguments))
                if number._arguments:
                    number.settle(value)
                elif number._value is _UNKNOWN:  # a reduction is settled by its batch
                    raise InputError("this number was never computed: its fuse() block failed")
            waiting.pop()
        return self._value

    __add__, __radd__ = _arithmetic(operator.add)
    __sub__, __rsub__ = _arithmetic(operator.sub)
    __mul__, __rmul__ = _arithmetic(operator.mul)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv)
    __floordiv__, __rfloordiv__ = _arithmetic(operator.floordiv)
    __mod__, __rmod__ = _arithmetic(operator.mod)
    __pow__, __rpow__ = _arithmetic(operator.pow)
    __and__, __rand__ = _arithmetic(operator.and_)
    __or__, __ror__ = _arithmetic(operator.or_)
    __xor__, __rxor__ = _arithmetic(operator.xor)
    __divmod__, __rdivmod__ = _on_value(divmod), _on_value(lambda a, b: divmod(b, a))

    def __neg__(self) -> Any:
        return when_known(operator.neg, self)

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        return when_known(abs, self)

    __lt__, __le__, __eq__ = map(_on_value, (operator.lt, operator.le, operator.eq))
    __gt__, __ge__, __ne__ = map(_on_value, (operator.gt, operator.ge, operator.ne))
    __float__, __int__, __bool__, __hash__ = map(_on_value, (float, int, bool, hash))
    __round__, __floor__, __ceil__ = map(_on_value, (round, math.floor, math.ceil))
    __trunc__, __format__, __str__ = map(_on_value, (math.trunc, format, str))

    def __repr__(self) -> str:
        # A debugger or a log on one rank may call this, so it must not communicate.
        waiting = [self]
        while waiting:
            number = waiting.pop()
            if number._value is _UNKNOWN and not number._arguments:
                return "<pending number>"
            waiting.extend(filter(_is_unknown, number._arguments))
        return repr(self.value)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self.value, dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if (
            method == "__call__"
            and not options
            and all(isinstance(i, numbers.Real) for i in inputs)
        ):
            return when_known(ufunc, *inputs)
        return getattr(ufunc, method)(*map(known, inputs), **options)

    def __reduce__(self) -> Any:
        return type(self.value), (self.value,)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(float, name):
            raise AttributeError(f"a number has no attribute {name!r}")
        return getattr(self.value, name)


numbers.Real.register(Pending)

_Total = tuple[Pending, Callable[[float], Any], Space, bool]  # the last: whether it is a maximum


class Awaited:
    """The totals of a `fuse()` block. Their loops may run at any moment, and on one rank alone.
    Only `merge` communicates, and what it sends depends on the program alone."""

    __slots__ = ("unmerged", "waiting")

    def __init__(self) -> None:
        self.waiting: list[_Total] = []
        self.unmerged: list[tuple[Array, list[_Total]]] = []

    def add(self, space: Space, join: forms.Operation, then: Any, run: Any, finish: Any) -> Pending:
        number = Pending(run if space.replicated else finish)
        self.waiting.append((number, then, space, join is forms.MAX))
        return number

    def receive(self, rows: Array) -> None:
        """This rank's share of each total that waits."""
        totals, self.waiting, value = self.waiting, [], exact_sums.rounder()
        self.unmerged.append((rows, totals))
        for k, (number, then, space, _) in enumerate(totals):
            if space.replicated:
                number.settle(then(value(rows, k)))

    def merge(self) -> None:
        if not self.unmerged:
            return
        parts, self.unmerged, value = self.unmerged, [], exact_sums.rounder()
        rows, totals = parts[0]
        if len(parts) > 1:
            rows = np.concatenate([rows for rows, _ in parts])
            totals = [total for _, some in parts for total in some]
        groups: dict[Any, list[int]] = {}
        for k, (_, _, space, _) in enumerate(totals):
            if not space.replicated:
                groups.setdefault(space.comm, []).append(k)
        for comm, chosen in groups.items():
            own = rows if len(chosen) == len(rows) else rows[chosen]
            comm.merge(own, any(totals[k][3] for k in chosen))
            for row, k in enumerate(chosen):
                totals[k][0].settle(totals[k][1](value(own, row)))


def known(value: Any) -> Any:
    """The value of a pending number; anything else as it is."""
    return value.value if type(value) is Pending else value


def when_known(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`: now, or as a pending number if an argument is still unknown."""
    if any(map(_is_unknown, arguments)):
        return Pending(function, arguments)
    return function(*map(known, arguments))


def _is_unknown(value: Any) -> bool:
    return type(value) is Pending and value._value is _UNKNOWN
