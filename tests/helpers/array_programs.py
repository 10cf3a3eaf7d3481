"""Random programs over arrays, as source text that is run on NumPy's arrays and on ours."""

import contextlib
import math
import random
import warnings

import numpy as np

import opdsl as od

TYPES = ["bool", "int32", "int64", "float32", "float64", "float64", "float64", "complex128"]
LENGTHS = [0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 7, 12, 37]
NUMBERS = ["2", "-1", "0.5", "True", "np.float32(1.5)", "np.float64(-2)", "np.int64(3)", "1j"]
KINDS = (IndexError, ValueError, TypeError, OverflowError)
REDUCTIONS = ["sum", "sum", "sum", "prod", "mean", "var", "std", "min", "max", "argmin", "argmax"]
REDUCTIONS += ["any", "all", "count_nonzero", "linalg.norm"]


def data(seed, shape, dtype):
    """Small whole numbers, so that sums are exact in any order."""
    values = np.random.default_rng(seed).integers(-4, 5, (2, *shape))
    if dtype == "complex128":
        return np.array(values[0] + 1j * values[1])
    return np.array(values[0] > 0 if dtype == "bool" else values[0], dtype)


def indices(seed, shape, length):
    return np.random.default_rng(seed).integers(-length, max(length, 1), shape)


def ours(array, split):
    if split == "joined":  # the ranks' stretches alternate
        return od.concatenate([od.array(part) for part in np.array_split(array, 2)])
    return od.array(array, split=split)


def in_c_order(value):
    """NumPy lays a result out as its operands lie. Ours is always row-major."""
    return value.copy() if isinstance(value, np.ndarray) else value


