"""The elementwise operations: their compiled form, and the types that NumPy gives their results."""

import sys
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from opdsl.kernels.errors import OperandError
from opdsl.kernels.fused import exp_log, forms
from opdsl.kernels.fused.forms import (
    BOOL,
    COMPLEX,
    FLOAT32,
    FLOAT64,
    INT32,
    INT64,
    DType,
    Operation,
)

Typing = Callable[[list[Any]], tuple[DType, ...]]  # argument types -> their casts, then the result


class Ready(dict[Any, Any]):
    """The results of an operation in plain code, by the nodes of its operands."""

    every: ClassVar[weakref.WeakValueDictionary[int, "Ready"]] = weakref.WeakValueDictionary()

    def __init__(self) -> None:
        Ready.every[id(self)] = self


@dataclass(frozen=True, eq=False, kw_only=True)
class Elementwise(Operation):
    """`code` is for floats. `others` has the code for other kinds of operand, by NumPy's letter.
    Where there is none, `on_numbers` is called on each rank's part."""

    typing: Typing
    on_numbers: Callable[..., Any]
    others: dict[str, Operation] = field(default_factory=dict)
    may_fail: bool = False
    ready: Ready = field(default_factory=Ready)

    def typed(
        self, kinds: list[Any], is_legacy: bool
    ) -> tuple[Operation | None, tuple[DType, ...]]:
        """The code, then the types of its arguments and result. A kind is a dtype, or a Python
        type for a number that adapts to its partner."""
        if is_legacy:
            kinds = [_LEGACY_KINDS.get(kind, kind) for kind in kinds]
        try:
            found = self.typing(kinds)
            if np.dtype(object) in found:  # NumPy compares integers with Python's of any size
                found = self.typing([INT64 if kind is int else kind for kind in kinds])
            dtypes = tuple([supported(dtype, is_legacy) for dtype in found])
        except TypeError:
            given = " and ".join(np.dtype(kind).name for kind in kinds)
            advice = "; multiply the mask by 1.0 first" if "bool" in given else ""
            if "float" in given and self.name.startswith(("bitwise", "invert")):
                advice = "; it takes masks and integers"
            raise OperandError(f"{self.name} is not defined for {given}{advice}") from None
        kind = dtypes[-2].kind
        return self.others.get(kind, self if kind == "f" and self.code else None), dtypes


_LEGACY_KINDS: dict[Any, Any] = {int: float, INT32: FLOAT64, INT64: FLOAT64}


def supported(dtype: DType, is_legacy: bool = False) -> DType:
    """The nearest of our six types. Vectors of the first release have floats for integers."""
    if dtype.kind in "iu" and not is_legacy:
        return INT32 if np.can_cast(dtype, INT32) else INT64
    if dtype.kind in "bc":
        return BOOL if dtype.kind == "b" else COMPLEX
    if dtype.kind not in "iuf":
        raise TypeError(dtype)
    return FLOAT32 if np.can_cast(dtype, FLOAT32) else FLOAT64


def common_type(kinds: list[Any]) -> DType:
    return np.result_type(*(kind() if isinstance(kind, type) else kind for kind in kinds))


BY_UFUNC: dict[np.ufunc, Elementwise] = {}  # those that every kind of vector fuses
_FURTHER: dict[np.ufunc, Elementwise] = {}


def _operation(
    name: str, code: str, cost: int, typing: Typing, on_numbers: Any, also: str = "", **others: str
) -> Elementwise:
    """`also` has the kinds for which the code is that for floats. It may call `exp_log`."""

    def called(text: str) -> dict[str, Any]:
        return {f: getattr(exp_log, f) for f in exp_log.__all__ if text.startswith(f + "(")}

    codes = {**dict.fromkeys(also, code), **others}
    variants = {kind: Operation(name, text, cost, called(text)) for kind, text in codes.items()}
    return Elementwise(
        name, code, cost, called(code), typing=typing, on_numbers=on_numbers, others=variants
    )


def _of(ufunc: np.ufunc, code: str, cost: int = 1, also: str = "", **others: str) -> Elementwise:
    def typing(kinds: list[Any]) -> tuple[DType, ...]:
        return ufunc.resolve_dtypes((*kinds, None))

    return _operation(ufunc.__name__, code, cost, typing, ufunc, also, **others)


