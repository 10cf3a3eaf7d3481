"""Turning the expressions of an .nl file, which are in prefix order, into a graph."""

from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import UnsupportedError
from opdsl.kernels.models import nl_nodes as nodes
from opdsl.kernels.models.nl_nodes import POWER, SQUARE, SUM, TIMES
from opdsl.kernels.runtime.launch import Kernel
from opdsl.problems.formats.nl.records import COUNT, COUNTED_OPERATORS, PAIR, Records
from opdsl.problems.nonlinear.graph import Graph

_MINUS, _NEGATIVE, _PIECEWISE = 1, 16, 64
# The file's operators by their number of arguments; with 0, the next record gives it.
_OPERATORS = {
    0: {
        11: nodes.MIN, 12: nodes.MAX, 54: SUM, _PIECEWISE: nodes.PIECEWISE, 70: nodes.ALL,
        71: nodes.ANY,
    },
    1: {
        13: nodes.FLOOR, 14: nodes.CEIL, 15: nodes.ABS, _NEGATIVE: SUM, 34: nodes.NOT,
        37: nodes.TANH, 38: nodes.TAN, 39: nodes.SQRT, 40: nodes.SINH, 41: nodes.SIN,
        42: nodes.LOG10, 43: nodes.LOG, 44: nodes.EXP, 45: nodes.COSH, 46: nodes.COS,
        47: nodes.ATANH, 49: nodes.ATAN, 50: nodes.ASINH, 51: nodes.ASIN, 52: nodes.ACOSH,
        53: nodes.ACOS, 77: SQUARE,
    },
    2: {
        0: SUM, _MINUS: SUM, 2: TIMES, 3: nodes.DIVIDE, 4: nodes.REMAINDER, 5: POWER,
        6: nodes.EXCESS, 20: nodes.ANY, 21: nodes.ALL, 22: nodes.LESS, 23: nodes.AT_MOST,
        24: nodes.EQUAL, 28: nodes.AT_LEAST, 29: nodes.GREATER, 30: nodes.UNEQUAL,
        48: nodes.ATAN2, 55: nodes.QUOTIENT, 73: nodes.IFF, 76: POWER, 78: POWER,
    },
    3: {35: nodes.IF, 72: nodes.IF},
}  # fmt: skip
_REFUSED = {
    56: "precision", 57: "round", 58: "trunc", 59: "count", 60: "numberof", 61: "numberof",
    62: "atleast", 63: "atmost", 65: "if with strings", 66: "exactly", 67: "not atleast",
    68: "not atmost", 69: "not exactly", 74: "alldiff", 75: "not alldiff",
}  # fmt: skip

_OPERATION, _ARITY = np.full((2, 128), -1)
for _arity, _operations in _OPERATORS.items():
    _OPERATION[list(_operations)], _ARITY[list(_operations)] = list(_operations.values()), _arity

_OPERATOR, _VARIABLE, _DEFINITION = b"ovV"
_SEGMENTS = "CLOVFSdxrbkKJG"
_TOO_FEW, _TOO_MANY, _UNDEFINED = 1, 2, 3


def build_graph(records: Records, heads: Array, linear: tuple[Array, Array, Array]) -> Graph:
    """A graph that ends with one node for each function.

    Function k is the expression after the record `heads[k]`, if that is not -1, plus its `linear`
    terms, which are given as functions, variables and coefficients.
    """
    header, n = records.header, records.header.variables
    segments = np.append(records.find(_SEGMENTS), len(records.kinds))
    owning = np.isin(records.kinds[segments[:-1]], list(b"COV"))
    tokens = records.find("ovnslf")
    is_stray = ~np.append(owning, False)[np.searchsorted(segments, tokens) - 1]
    records.refuse(tokens[is_stray], "an expression stands outside any C, O or V segment")
    records.refuse(records.find("f"), "an imported function is called but was not declared")

    # What the kernel reads of each record: an operator's arity, or the node of a leaf.
    links = np.zeros(len(records.kinds), np.int64)
    operators, constants, definitions = records.find("o"), records.find("nsl"), records.find("V")
    links[operators] = _arities(records, operators)
    links[constants] = n + np.arange(len(constants))
    terms = records.following(definitions, records.integers(definitions, 1))
    for references in (records.find("v"), terms, definitions):
        links[references] = records.indices(references, n + header.defined_variables, "variable")
    records.refuse(definitions[links[definitions] < n], "only a defined variable has a V segment")

    count, room = len(operators) + len(definitions), len(tokens) + len(terms)
    operations, starts = np.zeros(count, np.uint8), np.zeros(count + 1, np.int64)
    arguments, slopes = np.zeros(room, np.int64), np.ones(room)
    node_of = np.concatenate([np.arange(n), np.full(header.defined_variables, -1)])
    values = np.concatenate([np.full(n, np.nan), records.fields[constants, 0]])
    spans = np.stack([segments[:-1][owning], segments[1:][owning]], axis=1)
    outcome = _link(
        records.kinds, records.fields, spans, links, node_of, values,
        np.zeros(room, np.int64), operations, starts, arguments, slopes,
    )  # fmt: skip
    if outcome:
        raise _fault(records, *divmod(outcome, 4))

    present = np.flatnonzero(heads >= 0)
    functions = np.concatenate([linear[0], present])
    order, used = np.argsort(functions, kind="stable"), starts[-1]
    return Graph(
        n,
        values[n:],
        np.concatenate([operations, np.full(len(heads), SUM)]),
        np.concatenate([starts, used + np.cumsum(np.bincount(functions, minlength=len(heads)))]),
        np.concatenate([arguments[:used], np.append(linear[1], links[heads[present]])[order]]),
        np.concatenate([slopes[:used], np.append(linear[2], np.ones(len(present)))[order]]),
    )


