"""Finding a node's part of a result."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from opdsl import Vector
from opdsl.internal import InputError, OperandError, ShapeError
from opdsl.kernels.buffer import Array
from opdsl.solvers.interfaces.result import Solution


class AtNode(NamedTuple):
    """By name, or by number within the node where there are no names."""

    x: dict[Any, float]
    row_duals: dict[Any, float]
    bound_duals: dict[Any, float]


def check_node(node: Any, count: int) -> None:
    if not (hasattr(node, "__index__") and 0 <= node < count):
        raise InputError(f"the tree has the nodes 0 to {count - 1}; there is no node {node!r}")


def check_result(result: Any, variables: int) -> None:
    if not isinstance(result, Solution):
        raise OperandError(f"at takes the result of a solve, not a {type(result).__name__}")
    if len(result.x) != variables:
        raise ShapeError(f"the result has {len(result.x)} variables but the program {variables}")


def at_node(
    result: Any,
    rows: Array,
    columns: Array,
    row_names: Sequence[str] | None,
    column_names: Sequence[str] | None,
) -> AtNode:
    """`rows` and `columns` are the node's, ascending. Only their stretch is gathered."""

    def named(
        values: Vector | None, places: Array, names: Sequence[str] | None
    ) -> dict[Any, float]:
        if values is None or not len(places):
            return {}
        own = values[int(places[0]) : int(places[-1]) + 1].gather()[places - places[0]].tolist()
        return dict(enumerate(own) if names is None else zip(names, own, strict=True))

    return AtNode(
        named(result.x, columns, column_names),
        named(result.row_duals, rows, row_names),
        named(result.bound_duals, columns, column_names),
    )
