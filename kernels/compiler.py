"""Numba turns a Python function into object code with an entry point. Imports Numba."""

import re
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import compiler, registry
from numba.core.compiler_lock import global_compiler_lock
from numba.np.arrayobj import populate_array

from opdsl.kernels import abi, lowering, primitives
from opdsl.kernels.abi import Parameter
from opdsl.kernels.cache import ObjectCode
from opdsl.kernels.capture import fingerprint, python_function, rebuilt
from opdsl.kernels.errors import CompileError
from opdsl.kernels.lowering import WORD

_helpers: dict[str, Any] = {}


def compile_object(
    function: FunctionType, parameters: tuple[Parameter, ...], entry: str, wide: bool
) -> tuple[ObjectCode, bool]:
    """The object code, and whether it is valid in other processes too."""
    with global_compiler_lock:
        target = registry.cpu_target
        library = target.target_context.codegen().create_library(entry)
        library.enable_object_caching()
        if wide:
            _use_widest_vectors(library)
        try:
            compiled = compiler.compile_extra(
                target.typing_context,
                target.target_context,
                rebuilt(function, _callee),
                [_numba_type(parameter) for parameter in parameters],
                None,
                _flags(disjoint=any(p.source == "pointer" for p in parameters)),
                {},
                library=library,
            )
        except Exception as error:
            raise CompileError(_reason(error)) from None
        library.add_ir_module(_entry_point(compiled, parameters, entry))
        library.get_pointer_to_function(entry)
        imports = re.findall(r'^declare [^@]*@"?([\w.$]+)', library.get_llvm_str(), re.MULTILINE)
        imports += re.findall(r'^@"?([\w.$]+)"? = external', library.get_llvm_str(), re.MULTILINE)
        imports = [name for name in imports if not name.startswith("llvm.")]
        return ObjectCode(library._get_compiled_object(), imports), not library.has_dynamic_globals


def register_runtime() -> None:
    """Make the addresses of Numba's C helpers known to LLVM."""
    with global_compiler_lock:
        registry.cpu_target.target_context.refresh()


def _use_widest_vectors(library: Any) -> None:
    """Left alone, LLVM uses half of each AVX-512 register."""
    add_module = library.add_ir_module

    def add_with_preference(module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration:  # `attributes.add` takes only those llvmlite knows
                set.add(function.attributes, '"prefer-vector-width"="512"')
        add_module(module)

    library.add_ir_module = add_with_preference


def _flags(disjoint: bool) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt = False  # kernels allocate nothing, and so need none of Numba's runtime
    flags.error_model = "numpy"
    flags.noalias = disjoint
    return flags


def _callee(value: Any) -> Any:
    """What compiled code calls in place of a primitive or a Python function."""
    function = python_function(value)
    if function is None:
        return value
    if function.__module__ == primitives.__name__:
        return getattr(lowering, function.__name__)
    key = fingerprint(function)
    if key not in _helpers:
        _helpers[key] = numba.njit(
            rebuilt(function, _callee),
            error_model="numpy",
            forceinline=True,
            no_cpython_wrapper=True,
            no_cfunc_wrapper=True,
            _nrt=False,
        )
    return _helpers[key]


def _reason(error: Exception) -> str:
    """The line of Numba's report that names the cause."""
    lines = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()
    causes = (line.strip() for line in lines if line.strip() and not line.startswith("Failed in"))
    return next(causes, type(error).__name__).rstrip(":")


def _numba_type(parameter: Parameter) -> Any:
    element = numba.from_dtype(np.dtype(parameter.dtype))
    if parameter.source == "array":
        return types.Array(element, parameter.ndim, "C")
    return types.CPointer(element) if parameter.source in ("pointer", "scratch") else element


def _entry_point(compiled: Any, parameters: tuple[Parameter, ...], name: str) -> Any:
    """A module with the C function that unpacks the parameters and calls the compiled one."""
    context, description = compiled.target_context, compiled.fndesc
    module = context.create_module(name)
    entry = ir.Function(module, ir.FunctionType(WORD, [WORD] * 4), name)
    builder = ir.IRBuilder(entry.append_basic_block())
    arguments = [_unpack(context, builder, entry.args, parameter) for parameter in parameters]
    status, value = context.call_conv.call_function(
        builder,
        context.declare_function(module, description),
        description.restype,
        description.argtypes,
        arguments,
        attrs=("noinline",),  # or LLVM would optimise and emit the body twice
    )
    if description.restype == types.none:
        value = WORD(0)
    else:
        value = context.cast(builder, value, description.restype, types.int64)
    builder.ret(builder.select(status.is_error, WORD(abi.FAILED), value))
    return module


def _unpack(context: Any, builder: Any, words: Any, parameter: Parameter) -> Any:
    def load(address: Any, offset: int) -> Any:
        return builder.load(builder.inttoptr(builder.add(address, WORD(offset)), WORD.as_pointer()))

    kind = _numba_type(parameter)
    machine_type = context.get_value_type(kind)
    if parameter.source == "word":
        return words[parameter.position]
    if parameter.source == "scratch":
        return builder.inttoptr(builder.add(words[3], WORD(parameter.position)), machine_type)
    slot = load(words[0], 8 * parameter.position)
    if parameter.source == "scalar":
        return builder.bitcast(slot, machine_type)
    if parameter.source == "pointer":
        return builder.inttoptr(load(slot, abi.PAYLOAD), machine_type)

    array = context.make_array(kind)(context, builder)
    shape = [load(load(slot, abi.ARRAY_SHAPE), 8 * axis) for axis in range(parameter.ndim)]
    strides = [WORD(np.dtype(parameter.dtype).itemsize)]
    for extent in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], extent))
    data = builder.inttoptr(load(slot, abi.PAYLOAD), array.data.type)
    populate_array(array, data, shape, strides, strides[-1], meminfo=None)
    return array._getvalue()
