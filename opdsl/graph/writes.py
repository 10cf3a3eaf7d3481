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
from opdsl.graph.expressions import operand, placed, snapshot, spread
from opdsl.graph.handles import Handle, base_of, is_array, view
from opdsl.graph.nodes import Routine, Sort
from opdsl.graph.traces import Plain, Scalar, current, loosen, trace_for
from opdsl.kernels.buffer import Buffer
from opdsl.kernels.errors import InputError, OperandError, OverflowingError, ShapeError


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
    trace, base, path = trace_for((target, value)), base_of(target), target._path
    _check_writable(base)
    sort, steps = target._node.sort, path.steps if path else ()
    if is_array(value) and value._path and value._base is base and value._path.steps == steps:
        return  # the last step of `x[1:] += y`
    given, value = value, as_value(value, sort, trace)
    if not steps and type(trace) is Plain and type(value._home) is Buffer:
        trace.forget_shifts()
        base._node, base._home = base._node.sort.node, value._home
        return
    node = trace.enter(_written(trace, base, steps, value))
    if (
        is_temporary
        and steps
        and path.is_local
        and given is not value
        and _is_like(given, sort)
        and given._home is trace
        and type(trace) is Plain
    ):
        given._node = path.read(node)  # it no longer needs the old entries
    del value
    if is_temporary:
        loosen(given)
    trace.rebind(base, nodes.placed(node, base._node.sort))


def change(target: Handle, routine: Routine, *operands: Any) -> None:
    """Run a routine that writes to some entries of an array or a view."""
    _check_writable(base_of(target))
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


def _check_writable(base: Handle) -> None:
    if base.is_read_only:
        raise InputError("a part of a complex array cannot be written; assign to z.real or z.imag")


def _is_like(value: Any, sort: Sort) -> bool:
    return is_array(value) and not value._path and value._node.sort is sort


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
