"""The two drivers that take a generated loop over one thread's share of the entries.

A loop with reductions runs block by block. Entry i of a block goes to lane i % LANES, the lanes are
folded in a fixed order, and the block's result is added exactly. The order is written out here, not
left to the vectoriser, so the bits depend on the blocks alone: not on ranks, threads or fusion.
"""

import math
from typing import Any

from opdsl.kernels.compiler.abi import ARRAY_SHAPE, FAILED, PAYLOAD
from opdsl.kernels.compiler.primitives import (
    atomic_add,
    atomic_max,
    bits_of,
    call,
    fill_64,
    floats_at,
    largest_of_64,
    on_stack,
    sum_of_64,
    words_at,
)
from opdsl.kernels.fused.exact_sums import MAXIMUM, WIDTH, add_to, raise_to

LANES = 64
EXACT = 0  # as a block length: add every term exactly, for ranks that are not cut at block edges
MAX_REDUCTIONS = 32
_LONG = 1024
_LANE_WORDS, _TOTAL_WORDS = MAX_REDUCTIONS * LANES, MAX_REDUCTIONS * WIDTH

# The slot of the frame at which each driver's operands begin.
PLAIN_OPERANDS, REDUCING_OPERANDS = 2, 5


def plain(frame: int, part: int, parts: int) -> int:
    """The frame: loop, length, operands."""
    loop, length = words_at(frame)[0], words_at(frame)[1]
    share = (length + parts - 1) // parts
    if share > _LONG:  # so that each part begins on a cache line
        share = (share + 63) & -64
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
                fill_64(lanes + 8 * LANES * r, -math.inf if maxima >> r & 1 else 0.0)
            edge = origin + b * block
            if call(loop, frame, max(start, edge), min(stop, edge + block), lanes) == FAILED:
                return FAILED
            for r in range(count * runs[row + 4]):
                at, total = lanes + 8 * LANES * r, words_at(own + 8 * WIDTH * r)
                lane = floats_at(at)
                if maxima >> r & 1:
                    raise_to(total, largest_of_64(at))
                elif not exactly:
                    add_to(total, sum_of_64(at))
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


def _any_nonzero(lane: Any) -> bool:
    bits = 0
    for j in range(LANES):
        bits |= bits_of(lane[j])
    return bits != 0
