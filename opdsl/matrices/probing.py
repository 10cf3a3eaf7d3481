"""What products with a few fixed vectors tell of a linear map. All of it is collective."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.distribution.layouts import Layout
from opdsl.graph.expressions import stored
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.language import elementwise, products, reductions
from opdsl.language.vectors import Vector

TOLERANCE = 1e-5  # which leaves room for a map that works in float32
_PROBES = 31  # a prime, which the width of an image is seldom a multiple of


def noise(layout: Layout, seed: int = 0) -> Vector:
    """Entries between -1 and 1 that look random, and depend on their index and the seed alone."""
    bits = layout.indices().astype(np.uint64) + np.uint64(1 + (seed << 48))
    for odd in 0x9E3779B97F4A7C15, 0xD1342543DE82EF95, 0xAF251AF3B0F025B5:
        bits *= np.uint64(odd)
        bits ^= bits >> np.uint64(31)
    return vector_of(bits.view(np.int64) / 2.0**63, layout)


def vector_of(own: Array, layout: Layout, dtype: np.dtype[Any] = FLOAT64) -> Vector:
    """With a copy of this rank's entries. No other rank takes part."""
    buffer = layout.allocate(dtype)
    buffer.array[:] = own
    return stored(buffer, layout)  # type: ignore[no-any-return]


def check_adjoint(A: Any, tol: float) -> None:
    x, y = noise(A.column_layout, 1), noise(A.row_layout, 2)
    image, pulled = _linear_image(A, x, tol), finite(A.T @ y, A.T, y)
    # The terms have random signs, so a wrong entry shows against their 2-norm and not their sum.
    one, another = products.dot(y, image), products.dot(x, pulled)
    if not abs(one - another) <= tol * (reductions.norm(y * image) + reductions.norm(x * pulled)):
        raise InputError(
            f"the adjoint of {A!r} is wrong: for random x and y, y @ (A @ x) is {one:.9g} but "
            f"x @ (A.T @ y) is {another:.9g}"
        )


def check_symmetry(A: Any, name: str) -> None:
    x, y = noise(A.column_layout, 1), noise(A.column_layout, 2)
    one, other = y * _linear_image(A, x, TOLERANCE), x * (A @ y)
    size = reductions.norm(one) + reductions.norm(other)
    if not abs(reductions.sum(one - other)) <= TOLERANCE * size:
        raise InputError(
            f"{name} is not symmetric: for random x and y, y'Ax is {reductions.sum(one):.9g} but "
            f"x'Ay is {reductions.sum(other):.9g}"
        )


def _linear_image(A: Any, x: Vector, tol: float) -> Vector:
    z = noise(x.layout, 3)
    image, other, both = finite(A @ x, A, x), A @ z, A @ (x - 2.5 * z)
    size = reductions.norm(image) + reductions.norm(other)
    if not reductions.norm(both - (image - 2.5 * other)) <= tol * size:
        raise InputError(f"{A!r} is not linear: A @ (x + t * z) is not A @ x + t * (A @ z)")
    return image


def finite(result: Vector, A: Any, operand: Vector) -> Vector:
    """The result of `A @ operand`, unless A has made NaN or an infinity of moderate numbers."""
    largest = reductions.norm(result, math.inf)
    if not math.isfinite(largest) and reductions.norm(operand, math.inf) < 1e100:
        raise InputError(f"{A!r} returned {largest} for a vector of finite numbers")
    return result


def squares_times(product: Callable[[Vector], Vector], v: Vector) -> Vector:
    """The squared entries of a map times v >= 0: right on average, and exact unless two entries of
    a row lie a multiple of 31 apart. It takes up to 31 products."""
    group = vector_of(v.layout.indices() % _PROBES, v.layout)
    signed = elementwise.copysign(elementwise.sqrt(v), noise(v.layout)).copy()
    total: Any = 0.0
    for k in range(max(1, min(_PROBES, len(v)))):
        total = (total + product(elementwise.where(group == float(k), signed, 0.0)) ** 2).copy()
    return total  # type: ignore[no-any-return]
