"""The syntax tree of a function, and which of its variables are still needed where."""

import ast
import functools
import linecache
import opcode
import sys
from collections.abc import Iterator, Sequence
from types import CodeType
from typing import Any

from opdsl.jitting import signals

Function = ast.FunctionDef | ast.Lambda
Names = frozenset[str]

_SCOPES = (ast.FunctionDef, ast.Lambda, ast.GeneratorExp)
_OPERATORS = {opcode.opmap[name] for name in ("BINARY_OP", "COMPARE_OP")}


class Unsupported(BaseException):
    """The function is outside the subset. No handler in the language may take this for its own."""


def tree_of(code: CodeType, namespace: dict[str, Any]) -> Function:
    text = "".join(linecache.getlines(code.co_filename, namespace))
    if code.co_filename == "<string>" and "-c" in sys.orig_argv[:-1]:
        text = sys.orig_argv[sys.orig_argv.index("-c") + 1]
    return _found(code, text)


@functools.lru_cache(maxsize=512)
def _found(code: CodeType, text: str) -> Function:
    """The text counts only if it compiles to this very code: a file may have been edited."""
    module, codes = _parsed(text, code.co_filename)
    if any(_essence(code) == _essence(other) for other in codes):
        spans = [p for p in code.co_positions() if None not in p and (p[0], p[2]) != (p[1], p[3])]
        for node in ast.walk(module):
            if isinstance(node, ast.FunctionDef) and node.name == code.co_name:
                first = node.decorator_list[0].lineno if node.decorator_list else node.lineno
                if first == code.co_firstlineno:
                    return node
        lambdas = [n for n in ast.walk(module) if isinstance(n, ast.Lambda)]
        lambdas = [n for n in lambdas if n.lineno == code.co_firstlineno and _covers(n.body, spans)]
        if lambdas and code.co_name == "<lambda>":
            return lambdas[-1]
    raise Unsupported(f"the source of {code.co_name} cannot be found")


@functools.lru_cache(maxsize=32)
def _parsed(text: str, path: str) -> tuple[ast.Module, list[CodeType]]:
    with signals.suppress(SyntaxError, ValueError):
        module = ast.parse(text)
        return module, list(_codes(compile(module, path, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)))
    return ast.Module([], []), []


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _essence(code: CodeType) -> Any:
    """Without the bytes themselves, which differ between a module and a notebook's cell."""
    constants = [_essence(c) if isinstance(c, CodeType) else repr(c) for c in code.co_consts]
    spans = sorted({span for span in code.co_positions() if None not in span})
    pairs = zip(code.co_code[::2], code.co_code[1::2], strict=True)
    operations = [pair for pair in pairs if pair[0] in _OPERATORS]
    names = code.co_name, code.co_names, code.co_varnames
    return names, code.co_firstlineno, constants, spans[-1:], operations


def _covers(node: Any, spans: list[Any]) -> bool:
    inside = [
        (node.lineno, node.col_offset) <= (a, c)
        and (b, d) <= (node.end_lineno, node.end_col_offset)
        for a, b, c, d in spans
    ]
    return sum(not is_inside for is_inside in inside) <= 1 and any(inside)


def parameters_of(
    parameters: ast.arguments, arguments: list[Any], options: Any, defaults: Any, named: Any
) -> dict[str, Any]:
    """Defaults are fetched only if they are needed."""
    names, options = [p.arg for p in parameters.posonlyargs + parameters.args], dict(options)
    found = dict(zip(names, arguments, strict=False))
    for k, name in enumerate(names):
        if name not in found and name in options and k >= len(parameters.posonlyargs):
            found[name] = options.pop(name)
        elif name not in found:
            found[name] = (defaults() or ())[k - len(names)]
    for name in (parameter.arg for parameter in parameters.kwonlyargs):
        found[name] = options.pop(name) if name in options else named()[name]
    if parameters.vararg:
        found[parameters.vararg.arg] = tuple(arguments[len(names) :])
    if parameters.kwarg:
        found[parameters.kwarg.arg] = options
    if (options and not parameters.kwarg) or (arguments[len(names) :] and not parameters.vararg):
        raise TypeError("the arguments do not fit")
    return found


class Liveness:
    """`before[s]` and `after[s]` have the variables that may be read from there on. Under a loop's
    test or target are those at its top. What an inner function reads is always needed."""

    def __init__(self, function: Function) -> None:
        body = function.body if isinstance(function.body, list) else [function.body]
        self.after: dict[ast.AST, Names] = {}
        self.before: dict[ast.AST, Names] = {}
        inner = [n for part in body for n in ast.walk(part) if isinstance(n, _SCOPES)]
        self.captured = _read(*inner)
        self.assigned = frozenset(name for part in body for name in _bound(part))
        if isinstance(function.body, list):
            self._of_block(function.body, frozenset(), frozenset(), frozenset())

    def _of_block(
        self, block: Sequence[ast.stmt], live: Names, broken: Names, again: Names
    ) -> Names:
        for statement in reversed(block):
            self.after[statement] = live
            live = self.before[statement] = self._of_statement(statement, live, broken, again)
        return live

    def _of_statement(self, node: ast.stmt, live: Names, broken: Names, again: Names) -> Names:
        match node:
            case ast.If(test, body, orelse):
                arms = (self._of_block(arm, live, broken, again) for arm in (body, orelse))
                return _read(test).union(*arms)
            case ast.While() | ast.For():
                head = node.test if isinstance(node, ast.While) else node.target
                own = () if isinstance(node, ast.While) else tuple(_bound(head))
                top, last = self._of_block(node.orelse, live, broken, again) | _read(head), None
                while top != last:
                    top, last = top | self._of_block(node.body, top, live, top).difference(own), top
                self.before[head] = top
                return top | _read(node.iter) if isinstance(node, ast.For) else top
            case ast.With(items, body):
                return _read(*items) | self._of_block(body, live, broken, again)
            case ast.Break() | ast.Continue():
                return broken if isinstance(node, ast.Break) else again
            case ast.Return() | ast.Raise():
                return _read(node)
            case ast.Assign(targets):
                return live.difference(*map(_bound, targets)) | _read(node)
            case ast.AugAssign(ast.Name(name)):
                return live | _read(node) | {name}
        return live | _read(node)


liveness = functools.lru_cache(maxsize=512)(Liveness)


def _read(*nodes: ast.AST) -> Names:
    names = (n for node in nodes for n in ast.walk(node) if isinstance(n, ast.Name))
    return frozenset([name.id for name in names if not isinstance(name.ctx, ast.Store)])


def _bound(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
        yield node.id
    elif isinstance(node, ast.FunctionDef):
        yield node.name
    elif not isinstance(node, (*_SCOPES, ast.comprehension)):
        for child in ast.iter_child_nodes(node):
            yield from _bound(child)
