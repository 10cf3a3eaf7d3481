"""The machine form of each stub in `primitives`, under the same name. Imports Numba."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WORD = ir.IntType(64)
DOUBLE = ir.DoubleType()
_word, _float = types.int64, types.float64


def _instruction(signature: Any, emit: Callable[..., Any]) -> Any:
    """A primitive of one fixed signature; `emit` takes the IR builder and the arguments."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return emit(builder, *arguments)

    typed = signature, generate
    by_arity = {
        1: lambda context, a: typed,
        2: lambda context, a, b: typed,
        3: lambda context, a, b, c: typed,
        5: lambda context, a, b, c, d, e: typed,
    }
    return intrinsic(by_arity[len(signature.args)])


def _cell(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, WORD.as_pointer())


def _pointer_to(element: Any, machine_type: Any) -> Any:
    return _instruction(
        types.CPointer(element)(_word), lambda b, at: b.inttoptr(at, machine_type.as_pointer())
    )


def _atomic(operation: str) -> Any:
    return _instruction(
        _word(_word, _word), lambda b, at, v: b.atomic_rmw(operation, _cell(b, at), v, "seq_cst")
    )


def _multiply_add(builder: Any, *arguments: Any) -> Any:
    shape = ir.FunctionType(DOUBLE, [DOUBLE] * 3)
    function = cgutils.get_or_insert_function(builder.module, shape, "llvm.fmuladd.f64")
    return builder.call(function, arguments)


def _short_dot(builder: Any, int8s: Any, int16s: Any, strips: Any) -> Any:
    """Left to itself, the vectoriser takes only 8 entries at a time."""
    lanes = ir.VectorType(ir.IntType(32), 32)
    sums = cgutils.alloca_once_value(builder, lanes(None))
    with cgutils.for_range(builder, strips) as loop:
        factors = []
        for address, bits in (int8s, 8), (int16s, 16):
            first = builder.inttoptr(address, ir.VectorType(ir.IntType(bits), 32).as_pointer())
            strip = builder.load(builder.gep(first, [loop.index]), align=1)
            factors.append(builder.sext(strip, lanes))
        builder.store(builder.add(builder.load(sums), builder.mul(*factors)), sums)
    shape = ir.FunctionType(lanes.element, [lanes])
    add_up = cgutils.get_or_insert_function(builder.module, shape, "llvm.vector.reduce.add.v32i32")
    return builder.sext(builder.call(add_up, [builder.load(sums)]), WORD)


def _compare_and_swap(builder: Any, address: Any, expected: Any, value: Any) -> Any:
    outcome = builder.cmpxchg(_cell(builder, address), expected, value, "seq_cst", "seq_cst")
    return builder.extract_value(outcome, 1)


def _call(builder: Any, address: Any, *arguments: Any) -> Any:
    entry = builder.inttoptr(address, ir.FunctionType(WORD, [WORD] * 4).as_pointer())
    return builder.call(entry, arguments)


def _select(context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    kind = context.unify_types(if_true, if_false)
    return kind(types.boolean, kind, kind), lambda c, builder, s, args: builder.select(*args)


def _on_stack(context: Any, words: Any) -> Any:
    if not isinstance(words, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        space = cgutils.alloca_once(builder, WORD, size=words.literal_value)
        space.align = 64
        return builder.ptrtoint(space, WORD)

    return _word(words), generate


def _prefetch(context: Any, pointer: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        byte_pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [byte_pointer, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        first = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), byte_pointer)
        for line in range(context.get_abi_sizeof(context.get_data_type(pointer.dtype))):
            address = builder.gep(first, [WORD(64 * line)])
            builder.call(function, [address, flag(0), flag(3), flag(1)])  # read, keep, data

    return types.none(pointer, _word), generate


def _call_c(context: Any, name: Any, *words: Any) -> Any:
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(WORD, [WORD] * len(words))
        function = cgutils.get_or_insert_function(builder.module, shape, name.literal_value)
        return builder.call(function, cgutils.unpack_tuple(builder, arguments[1], len(words)))

    return _word(name, types.StarArgTuple.from_types([_word] * len(words))), generate


select = intrinsic(_select)
prefetch = intrinsic(_prefetch)
on_stack = intrinsic(prefer_literal=True)(_on_stack)
call_c = intrinsic(prefer_literal=True)(_call_c)
call = _instruction(_word(*[_word] * 5), _call)
bits_of = _instruction(_word(_float), lambda b, value: b.bitcast(value, WORD))
float_of = _instruction(_float(_word), lambda b, bits: b.bitcast(bits, DOUBLE))
multiply_add = _instruction(_float(_float, _float, _float), _multiply_add)
add_in_any_order = _instruction(
    _float(_float, _float), lambda b, total, term: b.fadd(total, term, flags=["reassoc"])
)
short_dot = _instruction(_word(_word, _word, _word), _short_dot)
words_at = _pointer_to(_word, WORD)
floats_at = _pointer_to(_float, DOUBLE)
bytes_at = _pointer_to(types.uint8, ir.IntType(8))
atomic_load = _instruction(_word(_word), lambda b, at: b.load_atomic(_cell(b, at), "acquire", 8))
atomic_add = _atomic("add")
atomic_max = _atomic("umax")
atomic_swap = _atomic("xchg")
compare_and_swap = _instruction(types.boolean(_word, _word, _word), _compare_and_swap)
