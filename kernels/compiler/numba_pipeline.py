"""Numba's compiler, cut down to what our own kernels need. Imports Numba.

Left to itself, Numba loads all that it knows of NumPy, runs 25 passes, and takes each function that
a kernel calls to machine code that nobody runs. Here a function is typed and becomes LLVM IR, and a
kernel is optimised once, with all that it calls.

In return a kernel defines no functions, does not `raise`, and passes each argument by position,
without a star. A user's function is not held to that.
"""

import collections
import contextlib
import functools
import importlib
import operator
import re
from collections.abc import Iterator
from types import FunctionType
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from llvmlite.ir import IntType
from numba import types
from numba.core import bytecode, callconv, cgutils, compiler, ir, ir_utils, ssa, transforms, typing
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.codegen import JITCodeLibrary
from numba.core.funcdesc import PythonFunctionDescriptor
from numba.core.imputils import builtin_registry
from numba.core.interpreter import Interpreter
from numba.core.lowering import Lower
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.typed_passes import PreLowerStripPhis, type_inference_stage
from numba.np.arrayobj import fix_integer_index

_IMPLEMENTATIONS = (
    "cpython.builtins cpython.iterators cpython.mathimpl cpython.numbers cpython.rangeobj "
    "cpython.slicing cpython.tupleobj np.arrayobj np.npyimpl"
)
_GROUP, _SELF = "opdsl.accesses", "opdsl.loop"
# The rows of an array may be short, and would be left to a scalar remainder.
_MASKED_TAIL = (
    ("llvm.loop.vectorize.predicate.enable", IntType(1)(1)),
    ("llvm.loop.vectorize.width", IntType(32)(8)),
    ("llvm.loop.interleave.count", IntType(32)(1)),
)


class Library(JITCodeLibrary):  # type: ignore[misc]
    """The IR of a function and of all that it calls, as it came."""

    wide = False

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if self.wide and not function.is_declaration:
                # Left alone, LLVM uses half of each AVX-512 register.
                set.add(function.attributes, '"prefer-vector-width"="512"')  # unknown to llvmlite
        self._final_module.link_in(llvm.parse_assembly(_with_loop_notes(str(module))))

    def finalize(self) -> None:
        for library in dict.fromkeys(self._linking_libraries):
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        self._finalize_dynamic_globals()
        self._finalized = True

    def object_code(self, *exported: str) -> tuple[bytes, list[str]]:
        """Machine code for these functions alone, and the symbols that it imports."""
        self.finalize()
        module = self._final_module
        module.verify()
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration and value.name not in exported:
                value.linkage = llvm.Linkage.internal
        passes = self.codegen._pass_builder()
        passes.getModulePassManager().run(module, passes)
        imports = [
            value.name
            for value in (*module.functions, *module.global_variables)
            if value.is_declaration and not value.name.startswith("llvm.")
        ]
        return self.codegen._tm.emit_object(module), imports


class Translation(NamedTuple):
    """Named as in Numba's own result."""

    library: Library
    fndesc: Any


def translate(
    function: FunctionType,
    arguments: tuple[Any, ...],
    *,
    inline: bool = False,
    disjoint: bool = False,
    in_step: bool = False,
    wide: bool = False,
) -> Translation:
    """The function as LLVM IR, for these types of arguments.

    `disjoint` is said of its pointers. `in_step` says only that no turn of an innermost loop
    touches what another writes, and so lets a target be an operand.
    """
    context = target()
    library = Library(context.codegen(), function.__name__)
    library.wide = wide
    identity = bytecode.FunctionIdentity.from_function(function)
    with ConfigStack().enter(_flags()), context.push_code_library(library):
        code = _Interpreter(identity).interpret(bytecode.ByteCode(identity))
        code.blocks = transforms.canonicalize_cfg(code.blocks)
        code._definitions = ir_utils.build_definitions(ssa.reconstruct_ssa(code).blocks)
        typed = type_inference_stage(context.typing_context, context, code, arguments, None)
        code.blocks = ir_utils.rename_labels(PreLowerStripPhis()._strip_phi_nodes(code).blocks)
        description = PythonFunctionDescriptor.from_specialized_function(
            code, *typed[:3], context.mangler, inline, disjoint, abi_tags=()
        )
        (_InStep if in_step else _Lower)(context, library, description, code).lower()
    return Translation(library, description)


