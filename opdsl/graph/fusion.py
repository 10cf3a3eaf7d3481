"""Running statements: at once, or gathered by `fuse()` into few passes and one allreduce."""

import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from opdsl.distribution.layouts import Layout
from opdsl.graph.pending import Pending
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.fused import exact_sums, forms, loops
from opdsl.kernels.fused.forms import Form
from opdsl.mpi.comm import Communicator

T = TypeVar("T")
Operands = tuple[Any, ...]
Access = tuple[int, tuple[int, ...]]  # a buffer's id, and its offset and stride where it has them
_Awaited = list[tuple[Pending, Callable[[float], Any], int]]  # the int is its turn in the block
_Partial = tuple[Array, _Awaited, bool]  # a rank's totals, and whether one is a maximum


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
    block or the use of a pending number calls that. Ranks may run their loops at different moments
    (their slices overlap differently, or one looks at a vector), so what `finish` sends, and
    whether it is called, must depend on the program alone.
    """

    __slots__ = ("_passes", "_sliced", "_turns", "_unmerged", "depth")

    def __init__(self) -> None:
        self._passes: dict[Layout, _Pass] = {}
        self._unmerged: dict[Communicator, list[_Partial]] = {}
        self._sliced = False
        self._turns = self.depth = 0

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

    def add_reduction(
        self, statement: Form, operands: Operands, layout: Layout, then: Callable[[float], Any]
    ) -> Pending:
        number = Pending(self.run if layout.replicated else self.finish)
        self._turns += 1
        self.add(statement, operands, layout).awaited.append((number, then, self._turns))
        return number

    def references(self, buffer: Buffer) -> int:
        count = 0
        for queued in self._passes.values():
            count += queued.operands.count(buffer)
        return count

    def run(self) -> None:
        try:
            for layout in list(self._passes):
                self._run_pass(layout)
        finally:  # one loop that fails must not leave the targets of the others unwritten
            if self._passes:
                self.run()

    def finish(self) -> None:
        self.run()
        if not self._unmerged:
            return
        unmerged, self._unmerged = self._unmerged, {}
        merges = [(comm, *_in_turn(parts)) for comm, parts in unmerged.items()]
        if len(merges) > 1:
            merges.sort(key=lambda merge: merge[2][0][2])
        for comm, rows, awaited, has_maximum in merges:
            comm.merge(rows, has_maximum)
            _settle(rows, awaited)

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

    __slots__ = ()

    def __enter__(self) -> None:
        if batch := current.batch:
            batch.depth += 1
        else:
            current.batch = Batch()

    def __exit__(self, failure: object, *_: object) -> None:
        if (batch := current.batch) and batch.depth:
            batch.depth -= 1
        elif batch:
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


def reduce(statement: Form, operands: Operands, layout: Layout, then: Callable[[float], T]) -> T:
    """`then` of the reduction's value, pending inside `fuse()`."""
    if batch := current.batch:
        return batch.add_reduction(statement, operands, layout, then)  # type: ignore[return-value]
    rows, has_maximum = loops.reduce((statement,), operands, layout.local_size, layout.runs)
    if not layout.replicated:
        layout.comm.merge(rows, has_maximum)
    return then(exact_sums.rounded(rows)[0])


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


def _in_turn(parts: list[_Partial]) -> _Partial:
    """The totals of several passes as one, in the order in which they were asked for."""
    if len(parts) == 1:
        return parts[0]
    rows, awaited, maxima = zip(*parts, strict=True)
    numbers = [number for some in awaited for number in some]
    order = sorted(range(len(numbers)), key=lambda k: numbers[k][2])
    return np.concatenate(rows).take(order, axis=0), [numbers[k] for k in order], any(maxima)


def _settle(rows: Array, awaited: _Awaited) -> None:
    for (number, then, _), value in zip(awaited, exact_sums.rounded(rows), strict=True):
        number.settle(then(value))
