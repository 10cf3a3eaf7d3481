"""Ordering the work for some nodes into few passes and allreduces. It is planned once."""

import collections
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from opdsl.distribution import index_maps
from opdsl.distribution.spaces import Space
from opdsl.graph.nodes import Node, Step, in_order
from opdsl.graph.operations import Elementwise
from opdsl.graph.statements import Statement, Value, Writer, cost, fit
from opdsl.kernels.fused import forms, loops

_WORTH_STORING = 12  # additions; a value that takes longer than writing and reading it would
_ROUNDS = 4


class Pass:
    """One loop."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.statements: list[Statement] = []
        self.values: frozenset[Value] = frozenset()

    @property
    def totals(self) -> list[Node]:
        return [statement.node for statement in self.statements if not statement.target]

    def take(self, statement: Statement) -> bool:
        """A total and a sum along an axis would disturb each other's order."""
        values, statements = self.values | statement.value.parts, [*self.statements, statement]
        joins = [s for s in statements if s.join is not forms.STORE]
        if self.statements and not (
            len(joins) <= loops.MAX_REDUCTIONS
            and len({s.target is None for s in joins}) < 2
            and fit(values, sum([s.target is not None for s in statements]), self.space)
        ):
            return False
        self.values, self.statements = values, statements
        return True


class Merge(NamedTuple):
    """The totals of passes become numbers, with one allreduce unless they are replicated."""

    nodes: tuple[Node, ...]


class Items(NamedTuple):
    """Single entries of arrays on one communicator, with one message for all."""

    nodes: tuple[Node, ...]


class Alias(NamedTuple):
    node: Node
    source: Node


Task = Pass | Merge | Items | Alias | Node


