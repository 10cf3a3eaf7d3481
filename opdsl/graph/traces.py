"""Recording operations. Plain code has one trace for each thread, which is run when a value is
needed. Derivatives and `od.jit` have traces of their own kinds."""

import functools
import os
import threading
import time
from collections.abc import Callable
from sys import getrefcount
from typing import Any, NamedTuple, NoReturn

import numpy as np

from opdsl.graph import instructions, nodes, operations, plans, shortcuts
from opdsl.graph.handles import Handle, base_of, holding
from opdsl.graph.nodes import OPAQUE, Graph, Node, Routine, Sort, Step, Style
from opdsl.graph.pending import Awaited
from opdsl.graph.plans import LATER
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.counters import tally
from opdsl.kernels.errors import InputError, KernelError
from opdsl.kernels.fused.forms import Operation
from opdsl.mpi import call_sites

# Pending work is run at the top of a loop once it has the first number of operations, and anywhere
# once it has the second; in a `fuse()` block, the third.
_ENOUGH, _TOO_MANY, _TOO_MANY_FUSED = 24, 96, 4096
_MAX_NODES = 50_000


class Scalar(NamedTuple):
    """A number as an operand: a Python float, int or complex, whatever its sort."""

    value: Any
    sort: Sort


class Trace:
    """What all kinds have in common: operations become nodes, and nothing is computed.

    One that `captures` takes every operation on one of its values. One that `moves_lazily` leaves
    it to the scheduler to bring operands together. One that `repeats` is run many times over.
    """

    __slots__ = ()
    captures = moves_lazily = repeats = False
    graph: Graph

    def input(self, value: Any, sort: Sort) -> Node:
        raise NotImplementedError

    def adopt(self, x: Handle) -> Node:
        """The node for an array or number that is not this trace's."""
        raise NotImplementedError

    def rebind(self, x: Handle, node: Node) -> None:
        """The array is given a new value."""
        raise NotImplementedError

    def scalar(self, node: Node) -> Any:
        raise NotImplementedError

    def on_symbols(self, operation: operations.Elementwise, *operands: Any) -> Any:
        """An operation on numbers, of which some are this trace's."""
        raise NotImplementedError

    def value_of(self, x: Handle, use: str) -> Any:
        """The buffer of one of its arrays, or one of its numbers. `use` says what for."""
        raise NotImplementedError

    def enter(self, x: Any) -> Any:
        if isinstance(x, Node):
            return x
        if not isinstance(x, Handle):
            return self.input(*x) if type(x) is Scalar else self.input(x, OPAQUE)
        if x._path:
            return x._path.read(self.enter(x._base))
        return x._node if x._home is self else self.adopt(x)

    def array(self, node: Node) -> Any:
        array = Handle.array_type()
        array._node, array._home = node, self
        return array

    def filled(self, sort: Sort, value: Any) -> Any:
        return self.array(nodes.placed(self.enter(value), sort))

    def call(self, routine: Routine, sort: Sort, *operands: Any) -> Any:
        node = self.graph.node(Step.CALL, tuple(map(self.enter, operands)), (routine, None), sort)
        return self.array(node) if sort.space else self.scalar(node)

    def change(self, routine: Routine, target: Handle, *operands: Any) -> None:
        """Run a routine that writes to an array which is no view."""
        self.rebind(target, self.call(routine, target._node.sort, target, *operands)._node)

    def total(self, join: Operation, node: Node, then: Callable[[Any], Any]) -> Any:
        """`then` of the sum or the maximum of all entries."""
        raise NotImplementedError

    def sent(self, x: Handle) -> None:
        """The last step of this array needs a message."""

    def is_same_statement(self) -> bool:
        """As at the last call."""
        return False


class _Pending(Trace):
    """The slots that compiled code reads by position."""

    __slots__ = shortcuts.TRACE_SLOTS


