"""NumPy's functions on our arrays: ours where we have them, else NumPy's on gathered copies."""

import functools
import inspect
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from opdsl.distribution import spaces
from opdsl.graph import operations as op
from opdsl.graph.expressions import remembered, spread
from opdsl.graph.handles import Handle, Symbol, is_array
from opdsl.graph.pending import Count
from opdsl.graph.traces import trace_for
from opdsl.kernels.errors import UnsupportedError
from opdsl.kernels.fused import forms
from opdsl.language import elementwise, products, reductions
from opdsl.language.basics import OURS, after, collected, into


def as_numpys(function: Callable[..., Any], theirs: Any) -> Callable[..., Any]:
    """The reduction, giving NumPy's scalar in place of a Python number."""

    @functools.wraps(function)
    def reduction(x: Any, *arguments: Any, **options: Any) -> Any:
        result = function(x, *arguments, **options)
        if is_array(result) or isinstance(result, np.ndarray) or not is_array(x):
            return result
        if type(result) is Count and x._node.sort.is_legacy:
            return result
        dtype = options.get("dtype") or _scalar_dtype(theirs, x._node.dtype)
        return after(np.dtype(dtype).type, result)

    return reduction


@functools.cache
def _scalar_dtype(function: Any, dtype: Any) -> Any:
    return np.result_type(function(np.ones(1, dtype)))


