"""Each rule sweeps once over the graph, and says how many rows and columns it removed."""

import math

from opdsl.kernels.ldl.routine import Pointer, Routine
from opdsl.kernels.presolve.graph import (
    BOUND,
    CONSTANT,
    COST,
    COUNT,
    CURVED,
    DUPLICATE,
    FORCING,
    GONE,
    LOWER,
    NODE,
    OTHER_REFUTING,
    OTHER_WEIGHT,
    PARALLEL,
    PRICE,
    REFUTING,
    ROUNDING,
    SLACK,
    TERMS,
    UPPER,
    WEIGHT,
    activity,
    fix,
    forgiven,
    note,
    remove,
    scaled,
)  # fmt: skip

_TRIES = 3  # singletons that a row looks at in one sweep
_CLEARLY = 1e-9  # of its terms: a reduced cost that rounding cannot explain


@Routine
def rows_by_activity(
    n: int, size: int, starts: Pointer, others: Pointer, values: Pointer, nodes: Pointer,
    log: Pointer,
) -> int:  # fmt: skip
    """A row that the bounds of its columns cannot violate goes. One that they can only just meet
    forces them. One with a single entry becomes a bound."""
    removed = 0
    for i in range(n, size):
        count, lower, upper = (
            nodes[NODE * i + COUNT],
            nodes[NODE * i + LOWER],
            nodes[NODE * i + UPPER],
        )
        if count == GONE:
            continue
        least, most, below, above = activity(i, -1, starts, others, values, nodes)
        is_high = least >= upper - ROUNDING * below
        sign, excess = (-1.0, least - upper) if is_high else (1.0, lower - most)
        is_tight = is_high or most <= lower + ROUNDING * above
        if is_tight and (excess >= 0 or -excess < _least_term(i, starts, others, values, nodes)):
            if excess > forgiven(2 * (below if is_high else above)):
                log[REFUTING], log[WEIGHT] = i, sign
                return 0
            note(log, FORCING, i, int(count), sign, 0.0, 0.0)
            for p in range(starts[i], starts[i + 1]):
                at = NODE * others[p]
                if nodes[at + COUNT] > 0:
                    end = nodes[at + (UPPER if sign * values[p] > 0 else LOWER)]
                    fix(others[p], end, starts, others, values, nodes, log)
        elif least < lower - ROUNDING * below or most > upper + ROUNDING * above:
            if count > 1:
                if lower < upper:  # a side that cannot bind would only lock the columns
                    nodes[NODE * i + LOWER] = -math.inf if least >= lower else lower
                    nodes[NODE * i + UPPER] = math.inf if most <= upper else upper
                continue
            for p in range(starts[i], starts[i + 1]):
                if nodes[NODE * others[p] + COUNT] > 0:
                    _tighten(BOUND, i, others[p], values[p], nodes, log)
        remove(i, 0.0, starts, others, values, nodes)
        removed += 1
    return removed


def _least_term(i: int, starts: Pointer, others: Pointer, values: Pointer, nodes: Pointer) -> float:
    """A slack below this leaves no room to any column of the row, however small its entry."""
    least = math.inf
    for p in range(starts[i], starts[i + 1]):
        lower, upper = nodes[NODE * others[p] + LOWER], nodes[NODE * others[p] + UPPER]
        if nodes[NODE * others[p] + COUNT] > 0 and lower < upper:
            least = min(least, abs(values[p]) * (upper - lower))
    return _CLEARLY * least


def _tighten(kind: float, i: int, k: int, ratio: float, nodes: Pointer, log: Pointer) -> None:
    """Row i is `ratio` times node k, which takes its bounds. The record says which of them."""
    one, other = nodes[NODE * i + LOWER] / ratio, nodes[NODE * i + UPPER] / ratio
    low, high = min(one, other), max(one, other)
    lower, upper = nodes[NODE * k + LOWER], nodes[NODE * k + UPPER]
    note(log, kind, i, k, ratio, 1.0 * (low > lower), 1.0 * (high < upper))
    nodes[NODE * k + LOWER] = min(max(low, lower), upper)
    nodes[NODE * k + UPPER] = max(min(high, upper), lower)


