"""Building expressions: operands are checked, brought to one layout and joined into a form.

A `Term` is the state that a vector and an expression have in common. Its operands hold references
to storage, and storage that something else refers to is never written in place: so a term keeps
its value whatever is assigned later.
"""

import functools
import numbers
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from opdsl.distribution import shift_exchange
from opdsl.distribution.layouts import Layout
from opdsl.distribution.redistribute import transfer
from opdsl.graph import fusion
from opdsl.graph.fusion import Operands
from opdsl.graph.operations import Elementwise
from opdsl.graph.pending import Pending, known, when_known
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.counters import tally
from opdsl.kernels.errors import OperandError, ShapeError
from opdsl.kernels.fused import forms
from opdsl.kernels.fused.forms import BOOL, FLOAT32, FLOAT64, Form, form_of

# A larger expression is cut by evaluating an operand.
_MAX_WIDTH, _MAX_NODES = 64, 160
# Past this size an expression is evaluated before it is extended, if other work was done since it
# was built. That keeps `x = x - t * g` in a loop to a few kernels and a few old copies of g.
_SMALL_WIDTH, _SMALL_NODES = 8, 18

NUMBER = form_of(forms.NUMBER, FLOAT64)
STORED = {dtype: form_of(forms.WHOLE, dtype) for dtype in forms.DTYPES}


class Handle:
    """Plain and traced vectors have the same slots, so that a write can turn one into the other."""

    __slots__ = ("_built", "_form", "_layout", "_operands", "_traced")
    _form: Form
    _operands: Operands
    _layout: Layout
    _built: int
    _traced: Any


class Term(Handle):
    __slots__ = ()
    _result_type: ClassVar[type[Any]]


class Traced(Handle):
    """A value inside a function that is being differentiated. See `opdsl.derivatives`."""

    __slots__ = ()

    def _take_over(self, function: Any, *arguments: Any) -> Any:
        """Do what this function of the language does, for arguments that include this value."""
        raise NotImplementedError


def first_traced(values: Iterable[Any]) -> Traced | None:
    for value in values:
        if isinstance(value, Traced):
            return value
    return None


def term(form: Form, operands: Operands, layout: Layout) -> Any:
    """A new vector. No other may have this very tuple, or its references would go uncounted."""
    made = Term._result_type()
    made._form, made._operands, made._layout = form, operands, layout
    made._built = tally.passes + tally.clock
    return made


def stored(buffer: Buffer, layout: Layout) -> Any:
    return term(STORED[buffer.array.dtype], (buffer,), layout)


def snapshot(vector: Term) -> Any:
    """An independent vector with the present value of this one. Nothing is copied yet."""
    return term(vector._form, (*vector._operands,), vector._layout)


def _is_small(form: Form) -> bool:
    return form.width <= _SMALL_WIDTH and form.nodes <= _SMALL_NODES


def apply(operation: Elementwise, *arguments: Any) -> Any:
    """The expression of an operation. For short vectors this is the whole cost, so the usual case
    goes first: a small form seen before, of floats and vectors of one layout."""
    children: tuple[Form, ...] = ()
    operands: Operands = ()
    layout = None
    for argument in arguments:
        if type(argument) is float or type(argument) is int:
            children += (NUMBER,)
            operands += (float(argument),)
        elif isinstance(argument, Term) and (layout is None or argument._layout is layout):
            layout = argument._layout
            children += (argument._form,)
            operands = (*operands, *argument._operands)
        else:
            break
    else:
        if layout is not None and (form := operation.small_forms.get(children)):
            return term(form, operands, layout)
    return _apply_to_any(operation, arguments)


def _apply_to_any(operation: Elementwise, arguments: tuple[Any, ...]) -> Any:
    if (traced := first_traced(arguments)) is not None:
        return traced._take_over(apply, operation, *arguments)
    vectors = [argument for argument in arguments if isinstance(argument, Term)]
    if not vectors:
        return _apply_without_vectors(operation, arguments)
    layout = common_layout(vectors)
    _cut_if_large(vectors)
    children, owned = zip(*[operand(argument, layout) for argument in arguments], strict=True)
    form = node(operation, children)
    if _is_small(form):
        operation.small_forms[children] = form
    return term(form, tuple([item for own in owned for item in own]), layout)


@functools.cache
def node(operation: Elementwise, children: tuple[Form, ...]) -> Form:
    return operation.form(children)


@functools.cache
def assignment(value: Form, target: Form) -> Form:
    return form_of(forms.STORE, target.dtype, (value, target))


def operand(value: Any, layout: Layout) -> tuple[Form, Operands]:
    """Any operand as a form and its operands, on this layout."""
    if isinstance(value, Term):
        value = on_layout(value, layout)
        return value._form, value._operands
    value = known(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool) or (isinstance(value, np.generic) and value.dtype.kind in "biuf"):
        return form_of(forms.TYPED_NUMBER, _number_type(np.dtype(type(value)))), (float(value),)
    if isinstance(value, numbers.Real):
        return NUMBER, (float(value),)
    array, dtype = as_array(value)
    if len(array) != layout.size:
        raise ShapeError(f"a vector of {layout.size} entries met an array of {len(array)}")
    return STORED[dtype], (layout.take(array, dtype),)


