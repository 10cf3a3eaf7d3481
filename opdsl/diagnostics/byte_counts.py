"""The bytes that a launch must move: each entry once if it is read, and once if it is written.

Where that cannot be told from the arguments, the answer is None.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.products.sparse_products import WINDOW, is_dense


def of_function(function: Any, arguments: tuple[Any, ...]) -> int | None:
    """`arguments` are those of a `Kernel`'s launcher."""
    count = _COUNTS.get(name_of(function))
    vectors = [getattr(vector, "array", vector) for vector in arguments[2:]]  # after `bound`
    return None if count is None else int(count(*arguments[1], *vectors))


def name_of(function: Any) -> str:
    module = function.__module__.rpartition(".")[2]
    return f"{module}.{function.__name__.lstrip('_')}"


def _all_of(*arguments: Any) -> int:
    return sum(a.nbytes for a in arguments if isinstance(a, np.ndarray))


def _dense_product(A: Array, skip_zeros: int, spare: Array, x: Array, out: Array) -> int:
    columns = int(np.count_nonzero(x)) if skip_zeros else len(x)
    return columns * int(A.shape[1]) * A.itemsize + _all_of(spare, x, out)


def _sparse_product(starts: Array, rows: Array, values: Array, *rest: Any) -> int:
    flat, _, skip_zeros, spare, x, out = rest
    if not skip_zeros or is_dense(x):
        return _all_of(starts, rows, values, spare, x, out) + _labelled(starts, flat)
    used = np.flatnonzero(x != 0)
    entries = int((starts[used + 1] - starts[used]).sum())
    return entries * (rows.itemsize + values.itemsize) + 8 * len(used) + _all_of(spare, x, out)


def _sparse_transposed_product(
    starts: Array, rows: Array, values: Array, flat: Array, labels: Array, r: Array, out: Array
) -> int:
    gathered = r.itemsize * min(len(r), len(values))
    return _all_of(starts, rows, values, out) + _labelled(starts, flat) + gathered


def _labelled(starts: Array, flat: Array) -> int:
    """A flat window reads a label for each entry, in place of its columns' starts."""
    first = WINDOW * np.flatnonzero(flat)
    last = np.minimum(first + WINDOW, len(starts) - 1)
    return int((starts[last] - starts[first]).sum()) - 8 * int((last - first).sum())


def _tiled_product(transposed: bool, *arguments: Any) -> int:
    tiles, (starts, rows, values, extra, x, out) = arguments[:6], arguments[6:]
    if not transposed and extra and not is_dense(x):
        return _sparse_product(starts, rows, values, None, None, True, None, x, out)
    _, bands, runs, labels, places, moved = tiles
    lines, entries = bands[-1, -2:].tolist()
    untiled = (len(values) - entries) * (rows.itemsize + values.itemsize)
    return int(_all_of(runs, labels[:lines], places[:entries], moved[:entries], x, out) + untiled)


def _large_entries(
    _: int, starts: Array, rows: Array, values: Array, sketch: Array, sizes: Array, *rest: Array
) -> int:
    """The columns that were computed are those with a result. Skipped sketches count too."""
    _lengths, _known, *others = rest  # read for few columns
    used = np.flatnonzero(rest[-1] != 0)
    entries = int((starts[used + 1] - starts[used]).sum())
    index = 0 if sketch.size else rows.itemsize
    return entries * (index + values.itemsize) + _all_of(sketch, sizes, *others)


def _incomplete_solve(edges: Array, firsts: Array, *arrays: Array) -> int:
    """Forward and back: the factor is read twice."""
    ends, columns, values, beside, inverses, r, z = arrays
    lasts = edges[1:][edges[1:] > edges[:-1]] - 1
    entries = int(ends[lasts].sum()) * (columns.itemsize + values.itemsize)
    return 2 * (entries + _all_of(ends, beside)) + _all_of(inverses, r) + 3 * z.nbytes


def _relaxation(vectors: int) -> Callable[..., int]:
    """Only rows that are in the system are read, with an entry of so many vectors."""

    def count(starts: Array, indices: Array, values: Array, *rest: Any) -> int:
        steps = next(a for a in rest if isinstance(a, np.ndarray) and a.dtype.kind == "f")
        used = steps != 0
        entries = int(np.diff(starts).sum(where=used))
        rows = int(np.count_nonzero(used))
        return entries * (indices.itemsize + values.itemsize) + 8 * vectors * rows + steps.nbytes

    return count


_COUNTS: dict[str, Callable[..., int]] = {
    "dense_products.multiply": _dense_product,
    "dense_products.multiply_transposed": _all_of,
    "dense_products.column_squares": _all_of,
    "sparse_products.multiply": _sparse_product,
    "sparse_products.multiply_transposed": _sparse_transposed_product,
    "tiles.multiply": functools.partial(_tiled_product, False),
    "tiles.multiply_transposed": functools.partial(_tiled_product, True),
    "screened_product.find": _large_entries,
    "incomplete.solve": _incomplete_solve,
    "gauss_seidel.sweep_back": _relaxation(vectors=5),  # starts, extra, b, and x both ways
    "gauss_seidel.residual": _relaxation(vectors=5),  # starts, extra, b, x, r
}
