"""What a fused loop computes, without its operands and lengths. Equal nests share machine code."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

DType = np.dtype[Any]
FLOAT64, FLOAT32, BOOL = np.dtype(np.float64), np.dtype(np.float32), np.dtype(np.bool_)
INT64, INT32, COMPLEX = np.dtype(np.int64), np.dtype(np.int32), np.dtype(np.complex128)
DTYPES = (FLOAT64, FLOAT32, BOOL, INT64, INT32, COMPLEX)


@dataclass(frozen=True, eq=False)
class Operation:
    """`code` is a Python expression in {0}, {1}, ...; it may call `functions` by their keys."""

    name: str
    code: str = ""
    cost: int = 1  # roughly, in additions
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)


LOAD = Operation("load", cost=2)
NUMBER = Operation("number", cost=0)  # a complex one takes two operands
TAKE = Operation("take", cost=6)  # from a table, at the argument; `offset` gives its length
STORE = Operation("store", cost=2)
# With an access, these join the argument into that entry. Without, into a total of all entries.
SUM, MAX, PRODUCT = Operation("sum"), Operation("max"), Operation("product")

ZERO, UNIT = -1, -2  # as an offset or a stride: the number itself, known when compiling


class Access(NamedTuple):
    """An array, by its place among the operands. Its offset and strides are operands too."""

    operand: int
    offset: int = ZERO
    strides: tuple[int, ...] = ()


class Line(NamedTuple):
    """`arguments` are earlier lines, which are cast to `inputs`."""

    operation: Operation
    dtype: DType
    arguments: tuple[int, ...] = ()
    inputs: tuple[DType, ...] = ()
    access: Access | None = None


class Nest(NamedTuple):
    """Loops, outermost first, around lines that see the entries as they were before the loop.

    `extents` has the operand with each loop's length. A driver gives the range of the one that has
    none. Two arrays may be one, if they are accessed alike.
    """

    extents: tuple[int | None, ...]
    lines: tuple[Line, ...]

    @property
    def totals(self) -> list[Operation]:
        lines = self.lines
        return [
            line.operation for line in lines if line.operation in (SUM, MAX) and not line.access
        ]
