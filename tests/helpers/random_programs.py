"""Random programs, run once on NumPy arrays and once on vectors.

All data are whole numbers, NaN or infinite, and reductions see bounded terms, so the two runs must
agree exactly. A program is Python text: a failure prints one that can be pasted into a test.
"""

import contextlib
import math
from types import SimpleNamespace

import numpy as np

import opdsl as od

LENGTHS = (0, 1, 2, 5, 12, 31, 32, 33, 63, 65, 1023, 1025, 16383, 16385)
LAYOUTS = ("split", "split", "split", "replicated", "uneven")


def data(seed, size, dtype, special):
    generator = np.random.default_rng(seed)
    values = generator.integers(-4, 5, size).astype(float)
    if special and size:
        values[generator.integers(0, size, 2)] = generator.choice([np.nan, np.inf, -np.inf], 2)
    return values > 0 if dtype == "bool" else values.astype(dtype)


def placed(array, layout):
    if layout != "uneven":
        return od.vector(array, layout=layout)
    cuts = np.linspace(0, 1, od.num_ranks() + 1) ** 3 * len(array)
    return od.from_local(array[int(cuts[od.rank()]) : int(cuts[od.rank() + 1])])


def _add_one_locally(x):
    local = x.local
    local += 1


def _look_on_one_rank(x):
    if od.rank() == 0:
        repr(x)


ON_ARRAYS = {
    "od": SimpleNamespace(
        fuse=contextlib.nullcontext,
        concatenate=np.concatenate,
        **{name: getattr(np, name) for name in ("where", "clip", "maximum", "minimum", "isnan")},
        sum=lambda x: float(np.sum(x)),
        dot=lambda x, y: float(np.sum(x * y)),
        max=lambda x: float(np.max(x)),
        min=lambda x: float(np.min(x)),
    ),
    "placed": lambda array, layout: array,
    "add_one_locally": lambda x: np.add(x, 1, out=x),
    "look_on_one_rank": repr,
    "apart": np.copy,  # NumPy's own `x[:6:2] = x[:3]` reads entries that it has just written
}
ON_VECTORS = {
    "od": od,
    "placed": placed,
    "add_one_locally": _add_one_locally,
    "look_on_one_rank": _look_on_one_rank,
    "apart": lambda x: x,
}