class Program:
    def __init__(self, seed, types=TYPES):
        self.random, self.types, self.lines = random.Random(seed), types, [f"# seed {seed}"]
        shared = {"np": np, "data": data, "indices": indices}
        self.theirs = {**shared, "array": lambda array, split: array, "new": in_c_order}
        self.ours = {**shared, "array": ours, "new": lambda value: value}
        self.names = []
        self.lengths = self.random.choices(LENGTHS, k=3)

    def run(self, statements, fused=False):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                warnings.simplefilter("error", np.exceptions.ComplexWarning)
                for _ in range(2):
                    self.bind(self.fresh(self.shape()))
                with od.fuse() if fused else contextlib.nullcontext():
                    for _ in range(statements):
                        self.statement()
                for name in self.names:
                    self.lines.append(f"# {name}")
                    assert_same(self.ours[name], self.theirs[name])
        except Exception as error:
            error.add_note("\n".join(self.lines))
            raise

    def execute(self, line):
        """What NumPy refuses we must refuse alike, and write nothing."""
        try:
            exec(line, self.theirs)
        except np.exceptions.ComplexWarning:
            return False
        except KINDS as error:
            self.lines.append(f"{line}  # {error!r}")
            try:
                exec(line, self.ours)
            except od.Error as ours:
                if not isinstance(error, TypeError):  # the shapes may be wrong as well
                    assert any(isinstance(error, k) and isinstance(ours, k) for k in KINDS)
                return False
            raise AssertionError("no error") from None
        self.lines.append(line)
        exec(line, self.ours)
        return True

    def bind(self, source):
        if self.execute(f"{(name := f'v{len(self.names)}')} = {source}"):
            self.names.append(name)

    def value(self, source):
        return eval(source, self.theirs)

    def pick(self, *choices):
        return self.random.choice(choices)

    def shape(self):
        return tuple(
            self.random.choices(self.lengths, k=self.pick(0, 1, 1, 1, 2, 2, 2, 2, 2, 3, 3))
        )

    def placed(self, source, ndim):
        split = self.pick(
            None, *range(ndim), *range(ndim), "longest", "joined" * (ndim == 1) or None
        )
        return f"array({source}, {split!r})"

    def fresh(self, shape, dtype=None):
        source = f"data({self.random.randrange(99)}, {shape}, {dtype or self.pick(*self.types)!r})"
        return self.placed(source, len(shape))

    def slice(self, n):
        ends = [self.pick("", "", 1, -1, 2, self.random.randint(-n - 1, n + 1)) for _ in "ab"]
        return self.pick(
            ":", "1:", ":-1", "{}:{}:{}".format(*ends, self.pick("", "", -1, 2, -2, 3))
        )

    def index_or_slice(self, n):
        return self.random.randrange(-n, n) if n and self.random.random() < 0.2 else self.slice(n)

    def view(self, depth=None):
        arrays = [name for name in self.names if isinstance(self.theirs[name], np.ndarray)]
        source = self.pick(*arrays)
        for _ in range(self.pick(0, 0, 1, 1, 2, 3) if depth is None else depth):
            shape = self.value(source).shape
            key = [self.index_or_slice(n) for n in shape]
            key, first = [str(part) for part in key], self.random.randint(0, len(key))
            key[first : first + self.pick(0, 0, 1, 2)] = ["..."]
            if self.random.random() < 0.15:
                key.insert(self.random.randint(0, len(key)), "None")
            sliced = f"{source}[{', '.join(key)}]"
            order = self.random.sample(range(len(shape)), len(shape))
            size = math.prod(shape)
            rows = self.pick(*[k for k in range(1, 8) if not size % k])
            source = self.pick(
                *[sliced] * 6, f"{source}.T", f"{source}.transpose({order})",
                f"np.flip({source})" if shape else sliced, f"{source}.ravel()",
                f"{source}.reshape({rows}, {size // rows})", f"{source}.reshape({shape[::-1]})",
            )  # fmt: skip
        return source

    def operand(self, shape, depth=1):
        """Something that can be broadcast to a shape."""
        if self.random.random() < 0.15:
            return self.pick(*NUMBERS[: 7 + ("complex128" in self.types)])
        if depth and self.random.random() < 0.4:
            return self.elementwise(self.array_of(shape), shape, depth - 1)
        shape = tuple(self.pick(n, n, n, 1) for n in shape)[self.pick(0, 0, 0, 1) :]
        if self.random.random() < 0.1:
            return f"data(1, {shape}, {self.pick(*self.types)!r})"
        return self.array_of(shape)

    def array_of(self, shape):
        for _ in range(12):
            source = self.view()
            own = self.value(source).shape
            if len(own) == len(shape) and all(a >= b for a, b in zip(own, shape, strict=True)):
                starts = [self.random.randint(0, a - b) for a, b in zip(own, shape, strict=True)]
                key = "".join(f"{k}:{k + n}, " for k, n in zip(starts, shape, strict=True))
                return source if own == shape else f"{source}[{key}]"
        return self.fresh(shape)

    def elementwise(self, a, shape, depth=1):
        b, c = self.operand(shape, depth), self.operand(shape, 0)
        left, right = self.pick((a, b), (b, a))
        source = self.pick(
            *[f"({left} {sign} {right})" for sign in ("+", "+", "-", "*", "==")],
            f"np.where({a} != 1, {b}, {c})", f"({a} / 2)", f"({a} * {a})",
            f"np.maximum({a}.real, np.real({b}))", f"({a}.real < np.real({b}))", f"abs({a}.real)",
            f"({a}.real // 2)", f"({a}.real % 3)", f"{a}.real.astype({self.pick(*self.types)!r})",
        )  # fmt: skip
        try:
            dtype = self.value(source).dtype
        except TypeError:
            return a
        return source if dtype.name in TYPES and shape else a

    def expression(self):
        source = self.view()
        shape = self.value(source).shape
        return self.pick(source, self.elementwise(source, shape)), shape

    def key(self, shape):
        """With masks or arrays of indices."""
        count = self.pick((self.pick(*LENGTHS),), (3,), (2, 3), (4, 1))
        parts, axis = [], 0
        while axis < len(shape) and not (parts and self.random.random() < 0.2):
            n, width = shape[axis], self.random.randint(1, len(shape) - axis)
            chosen = f"indices({self.random.randrange(99)}, {count}, {n})"
            if self.random.random() < 0.25:
                parts.append(self.fresh(shape[axis : axis + width], "bool"))
                axis += width
                continue
            placed = self.placed(chosen, len(count))
            options = [placed, placed, chosen, chosen + ".tolist()", "0"] * bool(n)
            parts.append(self.pick(*options, self.slice(n), ":"))
            axis += 1
        return (
            "np.s_["
            + "".join(f"{part}, " for part in parts or ["..."])[: self.pick(-2, None)]
            + "]"
        )

    def statement(self):
        self.pick(
            self.name_view, self.name_expression, self.assign, self.assign, self.reduce,
            self.reduce, self.select, self.assign_selected, self.rearrange, self.multiply,
        )()  # fmt: skip

    def name_view(self):
        self.bind(self.view(self.pick(1, 2)))

    def name_expression(self):
        source = self.view()
        self.bind(f"new({self.elementwise(source, self.value(source).shape)}.copy())")
        if (source := self.expression()[0]).startswith(("(", "np.where")):
            self.bind(f"new({source})")

    def assign(self):
        target = self.view()
        shape = self.value(target).shape
        value = self.operand(self.pick(*[shape] * 9, (*shape, 2)))
        if self.value(f"np.iscomplexobj({value}) and not np.iscomplexobj({target})"):
            value = f"np.real({value})"
        self.execute(self.pick(
            *[f"{target}[...] {sign}= new({value})" for sign in ("", "", "+", "-", "*")],
            f"np.add({self.array_of(shape)}, {value}, out={target})",
        ))  # fmt: skip

    def reduce(self):
        source, shape = self.expression()
        axes = range(-len(shape), len(shape))
        some = tuple(k for k in range(len(shape)) if self.random.random() < 0.6)
        name = self.pick(*REDUCTIONS)
        axis = self.pick(None, *axes, *[some] * (name[:3] not in ("arg", "lin")))
        if name[-3:] in ("min", "max"):
            source += ".real"
        if name == "prod":
            source = f"np.sign({source}.real * 1)"
        call = f"np.{name}({source}, axis={axis}, keepdims={self.pick(False, False, True)})"
        if name in ("mean", "var", "std", "linalg.norm"):  # rounded: no later line may compare it
            if self.execute(f"rounded = {call}"):
                assert_same(self.ours["rounded"], self.theirs["rounded"])
        else:
            self.bind(f"new({call})")

    def select(self):
        source, shape = self.expression()
        key = self.key(shape)
        self.bind(f"new(({source}.copy() if {'(' not in key} else {source})[{key}])")

    def assign_selected(self):
        target = self.view()
        key = self.key(self.value(target).shape)
        try:
            shape = np.shape(self.value(f"{target}[{key}]"))
        except IndexError:
            shape = ()
        value = f"new(({self.operand(shape)}) * np.ones((), bool))"
        value = f"{value}.real.astype({self.value(target).dtype.name!r})"
        self.execute(self.pick(
            f"{target}[{key}] = {value}", f"{target}[{key}] = 1", f"{target}[{key}] += {value}",
            f"np.add.at({target}, {key}, {value})", f"np.maximum.at({target}, {key}, {value})",
        ))  # fmt: skip

    def rearrange(self):
        source, shape = self.expression()
        if not shape:
            return
        axis, other = self.random.randrange(len(shape)), self.array_of(shape)
        any_axis = self.pick(axis, axis, None)
        self.bind("new(np.{})".format(self.pick(
            f"sort({source}, {any_axis})", f"argsort({source}, {any_axis}, kind='stable')",
            f"cumsum({source}, {any_axis})", f"roll({source}, {self.pick(1, -1, 5)}, {any_axis})",
            f"diff({source}, 1, {axis})", f"concatenate([{source}, {other}], {any_axis})",
            f"stack([{source}, {other}], {axis})", f"nonzero({source})[{axis}]",
            f"searchsorted(np.sort({source}, None), {other})",
            f"take_along_axis({other}, np.argsort({source}, {axis}, kind='stable'), {axis})",
            f"maximum.accumulate({source}.real, {axis})",
        )))  # fmt: skip

    def multiply(self):
        source, shape = self.expression()
        if shape:
            other = self.array_of((shape[-1], *self.pick((), (self.pick(*self.lengths),))))
            self.bind("new({})".format(self.pick(
                f"np.matmul({source}, {other})", f"np.dot({source}, {other})",
                f"np.matmul({other}.T, {source}.T)",
            )))  # fmt: skip


def assert_same(got, expected):
    """In shape, in type and, up to rounding, in value."""
    if isinstance(expected, tuple | list):
        assert len(got) == len(expected)
        for pair in zip(got, expected, strict=True):
            assert_same(*pair)
        return
    if expected is None or isinstance(expected, type | np.dtype):
        assert got == expected
        return
    got = getattr(got, "value", got)
    if isinstance(expected, np.generic) and expected.dtype.name in TYPES:
        assert type(got) is type(expected), (type(got), type(expected))
    got, expected = np.asarray(got), np.asarray(expected)
    assert got.shape == expected.shape, (got.shape, expected.shape)
    assert got.dtype == expected.dtype or expected.dtype.name not in TYPES, (
        got.dtype,
        expected.dtype,
    )
    tolerance = 1e-5 if expected.dtype.name in ("float32", "float16") else 1e-11
    np.testing.assert_allclose(got, expected, tolerance, tolerance)
