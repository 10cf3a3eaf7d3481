"""Products that are written with indices."""

import collections
import functools
from typing import Any

import numpy as np

from opdsl.composed.diagonals import diagonal
from opdsl.kernels.errors import InputError, ShapeError
from opdsl.language import products, views
from opdsl.language.basics import implements, into, number_or_array, ours
from opdsl.language.joining import stack

_Labelled = tuple[Any, list[str]]  # an array, and a label for each of its axes


@implements(np.einsum)
def einsum(subscripts: Any, *operands: Any, out: Any = None, optimize: Any = False) -> Any:
    """Two operands at a time: by BLAS where that is a plain product, else fused."""
    if not isinstance(subscripts, str):
        return NotImplemented
    arrays = [ours(x, *operands) for x in operands]
    inputs, output = _parsed(subscripts.replace(" ", ""), [x.ndim for x in arrays])
    dtype = np.result_type(*[x.dtype for x in arrays])
    waiting = [
        _distinct(x.astype(dtype, copy=False), own) for x, own in zip(arrays, inputs, strict=True)
    ]
    while len(waiting) > 1:
        first = waiting.pop(0)
        shared = [len(set(first[1]) & set(labels)) for _, labels in waiting]
        second = waiting.pop(shared.index(max(shared)))
        needed = set(output).union(*[labels for _, labels in waiting])
        waiting.insert(0, _contracted(first, second, needed))
    x, labels = _summed(*waiting[0], set(output))
    return into(out, number_or_array(views.transpose(x, list(map(labels.index, output)))))


def _parsed(subscripts: str, ndims: list[int]) -> tuple[list[list[str]], list[str]]:
    """The axes under `...` are labelled with digits, which count from the last."""

    def labels(term: str, unnamed: int) -> list[str]:
        before, dots, after = term.partition("...")
        if not all(map(str.isalpha, before + after)):
            raise InputError(f"einsum cannot read {term!r} in {subscripts!r}")
        return [*before, *map(str, range(unnamed * bool(dots))[::-1]), *after]

    left, arrow, right = subscripts.partition("->")
    terms = left.split(",")
    unnamed = [
        ndim - len(term.replace("...", "")) for term, ndim in zip(terms, ndims, strict=False)
    ]
    inputs = list(map(labels, terms, unnamed))
    if len(terms) != len(ndims) or list(map(len, inputs)) != ndims:
        raise ShapeError(f"the subscripts {subscripts!r} do not fit arrays of dimensions {ndims}")
    counts = collections.Counter(label for own in inputs for label in own)
    if not arrow:
        right = "..." + "".join(sorted(k for k, n in counts.items() if n == 1 and k.isalpha()))
    output = labels(right, max(unnamed))
    is_lost = any(label.isdigit() and label not in output for label in counts)
    if is_lost or len(set(output)) < len(output) or not counts.keys() >= set(output):
        raise InputError(f"the result {right!r} does not fit the operands in {subscripts!r}")
    return inputs, output


def _distinct(x: Any, labels: list[str]) -> _Labelled:
    for label in labels:
        first, *others = [k for k, own in enumerate(labels) if own == label]
        if others:
            if x.shape[first] != x.shape[others[0]]:
                raise ShapeError(f"the axes {label!r} differ in length in the shape {x.shape}")
            rest = [own for k, own in enumerate(labels) if k not in (first, others[0])]
            return _distinct(diagonal(x, 0, first, others[0]), [*rest, label])
    return x, labels


def _summed(x: Any, labels: list[str], needed: set[str]) -> _Labelled:
    axes = tuple([k for k, label in enumerate(labels) if label not in needed])
    if axes:
        total = x.any if x.dtype == bool else functools.partial(x.sum, dtype=x.dtype)
        x = views.squeeze(total(axes, keepdims=True), axes)
    return x, [label for label in labels if label in needed]


def _contracted(first: _Labelled, second: _Labelled, needed: set[str]) -> _Labelled:
    (a, left), (b, right) = first, second
    shared = [label for label in left if label in right]
    axes = list(map(left.index, shared)), list(map(right.index, shared))
    own = [label for label in left + right if label not in shared]
    is_plain = shared and own and needed.isdisjoint(shared) and needed.issuperset(own)
    if is_plain and all(a.shape[i] == b.shape[j] for i, j in zip(*axes, strict=True)):
        return products.tensordot(a, b, axes), own
    labels = list(dict.fromkeys(left + right if a.size >= b.size else right + left))
    return _summed(_aligned(*first, labels) * _aligned(*second, labels), labels, needed)


def _aligned(x: Any, own: list[str], labels: list[str]) -> Any:
    x = views.transpose(x, [own.index(label) for label in labels if label in own])
    return x[(*[slice(None) if label in own else None for label in labels], ...)]


@implements(np.kron)
def kron(a: Any, b: Any) -> Any:
    x, y = ours(a, b), ours(b, a)
    ndim = max(x.ndim, y.ndim)
    left, right = ((1,) * (ndim - z.ndim) + z.shape for z in (x, y))
    x = views.reshape(x, [n for length in left for n in (length, 1)])
    y = views.reshape(y, [n for length in right for n in (1, length)])
    return views.reshape(x * y, [m * n for m, n in zip(left, right, strict=True)])


@implements(np.cross, np.linalg.cross)
def cross(a: Any, b: Any, *, axis: int = -1) -> Any:
    x, y = (views.moveaxis(z, axis, -1) for z in (ours(a, b), ours(b, a)))
    if not x.shape[-1] == y.shape[-1] == 3:
        return NotImplemented
    parts = [x[..., i] * y[..., j] - x[..., j] * y[..., i] for i, j in ((1, 2), (2, 0), (0, 1))]
    return stack(parts, axis)


@implements(np.vecdot, np.linalg.vecdot)
def vecdot(x1: Any, x2: Any, *, axis: int = -1) -> Any:
    x, y = (views.moveaxis(z, axis, -1) for z in (ours(x1, x2), ours(x2, x1)))
    if x.shape[-1] != y.shape[-1]:
        raise ShapeError(f"the shapes {np.shape(x1)} and {np.shape(x2)} differ on axis {axis}")
    return einsum("...i,...i", x.conj(), y)
