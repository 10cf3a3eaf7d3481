"""The graph of a computation: its operations, without the numbers and arrays that they work on.

Nodes are interned. Running the same code again therefore arrives at the same nodes, under which its
programs are found. Plain code, `fuse()`, derivatives and `od.jit` all build this graph.
"""

import enum
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from opdsl.distribution import index_maps, moves, spaces
from opdsl.distribution.index_maps import IndexMap, Shape
from opdsl.distribution.spaces import Space
from opdsl.graph.operations import Elementwise
from opdsl.kernels.errors import ShapeError
from opdsl.kernels.fused.forms import BOOL, COMPLEX, FLOAT64, INT64, DType, Operation

T = TypeVar("T")


class Step(enum.Enum):
    """The nodes that are not elementwise operations: their arguments; then their detail."""

    INPUT = enum.auto()  # ; its place among the values of a trace
    LITERAL = enum.auto()  # ; its value
    PLACE = enum.auto()  # an array or a number, to be broadcast, cast and put on a space; a tag
    VIEW = enum.auto()  # an array; an index map
    UPDATE = enum.auto()  # an array, new entries; their index map
    RESHAPE = enum.auto()  # an array
    TAKE = enum.auto()  # a vector that each rank has whole, indices
    REDUCE = enum.auto()  # an array; how it is joined, and the map from its indices to the result's
    TOTAL = enum.auto()  # an array; how all of it is joined into a float, and a tag
    ITEM = enum.auto()  # an array; an index
    CALL = enum.auto()  # operands; a routine, and a tag

    __hash__ = object.__hash__  # Enum's own is written in Python


class Sort:
    """What is known of a value without computing it. A number has no space.

    A weak number is Python's, and adapts its type to its partner's. A legacy array descends only
    from vectors as the first release made them, and keeps two of their habits.
    """

    __slots__ = ("dtype", "inputs", "is_legacy", "is_weak", "node", "space", "whole")

    def __init__(self, space: Any, dtype: DType, is_legacy: bool, is_weak: bool = False) -> None:
        self.space, self.dtype, self.is_legacy, self.is_weak = space, dtype, is_legacy, is_weak
        self.inputs: list[Node] = []  # of plain code, by their place
        self.node = Node(None, Step.INPUT, (), None, self)  # what a stored array has for one
        self.whole: Any = None  # the path from which its views start

    @property
    def kind(self) -> Any:
        """For NumPy's rules of promotion."""
        return _PYTHON_TYPES[self.dtype] if self.is_weak else self.dtype

    def on(self, space: Space, dtype: DType | None = None) -> "Sort":
        return sort_of(space, self.dtype if dtype is None else dtype, self.is_legacy)


class Node:
    __slots__ = ("arguments", "detail", "dtype", "graph", "kind", "sort", "space")

    def __init__(
        self, graph: Any, kind: Any, arguments: tuple[Any, ...], detail: Any, sort: Sort
    ) -> None:
        self.graph, self.kind, self.arguments, self.detail = graph, kind, arguments, detail
        self.sort, self.space, self.dtype = sort, sort.space, sort.dtype

    def is_literally(self, value: float) -> bool:
        number = self.arguments[0] if self.kind is Step.PLACE else self
        return number.kind is Step.LITERAL and number.detail == value


class Style(enum.Enum):
    """How a routine is called, after its leading arguments."""

    FILLS = enum.auto()  # (*operands, out)
    CHANGES = enum.auto()  # (*other operands, out), where out has the entries of the first
    STORAGE = enum.auto()  # (*buffers), giving a buffer
    GIVES = enum.auto()  # (*operands), giving a number


class Routine(NamedTuple):
    """Work that is no fused loop. An array comes as this rank's part, contiguous unless `strided`.

    One that `waits` is a built-in function that sends nothing and cannot fail, so plain code may
    put it off. `adjoint(position, slope, result, *operands)` is written in the language.
    """

    name: str
    function: Callable[..., Any]
    leading: tuple[Any, ...] = ()
    style: Style = Style.FILLS
    strided: bool = False
    waits: bool = False
    adjoint: Any = None
    buffers: tuple[int, ...] = ()  # the operands that come as buffers, whatever the style
    allreduces: int = 0  # that it stands for, and does not count itself
    gathers: int = 0


class Graph:
    """The nodes made so far, and what was worked out from them."""

    node_type: type[Node] = Node

    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], Any] = {}
        self.results: dict[tuple[Any, ...], Any] = {}

    def node(self, kind: Any, arguments: tuple[Any, ...], detail: Any, sort: Sort) -> Any:
        key = kind, arguments, detail, sort
        return self.nodes.get(key) or self.nodes.setdefault(key, self.node_type(self, *key))

    def input(self, place: Any, sort: Sort) -> Any:
        return self.node(Step.INPUT, (), place, sort)

    def literal(self, value: Any, sort: Sort | None = None) -> Any:
        sort = sort or (number_sort(BOOL) if isinstance(value, bool) else FLOAT)
        value = float(value) if sort.dtype.kind in "fb" else value
        key = Step.LITERAL, repr(value), sort  # tells -0.0 from 0.0, and finds NaN
        return self.nodes.get(key) or self.nodes.setdefault(
            key, self.node_type(self, Step.LITERAL, (), value, sort)
        )

    def elementwise(self, operation: Elementwise, *arguments: Any) -> Any:
        key = operation, *arguments
        return self.nodes.get(key) or self.nodes.setdefault(key, self._joined(operation, arguments))

    def once(self, function: Callable[..., T], *arguments: Any) -> T:
        key = function, *arguments
        if (result := self.results.get(key)) is None:
            result = self.results[key] = function(*arguments)
        return result

    def _joined(self, operation: Elementwise, arguments: tuple[Any, ...]) -> Any:
        code, dtypes, sort = signature(operation, [argument.sort for argument in arguments])
        return self.node(operation, arguments, (code, dtypes), sort)


