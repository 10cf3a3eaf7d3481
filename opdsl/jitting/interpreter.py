"""A function's statements and expressions, evaluated on symbols. What is not here is outside the
subset, so that is checked by construction."""

import ast
import contextlib
import functools
import inspect
import operator
from collections.abc import Sequence
from sys import getrefcount
from types import FunctionType, MethodType
from typing import Any

from opdsl.graph.expressions import snapshot
from opdsl.graph.handles import is_array
from opdsl.jitting import calls, syntax
from opdsl.jitting.blocks import Block
from opdsl.jitting.calls import Range
from opdsl.jitting.flow import Dead, Exits, Flow, Returned, Scope
from opdsl.jitting.guards import Guards, Outer
from opdsl.jitting.numbers import Computed, Unknown
from opdsl.jitting.states import Arrival, Holder, Unlike
from opdsl.jitting.syntax import Unsupported
from opdsl.language.basics import IN_A_CALL

_MAX_UNROLLED, _MAX_DEPTH = 64, 32
_NAMES = (
    "Add:add Sub:sub Mult:mul Div:truediv FloorDiv:floordiv Mod:mod Pow:pow MatMult:matmul "
    "BitAnd:and BitOr:or BitXor:xor LShift:lshift RShift:rshift "
    "USub:neg UAdd:pos Invert:invert Lt:lt LtE:le Gt:gt GtE:ge Eq:eq NotEq:ne"
)
_OPERATORS = {
    getattr(ast, node): name for node, name in (pair.split(":") for pair in _NAMES.split())
}


class Closure(Holder):
    """A function that is defined inside another."""

    def __init__(self, interpreter: "Interpreter", tree: syntax.Function) -> None:
        self.interpreter, self.tree, self.scope = interpreter, tree, interpreter.scope
        self.defaults = tuple(map(interpreter.value, tree.args.defaults))
        named = zip(tree.args.kwonlyargs, tree.args.kw_defaults, strict=True)
        self.named = {name.arg: interpreter.value(value) for name, value in named if value}

    def parts(self) -> Sequence[Any]:
        return self.scope, self.defaults, self.named

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.interpreter.called_back(self, arguments, options)


