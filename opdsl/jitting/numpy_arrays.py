"""NumPy arrays from outside. They are read where plain code would copy them into one of ours, and
an entry at a time. What NumPy itself would compute is outside the subset."""

from typing import Any

import numpy as np

from opdsl.distribution import spaces
from opdsl.distribution.spaces import Space
from opdsl.graph.handles import is_array
from opdsl.graph.nodes import OPAQUE, Routine, Style, sort_of
from opdsl.graph.operations import supported
from opdsl.jitting.blocks import Block
from opdsl.jitting.guards import Outer
from opdsl.jitting.numbers import is_number, kinds_of
from opdsl.jitting.syntax import Unsupported
from opdsl.kernels.fused.forms import FLOAT64


def is_one(value: Any) -> bool:
    if not (isinstance(value, Outer) and type(value.value) is np.ndarray):
        return False
    return value.require(getattr, "dtype").kind in "bifc" and value.require(getattr, "ndim") > 0


def as_operands(block: Block, operands: list[Any]) -> list[Any]:
    """Of an elementwise operation, with each put where the result will be."""
    ours = [x._node for x in operands if is_array(x)]
    shapes = [x.require(getattr, "shape") for x in operands if is_one(x)]
    if not (ours and shapes):
        return operands
    whole = [spaces.replicated(ours[0].space.comm, shape) for shape in shapes]
    space = spaces.common([*[node.space for node in ours], *whole])
    is_legacy = all(node.sort.is_legacy for node in ours)
    return [
        _copied(block, x, space.for_operand(x.value.shape), is_legacy) if is_one(x) else x
        for x in operands
    ]


def as_index(block: Block, array: Any, key: Any) -> Any:
    if not is_one(key):
        return key
    if key.value.dtype.kind != "i":
        raise Unsupported("the length of a result depends on a mask")
    space = spaces.replicated(array._node.space.comm, key.require(getattr, "shape"))
    return _copied(block, key, space, False)


def entry(block: Block, array: Outer, key: Any) -> Any:
    is_whole = is_number(key) and all(np.dtype(kind).kind == "i" for kind in kinds_of(key))
    if array.value.ndim > 1 or not is_whole:
        raise Unsupported("it takes a part of a NumPy array; make that an od.array")
    return block.looked_up(array.place, key, frozenset([array.value.dtype.type]))


def _copied(block: Block, array: Outer, space: Space, is_legacy: bool) -> Any:
    is_legacy, dtype = is_legacy and array.value.ndim == 1, array.value.dtype
    dtype = FLOAT64 if is_legacy and dtype.kind == "i" else supported(dtype)
    routine = Routine("copy of a NumPy array", space.take, style=Style.STORAGE, waits=True)
    given = block.graph.input(array.place, OPAQUE)
    return block.call(routine, sort_of(space, dtype, is_legacy), given, dtype)
