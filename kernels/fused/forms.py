"""The expression tree, without its operands.

Forms are interned, so equal trees are one object and compare by identity. An expression is a form
and a flat tuple of operands, which the leaves take from left to right.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

FLOAT64, FLOAT32, BOOL = np.dtype(np.float64), np.dtype(np.float32), np.dtype(np.bool_)
DTYPES = (FLOAT64, FLOAT32, BOOL)


@dataclass(frozen=True, eq=False)
class Operation:
    """`code` is a Python expression in {0}, {1}, ...; it may call `functions` by their keys."""

    name: str
    code: str = ""
    cost: int = 1  # roughly, in additions
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)


# Leaves, and the operands that each takes.
WHOLE = Operation("whole")  # buffer
WINDOW = Operation("window")  # buffer, offset
STRIDED = Operation("strided")  # buffer, offset, stride
NUMBER = Operation("number")  # float; like a Python number in NumPy, it adapts to its partner
TYPED_NUMBER = Operation("typed number")  # float, from a NumPy scalar
_LEAF_WIDTHS = {WHOLE: 1, WINDOW: 2, STRIDED: 3, NUMBER: 1, TYPED_NUMBER: 1}

# Statements.
STORE = Operation("store")  # value, target
SUM = Operation("sum")
MAX = Operation("max")


class Form:
    """`inputs` are the types to which the children are cast; `width` counts operands."""

    __slots__ = ("children", "dtype", "inputs", "nodes", "operation", "sliced", "width")

    def __init__(
        self,
        operation: Operation,
        dtype: np.dtype[Any],
        children: tuple["Form", ...],
        inputs: tuple[np.dtype[Any], ...],
    ) -> None:
        self.operation, self.dtype, self.children, self.inputs = operation, dtype, children, inputs
        self.width: int = _LEAF_WIDTHS.get(operation) or sum(child.width for child in children)
        self.nodes: int = 1 + sum(child.nodes for child in children)
        self.sliced: bool = operation in (WINDOW, STRIDED) or any(c.sliced for c in children)


_interned: dict[tuple[Any, ...], Form] = {}


def form_of(
    operation: Operation,
    dtype: np.dtype[Any],
    children: tuple[Form, ...] = (),
    inputs: tuple[np.dtype[Any], ...] = (),
) -> Form:
    key = operation, dtype, children, inputs
    return _interned.get(key) or _interned.setdefault(key, Form(*key))
