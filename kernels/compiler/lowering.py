"""The machine form of each stub in `primitives`, under the same name. Imports Numba."""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import models, register_model, typeof_impl

WORD = ir.IntType(64)
DOUBLE = ir.DoubleType()
_word, _float = types.int64, types.float64


class Intrinsic(types.Callable, types.Dummy):  # type: ignore[misc]
    """A function whose calls become IR in place. Numba's own would load all its registries.

    `typed(typing context, *types of the arguments)` gives a signature, and a function of
    `(context, builder, signature, arguments)` that generates the code.
    """

    def __init__(self, typed: Callable[..., Any]) -> None:
        self._typed = typed
        self._generators: dict[tuple[Any, ...], Any] = {}
        super().__init__(f"intrinsic {typed.__name__}")

    @property
    def key(self) -> Any:
        return self._typed

    def get_call_type(self, context: Any, arguments: Any, named: Any) -> Any:
        signature, generate = self._typed(context, *arguments)
        if signature.args not in self._generators:
            self._generators[signature.args] = generate
            cpu_target.target_context.insert_func_defn([(generate, generate, signature.args)])
        return signature

    def get_call_signatures(self) -> Any:
        return (), True

    def get_impl_key(self, signature: Any) -> Any:
        return self._generators[signature.args]


typeof_impl.register(Intrinsic, lambda intrinsic, _: intrinsic)  # it is its own type
register_model(Intrinsic)(models.OpaqueModel)


def _instruction(signature: Any, emit: Callable[..., Any]) -> Any:
    """A primitive of one fixed signature; `emit` takes the IR builder and the arguments."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return emit(builder, *arguments)

    return Intrinsic(lambda *_: (signature, generate))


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


def _fold(join: Callable[[Any, Any, Any], Any]) -> Any:
    """In vectors of 8. The vectoriser would unroll such short loops, and leave them scalar."""

    def emit(builder: Any, address: Any) -> Any:
        first = builder.inttoptr(address, ir.VectorType(DOUBLE, 8).as_pointer())
        rows = [builder.load(builder.gep(first, [WORD(k)]), align=8) for k in range(8)]
        a, b, c, d = (join(builder, rows[k], rows[k + 4]) for k in range(4))
        return _fold_row(builder, join, join(builder, join(builder, a, b), join(builder, c, d)))

    return _instruction(_float(_word), emit)


def _fold_some(join: Callable[[Any, Any, Any], Any], neutral: float) -> Any:
    def emit(builder: Any, address: Any, count: Any) -> Any:
        row, places = ir.VectorType(DOUBLE, 8), ir.VectorType(WORD, 8)
        first, blank = builder.inttoptr(address, row.as_pointer()), row([neutral] * 8)
        whole = builder.lshr(builder.sub(count, WORD(1)), WORD(3))
        rest = _splat(builder, places, builder.sub(count, builder.shl(whole, WORD(3))))
        is_term = builder.icmp_signed("<", places([*range(8)]), rest)
        last = builder.select(is_term, builder.load(builder.gep(first, [whole]), align=8), blank)
        total = cgutils.alloca_once_value(builder, last)
        with cgutils.for_range(builder, whole) as loop:
            terms = builder.load(builder.gep(first, [loop.index]), align=8)
            builder.store(join(builder, terms, builder.load(total)), total)
        return _fold_row(builder, join, builder.load(total))

    return _instruction(_float(_word, _word), emit)


def _fold_row(builder: Any, join: Callable[[Any, Any, Any], Any], row: Any) -> Any:
    for half in 4, 2, 1:
        places = ir.VectorType(ir.IntType(32), half)
        low, high = (places([*range(start, start + half)]) for start in (0, half))
        row = join(builder, *(builder.shuffle_vector(row, row, part) for part in (low, high)))
    return builder.extract_element(row, WORD(0))


def _splat(builder: Any, row: Any, value: Any) -> Any:
    one = builder.insert_element(row(None), value, WORD(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), row.count)(None))


def _boxed(builder: Any, value: Any) -> Any:
    shape = ir.FunctionType(WORD, [DOUBLE])
    function = cgutils.get_or_insert_function(builder.module, shape, "PyFloat_FromDouble")
    return builder.call(function, [value])


def _fill(builder: Any, address: Any, value: Any) -> None:
    row = ir.VectorType(DOUBLE, 64)
    builder.store(_splat(builder, row, value), builder.inttoptr(address, row.as_pointer()), align=8)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    """With a NaN of its own. A choice between just a and b, stored to b, would become a masked
    store, which is slow on AMD's CPUs."""
    greater = builder.select(builder.fcmp_ordered(">", a, b), a, b)
    return builder.select(builder.fcmp_unordered("uno", a, a), a.type(math.nan), greater)


