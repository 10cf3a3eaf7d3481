"""The graph of a traced function: its operations, without the numbers and vectors they work on.

Nodes are interned. Tracing the same function again therefore arrives at the same node, under which
its derivatives and their programs are found.
"""

import enum
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from opdsl.distribution.layouts import Layout
from opdsl.graph import expressions
from opdsl.graph import operations as op
from opdsl.graph.expressions import NUMBER, STORED, check_alike
from opdsl.graph.operations import DType, Elementwise
from opdsl.kernels.buffer import Buffer
from opdsl.kernels.fused import forms
from opdsl.kernels.fused.forms import BOOL, FLOAT64, Form, form_of

T = TypeVar("T")


class Kind(enum.Enum):
    """The nodes that are not elementwise operations: their arguments; then their detail."""

    INPUT = enum.auto()  # ; its number in the trace
    LITERAL = enum.auto()  # ; its value
    FILL = enum.auto()  # a number
    COPY = enum.auto()  # a vector, to get another layout or type; what tells it from other copies
    SLICE = enum.auto()  # a vector; a range
    UPDATE = enum.auto()  # a vector, new entries; their range
    ITEM = enum.auto()  # a vector; an index
    SCATTER = enum.auto()  # numbers; their indices, in a vector of zeros
    SUM = enum.auto()  # a vector
    MAX = enum.auto()  # a vector
    PRODUCT = enum.auto()  # a matrix, a vector; whether the matrix is transposed
    REPLICA = enum.auto()  # a split input, to have all of it on every rank
    MOVE = enum.auto()  # a stored vector; the range of it that is wanted on another layout

    __hash__ = object.__hash__  # Enum's own is written in Python


# The details of the inputs that are not data: x, which comes first, and the v of a Hessian product.
DIRECTION = (0,)
_VARIABLES = (1,), DIRECTION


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
# The square root that ends a 2-norm. Its slope at 0 is taken to be 0.
ROOT = Elementwise("root", op.SQRT.code, op.SQRT.cost, typing=_real, on_numbers=np.sqrt)


