"""A program as a graph, whose nodes are its n columns and then its rows, and the log of what was
done to it.

`starts`, `others` and `values` list each node's entries, and never change. `nodes` has a record for
each node. `log` begins with a header, which is followed by a record for each reduction.
"""

import math

from opdsl.kernels.ldl.routine import Pointer, Routine

# COUNT is of the entries that are left, or GONE. A row has no COST, but the size of the TERMS that
# have moved into its bounds. A column is CURVED if Q has entries in it.
NODE = 5
LOWER, UPPER, COUNT, COST, CURVED = range(NODE)
TERMS = COST
GONE = -1.0

RECORD = 7
# The header. A contradiction is the sum of one or two rows, each with a weight.
LENGTH, CONSTANT, REFUTING, WEIGHT, OTHER_REFUTING, OTHER_WEIGHT = range(6)
# A record: a node, the other one that is concerned, the entry or ratio between them, and numbers.
KIND, WHO, OTHER, RATIO, LOW, HIGH, PRICE = range(RECORD)
FIXED, FORCING, BOUND, PARALLEL, SLACK, DUPLICATE = 0.0, 1.0, 2.0, 3.0, 4.0, 5.0

ROUNDING = 1e-14  # of a sum, beside its terms


def note(
    log: Pointer, kind: float, who: int, other: int, ratio: float, low: float, high: float
) -> int:
    log[LENGTH] += 1
    at = RECORD * int(log[LENGTH])
    log[at + KIND], log[at + WHO], log[at + OTHER] = kind, who, other
    log[at + RATIO], log[at + LOW], log[at + HIGH], log[at + PRICE] = ratio, low, high, 0.0
    return at


def remove(
    k: int, value: float, starts: Pointer, others: Pointer, values: Pointer, nodes: Pointer
) -> None:
    """A column leaves its `value` in the bounds of its rows."""
    nodes[NODE * k + COUNT] = GONE
    for p in range(starts[k], starts[k + 1]):
        at = NODE * others[p]
        if nodes[at + COUNT] > 0:
            nodes[at + COUNT] -= 1
            if value:
                nodes[at + LOWER] -= values[p] * value
                nodes[at + UPPER] -= values[p] * value
                nodes[at + TERMS] += abs(values[p] * value)


def fix(
    j: int, value: float, starts: Pointer, others: Pointer, values: Pointer, nodes: Pointer,
    log: Pointer,
) -> None:  # fmt: skip
    note(log, FIXED, j, j, 0.0, value, value)
    log[CONSTANT] += nodes[NODE * j + COST] * value
    remove(j, value, starts, others, values, nodes)


def scaled(factor: float, low: float, high: float) -> tuple[float, float]:
    """An interval times a number that is not 0."""
    return min(factor * low, factor * high), max(factor * low, factor * high)


def activity(
    i: int, but: int, starts: Pointer, others: Pointer, values: Pointer, nodes: Pointer
) -> tuple[float, float, float, float]:
    """The least and the most that a row's columns `but` one can add up to, and the size of the
    terms of each."""
    least, most, below, above = 0.0, 0.0, nodes[NODE * i + TERMS], nodes[NODE * i + TERMS]
    for p in range(starts[i], starts[i + 1]):
        at = NODE * others[p]
        if nodes[at + COUNT] > 0 and others[p] != but:
            low, high = scaled(values[p], nodes[at + LOWER], nodes[at + UPPER])
            least, most, below, above = (
                least + low,
                most + high,
                below + abs(low),
                above + abs(high),
            )
    return least, most, (below if below < math.inf else 0.0), (above if above < math.inf else 0.0)


def forgiven(size: float) -> float:
    """A contradiction between numbers of this size that the test of `optimal` may let pass."""
    return min(3e-9 * size, 1e-6 + 1e-12 * size) + 1e-13


@Routine
def what_is_left(
    n: int, size: int, starts: Pointer, others: Pointer, values: Pointer, nodes: Pointer,
    places: Pointer, new_starts: Pointer, new_columns: Pointer, new_values: Pointer,
) -> None:  # fmt: skip
    """By rows. `places` has the new number of each column."""
    row, found = 0, 0
    for i in range(n, size):
        if nodes[NODE * i + COUNT] != GONE:
            for p in range(starts[i], starts[i + 1]):
                if nodes[NODE * others[p] + COUNT] != GONE:
                    new_columns[found], new_values[found] = places[others[p]], values[p]
                    found += 1
            row += 1
            new_starts[row] = found
