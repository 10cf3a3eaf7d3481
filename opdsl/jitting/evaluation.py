"""Expressions and calls, evaluated on symbols. What is not here is outside the subset, so that is
checked by construction."""

import ast
import contextlib
import functools
import inspect
import operator
from collections.abc import Iterator, Sequence
from types import FunctionType, MethodType
from typing import Any

from opdsl.jitting import access, calls, syntax
from opdsl.jitting.access import Lazy
from opdsl.jitting.blocks import Block
from opdsl.jitting.flow import Flow, Scope
from opdsl.jitting.guards import Guards, Outer
from opdsl.jitting.states import Holder
from opdsl.jitting.syntax import Unsupported

_MAX_DEPTH = 32
_SUSPENDS = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
_NONE = ast.Constant(None)
_NAMES = (
    "Add:add Sub:sub Mult:mul Div:truediv FloorDiv:floordiv Mod:mod Pow:pow MatMult:matmul "
    "BitAnd:and BitOr:or BitXor:xor LShift:lshift RShift:rshift "
    "USub:neg UAdd:pos Invert:invert Lt:lt LtE:le Gt:gt GtE:ge Eq:eq NotEq:ne"
)
OPERATORS = {
    getattr(ast, node): name for node, name in (pair.split(":") for pair in _NAMES.split())
}


class Closure(Holder):
    """A function that is defined inside another."""

    def __init__(self, evaluator: "Evaluator", tree: syntax.Function) -> None:
        self.evaluator, self.tree, self.scope = evaluator, tree, evaluator.scope
        pairs = zip(tree.args.kwonlyargs, tree.args.kw_defaults, strict=True)
        named, count = {name.arg: x for name, x in pairs if x}, len(tree.args.defaults)
        values = evaluator.values([*tree.args.defaults, *named.values()])
        self.defaults = tuple(values[:count])
        self.named = dict(zip(named, values[count:], strict=True))

    def parts(self) -> Sequence[Any]:
        return self.scope, self.defaults, self.named

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.evaluator.called_back(self, arguments, options)


