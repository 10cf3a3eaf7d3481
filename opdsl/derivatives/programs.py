"""The programs of a traced function. Each goes on from what those before it have computed."""

from typing import Any

from opdsl.derivatives.algebra import CHANGING
from opdsl.graph.instructions import Emitter
from opdsl.graph.nodes import Node, Step, in_order
from opdsl.graph.operations import Elementwise
from opdsl.graph.schedule import Schedule
from opdsl.graph.statements import is_fused
from opdsl.kernels.runtime.machine import Assembler, item

_COSTLY = 20  # additions; an operation that takes longer than reading its result would


class Progress:
    """The nodes that are known, with their places in a list of results."""

    def __init__(self, known: list[Node]) -> None:
        self.places = {node: k for k, node in enumerate(known)}


class Program:
    """`run(inputs, results)` gives the further results, and then the outputs that depend on the
    input that is CHANGING. Those are not kept. `after` is the progress then."""

    def __init__(self, outputs: tuple[Node, ...], before: Progress) -> None:
        known = frozenset(before.places)
        every = in_order(outputs, lambda node: () if node in known else node.arguments)
        schedule = Schedule(outputs, known, stored=_worth_keeping(every, known))
        passing = _passing(in_order(schedule.nodes, lambda node: node.arguments))
        lasting = [node for node in schedule.nodes if node not in passing]
        places: dict[Node, Any] = {node: item(k, 1) for node, k in before.places.items()}
        places.update({node: item(node.detail) for node in every if node.kind is Step.INPUT})
        emitter = Emitter(Assembler(), places, schedule)
        emitter.emit([*lasting, *outputs])
        code = emitter.code
        code.give(code.pack(*[code.pack(*map(emitter.place, some)) for some in (lasting, outputs)]))
        self.run = code.finish()
        self.after = Progress([*before.places, *lasting]) if lasting else before


def _passing(nodes: list[Node]) -> set[Node]:
    found: set[Node] = set()
    for node in nodes:
        if not found.isdisjoint(node.arguments) or (
            node.kind is Step.INPUT and node.detail == CHANGING
        ):
            found.add(node)
    return found


def _worth_keeping(nodes: list[Node], known: frozenset[Node]) -> set[Node]:
    """The largest expressions that do not change from run to run, where they are costly."""
    passing, costly = _passing(nodes), set[Node]()
    for node in nodes:
        if node not in known and node not in passing and is_fused(node):
            is_costly = isinstance(node.kind, Elementwise) and node.kind.cost >= _COSTLY
            if is_costly or not costly.isdisjoint(node.arguments):
                costly.add(node)
    return costly & {argument for node in passing for argument in node.arguments}