class Interpreter(Flow):
    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self.guards = Guards(block, self.called_back)
        self.line: tuple[str, int] = "", 0

    def called_back(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        self.callbacks += 1
        try:
            return calls.opened(self.call(function, [*arguments], options))
        finally:
            self.callbacks -= 1

    def call(self, function: Any, arguments: list[Any], options: dict[str, Any]) -> Any:
        if isinstance(function, Closure):
            scope = Scope(
                function.tree, syntax.liveness(function.tree), function.scope, function.scope.path
            )
            return self._run(
                scope, arguments, options, lambda: function.defaults, lambda: function.named
            )
        if not isinstance(function, Outer):
            return calls.call(self, function, arguments, options)
        value = function.value
        if isinstance(value, MethodType):
            own = function.fetch(getattr, "__self__")
            return self.call(function.fetch(getattr, "__func__"), [own, *arguments], options)
        if isinstance(value, functools.partial):
            given, named = (function.fetch(getattr, name).items() for name in ("args", "keywords"))
            return self.call(function.fetch(getattr, "func"), [*given, *arguments], named | options)
        if not isinstance(value, FunctionType):
            return calls.call_object(self, function, arguments, options)
        code = function.require(getattr, "__code__")
        if code.co_flags & (
            inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
        ):
            raise Unsupported(f"{code.co_name} is a generator")
        tree = syntax.tree_of(code, value.__globals__)
        defaults, named = (
            lambda name=name: calls.opened(function.fetch(getattr, name), False)
            for name in ("__defaults__", "__kwdefaults__")
        )
        return self._run(
            Scope(tree, syntax.liveness(tree), function, code.co_filename),
            arguments,
            options,
            defaults,
            named,
        )

    def _run(
        self, scope: Scope, arguments: list[Any], options: Any, defaults: Any, named: Any
    ) -> Any:
        caller, line, tree = self.scope, self.line, scope.tree
        assert tree is not None
        scope.level, scope.depth = caller.level + 1 if caller else 0, len(self.stack)
        if scope.level > _MAX_DEPTH:
            raise Unsupported("it calls itself")
        scope.variables.update(_bound(tree.args, arguments, options, defaults, named))
        arguments.clear()
        self.scope = scope
        try:
            with self.holding(scope):
                if isinstance(tree, ast.Lambda):
                    result = self.value(tree.body)
                else:
                    result = self._returned(tree.body)
        finally:
            self.scope = caller
        self.line, scope.needed = line, None
        self.block.statement += 1
        return result

    def _returned(self, body: list[ast.stmt]) -> Any:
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
            self.line, scope.needed = (
                (scope.path, node.lineno),
                names.before[node] | names.after[node],
            )
            self.block.statement += 1
            self._statement(node)
            scope.needed = names.after[node]

    def _statement(self, node: ast.stmt) -> None:
        scope = self.scope
        match node:
            case ast.Assign(targets, value):
                with self.holding(result := _unviewed(self.value(value))):
                    for target in targets:
                        self._assign(target, result)
            case ast.AnnAssign(target, _, value) if value:
                self._assign(target, self.value(value))
            case ast.AugAssign(ast.Name() as target, operation, value):
                self._assign(target, self._updated(operation, *self._values([target, value])))
            case ast.AugAssign(ast.Subscript(owner, key), operation, value):
                with (
                    self.holding(*(place := self._values([owner, key]))),
                    self.holding(old := calls.item(self, *place)),
                ):
                    new = self.value(value)
                calls.set_item(self, place[0], place[1], self._updated(operation, old, new))
            case ast.AugAssign(ast.Attribute(owner, name), operation, value):
                old, new = self._values([ast.Attribute(owner, name), value])
                if not is_array(old) or self._updated(operation, old, new) is not old:
                    raise Unsupported("it assigns to an attribute")
            case ast.Expr(value):
                self.value(value)
            case ast.If(test, body, orelse):
                self.choose(
                    self.value(test), lambda: self._arm(node, body), lambda: self._arm(node, orelse)
                )
            case ast.While(test):
                turn = functools.partial(self._while, node)
                self._finish(node, *self.repeat(turn, scope.names.before[test]))
            case ast.For():
                self._finish(node, *self._for(node, self.value(node.iter)))
            case ast.Break() | ast.Continue():
                ways, depth = (
                    scope.loops[-1][:2] if isinstance(node, ast.Break) else scope.loops[-1][2:]
                )
                scope.needed = scope.names.before[node]
                ways.append(self.leave(depth=depth))
                raise Dead
            case ast.Return(value):
                self._return(self.value(value) if value else None)
            case ast.With(items, body):
                with contextlib.ExitStack() as blocks:
                    for item in items:
                        blocks.enter_context(
                            calls.context(self, self.value(item.context_expr), item.optional_vars)
                        )
                    self.run(body)
            case ast.FunctionDef(name, decorator_list=[]):
                scope.variables[name] = Closure(self, node)
            case ast.Assert(test):
                self.choose(self.value(test), lambda: None, self._raise)
            case ast.Raise():
                self._raise()
            case ast.Delete(targets) if all(isinstance(target, ast.Name) for target in targets):
                for target in targets:
                    del scope.variables[target.id]  # type: ignore[attr-defined]
            case ast.Pass() | ast.AnnAssign():
                pass
            case _:
                raise Unsupported(
                    f"`{ast.unparse(node).split()[0].rstrip(':')}` is no statement of the subset"
                )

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
            bounds = items if isinstance(items, Range) else (items.start, items.stop, items.step)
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
        return self._unrolled(node, calls.listed(self, items))

    def _count(self, node: ast.For, bounds: Any) -> Exits:
        block, whole = self.block, frozenset([int])
        counter = block.code.call(iter, block.code.call(range, *map(block.place, bounds)))

        def turn(ends: list[Arrival]) -> None:
            number = block.code.call(next, counter, None)
            self._end_unless(
                block.number(block.code.call(operator.is_not, number, None), whole), ends
            )
            self._assign(node.target, block.number(number, whole))
            self.run(node.body)

        return self.repeat(turn, self.scope.names.before[node.target])

    def _unrolled(self, node: ast.For, items: list[Any]) -> Exits:
        scope, breaks, depth = self.scope, list[Arrival](), len(self.stack)
        forks = scope.forks
        try:
            for k, item in enumerate(items):
                with self.holding(tuple(items[k + 1 :])):
                    scope.loops.append((breaks, depth, continues := list[Arrival](), depth + 1))
                    self._assign(node.target, item)
                    try:
                        self.run(node.body)
                        scope.needed = scope.names.before[node.target]
                        continues += [self.leave()] if continues else []
                    except Dead:
                        if not continues:
                            return [], breaks
                    finally:
                        scope.loops.pop()
                    if continues:
                        self.meet(continues)
                    scope.forks = forks + bool(breaks)
        finally:
            scope.forks = forks
        return None, breaks

    def _assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Name(name):
                self.scope.variables[name] = value
            case ast.Tuple(parts) | ast.List(parts):
                items, stars = (
                    calls.listed(self, value),
                    [isinstance(p, ast.Starred) for p in parts],
                )
                if any(stars) and len(items) >= len(parts) - 1:
                    first, last = stars.index(True), len(items) - stars[::-1].index(True)
                    items[first:last] = [items[first:last]]
                with self.holding(tuple(items)):
                    for part, item in zip(parts, items, strict=True):
                        self._assign(part.value if isinstance(part, ast.Starred) else part, item)
            case ast.Subscript(owner, key):
                with self.holding(value):
                    container, index = self._values([owner, key])
                    calls.set_item(self, container, index, value)
            case _:
                raise Unsupported("it assigns to an attribute")

    def _updated(self, operation: ast.AST, old: Any, new: Any) -> Any:
        name = _OPERATORS[type(operation)]
        if isinstance(old, Outer) and not isinstance(old.value, tuple):
            raise Unsupported(f"it changes a {type(old.value).__name__} from outside")
        return calls.operate(
            self, "i" + name if is_array(old) or type(old) is list else name, old, new
        )

    def _values(self, nodes: Sequence[ast.expr]) -> list[Any]:
        with self.holding():
            depth = len(self.stack)
            for node in nodes:
                if isinstance(node, ast.Starred):
                    self.stack += calls.listed(self, self.value(node.value))
                else:
                    self.stack.append(self.value(node))
            return self.stack[depth:]

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self._named(name)
            case ast.BinOp(left, operation, right):
                return calls.operate(
                    self, _OPERATORS[type(operation)], *self._values([left, right])
                )
            case ast.UnaryOp(ast.Not(), operand):
                test = self.truth(self.value(operand))
                return self.block.calculate(operator.not_, test)
            case ast.UnaryOp(operation, operand):
                return calls.operate(self, _OPERATORS[type(operation)], self.value(operand))
            case ast.BoolOp(operation, [first, *rest]):
                more = functools.partial(
                    self.value, ast.BoolOp(operation, rest) if rest[1:] else rest[0]
                )
                with self.holding(value := self.value(first)):
                    arms = (
                        (more, lambda: value)
                        if isinstance(operation, ast.And)
                        else (lambda: value, more)
                    )
                    return self.choose(value, *arms)
            case ast.Compare(left, operations, others):
                return self._compared(self.value(left), operations, others)
            case ast.IfExp(test, body, orelse):
                return self.choose(
                    self.value(test), lambda: self.value(body), lambda: self.value(orelse)
                )
            case ast.NamedExpr(target, value):
                self._assign(target, result := self.value(value))
                if self.scope.needed is not None:
                    self.scope.needed |= {target.id}
                return result
            case ast.Call(function, positional, named):
                values = self._values(
                    [function, *(keyword.value for keyword in named), *positional]
                )
                options: dict[str, Any] = {}
                for keyword, value in zip(named, values[1:], strict=False):
                    options |= {keyword.arg: value} if keyword.arg else calls.opened(value, False)
                return self.call(values[0], values[1 + len(named) :], options)
            case ast.Attribute(owner, name):
                return calls.attribute(self, self.value(owner), name)
            case ast.Subscript(owner, key):
                return calls.item(self, *self._values([owner, key]))
            case ast.Slice(lower, upper, step):
                parts = self._values([part or ast.Constant(None) for part in (lower, upper, step)])
                return slice(*[None if part is None else operator.index(part) for part in parts])
            case ast.Tuple(parts):
                return tuple(self._values(parts))
            case ast.List(parts):
                return self._values(parts)
            case ast.Dict(keys, values):
                parts, made = (  # type: ignore[var-annotated]
                    self._values([*(key or ast.Constant(None) for key in keys), *values]),
                    {},
                )
                for given, key, value in zip(keys, parts, parts[len(keys) :], strict=False):
                    made |= {key: value} if given else calls.opened(value, False)
                return made
            case ast.ListComp(item, loops) | ast.GeneratorExp(item, loops):
                return self._comprehension(item, loops)
            case ast.DictComp(key, value, loops):
                return dict(self._comprehension(ast.Tuple([key, value]), loops))
            case ast.Lambda():
                return Closure(self, node)
        raise Unsupported(f"`{ast.unparse(node)}` is no expression of the subset")

    def _compared(self, left: Any, operations: list[ast.cmpop], others: list[ast.expr]) -> Any:
        with self.holding(left):
            right, kind = self.value(others[0]), type(operations[0])
        if kind in _OPERATORS:
            result = calls.operate(self, _OPERATORS[kind], left, right)
        else:
            found = (
                calls.is_same(left, right)
                if kind in (ast.Is, ast.IsNot)
                else calls.contains(right, left)
            )
            result = found == (kind in (ast.Is, ast.In))
        if not others[1:]:
            return result
        with self.holding(right, result):
            return self.choose(
                result, lambda: self._compared(right, operations[1:], others[1:]), lambda: result
            )

    def _comprehension(self, item: ast.expr, loops: list[ast.comprehension]) -> list[Any]:
        outer, made = self.scope, list[Any]()
        inner = Scope(None, None, outer, outer.path)
        inner.level = outer.level

        def fill(loop: ast.comprehension, *others: ast.comprehension) -> None:
            with self.holding(items := tuple(calls.listed(self, self.value(loop.iter)))):
                for value in items:
                    self._assign(loop.target, value)
                    if all(bool(self.truth(self.value(test))) for test in loop.ifs):
                        fill(*others) if others else made.append(self.value(item))

        self.scope = inner
        try:
            with self.holding(inner, made):
                fill(*loops)
        finally:
            self.scope = outer
        return made

    def _named(self, name: str) -> Any:
        scope = self.scope
        while isinstance(scope, Scope):
            if name in scope.variables:
                return scope.variables[name]
            if scope.names and name in scope.names.assigned:
                raise Unsupported(f"{name} may have no value")
            scope = scope.outer
        return calls.outer_name(scope, name)


def _unviewed(value: Any) -> Any:
    """A view of an array that has no other name is as good as an array, and can meet one."""
    if is_array(value) and value._path and getrefcount(value._base) == 2:
        return snapshot(value) if getrefcount(value) < IN_A_CALL else value
    return value


def _bound(
    parameters: ast.arguments, arguments: list[Any], options: Any, defaults: Any, named: Any
) -> dict[str, Any]:
    """Defaults are fetched only if they are needed."""
    names, options = [p.arg for p in parameters.posonlyargs + parameters.args], dict(options)
    found = dict(zip(names, arguments, strict=False))
    for k, name in enumerate(names):
        if name not in found:
            found[name] = (
                options.pop(name) if name in options else (defaults() or ())[k - len(names)]
            )
    for name in (parameter.arg for parameter in parameters.kwonlyargs):
        found[name] = options.pop(name) if name in options else named()[name]
    if parameters.vararg:
        found[parameters.vararg.arg] = tuple(arguments[len(names) :])
    if parameters.kwarg:
        found[parameters.kwarg.arg] = options
    if (options and not parameters.kwarg) or (arguments[len(names) :] and not parameters.vararg):
        raise TypeError("the arguments do not fit")
    return found
