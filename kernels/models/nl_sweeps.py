"""The chain rule on an expression graph, which is laid out as `nl_nodes` describes."""

from typing import Any

from opdsl.kernels.compiler.primitives import bits_of, select
from opdsl.kernels.models.nl_nodes import ABS, ABSENT, DIVIDE, FLOOR, POWER, SQUARE, SUM, TIMES
from opdsl.kernels.runtime.launch import Kernel

GENERAL = 3  # the degree of all that is not a polynomial of degree 2 at most
UNREACHED = -1

_ABSENT_BITS = -(2**63)


def _is_absent(derivative: float) -> bool:
    return bits_of(derivative) == _ABSENT_BITS


def _chain(a: float, b: float) -> float:
    return select(_is_absent(a) | _is_absent(b), ABSENT, a * b + 0.0)


@Kernel
def classify(
    operations: Any, starts: Any, arguments: Any, values: Any, degrees: Any, widths: Any, n: int
) -> None:
    """Each node's degree, and its width: a bound on the entries of its gradient.

    Both are given for the leaves. The values may be those at any point.
    """
    first = len(values) - len(operations)
    for i in range(len(operations)):
        operation, degree, width = operations[i], 0, 0
        for edge in range(starts[i], starts[i + 1]):
            degree = max(degree, degrees[arguments[edge]])
            width += widths[arguments[edge]]
        if operation != SUM and degree > 0:
            a, b = arguments[starts[i]], arguments[starts[i + 1] - 1]
            if (operation == TIMES) | (operation == SQUARE):
                degree = degrees[a] + degrees[b]
            elif operation == POWER and degrees[b] == 0 and abs(values[b] - 1.5) == 0.5:
                degree *= int(values[b])
            elif operation != DIVIDE or degrees[b] > 0:
                degree = GENERAL
        degrees[first + i] = min(degree, GENERAL)
        widths[first + i] = select(operation >= FLOOR, 0, min(width, n))


@Kernel
def find_owners(starts: Any, arguments: Any, widths: Any, owners: Any) -> None:
    """Give each node to the owner that all its users have; if they differ, it owns itself.

    On entry the roots own themselves and the rest is UNREACHED.
    """
    first = len(owners) - (len(starts) - 1)
    for i in range(len(starts) - 2, -1, -1):
        owner = owners[first + i]
        if owner != UNREACHED:
            for edge in range(starts[i], starts[i + 1]):
                node = arguments[edge]
                if widths[node] > 0 and owners[node] != owner:
                    owners[node] = owner if owners[node] == UNREACHED else node


@Kernel
def find_long(starts: Any, arguments: Any, owners: Any, limit: int, widths: Any, long: Any) -> None:
    """Mark the reached nodes that are wider than the limit. Their users count them as one."""
    first = len(owners) - (len(starts) - 1)
    for i in range(len(starts) - 1):
        width = 0
        for edge in range(starts[i], starts[i + 1]):
            width += widths[arguments[edge]]
        width = min(width, widths[first + i])
        long[first + i] = (width > limit) & (owners[first + i] != UNREACHED)
        widths[first + i] = select(long[first + i], 1, width)


@Kernel
def pull_back(starts: Any, arguments: Any, slopes: Any, closed: Any, adjoints: Any) -> None:
    """Reverse mode, from the seeds in `adjoints`. Nothing is added to a `closed` node."""
    first = len(adjoints) - (len(starts) - 1)
    for i in range(len(starts) - 2, -1, -1):
        adjoint = adjoints[first + i]
        if not _is_absent(adjoint):
            for edge in range(starts[i], starts[i + 1]):
                node = arguments[edge]
                adjoints[node] += select(closed[node], ABSENT, _chain(adjoint, slopes[edge]))


@Kernel
def push_forward(
    operations: Any,
    starts: Any,
    arguments: Any,
    slopes: Any,
    curvatures: Any,
    adjoints: Any,
    tangents: Any,
    seeds: Any,
) -> None:
    """Forward mode, from the leaves' tangents. Pulled back, `seeds` give a Hessian product."""
    first = len(tangents) - len(operations)
    for i in range(len(operations)):
        tangent = ABSENT
        for edge in range(starts[i], starts[i + 1]):
            tangent += _chain(slopes[edge], tangents[arguments[edge]])
        tangents[first + i] = tangent
        if SUM < operations[i] < ABS:
            a, b = arguments[starts[i]], arguments[starts[i + 1] - 1]
            for side in range(2 if operations[i] < SQUARE else 1):
                change = _chain(curvatures[3 * i + side], tangents[a])
                if operations[i] < SQUARE:
                    change += _chain(curvatures[3 * i + side + 1], tangents[b])
                seeds[b if side else a] += _chain(adjoints[first + i], change)


@Kernel
def unite_rows(
    term_starts: Any,
    terms: Any,
    first: int,
    triangle: int,
    starts: Any,
    columns: Any,
    seen: Any,
    done: int,
) -> int:
    """The pattern of `combine_rows`, from new row `done` on. Returns how far `columns` lasted."""
    for row in range(done, len(term_starts) - 1):
        filled = starts[first + row]
        if filled + len(seen) > len(columns):
            return row
        for term in range(term_starts[row], term_starts[row + 1]):
            source = terms[term, 0]
            for entry in range(starts[source + 1] - 1, starts[source] - 1, -1):
                column = columns[entry]
                if column < triangle * row:
                    break
                if seen[column] != row:
                    seen[column] = row
                    columns[filled] = column
                    filled += 1
        starts[first + row + 1] = filled
    return len(term_starts) - 1


@Kernel
def combine_rows(
    term_starts: Any,
    terms: Any,
    first: int,
    triangle: int,
    starts: Any,
    columns: Any,
    entries: Any,
    left: Any,
    right: Any,
    sums: Any,
) -> None:
    """Row `first + r` of a sparse matrix becomes a combination of its earlier rows.

    A term (s, i, j) stands for left[i] * right[j] * row s. With `triangle`, the columns before r
    are left out. `sums` is ABSENT throughout, before and after.
    """
    for row in range(len(term_starts) - 1):
        for term in range(term_starts[row], term_starts[row + 1]):
            source, factor = terms[term, 0], _chain(left[terms[term, 1]], right[terms[term, 2]])
            if not _is_absent(factor):
                for entry in range(starts[source + 1] - 1, starts[source] - 1, -1):
                    column = columns[entry]
                    if column < triangle * row:
                        break
                    sums[column] += _chain(factor, entries[entry])
        for entry in range(starts[first + row], starts[first + row + 1]):
            entries[entry] = sums[columns[entry]]
            sums[columns[entry]] = ABSENT
