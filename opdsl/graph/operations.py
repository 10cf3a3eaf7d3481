"""The elementwise operations: their compiled form, and the types that NumPy gives their results."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from opdsl.kernels.errors import OperandError
from opdsl.kernels.fused import exp_log, forms
from opdsl.kernels.fused.forms import BOOL, FLOAT32, FLOAT64, Form, Operation, form_of

DType = np.dtype[Any]
Typing = Callable[[list[Any]], tuple[DType, ...]]  # argument types -> their casts, then the result


@dataclass(frozen=True, eq=False, kw_only=True)
class Elementwise(Operation):
    typing: Typing
    on_numbers: Callable[..., Any]
    on_masks: Operation | None = None  # where masks need other code than floats
    small_forms: dict[tuple[Form, ...], Form] = field(default_factory=dict)  # by their children

    def form(self, children: tuple[Form, ...]) -> Form:
        weak = [float if c.operation is forms.NUMBER else c.dtype for c in children]
        try:
            *inputs, result = map(_supported, self.typing(weak))
        except TypeError:
            given = " and ".join(c.dtype.name for c in children)
            advice = "it takes masks" if given.count("float") else "multiply the mask by 1.0 first"
            raise OperandError(f"{self.name} is not defined for {given}; {advice}") from None
        operation = self.on_masks if self.on_masks and inputs[-1] == BOOL else self
        return form_of(operation, result, children, tuple(inputs))


def _supported(dtype: DType) -> DType:
    """Where NumPy would give integers or half precision, the float that holds them."""
    return dtype if dtype in forms.DTYPES else FLOAT32 if dtype.itemsize <= 2 else FLOAT64


def common_type(kinds: list[Any]) -> DType:
    return np.result_type(*(0.0 if kind is float else kind for kind in kinds))


BY_UFUNC: dict[np.ufunc, Elementwise] = {}


def _like(ufunc: np.ufunc, code: str, cost: int = 1, masks: str = "") -> Elementwise:
    """The operation that is this ufunc. `code` may call the functions of `elementary`."""
    functions = {name: getattr(exp_log, name) for name in exp_log.__all__}
    BY_UFUNC[ufunc] = Elementwise(
        ufunc.__name__,
        code,
        cost,
        {name: function for name, function in functions.items() if code.startswith(name + "(")},
        typing=lambda kinds: ufunc.resolve_dtypes((*kinds, None)),
        on_numbers=ufunc,
        on_masks=Operation(ufunc.__name__, masks) if masks else None,
    )
    return BY_UFUNC[ufunc]


def _library(ufunc: np.ufunc, name: str = "") -> Elementwise:
    """One from the C library, which takes an entry at a time."""
    arguments = "{0}, {1}" if ufunc.nin == 2 else "{0}"
    return _like(ufunc, f"math.{name or ufunc.__name__}({arguments})", 60)


def _logical(ufunc: np.ufunc, code: str) -> Elementwise:
    BY_UFUNC[ufunc] = Elementwise(
        ufunc.__name__, code, typing=lambda kinds: (BOOL,) * (len(kinds) + 1), on_numbers=ufunc
    )
    return BY_UFUNC[ufunc]


def _cast(to: DType) -> Elementwise:
    return Elementwise("astype", "{0}", typing=lambda _: (to, to), on_numbers=to.type)


def _whole_power(exponent: int, code: str) -> Elementwise:
    return Elementwise(
        f"power {exponent}",
        code,
        3,
        typing=lambda kinds: (common_type([*kinds, float]),) * 2,
        on_numbers=lambda base: np.power(base, exponent),
    )


ADD = _like(np.add, "{0} + {1}", masks="{0} | {1}")
SUBTRACT = _like(np.subtract, "{0} - {1}")
MULTIPLY = _like(np.multiply, "{0} * {1}", masks="{0} & {1}")
DIVIDE = _like(np.divide, "{0} / {1}", 4)
FLOOR_DIVIDE = _like(np.floor_divide, "floor_divide(float64({0}), float64({1}))", 60)
REMAINDER = _like(np.remainder, "remainder(float64({0}), float64({1}))", 60)
POWER = _like(np.power, "{0} ** {1}", 80)
NEGATIVE = _like(np.negative, "-{0}")
POSITIVE = _like(np.positive, "{0}")
ABSOLUTE = _like(np.absolute, "abs({0})", masks="{0}")
SQUARE = _like(np.square, "{0} * {0}")
RECIPROCAL = _like(np.reciprocal, "1.0 / {0}", 4)
SQRT = _like(np.sqrt, "math.sqrt({0})", 6)
SIGN = _like(np.sign, "select({0} > 0, 1.0, select({0} < 0, -1.0, select({0} == 0, 0.0, {0})))", 3)
MAXIMUM = _like(np.maximum, "select(({0} > {1}) | ({0} != {0}), {0}, {1})", masks="{0} | {1}")
MINIMUM = _like(np.minimum, "select(({0} < {1}) | ({0} != {0}), {0}, {1})", masks="{0} & {1}")
_like(np.fmax, "select(({0} > {1}) | ({1} != {1}), {0}, {1})", masks="{0} | {1}")
_like(np.fmin, "select(({0} < {1}) | ({1} != {1}), {0}, {1})", masks="{0} & {1}")
_like(np.fabs, "abs({0})")
_like(np.copysign, "math.copysign({0}, {1})")
_ufunc: np.ufunc
for _ufunc in (np.floor, np.ceil, np.trunc, np.rint):
    _like(_ufunc, f"np.{_ufunc.__name__}({{0}})", masks="{0}")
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

LESS, LESS_EQUAL = _like(np.less, "{0} < {1}"), _like(np.less_equal, "{0} <= {1}")
GREATER, GREATER_EQUAL = _like(np.greater, "{0} > {1}"), _like(np.greater_equal, "{0} >= {1}")
EQUAL, NOT_EQUAL = _like(np.equal, "{0} == {1}"), _like(np.not_equal, "{0} != {1}")
_like(np.isnan, "{0} != {0}")
_like(np.isinf, "abs({0}) == math.inf", masks="False")
_like(np.isfinite, "abs({0}) < math.inf", masks="True")
_like(np.signbit, "math.copysign(1.0, {0}) < 0")

AND, OR = _like(np.bitwise_and, "{0} & {1}"), _like(np.bitwise_or, "{0} | {1}")
XOR, INVERT = _like(np.bitwise_xor, "{0} != {1}"), _like(np.invert, "not {0}")
LOGICAL_NOT = _logical(np.logical_not, "not {0}")
_logical(np.logical_and, "{0} & {1}")
_logical(np.logical_or, "{0} | {1}")
_logical(np.logical_xor, "{0} != {1}")

WHERE = Elementwise(
    "where",
    "select({0}, {1}, {2})",
    typing=lambda kinds: (BOOL, *[common_type(kinds[1:])] * 3),
    on_numbers=np.where,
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