class Schedule:
    """The tasks that compute `outputs` from the inputs and the nodes that are `known`.

    `messages` are groups of totals, and single calls, that must be made in just that order. Other
    totals share as few allreduces as they can. Unless `fused`, each operation has its own loop.
    """

    def __init__(
        self,
        outputs: Sequence[Node],
        known: frozenset[Node] = frozenset(),
        *,
        stored: Iterable[Node] = (),
        messages: Sequence[tuple[Node, ...]] = (),
        fused: bool = True,
    ) -> None:
        self._outputs = (*[node for group in messages for node in group], *outputs)
        self._known, self._fused, kept = known, fused, set(stored)
        if not fused:
            every = in_order(self._outputs, lambda node: node.arguments)
            kept.update(
                n for n in every if isinstance(n.kind, Elementwise) or n.kind is Step.UPDATE
            )
        for _ in range(_ROUNDS):
            self.writer = Writer(self._outputs, kept, known)
            self._order(messages)
            if not (shared := self._worked_out_twice()):
                break
            kept |= shared

    def _order(self, messages: Sequence[tuple[Node, ...]]) -> None:
        self.tasks: list[Task] = []
        self._done, self._unfinished = set(self._known), list[Node]()
        self._messages = collections.deque(messages)
        self._ordered = {node for group in messages for node in group}
        self._statements: dict[Node, list[Statement]] = {}
        self._needs: dict[Node, list[Node]] = {}
        for node in in_order(self._missing(self._outputs), self._operands):
            if node in self.writer.stored or node.kind in (Step.TOTAL, Step.REDUCE):
                self._plan(node)  # earlier ones first, so that later ones find what is stored
        self.nodes = in_order(self._missing(self._outputs), self._plan)
        # A loop that no other work on arrays waits for can join a later one.
        self._urgent = set(self._ordered)
        for node in reversed(self.nodes):
            if node.space or node in self._statements or node in self._urgent:
                self._urgent.update(self._needs[node])
        waiting = self.nodes
        while waiting or self._unfinished:
            waiting = self._advance(waiting)

    def _operands(self, node: Node) -> list[Node]:
        return self._missing(node.arguments)

    def _missing(self, nodes: Iterable[Node]) -> list[Node]:
        given = (Step.INPUT, Step.LITERAL)
        return [node for node in nodes if node.kind not in given and node not in self._known]

    def _plan(self, node: Node) -> list[Node]:
        if node not in self._needs:
            if statements := self.writer.statements(node):
                self._statements[node] = statements
                values = in_order([s.value for s in statements], lambda value: value.arguments)
                needs = [value.source for value in values if value.source]
                needs += [self.writer.bases[node]] if node in self.writer.bases else []
            else:
                windows = self.writer.windows.get(node, ())
                needs = [a.arguments[0] if a in windows else a for a in node.arguments]
            self._needs[node] = self._missing(needs)
        return self._needs[node]

    def _advance(self, waiting: list[Node]) -> list[Node]:
        """Add the cheapest kind of task that can be done, and give the nodes that are left."""
        items, looped, before = [], dict[Node, None](), len(self._done)
        for node in waiting:
            self._send_next()
            if not self._done.issuperset(self._needs[node]):
                if self._follows(node, looped) and not (node.space and node in self._ordered):
                    looped[node] = None
            elif node.space and node in self._ordered and node not in self._messages[0]:
                continue
            elif node.kind is Step.ITEM:
                items.append(node)
            elif node in self._statements:
                if source := self._copied(node):
                    self._add(Alias(node, source), [node])
                else:
                    looped[node] = None
            elif node not in self._ordered or node in self._messages[0]:
                self._add(node, [node])
        self._send_next()
        started: list[Node] = []
        if items:
            comm = items[0].arguments[0].space.comm
            alike = [item for item in items if item.arguments[0].space.comm is comm]
            self._add(Items(tuple(alike)), alike)
        elif len(self._done) > before:
            pass  # what is now known may let more work share the next loop
        elif started := self._due(list(looped)):
            self._add_passes(started)
        else:
            self._merge([node for node in self._unfinished if node not in self._ordered])
            assert len(self._done) > before
        gone = self._done.union(started)
        return [node for node in waiting if node not in gone]

    def _send_next(self) -> None:
        while self._messages:
            if not self._done.issuperset(group := self._messages[0]):
                if not all(node in self._unfinished for node in group):
                    return
                self._merge(group)
            self._messages.popleft()

    def _follows(self, node: Node, looped: dict[Node, None]) -> bool:
        """Whether all that it lacks is written, entry for entry, by a loop that it can join."""
        lacking = {need for need in self._needs[node] if need not in self._done}
        statements = self._statements.get(node)
        if not (self._fused and statements and lacking <= looped.keys()):
            return False
        written = {
            (s.node, s.target, s.space)
            for need in lacking
            for s in self._statements[need]
            if s.join is forms.STORE
        }
        return self.writer.bases.get(node) not in lacking and all(
            (value.source, value.where, statement.space) in written
            for statement in statements
            for value in statement.value.parts
            if value.source in lacking
        )

    def _due(self, ready: list[Node]) -> list[Node]:
        """Those that others wait for, and all that can go along in their loops."""
        urgent = [node for node in ready if node in self._urgent]
        if urgent:
            wanted = {s.space for node in urgent for s in self._statements[node]}
            due = [n for n in ready if all(s.space in wanted for s in self._statements[n])]
        elif any(node in self._urgent for node in self._unfinished):
            due = [node for node in ready if not node.space]
        else:
            return ready
        chosen = set(ready)
        return in_order(due, lambda node: [need for need in self._needs[node] if need in chosen])

    def _add_passes(self, nodes: list[Node]) -> None:
        passes: list[Pass] = []
        latest: dict[Space, Pass] = {}
        for node in nodes:
            for statement in self._statements[node]:
                space = statement.space
                if not (self._fused and space in latest and latest[space].take(statement)):
                    latest[space] = Pass(space)
                    latest[space].take(statement)
                    passes.append(latest[space])
        # An update can take the storage of its array only after the others have read that.
        self.tasks += sorted(passes, key=self._updates) if len(passes) == len(latest) else passes
        self._done.update([node for node in nodes if node.space])
        self._unfinished += [node for node in nodes if not node.space]

    def _updates(self, made: Pass) -> bool:
        return any(statement.node in self.writer.bases for statement in made.statements)

    def _merge(self, nodes: Sequence[Node]) -> None:
        groups: dict[Any, list[Node]] = {}
        for node in nodes:
            space = node.arguments[0].space
            groups.setdefault(None if space.replicated else space.comm, []).append(node)
        for group in groups.values():
            self._add(Merge(tuple(group)), group)
        self._unfinished = [node for node in self._unfinished if node not in self._done]

    def _add(self, task: Task, results: list[Node]) -> None:
        self.tasks.append(task)
        self._done.update(results)

    def _copied(self, node: Node) -> Node | None:
        """The stored array that has just the entries of this one, in their order."""
        (first, *others), space = self._statements[node], node.space
        source = first.value.source
        if others or first.join is not forms.STORE or first.value.operation is not forms.LOAD:
            return None
        if node in self.writer.bases or source.space.size != space.size:
            return None
        where, stored = first.value.where, source.space
        is_alike = stored.is_whole == space.is_whole and (
            space.is_whole or stored.layout.placement == space.layout.placement
        )
        strides = where.strides(index_maps.row_major(stored.shape))
        return source if is_alike and index_maps.is_row_major(space.shape, strides) else None

    def _worked_out_twice(self) -> set[Node]:
        """The largest costly expressions that several loops, or shifts in one, have in common."""
        largest = {
            node: max(statements, key=lambda statement: statement.space.size)
            for node, statements in self._statements.items()
        }
        uses: dict[Node, list[Value]] = {}
        for task in self.tasks:
            if isinstance(task, Pass):
                main = [s.value for s in task.statements if s is largest[s.node]]
                for value in in_order(main, lambda value: value.arguments):
                    if (node := self.writer.origins.get(value)) and node not in self.writer.stored:
                        uses.setdefault(node, []).append(value)
        shared, covered = set(), set[Value]()
        for node, values in sorted(uses.items(), key=lambda use: -len(use[1][0].parts)):
            if values[1:] and values[0] not in covered and cost(values[0].parts) >= _WORTH_STORING:
                shared.add(node)
                covered.update(*[value.parts for value in values])
        return shared
