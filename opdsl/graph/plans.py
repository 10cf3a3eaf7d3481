"""The program that finishes the pending work of plain code, found by what the program still holds.

What is held is stored, unless its variable will not be read again. Nor, in `fuse()` and in our
solvers, is what is cheap and made of arrays that are held too, as `s = y - x` is. Such a value
stays an expression, so a wrong guess costs only time.
"""

import collections
import functools
import math
from collections.abc import Callable
from sys import getrefcount
from typing import Any

import numpy as np

from opdsl.graph import patterns
from opdsl.graph.handles import Handle
from opdsl.graph.instructions import Emitter
from opdsl.graph.nodes import Node, Step, copied, in_order
from opdsl.graph.operations import Elementwise
from opdsl.graph.schedule import Schedule
from opdsl.kernels.fused import loops
from opdsl.kernels.runtime.machine import Assembler, Derived, item
from opdsl.mpi import call_sites

Program = Callable[[list[Any], list[Any]], Any]  # of a trace's values, and its held handles

LATER = "later"  # the tag of a total that `fuse()` merges
_CHEAP = 8  # additions
_FREE = (Step.VIEW, Step.PLACE)
# A line of a program that keeps meeting new shapes may compile so many lines of loops. Then a shape
# runs an operation at a time, from kernels that exist, until it has been met often enough.
_BUDGET, _HOT = 800, 32
_spent: collections.Counter[Any] = collections.Counter()
_promotions: collections.Counter[Any] = collections.Counter()


_programs: dict[tuple[Any, ...], Program] = {}  # by what they store, which many keys lead to
PROGRAMS: dict[tuple[Any, ...], Program] = {}
_patterns: dict[Any, tuple[list[Node], Callable[..., Program]]] = {}  # see `patterns`


def program_for(values: list[Any], key: tuple[Any, ...], is_lazy: bool) -> Program:
    """The key is that of `shortcuts.runner`. Marks are the nodes that must be computed, and loose
    ones are held only by an argument of the call that asks."""
    marks, loose, bits, *held = key
    spent = functools.partial(_spent_inputs, set(held), bits)
    loose = [*loose, *(node for node in _unread(set(held) - set(marks)) if spent(node) < 2)]
    bits = bits if is_lazy or call_sites.caller() != call_sites.user_line() else -1
    pairs = _equal_numbers([*held, *marks], values)
    if not pairs:
        program = _shared(held, list(marks), list(loose), bits)
    else:
        same = dict(pairs)
        alike = _shared(_with(held, same), _with([*marks], same), _with([*loose], same), bits)
        places = [(a.detail, b.detail) for a, b in pairs]
        general = functools.cache(lambda: _shared(held, list(marks), list(loose), bits))

        def program(values: list[Any], handles: list[Any]) -> Any:
            for a, b in places:
                if values[a] != values[b] or not values[a]:
                    return general()(values, handles)
            return alike(values, handles)

    PROGRAMS[key] = program
    return program


def forget() -> None:
    _programs.clear()
    _patterns.clear()
    PROGRAMS.clear()


def _shared(held: list[Node], marks: list[Node], loose: list[Node], bits: int) -> Program:
    kept, totals = _to_store(held, set(marks), set(loose), bits), [n for n in marks if not n.space]
    key = tuple(held), tuple(kept), tuple(totals)
    return _programs.get(key) or _programs.setdefault(key, _program(held, kept, totals))


def _program(held: list[Node], kept: list[Node], totals: list[Node]) -> Program:
    every = in_order([*held, *totals], lambda node: node.arguments)
    if (pattern := patterns.of(every, held, kept, totals)) in _patterns:
        earlier, finish = _patterns[pattern]
        return finish(patterns.counterparts(earlier, every))
    emitter, site = Emitter(Assembler(), {}, Schedule([*totals, *kept])), call_sites.caller()
    new = sum(len(x.nest.lines) for x in emitter.loops.values() if not loops.is_linked(x.nest))
    if not new or _spent[site] <= _BUDGET or site != call_sites.user_line():
        _spent[site] += new
        finish = _assembled(emitter, held, kept, totals)
        if pattern:
            _patterns[pattern] = every, finish
        return finish()
    unfused = Emitter(Assembler(), {}, Schedule([*totals, *kept], fused=False))
    program, runs = _assembled(unfused, held, kept, totals)(), 0.0

    def until_hot(values: list[Any], handles: list[Any]) -> Any:
        nonlocal program, runs
        runs += 1
        if runs > _HOT << 2 * _promotions[site]:
            _promotions[site] += 1
            program, runs = _assembled(emitter, held, kept, totals)(), -math.inf
        return program(values, handles)

    return until_hot


def _unread(held: set[Node]) -> list[Node]:
    """Those that only variables hold which their function will not read again."""
    counts: collections.Counter[int] = collections.Counter()
    arrays = {}
    for value in call_sites.unread_values() if held else ():
        if isinstance(value, Handle) and not value._path and value._node in held:
            counts[id(value)], arrays[id(value)] = counts[id(value)] + 1, value
    value = None
    # Apart from those: the trace's list, that of the held ones, this dictionary, and the argument.
    return [arrays[k]._node for k, count in counts.items() if getrefcount(arrays[k]) == count + 4]


