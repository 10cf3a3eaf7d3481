"""The instructions of a block, and its story for `od.explain`."""

from opdsl.graph.instructions import Emitter
from opdsl.graph.nodes import Node, Step
from opdsl.graph.schedule import Merge, Pass, Task
from opdsl.kernels.fused import codegen


class BlockEmitter(Emitter):
    story: list[str]

    def frees(self, node: Node) -> bool:
        return True

    def announce(self, task: Task) -> None:
        if isinstance(task, Pass):
            source = codegen.generate(self.loops[task].nest).text
            self.story.append(f"pass over {task.space.shape}:\n{source}")
        elif isinstance(task, Merge) and not task.nodes[0].arguments[0].space.replicated:
            self.story.append(f"allreduce of {len(task.nodes)}")
        elif isinstance(task, Node) and task.kind is Step.CALL and task.detail[0].name != "number":
            self.story.append(task.detail[0].name)
