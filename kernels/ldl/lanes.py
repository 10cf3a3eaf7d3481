"""Kernels that eliminate many small systems of one pattern at once, each in a lane of the vectors.

A group has `lanes` systems, and every number of the pattern is a slot of that many neighbours in
memory. Indices that begin with `at` are slots times `lanes`. That is no constant, or the compiler
would unroll the loops over it instead of vectorising them.

A thread works on a group in `slots`, which stay in its cache. They begin with the unknowns.
What neighbouring members add to one border is summed at once: `runs` numbers these runs of members.
"""

from opdsl.kernels.compiler.primitives import multiply_add, prefetch, select
from opdsl.kernels.ldl.pivots import NOISE, SAFE
from opdsl.kernels.ldl.routine import Pointer, Routine

_AHEAD = 256  # processors do not foresee a walk backwards through the slots


def _gather(
    lanes: int, used: int, slots: Pointer, at: int, source: Pointer, starts: Pointer, first: int,
    count: int,
) -> None:  # fmt: skip
    """The spare lanes of the last group repeat its last member."""
    for lane in range(lanes):
        start = starts[first + min(lane, used - 1)]
        for k in range(count):
            slots[at + k * lanes + lane] = source[start + k]


def _scatter(
    lanes: int, used: int, slots: Pointer, at: int, target: Pointer, starts: Pointer, first: int,
    count: int,
) -> None:  # fmt: skip
    for lane in range(used):
        start = starts[first + lane]
        for k in range(count):
            target[start + k] = slots[at + k * lanes + lane]


def _sum_runs(
    lanes: int, used: int, slots: Pointer, at: int, sums: Pointer, runs: Pointer, first: int,
    count: int,
) -> None:  # fmt: skip
    for k in range(runs[first] * count, (runs[first + used - 1] + 1) * count):
        sums[k] = 0.0
    for lane in range(used):
        start = runs[first + lane] * count
        for k in range(count):
            sums[start + k] += slots[at + k * lanes + lane]


