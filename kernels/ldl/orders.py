"""The choice of an elimination order for an augmented system."""

from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import ShapeError
from opdsl.kernels.ldl.graphs import Graph, graph_of, minimum_degree, nested_dissection, without
from opdsl.kernels.ldl.tree import Pattern, Tree, checked_pattern

_ENTRY_COST = 100  # in flops: an entry of L is read in every solve
_CLEARLY = 0.6  # of the cost: what the free order must reach to displace the more stable one
_NEGLIGIBLE = 300_000  # a cost that is not worth a second order
_SEARCH_FROM = 2500  # flops for each edge end, from which a further order repays its time
_CHEAP_CLIQUES = 30  # pairs for each edge end, up to which the normal equations are tried first


class _Candidate(NamedTuple):
    """An order that takes `first` as it is, and then the nodes of `graph`, which are `rest`."""

    first: Array
    rest: Array
    graph: Graph
    order: Array
    entries: int
    flops: float

    @property
    def cost(self) -> float:
        return (self.flops + _ENTRY_COST * self.entries) * (_CLEARLY if len(self.first) else 1)


def ordering(n: int, starts: Array, rows: Array, negative: Array) -> Array:
    """The unknowns in an order of elimination that keeps L sparse. The pattern is as for `LDL`.

    Unless a free order is clearly cheaper, the negative unknowns that are neither dense nor tied to
    each other go first. What remains is then the normal equations, whose factorisation is stable.
    """
    pattern = checked_pattern(n, starts, rows)
    if len(negative) != n:
        raise ShapeError(f"there are {n} unknowns but {len(negative)} signs")
    graph = graph_of(pattern)
    ends = len(graph.neighbours)
    if ends == 0:
        return np.arange(n)
    separable = _separable(graph, np.asarray(negative, bool))
    lengths = graph.degrees[separable].astype(float)
    pairs = float(lengths @ lengths)

    best = None
    if 0 < pairs <= _CHEAP_CLIQUES * ends:
        best = _normal(pattern, graph, separable, int(pairs) + ends)
    if best is None or _may_be_beaten(best, lengths, ends):
        free = _candidate(pattern, np.arange(0), np.arange(n), graph, minimum_degree(graph))
        if best is None and 0 < _CLEARLY * pairs < free.cost:
            most = min(pairs + ends, 4 * free.entries, 2**28)
            best = _normal(pattern, graph, separable, int(most))
        best = best if best and best.cost <= free.cost else free
    if best.flops - pairs > _SEARCH_FROM * len(best.graph.neighbours) > 0 and find_spec("pymetis"):
        dissected = _candidate(pattern, *best[:3], nested_dissection(best.graph))
        best = best if best.cost <= dissected.cost else dissected
    return best.order


def _may_be_beaten(normal: _Candidate, lengths: Array, ends: int) -> bool:
    """A free order wins where columns that are long or few have made the graph grow."""
    grown = len(normal.graph.neighbours) > 1.3 * ends
    if normal.cost > _SEARCH_FROM * ends:
        return grown or bool(lengths.max() > 4 * lengths.mean())
    suspect = lengths.max() > 4 * lengths.mean() or len(normal.first) < len(normal.rest)
    return normal.cost > _NEGLIGIBLE and grown and bool(suspect)


def _separable(graph: Graph, negative: Array) -> Array:
    """A column is dense if it is far above the mean, and its clique alone rivals the matrix."""
    degrees = graph.degrees
    tied = np.zeros(graph.size, bool)
    tied[graph.neighbours[np.repeat(negative, degrees)]] = True
    separable: Array = negative & ~tied
    mean = degrees[separable].sum() / max(1, np.count_nonzero(separable))
    return separable & (degrees <= max(40, 10 * mean, (len(graph.neighbours) / 2) ** 0.5))


def _normal(pattern: Pattern, graph: Graph, separable: Array, most: int) -> _Candidate | None:
    reduced = without(graph, separable, most)
    if reduced is None:
        return None
    first, rest = np.flatnonzero(separable), np.flatnonzero(~separable)
    return _candidate(pattern, first, rest, reduced, minimum_degree(reduced))


def _candidate(
    pattern: Pattern, first: Array, rest: Array, graph: Graph, order_of_rest: Array
) -> _Candidate:
    order = np.concatenate([first, rest[order_of_rest]])
    tree = Tree(pattern, order)
    return _Candidate(first, rest, graph, order, tree.entries, tree.flops)
