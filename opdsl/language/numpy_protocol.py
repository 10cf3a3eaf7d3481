"""NumPy's functions on vectors: our expressions where we have them, else on gathered copies."""

from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.graph.expressions import Term, apply
from opdsl.graph.operations import BY_UFUNC
from opdsl.kernels.errors import UnsupportedError
from opdsl.language import creation, elementwise, reductions, vectors

REDUCTIONS: dict[Any, Callable[[Any], Any]] = {
    np.add: reductions.sum,
    np.maximum: reductions.max,
    np.minimum: reductions.min,
    np.logical_or: reductions.any,
    np.logical_and: reductions.all,
}
# Each with the numbers of positional arguments, and the keywords, that mean the same to both.
FUNCTIONS: dict[Any, tuple[Callable[..., Any], tuple[int, ...], set[str]]] = {
    **{f: (reductions.max, (1,), set()) for f in (np.max, np.amax)},
    **{f: (reductions.min, (1,), set()) for f in (np.min, np.amin)},
    np.sum: (reductions.sum, (1,), set()),
    np.any: (reductions.any, (1,), set()),
    np.all: (reductions.all, (1,), set()),
    np.mean: (lambda x: reductions.sum(x) / len(x) if len(x) else np.nan, (1,), set()),
    np.linalg.norm: (reductions.norm, (1, 2), {"ord"}),
    np.where: (elementwise.where, (3,), set()),
    np.clip: (elementwise.clip, (3,), set()),
    np.copy: (lambda x: x.copy(), (1,), set()),
    np.zeros_like: (lambda x: creation.zeros_like(x), (1,), set()),
    np.empty_like: (lambda x: creation.zeros_like(x), (1,), set()),
    np.ones_like: (lambda x: creation.ones_like(x), (1,), set()),
    np.concatenate: (lambda parts: creation.concatenate(parts), (1,), set()),
    np.ndim: (lambda x: 1, (1,), set()),
    np.shape: (lambda x: x.shape, (1,), set()),
    np.size: (len, (1,), set()),
}
PRODUCTS = {np.dot, np.vdot, np.inner}
_WRITERS = {np.copyto, np.put, np.putmask, np.place, np.put_along_axis}


def call_ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    (out,) = options.pop("out") if len(options.get("out", ())) == 1 else (None,)
    flat = all(isinstance(x, Term) or np.ndim(x) <= 1 for x in inputs)
    result: Any
    if method == "__call__" and not options and ufunc is np.matmul:
        result = matmul(*inputs)
    elif method == "__call__" and not options and flat and ufunc is np.power:
        result = vectors.power(*inputs)
    elif method == "__call__" and not options and flat and ufunc in BY_UFUNC:
        result = apply(BY_UFUNC[ufunc], *inputs)
    elif method == "reduce" and not options and ufunc in REDUCTIONS:
        result = REDUCTIONS[ufunc](*inputs)
    else:
        if method == "at" or "out" in options:
            _refuse_to_write(f"{ufunc.__name__}.{method}")
        if out is not None:
            options["out"] = out
        result = getattr(ufunc, method)(*_gathered(inputs), **_gathered(options))
    if out is None:
        return result
    if isinstance(out, np.ndarray):  # which refuses to round floats to integers
        np.copyto(out, np.asarray(result))
    else:
        out[...] = result
    return out


def call_function(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if function in PRODUCTS and not options and [np.ndim(x) for x in arguments] == [1, 1]:
        return reductions.dot(*arguments)
    ours, counts, keywords = FUNCTIONS.get(function, (None, (), set()))
    if ours and len(arguments) in counts and options.keys() <= keywords:
        return ours(*arguments, **options)
    in_place = function in _WRITERS or (function is np.nan_to_num and not options.get("copy", 1))
    target = next(iter(arguments or options.values())) if in_place else options.get("out")
    if isinstance(target, Term):
        _refuse_to_write(function.__name__)
    return function(*_gathered(arguments), **_gathered(options))


def matmul(left: Any, right: Any) -> Any:
    """`@` with a vector on one side."""
    if (
        not isinstance(right, Term)
        and hasattr(right, "__rmatmul__")
        and hasattr(right, "row_layout")
    ):
        return right.__rmatmul__(left)
    if np.ndim(left) == np.ndim(right) == 1:
        return reductions.dot(left, right)
    return _gathered(left) @ _gathered(right)


def _gathered(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _gathered(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_gathered, value))
    return np.asarray(value) if isinstance(value, Term) else value


def _refuse_to_write(name: str) -> None:
    raise UnsupportedError(f"numpy.{name} cannot write to a vector; assign with x[:] = ...")