def _compare_and_swap(builder: Any, address: Any, expected: Any, value: Any) -> Any:
    outcome = builder.cmpxchg(_cell(builder, address), expected, value, "seq_cst", "seq_cst")
    return builder.extract_value(outcome, 1)


def _call(builder: Any, address: Any, *arguments: Any) -> Any:
    entry = builder.inttoptr(address, ir.FunctionType(WORD, [WORD] * 4).as_pointer())
    return builder.call(entry, arguments)


def _select(context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    kind = context.unify_types(types.unliteral(if_true), types.unliteral(if_false))
    return kind(types.boolean, kind, kind), lambda c, builder, s, args: builder.select(*args)


def _unchanged(context: Any, value: Any, natural: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        (number, word), bits = arguments, ir.IntType(value.bitwidth)
        zero = builder.trunc(builder.lshr(word, WORD(63)), bits)
        return builder.bitcast(builder.xor(builder.bitcast(number, bits), zero), number.type)

    return value(value, _word), generate


def _on_stack(context: Any, words: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> Any:
        space = cgutils.alloca_once(builder, WORD, size=words.literal_value)
        space.align = 64
        return builder.ptrtoint(space, WORD)

    return _word(words), generate


def _add_multiple(context: Any, target: Any, factor: Any, source: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        row = ir.VectorType(DOUBLE, count.literal_value)
        y, x = (builder.inttoptr(address, row.as_pointer()) for address in arguments[0:3:2])
        one = builder.insert_element(row(None), arguments[1], WORD(0))
        factors = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), row.count)(None))
        terms = builder.fmul(factors, builder.load(x, align=8))
        builder.store(builder.fadd(builder.load(y, align=8), terms), y, align=8)

    return types.none(_word, _float, _word, count), generate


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
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(WORD, [WORD] * len(words))
        function = cgutils.get_or_insert_function(builder.module, shape, name.literal_value)
        return builder.call(function, arguments[1:])

    return _word(name, *[_word] * len(words)), generate


def _extreme(beats: Any) -> Any:
    """`min` or `max` of numbers. As in Python, the first stays unless another beats it."""

    def typed(context: Any, *numbers: Any) -> Any:
        kind = context.unify_types(*map(types.unliteral, numbers))

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            compare = context.get_function(beats, types.boolean(kind, kind))
            best, *others = arguments
            for other in others:
                best = builder.select(compare(builder, (other, best)), other, best)
            return best

        return kind(*[kind] * len(numbers)), generate

    return Intrinsic(typed)


def _int(context: Any, value: Any) -> Any:
    value = types.unliteral(value)
    kind = value if isinstance(value, types.Integer) else _word
    return kind(value), lambda c, builder, _, arguments: c.cast(builder, arguments[0], value, kind)


# Numba's own are written in Python, and would be compiled in each process for each type.
BUILT_INS = {"min": _extreme(operator.lt), "max": _extreme(operator.gt), "int": Intrinsic(_int)}

select = Intrinsic(_select)
unchanged = Intrinsic(_unchanged)
prefetch = Intrinsic(_prefetch)
add_multiple = Intrinsic(_add_multiple)
on_stack = Intrinsic(_on_stack)
call_c = Intrinsic(_call_c)
call = _instruction(_word(*[_word] * 5), _call)
bits_of = _instruction(_word(_float), lambda b, value: b.bitcast(value, WORD))
float_of = _instruction(_float(_word), lambda b, bits: b.bitcast(bits, DOUBLE))
larger = _instruction(_float(_float, _float), _larger)
multiply_add = _instruction(_float(_float, _float, _float), _multiply_add)
add_in_any_order = _instruction(
    _float(_float, _float), lambda b, total, term: b.fadd(total, term, flags=["reassoc"])
)
short_dot = _instruction(_word(_word, _word, _word), _short_dot)
fill_64 = _instruction(types.none(_word, _float), _fill)
sum_of_64 = _fold(lambda builder, a, b: builder.fadd(a, b))
largest_of_64 = _fold(_larger)
sum_of = _fold_some(lambda builder, a, b: builder.fadd(a, b), 0.0)
largest_of = _fold_some(_larger, -math.inf)
boxed = _instruction(_word(_float), _boxed)
words_at = _pointer_to(_word, WORD)
floats_at = _pointer_to(_float, DOUBLE)
bytes_at = _pointer_to(types.uint8, ir.IntType(8))
atomic_load = _instruction(_word(_word), lambda b, at: b.load_atomic(_cell(b, at), "acquire", 8))
atomic_add = _atomic("add")
atomic_max = _atomic("umax")
atomic_swap = _atomic("xchg")
compare_and_swap = _instruction(types.boolean(_word, _word, _word), _compare_and_swap)
