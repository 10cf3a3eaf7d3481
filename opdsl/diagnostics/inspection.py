"""Seeing what the language does."""

from typing import Any, NamedTuple

from opdsl.graph.expressions import STORED, Term, assignment
from opdsl.kernels.counters import tally
from opdsl.kernels.errors import OperandError
from opdsl.kernels.fused.loops import source_for


class Counters(NamedTuple):
    """What this rank has done so far. Subtract two snapshots for what lies between."""

    passes: int
    """Fused loops run. Matrix products are not among them."""
    allreduces: int
    """Sums over ranks, of numbers or of a product. One rank counts as several would."""
    redistributions: int
    """Times that entries moved between ranks, because the layouts of operands differed."""
    compilations: int
    """Kernels compiled; not those found in the cache."""

    def __sub__(self, earlier: "Counters") -> "Counters":
        return Counters(*(now - then for now, then in zip(self, earlier, strict=True)))


def counters() -> Counters:
    """A snapshot of `passes`, `allreduces`, `redistributions` and `compilations`."""
    return Counters(tally.passes, tally.allreduces, tally.transfers, tally.compilations)


def explain(expression: Any) -> str:
    """The loop that assigning this expression to a vector runs, as Python source."""
    if not isinstance(expression, Term):
        raise OperandError(f"od.explain takes a vector expression, not {type(expression).__name__}")
    form = expression._form
    return source_for((assignment(form, STORED[form.dtype]),), (*expression._operands, object()))
