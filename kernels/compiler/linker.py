"""From a Python function to the address of its machine code: found on disk, or compiled."""

import contextlib
import ctypes
import functools
import gc
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from opdsl.kernels.compiler import cache
from opdsl.kernels.compiler.abi import Parameter
from opdsl.kernels.compiler.fingerprint import fingerprint
from opdsl.kernels.counters import tally

_HEAD_START = 0.01  # seconds, for a rank that has Numba loaded: the others then never load it

_addresses: dict[str, int] = {}
_provided: dict[str, int] = {}
_lock = threading.RLock()
# A child forked while another thread compiles would inherit LLVM half way through.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )

on_compile: list[Callable[[], None]] = []


def entry_point(function: Any, parameters: tuple[Parameter, ...], wide: bool = False) -> int:
    """`wide` asks for AVX-512: twice as fast at arithmetic, a tenth slower on memory."""
    with _lock:
        began = time.perf_counter() - tally.compile_seconds
        key = cache.key_for(fingerprint(function) + repr((parameters, wide)))
        if key not in _addresses:
            code = cache.load(key) or _compile(function, parameters, key, wide)
            _addresses[key] = _link(code, "opdsl_" + key)
        tally.link_seconds += time.perf_counter() - tally.compile_seconds - began
        return _addresses[key]


def provide(name: str, address: int) -> None:
    """Let the kernels that are linked from now on reach a C function as `call_c(name, ...)`."""
    import llvmlite.binding as llvm

    llvm.add_symbol(name, address)
    _provided[name] = address


def keep_forever(value: Any) -> Any:
    """Worker threads may still run while the interpreter tears its objects down."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(value))
    return value


def _compile(
    function: Any, parameters: tuple[Parameter, ...], key: str, wide: bool
) -> cache.ObjectCode:
    for notify in on_compile:
        notify()
    began = time.perf_counter()
    if "opdsl.kernels.compiler.build" not in sys.modules:
        time.sleep(_HEAD_START)
    with cache.turn_to_compile(key), _without_collecting():
        if (code := cache.load(key)) is None:
            from opdsl.kernels.compiler import build

            code, portable = build.compile_object(function, parameters, "opdsl_" + key, wide)
            if portable:
                cache.store(key, code)
            tally.compilations += 1
    tally.compile_seconds += time.perf_counter() - began
    return code


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """The garbage collector would walk all of Numba again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _link(code: cache.ObjectCode, entry: str) -> int:
    import llvmlite.binding as llvm

    # A library of its own for each kernel: Numba's symbol names repeat between processes.
    library = llvm.JITLibraryBuilder().add_object_img(code.image).add_current_process()
    for name in code.imports:
        if name in _provided:
            library.import_symbol(name, _provided[name])
        elif not hasattr(ctypes.pythonapi, name):
            from opdsl.kernels.compiler import build

            build.register_runtime()
            if address := llvm.address_of_symbol(name):
                library.import_symbol(name, address)
    return int(keep_forever(library.export_symbol(entry).link(_engine(), entry))[entry])


@functools.cache
def _engine() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    # On ARM64 the older linker aborts where sections happen to lie far apart. JITLink's support
    # for Windows is incomplete.
    use_jit_link = sys.platform != "win32"
    return keep_forever(llvm.create_lljit_compiler(use_jit_link=use_jit_link, suppress_errors=True))
