"""A function's statements, run on symbols. What is not here is outside the subset."""

import ast
import contextlib
import functools
import operator
from collections.abc import Sequence
from sys import getrefcount
from typing import Any

from opdsl.graph.expressions import snapshot
from opdsl.graph.handles import is_array
from opdsl.jitting import access, calls
from opdsl.jitting.access import Lazy, Range
from opdsl.jitting.evaluation import OPERATORS, Closure, Evaluator
from opdsl.jitting.flow import Dead, Exits, Loop, Returned
from opdsl.jitting.guards import Outer, name_of
from opdsl.jitting.numbers import Computed, Unknown, is_number
from opdsl.jitting.states import Arrival, Unlike
from opdsl.jitting.syntax import Unsupported
from opdsl.language.basics import IN_A_CALL

_MAX_UNROLLED = 64


class Interpreter(Evaluator):
    def returned(self, body: list[ast.stmt]) -> Any:
        try:
            self.run(body)
            self._return(None)
        except Returned as only:
            return only.args[0]
        except Dead:
            return self.meet(self.scope.returns)[0]

    def _return(self, value: Any) -> None:
        scope = self.scope
        if not (scope.forks or scope.returns):
            raise Returned(value)
        scope.needed = frozenset()
        scope.returns.append(self.leave(value, depth=scope.depth))
        raise Dead

    def run(self, block: Sequence[ast.stmt]) -> None:
        scope, names = self.scope, self.scope.names
        for node in block:
            self.line = scope.path, node.lineno
            scope.needed = names.before[node] | names.after[node]
            self.block.statement += 1
            self._statement(node)
            scope.needed = names.after[node]

    def _statement(self, node: ast.stmt) -> None:
        scope = self.scope
        match node:
            case ast.Assign([ast.Tuple() as names], value):
                self.assign(names, self.iterable(value))
            case ast.Assign(targets, value):
                with self.holding(result := _unviewed(self.value(value))):
                    for target in targets:
                        self.assign(target, result)
            case ast.AnnAssign(target, _, value) if value:
                self.assign(target, self.value(value))
            case ast.AugAssign(target, operation, value):
                self._update(target, operation, value)
            case ast.Expr(value):
                self.value(value)
            case ast.If(test, body, orelse):
                arms = lambda: self._arm(node, body), lambda: self._arm(node, orelse)
                self.choose(self.value(test), *arms)
            case ast.While(test):
                turn = functools.partial(self._while, node)
                self._finish(node, *self.repeat(turn, scope.names.before[test]))
            case ast.For():
                self._finish(node, *self._for(node, self.iterable(node.iter)))
            case ast.Break():
                self._leave_turn(node, scope.loops[-1].breaks, scope.loops[-1].break_depth)
            case ast.Continue():
                self._leave_turn(node, scope.loops[-1].continues, scope.loops[-1].continue_depth)
            case ast.Return(value):
                self._return(self.value(value) if value else None)
            case ast.With(items, body):
                with contextlib.ExitStack() as blocks:
                    for item in items:
                        manager = self.value(item.context_expr)
                        blocks.enter_context(calls.context(self, manager, item.optional_vars))
                    self.run(body)
            case ast.FunctionDef(name, decorator_list=[]):
                scope.variables[name] = Closure(self, node)
            case ast.Assert(test):
                self.choose(self.value(test), lambda: None, self._raise)
            case ast.Raise():
                self._raise()
            case ast.Delete(targets):
                for target in targets:
                    self._delete(target)
            case ast.Pass() | ast.AnnAssign():
                pass
            case _:
                keyword = ast.unparse(node).split()[0].rstrip(":")
                raise Unsupported(f"`{keyword}` is no statement of the subset")

    def _leave_turn(self, node: ast.stmt, ways: list[Arrival], depth: int) -> None:
        self.scope.needed = self.scope.names.before[node]
        ways.append(self.leave(depth=depth))
        raise Dead

    def _delete(self, target: ast.expr) -> None:
        if isinstance(target, ast.Name):
            del self.scope.variables[target.id]
            return
        if not isinstance(target, ast.Subscript):
            raise Unsupported("it deletes an attribute")
        owner, key = self.values([target.value, target.slice])
        if type(owner) not in (list, dict):
            raise Unsupported("it deletes what is not its own")
        del owner[key]

    def _arm(self, node: ast.stmt, body: list[ast.stmt]) -> None:
        self.run(body)
        self.scope.needed = self.scope.names.after[node]

    def _raise(self) -> None:
        """Nothing outside has changed yet, so plain code can run from the start, and raise."""
        self.block.discard()
        self.block.code.jump(self.give_up)
        raise Dead

    def _finish(self, node: ast.While | ast.For, ends: Any, breaks: list[Arrival]) -> None:
        """`ends` are the ways on which a loop comes to its end; None if this is the only one."""
        with contextlib.suppress(Dead):
            if ends is not None:
                self.meet(ends)
            self.scope.forks += bool(breaks)
            try:
                self._arm(node, node.orelse)
            finally:
                self.scope.forks -= bool(breaks)
            if not breaks:
                return
            breaks.append(self.leave())
        self.meet(breaks)

    def _end_unless(self, test: Any, ends: list[Arrival]) -> None:
        test = self.truth(test)
        if test is not True:
            arrival = self.leave() if test is False else self.unless(test)
            ends.append(arrival)
        if test is False:
            raise Dead

    def _while(self, node: ast.While, ends: list[Arrival]) -> None:
        self.line = self.scope.path, node.lineno
        self._end_unless(self.value(node.test), ends)
        self.run(node.body)

    def _for(self, node: ast.For, items: Any) -> Exits:
        """One over a range is a real loop, unless its body needs to know the number."""
        if isinstance(items, Range | range) and not self.callbacks:
            bounds = items.start, items.stop, items.step
            entry = self.state(*bounds)
            try:
                with self.rehearsal():
                    self._count(node, bounds)
            except (Unknown, Unlike) as reason:
                entry.restore()
                may_pin = isinstance(reason, Unknown)
                if any(isinstance(n, Computed) and not (may_pin and n.at_entry) for n in bounds):
                    raise
                if len(range(*bounds)) > _MAX_UNROLLED:
                    raise
            else:
                entry.restore()
                return self._count(node, bounds)
        if isinstance(items, Lazy) and not items.again:
            raise Unsupported("it loops over a generator; make that a list")
        return self._unrolled(node, items)

    def _count(self, node: ast.For, bounds: Any) -> Exits:
        block, whole = self.block, frozenset([int])
        counter = block.code.call(iter, block.code.call(range, *map(block.place, bounds)))

        def turn(ends: list[Arrival]) -> None:
            number = block.code.call(next, counter, None)
            self._end_unless(
                block.number(block.code.call(operator.is_not, number, None), whole), ends
            )
            self.assign(node.target, block.number(number, whole))
            self.run(node.body)

        return self.repeat(turn, self.scope.names.before[node.target])

    def _unrolled(self, node: ast.For, source: Any) -> Exits:
        scope, breaks, items = self.scope, list[Arrival](), tuple(access.listed(source))
        forks = scope.forks
        is_fixed = not isinstance(source, list | dict | Lazy)
        try:
            for k, item in enumerate(items):
                self._written_out(node, item, items[k + 1 :], breaks)
                scope.forks = forks + bool(breaks)
                if not is_fixed:
                    now = source.again() if isinstance(source, Lazy) and source.again else source
                    if not _are_same(tuple(now)[k + 1 :], items[k + 1 :]):
                        raise Unsupported("it changes what a loop has yet to go through")
        except Dead:
            return [], breaks
        finally:
            scope.forks = forks
        return None, breaks

    def _written_out(self, node: ast.For, item: Any, later: Any, breaks: Any) -> None:
        """One turn."""
        scope, depth, continues = self.scope, len(self.stack), list[Arrival]()
        with self.holding(later):
            scope.loops.append(Loop(breaks, depth, continues, depth + 1))
            try:
                self.assign(node.target, item)
                self.run(node.body)
                scope.needed = scope.names.before[node.target]
                if not continues:
                    return
                continues.append(self.leave())
            except Dead:
                pass
            finally:
                scope.loops.pop()
            self.meet(continues)

    def assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Name(name):
                self.scope.variables[name] = value
            case ast.Tuple(parts) | ast.List(parts):
                items, stars = access.listed(value), [isinstance(p, ast.Starred) for p in parts]
                if any(stars) and len(items) >= len(parts) - 1:
                    first, last = stars.index(True), len(items) - stars[::-1].index(True)
                    items[first:last] = [items[first:last]]
                with self.holding(tuple(items)):
                    for part, item in zip(parts, items, strict=True):
                        self.assign(part.value if isinstance(part, ast.Starred) else part, item)
            case ast.Subscript(owner, key):
                with self.holding(value):
                    container, index = self.values([owner, key])
                    access.set_item(self, container, index, value)
            case _:
                raise Unsupported("it assigns to an attribute")

    def _update(self, target: ast.expr, operation: ast.AST, value: ast.expr) -> None:
        """`target += value`, and its like."""
        if isinstance(target, ast.Subscript):
            owner, key = self.values([target.value, target.slice])
            with self.holding(owner, key):
                with self.holding(old := access.item(self, owner, key)):
                    new = self.value(value)
                access.set_item(self, owner, key, self._updated(operation, old, new))
            return
        old, new = self.values([target, value])
        result = self._updated(operation, old, new)
        if isinstance(target, ast.Name) or not is_array(old) or result is not old:
            self.assign(target, result)

    def _updated(self, operation: ast.AST, old: Any, new: Any) -> Any:
        name = OPERATORS[type(operation)]
        if isinstance(old, Outer) and not isinstance(old.value, tuple):
            raise Unsupported(f"it changes a {name_of(old)} from outside")
        is_in_place = is_array(old) or type(old) in (list, dict)
        return access.operate(self, "i" + name if is_in_place else name, old, new)


def _unviewed(value: Any) -> Any:
    """A view of an array that has no other name is as good as an array, and can meet one."""
    if is_array(value) and value._path and getrefcount(value._base) == 2:
        return snapshot(value) if getrefcount(value) < IN_A_CALL else value
    return value


def _are_same(one: Any, other: Any) -> bool:
    """Items of two runs through a container. Tuples are made anew in each."""
    if type(one) is type(other) and type(one) in (tuple, list) and one is not other:
        return len(one) == len(other) and all(map(_are_same, one, other))
    is_constant = isinstance(one, str) or (is_number(one) and not isinstance(one, Computed))
    return one is other or (is_constant and repr(one) == repr(other))
