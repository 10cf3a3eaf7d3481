"""From a schedule to instructions. Storage is reused as soon as its last reader is done."""

import collections
import functools
import math
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np

from opdsl.distribution import moves
from opdsl.distribution.index_maps import IndexMap
from opdsl.distribution.spaces import Space, locate
from opdsl.graph import operations as op
from opdsl.graph.nests import Loop
from opdsl.graph.nodes import Node, Step, Style
from opdsl.graph.operations import Elementwise
from opdsl.graph.schedule import Alias, Items, Merge, Pass, Schedule, Task
from opdsl.graph.statements import are_disjoint
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.fused import exact_sums, forms
from opdsl.kernels.fused.forms import BOOL, COMPLEX, FLOAT64, DType
from opdsl.kernels.runtime import pools
from opdsl.kernels.runtime.machine import Assembler, Derived, Label, Place
from opdsl.mpi.collective_hooks import WATCHERS

_MANY = 200  # more operands than a call takes one by one
_ENTRIES, _RUNS = operator.attrgetter("array"), operator.attrgetter("runs")
_NEVER_RAISE: dict[Any, Any] = {
    op.ADD: operator.add,
    op.SUBTRACT: operator.sub,
    op.MULTIPLY: operator.mul,
    op.NEGATIVE: operator.neg,
    op.ABSOLUTE: abs,
}
_ACROSS_RANKS = {forms.SUM: "SUM", forms.MAX: "MAX", forms.PRODUCT: "PROD"}


