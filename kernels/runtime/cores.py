"""How many threads this rank may use."""

import contextlib
import functools
import os
from pathlib import Path

from opdsl.kernels.errors import InputError

_WORLD_SIZE = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS_ON_NODE = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PMI_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)


def launched_ranks() -> tuple[str, int] | None:
    """The variable by which an MPI launcher gives the number of ranks, and that number."""
    return _first_count(_WORLD_SIZE)


@functools.cache
def thread_count() -> int:
    """This rank's share of the cores allowed, capped by the environment."""
    ranks = _ranks_on_node()
    share = min(_affinity(0), _quota() // ranks)
    if ranks > 1:  # ranks may be bound apart or not: their launcher's mask covers them all
        share = min(share, _affinity(os.getppid()) // ranks)
    return max(1, min(share, _cap() or share))


def _cap() -> int | None:
    if text := os.environ.get("OPDSL_NUM_THREADS", "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise InputError(f"OPDSL_NUM_THREADS is {text!r}; it must be a whole number, 1 or more")
        return int(text)
    outermost = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return int(outermost) if outermost.isdecimal() else None


def _first_count(names: tuple[str, ...]) -> tuple[str, int] | None:
    for name in names:
        text = os.environ.get(name, "")
        if text.isdecimal() and int(text) > 0:
            return name, int(text)
    return None


def _ranks_on_node() -> int:
    if found := _first_count(_RANKS_ON_NODE):
        return found[1]
    if slurm := os.environ.get("SLURM_STEP_TASKS_PER_NODE"):  # as in "4(x2),3"
        return max(int(group.partition("(")[0]) for group in slurm.split(","))
    found = launched_ranks()
    return found[1] if found else 1


def _affinity(process: int) -> int:
    with contextlib.suppress(AttributeError, OSError):
        return len(os.sched_getaffinity(process))
    return os.cpu_count() or 1


def _quota() -> int:
    """The cores' worth of time that a container's control group allows."""
    root = Path("/sys/fs/cgroup")
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((root / f).read_text() for f in files).split())
            if quota > 0:
                return max(1, quota // period)
    return os.cpu_count() or 1
