"""Nodes that do algebra, for writing derivatives. Its rewrites may change rounding, so they stay
here."""

from typing import Any

import numpy as np

from opdsl.distribution import index_maps, moves
from opdsl.distribution.index_maps import FIXED
from opdsl.distribution.spaces import Space
from opdsl.graph import nodes
from opdsl.graph import operations as op
from opdsl.graph.instructions import on_numbers
from opdsl.graph.nodes import FLOAT, Graph, Node, Routine, Step, Style, number_sort
from opdsl.graph.operations import ROOT, Elementwise
from opdsl.kernels.buffer import Buffer
from opdsl.kernels.fused import forms
from opdsl.kernels.fused.forms import BOOL, FLOAT64, DType

# The places of the inputs that are not data: x, and the one that differs between products with it.
CHANGING, POINT = 0, 1


def _real(kinds: list[Any]) -> tuple[DType, ...]:
    return (op.common_type([*kinds, float]),) * (len(kinds) + 1)


# A product in which a zero on the left wins over NaN and infinity on the right.
GATED = Elementwise(
    "gated",
    "select({0} == 0, {0}, {0} * {1})",
    2,
    typing=_real,
    on_numbers=lambda gate, value: np.where(gate == 0, gate, gate * value),
)


class Term(Node):
    """Its operators may regroup factors."""

    __slots__ = ("has_product",)

    def __init__(self, *fields: Any) -> None:
        super().__init__(*fields)
        self.has_product: bool = (
            self.kind is Step.CALL and self.detail[0].name == "product"
        ) or any(argument.has_product for argument in self.arguments if argument.space)

    def __add__(self, other: "Term | float") -> "Term":
        if isinstance(other, Term) and other.kind is op.NEGATIVE:
            return self - other.arguments[0]  # type: ignore[no-any-return]
        return call(op.ADD, self, other)

    def __sub__(self, other: "Term | float") -> "Term":
        return call(op.SUBTRACT, self, other)

    def __rsub__(self, other: float) -> "Term":
        return call(op.SUBTRACT, other, self)

    def __mul__(self, other: "Term | float") -> "Term":
        left, right = self, other if isinstance(other, Term) else self.graph.literal(other)
        if left.space and not right.space:
            left, right = right, left
        for factor, rest in (left, right), (right, left):
            if not factor.space and factor.is_literally(1):
                return rest
            if not factor.space and factor.is_literally(-1):
                return -rest
        if not left.space and right.kind is op.MULTIPLY and right.space:
            first, second = right.arguments
            if not first.space:
                return call(op.MULTIPLY, left * first, second)
        return call(op.MULTIPLY, left, right)

    def __truediv__(self, other: "Term | float") -> "Term":
        return call(op.DIVIDE, self, other)

    def __rtruediv__(self, other: float) -> "Term":
        return call(op.DIVIDE, other, self)

    def __neg__(self) -> "Term":
        return self.arguments[0] if self.kind is op.NEGATIVE else call(op.NEGATIVE, self)

    __radd__, __rmul__ = __add__, __mul__


class Algebra(Graph):
    node_type = Term

    def _joined(self, operation: Elementwise, arguments: tuple[Any, ...]) -> Any:
        first = arguments[0]
        if operation is op.MULTIPLY and first is arguments[1] and first.dtype != BOOL:
            return self.elementwise(op.SQUARE, first)
        if (
            operation in (op.SQUARE, op.POWERS[4])
            and first.kind is op.ABSOLUTE
            and first.arguments[0].dtype == first.dtype
        ):
            return self.elementwise(operation, *first.arguments)
        if operation is op.SQUARE and first.kind is ROOT:
            return first.arguments[0]
        if operation is op.SQUARE and first.kind is op.BY_UFUNC[np.hypot]:
            return call(op.ADD, *[call(op.SQUARE, as_float(a)) for a in first.arguments])
        node = super()._joined(operation, _beside_product(arguments))
        if not node.space and all(a.kind is Step.LITERAL for a in arguments):
            value = on_numbers(node, *[a.detail for a in arguments])
            return self.literal(bool(value) if node.dtype == BOOL else value)
        return node