_PYTHON_TYPES = {FLOAT64: float, INT64: int, COMPLEX: complex}
_number_sorts: dict[tuple[DType, bool], Sort] = {}


def sort_of(space: Space, dtype: DType, is_legacy: bool = False) -> Sort:
    key = dtype, is_legacy
    if (sort := space.sorts.get(key)) is None:
        if is_legacy and (len(space.shape) != 1 or dtype.kind not in "fb"):
            sort = space.sorts[key] = sort_of(space, dtype)
        else:
            sort = space.sorts.setdefault(key, Sort(space, dtype, is_legacy))
    return sort


def number_sort(dtype: DType, is_weak: bool = False) -> Sort:
    key = dtype, is_weak and dtype in _PYTHON_TYPES
    return _number_sorts.get(key) or _number_sorts.setdefault(key, Sort(None, dtype, False, key[1]))


FLOAT, INTEGER = number_sort(FLOAT64, True), number_sort(INT64, True)
OPAQUE = Sort(None, np.dtype(object), False)  # a matrix, or whatever else a routine takes


def signature(
    operation: Elementwise, sorts: list[Sort]
) -> tuple[Operation | None, tuple[DType, ...], Sort]:
    """The code of an operation on these, the types to which it casts them, and its result."""
    arrays = [sort for sort in sorts if sort.space]
    space = spaces.common([sort.space for sort in arrays]) if arrays else None
    is_legacy = all(sort.is_legacy for sort in arrays)
    code, dtypes = operation.typed([sort.kind for sort in sorts], is_legacy)
    if space is None:
        return code, dtypes[:-1], number_sort(dtypes[-1]) if dtypes[-1] == BOOL else FLOAT
    return code, dtypes[:-1], sort_of(space, dtypes[-1], is_legacy)


def check_fits(shape: Shape, target: Shape) -> None:
    """Whether an array can be broadcast to a shape."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    if len(shape) > len(target) or any(n not in (1, wanted) for n, wanted in pairs):
        if len(shape) == len(target) == 1:
            raise spaces.mismatch(shape, target)
        raise ShapeError(f"an array of shape {shape} cannot be broadcast to shape {target}")


def placed(node: Any, sort: Sort) -> Any:
    if node.sort is sort:
        return node
    if node.space:
        check_fits(node.space.shape, sort.space.shape)
        spaces.check_communicators(sort.space, node.space)
    return node.graph.node(Step.PLACE, (node,), None, sort)


def viewed(node: Any, where: IndexMap) -> Any:
    key = Step.VIEW, node, where
    if (found := node.graph.nodes.get(key)) is None:
        found = node
        if where != index_maps.identity(node.space.shape):
            found = node.graph.node(Step.VIEW, (node,), where, node.sort.on(node.space.view(where)))
        node.graph.nodes[key] = found
    return found


def updated(node: Any, where: IndexMap, value: Any) -> Any:
    """The array after `node[where] = value`."""
    value = placed(value, node.sort.on(node.space.view(where)))
    if where == index_maps.identity(node.space.shape):
        return value
    if 0 in where.shape:
        return node
    return node.graph.node(Step.UPDATE, (node, value), where, node.sort)


def reshaped(node: Any, space: Space) -> Any:
    if node.kind is Step.RESHAPE and moves.reshapes_in_place(node.arguments[0].space, space):
        return node.graph.node(Step.RESHAPE, node.arguments, None, node.sort.on(space))
    return node.graph.node(Step.RESHAPE, (node,), None, node.sort.on(space))


def copied(nodes: Iterable[Node], graph: Graph, given: dict[Node, Any]) -> list[Any]:
    """The same computation in a graph, with other nodes in place of those `given`."""
    made, last = dict(given), list(nodes)
    for node in in_order(last, lambda node: () if node in given else node.arguments):
        if node.kind is Step.LITERAL:
            made[node] = graph.literal(node.detail, node.sort)
        elif node.kind is Step.INPUT:
            made.setdefault(node, node)
        elif node not in given:
            arguments = tuple([made[argument] for argument in node.arguments])
            made[node] = graph.node(node.kind, arguments, node.detail, node.sort)
    return [made[node] for node in last]


def inputs_of(node: Node) -> list[Node]:
    return [n for n in in_order([node], lambda node: node.arguments) if n.kind is Step.INPUT]


def in_order(last: Iterable[T], needs: Callable[[T], Iterable[T]]) -> list[T]:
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
