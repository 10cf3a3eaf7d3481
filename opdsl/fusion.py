"""Running statements: at once, or gathered by `fuse()` into few passes and one allreduce."""

import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from opdsl.comm import Communicator
from opdsl.kernels import forms, loops, totals
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.forms import Form
from opdsl.layouts import Layout
from opdsl.pending import Pending

Operands = tuple[Any, ...]
Access = tuple[int, tuple[int, ...]]  # a buffer's id, and its offset and stride where it has them
_Awaited = list[tuple[Pending, Callable[[float], Any]]]


class _Pass:
    """Statements over one layout that can run entry by entry, in their order."""

    __slots__ = ("awaited", "nodes", "operands", "statements", "writes")

    def __init__(self) -> None:
        self.statements: list[Form] = []
        self.operands: list[Any] = []
        self.writes: list[Access] = []
        self.awaited: _Awaited = []
        self.nodes = 0

    def has_room_for(self, statement: Form) -> bool:
        return (
            len(self.operands) + statement.width <= loops.MAX_OPERANDS
            and self.nodes + statement.nodes <= loops.MAX_NODES
            and len(self.awaited) < loops.MAX_REDUCTIONS
        )


class Batch:
    """The work that a `fuse()` block has put off.

    Running its loops is local to the rank. Only `finish` communicates, and only the end of the
    block or the use of a pending number calls that.
    """

    __slots__ = ("_passes", "_sliced", "_unmerged")

    def __init__(self) -> None:
        self._passes: dict[Layout, _Pass] = {}
        self._unmerged: dict[Communicator, list[tuple[Array, _Awaited, bool]]] = {}
        self._sliced = False

    def add(self, statement: Form, operands: Operands, layout: Layout) -> _Pass:
        self._sliced |= statement.sliced
        write = _target(statement, operands)
        alone = len(self._passes) == (layout in self._passes)
        if (self._sliced or not alone) and self._must_wait(operands, write, layout):
            self.run()
        if layout in self._passes and not self._passes[layout].has_room_for(statement):
            self._run_pass(layout)
        current = self._passes.get(layout) or self._passes.setdefault(layout, _Pass())
        current.statements.append(statement)
        current.operands += operands
        current.nodes += statement.nodes
        if write:
            current.writes.append(write)
        return current

    def references(self, buffer: Buffer) -> int:
        return sum([queued.operands.count(buffer) for queued in self._passes.values()])

    def run(self) -> None:
        for layout in list(self._passes):
            self._run_pass(layout)

    def finish(self) -> None:
        self.run()
        for comm in list(self._unmerged):
            parts = self._unmerged.pop(comm)
            rows = parts[0][0] if len(parts) == 1 else np.concatenate([p[0] for p in parts])
            comm.merge(rows, any(has_maximum for _, _, has_maximum in parts))
            _settle(rows, [number for _, awaited, _ in parts for number in awaited])

    def _must_wait(self, operands: Operands, write: Access | None, layout: Layout) -> bool:
        """Whether a statement meets a waiting one other than entry for entry in one loop."""
        size = layout.local_size
        for other, queued in self._passes.items():
            pairs = [(a, w) for a in accesses(operands) for w in queued.writes if a[0] == w[0]]
            if write:
                pairs += [(write, a) for a in accesses(queued.operands) if a[0] == write[0]]
            for (_, place), (_, their_place) in pairs:
                in_step = other is layout and place == their_place
                if not in_step and overlap(place, size, their_place, other.local_size):
                    return True
        return False

    def _run_pass(self, layout: Layout) -> None:
        queued = self._passes.pop(layout)
        statements, operands = tuple(queued.statements), tuple(queued.operands)
        if not queued.awaited:
            loops.run(statements, operands, layout.local_size)
            return
        rows, has_maximum = loops.reduce(statements, operands, layout.local_size, layout.runs)
        if layout.replicated:
            _settle(rows, queued.awaited)
        else:
            self._unmerged.setdefault(layout.comm, []).append((rows, queued.awaited, has_maximum))


class _Current(threading.local):
    batch: Batch | None = None


current = _Current()


class fuse:
    """Run the statements of a `with` block in as few passes and allreduces as their order allows.

    The results are those of running them one at a time. A reduction inside gives a pending number,
    which works like a float; using it inside the block first runs what came before, on all ranks.

        with od.fuse():
            d[:] = od.clip(x - step * g, lower, upper) - x
            slope, size = od.dot(g, d), od.norm(d, math.inf)
    """

    __slots__ = ("_outermost",)

    def __enter__(self) -> None:
        self._outermost = current.batch is None
        if self._outermost:
            current.batch = Batch()

    def __exit__(self, failure: object, *_: object) -> None:
        if self._outermost and (batch := current.batch):
            current.batch = None
            if failure is None:
                batch.finish()
            else:  # the other ranks may not have failed, so do not wait for them
                batch.run()


def store(statement: Form, operands: Operands, layout: Layout) -> None:
    if batch := current.batch:
        batch.add(statement, operands, layout)
    else:
        loops.run((statement,), operands, layout.local_size)


def reduce(
    statement: Form, operands: Operands, layout: Layout, then: Callable[[float], Any]
) -> Any:
    """`then` of the reduction's value, pending inside `fuse()`."""
    if batch := current.batch:
        number = Pending(batch.finish)
        batch.add(statement, operands, layout).awaited.append((number, then))
        return number
    rows, has_maximum = loops.reduce((statement,), operands, layout.local_size, layout.runs)
    if not layout.replicated:
        layout.comm.merge(rows, has_maximum)
    return then(totals.rounded(rows)[0])


def run_waiting_loops() -> None:
    """Call before touching a buffer's entries other than through a statement."""
    if batch := current.batch:
        batch.run()


def accesses(operands: Operands | list[Any]) -> Iterator[Access]:
    """The vectors among operands. Ints place the buffer before them; numbers are floats."""
    for k, operand in enumerate(operands):
        if type(operand) is Buffer:
            end = k + 1
            while end < len(operands) and type(operands[end]) is int:
                end += 1
            yield id(operand), tuple(operands[k + 1 : end])


def overlap(place: tuple[int, ...], size: int, other: tuple[int, ...], other_size: int) -> bool:
    """Whether two slices of one buffer may share an entry."""
    (start, step), (other_start, other_step) = start_and_step(place), start_and_step(other)
    if not size or not other_size or (step == other_step and (start - other_start) % step):
        return False
    ends = start, start + step * (size - 1)
    other_ends = other_start, other_start + other_step * (other_size - 1)
    return min(ends) <= max(other_ends) and min(other_ends) <= max(ends)


def start_and_step(place: tuple[int, ...]) -> tuple[int, int]:
    return place[0] if place else 0, place[1] if len(place) > 1 else 1


def _target(statement: Form, operands: Operands) -> Access | None:
    if statement.operation is not forms.STORE:
        return None
    first = statement.children[0].width
    return id(operands[first]), operands[first + 1 :]


def _settle(rows: Array, awaited: _Awaited) -> None:
    for (number, then), value in zip(awaited, totals.rounded(rows), strict=True):
        number.settle(then(value))
