"""Running fused loops with NumPy, to try many expressions without compiling each."""

import contextlib
from unittest import mock

import numpy as np

from opdsl.kernels.buffer import Buffer
from opdsl.kernels.fused import forms, loops
from opdsl.kernels.fused.forms import FLOAT64, form_of

_compiled_reduce = loops.reduce


def _entries(leaf, operands, length):
    array = next(operands).array
    start, step = (next(operands) if leaf.width > k else default for k, default in ((1, 0), (2, 1)))
    positions = start + step * np.arange(length)
    assert (positions >= 0).all()
    return array, positions


def _value(form, operands, length):
    operation = form.operation
    if operation in (forms.NUMBER, forms.TYPED_NUMBER):
        return form.dtype.type(next(operands))
    if not form.children:
        array, positions = _entries(form, operands, length)
        return array[positions]
    pairs = zip(form.children, form.inputs, strict=True)
    arguments = [np.asarray(_value(child, operands, length), dtype) for child, dtype in pairs]
    function = getattr(operation, "on_numbers", None) or getattr(np, operation.name)
    with np.errstate(all="ignore"):
        return np.asarray(function(*arguments), form.dtype)


def _run(statements, operands, length):
    """Gives the terms of each reduction."""
    operands, terms = iter(operands), []
    for statement in statements:
        value = _value(statement.children[0], operands, length)
        if statement.operation is forms.STORE:
            array, positions = _entries(statement.children[1], operands, length)
            array[positions] = value
        else:
            terms.append((statement.operation, value))
    return terms


def _reduce(statements, operands, length, runs):
    terms, rows = _run(statements, operands, length), []
    for kind, value in terms:
        buffer = Buffer(length, FLOAT64, [])
        buffer.array[:] = value
        statement = form_of(kind, FLOAT64, (form_of(forms.WHOLE, FLOAT64),))
        rows.append(_compiled_reduce((statement,), (buffer,), length, runs)[0])
    return np.concatenate(rows), any(kind is forms.MAX for kind, _ in terms)


@contextlib.contextmanager
def interpreted():
    with mock.patch.multiple(loops, run=_run, reduce=_reduce):
        yield
