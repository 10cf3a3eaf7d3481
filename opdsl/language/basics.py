"""What the functions of the language share: taking operands, naming axes, and giving results."""

import operator
import warnings
from collections.abc import Callable
from sys import getrefcount
from typing import Any, NamedTuple, Protocol, TypeVar, overload

import numpy as np

from opdsl.distribution import moves, spaces
from opdsl.distribution.index_maps import Shape
from opdsl.distribution.spaces import Space
from opdsl.graph import nodes, writes
from opdsl.graph.expressions import as_numbers, on_space, operand, readable, spread
from opdsl.graph.handles import Handle, Symbol, is_array
from opdsl.graph.nodes import Routine, Sort, sort_of
from opdsl.graph.pending import Count, Pending, known, when_known
from opdsl.graph.traces import Scalar, current, evaluated, trace_for
from opdsl.kernels.buffer import Array
from opdsl.kernels.counters import tally
from opdsl.kernels.errors import AxisError, GatherWarning, InputError, OperandError, ShapeError
from opdsl.kernels.fused import forms
from opdsl.kernels.fused.forms import INT64, DType
from opdsl.kernels.runtime.launch import Kernel
from opdsl.mpi import call_sites
from opdsl.mpi.comm import Communicator, world

Function = TypeVar("Function", bound=Callable[..., Any])
Whole = TypeVar("Whole", covariant=True)

OURS: dict[Any, Callable[..., Any]] = {}  # for NumPy's functions


def implements(*theirs: Any) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        OURS.update(dict.fromkeys(theirs, function))
        return function

    return register


class Reduction(Protocol[Whole]):
    """For type checkers: with an array alone, it gives a Python number."""

    @overload
    def __call__(self, x: Any, /) -> Whole: ...
    @overload
    def __call__(self, x: Any, *arguments: Any, **options: Any) -> Any: ...


def gives(kind: type[Whole]) -> Callable[[Callable[..., Any]], Reduction[Whole]]:
    return lambda function: function


class _Probe:
    """The references to an operand that nothing else holds, by the way in which it is passed. One
    more is its trace's. They tell what is not worth storing, and decide no value."""

    def method(self, other: Any) -> int:
        return getrefcount(other) + 1

    def __add__(self, other: Any) -> int:
        return getrefcount(other) + 1

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> int:
        for x in arguments:
            return getrefcount(x) + 1
        return 0


IN_A_CALL, IN_AN_OPERATOR = _Probe().method(object()), _Probe() + object()
FROM_NUMPY: int = np.sum(_Probe())  # type: ignore[call-overload]


def ours(x: Any, *others: Any) -> Any:
    """One of our arrays. Other data are replicated, on the communicator of the others."""
    if is_array(x):
        return x
    comm = communicator_of(others)
    if isinstance(x, Symbol):
        trace = trace_for((x,)) or current.trace
        if isinstance(x := operand(x, trace), Symbol):
            return trace.filled(sort_of(spaces.replicated(comm, ()), x._node.dtype), x)
        x = x.value
    if type(x) in (list, tuple) and holds_ours(x):
        return OURS[np.stack]([ours(item, *x, *others) for item in x])
    array = as_numbers(known(x))
    is_legacy = array.dtype.kind in "fb" and all(
        y._node.sort.is_legacy for y in filter(is_array, others)
    )
    return spread(array, spaces.replicated(comm, array.shape), is_legacy)


def ndim(x: Any) -> int:
    return x.ndim if isinstance(x, Handle) else np.ndim(x)  # type: ignore[attr-defined]


def holds_ours(data: Any) -> bool:
    if type(data) in (list, tuple):
        return any(map(holds_ours, data))
    return isinstance(data, Handle)


def communicator_of(values: Any) -> Communicator:
    comm: Communicator = next((x._node.space.comm for x in values if is_array(x)), None) or world()
    return comm


def call(routine: Routine, sort: Sort, *operands: Any) -> Any:
    return (trace_for(operands) or current.trace).call(routine, sort, *operands)


def filled(sort: Sort, value: Any, *like: Any) -> Any:
    trace = trace_for((value, *like)) or current.trace
    number = operand(value, trace)
    if type(number) is Scalar:
        if number.sort.dtype.kind == "c" and sort.dtype.kind != "c":
            raise OperandError(f"one entry takes a real number, not {value!r}")
        return trace.filled(sort, writes.checked(number, sort))
    return writes.as_value(number, sort, trace)


def counting(space: Space, first: int = 0, step: int = 1) -> Any:
    """Evenly spaced integers, as a vector."""
    return call(Routine("arange", _count, (space, int(first), int(step))), sort_of(space, INT64))


def of_numbers(sort: Sort, indices: Any, numbers: Any) -> Any:
    """Zeros, but for these numbers at these places in row-major order."""
    trace = trace_for(numbers) or current.trace
    places = tuple(indices)
    routine = Routine("entries", _place, (sort.space, places), adjoint=_Entries(places))
    return trace.call(routine, sort, *[operand(number, trace) for number in numbers])


def concrete(number: Any) -> Any:
    """A number that decides a shape, so that a trace must know it."""
    if isinstance(number, Symbol):
        number = number._home.value_of(number, "a length")
    return int(number) if type(number := known(number)) is Count else number


def after(function: Callable[[Any], Any], number: Any) -> Any:
    """`function(number)`, for one that may be pending or traced."""
    if isinstance(number, Symbol):
        return number._after(function)
    return when_known(function, number) if type(number) is Pending else function(number)


def number_or_array(x: Any) -> Any:
    """As NumPy's functions give it: a scalar in place of an array of no dimensions."""
    return x[()] if is_array(x) and not x.ndim else x