@Routine
def dominated_columns(
    n: int, size: int, starts: Pointer, others: Pointer, values: Pointer, nodes: Pointer,
    log: Pointer, duals: Pointer,
) -> int:  # fmt: skip
    """A column goes to a bound if its reduced cost has one sign, whatever the rows' duals are.
    Those are limited by the rows' sides, and by the singletons that lack a bound."""
    for i in range(n, size):
        duals[2 * i] = -math.inf if nodes[NODE * i + UPPER] < math.inf else 0.0
        duals[2 * i + 1] = math.inf if nodes[NODE * i + LOWER] > -math.inf else 0.0
    for j in range(n):
        if nodes[NODE * j + COUNT] == 1 and not nodes[NODE * j + CURVED]:
            for p in range(starts[j], starts[j + 1]):
                i, price = others[p], nodes[NODE * j + COST] / values[p]
                if nodes[NODE * j + (LOWER if values[p] > 0 else UPPER)] * values[p] == -math.inf:
                    duals[2 * i] = max(duals[2 * i], price)
                if nodes[NODE * j + (UPPER if values[p] > 0 else LOWER)] * values[p] == math.inf:
                    duals[2 * i + 1] = min(duals[2 * i + 1], price)

    removed = 0
    for j in range(n):
        lower, upper, cost = (
            nodes[NODE * j + LOWER],
            nodes[NODE * j + UPPER],
            nodes[NODE * j + COST],
        )
        if nodes[NODE * j + COUNT] == GONE or (lower < upper and nodes[NODE * j + CURVED]):
            continue
        least, most, terms, floor, ceiling = cost, cost, abs(cost), lower, upper
        for p in range(starts[j], starts[j + 1]):
            i = others[p]
            if nodes[NODE * i + COUNT] > 0:
                low, high = scaled(values[p], duals[2 * i], duals[2 * i + 1])
                if duals[2 * i] > duals[2 * i + 1]:  # no duals fit: the method will find a ray
                    low, high = -math.inf, math.inf
                least, most = least - high, most - low
                terms += min(abs(low), abs(high))
                # Without a cost it may go towards 0, if no row minds.
                low, high = scaled(values[p], nodes[NODE * i + LOWER], nodes[NODE * i + UPPER])
                floor = floor if low == -math.inf else -math.inf
                ceiling = ceiling if high == math.inf else math.inf
        if lower == upper or least > _CLEARLY * terms or (cost == 0 and floor >= 0):
            value = lower
        elif most < -_CLEARLY * terms or (cost == 0 and ceiling <= 0):
            value = upper
        else:
            value = 0.0 if cost == 0 and nodes[NODE * j + COUNT] == 0 else math.inf
        if abs(value) < math.inf:
            fix(j, value, starts, others, values, nodes, log)
            removed += 1
    return removed


@Routine
def singleton_columns(
    n: int, size: int, starts: Pointer, others: Pointer, values: Pointer, nodes: Pointer,
    log: Pointer,
) -> int:  # fmt: skip
    """A column with one entry becomes its row's slack, if it has no cost, or if the row stops it
    before its own bound can. Its cost goes to the other columns, and its bounds to the row."""
    removed = 0
    for i in range(n, size):
        tries = 0
        for p in range(starts[i], starts[i + 1]):
            j, a, count = others[p], values[p], nodes[NODE * i + COUNT]
            if count < 2 or tries == _TRIES:
                break
            if nodes[NODE * j + COUNT] != 1 or nodes[NODE * j + CURVED]:
                continue
            lower, upper, price = (
                nodes[NODE * i + LOWER],
                nodes[NODE * i + UPPER],
                nodes[NODE * j + COST] / a,
            )
            low, high = scaled(a, nodes[NODE * j + LOWER], nodes[NODE * j + UPPER])
            if price and not (lower == upper and count == 2):
                tries += 1
                least, most, _, _ = activity(i, j, starts, others, values, nodes)
                level = lower if price > 0 else upper
                has_no_low = low == -math.inf or level - most >= low
                has_no_high = high == math.inf or level - least <= high
                if abs(level) == math.inf or not (has_no_low if price > 0 else has_no_high):
                    continue
                low, high = -math.inf if has_no_low else low, math.inf if has_no_high else high
                lower = upper = level
            if price:
                log[CONSTANT] += price * lower
                for q in range(starts[i], starts[i + 1]):
                    cost = nodes[NODE * others[q] + COST]
                    left = cost - price * values[q]
                    nodes[NODE * others[q] + COST] = left * (abs(left) > ROUNDING * abs(cost))
            log[note(log, SLACK, j, i, a, lower, upper) + PRICE] = price
            nodes[NODE * i + LOWER], nodes[NODE * i + UPPER] = lower - high, upper - low
            nodes[NODE * i + TERMS] += (
                min(abs(low), abs(high)) if min(abs(low), abs(high)) < math.inf else 0.0
            )
            remove(j, 0.0, starts, others, values, nodes)
            removed += 1
    return removed