def _like(ufunc: np.ufunc, code: str, cost: int = 1, also: str = "", **others: str) -> Elementwise:
    BY_UFUNC[ufunc] = _of(ufunc, code, cost, also, **others)
    return BY_UFUNC[ufunc]


def for_ufunc(ufunc: np.ufunc) -> Elementwise:
    """Any of one result, from NumPy or from another library."""
    if (found := BY_UFUNC.get(ufunc) or _FURTHER.get(ufunc)) is None:
        special = getattr(sys.modules.get("scipy.special"), ufunc.__name__, None) is ufunc
        code, cost = _SPECIAL.get(ufunc.__name__, ("", 1)) if special else ("", 1)
        found = _FURTHER[ufunc] = _of(ufunc, code, cost)
    return found


_SPECIAL = {
    "expit": ("expit(float64({0}))", 30),
    "erf": ("math.erf({0})", 60),
    "erfc": ("math.erfc({0})", 60),
}


def _library(ufunc: np.ufunc, name: str = "") -> Elementwise:
    """One from the C library, which takes an entry at a time."""
    arguments = "{0}, {1}" if ufunc.nin == 2 else "{0}"
    return _like(ufunc, f"math.{name or ufunc.__name__}({arguments})", 60)


def _logical(ufunc: np.ufunc, code: str) -> Elementwise:
    def typing(kinds: list[Any]) -> tuple[DType, ...]:
        return (BOOL,) * (len(kinds) + 1)

    BY_UFUNC[ufunc] = _operation(ufunc.__name__, code, 1, typing, ufunc, "b")
    return BY_UFUNC[ufunc]


def _cast(to: DType) -> Elementwise:
    return _operation("astype", "{0}", 0, lambda _: (to, to), to.type, "bic")


def _part(name: str, of_reals: str) -> Elementwise:
    def typing(kinds: list[Any]) -> tuple[DType, ...]:
        return np.dtype(kinds[0]), FLOAT64 if kinds[0] in (complex, COMPLEX) else np.dtype(kinds[0])

    return _operation(name, of_reals, 1, typing, getattr(np, name), "bi", c="{0}." + name)


def _whole_power(exponent: int, code: str) -> Elementwise:
    def typing(kinds: list[Any]) -> tuple[DType, ...]:
        return (common_type([*kinds, int]),) * 2

    return _operation(f"power {exponent}", code, 3, typing, lambda x: np.power(x, exponent), "ic")


ADD = _like(np.add, "{0} + {1}", 1, "ic", b="{0} | {1}")
SUBTRACT = _like(np.subtract, "{0} - {1}", 1, "ic")
MULTIPLY = _like(np.multiply, "{0} * {1}", 1, "ic", b="{0} & {1}")
DIVIDE = _like(np.divide, "{0} / {1}", 4, c="quotient({0}, {1})")
FLOOR_DIVIDE = _like(
    np.floor_divide, "floor_divide(float64({0}), float64({1}))", 60, i="{0} // {1}"
)
REMAINDER = _like(np.remainder, "remainder(float64({0}), float64({1}))", 60, i="{0} % {1}")
POWER = _like(np.power, "{0} ** {1}", 80)
NEGATIVE = _like(np.negative, "-{0}", 1, "ic")
POSITIVE = _like(np.positive, "{0}", 1, "ic")
ABSOLUTE = _like(np.absolute, "abs({0})", 1, "i", b="{0}", c="modulus({0})")
SQUARE = _like(np.square, "{0} * {0}", 1, "ic")
RECIPROCAL = _like(np.reciprocal, "1.0 / {0}", 4)
CONJUGATE = _FURTHER[np.conjugate] = _of(
    np.conjugate, "{0}", 1, "i", c="complex({0}.real, -{0}.imag)"
)
REAL, IMAGINARY = _part("real", "{0}"), _part("imag", "0.0")
COMPLEX_OF = _operation(
    "complex", "complex({0}, {1})", 1, lambda _: (FLOAT64, FLOAT64, COMPLEX), complex
)
SQRT = _like(np.sqrt, "math.sqrt({0})", 6)
# The square root that ends a norm. Its slope at 0 is taken to be 0.
ROOT = _operation("root", SQRT.code, SQRT.cost, SQRT.typing, np.sqrt)
SIGN = _like(
    np.sign,
    "select({0} > 0, 1.0, select({0} < 0, -1.0, select({0} == 0, 0.0, {0})))",
    3,
    i="max(-1, min({0}, 1))",
)
_LARGER, _SMALLER = (
    {"b": "{0} | {1}", "i": "max({0}, {1})"},
    {"b": "{0} & {1}", "i": "min({0}, {1})"},
)
MAXIMUM = _like(np.maximum, "select(({0} > {1}) | ({0} != {0}), {0}, {1})", 1, "", **_LARGER)
MINIMUM = _like(np.minimum, "select(({0} < {1}) | ({0} != {0}), {0}, {1})", 1, "", **_SMALLER)
_like(np.fmax, "select(({0} > {1}) | ({1} != {1}), {0}, {1})", 1, "", **_LARGER)
_like(np.fmin, "select(({0} < {1}) | ({1} != {1}), {0}, {1})", 1, "", **_SMALLER)
_like(np.fabs, "abs({0})")
_like(np.copysign, "math.copysign({0}, {1})")
_ufunc: np.ufunc
for _ufunc in (np.floor, np.ceil, np.trunc, np.rint):
    _like(_ufunc, f"np.{_ufunc.__name__}({{0}})", b="{0}", i="{0}")
