"""Where ways through a function meet, their variables become one set of registers."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from opdsl.derivatives import Derivatives
from opdsl.derivatives.api import Gradient
from opdsl.graph.handles import Handle, is_array, view_along
from opdsl.graph.nodes import Node
from opdsl.jitting.blocks import Block, place_of
from opdsl.jitting.guards import name_of
from opdsl.jitting.numbers import Computed, Unknown, is_number, kinds_of
from opdsl.jitting.syntax import Unsupported
from opdsl.kernels.runtime.machine import Label, Place
from opdsl.matrices.algebra import LinearMap


class Holder:
    """An object of the interpreter's that refers to values. Its `parts` never change."""

    def parts(self) -> Sequence[Any]:
        raise NotImplementedError


class Variables(dict[str, Any]):
    """One that some of the ways lack is dropped where they meet."""


class Unlike(Unsupported):
    """Values that no register can stand for."""


def reachable(root: Any) -> Iterator[Any]:
    """The arrays, numbers, lists and dictionaries that a value leads to."""
    waiting, seen = [root], set()
    while waiting:
        value = waiting.pop()
        if id(value) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, Handle) and value._path:
            waiting.append(value._base)
        elif isinstance(value, Handle | list | dict):
            yield value
        waiting += reversed(parts_of(value))


def parts_of(value: Any) -> Sequence[Any]:
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, LinearMap) and dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, Derivatives):
        raise Unknown("the result of od.differentiate is needed across a branch")
    if isinstance(value, Gradient):
        return [value.f]
    return value.parts() if isinstance(value, Holder) else ()


def _fill(value: Any, content: Any) -> None:
    if isinstance(value, Handle):
        value._node = content
    else:
        value.clear()
        (value.extend if isinstance(value, list) else value.update)(content)


class State:
    """The content of all that can change and is reachable from the root, just after a block."""

    def __init__(self, block: Block, root: list[Any]) -> None:
        self.root, self.owned, self.shared = root, set(block.owned), dict(block.shared)
        self.objects = {
            id(value): value for value in reachable((root, *[a.array for a in block.arguments]))
        }
        self.contents: dict[int, Any] = {
            key: value._node if isinstance(value, Handle) else value.copy()
            for key, value in self.objects.items()
        }
        self._block, block.alive = block, set(self.objects)

    def content(self, value: Any) -> Any:
        """An array from outside may have been met only later."""
        if id(value) in self.contents:
            return self.contents[id(value)]
        return next(node for array, node, _ in self._block.arguments if array is value)

    def restore(self) -> None:
        block = self._block
        block.discard()
        block.owned, block.shared = set(self.owned), dict(self.shared)
        block.alive = {*self.objects, *[id(given.array) for given in block.arguments]}
        for array, node, _ in block.arguments:
            array._node = node
        for key, value in self.objects.items():
            _fill(value, self.contents[key])


class Arrival(NamedTuple):
    """Code has jumped to the label, in this state."""

    state: State
    label: Label


class _NewToken(NamedTuple):
    """Two arrays are one object just when they have the same token. A copy shares their storage."""

    array: int