@Routine
def fingerprints(
    size: int, starts: Pointer, others: Pointer, values: Pointer, nodes: Pointer, keys: Pointer
) -> None:
    """Equal for nodes that are multiples of each other. Those that cannot merge keep NaN."""
    for k in range(size):
        if nodes[NODE * k + COUNT] > 0 and not nodes[NODE * k + CURVED]:
            key, first = 0.0, 0.0
            for p in range(starts[k], starts[k + 1]):
                if nodes[NODE * others[p] + COUNT] > 0:
                    first = first if first else values[p]
                    ratio, mark = values[p] / first, (others[p] + 1) * 2654435761 % 1000003
                    key += mark * mark % 1000033 * (2 + ratio / (1 + abs(ratio))) + 1e-3 * mark
            keys[k] = key


@Routine
def twins(
    n: int, size: int, starts: Pointer, others: Pointer, values: Pointer, nodes: Pointer,
    log: Pointer, count: int, listed: Pointer,
) -> int:  # fmt: skip
    """Parallel rows merge, and so do parallel columns with costs in the same ratio. Of others the
    dearer goes to a bound, if the cheaper can make up for it. `listed` groups likely twins."""
    removed, k = 0, listed[0]
    for place in range(1, count):
        j = listed[place]
        ratio = _ratio(j, k, starts, others, values, nodes)
        lower, upper = nodes[NODE * k + LOWER], nodes[NODE * k + UPPER]
        if not ratio:
            k = j
            continue
        if j >= n:
            low, high = scaled(1 / ratio, nodes[NODE * j + LOWER], nodes[NODE * j + UPPER])
            terms = nodes[NODE * k + TERMS] + nodes[NODE * j + TERMS] / abs(ratio)
            sign, excess = (1.0, lower - high) if lower > high else (-1.0, low - upper)
            if excess > 0:
                if excess > forgiven(terms + 2 * abs(lower if sign > 0 else upper)):
                    log[REFUTING], log[WEIGHT] = k, sign
                    log[OTHER_REFUTING], log[OTHER_WEIGHT] = j, -sign / ratio
                    return 0
                if excess > ROUNDING * terms:  # the method shares it out
                    continue
            _tighten(PARALLEL, j, k, ratio, nodes, log)
            nodes[NODE * k + TERMS] = terms
        else:
            low, high = scaled(ratio, nodes[NODE * j + LOWER], nodes[NODE * j + UPPER])
            dearer = nodes[NODE * j + COST] / ratio - nodes[NODE * k + COST]
            if abs(dearer) > ROUNDING * abs(nodes[NODE * k + COST]):
                its_end = nodes[NODE * j + (LOWER if dearer * ratio > 0 else UPPER)]
                own_end = upper if dearer > 0 else lower
                if abs(own_end) == math.inf > abs(its_end):
                    fix(j, its_end, starts, others, values, nodes, log)
                elif abs(its_end) == math.inf > abs(own_end):
                    fix(k, own_end, starts, others, values, nodes, log)
                    k = j
                else:
                    k = j
                    continue
                removed += 1
                continue
            note(log, DUPLICATE, j, k, ratio, lower, upper)
            nodes[NODE * k + LOWER], nodes[NODE * k + UPPER] = lower + low, upper + high
        remove(j, 0.0, starts, others, values, nodes)
        removed += 1
    return removed


def _ratio(
    j: int, k: int, starts: Pointer, others: Pointer, values: Pointer, nodes: Pointer
) -> float:
    """Of node j to node k, or 0 if they are not parallel."""
    if nodes[NODE * j + COUNT] != nodes[NODE * k + COUNT] or nodes[NODE * j + COUNT] < 1:
        return 0.0
    ratio, q = 0.0, starts[k]
    for p in range(starts[j], starts[j + 1]):
        if nodes[NODE * others[p] + COUNT] > 0:
            while nodes[NODE * others[q] + COUNT] <= 0:
                q += 1
            ratio = ratio if ratio else values[p] / values[q]
            if others[p] != others[q] or abs(values[p] - ratio * values[q]) > 1e-15 * abs(
                values[p]
            ):
                return 0.0
            q += 1
    return ratio