class Plain(_Pending):
    """`values` and `inputs` run parallel. `handles` are all that were given a pending value, and
    those that something else refers to are the ones that the program still holds.

    The work that waits is local to the rank, and ranks may run it at different moments. So no
    message may depend on what is pending.
    """

    __slots__ = ("awaited", "blocks", "position", "shifts", "sites", "turn")
    graph = Graph()

    def __init__(self) -> None:
        self.values: list[Any] = []
        self.inputs: list[Node] = []
        self.handles: list[Handle] = []
        self.marks: tuple[Node, ...] = ()  # to be computed, cheap or not
        self.loose: tuple[Node, ...] = ()  # not to be stored, held or not
        self.blocks: list[Any] = []  # of `fuse()`, that are open
        self.awaited, self.turn = Awaited(), 0
        self.is_running, self.limit = False, _TOO_MANY
        # The last operation in each function, once there are enough; and calls that may raise.
        self.sites: dict[Any, int] = {}
        self.position: tuple[Any, int] = None, 0
        self.shifts: dict[int, Any] = {}  # see `alignment`

    def input(self, value: Any, sort: Sort) -> Node:
        values, inputs = self.values, self.inputs
        if sort.space and value in values and (node := inputs[values.index(value)]).sort is sort:
            return node
        while len(sort.inputs) <= len(values):
            sort.inputs.append(Node(self.graph, Step.INPUT, (), len(sort.inputs), sort))
        node = sort.inputs[len(values)]
        inputs[len(values) :] = (node,)  # an interrupt may have left one over
        values.append(value)
        return node

    def adopt(self, x: Handle) -> Node:
        node, home = x._node, x._home
        if type(home) is Buffer:
            return self.input(home, node.sort)
        if isinstance(home, Plain):  # another thread's, or one that failed
            given = list(home.values)
            if home.is_running or x._home is not home:
                return self._when_done(x, home)
            return self._replayed(node, given)
        if type(home) is not tuple:
            x._home = home.value_of(x, "")
            return self.enter(x)  # type: ignore[no-any-return]
        node = self._replayed(node, home)
        self.hold(x, node)  # it is used a second time
        return node

    def hold(self, x: Handle, node: Node) -> None:
        if x._home is not self:
            self.handles.append(x)
        x._node, x._home = node, self
        self.marks += (node,)

    def rebind(self, x: Handle, node: Node) -> None:
        if x._home is not self:
            self.handles.append(x)
        x._node, x._home = node, self
        self.marks += (node,)
        if not self.limit:
            self.forget_shifts()
        if not self.blocks:
            self.flush()

    def array(self, node: Node) -> Any:
        array = Handle.array_type()
        array._node, array._home = node, self
        self.handles.append(array)
        return array

    def filled(self, sort: Sort, value: Any) -> Any:
        buffer = sort.space.allocate(sort.dtype)
        buffer.array[:] = value.value
        return holding(buffer, sort)

    def call(self, routine: Routine, sort: Sort, *operands: Any) -> Any:
        if routine.waits and sort.space:
            return Trace.call(self, routine, sort, *operands)
        if routine.allreduces or routine.gathers:
            tally.allreduces += routine.allreduces
            tally.gathers += routine.gathers
        if routine.style is Style.STORAGE:
            buffers = [evaluated(x) if isinstance(x, Handle) else x for x in operands]
            return holding(routine.function(*routine.leading, *buffers), sort)
        arrays = [_argument(x, routine.strided) for x in self._stored(operands)]
        if routine.style is Style.GIVES:
            return routine.function(*routine.leading, *arrays)
        buffer = sort.space.allocate(sort.dtype)
        routine.function(*routine.leading, *arrays, _shaped(buffer, sort))
        return holding(buffer, sort)

    def change(self, routine: Routine, target: Handle, *operands: Any) -> None:
        if routine.waits:
            Trace.change(self, routine, target, *operands)
            return
        self._stored((target, *operands))
        self.forget_shifts()
        readers = [base_of(x)._home for x in operands if isinstance(x, Handle)]  # they count
        arrays = [
            evaluated(x) if k in routine.buffers else _argument(x, routine.strided)
            for k, x in enumerate(operands, 1)
        ]
        routine.function(*routine.leading, *arrays, _shaped(exclusive(target), target._node.sort))
        del readers

    def total(self, join: Operation, node: Node, then: Callable[[Any], Any]) -> Any:
        if not self.limit:
            self.forget_shifts()
        if self.blocks:
            self.marks += (self.graph.node(Step.TOTAL, (node,), (join, LATER), nodes.FLOAT),)
            return self.awaited.add(node.space, join, then, run_waiting_loops, _finish)
        if self.awaited.waiting:  # a block was interrupted
            self.marks = tuple([node for node in self.marks if node.space])
            self.awaited = Awaited()
        key = Step.TOTAL, (node,), (join, None), nodes.FLOAT
        self.marks += (self.graph.nodes.get(key) or self.graph.node(*key),)
        return then(self.flush())

    def sent(self, x: Handle) -> None:
        evaluated(x)

    def flush(self) -> Any:
        """Run the pending work. Gives the total that was asked for."""
        self.turn += 1
        try:
            result = _runner()(self)
            if self.sites:
                self.sites = {}
            if self.awaited.waiting:
                self.awaited.receive(result)
        except BaseException as error:
            self._abandon()
            if isinstance(error, KernelError):
                error.args = tuple([site for site in self.sites if isinstance(site, str)])
            raise
        return result

    def finish(self) -> None:
        """Also merge the totals of `fuse()`. Collective."""
        if self.marks or self.handles:
            self.flush()
        self.awaited.merge()

    def pause(self) -> bool:
        """Between two operations: run what is pending, if that is enough. A loop is cut at its top,
        so that each turn finds the same program."""
        count, turn = len(self.handles), self.turn
        if (
            count >= (_TOO_MANY_FUSED if self.blocks else _TOO_MANY)
            or len(self.values) > _TOO_MANY_FUSED
        ):
            self.flush()
        elif count >= _ENOUGH and not self.blocks:
            site = call_sites.instruction()
            if site in _tops or self.sites.get(site[0], -1) > site[1]:
                _tops.add(site)
                self.flush()
            else:
                self.sites[site[0]] = site[1]
        return turn != self.turn

    def is_same_statement(self) -> bool:
        last, self.position = self.position, call_sites.instruction()
        self.limit = 0  # while there are shifts, no operation may take a short cut
        return call_sites.continues(last, self.position)

    def forget_shifts(self) -> None:
        """What the statement made of them looked held, by this table, but has no name."""
        made = [entry[0] for key, entry in self.shifts.items() if key > 0]
        self.loose += tuple([x._node for x in made if x._home is self])
        self.shifts.clear()
        self.limit = _TOO_MANY

    def _stored(self, operands: tuple[Any, ...]) -> tuple[Any, ...]:
        """Compute the arrays among them, in one go."""
        marks = self.marks
        for x in operands:
            if isinstance(x, Handle) and (base := x._base if x._path else x)._home is self:
                self.marks += (base._node,)
        if self.marks is not marks:
            self.flush()
        return operands

    def _replayed(self, node: Node, values: Any) -> Node:
        leaves = self.graph.once(nodes.inputs_of, node)
        if any(leaf.detail >= len(values) or values[leaf.detail] is None for leaf in leaves):
            raise InputError("this array was never computed: the statement that ran it failed")
        entered = [self.input(values[leaf.detail], leaf.sort) for leaf in leaves]
        return self.graph.once(_moved_onto, node, *entered)

    def _when_done(self, x: Handle, other: "Plain") -> Node:
        while other.is_running and x._home is other:
            time.sleep(1e-5)
        return self.enter(x)  # type: ignore[no-any-return]

    def _abandon(self) -> None:
        """What was not computed stays with this trace, and is recorded anew when it is used."""
        self.is_running, self.handles = False, []
        fresh = current.trace = Plain()
        fresh.blocks, fresh.awaited = self.blocks, self.awaited
        self.awaited.waiting.clear()


