"""What a program holds: a mutable name for an array's present value, or a view of one."""

from collections.abc import Callable
from typing import Any, ClassVar

from opdsl.distribution import index_maps, moves, spaces
from opdsl.distribution.index_maps import IndexMap, Shape
from opdsl.distribution.layouts import Layout
from opdsl.distribution.spaces import Space
from opdsl.graph import nodes
from opdsl.graph.nodes import Node, Sort, sort_of
from opdsl.kernels.buffer import Buffer

_MAX_CHILDREN = 256


class Handle:
    """`_home` is where the value of `_node` is to be had.

    A Buffer    It is stored, and the node only tells its sort.
    A trace     It is among that trace's pending work.
    A tuple     It was left uncomputed, and these are the values of the node's inputs.

    A view has a `_base` and a `_path` instead. It refers to the array, not to its storage, and so
    follows what is written to that. Compiled code reads the slots by position.
    """

    __slots__ = ("_home", "_node")
    _home: Any
    _node: Node
    _base: Any
    _path: Any = None
    is_read_only = False

    array_type: ClassVar[Any]
    view_type: ClassVar[Any]
    read_only_type: ClassVar[Any]


class Symbol(Handle):
    """A number that is traced, and so not known."""

    __slots__ = ()

    def _after(self, function: Callable[[Any], Any]) -> Any:
        """A conversion, or what ends a reduction."""
        raise NotImplementedError


class Path:
    """The way from an array to a view of it. A step is an index map, or the space of a new shape.

    `strides` are those that NumPy's view would have. If `is_local`, every rank has its entries of
    the view, evenly spaced. `window` is its only step, if that is an index map.
    """

    __slots__ = ("children", "is_local", "is_shifted", "sort", "steps", "strides", "window")

    def __init__(self, root: Sort, steps: tuple[IndexMap | Space, ...], strides: list[int]) -> None:
        self.steps, self.strides, self.is_local = steps, strides, True
        self.window: Any = steps[0] if len(steps) == 1 and type(steps[0]) is IndexMap else None
        self.children: dict[Any, Path] = {}  # by the key or the method that leads to them
        space = root.space
        for step in steps:
            if isinstance(step, Space):
                self.is_local &= moves.reshapes_in_place(space, step)
                space = step
            else:
                space, before = space.view(step), space
                self.is_local &= spaces.locate(before, step, space) is not None
        self.sort = (
            root.on(space)
            if len(space.shape) == 1 and not steps[1:]
            else sort_of(space, root.dtype)
        )
        self.is_shifted = self.window is not None and moves.slack(root.space, self.window) > 1

    def remember(self, name: Any, child: "Path") -> "Path":
        if len(self.children) >= _MAX_CHILDREN:
            self.children.clear()
        self.children[name] = child
        return child

    def viewed(self, root: Sort, where: IndexMap) -> "Path":
        steps, strides = self.steps, where.strides(self.strides)
        if steps and isinstance(last := steps[-1], IndexMap):
            steps, where = steps[:-1], last.then(where)
        shape = steps[-1].shape if steps else root.space.shape
        return Path(
            root, steps if where == index_maps.identity(shape) else (*steps, where), strides
        )

    def reshaped(self, root: Sort, shape: Shape) -> "Path | None":
        """None where NumPy would copy."""
        space = self.sort.space
        if where := index_maps.with_unit_axes(space.shape, shape):
            return self.viewed(root, where)
        strides = index_maps.reshaped_strides(space.shape, self.strides, shape)
        return None if strides is None else Path(root, (*self.steps, space.resized(shape)), strides)

    def read(self, node: Node) -> Node:
        table, key = node.graph.nodes, (node, self)
        if (found := table.get(key)) is None:
            for step in self.steps:
                node = (nodes.reshaped if isinstance(step, Space) else nodes.viewed)(node, step)  # type: ignore[arg-type]
            found = table[key] = nodes.placed(node, self.sort)
        return found  # type: ignore[no-any-return]


def path_of(x: Handle) -> Path:
    path: Path | None = x._path or x._node.sort.whole
    if path is None:
        sort = x._node.sort
        path = sort.whole = Path(sort, (), index_maps.row_major(sort.space.shape))
    return path


def base_of(x: Handle) -> Handle:
    return x._base if x._path else x


def view_along(x: Handle, path: Path) -> Any:
    """`path` starts at the base of x."""
    view = Handle.view_type()
    view._base, view._path = x._base if x._path else x, path
    return view


def view(x: Handle, where: IndexMap) -> Any:
    path = path_of(x)
    child = path.children.get(where) or path.remember(
        where, path.viewed(base_of(x)._node.sort, where)
    )
    return view_along(x, child)


def holding(buffer: Buffer, sort: Sort) -> Any:
    array = Handle.array_type()
    array._node, array._home = sort.node, buffer
    return array


def stored(buffer: Buffer, layout: Layout) -> Any:
    """A vector, of the kind that `od.vector` makes."""
    return holding(buffer, sort_of(spaces.line(layout), buffer.array.dtype, True))


def is_array(value: Any) -> bool:
    return isinstance(value, Handle.array_type)
