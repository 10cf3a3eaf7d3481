"""The scenario tree that a stoch file implies. It is counted first, and expanded on request.

Nodes are numbered stage by stage. Within a stage, those with the same parent follow one another.
"""

import math
from collections.abc import Iterator
from itertools import accumulate
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.formats.common.scanning import LineError
from opdsl.problems.formats.mps.lines import quoted
from opdsl.problems.formats.smps.random_data import RandomData
from opdsl.problems.formats.smps.stoch import Outcome

_OPERATIONS = {b"REPLACE": None, b"ADD": np.add, b"MULTIPLY": np.multiply}


class Change(NamedTuple):
    """At node i of a stage, row `i // stride % len(table)` replaces or combines with the `data`."""

    data: Array
    table: Array
    stride: int
    operation: Any  # a ufunc, or None


class Level(NamedTuple):
    """The nodes of one stage. Their parents are numbered within the stage before."""

    parents: Array
    probabilities: Array
    changes: list[Change]


class IndependentTree:
    """Each node has a child for every combination of the outcomes of the next period's blocks."""

    def __init__(self, blocks: list[list[Outcome]], data: RandomData) -> None:
        self._data, periods = data, range(len(data.periods.numbers))
        self._blocks = [[block for block in blocks if block[0].period == t] for t in periods]
        self._branches = [math.prod(map(len, own)) for own in self._blocks]
        self.counts = list(accumulate(self._branches, mul))
        self._check([block for own in self._blocks for block in own])

    def levels(self) -> Iterator[Level]:
        probabilities = np.ones(1)
        known: list[tuple[Change, int]] = []  # each with the number of its outcomes' combinations
        combinations = 1
        for t, count in enumerate(self.counts):
            for block in self._blocks[t]:
                chances = [outcome.probability for outcome in block]
                probabilities = np.outer(probabilities, chances).ravel()
                combinations *= len(block)
                known.append((self._change(block), combinations))
            changes = [
                Change(data[now], table[:, now], count // so_far, operation)
                for (data, table, _, operation), so_far in known
                if (now := np.array([self._data.stages[k] == t for k in data], bool)).any()
            ]
            yield Level(np.arange(count) // self._branches[t], probabilities, changes)

    def _change(self, block: list[Outcome]) -> Change:
        """A realisation takes what it does not list from the block's first."""
        operation = _OPERATIONS[block[0].operation]
        places = {k: 0 for outcome in block for k in outcome.values}
        places = {k: place for place, k in enumerate(places)}
        data = np.array(list(places), np.int64)
        table = np.empty((len(block), len(data)))
        table[0] = self._data.core_values[data] if operation is None else operation.identity
        for row, outcome in zip(table, block, strict=True):
            row[:] = table[0]
            row[[places[k] for k in outcome.values]] = list(outcome.values.values())
        return Change(data, table, 1, operation)

    def _check(self, blocks: list[list[Outcome]]) -> None:
        data, set_by = self._data, dict[int, tuple[list[Outcome], int]]()
        for block in blocks:
            if block[0].period == 0 and len(block) > 1:
                cause = f"the first period, {data.periods.name(0)}, cannot have several outcomes"
                raise LineError(block[1].line, cause)
            for outcome in block:
                for k, line in zip(outcome.values, outcome.lines, strict=True):
                    if data.stages[k] < outcome.period:
                        raise LineError(line, _known_too_late(data, k, outcome))
                    other, first = set_by.setdefault(k, (block, line))
                    if other is not block and outcome.operation == b"REPLACE":
                        cause = f"{data.describe(k)} is already random by another block"
                        raise LineError(line, f"{cause}, on line {first}")


class ScenarioPaths:
    """A scenario shares its parent's nodes before its period, and has its own from then on."""

    def __init__(self, scenarios: list[Outcome], data: RandomData) -> None:
        self._scenarios, self._data = scenarios, data
        # The core is the last scenario here, so that a parent of -1 means it.
        self._core = len(scenarios)
        self.counts = [len(np.unique(owners)) for owners in self._owners()]

    def _owners(self) -> Iterator[Array]:
        """For each stage and scenario, the scenario whose node it passes through."""
        yield np.full(self._core, self._core)
        for t in range(1, len(self._data.periods.numbers)):
            owners = [self._core] * (self._core + 1)
            for s, scenario in enumerate(self._scenarios):
                owners[s] = s if scenario.period <= t else owners[scenario.parent]
            yield np.array(owners[:-1])

    def levels(self) -> Iterator[Level]:
        chances = [scenario.probability for scenario in self._scenarios]
        stages, above = np.array(self._data.stages, np.int64), np.zeros(self._core, np.int64)
        listed = self._listed(stages)
        for t, owners in enumerate(self._owners()):
            _, firsts, nodes = np.unique(
                above * (self._core + 1) + owners, return_index=True, return_inverse=True
            )
            data = np.flatnonzero(stages == t)
            table = self._table(t, data, listed[t], nodes)
            changes = [Change(data, table, 1, None)] if len(data) else []
            yield Level(above[firsts], np.bincount(nodes, chances), changes)
            above = nodes

    def _listed(self, stages: Array) -> list[dict[int, tuple[Array, Array, Array]]]:
        """For each stage and scenario, the data that it lists, their new values and their lines."""
        listed: list[dict[int, tuple[Array, Array, Array]]] = [{} for _ in self.counts]
        for s, scenario in enumerate(self._scenarios):
            data, lines = np.array(list(scenario.values), np.int64), np.array(scenario.lines)
            values = np.array(list(scenario.values.values()))
            if operation := _OPERATIONS[scenario.operation]:
                values = combined(operation, self._data.core_values[data], values)
            for t in set((needed := stages[data]).tolist()):
                listed[t][s] = data[needed == t], values[needed == t], lines[needed == t]
        return listed

    def _table(
        self, t: int, data: Array, listed: dict[int, tuple[Array, Array, Array]], nodes: Array
    ) -> Array:
        core = self._data.core_values[data]
        table = np.tile(core, (self.counts[t], 1))
        for s, scenario in enumerate(self._scenarios if len(data) else ()):
            own = table[nodes[s]]
            # All scenarios share the root, whose data the first one may give.
            is_new = scenario.period <= t if t else s == 0 == scenario.period
            if is_new and scenario.parent >= 0:
                own[:] = table[nodes[scenario.parent]]
            if s in listed:
                numbers, values, lines = listed[s]
                places = np.searchsorted(data, numbers)
                if is_new:
                    own[places] = values
                elif len(wrong := np.flatnonzero(own[places] != values)):
                    cause = _known_too_late(self._data, numbers[wrong[0]], scenario)
                    raise LineError(int(lines[wrong[0]]), f"in {quoted(scenario.name)}, {cause}")
        return table


def combined(operation: Any, old: Array, new: Array) -> Array:
    """A NaN must not get out: for a range it would mean that there is none."""
    with np.errstate(all="ignore"):
        values: Array = operation(old, new)
    if np.isnan(values).any():
        raise LineError(
            0,
            "ADD or MULTIPLY gives no number: it acts on a range that the core lacks, or on an "
            "infinite bound",
        )
    return values


def _known_too_late(data: RandomData, k: int, outcome: Outcome) -> str:
    needed = f"{data.describe(k)} is needed in period {data.periods.name(data.stages[k])}"
    if outcome.period == 0:
        return f"{needed}, the first, which must be the same in all scenarios"
    return f"{needed}, but becomes known only in {data.periods.name(outcome.period)}"
