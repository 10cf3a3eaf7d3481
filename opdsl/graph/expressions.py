"""Building expressions: operands are checked, brought together and joined into a node.

A pending array holds the storage that it was made from, and storage that something else holds is
never written in place: so it keeps its value whatever is assigned later.
"""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.distribution import moves, spaces
from opdsl.distribution.layouts import Layout
from opdsl.distribution.spaces import Space
from opdsl.graph import alignment, nodes, shortcuts
from opdsl.graph import operations as op
from opdsl.graph.fusion import is_reproducible
from opdsl.graph.handles import Handle, Symbol, holding, is_array, stored
from opdsl.graph.nodes import FLOAT, INTEGER, Routine, Sort, Step, number_sort, sort_of
from opdsl.graph.operations import Elementwise, Ready, supported
from opdsl.graph.pending import Count, Pending, known, when_known
from opdsl.graph.traces import Plain, Scalar, current, evaluated, local_part, trace_for
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.errors import OperandError, OverflowingError, ShapeError
from opdsl.kernels.fused.forms import BOOL, COMPLEX, FLOAT64, DType

__all__ = ["evaluated", "stored"]

_MAX_REMEMBERED = 4096
_PYTHON_NUMBER = {"f": float, "i": int, "b": int, "c": complex}


def apply(operation: Elementwise, *arguments: Any) -> Any:
    """The expression of an operation, on operands of any kind."""
    return record[operation](*arguments)


def build(operation: Elementwise, *arguments: Any) -> Any:
    """`apply`, where the short cut has found nothing."""
    trace = trace_for(arguments)
    if trace is None:
        return _apply_without_arrays(operation, arguments)
    if type(trace) is Plain and trace.pause():
        return record[operation](*arguments)
    if trace.captures and (result := trace.applied(operation, arguments)) is not None:
        return result
    operands = [x if isinstance(x, Handle.array_type) else operand(x, trace) for x in arguments]
    arrays = [x for x in operands if isinstance(x, Handle.array_type)]
    if len(arrays) + sum([isinstance(x, Scalar | Symbol) for x in operands]) < len(operands):
        operands = _with_arrays(operands, arrays, trace)
        pairs = zip(operands, arguments, strict=True)
        return record[operation](*[x if is_array(x) else given for x, given in pairs])
    if not arrays:
        symbols = [x for x in operands if isinstance(x, Symbol)]
        if not symbols:
            return _apply_without_arrays(operation, tuple([x.value for x in operands]))
        return (trace if trace.captures else symbols[0]._home).on_symbols(operation, *arguments)
    given, is_shifted = operands, False
    if arrays[0]._node.space.comm.size > 1 and not trace.moves_lazily:
        is_shifted = alignment.begin(trace, operands)
        space = spaces.common([x._node.space for x in arrays])
        operands = [alignment.at_hand(trace, x, space) if is_array(x) else x for x in operands]
    entered: list[Any] = [x if type(x) is Scalar else trace.enter(x) for x in operands]
    entered = [trace.input(*x) if type(x) is Scalar else x for x in entered]
    node = trace.graph.elementwise(operation, *entered)
    if node.kind is operation and not node.detail[0]:
        return _unfused(trace, operation, node.sort, operands)
    is_checked = node.dtype.kind != "f" and _check_integers(node, operands)
    if (
        type(trace) is Plain
        and not is_checked
        and all(map(_is, given, operands))
        and not any(
            n.kind is Step.VIEW and moves.slack(n.arguments[0].space, n.detail) > 1 for n in entered
        )
    ):
        operation.ready[tuple(entered)] = node
    result = trace.array(node)
    if is_shifted:
        alignment.remember(trace, result, operation, given)
    return result


class Recorders(dict[Elementwise, Callable[..., Any]]):
    """`apply` of each operation, by way of the short cut."""

    def __missing__(self, operation: Elementwise) -> Callable[..., Any]:
        self[operation] = shortcuts.recorder(operation.ready, functools.partial(build, operation))
        return self[operation]


record = Recorders()


_remembered: dict[Any, Callable[..., Any]] = {}


def remembered(function: Callable[..., Any], *details: Any) -> Callable[..., Any]:
    """`lambda *operands: function(*operands, *details)`, with a short cut for the calls that only
    added nodes to the pending work. The details must be hashable."""
    key = function, details, is_reproducible.get()
    if (recorder := _remembered.get(key)) is None:
        if len(_remembered) > _MAX_REMEMBERED:
            _remembered.clear()
        ready = Ready()
        learning = functools.partial(_learning, function, details, ready)
        recorder = _remembered[key] = shortcuts.recorder(ready, learning)
    return recorder


