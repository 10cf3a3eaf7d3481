"""exp, log and their relatives, without branches or calls, so that loops over them vectorise.

Each is within 3 units in the last place, and has NumPy's results for NaN, infinities and zeros.
The polynomials are Taylor series, cut where the remainder falls below the rounding error.
`remainder` and `floor_divide` are here for NumPy's results alone: they call the C library.
"""

import math

import numpy as np

from opdsl.kernels.compiler.primitives import bits_of, float_of, multiply_add, select

__all__ = [
    "exp", "expit", "expm1", "floor_divide", "log", "log1p", "log2", "log10", "logaddexp",
    "modulus", "quotient", "remainder", "tanh",
]  # fmt: skip

_LN2 = math.log(2)
# ln 2 in two parts. The first has 32 bits, so its product with an exponent is exact.
_LN2_HIGH = math.floor(_LN2 * 2**32) / 2**32
_LN2_LOW = (_LN2 - _LN2_HIGH) + 2.3190468138462996e-17
_LOG2_E, _LOG10_E = 1 / _LN2, 0.4342944819032518
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD

# Highest power first: (e^r - 1 - r) / r^2 in r, and (atanh(s) - s) * 2 / s^3 in s^2.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, 1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(21, 1, -2))


def exp(x: float) -> float:
    k, growth = _reduce_exp(x)
    return _times_power_of_two(1.0 + growth, k)


def expit(x: float) -> float:
    return 1.0 / (1.0 + exp(-x))


def expm1(x: float) -> float:
    k, growth = _reduce_exp(select(x < -40.0, -40.0, x))
    near = min(k, 60)  # beyond it the 1 no longer shows
    scale = _power_of_two(near)
    result = _times_power_of_two(multiply_add(scale, growth, scale - 1.0), k - near)
    return select(x == 0.0, x, result)


def tanh(x: float) -> float:
    growth = expm1(2.0 * select(abs(x) > 20.0, 20.0, abs(x)))
    return math.copysign(growth / (growth + 2.0), x)


def log(x: float) -> float:
    k, rest = _reduce_log(x)
    return _log_or_special(x, multiply_add(k, _LN2_HIGH, multiply_add(k, _LN2_LOW, rest)))


def log2(x: float) -> float:
    k, rest = _reduce_log(x)
    return _log_or_special(x, multiply_add(rest, _LOG2_E, k))


def log10(x: float) -> float:
    result = log(x) * _LOG10_E
    whole = (result + _ROUNDER) - _ROUNDER  # keeps log10(1000) at exactly 3
    return select(abs(result - whole) <= 2.3e-16 * abs(whole), whole, result)


def log1p(x: float) -> float:
    rounded = 1.0 + x
    lost = (x - (rounded - 1.0)) / rounded
    return select(x == 0.0, x, log(rounded) + select(abs(lost) < 1.0, lost, 0.0))


def logaddexp(a: float, b: float) -> float:
    return select(a == b, a + _LN2, select(a > b, a, b) + log1p(exp(-abs(a - b))))


def modulus(z: complex) -> float:
    """Scaled by the larger part, so that no square overflows."""
    a, b = abs(z.real), abs(z.imag)
    large, small = select(a > b, a, b), select(a > b, b, a)
    ratio = select(large == small, 1.0, small / large)
    is_infinite = (a == math.inf) | (b == math.inf)
    return select(is_infinite, math.inf, large * math.sqrt(multiply_add(ratio, ratio, 1.0)))


def quotient(a: complex, b: complex) -> complex:
    """Smith's method. Numba's own raises for a divisor of zero."""
    swap = abs(b.real) < abs(b.imag)
    c, d = select(swap, b.imag, b.real), select(swap, -b.real, b.imag)
    x, y = select(swap, a.imag, a.real), select(swap, -a.real, a.imag)
    ratio = select(d == 0.0, 0.0, d / c)
    scale = c + d * ratio
    return complex((x + y * ratio) / scale, (y - x * ratio) / scale)


def remainder(a: float, b: float) -> float:
    """With the sign of b. Numba's own loses that of a zero, and its quotient is often one off."""
    rest: float = np.fmod(a, b)
    return math.copysign(select(_wraps(rest, b), rest + b, rest), b)


def floor_divide(a: float, b: float) -> float:
    rest: float = np.fmod(a, b)
    whole: float = np.rint((a - rest) / b) - select(_wraps(rest, b), 1.0, 0.0)
    return select(b == 0.0, a / b, math.copysign(whole, a / b))


def _wraps(rest: float, b: float) -> bool:
    return (rest != 0.0) & ((rest < 0.0) != (b < 0.0))


def _reduce_exp(x: float) -> tuple[int, float]:
    """k and g with e^x = 2^k (1 + g)."""
    x = select(x > 710.0, 710.0, select(x < -746.0, -746.0, x))
    shifted = multiply_add(x, _LOG2_E, _ROUNDER)
    k = shifted - _ROUNDER
    r = multiply_add(k, -_LN2_LOW, multiply_add(k, -_LN2_HIGH, x))
    series = _EXP_SERIES[0]
    for power in range(1, len(_EXP_SERIES)):
        series = multiply_add(series, r, _EXP_SERIES[power])
    return bits_of(shifted) - bits_of(_ROUNDER), multiply_add(series, r * r, r)


def _reduce_log(x: float) -> tuple[float, float]:
    """k and log(m) with x = 2^k m, and m between the square roots of 1/2 and 2."""
    subnormal = x < 2.0**-1022
    bits = bits_of(select(subnormal, x * 2.0**54, x))
    k = (bits - _SQRT_HALF_BITS) >> 52
    f = float_of(bits - (k << 52)) - 1.0
    s = f / (2.0 + f)
    series = _ATANH_SERIES[0]
    for power in range(1, len(_ATANH_SERIES)):
        series = multiply_add(series, s * s, _ATANH_SERIES[power])
    # log(1 + f) = 2 atanh(s) and 2s = f - s*f, so the leading term is exact.
    rest = multiply_add(s, multiply_add(series, s * s, -f), f)
    return float_of(bits_of(_ROUNDER) + k) - select(subnormal, _ROUNDER + 54.0, _ROUNDER), rest


def _log_or_special(x: float, result: float) -> float:
    special = select(x == 0.0, -math.inf, select(x < 0.0, math.nan, x))
    return select((x > 0.0) & (x < math.inf), result, special)


def _power_of_two(k: int) -> float:
    return float_of((k + 1023) << 52)


def _times_power_of_two(x: float, k: int) -> float:
    """In two steps, so that results near overflow and subnormal ones come out right."""
    return x * _power_of_two(k >> 1) * _power_of_two(k - (k >> 1))
