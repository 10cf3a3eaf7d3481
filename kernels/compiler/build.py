"""Numba turns a Python function into object code with an entry point. Imports Numba."""

import functools
import re
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, registry
from numba.core.compiler_lock import global_compiler_lock

from opdsl.kernels.compiler import abi, lowering, numba_pipeline, primitives
from opdsl.kernels.compiler.abi import Parameter
from opdsl.kernels.compiler.cache import ObjectCode
from opdsl.kernels.compiler.fingerprint import fingerprint, python_function, rebuilt
from opdsl.kernels.compiler.lowering import WORD
from opdsl.kernels.errors import CompileError

_helpers: dict[str, Any] = {}


def compile_object(
    function: FunctionType, parameters: tuple[Parameter, ...], entry: str, wide: bool
) -> tuple[ObjectCode, bool]:
    """The object code, and whether it is valid in other processes too."""
    with global_compiler_lock:
        arguments = tuple(_numba_type(parameter) for parameter in parameters)
        sources = {parameter.source for parameter in parameters}
        disjoint, in_step = "pointer" in sources, "stream" in sources
        try:
            compiled = numba_pipeline.translate(
                _prepared(function), arguments, disjoint=disjoint, in_step=in_step, wide=wide
            )
        except Exception as error:
            raise CompileError(_reason(error)) from None
        compiled.library.add_ir_module(_entry_point(compiled.fndesc, parameters, entry))
        # Were the body not exported, LLVM would fit it to its one call: dense products got slower.
        code = ObjectCode(*compiled.library.object_code(entry, compiled.fndesc.mangled_name))
        return code, not compiled.library.has_dynamic_globals


def register_runtime() -> None:
    """Make the addresses of Numba's C helpers known to LLVM."""
    with global_compiler_lock:
        registry.cpu_target.target_context.refresh()


def _prepared(function: FunctionType) -> FunctionType:
    copy = rebuilt(function, _callee)
    for name, replacement in lowering.BUILT_INS.items():
        copy.__globals__.setdefault(name, replacement)
    return copy


def _callee(value: Any) -> Any:
    """What compiled code calls in place of a primitive or a Python function."""
    function = python_function(value)
    if function is None:
        return value
    if function.__module__ == primitives.__name__:
        return getattr(lowering, function.__name__)
    key = fingerprint(function)
    if key not in _helpers:
        _helpers[key] = _inlined(function)
    return _helpers[key]


def _inlined(function: FunctionType) -> Any:
    """Translated once for each set of types that it is called with."""

    @functools.cache
    def translated(arguments: tuple[Any, ...]) -> Any:
        if (function.__module__ or "").startswith("opdsl."):
            return numba_pipeline.translate(_prepared(function), arguments, inline=True)
        dispatcher = _with_all_of_numba(function)
        dispatcher.compile(arguments)
        return dispatcher.overloads[arguments]

    def typed(context: Any, *arguments: Any) -> Any:
        compiled = translated(tuple(map(types.unliteral, arguments)))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([compiled.library])
            return context.call_internal(builder, compiled.fndesc, signature, values)

        return compiled.fndesc.restype(*compiled.fndesc.argtypes), generate

    return lowering.Intrinsic(typed)


def _with_all_of_numba(value: Any) -> Any:
    """A user's function may hold whatever Numba knows."""
    function = python_function(value)
    if function is None:
        return value
    from opdsl.kernels.compiler import user_pipeline

    return user_pipeline.dispatcher(rebuilt(function, _with_all_of_numba))


def _reason(error: Exception) -> str:
    """The line of Numba's report that names the cause."""
    lines = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()
    causes = (line.strip() for line in lines if line.strip() and not line.startswith("Failed in"))
    return next(causes, type(error).__name__).rstrip(":")


def _numba_type(parameter: Parameter) -> Any:
    element = numba.from_dtype(np.dtype(parameter.dtype))
    if parameter.source == "array":
        return types.Array(element, parameter.ndim, "C")
    return types.CPointer(element) if parameter.source not in ("word", "scalar") else element


def _entry_point(description: Any, parameters: tuple[Parameter, ...], name: str) -> Any:
    """A module with the C function that unpacks the parameters and calls the compiled one."""
    context = numba_pipeline.target()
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
    if parameter.source in ("pointer", "stream"):
        return builder.inttoptr(load(slot, abi.PAYLOAD), machine_type)

    extents = load(slot, abi.ARRAY_SHAPE)
    shape = [load(extents, 8 * axis) for axis in range(parameter.ndim)]
    strides = [WORD(np.dtype(parameter.dtype).itemsize)]
    for extent in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], extent))
    fields = {
        "nitems": functools.reduce(builder.mul, shape, WORD(1)),
        "itemsize": strides[-1],
        "data": builder.inttoptr(
            load(slot, abi.PAYLOAD), context.get_data_type(kind.dtype).as_pointer()
        ),
        "shape": cgutils.pack_array(builder, shape, WORD),
        "strides": cgutils.pack_array(builder, strides[: parameter.ndim], WORD),
    }
    array = machine_type(None)
    for name, value in fields.items():
        array = context.data_model_manager[kind].set(builder, array, value, name)
    return array
