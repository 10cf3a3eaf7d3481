"""Whether a launcher started this process as a rank, and whether it suits the MPI library."""

import contextlib
import ctypes
import os
import stat
import sys
from pathlib import Path
from typing import Any

from opdsl.kernels.errors import LaunchError
from opdsl.kernels.runtime.cores import launched_ranks

_RANK = ("PMIX_RANK", "PMI_RANK", "PMI_ID")
_CONNECTION = (*_RANK, "PMI_FD", "PMI_PORT", "PMIX_NAMESPACE", "SLURM_STEP_ID", "SLURM_PROCID")
_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE")
_CLAIM = "OPDSL_RANK_PROCESS"  # the process that is the rank, and its connection to the launcher

_importing_process = os.getpid()


def claim_this_rank() -> bool:
    """Whether a launcher made this process a rank. If so, its children will know they are not."""
    is_launched = launched_ranks() or any(name in os.environ for name in _RANK)
    if not (is_launched and is_parallel_job()):
        return False
    os.environ[_CLAIM] = f"{os.getpid()} {_connection()}"
    return True


def is_parallel_job() -> bool:
    if os.getpid() != _importing_process and _CLAIM in os.environ:
        return False
    if choice := os.environ.get("OPDSL_MPI"):
        return choice != "0" and not _is_claimed()
    mpi = sys.modules.get("mpi4py.MPI")
    is_running = bool(mpi and mpi.Is_initialized() and not mpi.Is_finalized())
    if is_running and mpi and mpi.COMM_WORLD.Get_size() > 1:
        return os.getpid() == _importing_process
    if _is_claimed() or _is_slurm_shell() or (not is_running and _is_child_of_a_rank()):
        return False
    if launched := _launched_ranks():
        return launched[1] > 1
    return is_running or any(name in os.environ for name in _RANK)


def _launched_ranks() -> tuple[str, int] | None:
    """Slurm's count of tasks says nothing of a launcher that was started inside its step."""
    launched = launched_ranks()
    return None if launched and launched[0].startswith("SLURM") and _is_nested() else launched


def _is_nested() -> bool:
    """Whether another launcher than `srun` stands between this process and Slurm."""
    is_foreign = not os.environ.get("PMIX_NAMESPACE", "slurm").startswith("slurm")
    has_only_rank = "PMIX_RANK" in os.environ and "PMIX_NAMESPACE" not in os.environ
    names = (*_MPIEXEC, "PMI_ID")
    return is_foreign or has_only_rank or any(name in os.environ for name in names)


def _is_slurm_shell() -> bool:
    """`srun --pty bash` makes the shell task 0, and a shell gives each command a process group."""
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_PROCID", "0") != "0":
        return False
    with contextlib.suppress(KeyError, OSError, ValueError):
        if os.getpgid(int(os.environ["SLURM_TASK_PID"])) == os.getpgid(0):
            return False
    return not _is_nested()


def _connection() -> str:
    return " ".join(os.environ.get(name, "-") for name in _CONNECTION)


def _is_claimed() -> bool:
    process, _, connection = os.environ.get(_CLAIM, "").partition(" ")
    return connection == _connection() and process != str(os.getpid())


def _is_child_of_a_rank() -> bool:
    """Of one that never imported opdsl, as when Pyomo calls a solver."""
    if (descriptor := os.environ.get("PMI_FD", "")).isdecimal():
        try:
            if not stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode):
                return True
        except OSError:
            return True
    ours = {os.fsencode(f"{n}={os.environ[n]}") for n in _CONNECTION if n in os.environ}
    process = Path(f"/proc/{os.getppid()}")
    with contextlib.suppress(OSError):  # only Linux tells
        while ours and ours <= set((process / "environ").read_bytes().split(b"\0")):
            if b"/libmpi" in (process / "maps").read_bytes():
                return not _is_launcher(process)
            parent = (process / "stat").read_text().rpartition(")")[2].split()[1]
            process = process.with_name(parent)
    return False


def _is_launcher(process: Path) -> bool:
    name = (process / "comm").read_text()
    return name.startswith(("mpiexec", "mpirun", "hydra", "orte", "prte", "srun", "slurm"))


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
    if (launched := _launched_ranks()) and launched[1] > 1:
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