def product_as_numpys(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def product(a: Any, b: Any, *arguments: Any, **options: Any) -> Any:
        result = function(a, b, *arguments, **options)
        if is_array(result) or isinstance(result, np.ndarray):
            return result
        dtypes = [x.dtype if hasattr(x, "dtype") else np.asarray(x).dtype for x in (a, b)]
        dtype = op.supported(np.result_type(*dtypes), _are_legacy((a, b)))
        return after(dtype.type, result)

    return product


_NAMES = "sum prod mean var std min max argmin argmax any all count_nonzero"
for _name in _NAMES.split():
    OURS[getattr(np, _name)] = as_numpys(getattr(reductions, _name), getattr(np, _name))
OURS |= {np.amax: OURS[np.max], np.amin: OURS[np.min], np.dot: product_as_numpys(products.dot)}
OURS |= {f: product_as_numpys(OURS[f]) for f in (np.vdot, np.inner, np.matmul)}
OURS |= {np.ndim: lambda a: a.ndim, np.shape: lambda a: a.shape}
OURS[np.size] = lambda a, axis=None: a.size if axis is None else a.shape[axis]

# With vectors of the first release alone, any other gives a whole NumPy array, as it did then.
FUSED = {ufunc: own for ufunc, own in op.BY_UFUNC.items() if ufunc is not np.power}
_RELEASED: dict[Any, int] = {np.where: 3, np.clip: 3, np.concatenate: 1, np.copy: 1}
_RELEASED |= {np.zeros_like: 1, np.ones_like: 1, np.empty_like: 1}
REDUCTIONS = {getattr(np, name) for name in [*_NAMES.split(), "amax", "amin"]}
_GIVE_NUMBERS = REDUCTIONS | {np.linalg.norm, np.vdot, np.allclose, np.array_equal}
_GIVE_NUMBERS |= {np.ndim, np.shape, np.size, np.result_type, np.iscomplexobj, np.isrealobj}
_WRITERS = {np.copyto, np.put, np.putmask, np.place, np.put_along_axis, np.fill_diagonal}


def call_ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    if method == "at" and len(inputs) == 3 and is_array(inputs[0]):
        return elementwise.at(ufunc, *inputs)
    if method == "__call__" and ufunc is np.matmul and options.keys() <= {"out"}:
        is_call = all(map(is_array, inputs))  # else it may be the `@` of a NumPy array
        return into(options.get("out"), (OURS[np.matmul] if is_call else matmul)(*inputs))
    if ufunc.signature and not _are_legacy(inputs):
        return call_function(ufunc, inputs, options)
    writes_ours = (
        is_array(inputs[0]) if method == "at" else any(map(is_array, options.get("out", ())))
    )
    if not writes_ours and _are_legacy(inputs) and not _was_ours(ufunc, method, inputs, options):
        return gathering(getattr(ufunc, method), ufunc.__name__, inputs, options)
    ours: Any = elementwise.METHODS.get(method)
    is_served = ufunc.nout == 1 and ufunc.signature is None and _KEYWORDS[method] >= options.keys()
    if method == "reduce" and is_served and ufunc in elementwise.REDUCTIONS:
        return as_numpys(functools.partial(ours, ufunc), ufunc.reduce)(*inputs, **options)
    if (
        is_served
        and method not in ("reduce", "reduceat")
        and (method == "__call__" or ufunc.nin == 2)
    ):
        return ours(ufunc, *inputs, **options)
    return gathering(getattr(ufunc, method), ufunc.__name__, inputs, options)


_KEYWORDS = {
    "__call__": {"out", "where", "dtype"},
    "outer": {"out", "where", "dtype"},
    "reduce": {"axis", "out", "keepdims", "initial", "where"},
    "accumulate": {"axis", "dtype"},
    "at": set(),
    "reduceat": set(),
}


def call_function(
    function: Any, arguments: tuple[Any, ...], options: dict[str, Any], is_new: bool = False
) -> Any:
    """`is_new` says that an operand is no vector of the first release."""
    if is_new or not _are_legacy((arguments, options)) or _stays_ours(function, arguments, options):
        result = served(function, arguments, options)
        if result is not NotImplemented:
            return result
    return gathering(function, function.__name__, arguments, options)


def served(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """What our version of a function gives; NotImplemented if there is none for these arguments."""
    if (ours := OURS.get(function)) is None:
        return NotImplemented
    if not _takes(ours, len(arguments), tuple(options)):
        arguments, options = _respelled(function, arguments, options)
        if not _takes(ours, len(arguments), tuple(options)):
            return NotImplemented
    return ours(*arguments, **options)


def _respelled(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """The same call, with what is required by position, the rest by name, and no defaults."""
    try:
        signature = inspect.signature(function)
        given = signature.bind(*arguments, **options).arguments
    except (TypeError, ValueError):
        return arguments, options
    required, named = list[Any](), dict[str, Any]()
    for name, value in given.items():
        kind, default = signature.parameters[name].kind, signature.parameters[name].default
        if kind is inspect.Parameter.VAR_KEYWORD:
            named |= value
        elif default is inspect.Parameter.empty:
            required += value if kind is inspect.Parameter.VAR_POSITIONAL else [value]
        elif value is not default:
            named[name] = value
    return tuple(required), named


def along_axes(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """For a reduction that is given just an axis, and perhaps `keepdims`: a function of the
    array."""
    axis, keepdims = arguments[0] if arguments else options.get("axis"), options.get("keepdims")
    if type(axis) is not int or len(arguments) + len(options) != 1 + (type(keepdims) is bool):
        return None
    return remembered(_reduced, function, axis, bool(keepdims))


def _reduced(x: Any, function: Any, axis: int, keepdims: bool) -> Any:
    return OURS[function](x, axis, keepdims=keepdims)


def matmul(left: Any, right: Any) -> Any:
    """`@` with one of our arrays on a side."""
    theirs = right if isinstance(left, Handle) else left
    is_foreign = not isinstance(theirs, Handle) and not hasattr(theirs, "row_layout")
    if is_foreign and np.ndim(theirs) > 1 and _are_legacy((left, right)):
        function = np.matmul if isinstance(theirs, np.ndarray) else operator.matmul
        return gathering(function, "@", (left, right), {})
    return products.matmul(left, right)


def gathering(function: Any, name: str, arguments: Any, options: dict[str, Any]) -> Any:
    """NumPy's own, on copies that it cannot write to. What it makes of split arrays is split
    again."""
    arrays = list(_arrays_in((arguments, options)))
    out = options.get("out")
    if is_array(out := out[0] if isinstance(out, tuple) and len(out) == 1 else out):
        others = {key: value for key, value in options.items() if key != "out"}
        return into(out, gathering(function, name, arguments, others))
    if any(x.dtype.kind == "f" and trace_for((x,)).captures for x in arrays):
        raise UnsupportedError(
            f"numpy.{name} has no derivative here; write f with the operations of the language, or "
            "give its gradient as grad="
        )

    def copied(x: Any) -> Any:
        if isinstance(x, Symbol):
            return x._home.value_of(x, f"numpy.{name}")
        array = collected(x, f"numpy.{name}")
        array.flags.writeable = False
        return array

    try:
        result = function(*_mapped(copied, arguments, Handle), **_mapped(copied, options, Handle))
    except ValueError as error:
        if "read-only" not in str(error):
            raise
        raise UnsupportedError(
            f"numpy.{name} cannot write to our arrays; assign with x[:] = ..."
        ) from None
    split = [x._node.space for x in filter(is_array, arrays) if not x._node.space.replicated]
    if not split or out is not None or _are_legacy(arrays):
        return result

    def own(array: Any) -> Any:
        if (
            type(array) is not np.ndarray
            or array.dtype not in forms.DTYPES
            or not array.flags.writeable
        ):
            return array  # a view of a copy stays NumPy's, where a write raises
        return spread(array, spaces.split(split[0].comm, array.shape), False)

    return _mapped(own, result, np.ndarray)


def _mapped(function: Callable[[Any], Any], value: Any, kind: type) -> Any:
    if isinstance(value, dict):
        return {key: _mapped(function, item, kind) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_mapped(function, item, kind) for item in value]
        return (
            value._make(items)
            if hasattr(value, "_make")
            else (list if isinstance(value, list) else tuple)(items)
        )
    return function(value) if isinstance(value, kind) else value


def _arrays_in(value: Any) -> Iterator[Any]:
    if isinstance(value, Handle):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _arrays_in(item)


def _are_legacy(values: Any) -> bool:
    """Whether all are vectors of the first release, and none is being differentiated."""
    arrays = []
    for x in _arrays_in(values):
        if x._node.space and not x._node.sort.is_legacy:
            return False
        arrays.append(x)
    return any(map(is_array, arrays)) and not trace_for(arrays).captures


def _was_ours(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> bool:
    if method == "reduce":
        return not options.get("keepdims")
    is_plain = method == "__call__" and options.keys() <= {"out"} and ufunc in op.BY_UFUNC
    return is_plain and all(isinstance(x, Handle) or np.ndim(x) <= 1 for x in inputs)


def _stays_ours(function: Any, arguments: Any, options: dict[str, Any]) -> bool:
    if function in _GIVE_NUMBERS:
        return not options.get("keepdims")
    if function in (np.dot, np.inner):
        return all(np.ndim(x) == 1 for x in arguments)
    if function in _WRITERS or (_RELEASED.get(function) == len(arguments) and not options):
        return True
    return function in OURS and is_array(_respelled(function, arguments, options)[1].get("out"))


@functools.cache
def _takes(function: Any, count: int, keywords: tuple[str, ...]) -> bool:
    try:
        inspect.signature(function).bind(*range(count), **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True
