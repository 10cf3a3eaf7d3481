"""Statements become the source of one Python loop, for Numba to compile.

Each array is loaded once and stored once per entry, values pass between statements in variables,
and equal subexpressions share one. Arrays that the pattern keeps apart must not overlap where
written: the compiler is told so.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from opdsl.kernels.compiler.abi import Parameter
from opdsl.kernels.fused import drivers, forms
from opdsl.kernels.fused.forms import BOOL, FLOAT64, Form

_AHEAD = 256  # keeps memory busy while a block is folded
_MAX_FETCHED = 6  # arrays; prefetching more overflows the CPU's buffers, and costs a quarter
# A loop of its own for whole rows saves a third of an inner product, but compiles the body twice.
_MAX_COST_OF_TWINS = 6
_MAX_VARIANTS = 2  # of one loop, that differ in which of its numbers are taken to be the same
_variants: dict[str, set[str]] = {}


class Source(NamedTuple):
    text: str
    parameters: tuple[Parameter, ...]
    functions: dict[str, Callable[..., Any]]
    cost: int


class _Value(NamedTuple):
    code: str
    dtype: np.dtype[Any]


def generate(statements: tuple[Form, ...], pattern: bytes) -> Source:
    """`pattern[k]` is the position of the first operand that is the same as operand k."""
    apart, shared = (_Writer(statements, pattern, share).source() for share in (False, True))
    # Numbers that merely happen to be equal should not cost another compilation.
    if shared.cost + 2 > apart.cost:
        return apart
    variants = _variants.setdefault(apart.text, set())
    if len(variants) < _MAX_VARIANTS:
        variants.add(shared.text)
    return shared if shared.text in variants else apart


class _Writer:
    def __init__(self, statements: tuple[Form, ...], pattern: bytes, share_numbers: bool) -> None:
        self.pattern, self.share_numbers = pattern, share_numbers
        self.reduces = any(s.operation is not forms.STORE for s in statements)
        self.first_slot = drivers.REDUCING_OPERANDS if self.reduces else drivers.PLAIN_OPERANDS
        self.parameters = {"start": Parameter("word", 1), "stop": Parameter("word", 2)}
        self.functions: dict[str, Callable[..., Any]] = {}
        self.body: list[str] = []
        self.cost = self.position = self.reductions = 0
        self.elements: dict[tuple[Any, ...], str] = {}  # an array's operands -> "x0[i]"
        self.held: dict[str, _Value] = {}  # "x0[i]" -> its value so far
        self.streams: list[tuple[str, str]] = []  # arrays read in order, and where their row begins
        self.stores: dict[str, str] = {}
        self.loaded: set[str] = set()
        self.choices: set[str] = set()  # floats that are one of two others
        self.computed: dict[tuple[Any, ...], _Value] = {}
        for statement in statements:
            self.statement(statement)

    def source(self) -> Source:
        body = self.body + [self.store(element, value) for element, value in self.stores.items()]
        loops = self.in_rows(body) if self.reduces else _for("i in range(start, stop)", *body)
        lines = [f"def loop({', '.join(self.parameters)}):", *("    " + line for line in loops)]
        text = "\n".join(lines) + "\n"
        return Source(text, tuple(self.parameters.values()), self.functions, self.cost)

    def store(self, element: str, value: str) -> str:
        """A choice that may keep an entry would become a masked store: slow on AMD's CPUs."""
        may_keep = value in self.choices and element in self.loaded
        return f"{element} = {f'unchanged({value}, start)' if may_keep else value}"

    def in_rows(self, body: list[str]) -> list[str]:
        """The entries of a row go to a lane each."""
        lanes, body = drivers.LANES, ["i = row + lane", *body]
        fetched = self.streams if len(self.streams) <= _MAX_FETCHED and _prefetch_pays() else []
        ahead = [f"prefetch({array}, {row} + {_AHEAD})" for array, row in fetched]
        if self.cost > _MAX_COST_OF_TWINS:
            row = _for(f"lane in range(min({lanes}, stop - row))", *body)
            return _for(f"row in range(start, stop, {lanes})", *ahead, *row)
        whole_row = _for(f"lane in range({lanes})", *body)
        return [
            *_for(f"row in range(start, stop - {lanes - 1}, {lanes})", *ahead, *whole_row),
            f"row = stop - ((stop - start) & {lanes - 1})",
            *_for("lane in range(stop - row)", *body),
        ]

    def statement(self, form: Form) -> None:
        (value,) = self.arguments(form.children[:1], (form.dtype,))[1]()
        if form.operation is forms.STORE:
            element = self.element(form.children[1])
            self.held[element], self.stores[element] = _Value(value, form.dtype), value
            self.cost += 2
            return
        offset = 8 * drivers.LANES * self.reductions
        lane = self.parameter(form.operation.name, Parameter("scratch", offset, "float64"))
        lane += "[lane]"
        self.reductions += 1
        self.cost += 1
        if form.operation is forms.SUM:
            self.body.append(f"{lane} += {value}")
        else:
            self.body.append(f"{lane} = larger({value}, {lane})")

    def value(self, form: Form) -> _Value:
        if not form.children:
            element = self.element(form)
            if element not in self.held:
                load = f"{element} != 0" if form.dtype == BOOL else element
                self.held[element] = self.assign(load, form.dtype, 2)
                self.loaded.add(element)
            return self.held[element]
        identity, spell = self.arguments(form.children, form.inputs)
        key = form.operation, form.dtype, form.inputs, identity
        if key not in self.computed:
            operation = form.operation
            self.functions.update(operation.functions)
            code = operation.code.format(*spell())
            if form.dtype != FLOAT64 or operation.functions:  # Numba may have widened it
                code = _cast(code, form.dtype)
            self.computed[key] = self.assign(code, form.dtype, operation.cost)
            if form.dtype != BOOL and operation.code.startswith("select("):
                self.choices.add(self.computed[key].code)
        return self.computed[key]

    def arguments(
        self, children: tuple[Form, ...], dtypes: tuple[np.dtype[Any], ...]
    ) -> tuple[tuple[Any, ...], Callable[[], list[str]]]:
        """What identifies these arguments, and a function that spells them out.

        A number becomes a parameter only when spelled, so a shared node takes none twice.
        """
        found: list[_Value | int] = []
        for child in children:
            is_number = child.operation in (forms.NUMBER, forms.TYPED_NUMBER)
            found.append(self.take() if is_number else self.value(child))

        def spell() -> list[str]:
            values = [self.number(item) if isinstance(item, int) else item for item in found]
            pairs = zip(values, dtypes, strict=True)
            return [v.code if v.dtype == to else _cast(v.code, to) for v, to in pairs]

        if self.share_numbers:
            return tuple(self.pattern[f] if isinstance(f, int) else f for f in found), spell
        return tuple(found), spell

    def element(self, leaf: Form) -> str:
        buffer, *place = (self.take() for _ in range(leaf.width))
        key = tuple(self.pattern[position] for position in (buffer, *place))
        if key not in self.elements:
            # Numba cannot store through a pointer to bool.
            dtype = "uint8" if leaf.dtype == BOOL else leaf.dtype.name
            array = self.parameter("x", self.slot("pointer", buffer, dtype))
            numbers = [self.parameter("k", self.slot("scalar", p, "int64")) for p in place]
            index = ("i", "{} + i", "{} + {} * i")[len(place)].format(*numbers)
            self.elements[key] = f"{array}[{index}]"
            if len(place) < 2:
                self.streams.append((array, " + ".join([*numbers, "row"])))
        return self.elements[key]

    def number(self, position: int) -> _Value:
        return _Value(self.parameter("a", self.slot("scalar", position, "float64")), FLOAT64)

    def take(self) -> int:
        self.position += 1
        return self.position - 1

    def slot(self, source: Any, position: int, dtype: str) -> Parameter:
        return Parameter(source, self.first_slot + position, dtype)

    def parameter(self, prefix: str, parameter: Parameter) -> str:
        name = prefix + str(sum(name.startswith(prefix) for name in self.parameters))
        self.parameters[name] = parameter
        return name

    def assign(self, code: str, dtype: np.dtype[Any], cost: int) -> _Value:
        name = f"v{len(self.body)}"
        self.body.append(f"{name} = {code}")
        self.cost += cost
        return _Value(name, dtype)


@functools.cache
def _prefetch_pays() -> bool:
    """It does on a Xeon. On an EPYC it costs an inner product a fifth."""
    import llvmlite.binding as llvm

    return not llvm.get_host_cpu_name().startswith("znver")


def _for(head: str, *body: str) -> list[str]:
    return [f"for {head}:", *("    " + line for line in body)]


def _cast(code: str, dtype: np.dtype[Any]) -> str:
    return f"{'bool' if dtype == BOOL else dtype.name}({code})"