class Program:
    """Written line by line, each run on arrays at once so that the next knows shapes and types.

    A `plain` program keeps to a few forms of statement, so that many share their kernels.
    """

    def __init__(self, random, *, statements, lengths=LENGTHS, depth=2, fused=True, plain=False):
        self.random, self.depth, self.plain = random, depth, plain
        self.lines, self.indent = [], ""
        self.values = {"np": np, "data": data, **ON_ARRAYS}
        self.vectors, self.numbers = [], []
        self.size, self.special = random.choice(lengths), random.random() < 0.3
        dtypes = ["float64"] * 3 + ([] if plain else ["float32"])
        mixed = random.random() < 0.5
        for _ in range(3):
            layout = random.choice(LAYOUTS) if mixed else "split"
            self.bind(f"placed({self.array(self.size, random.choice(dtypes))}, {layout!r})")
        for _ in range(statements):
            if fused and random.random() < (0.15 if self.indent else 0.5):
                self.indent = "" if self.indent else "    "
                self.lines += ["with od.fuse():"] * bool(self.indent)
            self.statement()

    def __repr__(self):
        return "\n".join(self.lines)

    def check(self):
        got = {"np": np, "data": data, **ON_VECTORS}
        try:
            exec(repr(self), got)
            for name in self.numbers:
                expected, value = self.values[name], float(got[name])
                assert value == expected or (math.isnan(value) and math.isnan(expected)), name
            for name in self.vectors:
                np.testing.assert_array_equal(
                    got[name].gather(), self.values[name], err_msg=name, strict=True
                )
        except Exception as error:
            error.add_note(repr(self))
            raise

    def emit(self, line):
        self.lines.append(self.indent + line)
        with np.errstate(all="ignore"):
            exec(line, self.values)

    def bind(self, text, name=None):
        name = name or f"v{len(self.vectors)}"
        self.emit(f"{name} = {text}")
        self.vectors += [name] * (name not in self.vectors)

    def value(self, text):
        with np.errstate(all="ignore"):
            return eval(text, self.values)

    def array(self, size, dtype="float64"):
        return f"data({self.random.randrange(1000)}, {size}, {dtype!r}, {self.special})"

    def pick(self, size=None, mask=False):
        """A vector or a slice of one, of this length if one is given."""
        random = self.random
        names = [
            name
            for name in self.vectors
            if (self.values[name].dtype == bool) == mask and len(self.values[name]) >= (size or 0)
        ]
        if not names:
            size = self.size if size is None else size
            return f"placed({self.array(size, 'bool' if mask else 'float64')}, 'split')"
        name = random.choice(names)
        length = len(self.values[name])
        if size is None:
            size = random.choice([length] * 5 + [max(length - 1, 0), length // 2, length // 3])
        if size == length and random.random() < 0.8:
            return name
        steps = [s for s in (1, 1, 1, -1, 2, -2, 3) if abs(s) * (size - 1) < length]
        step = random.choice(steps)
        if not size:
            return f"{name}[{length // 2}:0]"
        span = abs(step) * (size - 1) + 1
        start = random.choice([0, length - span, random.randint(0, length - span)])
        return f"{name}[{start}:{start + span}]" + f"[::{step}]" * (step != 1)

    def scalar(self):
        choices = ["2.0", "-1.0", "3", "0.0", *self.numbers[-2:]]
        if not self.plain:
            choices += ["np.float64(2)", "np.float32(-2)", "np.array(2.0)"]
        return self.random.choice(choices)

    def operand(self, size, depth):
        roll = self.random.random()
        if roll < 0.25:
            return self.scalar()
        if roll < 0.32:
            return self.array(size)
        if roll < 0.4 and not self.plain:
            return self.reduction(0)
        return self.expression(size, depth)

    def expression(self, size, depth):
        random = self.random
        if depth <= 0 or random.random() < 0.2:
            return self.pick(size)
        a, b = self.expression(size, depth - 1), self.operand(size, depth - 1)
        if self.plain:
            return f"({a} - {b})"
        mask = self.mask(size, depth - 1)
        return random.choice([
            f"({a} + {b})", f"({b} - {a})", f"({a} * {b})", f"({b} * {a})", f"({a} - {a} * {b})",
            f"(-{a})", f"abs({a})", f"({a} ** 2)", f"od.maximum({a}, {b})", f"np.minimum({b}, {a})",
            f"od.where({mask}, {a}, {b})", f"({mask} * {a})", f"od.clip({a}, -3.0, 3.0)",
            f"{a}.astype('float32')", f"({a} + {b}).copy()",
        ])  # fmt: skip

    def mask(self, size, depth):
        a, b = self.expression(size, depth), self.operand(size, 0)
        kept = self.pick(size, mask=True)
        return self.random.choice([
            f"({a} < {b})", f"({b} >= {a})", f"od.isnan({a})", f"(({a} != {b}) & {kept})",
            f"(~{kept} | ({a} == {b}))",
        ])  # fmt: skip

    def reduction(self, depth):
        x = self.pick()
        size = len(self.value(x))
        if self.plain:
            return f"od.max({x})" if size else "1.0"
        y = self.expression(size, depth)
        return self.random.choice([
            f"od.sum(od.clip({y}, -9.0, 9.0))", f"od.sum({self.mask(size, 0)})",
            f"od.dot(od.clip({x}, -9.0, 9.0), od.clip({y}, -9.0, 9.0))",
            *[f"od.max({y})", f"od.min({y})"] * (size > 0),
        ])  # fmt: skip

    def statement(self):
        random, target = self.random, self.pick()
        size, kept = len(self.value(target)), random.choice(self.vectors)
        value = self.expression(size, random.randint(0, self.depth))
        kinds = ["assign"] * 5 + ["update"] * 3 + ["keep", "reduce"] * 3
        kinds += ["view", "rebind", "fill", "entry", "read", "local", "join", "look"]
        kinds += [] if self.plain else ["mask", "masked", "mask update"]
        match random.choice(kinds):
            case "assign":
                self.emit(f"{target}[:] = apart({value})")
            case "update" if target[0] == "v":
                symbol = "-" if self.plain else random.choice("+-*")
                self.emit(f"{target} {symbol}= {value}")
            case "keep":
                self.bind(value)
            case "view":
                self.bind(target)
            case "rebind":
                self.bind(f"{target} - {value}", kept)
            case "reduce":
                self.emit(f"s{len(self.numbers)} = {self.reduction(self.depth - 1)}")
                self.numbers.append(f"s{len(self.numbers)}")
            case "entry" if size:
                self.emit(f"{target}[{random.randrange(-size, size)}] = {self.scalar()}")
            case "read" if size:
                self.emit(f"s{len(self.numbers)} = float({value}[{random.randrange(size)}])")
                self.numbers.append(f"s{len(self.numbers)}")
            case "local":
                self.emit(f"add_one_locally({target})")
            case "join":
                self.bind(f"od.concatenate([{value}, {self.pick()}])")
            case "look":
                self.emit(f"look_on_one_rank({kept})")
            case "mask":
                self.bind(self.mask(size, 1))
            case "masked":
                self.emit(f"{target}[{self.mask(size, 0)}] = {self.scalar()}")
            case "mask update":
                self.emit(f"{self.pick(size, mask=True)}[:] ^= {self.mask(size, 1)}")
            case _:
                self.emit(f"{target}[:] = {random.choice([self.scalar(), self.array(size)])}")
