"""Writing a file so that it is either whole or as it was before. Nothing here is collective."""

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from opdsl.kernels.errors import FileError


def try_writing(path: Path) -> None:
    """Raise now what writing `path` would raise later. It changes no file."""
    with naming(path):
        if not _is_stream(path):
            _new_draft(path).unlink()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """An empty file to fill, which takes the place of `path` if the block ends well."""
    with naming(path):
        draft = _new_draft(path)
        try:
            yield draft
            with draft.open("rb") as file:
                os.fsync(file.fileno())
            with contextlib.suppress(FileNotFoundError):
                draft.chmod(stat.S_IMODE(path.stat().st_mode))
            draft.replace(os.path.realpath(path))
        finally:
            draft.unlink(missing_ok=True)


@contextlib.contextmanager
def streaming(path: Path) -> Iterator[IO[bytes]]:
    """A stream into `replacing(path)`."""
    with naming(path), contextlib.ExitStack() as stack:
        place = path if _is_stream(path) else stack.enter_context(replacing(path))
        yield stack.enter_context(place.open("ab" if place is path else "wb"))


def _is_stream(path: Path) -> bool:
    """A pipe, a device or an open descriptor is written to, never replaced."""
    is_descriptor = path.parent == Path("/dev/fd") or str(path) in ("/dev/stdout", "/dev/stderr")
    return is_descriptor or path.is_fifo() or path.is_char_device()


def _new_draft(path: Path) -> Path:
    final = Path(os.path.realpath(path))  # a link stays a link
    if final.is_dir():
        raise FileError(f"cannot write {path}: it is a folder")
    if not final.parent.is_dir():
        raise FileError(f"cannot write {path}: the folder {final.parent} does not exist")
    if final.exists() and not final.is_file():
        raise FileError(f"cannot write {path}: it is not a regular file")
    if final.exists() and not os.access(final, os.W_OK):
        raise FileError(f"cannot write {path}: it is read-only")
    draft = final.with_name(f".{final.name[:40]}.{os.urandom(6).hex()}.part")
    draft.touch(exist_ok=False)
    return draft


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror or error}") from None
