"""Writing to a vector without changing the value of anything else.

A write goes in place unless the storage's reference count shows another holder: a kept expression,
or a vector that shares it. Then the vector moves to fresh storage and leaves the old to them.
"""

import functools
from sys import getrefcount
from typing import Any

from opdsl.distribution.layouts import Layout
from opdsl.graph import fusion
from opdsl.graph.expressions import (
    STORED,
    Term,
    Traced,
    assignment,
    evaluated,
    on_layout,
    operand,
    snapshot,
    term,
)
from opdsl.graph.fusion import Operands, current
from opdsl.kernels.buffer import Buffer
from opdsl.kernels.fused import forms, loops
from opdsl.kernels.fused.forms import Form


def assign(target: Term, value: Any, disposable: bool = False) -> None:
    """`target[:] = value`. Nothing else refers to a `disposable` value."""
    layout = target._layout
    if (
        type(value) is Term._result_type
        and value._layout is layout
        and getrefcount(target._operands[0]) == 2
        and current.batch is None
        and (statements := _plain_stores(value._form, target._form))
    ):  # the usual case, in few steps: they are most of the cost for short vectors
        loops.run(statements, value._operands + target._operands, layout.local_size)
        return
    whole = STORED[target._form.dtype]
    if type(value) is not Term._result_type or value._layout is not layout:
        if isinstance(value, Traced):
            value._take_over(assign, target, ..., value)
            return
        value, disposable = _as_source(value, layout, disposable)
    form, operands = value._form, value._operands
    if form is whole:
        target._form, target._operands = whole, (*operands,)
        return
    in_place, reads = target._form is whole, 0
    if in_place and (holders := _other_holders(target)):
        reads = operands.count(target._operands[0])
        in_place = (
            holders == reads and not form.sliced and (disposable or form.dtype == whole.dtype)
        )
    storage = target._operands if in_place else (layout.allocate(whole.dtype),)
    fusion.store(assignment(form, whole), operands + storage, layout)
    if not in_place:
        target._form, target._operands = whole, storage
    elif reads:  # its operand is gone, but its value is now the target's
        value._form, value._operands = whole, (*storage,)


def assign_slice(
    base: Term, leaf: Form, place: Operands, layout: Layout, value: Any, disposable: bool = False
) -> None:
    """Write to the entries of `base` that a leaf with this offset and stride reads."""
    if isinstance(value, Term) and value._form.children and base._operands[0] in value._operands:
        kept_as_is = disposable or (value._layout is layout and value._form.dtype == leaf.dtype)
        if not kept_as_is:  # cheaper than moving the whole base out of its way
            evaluated(value)
    value, _ = _as_source(value, layout, disposable)
    size, own = layout.local_size, id(base._operands[0])
    read = [where for buffer, where in fusion.accesses(value._operands) if buffer == own]
    if value._form is leaf and read == [place]:  # the last step of `x[1:] += y`
        return
    if any(where != place and fusion.overlap(where, size, place, size) for where in read):
        if value._form.operation is forms.WHOLE:  # `x[::-1] = x`: evaluating would copy nothing
            _move_to_a_copy(value)
        else:
            evaluated(value)
    reads = value._operands.count(base._operands[0])
    if _other_holders(base) > reads:
        _move_to_a_copy(base)
        reads = 0
    fusion.store(assignment(value._form, leaf), (*value._operands, *base._operands, *place), layout)
    if reads:
        value._form, value._operands = leaf, (*base._operands, *place)


def exclusive(vector: Term) -> Buffer:
    """The vector's storage, up to date and shared with nothing, to be written directly."""
    evaluated(vector)
    if _other_holders(vector):
        _move_to_a_copy(vector)
    fusion.run_waiting_loops()
    buffer: Buffer = vector._operands[0]
    return buffer


@functools.cache
def _plain_stores(value: Form, target: Form) -> tuple[Form, ...]:
    """The statement, if this is a computed value going into a stored vector."""
    return (
        (assignment(value, target),) if value.children and target.operation is forms.WHOLE else ()
    )


def _as_source(value: Any, layout: Layout, disposable: bool) -> tuple[Any, bool]:
    """A term on the layout that may be turned into its own result, and if it is ours alone."""
    if not isinstance(value, Term):
        return term(*operand(value, layout), layout), True
    if value._layout is not layout:
        moved = on_layout(value, layout)
        if disposable:
            value._operands = ()
        return moved, True
    return (value, disposable) if value._form.children else (snapshot(value), True)


def _other_holders(vector: Term) -> int:
    """References to its storage, apart from its own and those of statements that come first."""
    batch = current.batch
    waiting = batch.references(vector._operands[0]) if batch else 0
    return getrefcount(vector._operands[0]) - 2 - waiting


def _move_to_a_copy(vector: Term) -> None:
    whole, layout = vector._form, vector._layout
    assert whole.operation is forms.WHOLE
    buffer = layout.allocate(whole.dtype)
    fusion.store(assignment(whole, whole), (*vector._operands, buffer), layout)
    vector._operands = (buffer,)