class _Current(threading.local):
    def __init__(self) -> None:
        self.trace: Any = Plain()


current = _Current()
_tops: set[tuple[Any, int]] = set()
shortcuts.engine[:] = Plain, current, Plain.graph.nodes


@functools.cache
def _runner() -> Callable[[Plain], Any]:
    return shortcuts.runner(plans.PROGRAMS, _planned)


def _planned(values: list[Any], key: tuple[Any, ...]) -> plans.Program:
    if len(Plain.graph.nodes) > _MAX_NODES or len(plans.PROGRAMS) > _MAX_NODES // 16:
        forget_plans()
    return plans.program_for(values, key, is_lazy=bool(current.trace.awaited.waiting))


def forget_plans() -> None:
    """Keeps memory flat where shapes keep changing. The machine code stays."""
    for table in Plain.graph.nodes, Plain.graph.results, *operations.Ready.every.values():
        table.clear()
    _tops.clear()
    plans.forget()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=forget_plans)  # they count on threads that a child lacks


def trace_for(values: Any) -> Any:
    """Where an operation on these is recorded; None if none of them is ours."""
    found = None
    for value in values:
        if isinstance(value, Handle):
            found = (value._base if value._path else value)._home
            if getattr(found, "captures", False):
                return found
    return None if found is None else current.trace


