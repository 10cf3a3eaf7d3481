"""Refusing sizes that memory cannot hold, before anything is allocated."""

import contextlib
import os
import resource
from decimal import Decimal
from pathlib import Path

from opdsl.kernels.errors import FormatError

# A row or a column costs memory even when it is empty: an offset, and an entry in a few vectors.
BYTES_PER_INDEX = 32

_OWN_LIMITS = {resource.RLIMIT_AS: 0, resource.RLIMIT_DATA: 5}  # with the field that counts the use
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """The bytes that a process may use: the machine's, its container's, or what `ulimit` leaves."""
    page = os.sysconf("SC_PAGE_SIZE")
    limits = [os.sysconf("SC_PHYS_PAGES") * page]
    for kind, field in _OWN_LIMITS.items():
        if (limit := resource.getrlimit(kind)[0]) > 0:
            with contextlib.suppress(OSError):  # libraries alone map some hundred megabytes
                limit -= int(Path("/proc/self/statm").read_text().split()[field]) * page
            limits.append(max(limit, 1))
    for file in _GROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: int, subject: str) -> None:
    """`subject` names the file and what in it needs this many bytes."""
    if needed > (limit := memory_limit()):
        raise FormatError(
            f"{subject} would need {_amount(needed)} of memory, but {_amount(limit)} is the "
            "most that this process can have"
        )


def _amount(size: int) -> str:
    return f"{size / 1e9 if size < 1e300 else Decimal(size // 10**9):.3g} GB"
