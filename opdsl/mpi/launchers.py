"""Telling that the launcher belongs to another MPI than the library that mpi4py has loaded."""

import ctypes
import os
from typing import Any

from opdsl.kernels.errors import LaunchError
from opdsl.kernels.runtime.cores import launched_ranks

_RANK = ("PMIX_RANK", "PMI_RANK")


def speaks_only_pmix() -> bool:
    """As Open MPI's mpiexec does, and `srun --mpi=pmix`."""
    return "PMIX_NAMESPACE" in os.environ and not {"PMI_FD", "PMI_PORT"} & os.environ.keys()


def check_before_start(mpi: Any) -> None:
    """An MPICH built without PMIx would abort as it starts, with no word of the cause."""
    if library(mpi).startswith("MPICH") and not hasattr(ctypes.CDLL(mpi.__file__), "PMIx_Init"):
        raise _mismatch("the launcher speaks PMIx, and the MPI library does not", mpi)


def check_after_start(mpi: Any) -> None:
    """Each copy would take itself for the whole job, and write the same files."""
    if mpi.COMM_WORLD.Get_size() > 1:
        return
    if (launched := launched_ranks()) and launched[1] > 1:
        sign = f"the launcher started {launched[1]} ranks ({launched[0]})"
        raise _mismatch(f"{sign}, but MPI sees only one", mpi)
    for name in _RANK:
        if (rank := os.environ.get(name) or "0") != "0":
            raise _mismatch(f"this is rank {rank} ({name}), but MPI sees only one", mpi)


def library(mpi: Any) -> str:
    """The name and version of the MPI library."""
    return " ".join(mpi.Get_library_version().splitlines()[0].strip("\0").split())


def _mismatch(sign: str, mpi: Any) -> LaunchError:
    launcher = "that MPI's own mpiexec"
    if "SLURM_STEP_ID" in os.environ:
        launcher += " or the `srun --mpi=...` that suits it"
    return LaunchError(
        f"{sign}: the launcher belongs to another MPI than mpi4py uses ({library(mpi)}). Start the "
        f"job with {launcher}, or set OPDSL_MPI=0 to run each process alone"
    )
