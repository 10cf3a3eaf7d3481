"""Sorting the columns of L into narrow ones and panels, and both into tasks.

A column is narrow if it and all its descendants are short; scalar code eliminates it. The others
are merged into panels: dense blocks of columns that share their rows, at the price of some zeros.
A task is a set of whole subtrees, which one thread can take alone. What remains above the tasks is
the top, which counts as one more task, the last. Nothing here depends on the number of threads.
"""

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.ldl.routine import Pointer, Routine
from opdsl.kernels.ldl.tree import Tree

NARROW = 16  # the most entries of a narrow column
WIDEST = 128  # the most columns of a panel, but for the kept one
SPLIT_FROM = 150_000  # unknowns and entries of L; a smaller factor is all top
_SHARES = 64  # a subtree of a task has at most one such share of the work


class Partition:
    """The final order: the narrow columns task by task, and then the panels task by task.

    sequence       for each final column, its place in the tree's order
    renumbered     the inverse of that
    narrow_counts  the entries of each narrow column
    narrow_bounds, panel_bounds   where each task begins, and the last one ends
    widths, heights   of each panel: its columns, and a bound on its rows below them
    """

    def __init__(self, tree: Tree) -> None:
        n, last = len(tree.parent), tree.last
        wide, task = np.zeros(n + 1, np.uint8), np.zeros(n + 1, np.uint8)
        split = int(n + tree.entries >= SPLIT_FROM)
        weights = tree.spare[0].view(np.float32)
        weights.fill(0)
        top = _find_tasks(n, last, split, tree.parent, tree.counts, weights, wide, task)
        wide[last:] = 1
        members = self._merge(tree, np.flatnonzero(wide.view(bool)), task, top)

        narrow = n - len(members)
        self.sequence, self.renumbered = tree.spare[:2, :n]
        self.sequence[narrow:], self.renumbered[members] = members, np.arange(narrow, n)
        self.narrow_counts, bounds = np.empty(narrow, np.uint8), np.zeros(top + 3, np.int64)
        self.pairs = _number_narrow(
            n, top, wide, task, tree.counts,
            bounds, self.sequence, self.renumbered, self.narrow_counts,
        )  # fmt: skip
        self.narrow_bounds = bounds[:-1]

    def _merge(self, tree: Tree, columns: Array, task: Array, top: int) -> Array:
        """Makes panels of the wide columns, and returns these in order. The last given is n."""
        n, size = len(tree.parent), len(columns) - 1
        kept, wide = n - tree.last, columns[:size]
        parent = np.searchsorted(columns, tree.parent[wide])
        counts, task = tree.counts[wide].astype(np.int64), top - task[columns].astype(np.int64)
        counts[size - kept :] = np.arange(kept)[::-1]
        head, heights, widths = np.arange(size), counts.copy(), np.ones(size, np.int64)
        best, bundle = np.full((2, size + 1), -1)
        _amalgamate(
            size, size - kept, parent, counts, task, head, widths, heights, counts + 1, best, bundle
        )
        if kept:
            head[-kept:], widths[-1] = size - 1, kept
        members = np.argsort(task[head] * size + head, kind="stable")
        heads = members[head[members] == members]
        self.widths, self.heights = widths[heads], heights[heads]
        self.panel_bounds = np.searchsorted(task[heads], np.arange(top + 2))
        return wide[members]


@Routine
def _find_tasks(
    n: int,
    last: int,
    split: int,
    parent: Pointer,
    counts: Pointer,
    weights: Pointer,
    wide: Pointer,
    task: Pointer,
) -> int:
    """Marks the wide columns. Numbers the tasks backwards, 0 for the top; returns the highest."""
    total = 0.0
    for j in range(last):
        count = float(counts[j])
        own = 8.0 + count * min(count + 2.0, 16.0 + 0.05 * count)  # BLAS speeds up long columns
        total += own
        weights[j] += own
        weights[parent[j]] += weights[j]
        wide[j] |= counts[j] > NARROW
        wide[parent[j]] |= wide[j]
    share, filled, tasks, narrow_in_top = total / _SHARES, total, 0, 0
    j = last * split
    while j > 0:
        j -= 1
        if weights[j] > share:
            narrow_in_top += 1 - wide[j]
        elif task[parent[j]]:
            task[j] = task[parent[j]]
        else:
            if filled >= share and tasks < 255:
                tasks, filled = tasks + 1, 0.0
            task[j] = tasks
            filled += weights[j]
    # A top that lies above tasks is all panels, which would slow down a long, thin tree.
    if 16 * narrow_in_top > last:
        tasks = 0
    for j in range(last * split):
        task[j] *= tasks > 0
        wide[j] |= (tasks > 0) & (task[j] == 0)
    return tasks


@Routine
def _amalgamate(
    size: int,
    last: int,
    parent: Pointer,
    counts: Pointer,
    task: Pointer,
    head: Pointer,
    widths: Pointer,
    heights: Pointer,
    nonzeros: Pointer,
    best: Pointer,
    bundle: Pointer,
) -> None:
    """Gives each column the `head` of its panel: the last column, which holds the panel's sizes.

    A parent may join the panel of its longest child. Other children may be bundled with each other,
    which turns the many like columns of a dense matrix into a few products.
    """
    for j in range(last):
        if best[parent[j]] < 0 or counts[j] >= counts[best[parent[j]]]:
            best[parent[j]] = j
    for j in range(last):
        p = parent[j]
        if p == size:
            continue
        if p < last and best[p] == j and task[p] == task[j]:
            width = widths[j] + 1
            stored = width * (width + 1) // 2 + width * counts[p]
            filled = (nonzeros[j] + nonzeros[p]) / stored
            enough = 0.6 if width <= 4 else 0.75 if width <= 16 else 0.88 if width <= 48 else 0.95
            if width <= WIDEST and (counts[j] > counts[p] or filled >= enough):
                head[j], widths[p] = p, width
                nonzeros[p] += nonzeros[j]
            continue
        other, height = bundle[p], counts[p] + 1
        enough = 0.7 if height < 64 else 0.4
        if counts[j] < enough * height:
            continue
        bundle[p] = j
        if other >= 0 and task[other] == task[j]:
            width = widths[j] + widths[other]
            stored = width * (width + 1) // 2 + width * height
            if (
                width <= min(WIDEST, height // 2)
                and nonzeros[j] + nonzeros[other] >= enough * stored
            ):
                head[other], widths[j], heights[j] = j, width, height
                nonzeros[j] += nonzeros[other]
    for j in range(last - 1, -1, -1):
        head[j] = head[head[j]]


@Routine
def _number_narrow(
    n: int,
    top: int,
    wide: Pointer,
    task: Pointer,
    counts: Pointer,
    bounds: Pointer,
    sequence: Pointer,
    renumbered: Pointer,
    narrow_counts: Pointer,
) -> int:
    """Returns how many pairs of entries share a narrow column."""
    for j in range(n):
        bounds[top - task[j] + 2] += 1 - wide[j]
    for t in range(top + 1):
        bounds[t + 2] += bounds[t + 1]
    pairs = 0
    for j in range(n):
        if not wide[j]:
            new = bounds[top - task[j] + 1]
            bounds[top - task[j] + 1] = new + 1
            sequence[new], renumbered[j], narrow_counts[new] = j, new, counts[j]
            pairs += counts[j] * (counts[j] - 1) // 2
    return pairs
