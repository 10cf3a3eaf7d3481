"""The slope of each elementwise operation, from its result y and its arguments."""

import math
from collections.abc import Callable

import numpy as np

from opdsl.derivatives.algebra import GATED, Term, call
from opdsl.graph import operations as op
from opdsl.graph.operations import Elementwise

Slope = Callable[..., Term | float]

_EXP = op.BY_UFUNC[np.exp]
# An operation of its own, since the quotient's slope would be infinity times zero in the tails.
LOGISTIC = Elementwise(
    "logistic",
    "1.0 / (1.0 + exp(-float64({0})))",
    _EXP.cost + op.DIVIDE.cost,
    _EXP.functions,
    typing=_EXP.typing,
    on_numbers=lambda a: 1 / (1 + np.exp(-a)),
)


def _unless_zero(test: Term, value: Term, instead: float = 0.0) -> Term:
    return call(op.WHERE, call(np.equal, test, 0.0), instead, value)


def _share(loses: Term, a: Term, b: Term) -> Term:
    """How much of a maximum or minimum is due to one argument. A tie is shared evenly."""
    return call(op.WHERE, loses, 0.0, call(op.WHERE, call(np.equal, a, b), 0.5, 1.0))


def _choice(loses: Callable[[Term, Term], Term]) -> tuple[Slope, Slope]:
    return lambda y, a, b: _share(loses(a, b), a, b), lambda y, a, b: _share(loses(b, a), a, b)


def _or_nan(test: np.ufunc) -> Callable[[Term, Term], Term]:
    return lambda a, b: call(op.OR, call(test, a, b), call(np.isnan, a))


def _over_squares(top: Term, a: Term, b: Term) -> Term:
    length = call(np.hypot, a, b)
    return top / length / length


_UFUNCS: dict[np.ufunc, tuple[Slope | None, ...]] = {
    np.add: (lambda y, a, b: 1.0, lambda y, a, b: 1.0),
    np.subtract: (lambda y, a, b: 1.0, lambda y, a, b: -1.0),
    np.multiply: (lambda y, a, b: b, lambda y, a, b: a),
    np.divide: (lambda y, a, b: 1.0 / b, lambda y, a, b: -y / b),
    np.remainder: (lambda y, a, b: 1.0, lambda y, a, b: -call(np.floor_divide, a, b)),
    np.power: (
        lambda y, a, b: call(GATED, b, call(np.power, a, b - 1.0)),
        lambda y, a, b: call(GATED, y, call(np.log, _unless_zero(a, a, 1.0))),
    ),
    np.negative: (lambda y, a: -1.0,),
    np.conjugate: (lambda y, a: 1.0,),
    np.positive: (lambda y, a: 1.0,),
    np.absolute: (lambda y, a: call(np.sign, a),),
    np.fabs: (lambda y, a: call(np.sign, a),),
    np.copysign: (lambda y, a, b: call(np.sign, a) * call(np.sign, y), None),
    np.square: (lambda y, a: 2.0 * a,),
    np.reciprocal: (lambda y, a: -(y * y),),
    np.sqrt: (lambda y, a: 0.5 / y,),
    np.cbrt: (lambda y, a: (1 / 3) / (y * y),),
    np.exp: (lambda y, a: y,),
    np.exp2: (lambda y, a: math.log(2) * y,),
    np.expm1: (lambda y, a: call(np.exp, a),),
    np.log: (lambda y, a: 1.0 / a,),
    np.log1p: (lambda y, a: 1.0 / (1.0 + a),),
    np.log2: (lambda y, a: (1 / math.log(2)) / a,),
    np.log10: (lambda y, a: (1 / math.log(10)) / a,),
    np.logaddexp: (lambda y, a, b: call(LOGISTIC, a - b), lambda y, a, b: call(LOGISTIC, b - a)),
    np.sin: (lambda y, a: call(np.cos, a),),
    np.cos: (lambda y, a: -call(np.sin, a),),
    np.tan: (lambda y, a: 1.0 + y * y,),
    np.sinh: (lambda y, a: call(np.cosh, a),),
    np.cosh: (lambda y, a: call(np.sinh, a),),
    np.tanh: (lambda y, a: 1.0 - y * y,),
    np.arcsin: (lambda y, a: 1.0 / call(np.sqrt, (1.0 - a) * (1.0 + a)),),
    np.arccos: (lambda y, a: -1.0 / call(np.sqrt, (1.0 - a) * (1.0 + a)),),
    np.arctan: (lambda y, a: 1.0 / (1.0 + a * a),),
    np.arcsinh: (lambda y, a: 1.0 / call(np.hypot, a, 1.0),),
    np.arccosh: (lambda y, a: 1.0 / call(np.sqrt, (a - 1.0) * (a + 1.0)),),
    np.arctanh: (lambda y, a: 1.0 / ((1.0 - a) * (1.0 + a)),),
    np.arctan2: (lambda y, a, b: _over_squares(b, a, b), lambda y, a, b: _over_squares(-a, a, b)),
    np.hypot: (lambda y, a, b: _unless_zero(y, a / y), lambda y, a, b: _unless_zero(y, b / y)),
    np.maximum: _choice(lambda a, b: call(np.less, a, b)),
    np.minimum: _choice(lambda a, b: call(np.greater, a, b)),
    np.fmax: _choice(_or_nan(np.less)),
    np.fmin: _choice(_or_nan(np.greater)),
    np.floor_divide: (None, None),
    **dict.fromkeys((np.sign, np.floor, np.ceil, np.trunc, np.rint), (None,)),
}

# By the operation's name, one slope for each argument; None where it is zero wherever it exists.
SLOPES: dict[str, tuple[Slope | None, ...]] = {
    **{ufunc.__name__: slopes for ufunc, slopes in _UFUNCS.items()},
    "astype": (lambda y, a: 1.0,),
    "imag": (None,),
    "power 3": (lambda y, a: 3.0 * (a * a),),
    "power 4": (lambda y, a: 4.0 * call(op.POWERS[3], a),),
    "gated": (lambda y, gate, a: a, lambda y, gate, a: gate),
    "root": (lambda y, a: _unless_zero(a, 0.5 / y),),
    "logistic": (lambda y, a: y * (1.0 - y),),
    "expit": (lambda y, a: y * (1.0 - y),),
    "erf": (lambda y, a: 2 / math.sqrt(math.pi) * call(np.exp, -(a * a)),),
    "erfc": (lambda y, a: -2 / math.sqrt(math.pi) * call(np.exp, -(a * a)),),
}

# The arguments that an operation may leave out. Where it does their slope is 0, and then nothing
# that is computed from them, not even NaN, may reach the derivative.
OPTIONAL = {("gated", 1), *[(f, k) for f in ("maximum", "minimum", "fmax", "fmin") for k in (0, 1)]}

# Finite where their slope is not. A factor of zero in the data must not turn that into NaN.
STEEP = {"sqrt", "cbrt", "power", "arcsin", "arccos", "arccosh"}
