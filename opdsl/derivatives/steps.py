"""The steps of a program. Each takes what it needs from a trace's values, and adds its results."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.derivatives.graph import Kind, Node, on_numbers
from opdsl.derivatives.statements import Statement
from opdsl.graph import operations as op
from opdsl.graph.expressions import evaluated, on_layout, stored
from opdsl.graph.fusion import run_waiting_loops
from opdsl.kernels.fused import exact_sums, forms, loops
from opdsl.kernels.fused.forms import BOOL
from opdsl.matrices.matrix import Matrix
from opdsl.mpi.comm import Communicator

Values = dict[Any, Any]  # a float for a number, even a truth value, and a Buffer for a vector
Step = Callable[[Values], None]

_NEVER_RAISE: dict[Any, Callable[..., float]] = {
    op.ADD: operator.add,
    op.SUBTRACT: operator.sub,
    op.MULTIPLY: operator.mul,
    op.NEGATIVE: operator.neg,
    op.ABSOLUTE: abs,
    op.SQUARE: lambda a: a * a,
}


def vector_of(node: Node, values: Values) -> Any:
    return stored(values[node], node.layout)


def outside_loops(node: Node) -> Step:
    """The step for a node that no loop computes."""
    if node.layout:
        compute = _VECTORS[node.kind]

        def step(values: Values) -> None:
            values[node] = compute(node, values)
            run_waiting_loops()

        return step
    function = _NEVER_RAISE.get(node.kind) if node.dtype != BOOL else None
    first, last = node.arguments[0], node.arguments[-1]
    if function and len(node.arguments) == 2:
        return lambda values: values.__setitem__(node, function(values[first], values[last]))
    if function:
        return lambda values: values.__setitem__(node, function(values[first]))
    return lambda values: values.__setitem__(
        node, on_numbers(node, *[values[argument] for argument in node.arguments])
    )


def _product(node: Node, values: Values) -> Any:
    matrix, x = values[node.arguments[0]], vector_of(node.arguments[1], values)
    if isinstance(matrix, Matrix):
        return evaluated(matrix.__rmatmul__(x) if node.detail else matrix @ x)
    whole = (matrix.T if node.detail else matrix) @ x.gather()
    return node.layout.take(np.asarray(whole).reshape(-1), node.dtype)


def _move(node: Node, values: Values) -> Any:
    part = vector_of(node.arguments[0], values)._view(node.detail)
    moved = on_layout(part, node.layout)
    is_window = moved._form.operation is forms.WINDOW
    buffer, values[node,] = moved._operands if is_window else (evaluated(moved), 0)
    return buffer


def _update(node: Node, values: Values) -> Any:
    result = vector_of(node.arguments[0], values)
    result._view(node.detail)[:] = vector_of(node.arguments[1], values)
    return evaluated(result)


def _scatter(node: Node, values: Values) -> Any:
    layout = node.layout
    buffer = layout.allocate(node.dtype)
    buffer.array.fill(0)
    for index, number in zip(node.detail, node.arguments, strict=True):
        if layout.holds(index):
            buffer.array[layout.position(index)] = values[number]
    return buffer


_VECTORS: dict[Any, Callable[[Node, Values], Any]] = {
    Kind.PRODUCT: _product,
    Kind.MOVE: _move,
    Kind.UPDATE: _update,
    Kind.SCATTER: _scatter,
}


def read_items(items: list[Node]) -> Step:
    """Single entries of vectors on one communicator, with one message for all."""
    layouts = [item.arguments[0].layout for item in items]
    comm, whole = layouts[0].comm, all(layout.is_whole for layout in layouts)
    own = [
        (k, item.arguments[0], layout.position(item.detail))
        for k, (item, layout) in enumerate(zip(items, layouts, strict=True))
        if whole or layout.owner(item.detail) == comm.rank
    ]

    def step(values: Values) -> None:
        found = np.zeros(len(items))
        for k, vector, position in own:
            found[k] = values[vector].array[position]
        if not whole:
            comm.assemble(found)
        values.update(zip(items, found.tolist(), strict=True))

    return step


def replicate(nodes: list[Node]) -> Step:
    """Gather inputs, unless all ranks still have the storage that was gathered last time.

    That storage is held here, so a write moves its vector elsewhere.
    """
    comm, replicas = nodes[0].layout.comm, nodes[0].graph.replicas

    def step(values: Values) -> None:
        originals = [values[node.arguments[0]] for node in nodes]
        if comm.size == 1:
            values.update(zip(nodes, originals, strict=True))
            return
        pairs = list(zip(nodes, originals, strict=True))
        changes = np.array([n not in replicas or replicas[n][0] is not o for n, o in pairs], int)
        comm.allreduce(changes)
        for (node, original), changed in zip(pairs, changes, strict=True):
            if changed:
                whole = on_layout(vector_of(node.arguments[0], values), node.layout)
                replicas[node] = original, evaluated(whole)
            values[node] = replicas[node][1]
        run_waiting_loops()

    return step


def allocate(nodes: list[Node]) -> Step:
    def step(values: Values) -> None:
        for node in nodes:
            values[node] = node.layout.allocate(node.dtype)

    return step


def share(node: Node, source: Node) -> Step:
    return lambda values: values.__setitem__(node, values[source])


class Pass:
    """One loop. It leaves this rank's totals among the values, for `finish`."""

    def __init__(self, statements: list[Statement]) -> None:
        self.layout = statements[0].layout
        self.reductions = [s.node for s in statements if not s.node.layout]
        self._forms = tuple(statement.form for statement in statements)
        keys = [key for statement in statements for key in statement.keys]
        self._operands = operator.itemgetter(*keys) if keys[1:] else lambda v: (v[keys[0]],)

    def __call__(self, values: Values) -> None:
        operands, layout = self._operands(values), self.layout
        if self.reductions:
            values[self], _ = loops.reduce(self._forms, operands, layout.local_size, layout.runs)
        else:
            loops.run(self._forms, operands, layout.local_size)


def finish(passes: list[Pass], comm: Communicator | None) -> Step:
    """Complete the reductions of these passes with one allreduce; with none if replicated."""
    nodes = [node for done in passes for node in done.reductions]
    has_maximum = any(node.kind is Kind.MAX for node in nodes)

    def step(values: Values) -> None:
        parts = [values.pop(done) for done in passes]
        rows = np.concatenate(parts) if parts[1:] else parts[0]
        if comm:
            comm.merge(rows, has_maximum)
        values.update(zip(nodes, exact_sums.rounded(rows), strict=True))

    return step
