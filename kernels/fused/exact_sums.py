"""Partial results of reductions, in a form that can be combined in any order.

A total is a row of int64. Sums are held exactly, as one long fixed-point number in 32-bit limbs
whose spare bits take the carries; infinities and NaN are counted. The last word holds a maximum, as
a key that orders like an unsigned integer. A row of zeros is empty.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.abi import PAYLOAD
from opdsl.kernels.compiler.primitives import bits_of, boxed, call_c, float_of, on_stack, words_at
from opdsl.kernels.runtime.launch import built_in

_LIMBS = 68
_PLUS_INFINITY, _MINUS_INFINITY, _NAN, MAXIMUM = range(_LIMBS, _LIMBS + 4)
WIDTH = _LIMBS + 4
_LOW = 2**32 - 1
_SIGN = -(2**63)


def add_to(total: Any, value: float) -> None:
    bits = bits_of(value)
    exponent, mantissa = (bits >> 52) & 0x7FF, bits & (2**52 - 1)
    if exponent == 0x7FF:
        total[_NAN if mantissa else _MINUS_INFINITY if bits < 0 else _PLUS_INFINITY] += 1
        return
    if exponent:
        mantissa, exponent = mantissa + 2**52, exponent - 1
    limb, shift, sign = exponent >> 5, exponent & 31, 1 | (bits >> 63)
    upper = mantissa >> (32 - shift)
    total[limb] += sign * ((mantissa << shift) & _LOW)
    total[limb + 1] += sign * (upper & _LOW)
    total[limb + 2] += sign * (upper >> 32)


def raise_to(total: Any, value: float) -> None:
    bits = bits_of(value)
    key = -1 if value != value else ~bits if bits < 0 else bits ^ _SIGN
    if key ^ _SIGN > total[MAXIMUM] ^ _SIGN:
        total[MAXIMUM] = key


def _value_of(total: Any) -> float:
    key = total[MAXIMUM]
    if key == -1 or total[_NAN] or (total[_PLUS_INFINITY] and total[_MINUS_INFINITY]):
        return math.nan
    if key:
        return float_of(key ^ _SIGN if key < 0 else ~key)
    if total[_PLUS_INFINITY] or total[_MINUS_INFINITY]:
        return math.inf if total[_PLUS_INFINITY] else -math.inf

    carry = 0
    for k in range(_LIMBS):
        carry = (carry + total[k]) >> 32
    sign = 1 | carry
    digits = words_at(on_stack(WIDTH))  # the magnitude, after two limbs of zeros
    digits[0] = digits[1] = carry = top = 0
    for k in range(_LIMBS):
        carry += sign * total[k]
        digits[k + 2] = carry & _LOW
        top = k if carry & _LOW else top
        carry >>= 32
    if digits[top + 2] == 0:
        return 0.0

    # Keep 62 bits, with all that follows as a sticky bit, so that the conversion rounds once.
    length = (bits_of(float(digits[top + 2])) >> 52) - 1022
    kept = dropped = 0
    for k in range(top + 3):
        shift = 32 * (k - top - 2) + 62 - length
        if shift >= 0:
            kept |= digits[k] << shift
        else:
            shift = min(-shift, 32)
            kept |= digits[k] >> shift
            dropped |= digits[k] & ((1 << shift) - 1)
    power = 32 * top + length - 62 - 1074
    half = power >> 1
    scale, rest = float_of((half + 1023) << 52), float_of((power - half + 1023) << 52)
    return sign * float(kept | (dropped != 0)) * scale * rest


def _rounded(bound: int, arguments: int, _: int) -> int:
    totals, row = words_at(arguments)[0], call_c("PyLong_AsLongLong", words_at(arguments)[1])
    return boxed(_value_of(words_at(words_at(totals + PAYLOAD)[0] + 8 * WIDTH * row)))


@functools.cache
def rounder() -> Callable[[Array, int], float]:
    """A function of contiguous totals and a row, that gives the nearest float to that total."""
    return built_in(_rounded)


def _merged(bound: int, arguments: int, _: int) -> int:
    source, target = on_stack(16), on_stack(16)  # each a Py_buffer: address, owner, length, ...
    if call_c("PyObject_GetBuffer", words_at(arguments)[0], source, 0) & 1:
        return 0
    failed = call_c("PyObject_GetBuffer", words_at(arguments)[1], target, 1) & 1
    if not failed:
        theirs, ours = words_at(words_at(source)[0]), words_at(words_at(target)[0])
        for row in range(0, words_at(target)[2] >> 3, WIDTH):
            for k in range(row, row + MAXIMUM):
                ours[k] += theirs[k]
            if theirs[row + MAXIMUM] ^ _SIGN > ours[row + MAXIMUM] ^ _SIGN:
                ours[row + MAXIMUM] = theirs[row + MAXIMUM]
        call_c("PyBuffer_Release", target)
    call_c("PyBuffer_Release", source)
    return 0 if failed else call_c("PyLong_FromLongLong", 0)


@functools.cache
def merger() -> Callable[..., Any]:
    """A function that combines the totals in one buffer into those in another, for MPI."""
    return built_in(_merged)