class Emitter:
    """`places` has where each value lies: at first the inputs and what is known.

    Nodes in `kept` are still there afterwards. Inputs that are `spent` may be overwritten. If
    `merges` is off, totals stay this rank's own, and `rows` says where.
    """

    def __init__(self, assembler: Assembler, places: dict[Node, Any], schedule: Schedule) -> None:
        self.code, self.places, self._writer = assembler, places, schedule.writer
        self.rows: dict[Node, tuple[Place, int]] = {}
        self.loops = {task: Loop(task) for task in schedule.tasks if isinstance(task, Pass)}
        self.merges = self.trusts_floats = True
        self.sends = False
        self._tasks = schedule.tasks
        self._sizes: dict[Place, int] = {}  # how many totals each array of them has

    def emit(self, kept: Iterable[Node], spent: Iterable[Node] = ()) -> None:
        self._fixed = {*kept, *(self.places.keys() - set(spent))}
        self._given = set(self.places)
        self._uses = collections.Counter(n for task in self._tasks for n in self._reads(task))
        for task in self._tasks:
            self.announce(task)
            if isinstance(task, Pass):
                self._run(task)
            elif isinstance(task, Merge):
                self._merge(task.nodes)
            elif isinstance(task, Items):
                self._read_items(task.nodes)
            elif isinstance(task, Alias):
                self._share(task.node, task.source)
            else:
                self._compute(task)
            for node in self._reads(task):
                self._uses[node] -= 1
                is_dead = not self._uses[node] and node not in self._fixed
                if is_dead and node.space and self.frees(node):
                    self.code.clear(self.places[node])

    def announce(self, task: Task) -> None:
        """Called before the instructions of each task."""

    def invoke(self, node: Node, function: Any, leading: Any, operands: list[Any]) -> Place:
        return self.code.call(function, *leading, *operands)

    def frees(self, node: Node) -> bool:
        """An input is left where it is, unless overwritten: then a failure loses nothing."""
        return node not in self._given

    def place(self, node: Node) -> Any:
        return node.detail if node.kind is Step.LITERAL else self.places[node]

    def _reads(self, task: Task) -> list[Node]:
        if isinstance(task, Pass):
            loop, bases = self.loops[task], self._writer.bases
            nodes = [node for node, _ in loop.reads] + loop.tables
            nodes += [bases[s.node] for s in task.statements if s.node in bases]
        elif isinstance(task, Alias):
            nodes = [task.source]
        elif isinstance(task, Items):
            nodes = [item.arguments[0] for item in task.nodes]
        elif isinstance(task, Merge):
            nodes = []
        else:
            windows = self._writer.windows.get(task, ())
            nodes = [a.arguments[0] if a in windows else a for a in task.arguments]
        return list(dict.fromkeys(nodes))

    def _is_last_use(self, node: Node) -> bool:
        return self._uses[node] == 1 and node not in self._fixed

    def _run(self, made: Pass) -> None:
        loop, code, donors = self.loops[made], self.code, list[Node]()
        for node in dict.fromkeys(node for node, _ in loop.writes if node not in self.places):
            donor = self._donor(node, loop, donors)
            donors += [donor] if donor else []
            if base := self._writer.bases.get(node):
                windows = [where for target, where in loop.writes if target is node]
                self._take_over(node, base, donor is base, _box(node.space, windows[-1]))
            else:
                self._allocate(node, donor)
            if node.kind is Step.REDUCE:
                entries = code.call(_ENTRIES, self.places[node])
                code.do(np.ndarray.fill, entries, _neutral(node.detail[0], node.dtype))
                code.clear(entries)
        operands = [place for source in loop.sources for place in self._operands(*source)]
        launch, parts = Derived(loop.launcher, made.space), Derived(loop.parts, made.space)
        if totals := made.totals:
            rows = code.call(np.zeros((len(totals), exact_sums.WIDTH), np.int64).copy)
            maxima = sum(1 << k for k, node in enumerate(totals) if node.detail[0] is forms.MAX)
            head = Derived(_RUNS, made.space), rows, maxima, len(totals)
            code.do(launch, parts, *head, *operands, tuple(loop.geometry))
            self.rows.update({node: (rows, k) for k, node in enumerate(totals)})
            self._sizes[rows] = len(totals)
        else:
            length = Derived(loop.length, made.space)
            code.do(launch, parts, length, *operands, tuple(loop.geometry))
        code.count("passes", 1)
        for donor in donors:
            code.clear(self.places[donor])
        for node, space, join, _, _ in made.statements:
            if node.kind is Step.REDUCE and node.space.replicated and not space.replicated:
                self._send(space, 1, _combine, space.comm, _ACROSS_RANKS[join], self.places[node])

    def _donor(self, node: Node, loop: Loop, taken: list[Node]) -> Node | None:
        """A dying operand whose entries are each read only where the loop then writes."""
        own = {where: place for (target, where), place in loop.writes.items() if target is node}
        base = self._writer.bases.get(node)
        if not base and (node.kind is Step.REDUCE or loop.space is not node.space):
            return None
        for source in [base] if base else [source for source, _ in loop.reads]:
            reads = [(where, place) for (n, where), place in loop.reads.items() if n is source]
            if (
                self._is_last_use(source)
                and source not in taken + loop.tables
                and (source.dtype, source.space.local_size) == (node.dtype, node.space.local_size)
                and all(
                    place == written or (base and are_disjoint(where, window))
                    for where, place in reads
                    for window, written in own.items()
                )
            ):
                return source
        return None

    def _allocate(self, node: Node, donor: Node | None = None) -> None:
        given = [self.places[donor]] if donor else []
        pool = Derived(operator.methodcaller("pool", node.dtype), node.space)
        self.places[node] = self.code.call(pools.taker(), pool, *given)

    def _take_over(self, node: Node, base: Node, may_reuse: bool, box: list[range] | None) -> None:
        """Storage with the entries of `base`, apart from those in a box that will be written."""
        self._allocate(node, base if may_reuse else None)
        outside = pools.box(node.space.local_shape, node.dtype, box)
        self.code.do(pools.carrier(), 0, self.places[base], self.places[node], outside)

    def _operands(self, node: Node, dtype: DType | None) -> list[Any]:
        place = self.place(node)
        if dtype is None or (dtype == node.dtype == FLOAT64 and self.trusts_floats):
            return [place]
        if dtype == FLOAT64:
            return [float(place) if node.kind is Step.LITERAL else self.code.call(float, place)]
        if dtype != COMPLEX:  # by way of NumPy's integer, which refuses one that is too large
            return [self.code.call(int, self.code.call(np.int64, place))]
        number = self.code.call(complex, place)
        return [self.code.call(getattr, number, part) for part in ("real", "imag")]

    def _send(self, space: Space, allreduces: int, function: Any, *arguments: Any) -> None:
        """One rank counts as several would."""
        if space.comm.size == 1:
            self.code.count("allreduces", allreduces)
        else:
            self.sends = True
            self.code.do(function, *arguments)

    def _merge(self, nodes: tuple[Node, ...]) -> None:
        if not self.merges:
            return
        space, found = nodes[0].arguments[0].space, [self.rows[node] for node in nodes]
        if not space.replicated:
            rows = found[0][0]
            if space.comm.size > 1 and found != [(rows, k) for k in range(self._sizes[rows])]:
                rows = self.code.call(np.array, self.code.pack(*self.own_rows(nodes)))
                found = [(rows, k) for k in range(len(nodes))]
            has_maximum = any(node.detail[0] is forms.MAX for node in nodes)
            self.sends |= space.comm.size > 1
            _merge_rows(self.code, space.comm, rows, len(nodes), has_maximum)
        for node, (rows, k) in zip(nodes, found, strict=True):
            self.places[node] = self.code.call(exact_sums.rounder(), rows, k)

    def own_rows(self, nodes: Iterable[Node]) -> list[Place]:
        return [self.code.call(operator.getitem, *self.rows[node]) for node in nodes]

    def _read_items(self, items: tuple[Node, ...]) -> None:
        arrays = [item.arguments[0] for item in items]
        positions = [_position(a.space, item.detail) for a, item in zip(arrays, items, strict=True)]
        if all(array.space.is_whole for array in arrays):
            for item, array, position in zip(items, arrays, positions, strict=True):
                entries = self.code.call(_ENTRIES, self.places[array])
                value = self.code.call(np.ndarray.item, entries, position)
                self.places[item] = (
                    value if array.dtype.kind == "f" else self.code.call(float, value)
                )
                self.code.clear(entries)
            return
        self.sends, buffers = True, self.code.pack(*[self.places[array] for array in arrays])
        values = self.code.call(_shared_items, [a.space for a in arrays], positions, buffers)
        self.code.clear(buffers)
        for k, item in enumerate(items):
            self.places[item] = self.code.call(operator.getitem, values, k)

    def _share(self, node: Node, source: Node) -> None:
        self.places[node] = self.code.register()
        self.code.move(self.places[node], self.places[source])
        if self._is_last_use(source):
            self.code.clear(self.places[source])

    def _compute(self, node: Node) -> None:
        first = node.arguments[0] if node.arguments else node
        if isinstance(node.kind, Elementwise):
            operands = [self.place(argument) for argument in node.arguments]
            if node.kind is op.SQUARE:
                self.places[node] = self.code.call(operator.mul, *operands * 2)
            else:
                function = _NEVER_RAISE.get(node.kind) if node.dtype != BOOL else None
                function = function or functools.partial(on_numbers, node)
                self.places[node] = self.code.call(function, *operands)
        elif node.kind is Step.RESHAPE and moves.reshapes_in_place(first.space, node.space):
            self._share(node, first)
        elif node.kind is Step.RESHAPE:
            self._call(node, moves.reshaped, (first.space, node.space), Style.STORAGE)
        elif node.kind is Step.UPDATE:
            self._call(node, moves.overwrite, (node.space, node.detail), Style.CHANGES)
        else:
            routine = node.detail[0]
            self._call(node, routine.function, routine.leading, routine.style)
            self.code.count("allreduces", routine.allreduces)
            self.code.count("gathers", routine.gathers)

    def _call(self, node: Node, function: Any, leading: tuple[Any, ...], style: Style) -> None:
        code, arguments = self.code, node.arguments
        self.sends |= node.kind is not Step.CALL or not node.detail[0].waits
        if style is Style.STORAGE:
            self.places[node] = self.invoke(node, function, leading, [*map(self.place, arguments)])
            return
        if style is Style.CHANGES:
            (base, *others), is_own = arguments, self._is_last_use(arguments[0])
            arguments, windows = tuple(others), self._writer.windows.get(node, ())
            is_own &= all(base is not (a.arguments[0] if a in windows else a) for a in others)
            self._take_over(node, base, is_own, None)
            if is_own:
                code.clear(self.places[base])
        elif style is Style.FILLS:
            self._allocate(node)
        raw = [node.arguments[k] for k in node.detail[0].buffers] if node.kind is Step.CALL else []
        is_shaped = [bool(a.space) and a not in raw for a in arguments]
        pairs = zip(arguments, is_shaped, strict=True)
        operands = [self._array(a, node) if shaped else self.place(a) for a, shaped in pairs]
        if style is Style.GIVES:
            self.places[node] = self.invoke(node, function, leading, operands)
        else:
            operands.append(self._array(node, node))
            if len(operands) > _MANY:
                code.do(_spread, function, leading, code.pack(*operands))
            else:
                code.clear(self.invoke(node, function, leading, operands))
        for operand, shaped in zip(operands, (*is_shaped, True), strict=False):
            if shaped:
                code.clear(operand)

    def _array(self, node: Node, reader: Node) -> Place:
        """This rank's part, as a NumPy array."""
        code, space = self.code, node.space
        is_window = node in self._writer.windows.get(reader, ())
        flat = code.call(_ENTRIES, self.places[node.arguments[0] if is_window else node])
        if is_window:
            place = window(node.arguments[0].space, node.detail, space, node.dtype)
            shaped = code.call(np.ndarray, space.local_shape, node.dtype, flat, *place)
        elif len(space.shape) == 1:
            return flat
        else:
            shaped = code.call(np.ndarray.reshape, flat, space.local_shape)
        code.clear(flat)
        return shaped


