"""The value of each node of an expression graph, and its derivatives by its own arguments.

These kernels interpret the graph, so one compilation serves every model. Operation i is node
`first + i`, where the nodes before `first` are variables and constants. Its arguments are the
earlier nodes `arguments[starts[i]:starts[i + 1]]`, and each such edge has a `slope`.
"""

import math
from typing import Any

import numpy as np

from opdsl.kernels.compiler.primitives import select
from opdsl.kernels.runtime.launch import Kernel

SUM = 0  # of the arguments times their slopes, which are fixed
# Curved, of two arguments and then of one.
TIMES, DIVIDE, POWER, ATAN2 = range(1, 5)
SQUARE, SQRT, EXP, LOG, LOG10, SIN, COS, TAN, SINH, COSH, TANH = range(5, 16)
ASIN, ACOS, ATAN, ASINH, ACOSH, ATANH = range(16, 22)
# Linear in pieces. The arguments of PIECEWISE are slope, breakpoint, ..., slope, input.
ABS, EXCESS, REMAINDER, MIN, MAX, IF, PIECEWISE = range(22, 29)
# Constant in pieces.
FLOOR, CEIL, QUOTIENT, LESS, AT_MOST, EQUAL, AT_LEAST, GREATER, UNEQUAL = range(29, 38)
NOT, IFF, ALL, ANY = range(38, 42)

# The derivative by what has no influence, such as a branch not taken. Unlike a derivative that
# happens to be zero, it cancels an infinity or a NaN. Sums keep the two apart by themselves, since
# only -0 + -0 gives -0.
ABSENT = -0.0

_HUGE = 1e150  # its square overflows
_LOG10_E = math.log10(math.e)


@Kernel
def evaluate(operations: Any, starts: Any, arguments: Any, slopes: Any, values: Any) -> None:
    first = len(values) - len(operations)
    for i in range(len(operations)):
        operation, start, stop = operations[i], starts[i], starts[i + 1]
        if operation == SUM:
            value = 0.0
            for edge in range(start, stop):
                value += slopes[edge] * values[arguments[edge]]
        else:
            a, b = values[arguments[start]], values[arguments[stop - 1]]
            if operation < ABS:
                value = _curved(operation, a, b)
            elif operation == IF:
                value = select(a != a, a, select(a != 0.0, values[arguments[start + 1]], b))
            elif operation == PIECEWISE:
                value = _piecewise(arguments, start, stop - 1, values, b)
            elif MIN <= operation <= MAX or operation >= ALL:
                value = _folded(operation, arguments, start, stop, values)
            else:
                value = select(a != a or b != b, math.nan, _in_pieces(operation, a, b))
        values[first + i] = value


@Kernel
def differentiate(
    operations: Any, starts: Any, arguments: Any, slopes: Any, values: Any, curvatures: Any
) -> None:
    """`curvatures[3i:3i + 3]` become the second derivatives by (a, a), (a, b) and (b, b)."""
    first = len(values) - len(operations)
    for i in range(len(operations)):
        operation, start, last = operations[i], starts[i], starts[i + 1] - 1
        if operation == SUM:
            continue
        a, b, value = values[arguments[start]], values[arguments[last]], values[first + i]
        if operation >= ABS:
            for edge in range(start, last + 1):
                slopes[edge] = ABSENT
            edge, slope = _active_piece(operation, arguments, start, last, values, value)
            slopes[edge] = select(value != value, value, slope)
            if operation == REMAINDER or (operation == EXCESS and a >= b):
                slopes[last] = select(operation == EXCESS, -1.0, (value - a) / b + 0.0)
            continue
        db = dab = dbb = 0.0
        if operation < SQUARE:
            da, db, daa, dab, dbb = _of_two(operation, a, b, value)
        else:
            da, daa = _of_one(operation, a, value)
        zero = select(value != value, value, 0.0)  # adding it spreads a NaN, and turns -0 into 0
        slopes[last], slopes[start] = db + zero, da + zero
        curvatures[3 * i] = select(operation <= DIVIDE, ABSENT, daa + zero)
        curvatures[3 * i + 1] = dab + zero
        curvatures[3 * i + 2] = select(operation == TIMES, ABSENT, dbb + zero)
        if operation > DIVIDE and _has_saturated(a, da):
            slopes[start] = curvatures[3 * i] = curvatures[3 * i + 1] = ABSENT
        if TIMES < operation < SQUARE and _has_saturated(b, db):
            slopes[last] = curvatures[3 * i + 1] = curvatures[3 * i + 2] = ABSENT


def _has_saturated(argument: float, slope: float) -> bool:
    """As 1 / (1 + exp(z)) has for a large z, where the argument's own slope may overflow."""
    return (slope == 0.0) & (abs(argument) > _HUGE)


def _curved(operation: int, a: float, b: float) -> float:
    """A pole is outside the domain, so it gives NaN. An overflow gives an infinity."""
    if operation == TIMES:
        return a * b
    if operation == SQUARE:
        return a * a
    if operation == DIVIDE:
        return select(b == 0.0, math.nan, a / b)
    if operation == POWER:
        return select(a != a or b != b or (a == 0.0 and b < 0.0), math.nan, math.pow(a, b))
    if operation == ATAN2:
        return math.atan2(a, b)
    if operation == SQRT:
        return math.sqrt(a)
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return select(a == 0.0, math.nan, math.log(a))
    if operation == LOG10:
        return select(a == 0.0, math.nan, math.log10(a))
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == TAN:
        return math.tan(a)
    if operation == SINH:
        return math.sinh(a)
    if operation == COSH:
        return math.cosh(a)
    if operation == TANH:
        return math.tanh(a)
    if operation == ASIN:
        return math.asin(a)
    if operation == ACOS:
        return math.acos(a)
    if operation == ATAN:
        return math.atan(a)
    if operation == ASINH:
        return math.asinh(a)
    if operation == ACOSH:
        return math.acosh(a)
    return select(a * a == 1.0, math.nan, math.atanh(a))


