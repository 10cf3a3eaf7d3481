"""Eliminating the panels. Each collects the updates of earlier ones, and is then factorised.

Threads draw jobs in order: the tasks, and then the panels of the top one by one. A panel waits for
each of its sources in turn, so its sums have one order, and a chain of panels runs as a pipeline.
"""

from opdsl.kernels.compiler.primitives import (
    atomic_add,
    atomic_load,
    atomic_swap,
    call_c,
    floats_at,
    multiply_add,
    words_at,
)
from opdsl.kernels.ldl.blas import subtract_product
from opdsl.kernels.ldl.partition import WIDEST
from opdsl.kernels.ldl.pivots import (
    CAUTIOUS,
    OVERFLOWS,
    REPLACED,
    TICKET,
    largest,
    overflowed,
    safe_pivot,
)
from opdsl.kernels.ldl.routine import Pointer, Routine
from opdsl.kernels.ldl.storage import panel_record

DONE = 16  # where the panels' flags begin among the counters
_BLOCK = 8  # columns of a panel that are factorised without BLAS
_BLAS_FROM = 400  # multiplications


def scratch_size(tallest: int, widest: int, columns: int) -> int:
    """The words that a thread needs, for panels of this many columns in all."""
    return widest * (WIDEST + tallest) + tallest + columns


@Routine
def eliminate(
    part: int,
    parts: int,
    jobs: Pointer,
    narrow: int,
    last: int,
    tallest: int,
    widest: int,
    panels: Pointer,
    rows: Pointer,
    update_starts: Pointer,
    updates: Pointer,
    negative: Pointer,
    inverses: Pointer,
    storage: int,
    diagonal: int,
    gemm: int,
    counters: int,
    job_count: int,
    scratches: Pointer,
    floor: float,
    mode: int,
) -> None:
    """`storage`, `diagonal` (the pivots), `gemm`, `counters` and `scratches` are addresses."""
    packed = scratches[part]
    product = packed + 8 * widest * WIDEST
    relative = words_at(product + 8 * widest * tallest)
    places = words_at(product + 8 * (widest * tallest + tallest - narrow))
    pivots, weights, replaced, overflows = floats_at(diagonal), floats_at(packed), 0, 0
    for _ in range(job_count):
        job = atomic_add(counters + 8 * TICKET, 1)
        if job >= job_count:
            break
        for s in range(jobs[job], jobs[job + 1]):
            first, width, height, stride, start, values = panel_record(panels, s)
            panel, length = storage + 8 * values, width + height
            for r in range(length):
                places[first + r if r < width else rows[start + r - width]] = r

            for u in range(update_starts[s], update_starts[s + 1]):
                earlier, skipped, n = updates[3 * u], updates[3 * u + 1], updates[3 * u + 2]
                while not atomic_load(counters + 8 * (DONE + earlier)):
                    call_c("sched_yield")
                column, k, m, step, row, source = panel_record(panels, earlier)
                m, row, source = m - skipped, row + skipped, storage + 8 * (source + k + skipped)
                for r in range(m):
                    relative[r] = places[rows[row + r]]
                for r in range(n):
                    pivots[2 * rows[row + r] + 1] += _weigh_row(
                        source + 8 * r, step, k, diagonal + 16 * column, packed + 8 * k * r
                    )
                if gemm == 0 or k <= 2 or m * n * k < _BLAS_FROM:
                    _update_directly(m, n, k, source, step, weights, relative, panel, stride)
                elif relative[m - 1] - relative[0] == m - 1:
                    corner = panel + 8 * relative[0] * (stride + 1)
                    subtract_product(gemm, m, n, k, source, step, packed, 1.0, corner, stride)
                else:
                    subtract_product(gemm, m, n, k, source, step, packed, 0.0, product, m)
                    _scatter(m, n, product, relative, panel, stride)

            begin = 0
            for c in range(width if first < last else 0):
                j, own = first + c, floats_at(panel + 8 * c * stride)
                if gemm != 0 and c - begin == _BLOCK:
                    begin, n, source = c, min(_BLOCK, width - c), panel + 8 * c
                    for r in range(n):
                        pivots[2 * (j + r) + 1] += _weigh_row(
                            source + 8 * r, stride, c, diagonal + 16 * first, packed + 8 * c * r
                        )
                    corner = source + 8 * c * stride
                    subtract_product(
                        gemm, length - c, n, c, source, stride, packed, 1.0, corner, stride
                    )
                source, k = panel + 8 * (begin * stride + c), c - begin
                summed = pivots[2 * j + 1]
                summed += _weigh_row(source, stride, k, diagonal + 16 * (first + begin), packed)
                _subtract_columns(length - c, k, source, stride, weights)
                found = pivots[2 * j] + own[c]
                least = largest(own, c + 1, length, floor) if mode & CAUTIOUS else floor
                pivots[2 * j] = pivot = safe_pivot(found, summed, negative[j], least, mode)
                inverses[j] = inverse = 1.0 / pivot
                replaced += pivot != found
                overflows += overflowed(pivot != found, summed)
                for r in range(c + 1, length):
                    own[r] *= inverse
            atomic_swap(counters + 8 * (DONE + s), 1)
    atomic_add(counters + 8 * REPLACED, replaced)
    atomic_add(counters + 8 * OVERFLOWS, overflows)


def _weigh_row(row: int, step: int, k: int, pivots: int, out: int) -> float:
    """Writes a row of L times D. Returns the magnitudes that it adds to its own pivot."""
    summed, c = 0.0, 0
    while c < k:
        entry = floats_at(row)[c * step]
        floats_at(out)[c] = weighted = entry * floats_at(pivots)[2 * c]
        summed += abs(entry * weighted)
        c += 1
    return summed


def _update_directly(
    m: int,
    n: int,
    k: int,
    source: int,
    step: int,
    weights: Pointer,
    relative: Pointer,
    panel: int,
    stride: int,
) -> None:
    """Takes two of the k columns at a time; an odd one is paired with itself, at no weight."""
    for c in range(0, k, 2):
        paired = c + 1 < k
        a, b = floats_at(source + 8 * c * step), floats_at(source + 8 * (c + paired) * step)
        for t in range(n):
            target = floats_at(panel + 8 * relative[t] * stride)
            wa, wb = weights[k * t + c], weights[k * t + c + 1] if paired else 0.0
            for r in range(t, m):
                target[relative[r]] -= multiply_add(a[r], wa, b[r] * wb)


def _scatter(m: int, n: int, product: int, relative: Pointer, panel: int, stride: int) -> None:
    for t in range(n):
        target, column = floats_at(panel + 8 * relative[t] * stride), floats_at(product + 8 * m * t)
        for r in range(t, m):
            target[relative[r]] += column[r]


def _subtract_columns(m: int, k: int, source: int, step: int, weights: Pointer) -> None:
    """From the column that follows the k at `source`."""
    target = floats_at(source + 8 * k * step)
    for c in range(0, k, 2):
        paired = c + 1 < k
        a, b = floats_at(source + 8 * c * step), floats_at(source + 8 * (c + paired) * step)
        wa, wb = -weights[c], -weights[c + 1] if paired else 0.0
        for r in range(m):
            target[r] = multiply_add(a[r], wa, multiply_add(b[r], wb, target[r]))
