"""The file: a header, vectors of which each rank writes its own part, and a JSON text."""

import contextlib
import json
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from opdsl import Vector
from opdsl.distribution import layouts
from opdsl.files.atomic_write import naming
from opdsl.files.mpi_io import SharedFile
from opdsl.graph.expressions import entries, stored
from opdsl.internal import Array, FileError, FormatError
from opdsl.mpi.comm import Communicator

VERSION = 1

_MAGIC = b"OPDSLCKP"
_HEADER = struct.Struct("<8sIIQQ")  # magic, version, the text's CRC, the bytes of vectors and text
_SPREAD = np.uint64(0x9E3779B97F4A7C15)
_CHUNK = 2**16


def write(path: Path, comm: Communicator, content: Any, vectors: Iterable[Vector]) -> None:
    """Replace `path`, or leave it as it was. The vectors are float64, in the default layout."""
    with _draft(path, comm) as draft:
        with contextlib.closing(SharedFile(draft, comm, writing=True, shown_as=path)) as file:
            table, end = [], _HEADER.size
            for vector in vectors:
                part, first = entries(vector), _first(vector.layout)
                with comm.together():
                    file.write(end + 8 * first, part)
                table.append([len(vector), _checksum(part, first, comm)])
                end += 8 * len(vector)
            with comm.together():
                if comm.rank == 0:
                    text = json.dumps({"vectors": table, "content": content}).encode()
                    sizes = zlib.crc32(text), end - _HEADER.size, len(text)
                    file.write(end, np.frombuffer(text, np.uint8))
                    file.write(0, np.frombuffer(_HEADER.pack(_MAGIC, VERSION, *sizes), np.uint8))
        with comm.together(), naming(path):
            if comm.rank == 0:
                draft.replace(path)
                _make_lasting(path.parent)


def prepare(path: Path, comm: Communicator) -> None:
    """Clear away the drafts of runs that were killed, and see that every rank can write beside
    `path`, in a folder that is made if need be."""
    if comm.rank == 0:
        with contextlib.suppress(OSError):
            for stale in path.parent.glob(f".{path.name}.*.part"):
                stale.unlink()
    with _draft(path, comm) as draft:
        SharedFile(draft, comm, writing=True, shown_as=path).close()


def damaged(path: Path, cause: str) -> FormatError:
    return FormatError(
        f"the checkpoint {path} is damaged: {cause}. It is left as it is; to begin anew, remove it "
        "or name another folder"
    )


class Reader:
    """`content` is the same on every rank. All of its methods are collective."""

    def __init__(self, path: Path, comm: Communicator) -> None:
        self._path, self._comm, self._file = path, comm, SharedFile(path, comm)
        try:
            with comm.together():
                found: Any = self._text() if comm.rank == 0 else None
            self._table, self.content = comm.broadcast(found)
        except FormatError:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def vector(self, number: int) -> Vector:
        offset, size, checksum = self._table[number]
        layout = layouts.split(self._comm, size)
        buffer, first = layout.allocate(np.dtype(float)), _first(layout)
        with self._comm.together():
            self._file.read(offset + 8 * first, buffer.array)
        if _checksum(buffer.array, first, self._comm) != checksum:
            raise damaged(self._path, "a vector does not match its checksum")
        return stored(buffer, layout)  # type: ignore[no-any-return]

    def _text(self) -> tuple[list[tuple[int, int, int]], Any]:
        if self._file.size < _HEADER.size:
            raise damaged(self._path, "it is cut short")
        magic, version, crc, data_bytes, text_bytes = _HEADER.unpack(self._bytes(0, _HEADER.size))
        if magic != _MAGIC:
            raise damaged(self._path, "it does not begin like one")
        if version != VERSION:
            raise FormatError(
                f"the checkpoint {self._path} has format version {version}, and this opdsl reads "
                f"{VERSION}: it is from a later release, or damaged. It is left as it is"
            )
        if (size := _HEADER.size + data_bytes + text_bytes) != self._file.size:
            raise damaged(self._path, f"it has {self._file.size} bytes, not {size}")
        if zlib.crc32(text := self._bytes(size - text_bytes, text_bytes)) != crc:
            raise damaged(self._path, "its text does not match its checksum")
        try:
            whole, table, end = json.loads(text), [], _HEADER.size
            for length, checksum in whole["vectors"]:
                if type(length) is not int or length < 0:
                    raise ValueError
                table.append((end, length, checksum))
                end += 8 * length
            if end == size - text_bytes:
                return table, whole["content"]
        except (ValueError, TypeError, KeyError, RecursionError):
            pass
        raise damaged(self._path, "its text does not describe its vectors")

    def _bytes(self, offset: int, count: int) -> bytes:
        self._file.read(offset, raw := np.empty(count, np.uint8))
        return raw.tobytes()


def _first(layout: layouts.Layout) -> int:
    return layout.contiguous_start or 0


def _checksum(part: Array, first: int, comm: Communicator) -> int:
    """A sum, so that ranks can add theirs. Each term depends on an entry and its place."""
    total = np.zeros(1, np.uint64)
    for start in range(0, len(part), _CHUNK):
        bits = part[start : start + _CHUNK].view(np.uint64)
        odd = 2 * np.arange(first + start, first + start + len(bits), dtype=np.uint64) + 1
        total += np.sum((bits ^ (bits >> 32)) * (odd * _SPREAD), keepdims=True)
    comm.allreduce(total)
    return int(total[0])


@contextlib.contextmanager
def _draft(path: Path, comm: Communicator) -> Iterator[Path]:
    draft = path.with_name(f".{path.name}.{comm.broadcast(os.urandom(6).hex())}.part")
    try:
        with comm.together(), naming(path):
            if comm.rank == 0:
                if path.parent.exists() and not path.parent.is_dir():
                    raise FileError(f"checkpoint must name a folder, but {path.parent} is a file")
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.touch(exist_ok=False)
        yield draft
    finally:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                draft.unlink()


def _make_lasting(folder: Path) -> None:
    """So that the new name survives a crash of the machine. Not every file system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