def _learning(function: Any, details: tuple[Any, ...], ready: Ready, *operands: Any) -> Any:
    trace = trace_for(operands)
    if type(trace) is not Plain or trace.shifts or not all(map(_is_simple, operands)):
        return function(*operands, *details)
    if trace.pause():
        return remembered(function, *details)(*operands)
    entered: list[Any] = [trace.enter(x) if is_array(x) else x for x in operands]
    before = trace.turn, trace.marks, len(trace.values) + sum([not is_array(x) for x in operands])
    result = function(*operands, *details)
    is_pending = is_array(result) and result._home is trace and not result.is_read_only
    if is_pending and before == (trace.turn, trace.marks, len(trace.values)) and not trace.shifts:
        numbers = [k for k, x in enumerate(operands) if not is_array(x)]
        for k, place in zip(numbers, range(before[2] - len(numbers), before[2]), strict=True):
            entered[k] = trace.inputs[place]
        if len(numbers) < 2 and all(
            trace.values[entered[k].detail] is operands[k] for k in numbers
        ):
            ready[tuple(entered)] = result._node
    return result


def _is_simple(x: Any) -> bool:
    if type(x) is Handle.view_type:
        return x._path.is_local and not x._path.is_shifted
    return type(x) is Handle.array_type or type(x) is float


def power(base: Any, exponent: Any) -> Any:
    """base ** exponent."""
    if (
        type(exponent) is int
        and exponent in op.POWERS
        and isinstance(base, Handle.array_type)
        and base._node.dtype is FLOAT64
    ):
        return record[op.POWERS[exponent]](base)
    if is_array(base) and base._node.dtype != BOOL:
        exponent = (
            exponent._home.exponent(exponent) if isinstance(exponent, Symbol) else known(exponent)
        )
        kind = base._node.dtype.kind
        is_whole = type(exponent) is int and exponent > 0
        if type(exponent) in (int, float) and exponent in op.POWERS and (kind == "f" or is_whole):
            return record[op.POWERS[exponent]](base)
    elif isinstance(base, Symbol) and not isinstance(exponent, Handle) and not np.ndim(exponent):
        return base**exponent
    return record[op.POWER](base, exponent)