class Meeting:
    """The least general state that fits these. `sources` has, for each of its registers, what each
    state puts there. Making it changes the objects, and leaves them in that state."""

    def __init__(self, block: Block, states: list[State]) -> None:
        self._block, self._states = block, states
        self.sources: dict[Place, list[Any]] = {}
        self.kinds: dict[Place, Any] = {}
        self._met: dict[tuple[int, ...], Any] = {}
        self._arrays: list[tuple[Any, Sequence[Any]]] = []
        self._fills: list[tuple[Any, Any]] = []
        root = self._joined([state.root for state in states])
        for array, _, _ in block.arguments:
            self._joined([array] * len(states))
        for value, content in self._fills:
            _fill(value, content)
        nodes = {array._node for array, _ in self._arrays}
        block.owned = {n for n in nodes if n.detail in self.sources or n in states[0].owned}
        block.shared = self._shared()
        self.state = State(block, root)

    def enter(self, turn: int) -> None:
        """The instructions that lead from one of the states into this one."""
        self.move(
            {target: sources[turn] for target, sources in self.sources.items()},
            self._states[turn],
            self.state,
        )

    def move(self, moves: dict[Place, Any], old: State, new: State) -> None:
        code = self._block.code
        moves = {target: source for target, source in moves.items() if target is not source}
        sources = dict.fromkeys(s for s in moves.values() if isinstance(s, Place | _NewToken))
        saved: dict[Any, Place] = {source: code.register() for source in sources if source in moves}
        for source, copy in saved.items():
            code.move(copy, source)
        saved |= {token: code.call(object) for token in sources if isinstance(token, _NewToken)}
        for target, source in moves.items():
            code.move(target, saved.get(source, source))
        spent = {node.detail for node in old.owned} - {node.detail for node in new.owned}
        for place in *saved.values(), *spent:
            code.clear(place)

    def moves_from(self, state: State) -> dict[Place, Any] | None:
        """For a later state, if it fits this one too."""
        again = Meeting(self._block, [self.state, state])
        moves = {
            own: other
            for own, other in again.sources.values()
            if isinstance(own, Place) and own in self.sources
        }
        fits = len(moves) == len(again.sources) and again._shape() == self._shape()
        fits = fits and all(
            self.kinds.get(own) == again.kinds.get(new) for new, (own, _) in again.sources.items()
        )
        return moves if fits else None

    def _shape(self) -> Any:
        variables = [
            sorted(content) for value, content in self._fills if isinstance(value, Variables)
        ]
        return variables, len(self._arrays), len(self.state.shared)

    def _joined(self, values: Sequence[Any]) -> Any:
        key, first = tuple(map(id, values)), values[0]
        if key in self._met:
            return self._met[key]
        is_one = len(set(key)) == 1
        if all(map(is_number, values)):
            result = self._number(values, is_one)
        elif any(type(value) is not type(first) for value in values):
            raise Unlike(f"a value may be {' or '.join(dict.fromkeys(map(_kind_of, values)))}")
        elif isinstance(first, Handle):
            result = self._view(values, is_one) if first._path else self._array(values, is_one)
        elif isinstance(first, list | dict):
            result = self._met[key] = first if is_one else type(first)()
            contents = [state.content(v) for state, v in zip(self._states, values, strict=True)]
            self._fills.append((result, self._content(contents, first)))
        elif isinstance(first, tuple) and not is_one:
            result = tuple.__new__(type(first), self._content(values, []))
        elif is_one:
            result = first
            for part in parts_of(first):
                self._joined([part] * len(values))
        elif isinstance(first, str | slice | range) and all(value == first for value in values):
            result = first
        else:
            raise Unlike(f"a value may be one {type(first).__name__} or another")
        self._met[key] = result
        return result

    def _content(self, contents: Sequence[Any], like: Any) -> Any:
        if isinstance(like, Variables):
            return {
                name: self._joined([c[name] for c in contents])
                for name in contents[0]
                if all(name in c for c in contents)
            }
        if len({tuple(c) if isinstance(like, dict) else len(c) for c in contents}) > 1:
            raise Unlike(
                "the length of a list, or the keys of a dictionary, depend on what is computed"
            )
        if isinstance(like, dict):
            return {name: self._joined([c[name] for c in contents]) for name in contents[0]}
        return [self._joined(items) for items in zip(*contents, strict=True)]

    def _number(self, values: Sequence[Any], is_one: bool) -> Any:
        first = values[0]
        if (
            not any(isinstance(v, Computed) for v in values)
            and len({(type(v), repr(v)) for v in values}) == 1
        ):
            return first
        pairs = list(zip(self._states, values, strict=True))
        if is_one and len({state.content(first) for state in self._states}) == 1:
            self._fills.append((first, self._states[0].content(first)))
            return first
        place, kinds = self._block.code.register(), frozenset().union(*map(kinds_of, values))
        self.sources[place] = [
            place_of(s.content(v)) if isinstance(v, Computed) else v for s, v in pairs
        ]
        self.kinds[place] = kinds
        number = self._block.number(place, kinds)
        if is_one:
            self._fills.append((first, number._node))
        return first if is_one else number

    def _view(self, values: Sequence[Any], is_one: bool) -> Any:
        if len({value._path.steps for value in values}) > 1:
            raise Unlike("a value may be one view or another")
        base = self._joined([value._base for value in values])
        return values[0] if is_one else view_along(base, values[0]._path)

    def _array(self, values: Sequence[Any], is_one: bool) -> Any:
        nodes: list[Node] = [s.content(v) for s, v in zip(self._states, values, strict=True)]
        sorts = {(node.space, node.dtype) for node in nodes}
        if len(sorts) > 1:
            raise Unlike("the shape, type or layout of an array depends on what is computed")
        node = nodes[0]
        if len(set(nodes)) > 1:
            sort = next((n.sort for n in nodes if not n.sort.is_legacy), node.sort)
            self.sources[place := self._block.code.register()] = [place_of(node) for node in nodes]
            node, self.kinds[place] = self._block.graph.input(place, sort), sort
        array = values[0] if is_one else self._block.array(node)
        self._fills.append((array, node))
        self._arrays.append((array, values))
        return array

    def _shared(self) -> dict[int, Place]:
        """The arrays that are others on some of the ways, each with the register of its token."""
        shared: dict[int, Any] = {}
        for turn, state in enumerate(self._states):
            counts = collections.Counter([id(values[turn]) for _, values in self._arrays])
            earlier = counts.keys() & state.shared.keys()
            for array, values in self._arrays:
                key = id(values[turn])
                if counts[key] > 1 or (key in earlier and len(earlier) > 1):
                    shared[id(array)] = values
        return {key: self._token(values) for key, values in shared.items()}

    def _token(self, values: Sequence[Any]) -> Place:
        pairs = zip(self._states, values, strict=True)
        tokens = [state.shared.get(id(x)) or _NewToken(id(x)) for state, x in pairs]
        if isinstance(tokens[0], Place) and len(set(tokens)) == 1:
            return tokens[0]
        self.sources[place := self._block.code.register()] = tokens
        return place


def _kind_of(value: Any) -> str:
    if is_array(value):
        return "a view" if value._path else "an array"
    return "a number" if is_number(value) else "None" if value is None else f"a {name_of(value)}"
