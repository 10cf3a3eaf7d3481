"""Where each number of the factor is stored, and where each update goes.

One array of floats holds the entries of the narrow columns, then the panels (each by columns, its
square of pivot rows first), and then a pair for each unknown: its pivot, and the sum of the
magnitudes that went into it. `rows` holds the row numbers of the narrow columns and of the panels.
"""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.primitives import on_stack, words_at
from opdsl.kernels.ldl.partition import NARROW, WIDEST, Partition
from opdsl.kernels.ldl.routine import Pointer, Routine, offset_type
from opdsl.kernels.ldl.tree import Pattern, Tree
from opdsl.kernels.runtime.memory import require_memory

# A panel's record. HEIGHT counts the rows below its columns; STRIDE lies between two columns.
FIRST, WIDTH, HEIGHT, STRIDE, ROWS, VALUES = range(6)
PANEL = 6
# A task's record: where it begins among the narrow columns, the panels, `targets` and `spilled`.
COLUMNS, PANELS, TARGETS, SPILLS = range(4)
TASK = 4


class FactorStorage:
    """
    order          the unknown of each column
    starts, rows   by narrow column, and then by panel
    columns        the column of each narrow entry
    destinations   where each entry of the pattern is stored
    shared         the first column of the top; n if there is no other task
    targets        for each pair of entries of a narrow column, the entry that their product updates
    deferred       the narrow entries that lie in shared rows; their targets run back from the end
    spilled        the shared rows of the tasks' panels
    updates        for each panel, from `update_starts`: (earlier panel, first row, rows within)
    """

    def __init__(self, pattern: Pattern, order: Array, kept: int) -> None:
        n, tree = pattern.n, Tree(pattern, order, kept)
        self.entries, self.flops = tree.entries, tree.flops
        parts = Partition(tree)
        del tree.parent, tree.counts
        self.narrow = narrow = len(parts.narrow_counts)
        narrow_entries = int(parts.narrow_counts.sum(dtype=np.int64))
        self.panels = panels = _panel_records(parts, narrow, narrow_entries)
        all_rows, self.pivots_at = panels[-1, ROWS:].tolist()
        offsets = offset_type(self.pivots_at + 2 * n)
        positions = parts.pairs + len(pattern.rows) + 2 * n
        require_memory(
            8 * (self.pivots_at + 5 * n)
            + 4 * (all_rows + narrow_entries)
            + np.dtype(offsets).itemsize * positions,
            self.entries + kept * kept,
        )

        self.starts = starts = np.zeros(narrow + len(panels), offsets)
        starts[1 : narrow + 1] = parts.narrow_counts
        np.cumsum(starts[: narrow + 1], dtype=offsets, out=starts[: narrow + 1])
        starts[narrow:] = panels[:, ROWS]
        owner = np.repeat(np.arange(len(panels) - 1, dtype=np.int32), parts.widths)
        self.order, self.rows = np.empty(n, np.int32), np.zeros(all_rows, np.int32)
        self.destinations = np.empty(len(pattern.rows), offsets)
        ends = tree.spare[2:].reshape(-1).view(offsets)[: len(starts)]
        ends[:] = starts
        _fill_rows(
            n, narrow, self.pivots_at, pattern.starts, order, tree.starts, tree.columns,
            tree.sources, parts.sequence, parts.renumbered, owner, panels, starts, ends,
            self.rows, self.order, self.destinations,
        )  # fmt: skip
        panels[:, HEIGHT] = ends[narrow:] - starts[narrow:]
        del tree, ends, parts.sequence, parts.renumbered

        self.top = len(parts.panel_bounds) - 2
        self.tasks = tasks = np.zeros((self.top + 2, TASK), np.int64)
        tasks[:, COLUMNS], tasks[:, PANELS] = parts.narrow_bounds, parts.panel_bounds
        self.shared = int(panels[tasks[self.top, PANELS], FIRST]) if self.top else n
        self.columns = np.empty(narrow_entries, np.int32)
        self.targets = np.empty(parts.pairs, offsets)
        _find_targets(
            self.top, narrow, self.shared, parts.pairs, starts, self.rows, owner, panels, tasks,
            self.columns, self.targets,
        )  # fmt: skip
        self._list_shared_rows()
        self._list_updates(owner, all_rows - narrow_entries)

    def _list_shared_rows(self) -> None:
        bounds = self.panels[self.tasks[: self.top + 1, PANELS], ROWS]
        found = np.flatnonzero(self.rows[: bounds[-1]] >= self.shared)
        cuts = np.searchsorted(found, bounds)
        self.deferred = found[: cuts[0]].astype(self.starts.dtype)
        self.spilled = self.rows[found[cuts[0] :]]
        self.tasks[:-1, SPILLS] = cuts - cuts[0]

    def _list_updates(self, owner: Array, most: int) -> None:
        count = len(self.panels) - 1
        targets, updates = np.empty(most, np.int32), np.empty((most, 3), np.int32)
        found = _find_updates(count, self.narrow, self.panels, self.rows, owner, targets, updates)
        by_target = np.argsort(targets[:found], kind="stable")
        self.updates = updates.take(by_target, axis=0)
        self.update_starts = np.searchsorted(targets[by_target], np.arange(count + 1))