def window(base: Space, where: IndexMap, space: Space, dtype: DType) -> tuple[int, tuple[int, ...]]:
    """The offset and strides of a view, in bytes."""
    found = locate(base, where, space)
    assert found is not None
    size = dtype.itemsize * (space.local_size > 0)
    return found.offset * size, tuple([stride * size for stride in found.strides])


def _merge_rows(code: Assembler, comm: Any, rows: Place, count: int, has_maximum: bool) -> None:
    """Once such merges have a channel, and unless a profile watches, MPI is called directly."""
    if comm.size == 1:
        code.count("allreduces", 1)
        return
    direct, slow, done = Label(), Label(), Label()
    code.jump_unless(WATCHERS, direct)
    code.mark(slow)
    code.do(code.call(getattr, comm, "merge"), rows, has_maximum)
    code.jump(done)
    code.mark(direct)
    found = code.call(comm.direct_merges.get, (count, has_maximum))
    code.jump_unless(found, slow)
    calls, allreduce, in_place, kind, how = (
        code.call(operator.getitem, found, k) for k in range(5)
    )
    code.do(
        operator.setitem,
        calls,
        0,
        code.call(operator.add, code.call(operator.getitem, calls, 0), 1),
    )
    code.do(allreduce, in_place, code.pack(rows, kind), how)
    code.count("allreduces", 1)
    code.mark(done)


