"""A user's elementwise function as nodes, so that it has derivatives like any expression.

Its Python code is run on symbols, once for each way through its branches, and the results are
joined by `where`.
"""

import math
import numbers
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from opdsl.derivatives.algebra import Term, as_float, call
from opdsl.graph import operations as op
from opdsl.graph.nodes import Step, placed
from opdsl.kernels.compiler.fingerprint import python_function, rebuilt
from opdsl.kernels.errors import UnsupportedError
from opdsl.kernels.fused.forms import BOOL, FLOAT64

_MAX_BRANCHES = 64
_RENAMED = {"pow": "power", **{f"a{f}": f"arc{f}" for f in ("sin", "cos", "tan", "tan2")}}
_RENAMED |= {f"a{f}": f"arc{f}" for f in ("sinh", "cosh", "tanh")}


class _Undecided(BaseException):
    """The function branched on a test that has no answer yet."""

    def __init__(self, test: Term) -> None:
        self.test = test


def inlined(node: Term) -> Term:
    """An expression with the value of this call of a user's function."""
    assert isinstance(node.kind, op.Elementwise)
    (original,) = node.kind.functions.values()
    arguments = [
        placed(a, a.sort.on(a.space, FLOAT64)) if a.space else as_float(a) for a in node.arguments
    ]
    branches, function = 0, _on_entries(original)

    def explore(answers: dict[Term, bool]) -> Term:
        nonlocal branches
        try:
            result = function(*[_Entry(argument, answers) for argument in arguments])
        except _Undecided as undecided:
            test = undecided.test
        else:
            return as_float(result.node) if type(result) is _Entry else node.graph.literal(+result)
        if (branches := branches + 1) > _MAX_BRANCHES:
            raise UnsupportedError(f"it branches in more than {_MAX_BRANCHES} places")
        return call(op.WHERE, test, *[explore({**answers, test: way}) for way in (True, False)])

    try:
        result = explore({})
    except Exception as error:
        code = original.__code__
        raise UnsupportedError(
            f"{code.co_name} ({code.co_filename}, line {code.co_firstlineno}) cannot be "
            f"differentiated: {error}. Keep to arithmetic, the functions that od has too, `if`, "
            "and loops of a fixed length, or give the gradient of f as grad="
        ) from None
    return placed(result, node.sort) if node.space else result


def _applied(ufunc: np.ufunc, *arguments: Any) -> "_Entry":
    answers = next(a.answers for a in arguments if type(a) is _Entry)
    nodes = [a.node if type(a) is _Entry else float(a) for a in arguments]
    if ufunc not in (np.bitwise_and, np.bitwise_or, np.bitwise_xor):
        nodes = [as_float(node) if isinstance(node, Term) else node for node in nodes]
    if ufunc is np.power and nodes[1] in op.POWERS:
        return _Entry(call(op.POWERS[nodes[1]], nodes[0]), answers)
    if ufunc not in op.BY_UFUNC:
        raise UnsupportedError(f"{ufunc.__name__} has no derivative here")
    return _Entry(call(ufunc, *nodes), answers)


def _operator(ufunc: np.ufunc) -> Any:
    return lambda *arguments: _applied(ufunc, *arguments)


def _both_ways(ufunc: np.ufunc) -> tuple[Any, Any]:
    return _operator(ufunc), lambda self, other: _applied(ufunc, other, self)


class _Entry:
    """A float inside the function. `answers` says which way each branch goes in this run."""

    def __init__(self, node: Term, answers: dict[Term, bool]) -> None:
        self.node, self.answers = node, answers

    __add__, __radd__ = _both_ways(np.add)
    __sub__, __rsub__ = _both_ways(np.subtract)
    __mul__, __rmul__ = _both_ways(np.multiply)
    __truediv__, __rtruediv__ = _both_ways(np.divide)
    __floordiv__, __rfloordiv__ = _both_ways(np.floor_divide)
    __mod__, __rmod__ = _both_ways(np.remainder)
    __pow__, __rpow__ = _both_ways(np.power)
    __and__, __or__, __xor__ = map(_operator, (np.bitwise_and, np.bitwise_or, np.bitwise_xor))
    __lt__, __le__, __eq__ = map(_operator, (np.less, np.less_equal, np.equal))
    __gt__, __ge__, __ne__ = map(_operator, (np.greater, np.greater_equal, np.not_equal))
    __neg__, __pos__, __abs__ = map(_operator, (np.negative, np.positive, np.absolute))

    def __bool__(self) -> bool:
        if self.node.kind is Step.LITERAL:
            return bool(self.node.detail)
        test = self.node if self.node.dtype == BOOL else call(np.not_equal, self.node, 0.0)
        if test not in self.answers:
            raise _Undecided(test)
        return self.answers[test]

    def __float__(self) -> float:
        raise UnsupportedError("it passes an argument to a function that has no derivative here")

    __int__ = __index__ = __float__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any) -> Any:
        return _applied(ufunc, *inputs) if method == "__call__" else NotImplemented


class _Math:
    """Stands for the module `math`."""

    def __getattr__(self, name: str) -> Any:
        return _on_entries(getattr(math, name))


def _on_entries(value: Any) -> Any:
    """What a function names outside itself, made to take entries."""
    if value is math:
        return _Math()
    if function := python_function(value):
        made = rebuilt(function, _on_entries)
        made.__globals__.setdefault("float", _unconverted)
        return made
    if isinstance(value, ModuleType) or getattr(value, "__module__", None) != "math":
        return _unconverted if value is np.float64 else value
    return _from_math(value)


def _unconverted(value: Any) -> Any:
    return float(value) if isinstance(value, numbers.Real) else _applied(np.positive, value)


def _from_math(function: Callable[..., Any]) -> Callable[..., Any]:
    ufunc: Any = getattr(np, _RENAMED.get(function.__name__, function.__name__), None)
    if ufunc not in op.BY_UFUNC or ufunc is np.remainder:  # math's rounds the other way
        return function

    def on_entries(*arguments: Any) -> Any:
        if len(arguments) == ufunc.nin and any(type(a) is _Entry for a in arguments):
            return _applied(ufunc, *arguments)
        return function(*arguments)

    return on_entries
