"""The two drivers that take a generated loop over one thread's share of the entries.

A loop with reductions runs block by block. Entry i of a block goes to lane i % LANES, the lanes are
folded in a fixed order, and the block's result is added exactly. The order is written out here, not
left to the vectoriser, so the bits depend on the blocks alone: not on ranks, threads or fusion.
"""

import math
from typing import Any

from opdsl.kernels.abi import ARRAY_SHAPE, FAILED, PAYLOAD
from opdsl.kernels.primitives import (
    atomic_add,
    atomic_max,
    bits_of,
    call,
    floats_at,
    on_stack,
    select,
    words_at,
)
from opdsl.kernels.totals import MAXIMUM, WIDTH, add_to, raise_to

LANES = 64
EXACT = 0  # as a block length: add every term exactly, for ranks that are not cut at block edges
MAX_REDUCTIONS = 32
_LANE_WORDS, _TOTAL_WORDS = MAX_REDUCTIONS * LANES, MAX_REDUCTIONS * WIDTH

# The slot of the frame at which each driver's operands begin.
PLAIN_OPERANDS, REDUCING_OPERANDS = 2, 5


def plain(frame: int, part: int, parts: int) -> int:
    """The frame: loop, length, operands."""
    loop, length = words_at(frame)[0], words_at(frame)[1]
    share = (length // parts + 63) & -64
    stop = length if part == parts - 1 else min(length, share * (part + 1))
    return call(loop, frame, min(length, share * part), stop, 0)


def reducing(frame: int, part: int, parts: int) -> int:
    """The frame: loop, runs, totals, a bit for each that is a maximum, their number, operands.

    A run is a row (start, stop, block length, how far into its block it starts, counted).
    """
    slots = words_at(frame)
    loop, maxima = slots[0], slots[3]
    runs, count = words_at(words_at(slots[1] + PAYLOAD)[0]), slots[4]
    lanes, own = on_stack(_LANE_WORDS), on_stack(_TOTAL_WORDS)
    for k in range(count * WIDTH):
        words_at(own)[k] = 0

    for row in range(0, 5 * words_at(words_at(slots[1] + ARRAY_SHAPE)[0])[0], 5):
        start, stop, exactly = runs[row], runs[row + 1], runs[row + 2] == EXACT
        block = LANES if exactly else runs[row + 2]
        origin = start - runs[row + 3]
        blocks = (stop - origin + block - 1) // block
        for b in range(blocks * part // parts, blocks * (part + 1) // parts):
            for r in range(count):
                _clear(floats_at(lanes + 8 * LANES * r), -math.inf if maxima >> r & 1 else 0.0)
            edge = origin + b * block
            if call(loop, frame, max(start, edge), min(stop, edge + block), lanes) == FAILED:
                return FAILED
            for r in range(count * runs[row + 4]):
                lane, total = floats_at(lanes + 8 * LANES * r), words_at(own + 8 * WIDTH * r)
                if maxima >> r & 1:
                    raise_to(total, _largest(lane))
                elif not exactly:
                    add_to(total, _sum(lane))
                elif _any_nonzero(lane):
                    for j in range(LANES):
                        if lane[j] != 0.0:
                            add_to(total, lane[j])

    totals = words_at(slots[2] + PAYLOAD)[0]
    for k in range(count * WIDTH):
        word = words_at(own)[k]
        if word and k % WIDTH == MAXIMUM:
            atomic_max(totals + 8 * k, word)
        elif word:
            atomic_add(totals + 8 * k, word)
    return 0


def _clear(lane: Any, value: float) -> None:
    for j in range(LANES):
        lane[j] = value


def _any_nonzero(lane: Any) -> bool:
    bits = 0
    for j in range(LANES):
        bits |= bits_of(lane[j])
    return bits != 0


def _sum(lane: Any) -> Any:
    for j in range(32):
        lane[j] += lane[j + 32]
    for j in range(8):
        lane[j] = (lane[j] + lane[j + 8]) + (lane[j + 16] + lane[j + 24])
    return ((lane[0] + lane[4]) + (lane[2] + lane[6])) + ((lane[1] + lane[5]) + (lane[3] + lane[7]))


def _largest(lane: Any) -> Any:
    for j in range(32):
        lane[j] = _larger(lane[j], lane[j + 32])
    for j in range(8):
        lane[j] = _larger(_larger(lane[j], lane[j + 8]), _larger(lane[j + 16], lane[j + 24]))
    largest = lane[0]
    for j in range(1, 8):
        largest = _larger(largest, lane[j])
    return largest


def _larger(a: float, b: float) -> float:
    return select((a > b) | (a != a), a, b)