def _in_pieces(operation: int, a: float, b: float) -> Any:
    if operation == ABS:
        return abs(a)
    if operation == EXCESS:
        return select(a > b, a - b, 0.0)
    if operation == REMAINDER:
        return np.fmod(a, b)
    if operation == FLOOR:
        return np.floor(a)
    if operation == CEIL:
        return np.ceil(a)
    if operation == QUOTIENT:
        return select(b == 0.0, math.nan, np.trunc(a / b))
    if operation == NOT:
        holds = a == 0.0
    elif operation == IFF:
        holds = (a == 0.0) == (b == 0.0)
    elif a < b:
        holds = (operation <= AT_MOST) | (operation == UNEQUAL)
    elif a > b:
        holds = operation >= AT_LEAST
    else:
        holds = (operation >= AT_MOST) & (operation <= AT_LEAST)
    return select(holds, 1.0, 0.0)


def _folded(operation: int, arguments: Any, start: int, stop: int, values: Any) -> Any:
    """One false argument settles ALL even beside a NaN, as in `x > 0 and log(x) < 1`."""
    if operation >= ALL:
        result = select(operation == ALL, 1.0, 0.0)
        for edge in range(start, stop):
            value = values[arguments[edge]]
            if value != value:
                result = value
            elif (value == 0.0) == (operation == ALL):
                return select(operation == ALL, 0.0, 1.0)
        return result
    result = values[arguments[start]]
    for edge in range(start + 1, stop):
        value = values[arguments[edge]]
        if value != value or select(operation == MIN, value < result, value > result):
            result = value
    return result


def _piecewise(arguments: Any, start: int, last: int, values: Any, x: float) -> float:
    """The integral of the slopes from 0 to x."""
    total, left = x - x, -math.inf
    for edge in range(start, last, 2):
        right = select(edge + 1 < last, values[arguments[edge + 1]], math.inf)
        total += values[arguments[edge]] * (_clip(x, left, right) - _clip(0.0, left, right))
        left = right
    return total


def _clip(x: float, low: float, high: float) -> float:
    return select(x < low, low, select(x > high, high, x))


def _active_piece(
    operation: int, arguments: Any, start: int, last: int, values: Any, value: float
) -> tuple[int, float]:
    """The edge that the value follows, and how steeply. At a kink, the piece on the right."""
    a, b, edge = values[arguments[start]], values[arguments[last]], start
    if operation == ABS:
        return start, select(a < 0.0, -1.0, 1.0)
    if operation == IF:
        return select(a != 0.0, start + 1, last), 1.0
    if operation == PIECEWISE:
        while edge + 1 < last and b >= values[arguments[edge + 1]]:
            edge += 2
        return last, values[arguments[edge]]
    if MIN <= operation <= MAX:
        while edge < last and values[arguments[edge]] != value:
            edge += 1
    return edge, select(operation >= FLOOR or (operation == EXCESS and a < b), ABSENT, 1.0)


def _of_two(
    operation: int, a: float, b: float, value: float
) -> tuple[float, float, float, float, float]:
    """The derivatives by a, b, (a, a), (a, b) and (b, b)."""
    if operation == TIMES:
        return b, a, 0.0, 1.0, 0.0
    if operation == DIVIDE:
        r = 1.0 / b
        return r, -value * r, 0.0, -r * r, 2.0 * value * r * r
    if operation == ATAN2:
        r = 1.0 / (a * a + b * b)
        da, db = b * r, -a * r
        return da, db, 2.0 * da * db, db * db - da * da, -2.0 * da * db
    if abs(value) > 1e-290:
        once = value / a
        twice = once / a
    else:
        once, twice = math.pow(a, b - 1.0), math.pow(a, b - 2.0)
    da = select(b == 0.0, 0.0, b * once)
    daa = select(b == 0.0 or b == 1.0, 0.0, b * (b - 1.0) * twice)
    log = select(a == 0.0 and b > 0.0, 0.0, math.log(a))  # the power vanishes faster than it grows
    return da, value * log, daa, once * (1.0 + b * log), value * log * log


def _of_one(operation: int, a: float, value: float) -> tuple[float, float]:
    """The first and the second derivative."""
    if operation == SQUARE:
        return 2.0 * a, 2.0
    if operation == SQRT:
        return 0.5 / value, -0.25 / (a * value)
    if operation == EXP:
        return value, value
    if operation <= LOG10:
        slope = select(operation == LOG, 1.0, _LOG10_E) / a
        return slope, -slope / a
    if operation == SIN:
        return math.cos(a), -value
    if operation == COS:
        return -math.sin(a), -value
    if operation == TAN:
        slope = 1.0 + value * value
        return slope, 2.0 * value * slope
    if operation == SINH:
        return math.cosh(a), value
    if operation == COSH:
        return math.sinh(a), value
    if operation == TANH:
        root = 1.0 / math.cosh(a)
        return root * root, -2.0 * value * root * root
    # Each inverse function has the derivative q or q^2, where 1/q^2 = +-1 +- a^2.
    sign = select(operation <= ACOS or operation == ATANH, -1.0, 1.0)
    inverse = select(ATAN <= operation <= ASINH, 1.0 + a * a, sign * (a - 1.0) * (a + 1.0))
    square = 1.0 / (inverse + 0.0)
    if (operation == ATAN) | (operation == ATANH):
        return square, -2.0 * sign * a * square * square
    slope = select(operation == ACOS, -1.0, 1.0) * math.sqrt(square)
    return slope, -sign * a * slope * square
