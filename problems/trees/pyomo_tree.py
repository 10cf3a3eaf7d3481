"""A tree program from one Pyomo model for each scenario."""

import itertools
import math
import pickle
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opdsl.internal import InputError
from opdsl.kernels.buffer import Array
from opdsl.kernels.products.sparse import offsets_of
from opdsl.mpi.comm import Communicator, communicator
from opdsl.problems.presolve.share import UsersShare
from opdsl.problems.quadratic.results_by_node import AtNode
from opdsl.problems.trees.node import Node
from opdsl.problems.trees.program import TreeProgram
from opdsl.problems.trees.pyomo_scenario import Outline, Row, Scenario
from opdsl.solvers.interfaces.options import FUNCTION, Flag, check_annotation
from opdsl.structured.rank_tree import Nesting
from opdsl.structured.tree_matrix import NestedMatrix

_ROUNDED = 0.01  # how far from 1 the probabilities may sum


def from_pyomo(
    scenario_names: Iterable[str],
    scenario_creator: Callable[..., Any],
    scenario_creator_kwargs: Mapping[str, Any] | None = None,
    *,
    relax: bool = False,
    comm: Any = None,
) -> "PyomoProgram":
    """The expected objective over Pyomo models that are annotated as for mpi-sppy. Collective.

    `scenario_creator(name, **scenario_creator_kwargs)` is called once for each name, on one rank.
    Its model has linear constraints and a linear or convex quadratic objective. Integer variables
    are refused, unless `relax`. The variables that no node lists make up a leaf, which has the
    scenario's name.
    """
    comm, names = communicator(comm), _checked_names(scenario_names)
    FUNCTION.check("scenario_creator", scenario_creator)
    check_annotation("relax", relax, Flag)
    if not isinstance(keywords := scenario_creator_kwargs or {}, Mapping):
        raise InputError(f"scenario_creator_kwargs must be a dictionary, not {keywords!r}")
    first = comm.broadcast(names)
    with comm.together():
        if names != first:
            raise InputError(f"rank {comm.rank} has other scenario_names than rank 0")
    makers = (2 * np.arange(len(names)) + 1) * comm.size // (2 * len(names))
    with comm.together():
        scenarios = [
            Scenario(name, scenario_creator(name, **keywords), relax)
            for name in itertools.compress(names, makers == comm.rank)
        ]
    return PyomoProgram(scenarios, comm)


def _checked_names(given: Any) -> list[str]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if not (names and all(isinstance(name, str) for name in names)):
        raise InputError("scenario_names must be a list of one or more strings")
    for name, other in itertools.pairwise(sorted(names)):
        if name == other:
            raise InputError(f"scenario_names has {name!r} twice")
    return list(map(str, names))