class Node:
    """A vector, or without a layout a number. `form` stands for it where types are worked out.

    Its operators are for writing derivatives, and may regroup factors.
    """

    __slots__ = ("arguments", "detail", "dtype", "form", "graph", "has_product", "kind", "layout")

    def __init__(
        self,
        graph: "Graph",
        kind: Kind | Elementwise,
        arguments: tuple["Node", ...],
        detail: Any,
        layout: Any,
        form: Form,
    ) -> None:
        self.graph, self.kind, self.arguments, self.detail = graph, kind, arguments, detail
        self.layout, self.form, self.dtype = layout, form, form.dtype
        self.has_product: bool = kind is Kind.PRODUCT or any(
            argument.has_product for argument in arguments if argument.layout
        )

    def is_literally(self, value: float) -> bool:
        number = self.arguments[0] if self.kind is Kind.FILL else self
        return number.kind is Kind.LITERAL and number.detail == value

    def __add__(self, other: "Node | float") -> "Node":
        if isinstance(other, Node) and other.kind is op.NEGATIVE:
            return self - other.arguments[0]
        return call(op.ADD, self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return call(op.SUBTRACT, self, other)

    def __rsub__(self, other: float) -> "Node":
        return call(op.SUBTRACT, other, self)

    def __mul__(self, other: "Node | float") -> "Node":
        left, right = self, other if isinstance(other, Node) else self.graph.literal(other)
        if left.layout and not right.layout:
            left, right = right, left
        for factor, rest in (left, right), (right, left):
            if not factor.layout and factor.is_literally(1):
                return rest
            if not factor.layout and factor.is_literally(-1):
                return -rest
        if not left.layout and right.kind is op.MULTIPLY and right.layout:
            first, second = right.arguments
            if not first.layout:
                return call(op.MULTIPLY, left * first, second)
        return call(op.MULTIPLY, left, right)

    def __truediv__(self, other: "Node | float") -> "Node":
        return call(op.DIVIDE, self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return call(op.DIVIDE, other, self)

    def __neg__(self) -> "Node":
        return self.arguments[0] if self.kind is op.NEGATIVE else call(op.NEGATIVE, self)

    __radd__, __rmul__ = __add__, __mul__


class Graph:
    """The nodes made so far, and what was worked out from them."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], Node] = {}
        self.numbers: dict[int, Node] = {}  # the inputs that are plain numbers
        self.replicas: dict[Node, tuple[Buffer, Buffer]] = {}  # the last original, and its copy
        self.results: dict[tuple[Any, ...], Any] = {}

    def node(
        self, kind: Kind, arguments: tuple[Node, ...], detail: Any, layout: Any, form: Form
    ) -> Node:
        key = kind, arguments, detail, layout, form
        return self.nodes.get(key) or self.nodes.setdefault(key, Node(self, *key))

    def literal(self, value: float) -> Node:
        form = number_form(BOOL) if isinstance(value, bool) else NUMBER
        key = Kind.LITERAL, repr(float(value)), form  # tells -0.0 from 0.0, and finds NaN
        made = Node(self, Kind.LITERAL, (), float(value), None, form)
        return self.nodes.setdefault(key, made)

    def once(self, function: Callable[..., T], *arguments: Any) -> T:
        key = function, *arguments
        if (result := self.results.get(key)) is None:
            result = self.results[key] = function(*arguments)
        return result


def number_form(dtype: DType) -> Form:
    return form_of(forms.TYPED_NUMBER, dtype)


def elementwise(operation: Elementwise, *arguments: Node) -> Node:
    nodes, key = arguments[0].graph.nodes, (operation, *arguments)
    return nodes.get(key) or nodes.setdefault(key, _simplest(operation, arguments))


def call(operation: Elementwise | np.ufunc, *arguments: Node | float) -> Node:
    """`elementwise`, for a ufunc too, and with plain numbers as literals."""
    graph = next(a.graph for a in arguments if isinstance(a, Node))
    return elementwise(
        operation if isinstance(operation, Elementwise) else op.BY_UFUNC[operation],
        *[a if isinstance(a, Node) else graph.literal(a) for a in arguments],
    )


def _simplest(operation: Elementwise, arguments: tuple[Node, ...]) -> Node:
    first = arguments[0]
    if operation is op.MULTIPLY and first is arguments[1] and first.dtype != BOOL:
        return elementwise(op.SQUARE, first)
    if operation is op.SQUARE and first.kind is ROOT:  # smooth at 0, though the norm is not
        return first.arguments[0]
    dtype = expressions.node(operation, tuple([a.form for a in arguments])).dtype
    if common_layout(arguments):
        arguments = _beside_product(arguments)
        layout = common_layout(arguments)
        return Node(first.graph, operation, arguments, None, layout, STORED[dtype])
    form = number_form(BOOL) if dtype == BOOL else NUMBER
    node = Node(first.graph, operation, arguments, None, None, form)
    if all(a.kind is Kind.LITERAL for a in arguments):
        value = on_numbers(node, *[a.detail for a in arguments])
        return first.graph.literal(bool(value) if dtype == BOOL else value)
    return node


def _beside_product(arguments: tuple[Node, ...]) -> tuple[Node, ...]:
    """Where a replicated product meets split data, as in `A @ x - b`, replicate the data.

    A split result would have to be gathered at every point for the product with A.T.
    """
    split = [a for a in arguments if a.layout and not a.layout.replicated]
    products = [a for a in arguments if a.layout and a.layout.replicated and a.has_product]
    if not products or any(a.kind is not Kind.INPUT or a.detail in _VARIABLES for a in split):
        return arguments
    graph, layout = products[0].graph, products[0].layout
    replicas = {a: graph.node(Kind.REPLICA, (a,), None, layout, a.form) for a in split}
    return tuple([replicas.get(argument, argument) for argument in arguments])


def on_numbers(node: Node, *values: float) -> float:
    """The value of an operation on numbers. As in a loop, it neither warns nor raises."""
    assert isinstance(node.kind, Elementwise)
    pairs = zip(node.arguments, values, strict=True)
    with np.errstate(all="ignore"):
        return float(node.kind.on_numbers(*[bool(v) if a.dtype == BOOL else v for a, v in pairs]))


def common_layout(nodes: Iterable[Node]) -> Layout | None:
    """The layout that the language gives an operation on these."""
    found: list[Layout] = [node.layout for node in nodes if node.layout]
    for layout in found[1:]:
        check_alike(found[0], layout)
    return next((layout for layout in found if not layout.replicated), found[0] if found else None)


def as_float(node: Node) -> Node:
    return elementwise(op.CASTS[FLOAT64], node) if node.dtype == BOOL else node


def placed(node: Node, layout: Layout, dtype: DType) -> Node:
    """A vector on this layout and of this type. A number fills it."""
    if not node.layout:
        return node.graph.node(Kind.FILL, (node,), None, layout, STORED[dtype])
    if node.layout is layout and node.dtype == dtype:
        return node
    check_alike(layout, node.layout)
    return node.graph.node(Kind.COPY, (node,), None, layout, STORED[dtype])


def zeros(graph: Graph, layout: Layout, dtype: DType) -> Node:
    return placed(graph.literal(0.0), layout, dtype)


def within(outer: range, inner: range) -> range:
    """The entries that `x[outer][inner]` has of x."""
    start, step = outer.start + outer.step * inner.start, outer.step * inner.step
    if len(inner) < 2:
        start, step = start if inner else 0, 1
    return range(start, start + step * len(inner), step)


def sliced(node: Node, chosen: range) -> Node:
    key = Kind.SLICE, node, chosen
    if found := node.graph.nodes.get(key):
        return found
    if chosen != range(node.layout.size):
        layout, _ = node.layout.sliced(chosen)
        node = Node(node.graph, Kind.SLICE, (node,), chosen, layout, node.form)
    return node.graph.nodes.setdefault(key, node)


def updated(node: Node, chosen: range, value: Node) -> Node:
    """The vector after `node[chosen] = value`."""
    value = placed(value, node.layout.sliced(chosen)[0], node.dtype)
    if chosen == range(node.layout.size):
        return value
    return node.graph.node(Kind.UPDATE, (node, value), chosen, node.layout, node.form)


def item(node: Node, index: int) -> Node:
    while node.kind is Kind.SLICE or node.kind is Kind.UPDATE:
        if node.kind is Kind.SLICE:
            node, index = node.arguments[0], node.detail[index]
        elif index in node.detail:
            node, index = node.arguments[1], node.detail.index(index)
        else:
            node = node.arguments[0]
    if node.kind is Kind.FILL and node.dtype == node.arguments[0].dtype:
        return node.arguments[0]
    form = number_form(BOOL) if node.dtype == BOOL else NUMBER
    return node.graph.node(Kind.ITEM, (node,), index, None, form)


def scattered(entries: dict[int, Node], layout: Layout) -> Node:
    numbers = tuple(entries.values())
    return numbers[0].graph.node(Kind.SCATTER, numbers, tuple(entries), layout, STORED[FLOAT64])


def reduced(kind: Kind, node: Node) -> Node:
    return node.graph.node(kind, (node,), None, None, NUMBER)


def product(matrix: Node, node: Node, transposed: bool) -> Node:
    """The detail of a matrix is its number in the trace, and the layouts of A @ x and A.T @ r."""
    layout, dtype = matrix.detail[1 + transposed], np.result_type(matrix.dtype, node.dtype)
    return node.graph.node(Kind.PRODUCT, (matrix, node), transposed, layout, STORED[dtype])


def in_order(last: Iterable[Node], needs: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """These nodes and all that they need, each after its needs. The same order on every rank."""
    ordered, seen = [], set()
    stack = [(node, False) for node in last][::-1]
    while stack:  # no recursion: a running sum may be thousands deep
        node, ready = stack.pop()
        if ready:
            ordered.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack += [(needed, False) for needed in needs(node)][::-1]
    return ordered
