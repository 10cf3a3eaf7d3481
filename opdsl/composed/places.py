"""Finding, counting and writing by indices and masks."""

import math
from typing import Any

import numpy as np

from opdsl.distribution import index_maps
from opdsl.graph import writes
from opdsl.graph.handles import is_array
from opdsl.graph.nodes import sort_of
from opdsl.kernels.errors import InputError, OperandError, ShapeError
from opdsl.kernels.fused.forms import BOOL, FLOAT64, INT64
from opdsl.language import basics, gather_scatter, indexing, ordering, reductions, views
from opdsl.language.basics import checked_shape, implements, ours
from opdsl.language.elementwise import isnan, where
from opdsl.language.joining import concatenate, stack
from opdsl.language.views import flat

implements(np.argwhere)(lambda a: stack(indexing.nonzero(a), 1) if np.ndim(a) else NotImplemented)


@implements(np.bincount)
def bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    bins = ours(x, weights)
    if bins.dtype.kind not in "bi":
        raise OperandError(f"bincount counts integers, not {bins.dtype}")
    if bins.ndim != 1 or (weights is not None and np.shape(weights) != bins.shape):
        raise ShapeError(f"bincount needs a vector, and weights of its shape {bins.shape}")
    bins, (length,) = bins.astype(INT64, copy=False), checked_shape(minlength)
    if bins.size:
        least, most = gather_scatter.extremes(bins)
        if least < 0:
            raise InputError(f"bincount cannot count the negative {least}")
        length = max(length, most + 1)
    sort = sort_of(bins._node.space.resized((length,)), INT64 if weights is None else FLOAT64)
    counts = basics.filled(sort, 0, bins, weights)
    indexing.at(np.add, counts, bins, 1 if weights is None else weights)
    return counts


@implements(np.unravel_index)
def unravel_index(indices: Any, shape: Any) -> Any:
    if not is_array(indices):
        return NotImplemented
    lengths = checked_shape(shape)
    if reductions.any((indices < 0) | (indices >= math.prod(lengths))):
        raise InputError(f"an index is out of bounds for an array of shape {lengths}")
    pairs = zip(index_maps.row_major(lengths), lengths, strict=True)
    return tuple([indices.astype(INT64) // stride % n for stride, n in pairs])


@implements(np.unique)
def unique(ar: Any, *, return_inverse: bool = False, return_counts: bool = False) -> Any:
    x = ours(ar)
    if not x.size or x.dtype.kind == "c":
        return NotImplemented
    ordered = ordering.sort(x, None)
    changes = (ordered[1:] != ordered[:-1]) & ~isnan(ordered[:-1])
    (starts,) = indexing.nonzero(concatenate([ours([True], x), changes]))
    results = [ordered[starts]]
    if return_inverse:
        results.append(ordering.searchsorted(results[0], x))
    if return_counts:
        results.append(concatenate([starts[1:], ours([x.size], x)]) - starts)
    return tuple(results) if results[1:] else results[0]


@implements(np.isin)
def isin(
    element: Any, test_elements: Any, assume_unique: bool = False, invert: bool = False
) -> Any:
    x, known = ours(element, test_elements), ordering.sort(ours(test_elements, element), None)
    first, last = (ordering.searchsorted(known, x, side) for side in ("left", "right"))
    found = (first < last) & (x == x)
    return ~found if invert else found


@implements(np.select)
def select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    if len(condlist) != len(choicelist) or not len(condlist):
        raise ShapeError(f"select got {len(condlist)} conditions and {len(choicelist)} choices")
    dtype, result = np.result_type(*map(indexing.kind_of, (*choicelist, default))), default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = where(condition, choice, result)
    return ours(result).astype(dtype, copy=False)


@implements(np.put)
def put(a: Any, ind: Any, v: Any) -> Any:
    if not is_array(a):
        return NotImplemented
    a.flat[flat(ours(ind, a))] = v
    return None


@implements(np.putmask)
def putmask(a: Any, mask: Any, values: Any) -> Any:
    if not is_array(a):
        return NotImplemented
    if np.ndim(values):
        values = views.reshape(indexing.cycled(ours(values, a), a.size), a.shape)
    writes.assign(a, where(views.reshape(ours(mask, a), a.shape), indexing.typed(values, a), a))
    return None


@implements(np.place)
def place(arr: Any, mask: Any, vals: Any) -> Any:
    if not is_array(arr):
        return NotImplemented
    arr.flat[views.reshape(ours(mask, arr).astype(BOOL), arr.size)] = vals
    return None


@implements(np.put_along_axis)
def put_along_axis(arr: Any, indices: Any, values: Any, axis: Any) -> Any:
    if not is_array(arr):
        return NotImplemented
    if axis is None:
        arr.flat[indices] = values
    else:
        arr[ordering.along_axis(arr, indices, basics.checked_axis(axis, arr.ndim))] = values
    return None


def _of_types(function: Any) -> Any:
    """For functions that look at nothing else."""
    return lambda *given: function(*[np.empty(0, x.dtype) if is_array(x) else x for x in given])


for _function in np.result_type, np.iscomplexobj, np.isrealobj, np.common_type, np.can_cast:
    implements(_function)(_of_types(_function))
