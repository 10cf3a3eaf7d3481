"""Bringing an operand to the ranks that need it, in the statement that needs it.

A stencil exchanges its edges once. The first shifted slice fetches a halo wide enough for all the
others, and what the statement has made of such slices can be made again on any of their layouts.
Both are forgotten when the statement ends, since one rank alone may then write to `.local`.
"""

from typing import Any, NamedTuple

from opdsl.distribution import index_maps, moves, spaces
from opdsl.distribution.index_maps import IndexMap
from opdsl.distribution.spaces import Space
from opdsl.graph import nodes
from opdsl.graph.handles import Handle, is_array
from opdsl.graph.nodes import Routine, Style
from opdsl.graph.operations import Elementwise
from opdsl.graph.statements import movement
from opdsl.graph.traces import Trace


class _Recipe(NamedTuple):
    result: Handle  # held, so that its id stays its own
    operation: Elementwise
    operands: list[Any]


class _Halo(NamedTuple):
    base: Handle
    wider: Handle


def begin(trace: Any, operands: Any) -> bool:
    """Call once for each operation. Tells whether its operands are shifted slices, or made of
    them."""
    is_slice = any(isinstance(x, Handle) and x._path and x._path.is_shifted for x in operands)
    if (is_slice or trace.shifts) and not trace.is_same_statement():
        trace.shifts.clear()
        if not is_slice:
            trace.forget_shifts()
    return is_slice or any(type(trace.shifts.get(id(x))) is _Recipe for x in operands)


def remember(trace: Any, result: Handle, operation: Elementwise, operands: list[Any]) -> None:
    trace.shifts[id(result)] = _Recipe(result, operation, operands)


def resolved(trace: Trace, x: Handle) -> Any:
    """An array, or a view that every rank can read where it lies."""
    if not x._path or x._path.is_local or trace.moves_lazily:
        return x
    array = x._base
    for step in x._path.steps:
        array = stepped(trace, array, step)
    return trace.array(nodes.placed(trace.enter(array), x._path.sort))


def stepped(trace: Trace, x: Handle, step: IndexMap | Space) -> Any:
    """The value of a view of one step, of an array that is none."""
    sort = x._node.sort
    if isinstance(step, Space):
        if trace.moves_lazily or moves.reshapes_in_place(sort.space, step):
            return trace.array(nodes.reshaped(trace.enter(x), step))
        routine = Routine("reshape", moves.reshaped, (sort.space, step), Style.STORAGE)
        return trace.call(routine, sort.on(step), x)
    space = sort.space.view(step)
    if trace.moves_lazily or spaces.locate(sort.space, step, space):
        return trace.array(nodes.viewed(trace.enter(x), step))
    return trace.call(movement(sort.space, step, space), sort.on(space), x)


def at_hand(trace: Any, x: Handle, loop: Space) -> Any:
    """The operand, such that a loop over this space needs no message for it."""
    if trace.moves_lazily or loop.comm.size == 1:
        return x
    space, path = x._node.space, x._path
    if (not path or path.is_local) and spaces.is_at_hand(space, loop):
        return x
    wanted = loop.for_operand(space.shape)
    sort, recipe = x._node.sort.on(wanted), trace.shifts.get(id(x))
    if type(recipe) is _Recipe and _is_served(trace, recipe, wanted, set()):
        operands = [at_hand(trace, a, wanted) if is_array(a) else a for a in recipe.operands]
        node = trace.graph.elementwise(recipe.operation, *map(trace.enter, operands))
        return trace.array(nodes.placed(node, sort))
    if wider := _halo_for(x, wanted):
        halo = trace.shifts.get(~id(x._base))
        if halo is None or not spaces.locate(halo.wider._node.space, path.window, wanted):
            halo = trace.shifts[~id(x._base)] = _Halo(x._base, _moved(trace, x._base, wider))
        node = nodes.viewed(trace.enter(halo.wider), path.window)
        return trace.array(nodes.placed(node, sort))
    if path and path.window:
        return trace.call(movement(x._base._node.space, path.window, wanted), sort, x._base)
    x = resolved(trace, x)
    return x if spaces.is_at_hand(space, loop) else _moved(trace, x, wanted)


def _moved(trace: Trace, x: Handle, new: Space) -> Any:
    space = x._node.space
    return trace.call(
        movement(space, index_maps.identity(space.shape), new), x._node.sort.on(new), x
    )


def _halo_for(x: Handle, wanted: Space) -> Space | None:
    if not (x._path and x._path.is_shifted):
        return None
    return moves.halo_for(x._base._node.space, x._path.window, wanted)


def _is_served(trace: Any, recipe: _Recipe, space: Space, lacking: set[int]) -> bool:
    """Whether at most one new halo serves all its operands."""
    for x in filter(is_array, recipe.operands):
        wanted, inner = space.for_operand(x._node.space.shape), trace.shifts.get(id(x))
        if spaces.is_at_hand(x._node.space, space):
            continue
        if type(inner) is _Recipe:
            if not _is_served(trace, inner, wanted, lacking):
                return False
        elif not _halo_for(x, wanted):
            return False
        elif ~id(x._base) not in trace.shifts:
            lacking.add(id(x._base))
    return len(lacking) < 2
