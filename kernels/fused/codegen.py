"""A nest becomes the source of one Python function, for Numba to compile."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from opdsl.kernels.compiler.abi import Parameter
from opdsl.kernels.fused import drivers, forms, row_folds
from opdsl.kernels.fused.forms import BOOL, COMPLEX, FLOAT64, UNIT, ZERO, Access, DType, Line, Nest

_AHEAD = 256  # keeps memory busy while a block is folded
_MAX_FETCHED = 6  # arrays; prefetching more overflows the CPU's buffers, and costs a quarter
# A loop of its own for whole rows saves a third of an inner product, but compiles the body twice.
_MAX_COST_OF_TWINS = 6
_JOINS = {forms.SUM: "{0} + {1}", forms.PRODUCT: "{0} * {1}", forms.MAX: "max({0}, {1})"}
_FOLDS = {forms.SUM: "add_rows", forms.MAX: "raise_rows"}


class Source(NamedTuple):
    text: str
    parameters: tuple[Parameter, ...]
    functions: dict[str, Callable[..., Any]]
    cost: int


def generate(nest: Nest) -> Source:
    return _Writer(nest).source()


class _Writer:
    def __init__(self, nest: Nest) -> None:
        self.nest, self.totals = nest, 0
        self.first_slot = drivers.REDUCING_OPERANDS if nest.totals else drivers.PLAIN_OPERANDS
        self.parameters = {Parameter("word", 1): "start", Parameter("word", 2): "stop"}
        self.functions: dict[str, Callable[..., Any]] = {}
        self.counters = [f"j{axis}" for axis in range(len(nest.extents) - 1)] + ["i"]
        self.body: list[str] = []
        self.writes: list[str] = []  # after all reads, since a target may be an operand
        self.heading: list[str] = []
        self.before: list[str] = []  # the innermost loop
        self.after: list[str] = []
        self.notes: list[str] = []  # after each stretch of it
        self.folds: list[str] = []
        self.streams: list[str] = []  # arrays that are read in order, and where their row begins
        self.choices: set[int] = set()  # floats that are one of two others
        self.names: list[str] = []
        for line in nest.lines:
            self.names.append(self.line(line))

    def source(self) -> Source:
        *outer, (low, high) = [
            ("start", "stop") if extent is None else ("0", self.integer(extent))
            for extent in self.nest.extents
        ]
        body = self.body + self.writes
        if self.totals:
            loops = self.in_rows(body, low, high)
        elif self.folds:
            loops = self.in_stretches(body, low, high)
        else:
            loops = _for(f"i in range({low}, {high})", *body)
        loops = [*self.before, *loops, *self.after]
        for counter, (low, high) in reversed(list(zip(self.counters, outer, strict=False))):
            loops = _for(f"{counter} in range({low}, {high})", *loops)
        loops += self.folds
        head = f"def loop({', '.join(self.parameters.values())}):"
        text = "\n".join([head, *("    " + line for line in self.heading + loops)]) + "\n"
        return Source(text, tuple(self.parameters), self.functions, self.cost)

    @property
    def cost(self) -> int:
        return sum(line.operation.cost for line in self.nest.lines)

    def in_rows(self, body: list[str], low: str, high: str) -> list[str]:
        """The entries of a row go to a lane each."""
        lanes, body = drivers.LANES, ["i = row + lane", *body]
        fetched = self.streams if len(self.streams) <= _MAX_FETCHED and _prefetch_pays() else []
        ahead = [f"prefetch({stream} + {_AHEAD})" for stream in fetched]
        if self.cost > _MAX_COST_OF_TWINS:
            row = _for(f"lane in range(min({lanes}, {high} - row))", *body)
            return _for(f"row in range({low}, {high}, {lanes})", *ahead, *row)
        whole_row = _for(f"lane in range({lanes})", *body)
        return [
            *_for(f"row in range({low}, {high} - {lanes - 1}, {lanes})", *ahead, *whole_row),
            f"row = {high} - (({high} - {low}) & {lanes - 1})",
            *_for(f"lane in range({high} - row)", *body),
        ]

    def in_stretches(self, body: list[str], low: str, high: str) -> list[str]:
        self.heading.append("rows = terms = 0")
        return _for(
            f"row in range({low}, {high}, {row_folds.STRETCH})",
            f"count = min({row_folds.STRETCH}, {high} - row)",
            *_for("lane in range(count)", "i = row + lane", *body),
            *self.notes,
            "rows, terms = rows + 1, terms + ((count + 7) & -8)",
            f"if terms > {row_folds.FULL}:",
            *("    " + line for line in [*self.folds, "rows = terms = 0"]),
        )

    def line(self, line: Line) -> str:
        """Write its code, and give what stands for its value."""
        operation, dtype, access = line.operation, line.dtype, line.access
        values = [
            _converted(self.names[k], self.nest.lines[k].dtype, to)
            for k, to in zip(line.arguments, line.inputs, strict=True)
        ]
        if access is None and operation in _JOINS:
            self.add_to_total(operation, *values)
            return ""
        if access is None:
            self.functions.update(operation.functions)
            code = operation.code.format(*values)
            if dtype.kind == "f" and operation.code.startswith("select("):
                self.choices.add(len(self.names))
            may_be_wider = dtype != FLOAT64 or operation.functions
            return self.assign(_cast(code, dtype) if may_be_wider and dtype != COMPLEX else code)
        if operation is forms.NUMBER:
            return self.number(access.operand, dtype)
        array = self.parameter("x", "stream", access.operand, "uint8" if dtype == BOOL else dtype)
        if operation is forms.TAKE:
            element = f"{array}[in_table({values[0]}, {self.integer(access.offset)})]"
        else:
            element = f"{array}[{self.index(access, 'i')}]"
            if access.strides[-1] == UNIT:
                self.streams.append(f"{array}, {self.index(access, 'row')}")
        if operation in (forms.LOAD, forms.TAKE):
            return self.assign(f"{element} != 0" if dtype == BOOL else element)
        if operation is not forms.STORE:
            self.accumulate(operation, dtype, element, values[0], access.strides[-1] == ZERO)
        elif line.arguments[0] in self.choices:
            # One that may keep an entry would become a masked store: slow on AMD's CPUs.
            self.writes.append(f"{element} = unchanged({values[0]}, start)")
        else:
            self.writes.append(f"{element} = {values[0]}")
        return ""

    def add_to_total(self, kind: forms.Operation, value: str) -> None:
        offset = 8 * drivers.LANES * self.totals
        lanes = self.parameters[Parameter("scratch", offset, "float64")] = kind.name + str(
            self.totals
        )
        self.totals += 1
        self.writes.append(f"{lanes}[lane] = {_joined(kind, FLOAT64, lanes + '[lane]', value)}")

    def accumulate(
        self, kind: forms.Operation, dtype: DType, element: str, value: str, is_innermost: bool
    ) -> None:
        own = f"t{len(self.names)}"
        if not is_innermost:
            self.writes.append(f"{element} = {_joined(kind, dtype, element, value)}")
        elif dtype == FLOAT64 and kind in _FOLDS:
            array, _, place = element[:-1].partition("[")
            self.heading.append(f"{own} = on_stack({row_folds.ROOM})")
            self.writes.append(f"floats_at({own})[terms + lane] = {value}")
            self.notes.append(f"note_row({own}, rows, count, {place})")
            self.folds.append(f"{_FOLDS[kind]}({own}, rows, {array})")
        else:
            self.before.append(f"{own} = {element}")
            self.writes.append(f"{own} = {_joined(kind, dtype, own, value)}")
            self.after.append(f"{element} = {own}")

    def index(self, access: Access, innermost: str) -> str:
        terms = [] if access.offset == ZERO else [self.integer(access.offset)]
        for stride, counter in zip(access.strides, [*self.counters[:-1], innermost], strict=True):
            if stride != ZERO:
                terms.append(counter if stride == UNIT else f"{self.integer(stride)} * {counter}")
        return " + ".join(terms) or "0"

    def number(self, operand: int, dtype: DType) -> str:
        if dtype != COMPLEX:
            return self.parameter("a", "scalar", operand, dtype)
        parts = (self.parameter("a", "scalar", operand + k, FLOAT64) for k in range(2))
        return "complex({}, {})".format(*parts)

    def integer(self, operand: int) -> str:
        return self.parameter("k", "scalar", operand, "int64")

    def parameter(self, prefix: str, source: Any, operand: int, dtype: DType | str) -> str:
        parameter = Parameter(source, self.first_slot + operand, str(dtype))
        if parameter not in self.parameters:
            count = sum(name.startswith(prefix) for name in self.parameters.values())
            self.parameters[parameter] = f"{prefix}{count}"
        return self.parameters[parameter]

    def assign(self, code: str) -> str:
        name = f"v{len(self.body)}"
        self.body.append(f"{name} = {code}")
        return name


@functools.cache
def _prefetch_pays() -> bool:
    """It does on a Xeon. On an EPYC it costs an inner product a fifth."""
    import llvmlite.binding as llvm

    return not llvm.get_host_cpu_name().startswith("znver")


def _joined(kind: forms.Operation, dtype: DType, total: str, value: str) -> str:
    if kind is forms.MAX and dtype == FLOAT64:
        return f"larger({value}, {total})"
    return _JOINS[kind].format(total, value)


def _for(head: str, *body: str) -> list[str]:
    return [f"for {head}:", *("    " + line for line in body)]


def _converted(code: str, dtype: DType, to: DType) -> str:
    if dtype == to:
        return code
    if dtype == COMPLEX:
        return f"({code} != 0)" if to == BOOL else _cast(f"{code}.real", to)
    return _cast(code, to)


def _cast(code: str, dtype: DType) -> str:
    if dtype == COMPLEX:
        return f"complex(float64({code}), 0.0)"
    return f"{'bool' if dtype == BOOL else dtype.name}({code})"
