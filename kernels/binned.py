"""Many sums at once, each with bits that do not depend on the order of its terms.

The exponent range is cut into fixed bins of 32 bits. A term is split into one integer digit for
each bin, and a sum keeps the digit totals of the three bins from its largest term down. So a term
is rounded by at most 2**-64 of the largest, and a sum has room for 2**31 terms.

A sum is four words: the bits of the power of two that scales its top bin to whole numbers, and the
three totals. After a NaN or an infinity the scale is 0, and the totals count those instead.
"""

import math
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.launch import Kernel
from opdsl.kernels.primitives import bits_of, float_of, words_at

_FINEST = (1023 + 1010) << 52  # the scale at which the last bin ends with the least subnormal
_BIN = 32 << 52
_ROOM = 2.0**31
# Adding one of these rounds to a bin's unit, and leaves the digit in the low bits.
_HIGH, _MIDDLE, _LOW = 1.5 * 2.0**52, 1.5 * 2.0**20, 1.5 * 2.0**-12


class Sums:
    """`count` sums, with a copy for each thread. To combine those of several ranks, take the
    minimum of their `scales()`, add their `digits(scales)`, and call `round_into`."""

    def __init__(self, count: int, copies: int = 1) -> None:
        self.words = np.zeros((copies, count, 4), np.int64)
        self.words[:, :, 0] = _FINEST

    def scales(self) -> Array:
        return self.words[:, :, 0].min(axis=0)  # type: ignore[no-any-return]

    def digits(self, scales: Array) -> Array:
        digits = np.zeros((len(scales), 3), np.int64)
        _align(self.words, scales, digits)
        return digits


def round_into(out: Array, scales: Array, digits: Array) -> None:
    _round(scales, digits, out)


def sum_at(words: Array, copy: Any, index: Any) -> Any:
    return words_at(np.int64(words.ctypes.data) + 32 * (copy * words.shape[1] + np.int64(index)))


def add(total: Any, term: float) -> None:
    scaled = term * float_of(total[0])
    if not abs(scaled) < _ROOM:
        _coarsen(total, _scale_for(bits_of(term)))
        if not math.isfinite(term):
            total[1 if term > 0 else 2 if term < 0 else 3] += 1
            return
        scaled = term * float_of(total[0])
    high, middle, low = _digits_of(scaled)
    total[1] += high
    total[2] += middle
    total[3] += low


def add_many(total: Any, terms: Any, count: int) -> None:
    """`add` for each term, in loops that vectorise."""
    largest = 0
    for k in range(count):
        largest = max(largest, bits_of(terms[k]) & (2**63 - 1))
    _coarsen(total, _scale_for(largest))
    if total[0] == 0:
        for k in range(count):
            add(total, terms[k])
        return
    scale, highs, middles, lows = float_of(total[0]), 0, 0, 0
    for k in range(count):
        high, middle, low = _digits_of(terms[k] * scale)
        highs, middles, lows = highs + high, middles + middle, lows + low
    total[1] += highs
    total[2] += middles
    total[3] += lows


def _digits_of(scaled: float) -> tuple[int, int, int]:
    high = scaled + _HIGH
    rest = scaled - (high - _HIGH)
    middle = rest + _MIDDLE
    low = (rest - (middle - _MIDDLE)) + _LOW
    return (
        bits_of(high) - bits_of(_HIGH),
        bits_of(middle) - bits_of(_MIDDLE),
        bits_of(low) - bits_of(_LOW),
    )


def _scale_for(bits: int) -> int:
    """The finest scale that takes the number with these bits below `_ROOM`."""
    exponent = (bits >> 52) & 0x7FF
    return 0 if exponent == 0x7FF else _FINEST - _BIN * max(0, (exponent - 12) >> 5)


def _coarsen(total: Any, scale: int) -> None:
    if scale < total[0]:
        for _ in range(min(3, (total[0] - scale) // _BIN) if scale else 3):
            total[1], total[2], total[3] = 0, total[1], total[2]
        total[0] = scale


@Kernel
def _align(words: Array, scales: Array, digits: Array) -> None:
    for copy in range(len(words)):
        for i in range(len(scales)):
            total = sum_at(words, copy, i)
            _coarsen(total, scales[i])
            for k in range(3):
                digits[i, k] += total[k + 1]


@Kernel
def _round(scales: Array, digits: Array, out: Array) -> None:
    for i in range(len(out)):
        high, middle, low = digits[i, 0], digits[i, 1], digits[i, 2]
        if scales[i] == 0:
            out[i] = math.nan if low or (high and middle) else math.inf if high else -math.inf
            continue
        # Carry first, so that digits which cancel do so exactly.
        carry = (low + 2**31) >> 32
        middle, low = middle + carry, low - (carry << 32)
        carry = (middle + 2**31) >> 32
        high, middle = high + carry, middle - (carry << 32)
        out[i] = (high + (middle + low * 2.0**-32) * 2.0**-32) / float_of(scales[i])