@functools.cache
def target() -> Any:
    """Numba's context for this CPU, knowing only numbers, tuples, ranges and arrays."""
    whole = cpu_target.target_context
    modules = [importlib.import_module("numba." + name) for name in _IMPLEMENTATIONS.split()]
    for module in modules:
        whole.install_registry(getattr(module, "registry", builtin_registry))
    with _without_registries(whole):
        known = _Typing()
        known.refresh()
    return whole.subtarget(
        typing_context=known,
        error_model=callconv.create_error_model("numpy", whole),
        refresh=lambda: whole.install_registry(builtin_registry),
        post_lowering=lambda module, library: None,  # it would link Numba's runtime
    )


@contextlib.contextmanager
def _without_registries(context: Any) -> Iterator[None]:
    context.refresh = lambda: None  # the types of some attributes ask for it
    try:
        yield
    finally:
        del context.refresh


def _flags() -> Any:
    flags = compiler.Flags()
    flags.nrt = False  # kernels allocate nothing
    flags.error_model = "numpy"
    return flags


class _Interpreter(Interpreter):  # type: ignore[misc]
    def post_process(self, peepholes: Any, code: Any) -> Any:
        return code  # they are for `with`, dicts and starred arguments


class _Typing(typing.Context):  # type: ignore[misc]
    """Remembers its answers: inference asks about each operation until nothing changes."""

    def __init__(self) -> None:
        self._signatures: dict[tuple[Any, ...], Any] = {}
        super().__init__()

    def resolve_function_type(self, function: Any, arguments: Any, named: Any) -> Any:
        if function is operator.getitem and isinstance(arguments[0], types.UniTuple):
            arguments = arguments[0], types.unliteral(arguments[1])  # or it compiles a function
        key = function, tuple(arguments), tuple(dict(named).items())
        if (found := self._signatures.get(key)) is None:
            found = super().resolve_function_type(function, arguments, named)
            self._signatures[key] = found
        return found