def operand(value: Any, trace: Any) -> Any:
    """One of our arrays, a symbol of an open trace, a Scalar, or a NumPy array."""
    if type(value) is float:
        return Scalar(value, FLOAT)
    if type(value) is int:
        float(value)
        return Scalar(value, INTEGER)
    if isinstance(value, Symbol) and not (
        value._home.captures or trace is value._home or value._home is current.trace
    ):
        value = value._home.value_of(value, "")
    if isinstance(value, Handle):
        return value
    value = known(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return operand(value[()], trace)
    if isinstance(value, bool) or (isinstance(value, np.generic) and value.dtype.kind in "biufc"):
        dtype = supported(np.dtype(type(value)))
        return Scalar(_PYTHON_NUMBER[dtype.kind](value), number_sort(dtype))
    if isinstance(value, numbers.Integral | Count):
        return Scalar(int(value), INTEGER)
    if isinstance(value, numbers.Real):
        return Scalar(float(value), FLOAT)
    if isinstance(value, complex):
        return Scalar(complex(value), number_sort(COMPLEX, True))
    return as_numbers(value)


def as_numbers(data: Any) -> Array:
    """Data as a NumPy array of numbers, not copied."""
    if isinstance(data, np.ndarray) and np.any(getattr(data, "mask", False)):
        raise OperandError("an array cannot take masked entries; fill them with array.filled(...)")
    if type(data) in (list, tuple) and Count in map(type, data):
        data = [int(item) if type(item) is Count else item for item in data]
    try:
        array = np.asarray(int(data) if type(data) is Count else data)
    except ValueError as error:
        raise ShapeError(f"an array needs rectangular data: {error}") from None
    if array.dtype.kind not in "biufc":
        given = f"{array.dtype} data" if array.ndim else type(data).__name__
        raise OperandError(f"an array takes real numbers, complex ones or booleans, not {given}")
    return array


def as_array(data: Any) -> tuple[Array, DType]:
    """Data as a one-dimensional real array, not copied, and the type that a vector stores it in."""
    try:
        array = as_numbers(data)
    except ShapeError as error:
        raise ShapeError(f"a vector needs one-dimensional data; {error}") from None
    if array.dtype.kind == "c":
        raise OperandError(f"a vector takes real numbers, not {array.dtype}; use od.array")
    if array.ndim != 1:
        raise ShapeError(f"a vector needs one-dimensional data, not the shape {array.shape}")
    return array, supported(array.dtype) if array.dtype.kind in "bf" else FLOAT64


def spread(array: Array, space: Space, is_legacy: bool) -> Any:
    """A copy of a NumPy array, which every rank has whole."""
    is_legacy &= array.ndim == 1
    dtype = FLOAT64 if is_legacy and array.dtype.kind in "iu" else supported(array.dtype)
    return holding(space.take(array, dtype), sort_of(space, dtype, is_legacy))


def placed(x: Any, sort: Sort) -> Any:
    """An array or a number, broadcast, cast and moved. It is a new array, but nothing is copied."""
    if isinstance(x, Handle) and type(current.trace) is Plain:
        own = x._node
        if type(x._home) is Buffer and own.dtype == sort.dtype and own.space.is_like(sort.space):
            return holding(x._home, sort)
        if x._home is current.trace:
            return remembered(_placed, sort)(x)
    return _placed(x, sort)


def _placed(x: Any, sort: Sort) -> Any:
    trace = trace_for((x,)) or current.trace
    if is_array(x):
        nodes.check_fits(x._node.space.shape, sort.space.shape)
        spaces.check_communicators(sort.space, x._node.space)
        if sort.space.comm.size > 1 and not trace.moves_lazily:
            alignment.begin(trace, (x,))
            x = alignment.at_hand(trace, x, sort.space)
    return trace.array(nodes.placed(trace.enter(x), sort))


def on_space(x: Handle, space: Space, dtype: DType | None = None) -> Any:
    """The array itself if it lies there already, and every rank can read it. Collective."""
    sort = x._node.sort
    is_there = sort.space is space and (dtype is None or dtype == sort.dtype)
    if is_there and (not x._path or x._path.is_local):
        return x
    return placed(x, sort.on(space, dtype))


def lying(x: Handle, space: Space, dtype: DType | None = None) -> Any:
    """`on_space` for the operand of a routine, to which all that a rank holds whole is alike."""
    own = x._node.space
    is_alike = own.comm.size == 1 and own.is_like(space)
    return (
        x if is_alike and (dtype is None or dtype == x._node.dtype) else on_space(x, space, dtype)
    )


def on_layout(vector: Handle, layout: Layout) -> Any:
    """A vector's value on another layout. Collective where entries must move."""
    space = vector._node.space
    if space.shape != (layout.size,):
        raise spaces.mismatch(space.shape, (layout.size,))
    return on_space(vector, space if space.layout is layout else spaces.line(layout))


def readable(x: Handle) -> Any:
    """The array, or the value of a view that needs a message. Collective for such a view."""
    return on_space(x, x._node.space) if x._path else x


def snapshot(x: Handle) -> Any:
    """An independent array with the present value of this one. Nothing is copied yet."""
    return placed(x, x._node.sort)


def entries(x: Handle) -> Array:
    """This rank's part, contiguous, to read at once."""
    return local_part(readable(x) if x._path else x)


def _is(a: Any, b: Any) -> bool:
    return a is b


def _with_arrays(operands: list[Any], arrays: list[Handle], trace: Any) -> list[Any]:
    """NumPy's arrays are put where the result will be."""
    comm = arrays[0]._node.space.comm if arrays else trace.comm
    theirs = [x for x in operands if isinstance(x, np.ndarray)]
    own = [x._node.space for x in arrays]
    for x in theirs:
        if own and x.ndim == len(own[0].shape) == 1 and 1 != len(x) != own[0].size != 1:
            raise ShapeError(f"a vector of {own[0].size} entries met an array of {len(x)}")
    space = spaces.common([*own, *[spaces.replicated(comm, x.shape) for x in theirs]])
    is_legacy = all(x._node.sort.is_legacy for x in arrays)
    return [
        spread(x, space.for_operand(x.shape), is_legacy) if isinstance(x, np.ndarray) else x
        for x in operands
    ]


def _check_integers(node: nodes.Node, operands: list[Any]) -> bool:
    """Whether there were Python integers that must fit an array's type."""
    pairs = zip(operands, node.detail[1], strict=True) if len(node.detail) == 2 else ()
    found = [(x.value, to) for x, to in pairs if type(x) is Scalar and to.kind == "i"]
    for value, dtype in found:
        if not np.iinfo(dtype).min <= value <= np.iinfo(dtype).max:
            raise OverflowingError(f"the integer {value} is out of bounds for {dtype}")
    return bool(found)


def _unfused(trace: Any, operation: Elementwise, sort: Sort, operands: list[Any]) -> Any:
    """NumPy's own loop, on each rank's part."""
    sorts = tuple([x.sort if type(x) is Scalar else x._node.sort for x in operands])
    parts = [
        on_space(x, sort.space.for_operand(x._node.space.shape)) if is_array(x) else x
        for x in operands
    ]
    leading = (
        operation.on_numbers,
        tuple([(s.kind if not s.space else None) for s in sorts]),
        sort.space.comm,
    )
    return trace.call(Routine(operation.name, _on_parts, leading, strided=True), sort, *parts)


def _on_parts(function: Any, kinds: tuple[Any, ...], comm: Any, *arrays: Any) -> None:
    *operands, out = arrays
    typed = [
        x if kind is None or isinstance(kind, type) else kind.type(x)
        for x, kind in zip(operands, kinds, strict=True)
    ]
    with comm.together(), np.errstate(all="ignore"):
        try:
            out[...] = function(*typed)
        except ValueError as error:
            raise ShapeError(str(error)) from None


def _apply_without_arrays(operation: Elementwise, arguments: tuple[Any, ...]) -> Any:
    def on_numbers(*values: Any) -> Any:
        with np.errstate(all="ignore"):  # as in a loop, which warns of nothing
            result = np.asarray(operation.on_numbers(*values))
        return result if result.ndim else result.item()

    for argument in arguments:
        if not isinstance(argument, numbers.Number | np.bool_ | np.ndarray | Pending):
            as_numbers(argument)
    if not all(isinstance(argument, numbers.Number | np.bool_) for argument in arguments):
        return on_numbers(*map(known, arguments))  # an array cannot wait: it may change
    return when_known(on_numbers, *arguments)
