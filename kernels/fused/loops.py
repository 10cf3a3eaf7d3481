"""Fused loops, ready to launch."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.kernels.compiler import abi, primitives
from opdsl.kernels.compiler.linker import entry_point
from opdsl.kernels.compiler.primitives import select
from opdsl.kernels.fused import codegen, drivers, row_folds
from opdsl.kernels.fused.forms import LOAD, STORE, UNIT, ZERO, Access, DType, Line, Nest, Operation
from opdsl.kernels.runtime import thread_pool
from opdsl.kernels.runtime.launch import launcher

# What one loop takes. Compile time grows faster than its length.
MAX_OPERANDS = abi.MAX_FRAME - drivers.REDUCING_OPERANDS - 8
MAX_LINES = 400
MAX_REDUCTIONS = drivers.MAX_REDUCTIONS

_GRAIN = 100_000  # the work, in additions, that pays for a thread
_COST_OF_AN_ARRAY = 10  # the additions that fit into the wait for one entry
_PRIMITIVES = "select larger unchanged prefetch on_stack floats_at"


def in_table(index: int, length: int) -> int:
    """A negative index counts from the end. Indices were checked; even so none strays."""
    return max(0, min(select(index < 0, index + length, index), length - 1))


_NAMES: dict[str, Any] = {"math": math, "np": np, "in_table": in_table}
_NAMES |= {name: getattr(np, name) for name in ("float32", "float64", "int32", "int64")}
_NAMES |= {name: getattr(primitives, name) for name in _PRIMITIVES.split()}
_NAMES |= {name: getattr(row_folds, name) for name in row_folds.__all__}

_entries: dict[Nest, int] = {}


def launcher_for(nest: Nest, subject: Any) -> Callable[..., int]:
    """A function of `(parts, *arguments of the driver, *operands)`."""
    if nest not in _entries:
        source = codegen.generate(nest)
        namespace: dict[str, Any] = {**_NAMES, **source.functions}
        exec(source.text, namespace)
        arrays = sum(parameter.source == "stream" for parameter in source.parameters)
        wide = source.cost > _COST_OF_AN_ARRAY * arrays
        _entries[nest] = entry_point(namespace["loop"], source.parameters, wide)
    driver = _driver(drivers.reducing if nest.totals else drivers.plain)
    return launcher(driver, _entries[nest], subject)


def compile_alone(operation: Operation, dtypes: tuple[DType, ...]) -> None:
    """The loop of one operation on vectors. `dtypes` are those of its arguments and its result."""
    *inputs, result = dtypes
    count = len(inputs)
    lines = [Line(LOAD, dtype, access=Access(k, ZERO, (UNIT,))) for k, dtype in enumerate(inputs)]
    lines.append(Line(operation, result, tuple(range(count)), tuple(inputs)))
    lines.append(Line(STORE, result, (count,), (result,), Access(count, ZERO, (UNIT,))))
    launcher_for(Nest((None,), tuple(lines)), None)


def is_linked(nest: Nest) -> bool:
    return nest in _entries


def parts_for(nest: Nest, entries: int) -> int:
    """0 for a loop so short that it keeps the interpreter lock."""
    grain = _GRAIN // sum(line.operation.cost for line in nest.lines)
    return 0 if entries < grain else thread_pool.parts_for(entries // max(grain, 1))


@functools.cache
def _driver(function: Callable[..., int]) -> int:
    return entry_point(function, abi.words(3))
