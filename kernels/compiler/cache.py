"""Object code on disk, one file per kernel, named by a hash of all that it depends on.

A file is written under a random name and renamed, so writers on many nodes never mix their bytes.
It starts with a checksum: a damaged one is a miss, and is replaced. With nowhere to write, kernels
are compiled in each process. Past a limit of size, the files that were used longest ago go.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import re
import stat
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from opdsl.kernels.errors import InputError
from opdsl.kernels.version import VERSION

_SUFFIX = ".kernel"
_OURS = re.compile(r"[0-9a-f]{40}\.(kernel|lock)|[0-9a-f]{24}\.part")
_PATIENCE = 30  # seconds
_MEGABYTES = 500  # of the folder, unless OPDSL_CACHE_MB says otherwise
_BLOCK = 4096  # bytes that the smallest file takes
_LOOKS = 50  # at the whole folder, while as much is written as it may hold
_KEPT = 0.8  # of the limit: what is left after a look that finds more
_ABANDONED = 86_400  # seconds after which a draft or a lock is that of a dead process
_NUMBA_SETTINGS = (
    "BOUNDSCHECK CPU_FEATURES CPU_NAME DEBUGINFO DISABLE_INTEL_SVML ENABLE_AVX LOOP_VECTORIZE OPT "
    "SLP_VECTORIZE"
)


class ObjectCode(NamedTuple):
    image: bytes
    imports: list[str]


def key_for(description: str) -> str:
    return hashlib.sha256((_environment() + description).encode()).hexdigest()[:40]


def load(key: str) -> ObjectCode | None:
    for folder in _folders():
        with contextlib.suppress(OSError):
            content = (folder / (key + _SUFFIX)).read_bytes()
            if content[:32] == _checksum(key, content[32:]):
                imports, _, image = content[32:].partition(b"\n")
                return ObjectCode(image, imports.decode().split())
    return None


def store(key: str, code: ObjectCode) -> None:
    body = " ".join(code.imports).encode() + b"\n" + code.image
    cause = "no folder is writable"
    for folder in _folders():
        draft = folder / f"{os.urandom(12).hex()}.part"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_checksum(key, body) + body)
            draft.replace(folder / (key + _SUFFIX))
            # Processes share no count of what they wrote, so chance decides who looks.
            if int(key[:8], 16) / 16**8 * _limit() <= _LOOKS * _rounded(len(body)):
                _prune(folder)
            return
        except OSError as error:
            _remove(draft)
            cause = f"{folder}: {error.strerror}"
    _complain(cause)


@contextlib.contextmanager
def turn_to_compile(key: str) -> Iterator[None]:
    """Waits while another process compiles this kernel; otherwise makes the others wait.

    That only saves work, so where files cannot be locked, or the other is stuck, all go ahead.
    """
    with contextlib.ExitStack() as held:
        with contextlib.suppress(ImportError, OSError, StopIteration):
            import fcntl

            path = next(_folders()) / (key + ".lock")
            path.parent.mkdir(parents=True, exist_ok=True)
            file = held.enter_context(path.open("a+b"))
            held.callback(_remove, path)
            if not _lock(file, fcntl.LOCK_EX):
                deadline = time.monotonic() + _PATIENCE
                while not _lock(file, fcntl.LOCK_SH) and time.monotonic() < deadline:
                    time.sleep(0.005)
        yield


def describe() -> str:
    """Where kernels go, and how many are there."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                sizes = [file.stat().st_size for file in folder.glob("*" + _SUFFIX)]
                used = f"{sum(sizes) / 1e6:.1f} MB of {_limit() / 1e6:g}"
                return f"{folder} ({len(sizes)} kernels, {used})"
    return "none: no folder is writable; set OPDSL_CACHE_DIR"


@functools.cache  # to say it once
def _complain(cause: str) -> None:
    advice = "each run will compile them again; set OPDSL_CACHE_DIR"
    with contextlib.suppress(OSError):
        print(f"opdsl: kernels cannot be kept ({cause}), so {advice}", file=sys.stderr)


def _limit() -> float:
    """In bytes."""
    text = os.environ.get("OPDSL_CACHE_MB") or str(_MEGABYTES)
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return 1e6 * float(text)
    raise InputError(f"OPDSL_CACHE_MB is {text!r}; it must be a number of megabytes")


def _rounded(size: int) -> int:
    return -(-size // _BLOCK) * _BLOCK


def _prune(folder: Path) -> None:
    """Only files with our names are touched. A process that has loaded one never needs it again."""
    kernels = []
    for name in filter(_OURS.fullmatch, os.listdir(folder)):
        with contextlib.suppress(OSError):
            facts = (path := folder / name).stat()
            if name.endswith(_SUFFIX):
                kernels.append((max(facts.st_atime, facts.st_mtime), _rounded(facts.st_size), path))
            elif facts.st_mtime < time.time() - _ABANDONED:
                _remove(path)
    excess = sum(size for _, size, _ in kernels) - _KEPT * _limit()
    for _, size, path in sorted(kernels):
        if excess <= 0:
            break
        _remove(path)
        excess -= size


def _lock(file: IO[bytes], kind: int) -> bool:
    import fcntl

    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _checksum(key: str, body: bytes) -> bytes:
    return hashlib.sha256(key.encode() + body).digest()


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get("OPDSL_CACHE_DIR"):
        yield Path(os.path.expanduser(chosen))
        return
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if home.is_absolute():
        yield home / "opdsl"
        if os.access(home / "opdsl", os.W_OK) or os.access(home, os.W_OK):
            return
    with contextlib.suppress(AttributeError, OSError):  # Windows has no getuid
        folder = Path(tempfile.gettempdir()) / f"opdsl-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        # What is read here gets executed, so nobody else may be able to put it there.
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o22:
            yield folder


@functools.cache
def _environment() -> str:
    import llvmlite
    import llvmlite.binding as llvm

    numba = importlib.util.find_spec("numba")
    assert numba is not None and numba.origin is not None
    here = Path(__file__).parent
    names = "abi", "build", "lowering", "numba_pipeline", "user_pipeline"
    sources = [here / f"{name}.py" for name in names]
    sources.append(Path(numba.origin).with_name("_version.py"))  # importing Numba takes a second
    return repr((
        VERSION,
        sys.implementation.cache_tag,
        np.__version__,
        llvmlite.__version__,
        llvm.get_process_triple(),
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
        [os.environ.get("NUMBA_" + name) for name in _NUMBA_SETTINGS.split()],
        hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest(),
    ))  # fmt: skip
