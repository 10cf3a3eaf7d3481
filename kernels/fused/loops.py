"""Fused loops, ready to run: found by their statements and by which operands coincide."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler import abi, primitives
from opdsl.kernels.compiler.linker import entry_point
from opdsl.kernels.counters import tally
from opdsl.kernels.fused import codegen, drivers, forms
from opdsl.kernels.fused.exact_sums import WIDTH
from opdsl.kernels.fused.forms import Form
from opdsl.kernels.runtime import thread_pool
from opdsl.kernels.runtime.launch import coincidence_finder, launcher

# What one loop takes. Compile time grows faster than its length.
MAX_OPERANDS = abi.MAX_FRAME - drivers.REDUCING_OPERANDS
MAX_NODES = 400
MAX_REDUCTIONS = drivers.MAX_REDUCTIONS

_MAX_REMEMBERED = 10_000
_GRAIN = 100_000  # the work, in additions, that pays for a thread
_COST_OF_AN_ARRAY = 10  # the additions that fit into the wait for one entry
_NAMES: dict[str, Any] = {"math": math, "np": np, "float32": np.float32, "float64": np.float64}
_NAMES |= {p: getattr(primitives, p) for p in ("select", "larger", "unchanged", "prefetch")}


class Loop:
    __slots__ = ("empty_totals", "grain", "launch", "maxima", "reductions")

    def __init__(self, statements: tuple[Form, ...], pattern: bytes) -> None:
        source = codegen.generate(statements, pattern)
        namespace: dict[str, Any] = {**_NAMES, **source.functions}
        exec(source.text, namespace)
        kinds = [s.operation for s in statements if s.operation is not forms.STORE]
        self.reductions = len(kinds)
        self.maxima = sum(1 << k for k, kind in enumerate(kinds) if kind is forms.MAX)
        self.empty_totals = np.zeros((self.reductions, WIDTH), np.int64)
        self.grain = _GRAIN // source.cost
        driver = _driver(drivers.reducing if kinds else drivers.plain)
        arrays = sum(parameter.source == "pointer" for parameter in source.parameters)
        wide = source.cost > _COST_OF_AN_ARRAY * arrays
        entry = entry_point(namespace["loop"], source.parameters, wide)
        self.launch = launcher(driver, entry, subject=(statements, pattern))


_loops: dict[tuple[tuple[Form, ...], bytes], Loop] = {}


def run(statements: tuple[Form, ...], operands: tuple[Any, ...], length: int) -> None:
    """One pass over this rank's entries, of statements that only store."""
    key = statements, coincidence_finder()(operands)
    loop = _loops.get(key) or _prepared(*key)
    tally.passes += 1
    parts = 0 if length < loop.grain else thread_pool.parts_for(length // loop.grain)
    loop.launch(parts, length, operands)


def reduce(
    statements: tuple[Form, ...], operands: tuple[Any, ...], length: int, runs: Array
) -> tuple[Array, bool]:
    """One pass over `runs` (see `sweep.reducing`).

    Gives this rank's total for each reduction, and whether any of them is a maximum.
    """
    key = statements, coincidence_finder()(operands)
    loop = _loops.get(key) or _prepared(*key)
    tally.passes += 1
    parts = 0 if length < loop.grain else thread_pool.parts_for(length // loop.grain)
    totals = loop.empty_totals.copy()
    loop.launch(parts, runs, totals, loop.maxima, loop.reductions, operands)
    return totals, loop.maxima != 0


def source_for(statements: tuple[Form, ...], operands: tuple[Any, ...]) -> str:
    return codegen.generate(statements, coincidence_finder()(operands)).text


def _prepared(statements: tuple[Form, ...], pattern: bytes) -> Loop:
    if len(_loops) >= _MAX_REMEMBERED:  # patterns vary with the numbers; the machine code stays
        _loops.clear()
    return _loops.setdefault((statements, pattern), Loop(statements, pattern))


@functools.cache
def _driver(function: Callable[..., int]) -> int:
    return entry_point(function, abi.words(3))
