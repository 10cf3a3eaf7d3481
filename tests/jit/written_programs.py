"""Random functions as source text. Their numbers stay small and whole, so every engine is exact."""

import importlib.util
import random

LENGTH = 6
_HEAD = """\
import types
import numpy as np

G = c = None
box, table = types.SimpleNamespace(), {}

def blend(u, v=None, *, by=1.0):
    if v is None:
        return u + by
    return np.clip(u - by * v, -4, 4)

def bump(u, by):
    u[1:3] += by
    if by > 1:
        return by - 1
    return by

def make(E, e):
    def change(new, number):
        nonlocal E, e
        E, e = new, number

    def f(x, y, pair, s, n, t=2.0):
        z, k = x - y, 1
        held = [x + 1, y * 2]
        named = {"a": z + 1, "t": t}
        def inner(u, by=s):
            return u - z if by > t else u + by
"""
_OUTSIDE = "G", "E", "box.array", "table['array']", "pair[0]"
_WINDOWS = ":3", "3:", "1:4", "::2", "1::2", "4:1:-1"


class _Writer:
    """With `rebinds`, a variable may come to name an array that has another name. With `writes`,
    arrays are changed in place."""

    def __init__(self, seed):
        self.random, self.loops = random.Random(seed), 0
        self.rebinds, self.writes = self.pick((1, 0), (0, 1), (0, 1), (1, 1))

    def pick(self, *choices):
        chosen = self.random.choice(choices)
        return chosen() if callable(chosen) else chosen

    def name(self):
        return self.pick(*"xyzxyz", "held[0]", "held[-1]", "named['a']", self.pick(*_OUTSIDE))

    def array(self, depth=2):
        return self.fresh(depth - 1) if depth and self.pick(0, 1) else self.name()

    def fresh(self, depth=1):
        def a():
            return self.array(depth)

        return self.pick(
            lambda: f"np.clip({a()} {self.pick(*'+-*')} {a()}, -5, 5)",
            lambda: f"np.clip({self.number(depth)} {self.pick(*'+-*')} {a()}, -5, 5)",
            lambda: f"np.maximum({a()}, {self.number(0)})",
            lambda: f"np.where({a()} > {self.number(0)}, {a()}, -{a()})",
            lambda: f"({a()}[::-1] - 1)",
            lambda: f"{a()}.copy()",
            lambda: f"blend({a()}, {a()}, by={self.number(0)})",
            lambda: f"blend(*[{a()}])",
            lambda: f"inner({a()})",
            lambda: f"sum(u * 2 for u in ({a()}, {a()}))",
            lambda: f"(-{a()} if {self.test(0)} else abs({a()}))",
        )

    def number(self, depth=2):
        if not depth:
            return self.pick(*"stkst", "c", "e", "box.number", "pair[1]", "named['t']", "2", "-1.0")

        def a():
            return self.number(depth - 1)

        return self.pick(
            a,
            lambda: f"(({a()} {self.pick(*'+-*')} {a()}) % 7 - 3)",
            lambda: f"{self.pick('min', 'max')}({a()}, {a()})",
            lambda: f"(np.{self.pick('sum', 'max', 'min')}({self.array(depth - 1)}) % 5)",
            lambda: f"(({self.array(depth - 1)} @ {self.name()}) % 5 - 2)",
            lambda: f"float({self.name()}[{self.index()}])",
            lambda: f"({a()} {self.pick('or', 'and')} {a()})",
            lambda: f"abs({a()})",
        )

    def index(self):
        return self.pick("0", "-1", "k", "n", lambda: f"np.argmax({self.name()})")

    def test(self, depth=1):
        def simple():
            return f"{self.number(depth)} {self.pick('<', '>=', '!=')} {self.number(0)}"

        if not depth:
            return simple()
        return self.pick(
            simple,
            simple,
            lambda: f"{simple()} {self.pick('and', 'or', 'and not')} {simple()}",
            lambda: f"-1 < {self.number(1)} <= {self.number(1)}",
            lambda: f"{self.pick('any', 'all')}(np.sum(u) > s for u in held)",
        )

    def result(self):
        return f"return {self.array()}, [{self.name()}, {self.number()}], {{'k': k, 'v': z[1:]}}"

    def simple(self):
        def target():
            return self.pick(*"xyzxyz", "held[0]", "held[1]", "named['a']")

        def part():
            return f"{self.name()}[{self.pick(*_WINDOWS)}]"

        choices = [
            lambda: f"{target()} = {self.fresh()}",
            lambda: f"{target()}, s = {self.fresh()}, {self.number()}",
            lambda: f"{self.pick('s', 't', 'named[' + repr('t') + ']')} = {self.number()}",
            lambda: self.pick("s, t = t, s", "k = (k + 1) % 6", "t -= 1", "held.reverse()"),
            lambda: f"held = [held[1], {self.fresh()}]",
        ]
        choices += self.rebinds * [
            lambda: f"{target()} = {self.name()}",
            lambda: self.pick("x, y = y, x", "x, y, z = y, z, x", "x, *held = z, x, y"),
        ]
        choices += self.writes * [
            lambda: f"{self.name()} {self.pick('+=', '-=')} np.sign({self.array()})".replace(
                "pair[0] ", "pair[0][:] ", 1
            ),
            lambda: f"{self.name()}[:] = {self.array()}",
            lambda: f"{part()} = {part()}",
            lambda: f"{part()} -= np.sign({part()})",
            lambda: f"{self.name()}[{self.index()}] {self.pick('=', '+=')} {self.number(1)}",
            lambda: f"t = bump({self.name()}, {self.number(0)})",
        ]
        line = self.pick(*choices)
        return line[0] + "[:]" + line[1:] if line[:2] in ("G ", "E ") else line

    def block(self, depth, in_loop):
        return [
            "    " + line
            for _ in range(self.random.randint(1, 3))
            for line in self.statement(depth, in_loop)
        ]

    def statement(self, depth, in_loop):
        kind = self.pick(*["simple"] * 4, *["if", "if", "loop", "leave", "fuse"] * (depth > 0))
        if kind == "simple":
            return [self.simple()]
        if kind == "leave":
            leave = self.pick(self.result, *["break", "continue"] * 2 * in_loop)
            return [f"if {self.test()}:", f"    {leave}"]
        if kind == "fuse":
            lines = [f"{self.pick(*'st')} = {self.number()}", self.simple(), self.simple()]
            return ["with fuse():", *["    " + line for line in lines]]
        head = [f"if {self.test()}:"] if kind == "if" else self.loop()
        lines = [*head, *self.block(depth - 1, in_loop or kind == "loop")]
        return [*lines, "else:", *self.block(depth - 1, in_loop)] if self.pick(0, 0, 1) else lines

    def loop(self):
        self.loops += 1
        i = f"i{self.loops}"
        return self.pick(
            lambda: [f"for k in range({self.pick('n', '3', '1, n', 'n, 0, -2')}):"],
            lambda: [f"{i} = 0", f"while {i} < 3 and ({self.test()}):", f"    {i} += 1"],
            lambda: [f"{i} = n", "while True:", f"    if ({i} := {i} - 1) < 0:", "        break"],
            lambda: [f"for k, t in enumerate((s, {self.number(1)})):"],
        )


def source_of(seed):
    writer = _Writer(seed)
    lines = [line for _ in range(4) for line in writer.statement(2, False)]
    body = "".join(f"        {line}\n" for line in [*lines, writer.result()])
    return f"{_HEAD}{body}\n    return f, change\n"


def imported(path, source):
    """`od.jit` reads a function's source, so that has to be in a file."""
    path.write_text(source)
    specification = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(specification)
    exec(compile(source, str(path), "exec"), vars(module))
    return module