def as_array(data: Any) -> tuple[Array, np.dtype[Any]]:
    """Data as a one-dimensional real array, not copied, and the type to store it in."""
    if isinstance(data, np.ndarray) and np.any(getattr(data, "mask", False)):
        raise OperandError("a vector cannot take masked entries; fill them with array.filled(...)")
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ShapeError(f"a vector needs one-dimensional data: {error}") from None
    if array.dtype.kind not in "biuf":
        given = f"{array.dtype} data" if array.ndim else type(data).__name__
        raise OperandError(f"a vector takes real numbers or booleans, not {given}")
    if array.ndim != 1:
        raise ShapeError(f"a vector needs one-dimensional data, not the shape {array.shape}")
    return array, _number_type(array.dtype) if array.dtype.kind in "bf" else FLOAT64


def common_layout(vectors: list[Term]) -> Layout:
    """The first that is split, if any: a replicated vector can join it without communication."""
    layouts = [vector._layout for vector in vectors]
    for layout in layouts[1:]:
        check_alike(layouts[0], layout)
    return next((layout for layout in layouts if not layout.replicated), layouts[0])


def check_alike(layout: Layout, other: Layout) -> None:
    if layout.size != other.size:
        raise ShapeError(f"vectors of {layout.size} and {other.size} entries cannot be combined")
    if layout.comm is not other.comm:
        raise ShapeError(
            f"vectors on different communicators ({layout.comm}, {other.comm}) cannot be combined"
        )


def on_layout(vector: Term, layout: Layout) -> Any:
    """The vector's value on another layout. Collective where entries must move."""
    old = vector._layout
    if old is layout:
        return vector
    check_alike(old, layout)
    if old.placement == layout.placement:
        return term(vector._form, (*vector._operands,), layout)
    dtype = vector._form.dtype
    if old.is_whole and (start := layout.contiguous_start) is not None:
        return term(form_of(forms.WINDOW, dtype), (evaluated(vector), start), layout)
    tally.transfers += not old.is_whole
    if old.stretches and layout.stretches:
        buffer, start = shift_exchange.shifted(*_storage(vector), old, layout)
        if start is None:
            return stored(buffer, layout)
        return term(form_of(forms.WINDOW, dtype), (buffer, start), layout)
    buffer = layout.allocate(dtype)
    transfer(entries(vector), old, buffer.array, layout)
    return stored(buffer, layout)


def evaluated(vector: Term) -> Buffer:
    """Storage with the vector's value. An expression keeps it, and lets its operands go."""
    form, layout = vector._form, vector._layout
    if form.operation is forms.WHOLE:
        buffer: Buffer = vector._operands[0]
        return buffer
    buffer = layout.allocate(form.dtype)
    fusion.store(assignment(form, STORED[form.dtype]), (*vector._operands, buffer), layout)
    if type(vector) is Term._result_type:  # not a view, which must go on following its base
        vector._form, vector._operands = STORED[form.dtype], (buffer,)
    return buffer


def entries(vector: Term) -> Array:
    """This rank's part, contiguous, to read at once."""
    buffer, start = _storage(vector)
    return buffer.array[start : start + vector._layout.local_size]


def _storage(vector: Term) -> tuple[Buffer, int]:
    """Where the entries lie, up to date, and the place of the first."""
    if vector._form.operation is forms.WINDOW:
        buffer, start = vector._operands
    else:
        buffer, start = evaluated(vector), 0
    fusion.run_waiting_loops()
    return buffer, start


def _cut_if_large(vectors: list[Term]) -> None:
    now = tally.passes + tally.clock
    for vector in vectors:
        if not _is_small(vector._form) and vector._built != now:
            evaluated(vector)
    while (
        sum([vector._form.width for vector in vectors]) >= _MAX_WIDTH
        or sum([vector._form.nodes for vector in vectors]) >= _MAX_NODES
    ):
        largest = max(vectors, key=lambda vector: vector._form.nodes)
        if not largest._form.children:
            return
        evaluated(largest)


def _apply_without_vectors(operation: Elementwise, arguments: tuple[Any, ...]) -> Any:
    def on_numbers(*values: Any) -> Any:
        with np.errstate(all="ignore"):  # as in a loop, which warns of nothing
            result = np.asarray(operation.on_numbers(*values))
        return result if result.ndim else result.item()

    for argument in arguments:
        if not isinstance(argument, numbers.Real | np.bool_ | np.ndarray | Pending):
            as_array(argument)
    if not all(isinstance(argument, numbers.Real | np.bool_) for argument in arguments):
        return on_numbers(*map(known, arguments))  # an array cannot wait: it may change
    return when_known(on_numbers, *arguments)


def _number_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return BOOL if dtype.kind == "b" else FLOAT32 if np.can_cast(dtype, FLOAT32) else FLOAT64
