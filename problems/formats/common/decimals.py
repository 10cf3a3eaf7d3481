"""Decimal text to the nearest float64, in compiled code.

Short numbers take one exact multiplication or division (Clinger, 1990). Longer ones are multiplied
by a 64-bit power of ten, as Eisel and Lemire do, which brackets the value. Where the two ends of
the bracket round differently, about once in a thousand, the number is left to Python's `float`.
"""

import re
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.primitives import bits_of, float_of, select
from opdsl.problems.formats.common.scanning import LineError, shown

NEWLINE, TAB, SPACE, HASH, POINT, COMMA, PLUS, MINUS, ZERO, _LOWER_E = b"\n\t #.,+-0e"

_MAX_DIGITS = 19  # they fit 64 bits
_FULL = 10 ** (_MAX_DIGITS - 1)  # from here on, no further digit fits
_LOWEST, _HIGHEST = -307, 288  # between these powers of ten, every result is a normal float
_NAN = 0x7FF8 << 48
_EXACT = np.array([float(10**k) for k in range(23)])
_NUMBER = re.compile(rb"[-+]?\d*[.,]?\d*(?:[eE][-+]?\d+)?")
_NUMBER_WITH_POINT = re.compile(rb"[-+]?\d*\.?\d*(?:[eE][-+]?\d+)?")


def _power_of_ten(power: int) -> tuple[int, int]:
    """m of 64 bits and e such that m <= 10**power / 2**e < m + 1."""
    scaled = (10 ** max(power, 0) << 1100) // 10 ** max(-power, 0)
    excess = scaled.bit_length() - 64
    return scaled >> excess, excess - 1100


_POWERS = [_power_of_ten(power) for power in range(_LOWEST, _HIGHEST + 1)]
_MANTISSAS = np.array([mantissa for mantissa, _ in _POWERS], np.uint64)
_EXPONENTS = np.array([exponent for _, exponent in _POWERS], np.int64)


def is_digit(byte: Any) -> Any:
    return np.uint64(np.int64(byte) - ZERO) < np.uint64(10)


def read_number(text: Any, start: int, comma: bool) -> tuple[float, int, int]:
    """The number at `text[start]`, where it ends, and where its decimal mark is (or -1).

    It ends at `start` if there is none. With `comma`, that is a decimal mark too. A NaN stands for
    a number that `settle` must finish. The text must end in a line feed.
    """
    negative = text[start] == MINUS
    first = at = start + int(negative | (text[start] == PLUS))
    digits, mark = np.uint64(0), -1
    while is_digit(text[at]):
        digits = digits * np.uint64(10) + np.uint64(text[at] - ZERO)
        at += 1
    count, power = at - first, 0
    if text[at] == POINT or (comma and text[at] == COMMA):
        mark = at
        at += 1
        while is_digit(text[at]):
            digits = digits * np.uint64(10) + np.uint64(text[at] - ZERO)
            at += 1
        power = mark + 1 - at
        count -= power
    if count == 0:
        return 0.0, start, -1
    dropped = 0
    if count > _MAX_DIGITS:
        digits, dropped = _leading_digits(text, first, at)
    if text[at] | 32 == _LOWER_E:
        exponent, at = _exponent(text, at)
        power += exponent
    value = _nearest(digits, power + dropped, dropped > 0)
    if value < 0.0:
        return float_of(_NAN | start << 1 | int(comma)), at, mark
    return select(negative, -value, value), at, mark


def settle(values: Array, text: bytearray) -> None:
    """Finish, in place, the numbers that `read_number` left as NaN."""
    places = np.flatnonzero(np.isnan(values))
    for place, note in zip(places, (values[places].view(np.int64) - _NAN).tolist(), strict=True):
        number = (_NUMBER if note & 1 else _NUMBER_WITH_POINT).match(text, note >> 1)
        assert number is not None
        values[place] = value = float(number[0].replace(b",", b"."))
        if value - value != 0.0:
            raise LineError.at(text, note >> 1, f"{shown(number[0])} is too large for a float64")


def _leading_digits(text: Any, first: int, stop: int) -> tuple[Any, int]:
    """The first 19 significant digits, and how many follow them."""
    digits, dropped = np.uint64(0), 0
    for at in range(first, stop):
        if is_digit(text[at]):
            if digits < np.uint64(_FULL):
                digits = digits * np.uint64(10) + np.uint64(text[at] - ZERO)
            else:
                dropped += 1
    return digits, dropped


def _exponent(text: Any, letter: int) -> tuple[int, int]:
    negative = text[letter + 1] == MINUS
    first = at = letter + 1 + int(negative | (text[letter + 1] == PLUS))
    exponent = 0
    while is_digit(text[at]):
        exponent = min(10 * exponent + text[at] - ZERO, 10**12)
        at += 1
    return select(negative, -exponent, exponent), select(at > first, at, letter)


def _nearest(digits: Any, power: int, truncated: bool) -> Any:
    """digits * 10**power, or -1 if its rounding is in doubt."""
    if digits <= np.uint64(2**53) and -22 <= power <= 22:
        if power < 0:
            return np.int64(digits) / _EXACT[np.uint64(-power)]
        return np.int64(digits) * _EXACT[np.uint64(power)]
    if digits == np.uint64(0):
        return 0.0
    if not _LOWEST <= power <= _HIGHEST:
        return -1.0
    shift = 1023 + 63 - (bits_of(np.float64(digits)) >> 52)
    row = np.uint64(power - _LOWEST)
    low = _upper_product(digits << np.uint64(shift), _MANTISSAS[row])
    # The table and the product are each short by less than 1; dropped digits by less than 2**shift.
    high = low + np.uint64(2 + (int(truncated) << shift))
    if np.float64(low) != np.float64(high):
        return -1.0
    return float_of(bits_of(np.float64(low)) + ((_EXPONENTS[row] + 64 - shift) << 52))


def _upper_product(a: Any, b: Any) -> Any:
    """The upper 64 bits of a * b."""
    half, mask = np.uint64(32), np.uint64(2**32 - 1)
    first = (a >> half) * (b & mask) + (((a & mask) * (b & mask)) >> half)
    second = (a & mask) * (b >> half) + (first & mask)
    return (a >> half) * (b >> half) + (first >> half) + (second >> half)
