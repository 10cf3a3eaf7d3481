"""Convex constraints that are sums over the nodes of a tree."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.derivatives import differentiate
from opdsl.internal import InputError, OperandError
from opdsl.kernels.buffer import Array
from opdsl.kernels.products.sparse import offsets_of
from opdsl.problems.presolve.share import LocalProgram, UsersShare
from opdsl.solvers.interfaces.constrained import index_noise
from opdsl.solvers.interfaces.options import FUNCTION
from opdsl.structured.tree_layout import TreeLayout
from opdsl.structured.tree_matrix import NestedMatrix

AnyShare = TypeVar("AnyShare", bound=LocalProgram)

_PROBES = 0.01, 0.2, 0.45, 0.7, 0.99  # shares of the way between the bounds
_REACH = 10.0  # of the probes, where there is no bound
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class NodeSum:
    """The constraint that w_j f(x_j), summed over all nodes and entries, is at most `upper`.

    f is convex, works entry by entry, and is written in the language. Each `Node` gives its w in
    `weights`. f never sees an entry whose weight is zero, or a value outside that entry's bounds.
    """

    f: Callable[[Vector], Any]
    upper: float
    name: str | None = None

    def __post_init__(self) -> None:
        FUNCTION.check("the f of a NodeSum", self.f)
        if not (isinstance(self.upper, numbers.Real) and math.isfinite(self.upper)):
            raise InputError(f"the upper of a NodeSum must be a finite number, not {self.upper!r}")


def checked_sums(sums: Any) -> list[NodeSum]:
    if not isinstance(sums, list | tuple) or not all(isinstance(s, NodeSum) for s in sums):
        raise OperandError(f"sums must be a list of problems.NodeSum, not {sums!r}")
    return list(sums)


class Sums:
    """A rank's share of the sums. They are the root's last rows in `share`, where they are empty.
    Making it checks them, and is collective."""

    def __init__(self, linear: UsersShare, sums: Sequence[NodeSum], weights: Sequence[Array]):
        self.linear, (m, n) = linear, linear.shape
        self.terms = [_Terms(s, k, linear, weights[k]) for k, s in enumerate(sums)]
        self.upper = np.array([s.upper for s in sums], float)
        self.share = replace(
            with_root_rows(linear, self.upper),
            shape=(m + len(sums), n),
            row_places=np.concatenate([linear.row_places, m + np.arange(len(sums))]),
        )
        self.columns = np.concatenate([terms.columns for terms in self.terms])
        self.rows = np.repeat(np.arange(len(sums)), [len(terms.w) for terms in self.terms])

    def at(self, entries: Array) -> "SumsAt":
        """`entries` are x[self.columns]."""
        return SumsAt(self, entries)

    def tangent(self, at: "SumsAt") -> UsersShare:
        """The program with each sum replaced by its tangent, which admits no fewer points."""
        share, count = self.share, len(self.terms)
        J = root_rows(share.rows, share.columns, count, self.rows, self.columns, at.slopes)
        row_upper = share.row_upper.copy()
        row_upper[-count:] -= at.intercepts
        A = NestedMatrix(share.A.held + J.held, share.rows, share.columns)
        return replace(share, A=A, row_upper=row_upper)


class SumsAt:
    """The sums at a point. Derivatives have an entry for each of `Sums.columns`. Collective."""

    def __init__(self, sums: Sums, entries: Array) -> None:
        parts = np.split(entries, np.cumsum([len(terms.w) for terms in sums.terms])[:-1])
        self._points = [(t, t.point(part)) for t, part in zip(sums.terms, parts, strict=True)]

    @cached_property
    def values(self) -> Array:
        return np.array([float(od.dot(t.weights, t.f(x))) for t, x in self._points])

    @cached_property
    def slopes(self) -> Array:
        return np.concatenate([t.spread.local(slope).copy() for t, _, slope in self._slopes])

    @cached_property
    def curvatures(self) -> Array:
        return np.concatenate([t.spread.local(t.curvatures(x)).copy() for t, x in self._points])

    @property
    def intercepts(self) -> Array:
        return self.values - [float(od.dot(slope, x)) for _, x, slope in self._slopes]

    @cached_property
    def _slopes(self) -> list[tuple["_Terms", Vector, Vector]]:
        return [(t, x, t.slopes(x)) for t, x in self._points]


class _Terms:
    """One sum, on vectors of just the entries that have a weight."""

    def __init__(self, given: NodeSum, k: int, share: LocalProgram, weights: Array) -> None:
        self.f, self.name = given.f, f"the sum {given.name!r}" if given.name else f"sums[{k}]"
        self.columns, self.spread = np.flatnonzero(weights), share.columns.chosen(weights != 0)
        self.w = weights[self.columns]
        self.weights = self.spread.vector(self.w)
        self._lower, self._upper = share.lower[self.columns], share.upper[self.columns]
        if not len(self.weights):
            raise InputError(f"{self.name} has no terms: no node gives it a weight")
        self._probe()

    def point(self, entries: Array) -> Vector:
        return self.spread.vector(entries.clip(self._lower, self._upper))

    def slopes(self, x: Vector) -> Vector:
        return self.weights * differentiate(self._total, x).gradient

    def curvatures(self, x: Vector) -> Vector:
        derivatives = differentiate(self._total, x)
        second = derivatives.hessian_product(od.ones_like(x))
        noise = _ROUNDING * (1 + abs(derivatives.gradient))
        self._refuse(second < -noise, x, "f has a negative second derivative")
        self._refuse((self.weights < 0) & (second > noise), x, "a weight is negative and f curves")
        return od.where(od.isfinite(second), od.maximum(self.weights * second, 0.0), 0.0)  # type: ignore[no-any-return]

    def _total(self, x: Vector) -> Any:
        return od.sum(self.f(x))

    def _probe(self) -> None:
        low = np.where(np.isinf(self._lower), np.minimum(self._upper, 0) - _REACH, self._lower)
        high = np.where(np.isinf(self._upper), np.maximum(low, 0) + _REACH, self._upper)
        points = [self.point(low + share * (high - low)) for share in _PROBES]
        self._check_elementwise(points[len(points) // 2])
        for x in points:
            self.curvatures(x)
        slopes = [*map(self.slopes, points)]
        for x, before, after in zip(points[1:], slopes, slopes[1:], strict=False):
            falls = after < before - _ROUNDING * (abs(before) + abs(self.weights))
            self._refuse(falls, x, "the slope of a term has fallen")

    def _check_elementwise(self, x: Vector) -> None:
        image = self.f(x)
        if isinstance(image, Vector) and len(image) == len(x):
            # Only then does weighting the terms just weight the slopes.
            marks = 2 + index_noise(x)
            marked = differentiate(lambda v: od.dot(marks, self.f(v)), x).gradient
            plain = marks * differentiate(self._total, x).gradient
            if not od.any(abs(marked - plain) > 1e-6 * (1 + abs(plain))):
                return
        raise OperandError(f"the f of {self.name} must work entry by entry, as lambda x: x**2 does")

    def _refuse(self, where: Vector, x: Vector, reason: str) -> None:
        if od.any(where):
            at = od.min(od.where(where, x, math.inf))
            raise InputError(f"{self.name} is not convex: {reason} at {at:.6g}")


class WithSumRows:
    """A + J, where J has only the rows of the sums, and A little else in them."""

    def __init__(self, A: NestedMatrix, J: NestedMatrix) -> None:
        self.A, self.J = A, J

    def __matmul__(self, x: Vector) -> Vector:
        return self.A @ x + self.J @ x

    @property
    def T(self) -> "WithSumRows":
        return WithSumRows(self.A.T, self.J.T)

    def column_sums(self, y: Array) -> Array:
        return self.A.column_sums(y) + self.J.column_sums(y)


def inside(x: Array, lower: Array, upper: Array, margin: Array | float = 0.01) -> Array:
    margin = np.minimum(margin, (upper - lower) / 2)
    return x.clip(lower + margin, upper - margin)


def root_rows(
    rows: TreeLayout, columns: TreeLayout, count: int, i: Array, j: Array, values: Array
) -> NestedMatrix:
    """A matrix with entries only in the root's last `count` rows, which i numbers from 0."""
    import scipy.sparse

    starts = np.zeros(rows.count + 1, np.int64)
    starts[-count - 1 :] = offsets_of(np.bincount(i, minlength=count))
    held = scipy.sparse.csr_array((values, j, starts), shape=(rows.count, columns.count))
    return NestedMatrix(held, rows, columns)


def with_root_rows(share: AnyShare, upper: Array) -> AnyShare:
    """With further rows that are empty. Every rank holds the root, and holds it last."""
    sizes, held = share.rows.sizes.copy(), share.A.held
    sizes[-1] += len(upper)
    rows, starts = (
        TreeLayout(share.rows.nesting, sizes),
        np.pad(held.indptr, (0, len(upper)), "edge"),
    )
    held = type(held)((held.data, held.indices, starts), shape=(rows.count, held.shape[1]))
    return replace(
        share,
        A=NestedMatrix(held, rows, share.columns),
        row_lower=np.concatenate([share.row_lower, np.full(len(upper), -np.inf)]),
        row_upper=np.concatenate([share.row_upper, upper]),
    )
