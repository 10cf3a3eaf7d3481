"""One run of a function under tracing: the values of its inputs, and of what was computed since."""

import functools
from typing import Any

from opdsl.derivatives.graph import Graph, Kind, Node
from opdsl.derivatives.schedule import Program
from opdsl.derivatives.steps import Values, vector_of
from opdsl.distribution.layouts import Layout
from opdsl.graph.expressions import NUMBER
from opdsl.kernels.fused.forms import BOOL, Form

_MAX_NODES = 200_000
_NOTHING: frozenset[Node] = frozenset()


@functools.lru_cache(maxsize=8)  # a graph keeps its layouts, and they keep spare storage
def _graphs(layout: Layout) -> list[Graph]:
    return [Graph()]


class Trace:
    __slots__ = ("adopted", "comm", "graph", "inputs", "is_open", "known", "matrices", "values")

    def __init__(self, layout: Layout) -> None:
        latest = _graphs(layout)
        if len(latest[0].nodes) + len(latest[0].results) > _MAX_NODES:
            latest[0] = Graph()
        self.graph, self.comm = latest[0], layout.comm
        self.values: Values = {}
        self.known = _NOTHING
        self.inputs = 0
        self.is_open = True
        self.matrices: dict[int, Node] = {}
        self.adopted: list[tuple[Any, Node]] = []  # plain vectors written to, and their old values

    def input(self, value: Any, layout: Layout | None, form: Form, *detail: Any) -> Node:
        self.inputs += 1
        node = self.graph.node(Kind.INPUT, (), (self.inputs, *detail), layout, form)
        self.values[node] = value
        return node

    def number(self, value: float) -> Node:
        """`input` for a Python number, by a shorter way."""
        self.inputs = count = self.inputs + 1
        if (node := self.graph.numbers.get(count)) is None:
            node = self.graph.node(Kind.INPUT, (), (count,), None, NUMBER)
            self.graph.numbers[count] = node
        self.values[node] = value
        return node

    def compute(self, *outputs: Node) -> None:
        if not self.known.issuperset(outputs):
            program = self.graph.once(Program, outputs, self.known, None)
            program.run(self.values)
            self.known = program.after

    def value(self, node: Node) -> Any:
        """A float, a bool or a plain vector. Collective."""
        if node not in self.known:
            self.compute(node)
        if node.layout:
            return vector_of(node, self.values)
        return bool(self.values[node]) if node.dtype == BOOL else self.values[node]

    def value_at(self, node: Node, changing: Node, value: Any) -> Any:
        """A vector that depends on one more input. What does not is kept for the next call."""
        program = self.graph.once(Program, (node,), self.known, changing)
        self.values[changing] = value
        program.run(self.values)
        result = vector_of(node, self.values)
        program.forget(self.values)
        del self.values[changing]
        self.known = program.after
        return result
