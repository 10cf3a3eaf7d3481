"""SciPy's `dgemm`, called from compiled code, on one thread."""

import contextlib
import ctypes
import functools
import importlib.util
import os
import sys
import threading
from collections.abc import Iterator
from importlib.machinery import PathFinder
from typing import Any

from opdsl.kernels.compiler import abi
from opdsl.kernels.compiler.linker import entry_point, provide
from opdsl.kernels.compiler.primitives import call, call_c, floats_at, on_stack, words_at

_THREAD_CONTROLS = (
    ("scipy_openblas_get_num_threads", "scipy_openblas_set_num_threads"),
    ("openblas_get_num_threads", "openblas_set_num_threads"),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
    ("flexiblas_get_num_threads", "flexiblas_set_num_threads"),
)
_PLAIN = ord("N")
_lock = threading.Lock()
_users, _threads_before = 0, 1


def subtract_product(
    gemm: int, m: int, n: int, k: int, a: int, lda: int, b: int, beta: float, c: int, ldc: int
) -> None:
    """C = beta*C - A B, for matrices by columns at these addresses. B has no gaps."""
    frame = on_stack(8)
    words, floats = words_at(frame), floats_at(frame)
    words[0], words[1], words[2], words[3], words[4], words[5] = _PLAIN, m, n, k, lda, ldc
    floats[6], floats[7] = -1.0, beta
    call(gemm, frame, a, b, c)


def _dgemm(frame: int, a: int, b: int, c: int) -> None:
    m, n, k, lda, ldc = frame + 8, frame + 16, frame + 24, frame + 32, frame + 40
    call_c("opdsl_dgemm", frame, frame, m, n, k, frame + 48, a, lda, b, k, frame + 56, c, ldc)


@functools.cache
def _cython_blas() -> Any:
    """Loaded without the package `scipy.linalg`, whose import would outlast many a solve."""
    import scipy

    name = "scipy.linalg.cython_blas"
    spec = PathFinder.find_spec(name, [os.path.join(path, "linalg") for path in scipy.__path__])
    if "scipy.linalg" in sys.modules or not (spec and spec.loader):
        return importlib.import_module(name)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    if "scipy.linalg" not in sys.modules:
        sys.modules.pop(name, None)  # so that an ordinary import later binds it to its package
    return module


@functools.cache
def gemm_address() -> int:
    """An entry point of its own, so that a small factor runs without importing SciPy's BLAS."""
    capsule, api, pointer = _cython_blas().__pyx_capi__["dgemm"], ctypes.pythonapi, ctypes.c_void_p
    name_of = ctypes.PYFUNCTYPE(pointer, ctypes.py_object)(("PyCapsule_GetName", api))
    content = ctypes.PYFUNCTYPE(pointer, ctypes.py_object, pointer)(("PyCapsule_GetPointer", api))
    provide("opdsl_dgemm", content(capsule, name_of(capsule)))
    return entry_point(_dgemm, abi.words(4))


@functools.cache
def thread_controls() -> tuple[Any, Any]:
    """The functions that get and set the number of BLAS's threads."""
    library = ctypes.CDLL(_cython_blas().__file__)
    for getter, setter in _THREAD_CONTROLS:
        if hasattr(library, getter):
            return getattr(library, getter), getattr(library, setter)
    return lambda: 1, lambda _: None


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """BLAS's own threads would compete with the pool and the other ranks, and change the bits."""
    global _users, _threads_before
    get_threads, set_threads = thread_controls()
    with _lock:
        if _users == 0:
            _threads_before = get_threads()
            set_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                set_threads(_threads_before)
