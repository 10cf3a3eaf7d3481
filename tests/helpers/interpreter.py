"""Running fused loops with NumPy, to try many expressions without compiling each."""

import contextlib
from unittest import mock

import numpy as np

from opdsl.derivatives import tapes
from opdsl.graph import operations, traces
from opdsl.kernels.buffer import Buffer
from opdsl.kernels.fused import forms, loops
from opdsl.kernels.fused.forms import FLOAT64, UNIT, ZERO, Access, Line, Nest

_compiled = loops.launcher_for
_JOINS = {forms.SUM: np.add, forms.MAX: np.maximum, forms.PRODUCT: np.multiply}
_FUNCTIONS = {own.name: own.on_numbers for own in operations.POWERS.values()}
_FUNCTIONS |= {"astype": np.asarray, "complex": lambda a, b: np.vectorize(complex, "D")(a, b)}


def _function(operation):
    named = _FUNCTIONS.get(operation.name) or getattr(np, operation.name, None)
    return named or operation.on_numbers


def _positions(access, operands, counters):
    numbers = {ZERO: 0, UNIT: 1}
    offset, *strides = (
        numbers[k] if k < 0 else operands[k] for k in (access.offset, *access.strides)
    )
    positions = offset + sum(stride * i for stride, i in zip(strides, counters, strict=True))
    assert (positions >= 0).all()
    return positions


def _run(nest, length, operands):
    """Gives the terms of each total."""
    counters = np.indices([length if k is None else operands[k] for k in nest.extents])
    values, terms = [], []
    for operation, dtype, earlier, inputs, access in nest.lines:
        pairs = zip(earlier, inputs, strict=True)
        arguments = [
            np.asarray(values[k].real if to.kind in "fi" else values[k], to) for k, to in pairs
        ]
        source, value = access and operands[access.operand], None
        if operation is forms.NUMBER:
            value = complex(source, operands[access.operand + 1]) if dtype.kind == "c" else source
        elif operation is forms.TAKE:
            value = source.array[arguments[0]]
        elif operation is forms.LOAD:
            value = source.array[_positions(access, operands, counters)]
        elif operation is forms.STORE:
            source.array[_positions(access, operands, counters)] = arguments[0]
        elif access:
            _JOINS[operation].at(source.array, _positions(access, operands, counters), arguments[0])
        elif operation in _JOINS:
            terms.append(np.broadcast_to(arguments[0], counters.shape[1:]))
        else:
            value = _function(operation)(*arguments)
        values.append(value if value is None else np.asarray(value, dtype))
    return terms


def _launcher(nest, subject):
    def launch(parts, *arguments):
        *head, geometry = arguments
        with np.errstate(all="ignore"):
            if not nest.totals:
                return _run(nest, head[0], [*head[1:], *geometry])
            runs, rows = head[:2]
            terms = _run(nest, int(runs[:, 1].max(initial=0)), [*head[4:], *geometry])
            for k, (join, some) in enumerate(zip(nest.totals, terms, strict=True)):
                others = tuple(axis for axis, n in enumerate(nest.extents) if n is not None)
                line = _JOINS[join].reduce(
                    some, others, initial=-np.inf if join is forms.MAX else 0
                )
                load = Line(forms.LOAD, FLOAT64, access=Access(0, ZERO, (UNIT,)))
                total = _compiled(
                    Nest((None,), (load, Line(join, FLOAT64, (0,), (FLOAT64,)))), None
                )
                total(0, runs, rows[k : k + 1], int(join is forms.MAX), 1, Buffer(line.copy()))

    return launch


def _forget():
    traces.forget_plans()
    tapes._graphs.cache_clear()


@contextlib.contextmanager
def interpreted():
    _forget()
    try:
        with mock.patch.multiple(loops, launcher_for=_launcher, is_linked=lambda nest: True):
            yield
    finally:
        _forget()