class _Lower(Lower):  # type: ignore[misc]
    """Writes less IR for LLVM to take out again. Blocks come after those that dominate them."""

    def _find_singly_assigned_variable(self) -> None:
        """These get no place on the stack. Numba's own takes only those that stay in a block."""
        assigned = (s for block in self.blocks.values() for s in block.find_insts(ir.Assign))
        counts = collections.Counter(statement.target.name for statement in assigned)
        self._singly_assigned_vars = {name for name, count in counts.items() if count == 1}
        self._blk_local_varmap: dict[str, Any] = {}

    def lower_block(self, block: Any) -> None:
        for statement in block.body:
            self.loc = statement.loc
            self.lower_inst(statement)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def lower_expr(self, result: Any, expression: Any) -> Any:
        if expression.op in ("pair_first", "pair_second"):
            pair = self.loadvar(expression.value.name)
            return self.builder.extract_value(pair, int(expression.op == "pair_second"))
        if expression.op in ("getiter", "iternext"):
            kind = self.typeof(expression.value.name)
            if isinstance(kind, types.RangeType | types.RangeIteratorType):
                step = self._begin if expression.op == "getiter" else self._advance
                state = self.loadvar(expression.value.name)
                fields = cgutils.unpack_tuple(self.builder, state, len(state.type))
                return cgutils.make_anonymous_struct(self.builder, step(*fields))
        return super().lower_expr(result, expression)

    def _begin(self, start: Any, stop: Any, step: Any) -> tuple[Any, ...]:
        """The fields of a range's iterator. With a step of zero it is empty."""
        builder, zero, one = self.builder, step.type(0), step.type(1)
        rises = builder.icmp_signed(">", step, zero)
        span = builder.select(rises, builder.sub(stop, start), builder.sub(start, stop))
        moves = builder.icmp_signed("!=", step, zero)
        stride = builder.select(rises, step, builder.select(moves, builder.neg(step), one))
        count = builder.add(builder.udiv(builder.sub(span, one), stride), one)
        count = builder.select(
            builder.and_(moves, builder.icmp_signed(">", span, zero)), count, zero
        )
        current, left = (cgutils.alloca_once_value(builder, value) for value in (start, count))
        return current, stop, step, left

    def _advance(self, current: Any, _: Any, step: Any, left: Any) -> tuple[Any, ...]:
        """The next number of a range, and whether there is one."""
        builder = self.builder
        number, count = builder.load(current), builder.load(left)
        builder.store(builder.add(number, step), current)
        builder.store(builder.sub(count, step.type(1), flags=["nsw"]), left)
        return number, builder.icmp_signed(">", count, step.type(0))

    def lower_binop(self, result: Any, expression: Any, operation: Any) -> Any:
        signature, left, right = self.fndesc.calltypes[expression], expression.lhs, expression.rhs
        if operation is operator.pow and self.typeof(right.name) == types.literal(2):
            kind = signature.return_type  # Numba would compile a function for any exponent
            operation, signature, right = operator.mul, kind(kind, kind), left
        value = self._apply(operation, signature, left, right)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_getitem(self, result: Any, _: Any, array: Any, index: Any, signature: Any) -> Any:
        if address := self._address(array, index):
            value = self.context.unpack_value(self.builder, signature.return_type, address)
        else:
            value = self._apply(operator.getitem, signature, array, index)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        if address := self._address(array, index):
            element = self.typeof(array.name).dtype
            self.context.pack_value(self.builder, element, self._cast_var(value, element), address)
        else:
            self._apply(operator.setitem, signature, array, index, value)

    def _apply(self, operation: Any, signature: Any, *operands: Any) -> Any:
        function, resolved = _resolved(operation, signature.args)
        values = list(map(self._cast_var, operands, signature.args))
        return self.context.get_function(function, resolved)(self.builder, values)

    def _address(self, array: Any, index: Any) -> Any:
        """Of an entry of a contiguous vector, if its index need not be checked."""
        kind, index_kind = self.typeof(array.name), self.typeof(index.name)
        is_vector = isinstance(kind, types.Array) and (kind.ndim, kind.layout) == (1, "C")
        if not (is_vector and isinstance(index_kind, types.Integer)):
            return None
        if self.context.enable_boundscheck:
            return None
        model, fields = self.context.data_model_manager[kind], self.loadvar(array.name)
        length = self.builder.extract_value(fields, [model.get_field_position("shape"), 0])
        at = fix_integer_index(
            self.context, self.builder, index_kind, self.loadvar(index.name), length
        )
        return self.builder.gep(model.get(self.builder, fields, "data"), [at])


class _InStep(_Lower):
    """Marks each innermost loop as parallel in all that the function reads and writes."""

    def lower_function_body(self) -> Any:
        loops = compute_cfg_from_blocks(self.blocks).loops()
        self._innermost = {
            h: loop.body for h, loop in loops.items() if len(loop.body & {*loops}) == 1
        }
        self._labels = {block: label for label, block in self.blocks.items()}
        self._group = self.module.add_metadata([_GROUP])
        end = super().lower_function_body()
        for block in self.function.blocks:
            for instruction in block.instructions:
                if instruction.opname in ("load", "store", "call"):
                    instruction.set_metadata("llvm.access.group", self._group)
        return end

    def lower_block(self, block: Any) -> None:
        super().lower_block(block)
        header = getattr(block.terminator, "target", None)
        if self._labels[block] in self._innermost.get(header, ()):
            notes = [self.module.add_metadata(["llvm.loop.parallel_accesses", self._group])]
            if "j0" in self.func_ir.func_id.code.co_varnames and _has_masks():
                notes += [self.module.add_metadata([*note]) for note in _MASKED_TAIL]
            loop = self.module.add_metadata([f"{_SELF}{header}", *notes])
            self.builder.block.terminator.set_metadata("llvm.loop", loop)


@functools.cache
def _has_masks() -> bool:
    return bool(llvm.get_host_cpu_features().get("avx512vl"))


def _with_loop_notes(text: str) -> str:
    """llvmlite cannot write metadata that is distinct, or that refers to itself."""
    text = re.sub(rf'= !{{ !"{_GROUP}" }}', "= distinct !{}", text)
    return re.sub(rf'(!\d+) = !{{ !"{_SELF}\d+"', r"\1 = distinct !{ \1", text)


@functools.cache
def _resolved(operation: Any, arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    known = target().typing_context
    function = known.resolve_value_type(operation)
    return function, known.resolve_function_type(function, arguments, {})