class Evaluator(Flow):
    def __init__(self, block: Block, line: Any, pins_tests: bool) -> None:
        super().__init__(block, pins_tests)
        self.guards = Guards(block, self.called_back)
        self.line: tuple[str, int] = line[0], line[1]

    def returned(self, body: list[ast.stmt]) -> Any:
        """Run the statements of a function."""
        raise NotImplementedError

    def assign(self, target: ast.expr, value: Any) -> None:
        raise NotImplementedError

    def called_back(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        self.callbacks += 1
        try:
            return access.opened(self.call(function, [*arguments], options))
        finally:
            self.callbacks -= 1

    def call(self, function: Any, arguments: list[Any], options: dict[str, Any]) -> Any:
        if isinstance(function, Closure):
            tree, outer = function.tree, function.scope
            defaults = lambda: function.defaults, lambda: function.named
            return self._run(tree, outer, outer.path, arguments, options, *defaults)
        if not isinstance(function, Outer):
            return calls.call(self, function, arguments, options)
        if isinstance(function.value, MethodType):
            own = function.fetch(getattr, "__self__")
            return self.call(function.fetch(getattr, "__func__"), [own, *arguments], options)
        if type(function.value) is functools.partial:
            given, named = (function.fetch(getattr, name).items() for name in ("args", "keywords"))
            return self.call(function.fetch(getattr, "func"), [*given, *arguments], named | options)
        if isinstance(function.value, FunctionType):
            return self._call_function(function, arguments, options)
        return calls.call_object(self, function, arguments, options)

    def _call_function(self, function: Outer, arguments: list[Any], options: Any) -> Any:
        code = function.require(getattr, "__code__")
        if code.co_flags & _SUSPENDS:
            raise Unsupported(f"{code.co_name} is a generator")

        def fetcher(name: str) -> Any:
            return lambda: access.opened(function.fetch(getattr, name), False)

        tree = syntax.tree_of(code, function.value.__globals__)
        defaults = fetcher("__defaults__"), fetcher("__kwdefaults__")
        return self._run(tree, function, code.co_filename, arguments, options, *defaults)

    def _run(self, tree: syntax.Function, outer: Any, path: str, arguments: Any, *rest: Any) -> Any:
        scope, line = Scope(syntax.liveness(tree), outer, path), self.line
        scope.variables.update(syntax.parameters_of(tree.args, arguments, *rest))
        arguments.clear()
        with self._inside(scope):
            result = (
                self.value(tree.body) if isinstance(tree, ast.Lambda) else self.returned(tree.body)
            )
        self.line, scope.needed = line, None
        self.block.statement += 1
        return result

    @contextlib.contextmanager
    def _inside(self, scope: Scope) -> Iterator[None]:
        caller = self.scope
        scope.level, scope.depth = caller.level + 1 if caller else 0, len(self.stack)
        if scope.level > _MAX_DEPTH:
            raise Unsupported("it calls itself")
        self.scope = scope
        try:
            with self.holding(scope):
                yield
        finally:
            self.scope = caller

    def values(self, nodes: Sequence[ast.expr], may_be_lazy: bool = False) -> list[Any]:
        """The earlier ones wait on the stack, since a later one may branch."""
        with self.holding():
            depth = len(self.stack)
            for node in nodes:
                if isinstance(node, ast.Starred):
                    self.stack += access.listed(self.iterable(node.value))
                else:
                    self.stack.append(self.iterable(node) if may_be_lazy else self.value(node))
            return self.stack[depth:]

    def value(self, node: ast.expr) -> Any:
        if isinstance(value := self.iterable(node), Lazy):
            raise Unsupported(f"it keeps the iterator `{ast.unparse(node)}`; make that a list")
        return value

    def iterable(self, node: ast.expr) -> Any:
        """A value that may be lazy."""
        self.spend()
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self._named(name)
            case ast.BinOp(left, operation, right):
                return access.operate(self, OPERATORS[type(operation)], *self.values([left, right]))
            case ast.UnaryOp(ast.Not(), operand):
                return self.block.calculate(operator.not_, self.truth(self.value(operand)))
            case ast.UnaryOp(operation, operand):
                return access.operate(self, OPERATORS[type(operation)], self.value(operand))
            case ast.BoolOp(operation, operands):
                return self._logical(isinstance(operation, ast.And), *operands)
            case ast.Compare(left, operations, others):
                return self._compared(self.value(left), operations, others)
            case ast.IfExp(test, body, orelse):
                arms = lambda: self.value(body), lambda: self.value(orelse)
                return self.choose(self.value(test), *arms)
            case ast.NamedExpr(target, value) if self.scope.names:
                self.assign(target, result := self.value(value))
                if self.scope.needed is not None:
                    self.scope.needed |= {target.id}
                return result
            case ast.Call():
                return self._called(node)
            case ast.Attribute(owner, name):
                return access.attribute(self, self.value(owner), name)
            case ast.Subscript(owner, key):
                return access.item(self, *self.values([owner, key]))
            case ast.Slice(lower, upper, step):
                return calls.slice_of(*self.values([lower or _NONE, upper or _NONE, step or _NONE]))
            case ast.Tuple(parts):
                return tuple(self.values(parts))
            case ast.List(parts):
                return self.values(parts)
            case ast.Dict(keys, values):
                return self._dictionary(keys, values)
            case ast.ListComp(item, loops):
                return self._comprehension(item, loops)
            case ast.GeneratorExp(item, loops):
                return Lazy(self._comprehension(item, loops))
            case ast.DictComp(key, value, loops):
                return dict(self._comprehension(ast.Tuple([key, value]), loops))
            case ast.Lambda():
                return Closure(self, node)
        raise Unsupported(f"`{ast.unparse(node)}` is no expression of the subset")

    def _called(self, node: ast.Call) -> Any:
        function = self.value(node.func)
        match node.args:
            case [ast.GeneratorExp(item, [loop])] if function is any or function is all:
                return self._searched(function is any, item, loop)
        with self.holding(function):
            arguments = self.values(node.args, calls.takes_iterators(function))
            names = [None if x.arg is None else ast.Constant(x.arg) for x in node.keywords]
            with self.holding(tuple(arguments)):
                options = self._dictionary(names, [keyword.value for keyword in node.keywords])
        if (function is any or function is all) and any(
            isinstance(x, Lazy) and not x.again for x in arguments
        ):
            raise Unsupported("any and all take a list, or a generator with one `for`")
        return self.call(function, arguments, options)

    def _dictionary(self, keys: Sequence[ast.expr | None], values: list[ast.expr]) -> Any:
        pairs = zip(keys, values, strict=True)
        parts = self.values([node for key, value in pairs for node in (key or _NONE, value)])
        made: dict[Any, Any] = {}
        for given, key, value in zip(keys, parts[::2], parts[1::2], strict=True):
            made |= {key: value} if given else access.opened(value, False)
        return made

    def _logical(self, is_and: bool, first: ast.expr, *others: ast.expr) -> Any:
        value = self.value(first)
        if not others:
            return value
        arms = lambda: self._logical(is_and, *others), lambda: value
        with self.holding(value):
            return self.choose(value, *(arms if is_and else arms[::-1]))

    def _compared(self, left: Any, operations: list[ast.cmpop], others: list[ast.expr]) -> Any:
        with self.holding(left):
            right, kind = self.value(others[0]), type(operations[0])
        if kind in OPERATORS:
            result = access.operate(self, OPERATORS[kind], left, right)
        elif kind in (ast.Is, ast.IsNot):
            result = access.is_same(left, right) == (kind is ast.Is)
        else:
            result = access.contains(right, left) == (kind is ast.In)
        if not others[1:]:
            return result
        with self.holding(right, result):
            arms = lambda: self._compared(right, operations[1:], others[1:]), lambda: result
            return self.choose(result, *arms)

    def _comprehension(self, item: ast.expr, loops: list[ast.comprehension]) -> list[Any]:
        made: list[Any] = []

        def fill(loop: ast.comprehension, *others: ast.comprehension) -> None:
            with self.holding(items := tuple(access.listed(self.iterable(loop.iter)))):
                for value in items:
                    if self._passes(loop, value):
                        fill(*others) if others else made.append(self.value(item))

        with self._inside(Scope(None, self.scope, self.scope.path)), self.holding(made):
            fill(*loops)
        return made

    def _passes(self, loop: ast.comprehension, value: Any) -> bool:
        self.assign(loop.target, value)
        return all(bool(self.truth(self.value(test))) for test in loop.ifs)

    def _searched(self, is_any: bool, item: ast.expr, loop: ast.comprehension) -> Any:
        """`any` or `all` of a generator, which stops at the first item that decides."""

        def from_item(k: int) -> Any:
            k = next((k for k in range(k, len(items)) if self._passes(loop, items[k])), -1)
            if k < 0:
                return not is_any
            arms = lambda: is_any, lambda: from_item(k + 1)
            return self.choose(self.value(item), *(arms if is_any else arms[::-1]))

        items = tuple(access.listed(self.iterable(loop.iter)))
        with self._inside(Scope(None, self.scope, self.scope.path)), self.holding(items):
            return from_item(0)

    def _named(self, name: str) -> Any:
        scope = self.scope
        while isinstance(scope, Scope):
            if name in scope.variables:
                return scope.variables[name]
            if scope.names and name in scope.names.assigned:
                raise Unsupported(f"{name} may have no value")
            scope = scope.outer
        return access.outer_name(scope, name)
