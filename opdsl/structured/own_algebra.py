"""A matrix with leaves that have no entries, but products and a factorisation of their own
(Gondzio and Grothey, 4.3). Every rank does all of the work, on whole arrays."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError, OperandError, ShapeError
from opdsl.structured.entries import assembled
from opdsl.structured.outline import Leaf, Outline, Part

Solve = Callable[[Array], Array]

_MISMATCH = 1e-6  # of the terms, which rounding does not explain


def has_own_algebra(matrix: Any) -> bool:
    return isinstance(matrix, Part) and any(map(_is_own, Outline.of(matrix).leaves))


def _is_own(leaf: Leaf) -> bool:
    return hasattr(leaf.block, "multiply") and type(leaf.block).entries is Part.entries


class OwnMatrix:
    def __init__(self, A: Part) -> None:
        outline, self.shape = Outline.of(A), A.shape
        self._leaves = [*filter(_is_own, outline.leaves)]
        others = [leaf for leaf in outline.leaves if not _is_own(leaf)]
        self._entries = assembled(replace(outline, leaves=others))
        for block in {id(leaf.block): leaf.block for leaf in self._leaves}.values():
            _check_products(block)

    def times(self, x: Array) -> Array:
        return self._sum(self._entries @ x, x, transposed=False)

    def transposed_times(self, y: Array) -> Array:
        return self._sum(self._entries.T @ y, y, transposed=True)

    def _sum(self, total: Array, v: Array, transposed: bool) -> Array:
        for leaf in self._leaves:
            target, source = leaf.spans[::-1] if transposed else leaf.spans
            total[target] += _product(leaf.block, v[source], transposed != leaf.is_flipped)
        return total


class OwnSystem:
    """[[-diag(theta_x), A'], [A, diag(theta_y)]]. The leaves factorise their parts, and all other
    unknowns form a dense Schur complement."""

    def __init__(self, A: OwnMatrix) -> None:
        import scipy.sparse

        (m, n), self._leaves = A.shape, A._leaves
        self._n, everyone = n, np.arange(n + m)
        spans = (leaf.spans for leaf in self._leaves)
        self._own = [np.concatenate([everyone[j], everyone[n:][i]]) for i, j in spans]
        K = scipy.sparse.block_array([[None, A._entries.T], [A._entries, None]], format="csr")
        inner = np.concatenate(self._own)
        if len(np.unique(inner)) < len(inner) or K[inner][:, inner].count_nonzero():
            raise InputError(
                f"{self._leaves[0].block!r} factorises itself, so its rows and columns may meet "
                "those of such a block in no other part of A. The method opal takes any products"
            )
        self._border = np.setdiff1d(everyone, inner)
        self._corner = K[self._border][:, self._border].toarray()
        self._links = [K[own][:, self._border].tocsc() for own in self._own]
        self._solves: list[Solve] = []
        self._is_checked = False

    def factorise(self, theta_x: Array, theta_y: Array) -> None:
        import scipy.linalg

        if not self._is_checked:
            for leaf in {id(leaf.block): leaf for leaf in self._leaves}.values():
                _check_solve(leaf.block)
            self._is_checked = True
        self._solves = [
            _factorised(leaf, theta_x[leaf.spans[1]], theta_y[leaf.spans[0]])
            for leaf in self._leaves
        ]
        schur = self._corner + np.diag(np.concatenate([-theta_x, theta_y])[self._border])
        for solve, links in zip(self._solves, self._links, strict=True):
            for k in np.flatnonzero(np.diff(links.indptr)):
                schur[:, k] -= links.T @ solve(links[:, [k]].toarray()[:, 0])
        self._schur = scipy.linalg.lu_factor(schur, check_finite=False) if len(schur) else None

    def solve(self, bx: Array, by: Array) -> tuple[Array, Array]:
        import scipy.linalg

        b = np.concatenate([bx, by])
        parts = [*zip(self._own, self._solves, self._links, strict=True)]
        if self._schur is not None:
            right = b[self._border] - sum(links.T @ solve(b[own]) for own, solve, links in parts)
            b[self._border] = scipy.linalg.lu_solve(self._schur, right, check_finite=False)
        for own, solve, links in parts:
            b[own] = solve(b[own] - links @ b[self._border])
        return b[: self._n], b[self._n :]


def _factorised(leaf: Leaf, theta_x: Array, theta_y: Array) -> Solve:
    """The system of a transpose is that of the block, with the halves exchanged and negated."""
    block, n = leaf.block, len(theta_x)
    thetas = (theta_y, theta_x) if leaf.is_flipped else (theta_x, theta_y)
    own = _method(block, "factorise")(*map(np.copy, thetas))
    if not callable(own):
        raise OperandError(f"factorise of {block!r} must return a function solve(bx, by)")

    def solve(b: Array) -> Array:
        halves = own(-b[n:], b[:n].copy()) if leaf.is_flipped else own(b[:n].copy(), b[n:].copy())
        if not isinstance(halves, tuple | list) or len(halves) != 2:
            raise OperandError(f"the solve of {block!r} must return x and y")
        x, y = (_checked(v, len(t), block, "solve") for v, t in zip(halves, thetas, strict=True))
        return np.concatenate([-y, x] if leaf.is_flipped else [x, y])

    return solve


def _product(block: Part, v: Array, transposed: bool) -> Array:
    name = "multiply_transposed" if transposed else "multiply"
    return _checked(_method(block, name)(v.copy()), block.shape[transposed], block, name)


def _method(block: Part, name: str) -> Any:
    if not hasattr(block, name):
        raise OperandError(f"{block!r} has no entries, so this needs its method {name}")
    return getattr(block, name)


def _checked(result: Any, size: int, block: Part, name: str) -> Array:
    if (result := np.asarray(result, float)).shape != (size,):
        raise ShapeError(f"{name} of {block!r} gave the shape {result.shape}, not ({size},)")
    return result


def _probes(block: Part) -> list[Array]:
    return [np.sin(np.arange(1, size + 1) ** 2.0 + size) for size in block.shape[::-1]]


def _check_products(block: Part) -> None:
    x, y = _probes(block)
    one, other = y * _product(block, x, False), x * _product(block, y, True)
    if not abs(one.sum() - other.sum()) <= _MISMATCH * np.linalg.norm(np.r_[one, other]):
        raise InputError(
            f"the products of {block!r} do not agree: y @ multiply(x) is {one.sum():.9g} but "
            f"x @ multiply_transposed(y) is {other.sum():.9g}"
        )


def _check_solve(block: Part) -> None:
    x, y = _probes(block)
    size = float(np.linalg.norm(_product(block, x, False)) / np.linalg.norm(x)) or 1.0
    theta_x, theta_y = size * (2 + x), size * (2 + y)
    b = _product(block, y, True) - theta_x * x, _product(block, x, False) + theta_y * y
    found = _factorised(Leaf(block, 0, 0, False), theta_x, theta_y)(np.concatenate(b))
    if not (error := abs(found - np.concatenate([x, y])).max()) <= 100 * _MISMATCH:
        raise InputError(
            f"the solve of {block!r} misses by {error:.3g}: it must give the x and y with "
            "A'y - theta_x * x = bx and A x + theta_y * y = by"
        )