for _name in ("exp", "expm1", "log", "log1p", "log2", "log10", "tanh"):
    _like(getattr(np, _name), f"{_name}(float64({{0}}))", 25)
_like(np.logaddexp, "logaddexp(float64({0}), float64({1}))", 50)
for _ufunc in (np.sin, np.cos, np.tan, np.sinh, np.cosh):
    _library(_ufunc)
for _name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh"):
    _library(getattr(np, "arc" + _name), "a" + _name)
_like(np.hypot, "np.hypot({0}, {1})", 60)
_like(np.exp2, "2.0 ** {0}", 60)
_like(np.cbrt, "np.cbrt({0})", 60)

LESS, LESS_EQUAL = _like(np.less, "{0} < {1}", 1, "bi"), _like(np.less_equal, "{0} <= {1}", 1, "bi")
GREATER = _like(np.greater, "{0} > {1}", 1, "bi")
GREATER_EQUAL = _like(np.greater_equal, "{0} >= {1}", 1, "bi")
EQUAL = _like(np.equal, "{0} == {1}", 1, "bic")
NOT_EQUAL = _like(np.not_equal, "{0} != {1}", 1, "bic")
_like(np.isnan, "{0} != {0}", 1, "bic")
_like(np.isinf, "abs({0}) == math.inf", b="False", i="False")
_like(np.isfinite, "abs({0}) < math.inf", b="True", i="True")
_like(np.signbit, "math.copysign(1.0, {0}) < 0")

AND, OR = _like(np.bitwise_and, "{0} & {1}", 1, "bi"), _like(np.bitwise_or, "{0} | {1}", 1, "bi")
XOR = _like(np.bitwise_xor, "{0} != {1}", 1, "b", i="{0} ^ {1}")
INVERT = _like(np.invert, "not {0}", 1, "b", i="~{0}")
LOGICAL_NOT = _logical(np.logical_not, "not {0}")
_logical(np.logical_and, "{0} & {1}")
_logical(np.logical_or, "{0} | {1}")
_logical(np.logical_xor, "{0} != {1}")

WHERE = _operation(
    "where",
    "select({0}, {1}, {2})",
    1,
    lambda kinds: (BOOL, *[common_type(kinds[1:])] * 3),
    np.where,
    "bic",
)
CASTS = {dtype: _cast(dtype) for dtype in forms.DTYPES}

# Exponents worth a kernel of their own: `pow` is many times slower, and does not vectorise.
POWERS = {
    0.5: SQRT,
    1: POSITIVE,
    2: SQUARE,
    -1: RECIPROCAL,
    3: _whole_power(3, "{0} * {0} * {0}"),
    4: _whole_power(4, "({0} * {0}) * ({0} * {0})"),
}
