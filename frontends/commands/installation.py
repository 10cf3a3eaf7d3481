"""What `opdsl info` says of the software and the machine."""

import platform
from importlib import metadata
from typing import Any

import opdsl as od
from opdsl.kernels.compiler import cache
from opdsl.kernels.errors import LaunchError
from opdsl.kernels.runtime import cores
from opdsl.mpi import comm

_PACKAGES = ("numpy", "numba", "llvmlite", "scipy", "mpi4py")
_SIMD = ("avx512f", "avx2", "fma", "avx", "sse4.2", "sve", "neon", "vsx")


def describe_installation() -> dict[str, Any]:
    import llvmlite.binding as llvm

    features = llvm.get_host_cpu_features()
    ranks = od.num_ranks()
    try:
        mpi = comm.library()
    except LaunchError:
        mpi = "none found; serial runs need none"
    return {
        "opdsl": od.__version__,
        "python": platform.python_version(),
        **{name: _version(name) for name in _PACKAGES},
        "MPI": mpi,
        "ranks": ranks,
        "threads": cores.thread_count(),
        "CPU": llvm.get_host_cpu_name(),
        "SIMD": " ".join(name for name in _SIMD if features.get(name)) or "baseline",
        "cache": cache.describe(),
    }


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