def _panel_records(parts: Partition, narrow: int, narrow_entries: int) -> Array:
    """One more record marks the ends."""
    panels = np.zeros((len(parts.widths) + 1, PANEL), np.int64)
    strides = parts.widths + parts.heights
    panels[:-1, WIDTH], panels[:-1, STRIDE] = parts.widths, strides
    for field, start, sizes in (
        (FIRST, narrow, parts.widths),
        (ROWS, narrow_entries, parts.heights),
        (VALUES, narrow_entries, parts.widths * strides),
    ):
        panels[0, field], panels[1:, field] = start, start + sizes.cumsum()
    return panels


def panel_record(panels: Pointer, s: Any) -> tuple[Any, Any, Any, Any, Any, Any]:
    at = PANEL * s
    return (
        panels[at + FIRST], panels[at + WIDTH], panels[at + HEIGHT],
        panels[at + STRIDE], panels[at + ROWS], panels[at + VALUES],
    )  # fmt: skip


@Routine
def _fill_rows(
    n: int,
    narrow: int,
    pivots_at: int,
    pattern_starts: Pointer,
    given_order: Pointer,
    row_starts: Pointer,
    columns: Pointer,
    sources: Pointer,
    sequence: Pointer,
    renumbered: Pointer,
    owner: Pointer,
    panels: Pointer,
    starts: Pointer,
    ends: Pointer,
    rows: Pointer,
    order: Pointer,
    destinations: Pointer,
) -> None:
    """Appends each row to all that lies on its paths up the tree. A first row is a parent."""
    for i in range(n):
        old = sequence[i]
        order[i] = given_order[old]
        destinations[pattern_starts[order[i]]] = pivots_at + 2 * i
        own = i if i < narrow else panels[PANEL * owner[i - narrow] + FIRST]
        for k in range(row_starts[old], row_starts[old + 1]):
            column = j = renumbered[columns[k]]
            while j < own:
                node = j if j < narrow else narrow + owner[j - narrow]
                end = ends[node]
                if end > starts[node] and rows[end - 1] == i:
                    break
                rows[end], ends[node] = i, end + 1
                j = rows[starts[node]]
            if column < narrow:
                destinations[sources[k]] = ends[column] - 1
            else:
                s = owner[column - narrow]
                first, width, _, stride, start, values = panel_record(panels, s)
                row = i - first if column >= own else width + ends[narrow + s] - 1 - start
                destinations[sources[k]] = values + (column - first) * stride + row


@Routine
def _find_targets(
    top: int,
    narrow: int,
    shared: int,
    pairs: int,
    starts: Pointer,
    rows: Pointer,
    owner: Pointer,
    panels: Pointer,
    tasks: Pointer,
    columns: Pointer,
    targets: Pointer,
) -> None:
    places = words_at(on_stack(NARROW))  # of a column's rows, in the panel `known`
    front, back = 0, pairs
    for task in range(top + 1):
        tasks[TASK * task + TARGETS] = front
        for j in range(tasks[TASK * task + COLUMNS], tasks[TASK * (task + 1) + COLUMNS]):
            begin, stop, known = starts[j], starts[j + 1], -1
            for a in range(begin, stop):
                columns[a], i = j, rows[a]
                if a + 1 == stop:
                    break
                if i < narrow:
                    place = starts[i]
                    for b in range(a + 1, stop):
                        while rows[place] != rows[b]:
                            place += 1
                        targets[front] = place
                        front += 1
                    continue
                s = owner[i - narrow]
                first, width, height, stride, start, values = panel_record(panels, s)
                for b in range(a + 1, stop):
                    if s != known:
                        place = rows[b] - first
                        if place >= width:
                            place = width + _position(rows, start, height, rows[b]) - start
                        places[b - begin] = place
                    back -= i >= shared
                    slot = back if i >= shared else front
                    targets[slot] = values + (i - first) * stride + places[b - begin]
                    front += i < shared
                known = s


def _position(rows: Pointer, start: int, length: int, row: int) -> int:
    while length > 1:
        half = length >> 1
        start += half * (rows[start + half] <= row)
        length -= half
    return start


@Routine
def _find_updates(
    count: int,
    narrow: int,
    panels: Pointer,
    rows: Pointer,
    owner: Pointer,
    targets: Pointer,
    updates: Pointer,
) -> int:
    found = 0
    for s in range(count):
        start, begin, target = panels[PANEL * s + ROWS], 0, -1
        for r in range(panels[PANEL * s + HEIGHT]):
            if owner[rows[start + r] - narrow] != target or r - begin == WIDEST:
                begin, target = r, owner[rows[start + r] - narrow]
                targets[found], updates[3 * found], updates[3 * found + 1] = target, s, r
                found += 1
            updates[3 * found - 1] = r + 1 - begin
    return found
