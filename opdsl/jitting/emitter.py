"""The instructions of a block, and its story for `od.explain`."""

import operator
from typing import Any

import numpy as np

from opdsl.graph.instructions import Emitter
from opdsl.graph.nodes import Node, Step
from opdsl.graph.schedule import Merge, Pass, Task
from opdsl.kernels.fused import codegen
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.kernels.runtime.machine import Assembler, Label, Place
from opdsl.language import gather_scatter


class BlockEmitter(Emitter):
    story: list[str]

    def frees(self, node: Node) -> bool:
        return True

    def invoke(self, node: Node, function: Any, leading: Any, operands: list[Any]) -> Place:
        direct = _DIRECT.get(node.detail[0].name) if node.kind is Step.CALL else None
        is_whole = direct and node.arguments[0].space.is_whole
        found = direct(self.code, node, *operands) if direct and is_whole else None
        return found or super().invoke(node, function, leading, operands)

    def announce(self, task: Task) -> None:
        if isinstance(task, Pass):
            source = codegen.generate(self.loops[task].nest).text
            self.story.append(f"pass over {task.space.shape}:\n{source}")
        elif isinstance(task, Merge) and not task.nodes[0].arguments[0].space.replicated:
            self.story.append(f"allreduce of {len(task.nodes)}")
        elif isinstance(task, Node) and task.kind is Step.CALL and task.detail[0].name != "number":
            self.story.append(task.detail[0].name)


# Built-in calls in place of the language's routines, for an array that the rank has whole. Where
# one raises, plain code takes over and gives the language's own error.


def _read_entry(code: Assembler, node: Node, part: Any, *index: Any) -> Place:
    is_legacy = node.detail[0].leading[1]
    if is_legacy:
        return code.call(np.ndarray.item, part, *index)
    return code.call(operator.getitem, part, code.pack(*index))


def _write_entry(code: Assembler, node: Node, value: Any, *rest: Any) -> Place:
    return code.call(operator.setitem, rest[-1], code.pack(*rest[:-1]), value)


def _scatter(code: Assembler, node: Node, indices: Any, values: Any, out: Any) -> Place | None:
    axis, ufunc = node.detail[0].leading
    if not axis and ufunc is None:
        return code.call(operator.setitem, out, indices, values)
    if ufunc is np.add and len(node.space.shape) == 1 and node.dtype == FLOAT64:
        samples = [np.empty(0, dtype) for dtype in (node.arguments[1].dtype, FLOAT64, FLOAT64)]
        return code.call(gather_scatter.add_at.launcher_for(*samples), 1, indices, values, out)
    return None


def _check_indices(code: Assembler, node: Node, indices: Any) -> Place:
    """Only the first check of an array's storage reads its entries."""
    routine, slow, done = node.detail[0], Label(), Label()
    length = routine.leading[0]
    code.jump_unless(notes := code.call(getattr, indices, "notes"), slow)
    code.jump_unless(ends := code.call(dict.get, notes, "ends"), slow)
    code.jump_unless(code.call(operator.le, -length, code.call(min, ends)), slow)
    code.jump_unless(code.call(operator.lt, code.call(max, ends), length), slow)
    code.jump(done)
    code.mark(slow)
    code.clear(code.call(routine.function, *routine.leading, indices))
    code.mark(done)
    code.move(result := code.register(), indices)
    return result


_DIRECT: dict[str, Any] = {
    "item": _read_entry,
    "entry": _write_entry,
    "scatter": _scatter,
    "index check": _check_indices,
}