class PyomoProgram(TreeProgram):
    """Node k has the name `node_names[k]`, by which `at` also knows it."""

    share: UsersShare

    def __init__(self, scenarios: list[Scenario], comm: Communicator) -> None:
        outlines = comm.collect([scenario.outline for scenario in scenarios])
        self._tree = tree = _Tree(list(itertools.chain(*outlines)))
        self.node_names = list(tree.number)
        sizes = np.array(tree.heights), np.array(tree.widths)
        nesting = Nesting(comm, np.array(tree.parent), np.add(*sizes))
        parts = _held_parts(scenarios, tree, nesting)
        super().__init__(
            tree.parent,
            lambda k: _node(k, parts, tree),
            sizes=sizes,
            maximize=tree.maximize,
            constant=tree.constant,
            comm=comm,
        )
        if nesting.anywhere(any(part.Q for part in parts.values())):
            self.share = replace(self.share, Q=self._curvature(parts))

    def _attributes(self) -> dict[str, Any]:
        return super()._attributes() | {"_tree": self._tree}

    def at(self, result: Any, node: int | str) -> AtNode:
        if isinstance(node, str) and node not in self._tree.number:
            known = ", ".join(map(repr, self.node_names[:4])) + ", ..." * (len(self.node_names) > 4)
            raise InputError(f"there is no node or scenario {node!r}; node_names has {known}")
        return super().at(result, self._tree.number[node] if isinstance(node, str) else node)

    def _all_names(self, *arguments: Any) -> list[str] | None:
        numbered = (name.rpartition("@") for name in super()._all_names(*arguments) or ())
        return [f"{name}@{self.node_names[int(k)]}" for name, _, k in numbered] or None

    def _curvature(self, parts: dict[int, "_Part"]) -> NestedMatrix:
        """It may join a node to its ancestors, which the Q of a `Node` cannot."""
        import scipy.sparse

        columns, widths = self.share.columns, self._tree.widths
        start = dict(zip(columns.nesting.held.tolist(), columns.offsets.tolist(), strict=False))
        pairs, values = [np.empty((0, 2), np.int64)], list[float]()
        for k, part in parts.items():
            if part.Q:
                places = np.concatenate([start[v] + np.arange(widths[v]) for v in self._tree.to(k)])
                pairs.append(places[np.array(list(part.Q))])
                values += part.Q.values()
        shape = columns.count, columns.count
        half = scipy.sparse.csr_array((values, tuple(np.concatenate(pairs).T)), shape, float)
        Q = half + half.T - scipy.sparse.diags_array(half.diagonal())
        return NestedMatrix(scipy.sparse.csr_array(self.share.sense * Q), columns, columns)


class _Tree:
    """Nodes are numbered as they first appear. `heights` is an estimate, to balance the ranks."""

    def __init__(self, outlines: list[Outline]) -> None:
        self.number: dict[str, int] = {}
        self.parent: list[int] = []
        self.heights: list[int] = []
        self.widths: list[int] = []
        self._first: list[Outline] = []
        for outline in outlines:
            self._check_alike(outline, outlines[0])
            self._add(outline)
        chances = [1 / len(outlines) if o.probability is None else o.probability for o in outlines]
        if abs((total := math.fsum(chances)) - 1) > _ROUNDED:
            raise InputError(f"the probabilities of the scenarios sum to {total:.6g}, not 1")
        self.chance = {o.path[-1]: p / total for o, p in zip(outlines, chances, strict=True)}
        self.constant = math.fsum(self.chance[o.path[-1]] * o.constant for o in outlines)
        self.maximize = outlines[0].maximize

    def to(self, node: int) -> list[int]:
        """The path from the root."""
        path = [node]
        while path[-1]:
            path.append(self.parent[path[-1]])
        return path[::-1]

    @staticmethod
    def _check_alike(one: Outline, first: Outline) -> None:
        both = f"the scenarios {first.path[-1]!r} and {one.path[-1]!r}"
        if one.maximize != first.maximize:
            raise InputError(f"of {both}, one minimises and the other maximises")
        if one.path[0] != first.path[0]:
            raise InputError(f"{both} have two roots, {first.path[0]!r} and {one.path[0]!r}")

    def _add(self, outline: Outline) -> None:
        above, scenario = -1, outline.path[-1]
        for t, name in enumerate(outline.path):
            if (k := self.number.setdefault(name, len(self.parent))) == len(self.parent):
                self.parent.append(above)
                self.heights.append(outline.heights[t])
                self.widths.append(outline.widths[t])
                self._first.append(outline)
            else:
                first = self._first[k]
                both = f"in the scenarios {first.path[-1]!r} and {scenario!r}"
                if name in (scenario, first.path[-1]):
                    raise InputError(f"{name!r} is the name of a node and also of a scenario")
                if self.parent[k] != above:
                    raise InputError(f"node {name!r} has different parents {both}")
                if (width := outline.widths[t]) != (known := self.widths[k]):
                    raise InputError(f"node {name!r} has {known} and {width} variables {both}")
                if first.skipped[t] != outline.skipped[t]:
                    raise InputError(f"node {name!r} has different repeats or surrogates {both}")
            above = k


