"""Numbers that are known only when the function runs. They stay the Python objects that they would
be in plain code, so only their possible types are worked out here."""

import itertools
import numbers
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from opdsl.graph.handles import Symbol
from opdsl.graph.nodes import Sort, number_sort
from opdsl.graph.operations import supported
from opdsl.graph.pending import Count
from opdsl.jitting import signals
from opdsl.jitting.syntax import Unsupported
from opdsl.language import dispatch

Kinds = frozenset[type]

_PYTHONS = (bool, int, float, complex)
_SAMPLES = (1, 5, 0, -1.5)


class Unknown(Unsupported):
    """A number must be known, and is not."""


class AtEntry(NamedTuple):
    """A number that follows from the arguments alone: its value in this call, and a function that
    has it computed among the guards."""

    value: Any
    place: Callable[[], Any]


def is_number(value: Any) -> bool:
    return isinstance(value, (Computed, *_PYTHONS, np.number, np.bool_))


def kinds_of(value: Any) -> Kinds:
    if isinstance(value, Computed):
        return value.kinds
    if isinstance(value, np.generic | Count):
        return frozenset([type(value)])
    return frozenset([next(kind for kind in _PYTHONS if isinstance(value, kind))])


def at_entry_of(value: Any) -> AtEntry | None:
    return value.at_entry if isinstance(value, Computed) else AtEntry(value, lambda: value)


def sort_for(kinds: Kinds) -> Sort:
    """As an operand of arrays."""
    kinds = frozenset([int if kind is Count else kind for kind in kinds])
    return number_sort(supported(np.result_type(*kinds)), kinds <= {*_PYTHONS})


def result_kinds(function: Any, operands: tuple[Any, ...]) -> Kinds:
    """By trying it on a sample of each type."""
    if function in (min, max):
        return frozenset().union(*map(kinds_of, operands))
    found: set[type] = set()
    choices = [sorted(x.kinds, key=str) if isinstance(x, Computed) else [None] for x in operands]
    for kinds in itertools.product(*choices):
        result = _tried(function, operands, kinds)
        if not is_number(result):
            raise Unsupported(f"{getattr(function, '__name__', function)} gives no number")
        found |= kinds_of(result)
    may_divide = (
        function in (operator.pow, pow) and int in found and isinstance(operands[1], Computed)
    )
    return frozenset(found | {float} if may_divide else found)


def _tried(function: Any, operands: tuple[Any, ...], kinds: tuple[Any, ...]) -> Any:
    for sample in _SAMPLES:
        given = [kind(sample) if kind else x for kind, x in zip(kinds, operands, strict=True)]
        with signals.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            return function(*given)
    raise Unsupported("the type of a calculation's result cannot be found")


def _operator(function: Any, reflected: bool = False) -> Any:
    def method(self: "Computed", *others: Any) -> Any:
        if not all(map(is_number, others)):
            return NotImplemented
        return self._home.calculate(function, *((*others, self) if reflected else (self, *others)))

    return method


def _both_ways(function: Any) -> tuple[Any, Any]:
    return _operator(function), _operator(function, True)


class Computed(Symbol):
    """Where the language needs its value, as a length, it is pinned by a guard if it can be."""

    __slots__ = ("at_entry", "kinds")
    at_entry: AtEntry | None
    kinds: Kinds
    ndim, shape, size = 0, (), 1

    __add__, __radd__ = _both_ways(operator.add)
    __sub__, __rsub__ = _both_ways(operator.sub)
    __mul__, __rmul__ = _both_ways(operator.mul)
    __truediv__, __rtruediv__ = _both_ways(operator.truediv)
    __floordiv__, __rfloordiv__ = _both_ways(operator.floordiv)
    __mod__, __rmod__ = _both_ways(operator.mod)
    __pow__, __rpow__ = _both_ways(operator.pow)
    __and__, __rand__ = _both_ways(operator.and_)
    __or__, __ror__ = _both_ways(operator.or_)
    __xor__, __rxor__ = _both_ways(operator.xor)
    __lshift__, __rlshift__ = _both_ways(operator.lshift)
    __rshift__, __rrshift__ = _both_ways(operator.rshift)
    __lt__, __le__, __eq__ = map(_operator, (operator.lt, operator.le, operator.eq))
    __gt__, __ge__, __ne__ = map(_operator, (operator.gt, operator.ge, operator.ne))
    __neg__, __pos__, __abs__ = map(_operator, (operator.neg, operator.pos, abs))
    __invert__ = _operator(operator.invert)
    item, conjugate = (_operator(operator.methodcaller(name)) for name in ("item", "conjugate"))
    real, imag = (property(_operator(operator.attrgetter(name))) for name in ("real", "imag"))

    @property
    def dtype(self) -> Any:
        return self._node.dtype

    def pinned(self, use: str = "") -> Any:
        return self._home.value_of(self, use)

    def _after(self, function: Callable[[Any], Any]) -> Any:
        if function is float and self._home.is_exactly_float(self):
            return self
        return self._home.calculate(function, self, may_wait=True)

    def __bool__(self) -> bool:
        return bool(self._after(bool).pinned("a choice inside another function"))

    def __index__(self) -> int:
        return operator.index(self.pinned("a length or a slice"))

    def __int__(self) -> int:
        return int(self.pinned())

    def __float__(self) -> float:
        return float(self.pinned())

    def __hash__(self) -> int:
        return hash(self.pinned("a key"))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options and all(map(is_number, inputs)):
            return self._home.calculate(ufunc, *inputs, may_wait=True)
        return dispatch.call_ufunc(ufunc, method, inputs, options)


numbers.Number.register(Computed)
