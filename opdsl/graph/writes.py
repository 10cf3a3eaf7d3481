"""Writing to an array without changing the value of anything else.

A write gives the array a new node. Whether that takes the old storage is settled when it runs: it
does, unless a kept expression or another array still holds that.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from opdsl.distribution import index_maps
from opdsl.distribution.index_maps import IndexMap
from opdsl.distribution.spaces import Space
from opdsl.graph import alignment, nodes
from opdsl.graph.expressions import operand, placed, remembered, snapshot, spread
from opdsl.graph.handles import Handle, Path, base_of, is_array, path_of, view
from opdsl.graph.nodes import Routine, Sort
from opdsl.graph.traces import Plain, Scalar, current, trace_for
from opdsl.kernels.buffer import Buffer
from opdsl.kernels.errors import InputError, OperandError, OverflowingError, ShapeError

_READ_ONLY = "this array is read-only; assign to z.real or z.imag, or write to a copy"


def assign(target: Handle, value: Any, is_temporary: bool = False) -> None:
    """`target[...] = value`. Probably nothing else refers to a value that `is_temporary`."""
    trace = current.trace
    if (
        type(value) is type(target) is Handle.array_type
        and value._home is trace
        and type(target._home) is Buffer
        and value._node.sort is target._node.sort
    ):
        trace.rebind(target, value._node)  # the usual case, in few steps
        return
    base, path = (target._base, target._path) if target._path else (target, path_of(target))
    if type(value) is Handle.view_type and value._base is base and value._path.steps == path.steps:
        return  # the last step of `x[1:] += y`
    assign_along(base, path, value, is_temporary)


def assign_along(base: Handle, path: Path, value: Any, is_temporary: bool) -> None:
    """The same, for the view along this path."""
    if base.is_read_only:
        raise InputError(_READ_ONLY)
    new = remembered(_updated, path)(base, value)
    node, trace = new._node, new._home
    if type(trace) is Buffer:
        current.trace.forget_shifts()
        base._node, base._home = base._node.sort.node, trace
        return
    del new
    if (
        is_temporary
        and type(value) is Handle.array_type
        and value._home is trace
        and type(trace) is Plain
    ):
        if path.window and path.is_local and value._node.sort is path.sort:
            value._node = path.read(node)  # it no longer needs the old entries
        value._home.loose += (value._node,)
    trace.rebind(base, node)


def _updated(base: Handle, value: Any, path: Path) -> Any:
    trace = trace_for((base, value))
    new = _written(trace, base, path.steps, as_value(value, path.sort, trace))
    return new if new._node.sort is base._node.sort else placed(new, base._node.sort)


def change(target: Handle, routine: Routine, *operands: Any) -> None:
    """Run a routine that writes to some entries of an array or a view."""
    if base_of(target).is_read_only:
        raise InputError(_READ_ONLY)
    array = snapshot(target) if target._path else target
    trace_for((array, *operands)).change(routine, array, *operands)
    if array is not target:
        assign(target, array)


def as_value(value: Any, sort: Sort, trace: Any) -> Any:
    """What is assigned, as a new array of this sort."""
    value, shape = operand(value, trace), sort.space.shape
    if isinstance(value, np.ndarray):
        if value.ndim == len(shape) == 1 and len(value) not in (1, shape[0]):
            raise ShapeError(f"a vector of {shape[0]} entries met an array of {len(value)}")
        value = value.reshape(_trimmed(value.shape, shape))
        nodes.check_fits(value.shape, shape)
        value = spread(value, sort.space.for_operand(value.shape), False)
    elif is_array(value) and len(own := value._node.space.shape) > len(shape):
        value = view(value, index_maps.with_unit_axes(own, _trimmed(own, shape)))  # type: ignore[arg-type]
    kind = (value.sort if type(value) is Scalar else value._node).dtype.kind
    if kind == "c" and sort.dtype.kind in "if":
        raise OperandError(f"an array of {sort.dtype} cannot hold complex numbers; take .real")
    if type(value) is Scalar:
        value = checked(value, sort)
    if is_array(value):
        return placed(value, sort)
    return trace.array(nodes.placed(trace.enter(value), sort))


def checked(number: Scalar, sort: Sort) -> Scalar:
    """A number that an array of this sort can hold."""
    if sort.dtype.kind != "i":
        return number
    try:
        return Scalar(int(sort.dtype.type(number.value)), nodes.INTEGER)
    except OverflowError as error:
        raise OverflowingError(str(error)) from None
    except ValueError as error:
        raise InputError(str(error)) from None


def _trimmed(shape: tuple[int, ...], target: tuple[int, ...]) -> tuple[int, ...]:
    """NumPy drops the leading axes of length 1 that the target lacks."""
    while len(shape) > len(target) and shape[0] == 1:
        shape = shape[1:]
    return shape


def _written(trace: Any, array: Handle, steps: Sequence[IndexMap | Space], value: Handle) -> Any:
    """The array, with a new value for its view along these steps."""
    if not steps:
        return value
    step, *rest = steps
    if rest:
        value = _written(trace, alignment.stepped(trace, array, step), rest, value)
    if isinstance(step, Space):
        return alignment.stepped(trace, value, array._node.space)
    return trace.array(nodes.updated(trace.enter(array), step, trace.enter(value)))
