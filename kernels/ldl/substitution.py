"""The two triangular solves, over a range of tasks, each from start to end while it is cached.

The caller's vector comes in two halves, the first of length `split`.
"""

from opdsl.kernels.compiler.primitives import add_in_any_order, floats_at, multiply_add
from opdsl.kernels.ldl.routine import Pointer, Routine
from opdsl.kernels.ldl.storage import COLUMNS, FIRST, PANEL, PANELS, SPILLS, TASK, panel_record


@Routine
def forward(
    part: int,
    parts: int,
    top: int,
    eliminated: int,
    tasks: Pointer,
    panels: Pointer,
    order: Pointer,
    starts: Pointer,
    rows: Pointer,
    storage: int,
    x: Pointer,
    columns: Pointer,
    shared: int,
    deferred_count: int,
    deferred: Pointer,
    spilled: Pointer,
    spills: Pointer,
    scratches: Pointer,
    first_task: int,
    last_task: int,
    split: int,
    upper: Pointer,
    lower: Pointer,
) -> None:
    """x = inv(L) b. What the other tasks add to the shared rows waits for the top."""
    factor, dense = floats_at(storage), floats_at(scratches[part])
    for task in range(first_task + part, last_task, parts):
        at = TASK * task
        left, right = tasks[at + COLUMNS], tasks[at + TASK + COLUMNS]
        begin, end, slot = tasks[at + PANELS], tasks[at + TASK + PANELS], tasks[at + SPILLS]
        j, stop = left, right
        for _ in range(2):
            while j < stop:
                x[j] = upper[order[j]] if order[j] < split else lower[order[j] - split]
                j += 1
            j, stop = panels[PANEL * begin + FIRST], panels[PANEL * end + FIRST]
        limit = shared
        if task == top:
            limit = stop
            for k in range(deferred_count):
                x[rows[deferred[k]]] -= factor[deferred[k]] * x[columns[deferred[k]]]
            for k in range(slot):
                x[spilled[k]] += spills[k]
        # One flat loop: the end of each column would be a mispredicted branch.
        for k in range(starts[left], starts[right]):
            if rows[k] < limit:
                x[rows[k]] -= factor[k] * x[columns[k]]

        for s in range(begin, min(end, eliminated)):
            first, width, height, stride, start, values = panel_record(panels, s)
            for r in range(width + height):
                dense[r] = 0.0
            _forward_panel(width, width + height, storage + 8 * values, stride, x, first, dense)
            for r in range(height):
                if rows[start + r] < limit:
                    x[rows[start + r]] += dense[width + r]
                else:
                    spills[slot] = dense[width + r]
                    slot += 1


def _forward_panel(
    width: int, length: int, panel: int, stride: int, x: Pointer, first: int, dense: Pointer
) -> None:
    """Solves for the panel's unknowns. `dense` collects what is to be added to each row."""
    t = 0
    while t < width:
        a, j = floats_at(panel + 8 * t * stride), first + t
        x[j] = xa = x[j] + dense[t]
        if t + 4 > width:
            for r in range(t + 1, length):
                dense[r] = multiply_add(a[r], -xa, dense[r])
            t += 1
            continue
        b = floats_at(panel + 8 * (t + 1) * stride)
        c = floats_at(panel + 8 * (t + 2) * stride)
        d = floats_at(panel + 8 * (t + 3) * stride)
        x[j + 1] = xb = x[j + 1] + dense[t + 1] - a[t + 1] * xa
        x[j + 2] = xc = x[j + 2] + dense[t + 2] - a[t + 2] * xa - b[t + 2] * xb
        x[j + 3] = xd = x[j + 3] + dense[t + 3] - a[t + 3] * xa - b[t + 3] * xb - c[t + 3] * xc
        t += 4
        for r in range(t, length):
            total = multiply_add(b[r], -xb, multiply_add(a[r], -xa, dense[r]))
            dense[r] = multiply_add(d[r], -xd, multiply_add(c[r], -xc, total))


@Routine
def backward(
    part: int,
    parts: int,
    eliminated: int,
    tasks: Pointer,
    panels: Pointer,
    order: Pointer,
    starts: Pointer,
    rows: Pointer,
    storage: int,
    x: Pointer,
    inverses: Pointer,
    scratches: Pointer,
    first_task: int,
    last_task: int,
    split: int,
    upper: Pointer,
    lower: Pointer,
) -> None:
    """x = inv(D L') x, which is also written out."""
    factor, dense = floats_at(storage), floats_at(scratches[part])
    for task in range(last_task - 1 - part, first_task - 1, -parts):
        at = TASK * task
        left, right = tasks[at + COLUMNS], tasks[at + TASK + COLUMNS]
        begin, end = tasks[at + PANELS], tasks[at + TASK + PANELS]
        for s in range(min(end, eliminated) - 1, begin - 1, -1):
            first, width, height, stride, start, values = panel_record(panels, s)
            for r in range(height):
                dense[width + r] = x[rows[start + r]]
            panel = storage + 8 * values
            _backward_panel(width, width + height, panel, stride, x, inverses, first, dense)

        for j in range(panels[PANEL * begin + FIRST], panels[PANEL * end + FIRST]):
            _write(order[j], x[j], split, upper, lower)

        j, k = right, starts[right]
        while j > left:
            j -= 1
            value = x[j] * inverses[j]
            while k > starts[j]:
                k -= 1
                value -= factor[k] * x[rows[k]]
            x[j] = value
            _write(order[j], value, split, upper, lower)


def _write(unknown: int, value: float, split: int, upper: Pointer, lower: Pointer) -> None:
    if unknown < split:
        upper[unknown] = value
    else:
        lower[unknown - split] = value


def _backward_panel(
    width: int,
    length: int,
    panel: int,
    stride: int,
    x: Pointer,
    inverses: Pointer,
    first: int,
    dense: Pointer,
) -> None:
    """`dense` comes with the unknowns of the rows below, and gains the panel's own."""
    t = width
    while t > 0:
        d, j = floats_at(panel + 8 * (t - 1) * stride), first + t
        sa = sb = sc = sd = 0.0
        if t < 4:
            for r in range(t, length):
                sd = add_in_any_order(sd, d[r] * dense[r])
            x[j - 1] = dense[t - 1] = x[j - 1] * inverses[j - 1] - sd
            t -= 1
            continue
        c = floats_at(panel + 8 * (t - 2) * stride)
        b = floats_at(panel + 8 * (t - 3) * stride)
        a = floats_at(panel + 8 * (t - 4) * stride)
        for r in range(t, length):
            sa, sb = add_in_any_order(sa, a[r] * dense[r]), add_in_any_order(sb, b[r] * dense[r])
            sc, sd = add_in_any_order(sc, c[r] * dense[r]), add_in_any_order(sd, d[r] * dense[r])
        x[j - 1] = dense[t - 1] = xd = x[j - 1] * inverses[j - 1] - sd
        x[j - 2] = dense[t - 2] = xc = x[j - 2] * inverses[j - 2] - sc - c[t - 1] * xd
        sb += b[t - 1] * xd + b[t - 2] * xc
        x[j - 3] = dense[t - 3] = xb = x[j - 3] * inverses[j - 3] - sb
        sa += a[t - 1] * xd + a[t - 2] * xc + a[t - 3] * xb
        x[j - 4] = dense[t - 4] = x[j - 4] * inverses[j - 4] - sa
        t -= 4
