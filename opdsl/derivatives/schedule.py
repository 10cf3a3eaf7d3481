"""Ordering the work for some nodes into few passes and allreduces. It is planned once."""

from typing import Any

from opdsl.derivatives import steps
from opdsl.derivatives.graph import Kind, Node, in_order
from opdsl.derivatives.statements import Statement, Writer, is_fused
from opdsl.derivatives.steps import Pass, Step, Values
from opdsl.graph.fusion import run_waiting_loops
from opdsl.graph.operations import Elementwise
from opdsl.kernels.fused import forms, loops

_SHARING_A_MESSAGE: dict[Any, Any] = {Kind.ITEM: steps.read_items, Kind.REPLICA: steps.replicate}
_COSTLY = 20  # additions; an operation that takes longer than reading its result would


class Program:
    """Computes `outputs` from the inputs and the nodes that are `known`.

    `after` is what is known then, apart from all that depends on the input `changing`.
    """

    def __init__(
        self, outputs: tuple[Node, ...], known: frozenset[Node], changing: Node | None
    ) -> None:
        worth_keeping = _worth_keeping(outputs, known, changing) if changing else set()
        schedule = _Schedule(outputs, known, Writer(outputs, worth_keeping, known))
        self._steps, self._constants = schedule.steps, schedule.constants
        passing = _dependents(schedule.nodes, changing)
        self._passing = [node for node in schedule.nodes if node in passing]
        lasting = [node for node in schedule.nodes if node not in passing]
        self.after = known.union(lasting) if lasting else known

    def run(self, values: Values) -> None:
        run_waiting_loops()
        values.update(self._constants)
        for step in self._steps:
            step(values)

    def forget(self, values: Values) -> None:
        for node in self._passing:
            del values[node]


class _Schedule:
    def __init__(self, outputs: tuple[Node, ...], known: frozenset[Node], writer: Writer) -> None:
        self.steps: list[Step] = []
        self.constants: Values = {}
        self._writer, self._done = writer, set(known)
        self._statements: dict[Node, list[Statement]] = {}
        self._needs: dict[Node, list[Node]] = {}
        self._unfinished: list[Pass] = []
        self.nodes = in_order(self._missing(outputs), self._plan)
        # A loop that no other work on vectors waits for can join a later one.
        self._urgent: set[Node] = set()
        for node in reversed(self.nodes):
            if node.layout or node in self._statements or node in self._urgent:
                self._urgent.update(self._needs[node])
        waiting = self.nodes
        while waiting:
            waiting = self._advance(waiting)
        self._finish_reductions()

    def _missing(self, keys: Any) -> list[Node]:
        missing = []
        for key in keys:
            if type(key) is int:
                self.constants[key] = key
            elif isinstance(key, Node) and key.kind is Kind.LITERAL:
                self.constants[key] = key.detail
            elif isinstance(key, Node) and key.kind is not Kind.INPUT and key not in self._done:
                missing.append(key)
        return missing

    def _plan(self, node: Node) -> list[Node]:
        keys: Any = node.arguments
        if statements := self._writer.statements(node):
            self._statements[node] = statements
            keys = [key for statement in statements for key in statement.keys if key is not node]
        self._needs[node] = self._missing(keys)
        return self._needs[node]

    def _advance(self, waiting: list[Node]) -> list[Node]:
        """Add the cheapest kind of step that can be taken, and give the nodes that are left."""
        collective, looped, before = [], [], len(self._done)
        for node in waiting:
            if not self._done.issuperset(self._needs[node]):
                continue
            if node.kind in _SHARING_A_MESSAGE:
                collective.append(node)
            elif node not in self._statements:
                self._add(steps.outside_loops(node), [node])
            elif source := _copied(self._statements[node]):
                self._add(steps.share(node, source), [node])
            else:
                looped.append(node)
        if collective:
            kind, comm = collective[0].kind, collective[0].arguments[0].layout.comm
            alike = [n for n in collective if n.kind is kind and n.arguments[0].layout.comm is comm]
            self._add(_SHARING_A_MESSAGE[kind](alike), alike)
            looped = []
        elif looped := self._due(looped):
            self._add_passes(looped)
        elif len(self._done) == before:
            self._finish_reductions()
        started = self._done.union(looped)
        return [node for node in waiting if node not in started]

    def _due(self, ready: list[Node]) -> list[Node]:
        """Those that others wait for, and all that can go along in their loops."""
        urgent = [node for node in ready if node in self._urgent]
        if not urgent:
            held_up = any(node in self._urgent for p in self._unfinished for node in p.reductions)
            return [node for node in ready if not node.layout] if held_up else ready
        layouts = {s.layout for node in urgent for s in self._statements[node]}
        return [n for n in ready if all(s.layout in layouts for s in self._statements[n])]

    def _add_passes(self, nodes: list[Node]) -> None:
        if vectors := [node for node in nodes if node.layout]:
            self._add(steps.allocate(vectors), vectors)
        groups: dict[Any, list[list[Statement]]] = {}
        for node in nodes:
            for statement in self._statements[node]:
                group = groups.setdefault(statement.layout, [[]])
                if not _fit([*group[-1], statement]):
                    group.append([])
                group[-1].append(statement)
        passes = [Pass(statements) for group in groups.values() for statements in group]
        self.steps += passes
        self._unfinished += [made for made in passes if made.reductions]

    def _finish_reductions(self) -> None:
        groups: dict[Any, list[Pass]] = {}
        for made in self._unfinished:
            groups.setdefault(None if made.layout.replicated else made.layout.comm, []).append(made)
        for comm, passes in groups.items():
            self._add(steps.finish(passes, comm), [n for made in passes for n in made.reductions])
        self._unfinished = []

    def _add(self, step: Step, results: list[Node]) -> None:
        self.steps.append(step)
        self._done.update(results)


def _fit(statements: list[Statement]) -> bool:
    return (
        sum(statement.form.width for statement in statements) <= loops.MAX_OPERANDS
        and sum(statement.form.nodes for statement in statements) <= loops.MAX_NODES
        and len(statements) <= loops.MAX_REDUCTIONS
    )


def _copied(statements: list[Statement]) -> Node | None:
    """The stored vector of which these statements make a plain copy."""
    form, keys, *_ = statements[0]
    is_copy = form.operation is forms.STORE and form.children[0] is form.children[1]
    return keys[0] if is_copy and form.children[0].operation is forms.WHOLE else None


def _dependents(nodes: list[Node], source: Node | None) -> set[Node]:
    found = {source} if source else set()
    for node in in_order(nodes if source else [], lambda node: node.arguments):
        if not found.isdisjoint(node.arguments):
            found.add(node)
    return found


def _worth_keeping(outputs: tuple[Node, ...], known: frozenset[Node], changing: Node) -> set[Node]:
    """The largest expressions that do not change from run to run, where they are costly."""
    nodes = in_order(outputs, lambda node: () if node in known else node.arguments)
    passing, costly = _dependents(nodes, changing), set[Node]()
    for node in nodes:
        if is_fused(node) and node not in known and node not in passing:
            is_costly = isinstance(node.kind, Elementwise) and node.kind.cost >= _COSTLY
            if is_costly or not costly.isdisjoint(node.arguments):
                costly.add(node)
    return costly & {argument for node in nodes if node in passing for argument in node.arguments}
