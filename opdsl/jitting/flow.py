"""Branches and loops. A test of a computed number becomes a jump, and both ways are followed."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from opdsl.graph.handles import Handle, is_array
from opdsl.jitting import states
from opdsl.jitting.blocks import Aliased, Block
from opdsl.jitting.guards import Outer
from opdsl.jitting.numbers import Computed, Unknown
from opdsl.jitting.states import Arrival, Holder, Meeting, State, Variables
from opdsl.jitting.syntax import Liveness, Names, Unsupported
from opdsl.kernels.runtime.machine import Label

_MAX_PEELED, _MAX_TRIES = 2, 6
_MAX_STEPS = 500_000  # expressions evaluated: a few seconds

Exits = tuple[list[Arrival] | None, list[Arrival]]  # from a loop: at its end, and by `break`


class Dead(BaseException):
    """This way through the function has jumped elsewhere."""


class Returned(BaseException):
    """A function is left by its only way out."""


class Loop(NamedTuple):
    """The ways that leave a turn, and how much of the stack each kind keeps."""

    breaks: list[Arrival]
    break_depth: int
    continues: list[Arrival]
    continue_depth: int


class Scope(Holder):
    """The variables of a call, and where its other names are found."""

    def __init__(self, names: Liveness | None, outer: Any, path: str) -> None:
        self.names, self.outer, self.path = names, outer, path
        self.variables = Variables()
        self.needed: Names | None = None  # from here on; None for all
        self.returns: list[Arrival] = []
        self.loops: list[Loop] = []
        self.depth = self.level = self.forks = 0

    def parts(self) -> Sequence[Any]:
        return self.variables, self.outer


class Flow:
    """`stack` has the scopes, and the operands that wait while others are evaluated."""

    def __init__(self, block: Block, pins_tests: bool) -> None:
        self.block, self.pins_tests = block, pins_tests
        self.stack: list[Any] = []
        self.scope: Any = None
        self._steps = 0
        self.give_up = Label()  # where the function is about to raise
        self.callbacks = 0  # calls from inside the language, where no block can end

    def spend(self) -> None:
        self._steps += 1
        if self._steps > _MAX_STEPS:
            raise Unsupported("it is too long, once its calls and loops are written out")

    @contextlib.contextmanager
    def holding(self, *values: Any) -> Iterator[None]:
        depth = len(self.stack)
        self.stack += values
        try:
            yield
        finally:
            del self.stack[depth:]

    def state(self, *extra: Any, depth: int | None = None) -> State:
        """End the block."""
        if self.callbacks:
            raise Unsupported("a differentiated function, or an operator's, tests what it computes")
        if self.block.delays_a_message:
            raise Unknown("a total waits in od.fuse() across a branch")
        for scope in self.stack:
            if isinstance(scope, Scope) and scope.names and scope.needed is not None:
                for name in scope.variables.keys() - scope.needed - scope.names.captured:
                    del scope.variables[name]
        root = [(*self.stack[:depth],), *extra]
        everything = [root, [array for array, _, _ in self.block.arguments]]
        self.block.seal([x for x in states.reachable(everything) if isinstance(x, Handle)])
        return State(self.block, root)

    def leave(self, *extra: Any, depth: int | None = None) -> Arrival:
        arrival = Arrival(self.state(*extra, depth=depth), Label())
        self.block.code.jump(arrival.label)
        return arrival

    def meet(self, arrivals: list[Arrival]) -> list[Any]:
        """Go on where these ways meet. Gives the values that they brought."""
        if not arrivals:
            raise Dead
        code, end = self.block.code, Label()
        arrivals[0].state.restore()
        meeting = Meeting(self.block, [arrival.state for arrival in arrivals])
        for turn, arrival in enumerate(arrivals):
            code.mark(arrival.label)
            meeting.enter(turn)
            if turn + 1 < len(arrivals):
                code.jump(end)
        code.mark(end)
        return meeting.state.root[1:]

    def truth(self, value: Any) -> Any:
        """A bool if it is known now, else the number."""
        if isinstance(value, Outer):
            return value.truth()
        if is_array(value):
            is_number = value.size == 1 and not value._node.sort.is_legacy
            return value.item() if is_number else bool(value)
        if not isinstance(value, Computed):
            return bool(value)
        is_flag = value._node.arguments == () and value.kinds == {bool}
        is_pinned = value.at_entry and (is_flag or self.pins_tests or self.callbacks)
        return bool(value) if is_pinned else value

    def choose(self, test: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        """The value of one function or the other."""
        if isinstance(test := self.truth(test), bool):
            return if_true() if test else if_false()
        other, arrivals, scope = self.unless(test), [], self.scope
        scope.forks += 1
        for arm in if_true, if_false:
            needed = scope.needed
            with contextlib.suppress(Dead):
                arrivals.append(self.leave(arm()))
            scope.needed = needed
            if arm is if_true:
                other.state.restore()
                self.block.code.mark(other.label)
                self.block.story.append("else:")
        scope.forks -= 1
        self.block.story.append("end of the choice")
        return self.meet(arrivals)[0]

    def unless(self, test: Any) -> Arrival:
        """Jump away unless the number is true."""
        self.block.await_value(test._node)
        arrival = Arrival(self.state(test), Label())
        del arrival.state.contents[id(arrival.state.root)][1:]
        self.block.code.jump_unless(self.block.place(test), arrival.label)
        self.block.story.append("if a computed test holds:")
        return arrival

    def repeat(self, turn: Callable[[list[Arrival]], None], needed: Names) -> Exits:
        """A loop, of which `turn(ends)` follows the test and the body once. If the state after a
        turn is too unlike that before it, the first turns are written out. Gives the ways out."""
        exits: tuple[list[Arrival], list[Arrival]] = [], []
        for peeled in range(_MAX_PEELED + 1):
            self.scope.needed = needed
            entry = self.state()
            try:
                backs = self._ways_back(entry, turn, needed)
            except (states.Unlike, Aliased):
                if peeled == _MAX_PEELED:
                    raise
                entry.restore()
                try:
                    self.meet(self._turn(turn, exits, needed))
                except Dead:
                    return exits
            else:
                break
        code, top = self.block.code, Label()
        entry.restore()
        head = Meeting(self.block, [entry, *backs])
        head.enter(0)
        code.mark(top)
        self.block.story.append("loop:")
        for state, label in self._turn(turn, exits, needed):
            code.mark(label)
            moves = head.moves_from(state)
            assert moves is not None
            head.move(moves, state, head.state)
            code.jump(top)
        self.block.story.append("end of the loop")
        return exits

    @contextlib.contextmanager
    def rehearsal(self) -> Iterator[None]:
        """What happens in it leaves no instructions."""
        block, scope = self.block, self.scope
        marks = block.is_dry, block.code, len(block.story), len(scope.returns), block.fusing
        loops, forks, depth = [*scope.loops], scope.forks, len(self.stack)
        block.is_dry, block.code = True, block.code.share()
        try:
            yield
        finally:
            block.is_dry, block.code, told, returns, block.fusing = marks
            self.scope, scope.loops, scope.forks = scope, loops, forks
            del block.story[told:], scope.returns[returns:], self.stack[depth:]

    def _ways_back(self, entry: State, turn: Any, needed: Names) -> list[State]:
        """Enough states after a turn that all later ones fit where they meet."""
        backs: list[State] = []
        with self.rehearsal():
            for _ in range(_MAX_TRIES):
                entry.restore()
                head = Meeting(self.block, [entry, *backs])
                later = [state for state, _ in self._turn(turn, ([], []), needed)]
                if not (unfit := [state for state in later if head.moves_from(state) is None]):
                    return backs
                backs += unfit
        raise states.Unlike("the types in a loop do not settle")

    def _turn(self, turn: Any, exits: Any, needed: Names) -> list[Arrival]:
        scope, backs = self.scope, list[Arrival]()
        scope.loops.append(Loop(exits[1], len(self.stack), backs, len(self.stack)))
        scope.forks, scope.needed = scope.forks + 1, needed
        with contextlib.suppress(Dead):
            turn(exits[0])
            scope.needed = needed
            backs.append(self.leave())
        scope.forks -= 1
        scope.loops.pop()
        return backs
