"""Many sums at once, each with bits that do not depend on the order of its terms.

The exponent range is cut into fixed bins of 32 bits. A term is split into one integer digit for
each bin, and a sum keeps the digit totals of the three bins from its largest term down. So a term
is rounded by at most 2**-64 of the largest, and a sum has room for 2**31 terms.

A sum is four words: the bits of the power of two that scales its top bin to whole numbers, and the
three totals. After a NaN or an infinity the scale is 0, and the totals count those instead.

That costs too much for every nonzero of a sparse matrix. There a `Window` takes the terms that
are not far below a known bound, exactly and in two words, and leaves the few others to the bins.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.primitives import bits_of, float_of, words_at
from opdsl.kernels.runtime.launch import Kernel

_FINEST = (1023 + 1010) << 52  # the scale at which the last bin ends with the least subnormal
_BIN = 32 << 52
_ROOM = 2.0**31
# Adding one of these rounds to a bin's unit, and leaves the digit in the low bits.
_HIGH, _MIDDLE, _LOW = 1.5 * 2.0**52, 1.5 * 2.0**20, 1.5 * 2.0**-12


class Window(NamedTuple):
    """Like `_HIGH` and `_MIDDLE` for a pair of wider digits, and the least size that they hold
    exactly. The default holds nothing."""

    high: float = 0.0
    low: float = 0.0
    least: int = -1  # a float's bits without the sign, shifted to the top

    @classmethod
    def below(cls, bound: float, count: int) -> Self:
        """For sums of up to `count` terms, none larger than `bound`."""
        width = min(50, 62 - count.bit_length())
        if not 2.0**-900 < bound < 2.0**900:
            return cls()
        unit = math.ldexp(1.0, math.frexp(bound)[1] - width)
        least = np.array(unit * 2.0 ** (52 - width)).view(np.int64) << 1
        return cls(unit * _HIGH, unit * _HIGH * 2.0**-width, int(least))


_NO_WINDOW = Window()


class Sums:
    """`count` sums, with a copy for each thread. To combine those of several ranks, take the
    minimum of their `scales()`, add their `digits(scales)`, and call `round_into`."""

    def __init__(self, count: int, copies: int = 1, window: Window = _NO_WINDOW) -> None:
        self.window, self.pairs = window, np.empty((copies, count, 2), np.int64)
        self.words = np.empty((copies, count, 4), np.int64)
        _clear(self.words.reshape(-1, 4), self.pairs.reshape(-1))

    def scales(self) -> Array:
        return self.words[:, :, 0].min(axis=0)  # type: ignore[no-any-return]

    def digits(self, scales: Array) -> Array:
        digits = np.empty((len(scales), 5), np.int64)
        _align(self.words, self.pairs, scales, digits)
        return digits

    def round_into(self, out: Array, scales: Array, digits: Array) -> None:
        _round(scales, digits, self.window.high / _HIGH, self.window.low / _HIGH, out)


def sum_at(words: Array, copy: Any, index: Any) -> Any:
    return words_at(words.ctypes.data + 32 * (copy * words.shape[1] + np.int64(index)))


def in_window(term: float, least: int) -> Any:
    """Zero wraps round to the top, and so is inside too."""
    return np.uint64((bits_of(term) << 1) - 1) > np.uint64(least)


def window_digits(term: float, high: float, low: float) -> tuple[int, int]:
    upper = term + high
    lower = (term - (upper - high)) + low
    return bits_of(upper) - bits_of(high), bits_of(lower) - bits_of(low)


def add(total: Any, term: float) -> None:
    scaled = term * float_of(total[0])
    if not abs(scaled) < _ROOM:
        _coarsen(total, _scale_for(bits_of(term)))
        if not math.isfinite(term):
            total[1 if term > 0 else 2 if term < 0 else 3] += 1
            return
        scaled = term * float_of(total[0])
    high = scaled + _HIGH
    middle, low = window_digits(scaled - (high - _HIGH), _MIDDLE, _LOW)
    total[1] += bits_of(high) - bits_of(_HIGH)
    total[2] += middle
    total[3] += low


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
def largest_bits(array: Array) -> int:
    """The bits of the largest magnitude as a float64, which order like it, with NaN on top."""
    largest = 0
    for k in range(np.uint64(len(array))):
        largest = max(largest, bits_of(np.float64(array[k])) & (2**63 - 1))
    return largest


@Kernel
def _clear(words: Array, pairs: Array) -> None:
    for i in range(np.uint64(len(words))):
        words[i, 0], words[i, 1], words[i, 2], words[i, 3] = _FINEST, 0, 0, 0
    for i in range(np.uint64(len(pairs))):
        pairs[i] = 0


@Kernel
def _align(words: Array, pairs: Array, scales: Array, digits: Array) -> None:
    for i in range(np.uint64(len(scales))):
        high = middle = low = upper = lower = 0
        for copy in range(len(words)):
            total = sum_at(words, copy, i)
            _coarsen(total, scales[i])
            high, middle, low = high + total[1], middle + total[2], low + total[3]
            upper, lower = upper + pairs[copy, i, 0], lower + pairs[copy, i, 1]
        digits[i, 0], digits[i, 1], digits[i, 2] = high, middle, low
        digits[i, 3], digits[i, 4] = upper, lower


@Kernel
def _round(scales: Array, digits: Array, upper_unit: float, lower_unit: float, out: Array) -> None:
    width = (bits_of(upper_unit) - bits_of(lower_unit)) >> 52
    for i in range(np.uint64(len(out))):
        high, middle, low = digits[i, 0], digits[i, 1], digits[i, 2]
        if scales[i] == 0:
            out[i] = math.nan if low or (high and middle) else math.inf if high else -math.inf
            continue
        upper, lower = _carried(digits[i, 3], digits[i, 4], width)
        out[i] = upper * upper_unit + lower * lower_unit
        if high or middle or low:
            middle, low = _carried(middle, low, 32)
            high, middle = _carried(high, middle, 32)
            out[i] += (high + (middle + low * 2.0**-32) * 2.0**-32) / float_of(scales[i])


def _carried(upper: int, lower: int, width: int) -> tuple[int, int]:
    """The same number with the smallest lower digit, so that digits cancel before any rounding."""
    carry = (lower + (1 << width >> 1)) >> width
    return upper + carry, lower - (carry << width)