def _arities(records: Records, operators: Array) -> Array:
    codes = records.integers(operators)
    arities: Array = _ARITY[codes.clip(-1, len(_ARITY) - 1)]
    for record, code in zip(operators[arities < 0], codes[arities < 0].tolist(), strict=True):
        if code in _REFUSED:
            cause = f"the operator o{code} ({_REFUSED[code]}) is not supported: it is not smooth"
            raise records.error(record, cause, UnsupportedError)
        raise records.error(record, f"unknown operator o{code}")
    counted = np.isin(codes, COUNTED_OPERATORS)
    arities[counted] = records.integers(operators[counted] + 1)
    records.refuse(
        operators[arities < (_OPERATION[codes] != SUM)] + 1, "an operator needs more arguments"
    )
    if (piecewise := codes == _PIECEWISE).any():
        arities[piecewise] *= 2
        _check_piecewise(records, operators[piecewise], arities[piecewise])
    return arities


def _check_piecewise(records: Records, operators: Array, arities: Array) -> None:
    """Slopes and breakpoints are constants, and the breakpoints do not decrease."""
    limits = np.append(operators[1:], len(records.kinds))
    records.refuse(operators[operators + arities >= limits], "a piecewise-linear term lacks slopes")
    numbers = records.following(operators + 1, arities - 1)
    records.refuse(
        numbers[~np.isin(records.kinds[numbers], list(b"nsl"))], "expected a slope or a breakpoint"
    )
    place = numbers - np.repeat(operators + 2, arities - 1)
    later = numbers[(place % 2 == 1) & (place > 1)]
    values = records.fields[:, 0]
    records.refuse(later[values[later] < values[later - 2]], "the breakpoints must increase")


def _fault(records: Records, record: int, fault: int) -> Exception:
    if fault == _UNDEFINED:
        index = records.fields[record, 0]
        return records.error(
            record, f"the defined variable {index:.0f} is used before its V segment"
        )
    if fault == _TOO_MANY:
        return records.error(record, "this segment has more than one expression")
    if records.find(_SEGMENTS)[-1] <= record:
        return records.cut_short("it ends within an expression")
    return records.error(record, "the expression that starts here lacks an operand")


@Kernel
def _link(
    kinds: Any,
    fields: Any,
    spans: Any,
    links: Any,
    node_of: Any,
    leaves: Any,
    stack: Any,
    operations: Any,
    starts: Any,
    arguments: Any,
    slopes: Any,
) -> int:
    """Read each span of records backwards, so that an operator finds its arguments on the stack.

    The link of a span's first record becomes the node of its expression. `leaves` has the values of
    the constants. Returns 0, or 4 * record + fault.
    """
    made = edge = starts[0]
    for span in range(len(spans)):
        head, depth = spans[span, 0], 0
        for record in range(spans[span, 1] - 1, head - 1, -1):
            kind, node = kinds[record], links[record]
            if kind == COUNT:
                continue
            if (kind == _VARIABLE) | (kind == PAIR):
                node = node_of[node]
                if node < 0:
                    return 4 * record + _UNDEFINED
            if kind == PAIR:  # a linear term of the definition, which is the next node
                arguments[edge], slopes[edge] = node, fields[record, 1]
                edge += 1
                continue
            if record == head and depth != 1:
                return 4 * record + (_TOO_MANY if depth else _TOO_FEW)
            if (kind == _OPERATOR) | (kind == _DEFINITION):
                code, arity = (int(fields[record, 0]), node) if kind == _OPERATOR else (0, 1)
                if arity > depth:
                    return 4 * record + _TOO_FEW
                for k in range(arity):
                    arguments[edge + k] = stack[depth - 1 - k]
                if (code == _MINUS) | (code == _NEGATIVE):
                    slopes[edge + arity - 1] = -1.0
                depth -= arity
                operations[made], arity = _simplified(
                    _OPERATION[code], arity, edge, arguments, slopes, leaves
                )
                node = len(leaves) + made
                made, edge = made + 1, edge + arity
                starts[made] = edge
                if kind == _DEFINITION:
                    node_of[links[record]] = node
            elif record == head:
                links[head] = stack[0]
                continue
            stack[depth] = node
            depth += 1
    return 0


def _simplified(
    operation: int, arity: int, edge: int, arguments: Any, slopes: Any, leaves: Any
) -> tuple[int, int]:
    """A constant factor becomes a slope, and a power of 2 a square: both are far cheaper."""
    if (operation == TIMES) | (operation == POWER):
        for side in range(int(operation == POWER), 2):
            node = arguments[edge + side]
            value = leaves[node] if node < len(leaves) else np.nan
            if operation == POWER and value == 2.0:
                return SQUARE, 1
            if operation == TIMES and value == value:
                arguments[edge], slopes[edge] = arguments[edge + 1 - side], value
                return SUM, 1
    return operation, arity