def evaluated(x: Handle, use: str = "") -> Buffer:
    """Storage with the value of an array, or of a view whose path is local."""
    while type(home := x._home) is not Buffer:
        if isinstance(home, Trace) and not isinstance(home, Plain):
            buffer: Buffer = home.value_of(x, use)
            if home.captures:
                return buffer
            x._home = buffer
        elif x._path:
            trace = trace_for((x,))
            return evaluated(trace.array(trace.enter(x)), use)
        else:
            trace = current.trace
            if not isinstance(trace, Plain):
                _refuse(trace, x, use)
            trace.hold(x, trace.enter(x))
            trace.flush()
    return home


def local_part(x: Handle, strided: bool = False, use: str = "") -> Array:
    """This rank's entries, to read at once."""
    path, sort = x._path, x._node.sort
    if path and (where := path.window) and path.is_local:
        base = x._base._node.space
        offset, strides = instructions.window(base, where, sort.space, sort.dtype)
        flat = evaluated(x._base, use).array
        part = np.ndarray(sort.space.local_shape, sort.dtype, flat, offset, strides)
        if strided or part.flags.c_contiguous:
            return part
    return _shaped(evaluated(x, use), sort)


def exclusive(x: Handle, use: str = "") -> Buffer:
    """The storage of an array that is no view, shared with nothing, to be written directly."""
    evaluated(x, use)
    if type(x._home) is not Buffer:  # a traced mask
        return Buffer(evaluated(x, use).array.copy())
    if getrefcount(x._home) - x._home.unseen != 2:
        trace = current.trace
        if x._home in trace.values:
            trace.flush()
        if getrefcount(x._home) - x._home.unseen != 2:
            copy = x._node.space.allocate(x._node.dtype)
            copy.array[:] = x._home.array
            x._home = copy
    buffer: Buffer = x._home
    buffer.notes = None
    return buffer


def loosen(x: Any) -> None:
    """Say that an operand is probably held by nothing but the call that has it."""
    if isinstance(x, Handle) and type(trace := x._home) is Plain and trace is current.trace:
        trace.loose += (x._node,)


def run_waiting_loops() -> None:
    trace = current.trace
    if trace.marks:
        trace.flush()


def _finish() -> None:
    current.trace.finish()


def _refuse(trace: Trace, x: Handle, use: str) -> NoReturn:
    trace.value_of(x, use)
    raise AssertionError


def _argument(x: Any, strided: bool) -> Any:
    if isinstance(x, Handle):
        if type(home := x._home) is Buffer and len(x._node.space.shape) == 1:
            return home.array
        return local_part(x, strided)
    return x.value if type(x) is Scalar else x


def _shaped(buffer: Buffer, sort: Sort) -> Array:
    shape = sort.space.local_shape
    return buffer.array if len(shape) == 1 else buffer.array.reshape(shape)


def _moved_onto(node: Node, *inputs: Node) -> Node:
    given = dict(zip(nodes.inputs_of(node), inputs, strict=True))
    return nodes.copied([node], Plain.graph, given)[0]  # type: ignore[no-any-return]
