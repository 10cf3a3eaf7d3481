"""What the functions of the language, and NumPy's, do with a traced operand."""

import math
import numbers
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.derivatives import graph, traced
from opdsl.derivatives.graph import ROOT, Kind, Node, as_float, call, reduced
from opdsl.derivatives.inlining import inlined
from opdsl.derivatives.rules import SLOPES
from opdsl.derivatives.traces import Trace
from opdsl.distribution import layouts
from opdsl.graph import expressions, writes
from opdsl.graph import operations as op
from opdsl.graph.expressions import STORED, Term
from opdsl.kernels.errors import InputError, OperandError, ShapeError, UnsupportedError
from opdsl.kernels.fused.forms import BOOL, FLOAT32, FLOAT64
from opdsl.language import creation, elementwise, reductions
from opdsl.language.numpy_protocol import FUNCTIONS, PRODUCTS, REDUCTIONS
from opdsl.language.vectors import Vector, View, checked_dtype
from opdsl.matrices.matrix import Matrix, Transposed


def _apply(operation: op.Elementwise, *arguments: Any) -> Any:
    result = traced.applied(operation, *arguments)
    node, trace = result._traced
    if node.kind is not operation or operation in SLOPES or operation is op.WHERE:
        return result
    return result if node.dtype == BOOL else traced.symbol(trace.graph.once(inlined, node), trace)


def _reduction(build: Callable[..., Node]) -> Callable[..., Any]:
    def handler(x: Any, *options: Any) -> Any:
        node, trace = x._traced
        if not node.layout:
            raise ShapeError("a reduction needs a vector, not a number")
        return traced.symbol(build(node, *options), trace)

    return handler


def _sum(x: Node) -> Node:
    return reduced(Kind.SUM, x)


def _max(x: Node, name: str = "maximum") -> Node:
    if not x.layout.size:
        raise InputError(f"an empty vector has no {name}")
    return reduced(Kind.MAX, x)


def _min(x: Node) -> Node:
    return -_max(-as_float(x), "minimum")


def _count(x: Node) -> Node:
    return _sum(call(op.CASTS[BOOL], x))


def _norm(x: Any, order: Any) -> Any:
    if order is not None and (not isinstance(order, numbers.Real) or math.isnan(order)):
        raise InputError(f"the order of a norm is a number or math.inf, not {order!r}")
    if order is None or order == 2:
        squares = reductions.sum(x.astype(FLOAT64) ** 2 if x.ndim else x)
        return traced.applied(ROOT, squares)
    if order == math.inf:
        return reductions.max(abs(x)) if len(x) else 0.0
    if order == -math.inf:
        return reductions.min(abs(x))
    if order in (0, 1):
        return reductions.sum(abs(x) if order else x != 0)
    total = reductions.sum(abs(x) ** float(order))
    root = total ** (1 / float(order))
    return elementwise.where(total == 0, 0.0, root) if float(order) > 0 else root


def _dot(x: Any, y: Any) -> Any:
    if any(getattr(factor, "ndim", 1) != 1 or np.isscalar(factor) for factor in (x, y)):
        raise ShapeError("od.dot needs two vectors")
    return reductions.sum(traced.applied(op.MULTIPLY, x, y))


def _product(matrix: Any, x: Any, transposed: bool) -> Any:
    node, trace = x._traced
    if not node.layout:
        raise ShapeError("a matrix is multiplied by a vector, not by a number")
    Matrix._check_length(matrix, len(x), transposed)
    if id(matrix) not in trace.matrices:
        if isinstance(matrix, Matrix):
            sides = matrix.row_layout, matrix.column_layout
        else:
            sides = tuple(layouts.replicated(x.layout.comm, size) for size in matrix.shape)  # type: ignore[assignment]
        if matrix.dtype.kind not in "biuf":
            raise OperandError(f"a matrix holds real numbers, not {matrix.dtype}")
        form = STORED[FLOAT32 if matrix.dtype == FLOAT32 else FLOAT64]
        trace.matrices[id(matrix)] = trace.input(matrix, None, form, *sides)
    return traced.symbol(graph.product(trace.matrices[id(matrix)], node, transposed), trace)


def matmul(left: Any, right: Any) -> Any:
    if isinstance(right, Matrix | Transposed):
        return right.__rmatmul__(left)
    left, right = (np.asarray(x) if isinstance(x, list | tuple) else x for x in (left, right))
    if getattr(left, "ndim", 0) == 2:
        return _product(left, right, False)
    return _product(right, left, True) if getattr(right, "ndim", 0) == 2 else _dot(left, right)


def _full_like(x: Any, value: Any, dtype: Any) -> Any:
    trace = traced.trace_of((x, value))
    x = x if isinstance(x, traced.TracedVector) else creation.as_vector(x)
    dtype = x.dtype if dtype is None else checked_dtype(dtype)
    if np.ndim(value):
        raise OperandError(f"one entry takes a real number, not {type(value).__name__}")
    return traced.symbol(graph.placed(traced.lifted(value, trace), x.layout, dtype), trace)


def _vector(data: Any, comm: Any, layout: Any, dtype: Any) -> Any:
    """A copy of a traced vector, or a vector of numbers of which some are traced."""
    if isinstance(data, traced.TracedNumber):
        raise ShapeError("a vector needs one-dimensional data, not a number")
    if isinstance(data, traced.TracedVector):
        node, trace = data._traced
        comm = node.layout.comm if comm is None else comm
        chosen = creation.chosen_layout(layout or node.layout, comm, len(data))
    else:
        trace, chosen = traced.trace_of(data), creation.chosen_layout(layout, comm, len(data))
        if any(np.ndim(number) for number in data):
            raise ShapeError("od.vector takes numbers; to join vectors use od.concatenate")
        node = graph.scattered({k: traced.lifted(n, trace) for k, n in enumerate(data)}, chosen)
    dtype = node.dtype if dtype is None else checked_dtype(dtype)
    return traced.symbol(graph.placed(node, chosen, dtype), trace)