@Routine
def factorise(
    part: int, parts: int, members: int, lanes: int, n: int, m: int, x_starts: Pointer,
    y_starts: Pointer, runs: Pointer, order: Pointer, starts: Pointer, at_rows: Pointer,
    inverses: Pointer, factor: Pointer, scratch: int, slots: Pointer, pairs: int, schur: Pointer,
    entries: int, at_entries: Pointer, values: Pointer, at_targets: Pointer, replaced: Pointer,
    summed: Pointer, column: Pointer, x_diagonal: Pointer, y_diagonal: Pointer, floor: float,
) -> None:  # fmt: skip
    """The slots have the pivots, then the entries of L, then the Schur complement's `pairs`."""
    own, size, groups = part * scratch, n + m, (members + lanes - 1) // lanes
    stored = size + starts[size]
    for group in range(groups * part // parts, groups * (part + 1) // parts):
        first, used = group * lanes, min(lanes, members - group * lanes)
        _gather(lanes, used, slots, own, x_diagonal, x_starts, first, n)
        _gather(lanes, used, slots, own + n * lanes, y_diagonal, y_starts, first, m)
        for k in range(size * lanes, (stored + pairs) * lanes):
            slots[own + k] = 0.0
        for entry in range(entries):
            at, given = own + at_entries[entry], (group * entries + entry) * lanes
            for lane in range(lanes):
                slots[at + lane] += values[given + lane]
        for k in range(size * lanes):
            summed[own + k] = abs(slots[own + k])

        count, update = 0, 0
        for step in range(size):
            at, sign = own + order[step] * lanes, -1.0 if order[step] < n else 1.0
            inverse = (group * size + step) * lanes
            for lane in range(lanes):
                pivot, magnitudes = sign * slots[at + lane], summed[at + lane]
                is_safe = pivot >= max(floor, NOISE * magnitudes)
                pivot = select(is_safe, pivot, max(floor, abs(pivot), SAFE * magnitudes))
                inverses[inverse + lane] = sign / pivot
                count += (1 - is_safe) * (lane < used)
            for a in range(starts[step + 1] - starts[step]):
                k = starts[step] + a
                entry, at = (group * starts[size] + k) * lanes, own + (size + k) * lanes
                row, kept = own + at_rows[k], own + a * lanes
                for lane in range(lanes):
                    column[kept + lane] = value = slots[at + lane]
                    factor[entry + lane] = multiplier = value * inverses[inverse + lane]
                    summed[row + lane] += abs(value * multiplier)
                for b in range(a + 1):
                    at, other = own + at_targets[update + b], own + b * lanes
                    for lane in range(lanes):
                        slots[at + lane] = multiply_add(
                            -factor[entry + lane], column[other + lane], slots[at + lane]
                        )
                update += a + 1
        replaced[group] = count
        _sum_runs(lanes, used, slots, own + stored * lanes, schur, runs, first, pairs)


@Routine
def forward(
    part: int, parts: int, members: int, lanes: int, n: int, m: int, x_starts: Pointer,
    y_starts: Pointer, runs: Pointer, order: Pointer, starts: Pointer, at_rows: Pointer,
    inverses: Pointer, factor: Pointer, scratch: int, slots: Pointer, border: int, work: Pointer,
    known: Pointer, changes: Pointer, bx: Pointer, by: Pointer,
) -> None:  # fmt: skip
    """Leaves inverse(D) inverse(L) b in `work`, and each run's `changes` to its border's b."""
    own, size, groups = part * scratch, n + m, (members + lanes - 1) // lanes
    for group in range(groups * part // parts, groups * (part + 1) // parts):
        first, used = group * lanes, min(lanes, members - group * lanes)
        _gather(lanes, used, slots, own, bx, x_starts, first, n)
        _gather(lanes, used, slots, own + n * lanes, by, y_starts, first, m)
        for k in range(size * lanes, (size + border) * lanes):
            slots[own + k] = 0.0
        for step in range(size):
            at, kept = own + order[step] * lanes, (group * size + step) * lanes
            for lane in range(lanes):
                known[own + lane] = -slots[at + lane]
                work[kept + lane] = slots[at + lane] * inverses[kept + lane]
            for k in range(starts[step], starts[step + 1]):
                row, entry = own + at_rows[k], (group * starts[size] + k) * lanes
                for lane in range(lanes):
                    slots[row + lane] = multiply_add(
                        factor[entry + lane], known[own + lane], slots[row + lane]
                    )
        _sum_runs(lanes, used, slots, own + size * lanes, changes, runs, first, border)


@Routine
def backward(
    part: int, parts: int, members: int, lanes: int, n: int, m: int, x_starts: Pointer,
    y_starts: Pointer, runs: Pointer, order: Pointer, starts: Pointer, at_rows: Pointer,
    inverses: Pointer, factor: Pointer, scratch: int, slots: Pointer, border: int, work: Pointer,
    total: Pointer, border_starts: Pointer, of_borders: Pointer, dx: Pointer, dy: Pointer,
) -> None:  # fmt: skip
    own, size, groups = part * scratch, n + m, (members + lanes - 1) // lanes
    for group in range(groups * part // parts, groups * (part + 1) // parts):
        first, used = group * lanes, min(lanes, members - group * lanes)
        _gather(lanes, used, slots, own + size * lanes, of_borders, border_starts, first, border)
        for step in range(size - 1, -1, -1):
            at, kept = own + order[step] * lanes, (group * size + step) * lanes
            prefetch(work, kept - _AHEAD)
            for lane in range(lanes):
                total[own + lane] = work[kept + lane]
            for k in range(starts[step + 1] - 1, starts[step] - 1, -1):
                row, entry = own + at_rows[k], (group * starts[size] + k) * lanes
                prefetch(factor, entry - _AHEAD)
                for lane in range(lanes):
                    total[own + lane] = multiply_add(
                        -factor[entry + lane], slots[row + lane], total[own + lane]
                    )
            for lane in range(lanes):
                slots[at + lane] = total[own + lane]
        _scatter(lanes, used, slots, own, dx, x_starts, first, n)
        _scatter(lanes, used, slots, own + n * lanes, dy, y_starts, first, m)
