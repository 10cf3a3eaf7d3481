"""Kernels that eliminate many small systems of one pattern at once, each in a lane of the vectors.

A group has `lanes` systems, and every number of the pattern is a slot of that many neighbours in
memory. Indices that begin with `at` are slots times `lanes`. That is no constant, or the compiler
would unroll the loops over it instead of vectorising them.

The last group's spare lanes have the index -1. Stopping there also keeps the compiler from using
gather instructions, which are slower than single loads on many processors.
"""

from opdsl.kernels.ldl.pivots import NOISE, SAFE
from opdsl.kernels.ldl.routine import Pointer, Routine
from opdsl.kernels.primitives import select


def _gather(
    lanes: int, target: Pointer, at: int, source: Pointer, starts: Pointer, first: int, count: int
) -> None:
    for k in range(count):
        for lane in range(lanes):
            start = starts[first + lane]
            if start < 0:
                break
            target[at + k * lanes + lane] = source[start + k]


def _scatter(
    lanes: int, source: Pointer, at: int, target: Pointer, starts: Pointer, first: int, count: int
) -> None:
    for k in range(count):
        for lane in range(lanes):
            start = starts[first + lane]
            if start < 0:
                break
            target[start + k] = source[at + k * lanes + lane]


@Routine
def factorise(
    part: int, parts: int, groups: int, lanes: int, n: int, m: int, slots: int, x_starts: Pointer,
    y_starts: Pointer, order: Pointer, starts: Pointer, at_rows: Pointer, factor: Pointer,
    entries: int, at_entries: Pointer, values: Pointer, at_targets: Pointer, replaced: Pointer,
    scratch: int, summed: Pointer, scaled: Pointer, unscaled: Pointer,
    x_diagonal: Pointer, y_diagonal: Pointer, floor: float,
) -> None:  # fmt: skip
    """The slots have the pivots, which become their inverses, then L, then the Schur complement."""
    own, size = part * scratch, n + m
    for group in range(groups * part // parts, groups * (part + 1) // parts):
        base = group * slots * lanes
        _gather(lanes, factor, base, x_diagonal, x_starts, group * lanes, n)
        _gather(lanes, factor, base + n * lanes, y_diagonal, y_starts, group * lanes, m)
        for k in range(size * lanes, slots * lanes):
            factor[base + k] = 0.0
        for entry in range(entries):
            at, first = base + at_entries[entry], (group * entries + entry) * lanes
            for lane in range(lanes):
                factor[at + lane] += values[first + lane]
        for k in range(size * lanes):
            summed[own + k] = abs(factor[base + k])

        count, update = 0, 0
        for step in range(size):
            at, sign = order[step] * lanes, -1.0 if order[step] < n else 1.0
            for lane in range(lanes):
                pivot, magnitudes = sign * factor[base + at + lane], summed[own + at + lane]
                is_safe = pivot >= max(floor, NOISE * magnitudes)
                inverse = sign / select(is_safe, pivot, max(floor, abs(pivot), SAFE * magnitudes))
                factor[base + at + lane] = scaled[own + lane] = inverse
                count += (1 - is_safe) * (x_starts[group * lanes + lane] >= 0)
            first, height = starts[step], starts[step + 1] - starts[step]
            for a in range(height):
                entry, kept = base + (size + first + a) * lanes, own + (a + 1) * lanes
                row = own + at_rows[first + a]
                for lane in range(lanes):
                    value = factor[entry + lane]
                    multiplier = value * scaled[own + lane]
                    factor[entry + lane], unscaled[kept + lane] = multiplier, value
                    summed[row + lane] += abs(value * multiplier)
                for b in range(a + 1):
                    target, other = base + at_targets[update + b], own + (b + 1) * lanes
                    for lane in range(lanes):
                        product = (
                            unscaled[kept + lane] * scaled[own + lane] * unscaled[other + lane]
                        )
                        factor[target + lane] -= product
                update += a + 1
        replaced[group] = count


@Routine
def forward(
    part: int, parts: int, groups: int, lanes: int, n: int, m: int, slots: int, x_starts: Pointer,
    y_starts: Pointer, order: Pointer, starts: Pointer, at_rows: Pointer, factor: Pointer,
    border: int, work: Pointer, scratch: int, known: Pointer, bx: Pointer, by: Pointer,
) -> None:  # fmt: skip
    """Leaves inverse(D) inverse(L) b in `work`, followed by the changes to the border's b."""
    own, size = part * scratch, n + m
    for group in range(groups * part // parts, groups * (part + 1) // parts):
        base, x = group * slots * lanes, group * (size + border) * lanes
        _gather(lanes, work, x, bx, x_starts, group * lanes, n)
        _gather(lanes, work, x + n * lanes, by, y_starts, group * lanes, m)
        for k in range(size * lanes, (size + border) * lanes):
            work[x + k] = 0.0
        for step in range(size):
            at = order[step] * lanes
            for lane in range(lanes):
                known[own + lane] = work[x + at + lane]
                work[x + at + lane] *= factor[base + at + lane]
            for k in range(starts[step], starts[step + 1]):
                row, entry = x + at_rows[k], base + (size + k) * lanes
                for lane in range(lanes):
                    work[row + lane] -= factor[entry + lane] * known[own + lane]


@Routine
def backward(
    part: int, parts: int, groups: int, lanes: int, n: int, m: int, slots: int, x_starts: Pointer,
    y_starts: Pointer, order: Pointer, starts: Pointer, at_rows: Pointer, factor: Pointer,
    border: int, work: Pointer, scratch: int, total: Pointer, borders: Pointer, kinds: Pointer,
    rest: Pointer, dx: Pointer, dy: Pointer,
) -> None:  # fmt: skip
    own, size = part * scratch, n + m
    for group in range(groups * part // parts, groups * (part + 1) // parts):
        base, x = group * slots * lanes, group * (size + border) * lanes
        for k in range(border):
            for lane in range(lanes):
                kind = kinds[group * lanes + lane]
                if kind < 0:
                    break
                work[x + (size + k) * lanes + lane] = rest[borders[kind * border + k]]
        for step in range(size - 1, -1, -1):
            at = x + order[step] * lanes
            for lane in range(lanes):
                total[own + lane] = work[at + lane]
            for k in range(starts[step], starts[step + 1]):
                row, entry = x + at_rows[k], base + (size + k) * lanes
                for lane in range(lanes):
                    total[own + lane] -= factor[entry + lane] * work[row + lane]
            for lane in range(lanes):
                work[at + lane] = total[own + lane]
        _scatter(lanes, work, x, dx, x_starts, group * lanes, n)
        _scatter(lanes, work, x + n * lanes, dy, y_starts, group * lanes, m)


@Routine
def add_up(
    members: int, lanes: int, slots: int, count: int, source: Pointer, places: Pointer,
    kinds: Pointer, target: Pointer,
) -> None:  # fmt: skip
    """Adds each system's last `count` slots to the target, at the places for its kind of border."""
    for member in range(members):
        at = ((member // lanes + 1) * slots - count) * lanes + member % lanes
        first = kinds[member] * count
        for k in range(count):
            target[places[first + k]] += source[at + k * lanes]
