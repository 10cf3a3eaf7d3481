"""The first 64 bytes of a binary file, which say where all else lies: docs/binary-format.md."""

import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from opdsl.kernels.errors import FormatError
from opdsl.kernels.products.sparse import index_type

MAGIC = b"\x89OPD\r\n\x1a\n"  # a transfer that changes line ends or high bits spoils it
VERSION = 1
SIZE = 64
MAX_EXTENT = 2**48

_FIELDS = struct.Struct("<8sI4B5Q4x")


@dataclass(frozen=True)
class Header:
    rows: int
    columns: int
    entries: int
    sparse: bool
    dtype: np.dtype[Any]
    has_targets: bool
    name_bytes: int
    checksum: int = 0

    @classmethod
    def parse(cls, first: bytes, size: int, path: Path) -> Self:
        """From the first bytes of a file of this size."""
        if not first or not MAGIC.startswith(first[: len(MAGIC)]):
            raise FormatError(
                f"{path} does not begin like an opdsl binary file; a compressed one must be "
                "unpacked first"
            )
        if len(first) < SIZE:
            raise FormatError(f"{path} is truncated: it has {size} bytes, less than a header")
        _, version, sparse, width, _, targets, m, n, entries, *rest = _FIELDS.unpack_from(first)
        if version != VERSION:
            raise FormatError(
                f"{path} has version {version} of the binary format; this opdsl reads version "
                f"{VERSION}"
            )
        dtype = np.dtype("<f4" if width == 4 else "<f8")
        header = cls(m, n, entries, bool(sparse), dtype, bool(targets), *rest)
        if header.packed() != first[:SIZE]:
            raise FormatError(f"{path} is damaged: its header fails its check")
        if max(m, n) >= MAX_EXTENT:
            raise FormatError(f"{path} has {m} x {n} entries; the limit is 2**48 rows or columns")
        if entries > m * n or (not sparse and entries != m * n):
            raise FormatError(f"{path} is damaged: {entries} entries do not make {m} x {n}")
        if size != header.end:
            fault = "truncated" if size < header.end else "damaged"
            raise FormatError(f"{path} is {fault}: it has {size} bytes, not {header.end}")
        return header

    def packed(self) -> bytes:
        widths = self.dtype.itemsize, self.index.itemsize * self.sparse
        counts = self.rows, self.columns, self.entries, self.name_bytes, self.checksum
        fields = _FIELDS.pack(MAGIC, VERSION, self.sparse, *widths, self.has_targets, *counts)
        return fields + zlib.crc32(fields).to_bytes(4, "little")

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def index(self) -> np.dtype[Any]:
        return np.dtype(index_type(self.rows))

    @property
    def entry_bytes(self) -> int:
        return self.dtype.itemsize + self.index.itemsize * self.sparse

    @property
    def rows_at(self) -> int:
        return SIZE + 8 * (self.columns + 1) * self.sparse

    @property
    def values_at(self) -> int:
        return _aligned(self.rows_at + self.index.itemsize * self.entries * self.sparse)

    @property
    def targets_at(self) -> int:
        return _aligned(self.values_at + self.dtype.itemsize * self.entries)

    @property
    def names_at(self) -> int:
        return self.targets_at + 8 * self.rows * self.has_targets

    @property
    def end(self) -> int:
        return self.names_at + self.name_bytes


def _aligned(offset: int) -> int:
    return -(-offset // 8) * 8