def _concatenate(parts: list[Any]) -> Any:
    comm = next((part.layout.comm for part in parts if hasattr(part, "layout")), None)
    parts = [p if hasattr(p, "layout") else creation.vector(p, comm=comm) for p in parts]
    trace = traced.trace_of(parts)
    nodes = [traced.lifted(part, trace) for part in parts]
    layout = layouts.joined([node.layout for node in nodes])
    whole, start = graph.zeros(trace.graph, layout, np.result_type(*[n.dtype for n in nodes])), 0
    for node in nodes:
        whole = graph.updated(whole, range(start, start + node.layout.size), node)
        start += node.layout.size
    return traced.symbol(whole, trace)


def _write(target: Any, key: Any, value: Any) -> None:
    """A traced value goes into a plain vector, which is traced from here on."""
    trace = traced.trace_of((key, value))
    if not trace.is_open:
        key, value = (
            trace.value(v.node) if isinstance(v, traced.Symbol) else v for v in (key, value)
        )
        target[key] = value
        return
    base: Any = target._base if isinstance(target, View) else target
    if isinstance(base, Term):
        node = traced.lifted(base, trace)
        base._traced, base._operands = (node, trace), ()
        base.__class__ = traced.TracedVector  # type: ignore[assignment]
        trace.adopted.append((base, node))
    (base if base is target else traced.TracedView(target._base, target._chosen))[key] = value


def release(trace: Trace, failed: bool) -> None:
    """Make plain again, with their new values, the adopted vectors that someone still holds."""
    while trace.adopted:
        vector, before = trace.adopted.pop()
        if sys.getrefcount(vector) > 2:
            value = trace.value(before if failed else vector.node)
            vector.__class__ = Vector
            vector._form, vector._operands, vector._traced = value._form, value._operands, None


HANDLERS: dict[Any, Callable[..., Any]] = {
    expressions.apply: _apply,
    reductions.sum: _reduction(_sum),
    reductions.max: _reduction(_max),
    reductions.min: _reduction(_min),
    reductions.any: _reduction(lambda x: call(op.GREATER, _count(x), 0.0)),
    reductions.all: _reduction(lambda x: call(op.EQUAL, _count(x), float(x.layout.size))),
    reductions.norm: _norm,
    reductions.dot: _dot,
    creation.full_like: _full_like,
    creation.vector: _vector,
    creation.concatenate: _concatenate,
    writes.assign: _write,
    Matrix: _product,
}


def _differences(x: Any, n: int = 1) -> Any:
    for _ in range(n):
        x = x[1:] - x[:-1]
    return x


def _rolled(x: Any, shift: int) -> Any:
    cut = -shift % len(x) if len(x) else 0
    return creation.vector(creation.concatenate([x[cut:], x[:cut]]), layout=x.layout)


def _variance(x: Any) -> Any:
    return np.mean((x - np.mean(x)) ** 2)


# As in `numpy_protocol`, which runs the further ones on gathered copies.
_FUNCTIONS: dict[Any, tuple[Callable[..., Any], tuple[int, ...], set[str]]] = {
    **FUNCTIONS,
    **{function: (matmul, (2,), set()) for function in PRODUCTS},
    np.ndim: (lambda x: x.ndim, (1,), set()),
    np.size: (lambda x: x.size, (1,), set()),
    np.full_like: (creation.full_like, (2,), set()),
    np.diff: (_differences, (1, 2), {"n"}),
    np.roll: (_rolled, (1, 2), {"shift"}),
    np.flip: (lambda x: x[::-1], (1,), set()),
    np.ravel: (lambda x: x, (1,), set()),
    np.var: (_variance, (1,), set()),
    np.std: (lambda x: elementwise.sqrt(_variance(x)), (1,), set()),
}


def call_function(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    ours, counts, keywords = _FUNCTIONS.get(function, (None, (), set()))
    if options.get("axis", 0) in (None, 0, -1):  # a vector has no other
        options = {name: value for name, value in options.items() if name != "axis"}
    if function in (np.inner, np.vdot) and any(np.ndim(x) != 1 for x in arguments):
        ours = None
    if ours and len(arguments) in counts and options.keys() <= keywords:
        return ours(*arguments, **options)
    _refuse(function.__name__ + (" with these arguments" if ours else ""))


def call_ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    (out,) = options.pop("out", (None,))[:1]
    if isinstance(out, np.ndarray):
        raise UnsupportedError(
            "writing to a NumPy array would lose the derivative of a value that depends on x; "
            "write to a vector, such as od.zeros_like(x)"
        )
    if method == "reduce" and not options and ufunc in REDUCTIONS:
        result = REDUCTIONS[ufunc](*inputs)
    elif method != "__call__" or options:
        _refuse(f"{ufunc.__name__} with these arguments")
    elif ufunc is np.matmul:
        result = matmul(*inputs)
    elif ufunc is np.power:
        result = traced.power(*inputs)
    elif ufunc in op.BY_UFUNC:
        result = expressions.apply(op.BY_UFUNC[ufunc], *inputs)
    else:
        _refuse(ufunc.__name__)
    if out is None:
        return result
    out[...] = result
    return out


def _refuse(name: str) -> Any:
    raise UnsupportedError(
        f"numpy.{name} has no derivative here; write f with the operations of the language, or "
        "give its gradient as grad="
    )