def into(out: Any, result: Any) -> Any:
    """The result, written to `out` if there is one."""
    if isinstance(out, tuple):
        (out,) = out
    if out is None:
        return result
    dtype = result.dtype if hasattr(result, "dtype") else np.result_type(known(result))
    if not isinstance(out, np.ndarray) and not is_array(out):
        raise OperandError(f"out must be an array, not {type(out).__name__}")
    if not np.can_cast(dtype, out.dtype, "same_kind"):
        raise OperandError(f"a result of {dtype} cannot be written to an array of {out.dtype}")
    nodes.check_fits(getattr(result, "shape", ()), out.shape)
    if is_array(out):
        writes.assign(out, result, True)
    elif is_array(result):
        collect = whole if result._node.sort.is_legacy else collected
        out[...] = collect(result, "writing to a NumPy array")
    else:
        out[...] = result
    return out


def whole(x: Handle, use: str) -> Array:
    """All entries as a new NumPy array, on every rank. Collective."""
    x = readable(x)
    return moves.gathered(x._node.space, evaluated(x, use))


def collected(x: Handle, name: str) -> Array:
    """`whole`, where nobody asked for it."""
    array = whole(x, name)
    note_gather(name, x._node.space)
    return array


def note_gather(name: str, space: Space) -> None:
    tally.gathers += warn_of_gather(name, space)


def warn_of_gather(name: str, space: Space) -> int:
    """Gives how many gathers to count. It warns once for each line of the user's."""
    if space.replicated:
        return 0
    if (place := call_sites.caller()) not in _warned and place == call_sites.user_line():
        _warned.add(place)
        message = f"{name} collects a split array of shape {space.shape} on every rank"
        warnings.warn_explicit(message, GatherWarning, place.path, place.line)
    return 1


_warned: set[Any] = set()


def unsplit(x: Any, axis: int) -> Any:
    """The array with all of an axis on each rank that has a part. It needs a second axis."""
    space = x._node.space
    if space.replicated or space.axis != axis:
        return readable(x)
    other = max((k for k in range(len(space.shape)) if k != axis), key=space.shape.__getitem__)
    return on_space(x, spaces.split(space.comm, space.shape, other))


def partitioned(x: Any) -> Any:
    """The array with one stretch for each rank, in their order, unless it is replicated."""
    space = x._node.space
    if space.replicated or space.layout.is_partition:
        return readable(x)
    return on_space(x, spaces.split(space.comm, space.shape, space.axis))


def with_axis(space: Space, axis: int, lengths: Shape) -> Space:
    """The space in which other axes, or none, stand for one that is not split."""
    shape = (*space.shape[:axis], *lengths, *space.shape[axis + 1 :])
    if space.replicated:
        return spaces.replicated(space.comm, shape)
    return spaces.space_of(
        space.layout, shape, space.axis + (len(lengths) - 1) * (space.axis > axis)
    )


def checked_axis(axis: Any, ndim: int) -> int:
    try:
        number = operator.index(axis)
    except TypeError:
        raise OperandError(f"an axis is an integer, not {axis!r}") from None
    if not -ndim <= number < ndim:
        raise AxisError(f"axis {number} is out of bounds for an array of dimension {ndim}")
    return number % ndim


def checked_axes(axes: Any, ndim: int) -> tuple[int, ...]:
    if axes is None:
        return tuple(range(ndim))
    found = tuple(
        [checked_axis(a, ndim) for a in (axes if isinstance(axes, tuple | list) else [axes])]
    )
    if len(set(found)) < len(found):
        raise InputError(f"an axis is repeated in {axes}")
    return found


def checked_shape(shape: Any, least: int = 0) -> Shape:
    if type(shape) is int and shape >= least:
        return (shape,)
    given = shape if isinstance(shape, tuple | list) or np.ndim(shape) else [shape]
    try:
        lengths = tuple(map(operator.index, given))
    except TypeError:
        raise OperandError(f"a shape is an integer or a tuple of them, not {shape!r}") from None
    if min(lengths, default=0) < least:
        raise ShapeError(f"the length of an axis cannot be {min(lengths)}")
    return lengths


def checked_dtype(dtype: Any) -> DType:
    try:
        return forms.DTYPES[forms.DTYPES.index(np.dtype(dtype))]
    except (TypeError, ValueError):
        raise OperandError(
            f"an array holds bool, int32, int64, float32, float64 or complex128, not {dtype!r}"
        ) from None


class _Entries(NamedTuple):
    places: tuple[int, ...]

    def __call__(self, position: int, slope: Any, *_: Any) -> Any:
        return slope[tuple(map(int, np.unravel_index(self.places[position], slope.shape)))]


def _place(space: Space, places: tuple[int, ...], *operands: Any) -> None:
    *numbers, out = operands
    out[...] = 0
    for place, number in zip(places, numbers, strict=True):
        index: Any = (
            list(np.unravel_index(place, space.shape)) if len(space.shape) != 1 else [place]
        )
        if space.is_whole:
            out[tuple(index)] = number
        elif space.layout.holds(int(index[space.axis])):
            index[space.axis] = space.layout.position(int(index[space.axis]))
            out[tuple(index)] = number


def _count(space: Space, first: int, step: int, out: Array) -> None:
    if (start := space.layout.contiguous_start) is None:
        out[:] = first + step * space.layout.indices()
    else:
        _fill_evenly(first + step * start, step, out)


@Kernel
def _fill_evenly(first: int, step: int, out: Array) -> None:
    for k in range(np.uint64(len(out))):
        out[k] = first + step * np.int64(k)
