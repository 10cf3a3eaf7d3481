"""Refusing a factor that would not fit, before the system kills the process for it."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from opdsl.kernels.errors import FactorTooLargeError
from opdsl.kernels.runtime.cores import _ranks_on_node

_ALWAYS_FITS = 2**24  # bytes; asking would take longer than the analysis
_ROOT = Path("/")
# For each version of control groups: the folder, and the names of limit, use and reclaimable use.
_GROUPS = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def require_memory(size: int, entries: int) -> None:
    if size > _ALWAYS_FITS and size > (free := available_memory()):
        raise FactorTooLargeError(
            f"the sparse factor has {entries:,} entries and needs {size / 1e9:,.2f} GB, but this "
            f"process has {free / 1e9:,.2f} GB of memory left; use a method that does not factorise"
        )


def available_memory() -> int:
    """The bytes that this rank may still take, if every rank on the machine takes as many."""
    share = min([_on_machine(), *_in_control_groups()]) // _ranks_on_node()
    return max(0, min(share, _in_address_space()))


def _field(file: Path, name: str) -> int:
    """The number that follows a name."""
    text = file.read_text()
    return int(text[text.index(name) + len(name) :].split(maxsplit=1)[0])


def _on_machine() -> int:
    with contextlib.suppress(OSError, ValueError):
        return 1024 * _field(_ROOT / "proc/meminfo", "MemAvailable:")
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _in_address_space() -> int:
    with contextlib.suppress(OSError, ValueError):  # "unlimited" is no number
        limit = _field(_ROOT / "proc/self/limits", "Max address space")
        return limit - 1024 * _field(_ROOT / "proc/self/status", "VmSize:")
    return 2**63


def _in_control_groups() -> Iterator[int]:
    """What is left in this process's group and in each above it."""
    lines = []
    with contextlib.suppress(OSError):
        lines = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controller, path = line.split(":", 2)
        if controller in _GROUPS:
            mount, limit, used, reclaimable = _GROUPS[controller]
            own = Path(path.lstrip("/"))
            for group in own, *own.parents:
                folder = _ROOT / "sys/fs/cgroup" / mount / group
                with contextlib.suppress(OSError, ValueError):
                    left = int((folder / limit).read_text()) - int((folder / used).read_text())
                    yield left + _field(folder / "memory.stat", reclaimable)