def on_numbers(node: Node, *values: float) -> float:
    """The value of an operation on numbers. As in a loop, it neither warns nor raises."""
    pairs = zip(node.arguments, values, strict=True)
    with np.errstate(all="ignore"):
        return float(node.kind.on_numbers(*[bool(v) if a.dtype == BOOL else v for a, v in pairs]))


def _spread(function: Any, leading: tuple[Any, ...], operands: tuple[Any, ...]) -> None:
    function(*leading, *operands)


def _box(space: Space, where: IndexMap) -> list[range] | None:
    """The entries of this rank's part that a window covers, if they are a box."""
    box = []
    for axis in range(len(space.shape)):
        chosen = where.along(axis)
        if abs(chosen.step) != 1 or not chosen:
            return None
        ends = min(chosen[0], chosen[-1]), max(chosen[0], chosen[-1]) + 1
        box.append(range(*(map(space.layout.position, ends) if axis == space.axis else ends)))
    return box


def _neutral(join: forms.Operation, dtype: DType) -> Any:
    if join is not forms.MAX:
        return int(join is forms.PRODUCT)
    return -math.inf if dtype.kind == "f" else np.iinfo(dtype).min


def _combine(comm: Any, name: str, buffer: Buffer) -> None:
    """MPI's maximum may lose a NaN. As integers that order like the floats, it is the largest."""
    array = buffer.array
    if name != "MAX" or array.dtype != FLOAT64:
        comm.allreduce(array, name)
        return
    array[np.isnan(array)] = math.nan
    bits = array.view(np.int64)
    bits ^= (bits >> 63) & (2**63 - 1)
    comm.allreduce(bits, name)
    bits ^= (bits >> 63) & (2**63 - 1)


def _position(space: Space, index: tuple[int, ...]) -> int | None:
    if not space.shape:
        return 0
    if not space.layout.holds(index[space.axis]):
        return None
    local = [
        *index[: space.axis],
        space.layout.position(index[space.axis]),
        *index[space.axis + 1 :],
    ]
    is_supplier = space.is_whole or space.layout.owner(index[space.axis]) == space.comm.rank
    return int(np.ravel_multi_index(local, space.local_shape)) if is_supplier else None


def _shared_items(spaces: list[Space], positions: list[Any], buffers: tuple[Buffer, ...]) -> Any:
    found: Array = np.zeros(len(buffers))
    for k, (space, position, buffer) in enumerate(zip(spaces, positions, buffers, strict=True)):
        if position is not None and not (space.is_whole and space.comm.rank):
            found[k] = buffer.array[position]
    spaces[0].comm.assemble(found)
    return found.tolist()