def _spent_inputs(held: set[Node], bits: int, node: Node) -> int:
    """How many arrays, that could be overwritten, a node would keep alive as an expression."""
    leaves = _leaves(node, held)
    return sum(n.kind is Step.INPUT and bool(n.space) and not bits >> n.detail & 1 for n in leaves)


def _with(nodes: list[Node], given: dict[Node, Node]) -> list[Node]:
    return copied(nodes, nodes[0].graph, given) if nodes else []


def _leaves(node: Node, stored: Any) -> list[Node]:
    """What remains to be done for a node, and what that reads, in order."""
    return in_order([node], lambda n: () if n is not node and n in stored else n.arguments)


def _cheap(node: Node, stored: set[Node]) -> list[Node] | None:
    """The arrays among the inputs that a node needs, if it is cheap to get from them."""
    work, inputs = 0, []
    for part in _leaves(node, stored):
        if part.kind is Step.INPUT or (part is not node and part in stored):
            if part.space and part.space.size > 2 * node.space.size:
                return None  # a write to the large array would have to copy it
            work += 2 * bool(part.space)
            inputs += [part] if part.space and part.kind is Step.INPUT else []
        elif isinstance(part.kind, Elementwise):
            work += part.kind.cost
        elif part.kind not in _FREE:
            return None
    return inputs if work <= _CHEAP and node.kind is not Step.INPUT else None


def _to_store(held: list[Node], marks: set[Node], loose: set[Node], bits: int) -> list[Node]:
    stored: dict[Node, None] = {}
    names = set(held)
    for node in in_order(held, lambda node: node.arguments):
        if node in names and (node not in loose or node in marks or node.kind is Step.INPUT):
            inputs = None if node in marks or bits < 0 else _cheap(node, set(stored))
            if inputs is None or not all(bits >> leaf.detail & 1 for leaf in inputs):
                stored[node] = None
    return list(stored)


def _equal_numbers(last: list[Node], values: list[Any]) -> list[tuple[Node, Node]]:
    """Numbers that are equal now, where that lets a loop share work."""
    nodes = in_order(last, lambda node: node.arguments)
    first: dict[Any, Node] = {}
    numbers = [node for node in nodes if node.kind is Step.INPUT and not node.space]
    same = {n: first.setdefault((n.sort, repr(values[n.detail])), n) for n in numbers}
    if len(first) == len(same):
        return []
    twins: dict[Node, list[Node]] = {}
    for node, image in zip(nodes, _with(nodes, same), strict=True):
        if isinstance(node.kind, Elementwise):
            twins.setdefault(image, []).append(node)
    if sum(image.kind.cost * len(alike[1:]) for image, alike in twins.items()) < 2:
        return []
    operands = {
        a for alike in twins.values() if alike[1:] for node in alike for a in node.arguments
    }
    return [
        (n, same[n]) for n in numbers if n in operands and same[n] is not n and values[n.detail]
    ]


def _expression(node: Node, *leaves: Node) -> Node:
    own = {leaf: node.graph.input(at, leaf.sort) for at, leaf in enumerate(leaves)}
    return _with([node], own)[0]


def _assembled(
    emitter: Emitter, held: list[Node], kept: list[Node], totals: list[Node]
) -> Callable[..., Program]:
    """The handles get their values inside the program, where no interrupt comes between."""
    code, places, stored = emitter.code, emitter.places, set(kept)
    every = in_order([*held, *totals], lambda node: node.arguments)
    inputs = [node for node in every if node.kind is Step.INPUT]
    places.update({node: item(node.detail) for node in inputs})
    left = {
        node: [n for n in _leaves(node, stored) if n.kind is Step.INPUT or n in stored]
        for node in held
        if node not in stored
    }
    may_fail = any(isinstance(node.kind, Elementwise) and node.kind.may_fail for node in every)
    emitter.merges = not any(node.detail[1] is LATER for node in totals)
    needed = [*kept, *(leaf for leaves in left.values() for leaf in leaves)]
    emitter.emit(needed, spent=() if may_fail else inputs)
    for k, node in enumerate(held):
        home = places[node] if node in stored else code.pack(*[places[n] for n in left[node]])
        if node in left:
            code.do(setattr, item(k, 1), "_node", Derived(_expression, node, *left[node]))
        code.do(setattr, item(k, 1), "_home", home)
    result = places[totals[0]] if totals and emitter.merges else None
    if not emitter.merges:
        rows = emitter.rows[totals[0]][0]
        is_all = list(emitter.rows.items()) == [(n, (rows, k)) for k, n in enumerate(totals)]
        result = rows if is_all else code.call(np.array, code.pack(*emitter.own_rows(totals)))
    code.give(result)
    return functools.partial(code.finish, not emitter.sends)