@dataclass(eq=False)
class _Part:
    """What some scenarios say of a node. `rows` has those that all of them have, and that use no
    later node; it includes the ancestors' rows."""

    names: list[str]
    c: Array
    Q: dict[tuple[int, int], float]
    lower: Array
    upper: Array
    rows: list[Row]

    @classmethod
    def of(cls, scenario: Scenario, t: int, chance: float) -> "_Part":
        own = slice(*scenario.starts[t : t + 2])
        return cls(
            scenario.names[own],
            chance * scenario.c[own],
            {place: chance * value for place, value in scenario.Q[t].items()},
            scenario.lower[own],
            scenario.upper[own],
            list(itertools.chain(*scenario.rows[: t + 1])),
        )

    def absorb(self, other: "_Part") -> None:
        self.c = self.c + other.c
        for place, value in other.Q.items():
            self.Q[place] = self.Q.get(place, 0.0) + value
        self.lower = np.maximum(self.lower, other.lower)
        self.upper = np.minimum(self.upper, other.upper)
        self.rows = list(filter(set(other.rows).__contains__, self.rows))


def _merged(parts: Iterable[tuple[int, _Part]]) -> dict[int, _Part]:
    merged: dict[int, _Part] = {}
    for k, part in parts:
        if merged.setdefault(k, part) is not part:
            merged[k].absorb(part)
    return merged


def _held_parts(scenarios: list[Scenario], tree: _Tree, nesting: Nesting) -> dict[int, _Part]:
    """The holders of a node merge the same parts in the same order, and so get the same bits."""
    comm = nesting.comm
    own = _merged(
        (tree.number[name], _Part.of(scenario, t, tree.chance[scenario.outline.path[-1]]))
        for scenario in scenarios
        for t, name in enumerate(scenario.outline.path)
    )
    parcels: list[list[tuple[int, _Part]]] = [[] for _ in range(comm.size)]
    for k, part in own.items():
        for rank in range(nesting.first[k], nesting.last[k] + 1):
            parcels[rank].append((k, part))
    staying, parcels[comm.rank] = parcels[comm.rank], []
    sent = [np.frombuffer(pickle.dumps(parcel), np.uint8) for parcel in parcels]
    arrived = [pickle.loads(parcel.tobytes()) for parcel in comm.all_to_all(sent)]
    arrived[comm.rank] = staying
    return _merged(itertools.chain(*arrived))


def _node(k: int, parts: dict[int, _Part], tree: _Tree) -> Node:
    """A row goes to the first node at which all scenarios agree on it and its variables exist."""
    import scipy.sparse

    part, path = parts[k], tree.to(k)
    for j in np.flatnonzero(part.lower > part.upper):
        raise InputError(
            f"node {list(tree.number)[k]!r}: one scenario needs {part.names[j]} to be at least "
            f"{part.lower[j]} and another at most {part.upper[j]}"
        )
    inherited = set(parts[path[-2]].rows if k else ())
    rows = [row for row in part.rows if row not in inherited]
    starts = offsets_of(np.array([tree.widths[v] for v in path]))
    values = np.array([value for row in rows for value in row.values], float)
    columns = np.array([j for row in rows for j in row.columns], np.int64)
    pointers = offsets_of(np.array([len(row.columns) for row in rows], np.int64))

    def block(start: int, stop: int) -> Any:
        inside = (start <= columns) & (columns < stop)
        arrays = values[inside], columns[inside] - start, offsets_of(inside)[pointers]
        return scipy.sparse.csr_array(arrays, (len(rows), stop - start))

    *links, A = itertools.starmap(block, itertools.pairwise(starts))
    return Node(
        part.c,
        A=A,
        links=links[::-1],
        row_lower=[row.lower for row in rows],
        row_upper=[row.upper for row in rows],
        lower=part.lower,
        upper=part.upper,
        row_names=[row.name for row in rows],
        column_names=part.names,
    )