def call(operation: Elementwise | np.ufunc, *arguments: Term | float) -> Term:
    """An operation or a ufunc, with plain numbers as literals."""
    graph = next(a.graph for a in arguments if isinstance(a, Term))
    return graph.elementwise(  # type: ignore[no-any-return]
        operation if isinstance(operation, Elementwise) else op.BY_UFUNC[operation],
        *[a if isinstance(a, Term) else graph.literal(a) for a in arguments],
    )


def as_float(node: Term) -> Term:
    return call(op.CASTS[FLOAT64], node) if node.dtype.kind in "bi" else node


def zeros(like: Term, dtype: DType | None = None) -> Term:
    return nodes.placed(like.graph.literal(0.0), like.sort.on(like.space, dtype))  # type: ignore[no-any-return]


def summed(node: Term) -> Term:
    return node.graph.node(Step.TOTAL, (node,), (forms.SUM, None), FLOAT)  # type: ignore[no-any-return]


def item(node: Term, index: tuple[int, ...]) -> Term:
    while node.kind is Step.VIEW:
        where = node.detail.then(index_maps.entry(index))
        node, index = node.arguments[0], tuple([start for start, _, _ in where.axes])
    if node.kind is Step.UPDATE:
        return _item_of_update(node, index)
    if (
        node.kind is Step.PLACE
        and not node.arguments[0].space
        and node.dtype == node.arguments[0].dtype
    ):
        return node.arguments[0]  # type: ignore[no-any-return]
    return node.graph.node(  # type: ignore[no-any-return]
        Step.ITEM, (node,), index, number_sort(BOOL) if node.dtype == BOOL else FLOAT
    )


def _item_of_update(node: Term, index: tuple[int, ...]) -> Term:
    while node.kind is Step.UPDATE:
        where = node.detail
        if all(i in where.along(k) for k, i in enumerate(index)):
            inner = [0] * len(where.shape)
            for k, (_, _, axis) in enumerate(where.axes):
                if axis != FIXED:
                    inner[axis] = where.along(k).index(index[k])
            return item(node.arguments[1], tuple(inner))
        node = node.arguments[0]
    return item(node, index)


def _beside_product(arguments: tuple[Term, ...]) -> tuple[Term, ...]:
    """Where a replicated product meets split data, as in `A @ x - b`, replicate the data.

    A split result would have to be gathered at every point for the product with A.T.
    """
    split = [a for a in arguments if a.space and not a.space.replicated]
    products = [a for a in arguments if a.space and a.space.replicated and a.has_product]
    if not products or any(
        a.kind is not Step.INPUT or a.detail in (CHANGING, POINT) for a in split
    ):
        return arguments
    space = products[0].space
    if any(a.space.shape != space.shape for a in split):
        return arguments
    return tuple([a.graph.once(_replica, a, space) if a in split else a for a in arguments])


def _replica(node: Term, space: Space) -> Any:
    routine = Routine("replica", _Replica(node.space, space), style=Style.STORAGE)
    return node.graph.node(Step.CALL, (node,), (routine, None), node.sort.on(space))


class _Replica:
    """Gathers an input, unless all ranks still have the storage that was gathered last time. That
    storage is held here, so a write moves its array elsewhere."""

    def __init__(self, own: Space, whole: Space) -> None:
        self._own, self._whole = own, whole
        self._last: Any = None, None

    def __call__(self, original: Buffer) -> Buffer:
        comm = self._own.comm
        if comm.size == 1:
            return original
        comm.allreduce(changes := np.array([int(self._last[0] is not original)]))
        if changes[0]:
            everything = index_maps.identity(self._own.shape)
            self._last = original, moves.moved(self._own, everything, self._whole, original)
        return self._last[1]  # type: ignore[no-any-return]
