"""Seeing what the language does."""

from typing import Any, NamedTuple

from opdsl.graph.handles import is_array
from opdsl.graph.nests import Loop
from opdsl.graph.nodes import Step
from opdsl.graph.operations import CASTS
from opdsl.graph.schedule import Pass, Schedule
from opdsl.graph.traces import trace_for
from opdsl.kernels.counters import tally
from opdsl.kernels.errors import OperandError
from opdsl.kernels.fused import codegen


class _Counts(NamedTuple):
    passes: int
    """Fused loops run. Matrix products are not among them."""
    allreduces: int
    """Sums over ranks, of numbers or of a product. One rank counts as several would."""
    redistributions: int
    """Times that entries moved between ranks, because the layouts of operands differed."""
    compilations: int
    """Kernels compiled; not those found in the cache."""


class Counters(_Counts):
    """What this rank has done so far. Subtract two snapshots for what lies between."""

    gathers = 0
    """Split arrays collected on every rank without being asked for. One rank counts them too. It is
    no item of the tuple, which programs may unpack."""

    def __sub__(self, earlier: "Counters") -> "Counters":
        change = Counters(*(now - then for now, then in zip(self, earlier, strict=True)))
        change.gathers = self.gathers - earlier.gathers
        return change

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, gathers={self.gathers})"

    def _asdict(self) -> dict[str, int]:
        return {**super()._asdict(), "gathers": self.gathers}


def counters() -> Counters:
    """A snapshot of `passes`, `allreduces`, `redistributions`, `compilations` and `gathers`."""
    now = Counters(tally.passes, tally.allreduces, tally.transfers, tally.compilations)
    now.gathers = tally.gathers
    return now


def explain(expression: Any) -> str:
    """The loops that compute an expression, as Python source. For a function under `od.jit`, the
    passes and messages of its last call."""
    if hasattr(expression, "explanation"):
        return expression.explanation()  # type: ignore[no-any-return]
    if not is_array(expression):
        raise OperandError(f"od.explain takes a vector expression, not {type(expression).__name__}")
    node = trace_for((expression,)).enter(expression)
    if node.kind is Step.INPUT:
        node = node.graph.elementwise(CASTS[node.dtype], node)
    passes = [task for task in Schedule([node]).tasks if isinstance(task, Pass)]
    return "\n".join(codegen.generate(Loop(made).nest).text for made in passes)
