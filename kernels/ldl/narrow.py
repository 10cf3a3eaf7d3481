"""Loading the matrix, and eliminating the narrow columns. Each updates later ones at once."""

from opdsl.kernels.compiler.primitives import atomic_add
from opdsl.kernels.ldl.pivots import CAUTIOUS, OVERFLOWS, REPLACED, largest, overflowed, safe_pivot
from opdsl.kernels.ldl.routine import Pointer, Routine
from opdsl.kernels.ldl.storage import COLUMNS, TARGETS, TASK

_BATCH = 512  # columns that are loaded while they stay in the cache


@Routine
def load(
    part: int,
    parts: int,
    n: int,
    pivots_at: int,
    starts: Pointer,
    destinations: Pointer,
    storage: Pointer,
    clear: int,
    values: Pointer,
    diagonal: Pointer,
) -> None:
    """Called twice: all parts must have cleared before one may load."""
    if clear:
        for k in range(pivots_at * part // parts, pivots_at * (part + 1) // parts):
            storage[k] = 0.0
        return
    last = n * (part + 1) // parts
    for first in range(n * part // parts, last, _BATCH):
        stop = min(last, first + _BATCH)
        for k in range(starts[first], starts[stop]):
            storage[destinations[k]] = values[k]
        for j in range(first, stop):
            at, value = destinations[starts[j]], values[starts[j]]
            storage[at], storage[at + 1] = value + diagonal[j], abs(value) + abs(diagonal[j])


@Routine
def eliminate(
    part: int,
    parts: int,
    top: int,
    shared: int,
    tasks: Pointer,
    starts: Pointer,
    rows: Pointer,
    targets: Pointer,
    negative: Pointer,
    factor: Pointer,
    pivots: Pointer,
    inverses: Pointer,
    counters: int,
    floor: float,
    mode: int,
) -> None:
    """Leaves out the updates of shared columns."""
    replaced, overflows = 0, 0
    for task in range(part, top + 1, parts):
        slot = tasks[TASK * task + TARGETS]
        for j in range(tasks[TASK * task + COLUMNS], tasks[TASK * (task + 1) + COLUMNS]):
            a, stop, found, summed = starts[j], starts[j + 1], pivots[2 * j], pivots[2 * j + 1]
            least = largest(factor, a, stop, floor) if mode & CAUTIOUS else floor
            pivot = safe_pivot(found, summed, negative[j], least, mode)
            replaced += pivot != found
            overflows += overflowed(pivot != found, summed)
            inverses[j] = inverse = 1.0 / pivot
            pivots[2 * j] = pivot
            while a < stop:
                entry, i = factor[a], rows[a]
                factor[a] = scaled = entry * inverse
                a += 1
                if i < shared:
                    pivots[2 * i] -= scaled * entry
                    pivots[2 * i + 1] += abs(scaled * entry)
                    b = a
                    while b < stop:
                        factor[targets[slot]] -= scaled * factor[b]
                        slot, b = slot + 1, b + 1
    atomic_add(counters + 8 * REPLACED, replaced)
    atomic_add(counters + 8 * OVERFLOWS, overflows)


@Routine
def update_shared(
    count: int,
    slot: int,
    deferred: Pointer,
    starts: Pointer,
    rows: Pointer,
    columns: Pointer,
    targets: Pointer,
    factor: Pointer,
    pivots: Pointer,
) -> None:
    for k in range(count):
        a = deferred[k]
        i, j = rows[a], columns[a]
        entry = factor[a] * pivots[2 * j]
        pivots[2 * i] -= entry * factor[a]
        pivots[2 * i + 1] += abs(entry * factor[a])
        for b in range(a + 1, starts[j + 1]):
            slot -= 1
            factor[targets[slot]] -= entry * factor[b]
