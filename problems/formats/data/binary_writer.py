"""Our own format, of which each rank reads and writes its part: docs/binary-format.md."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opdsl.distribution.scattered import Scattered
from opdsl.files.mpi_io import SharedFile
from opdsl.graph.expressions import entries
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError, ShapeError
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.kernels.products.dense import DenseBlock
from opdsl.kernels.products.sparse import SparseBlock
from opdsl.language import creation
from opdsl.language.vectors import Vector
from opdsl.matrices import construction
from opdsl.matrices.matrix import Matrix
from opdsl.mpi.comm import Communicator, communicator
from opdsl.problems.formats.common.atomic import replacing
from opdsl.problems.formats.common.source import PathLike, as_path
from opdsl.problems.formats.data.binary_header import MAGIC, SIZE, VERSION, Header
from opdsl.problems.formats.data.binary_reader import Reader, are_names, dense_parts, word_sum

SUFFIX = ".opd"


def is_binary(first_bytes: bytes) -> bool:
    return first_bytes.startswith(MAGIC)


def describe(path: PathLike) -> dict[str, Any]:
    """What the header says, once it is found to agree with the file's size. Not collective."""
    path = as_path(path)
    with contextlib.closing(SharedFile(path, Communicator())) as file:
        header = _header_of(file, path)
    return {
        "version": VERSION,
        "rows": header.rows,
        "columns": header.columns,
        "nonzeros": header.entries,
        "sparse": header.sparse,
        "dtype": header.dtype.name,
        "has_targets": header.has_targets,
        "has_feature_names": header.name_bytes > 0,
        "bytes": header.end,
    }


def read(
    path: PathLike, comm: Any = None, partition: str = "auto", reproducible: bool = False
) -> tuple[Matrix, Vector | None, list[str] | None]:
    """The matrix, the targets in its row layout, and the feature names. Collective."""
    group = communicator(comm)
    with group.together():
        path = as_path(path)
    with contextlib.closing(SharedFile(path, group)) as file:
        with group.together():
            header = _header_of(file, path)
        construction.agree(group, partition=partition, reproducible=bool(reproducible), file=header)
        return Reader(file, path, header, group).contents(partition, reproducible)


def write(
    path: PathLike, A: Any, b: Any = None, feature_names: Sequence[str] | None = None
) -> None:
    """Afterwards the file is whole, or as it was before. Collective."""
    A = construction.as_matrix(A)
    group, sparse = A.comm, isinstance(A.block, SparseBlock)
    if b is not None:
        b = creation.vector(b, comm=group, layout="split", dtype=FLOAT64)
    with group.together():
        path, names = as_path(path), _encoded(feature_names, A.shape[1])
        if b is not None and len(b) != A.shape[0]:
            raise ShapeError(f"A has {A.shape[0]} rows but b has {len(b)} entries")
    if sparse and (A.plan.grid[0] > 1 or isinstance(A.plan.columns, Scattered)):
        A = construction.matrix(A, partition="nonzeros")  # a share is then one stretch of the file
    names = group.broadcast(names)
    header = Header(A.shape[0], A.shape[1], A.nonzeros, sparse, A.dtype, b is not None, len(names))
    parts = list(_parts_of(A, header))
    if b is not None:
        parts.append((header.targets_at + 8 * (b.layout.contiguous_start or 0), entries(b)))
    if group.rank == 0:
        parts.append((header.names_at, np.frombuffer(names, np.uint8)))
    checksum = group.total(word_sum(*[array for _, array in parts])) % 2**64
    if group.rank == 0:
        parts.append((0, np.frombuffer(replace(header, checksum=checksum).packed(), np.uint8)))

    with contextlib.ExitStack() as finish:
        with group.together():
            draft = finish.enter_context(_draft(path, header.end)) if group.rank == 0 else path
        file = SharedFile(group.broadcast(draft), group, writing=True, shown_as=path)
        with contextlib.closing(file), group.together():
            for offset, array in parts:
                file.write(offset, array)
        with group.together():
            finish.close()


def _header_of(file: SharedFile, path: Path) -> Header:
    first = np.empty(min(SIZE, file.size), np.uint8)
    file.read(0, first)
    return Header.parse(first.tobytes(), file.size, path)


def _parts_of(A: Matrix, header: Header) -> Iterator[tuple[int, Array]]:
    """This rank's arrays, each with its place in the file."""
    if isinstance(A.block, DenseBlock):
        yield from dense_parts(A.block, A.plan, header)
        return
    assert not isinstance(A.plan.columns, Scattered)
    rank, block = A.comm.rank, A.block
    before = int(A.comm.sum_before(np.array([len(block.values)]))[0])
    left, (start, stop) = A.plan.columns.held[0, rank], A.plan.columns.owned[:, rank].tolist()
    yield SIZE + 8 * start, block.offsets[start - left : stop - left] + before
    if rank == 0:
        yield SIZE + 8 * header.columns, np.array([header.entries])
    yield header.rows_at + header.index.itemsize * before, block.rows
    yield header.values_at + header.dtype.itemsize * before, block.values


@contextlib.contextmanager
def _draft(path: Path, size: int) -> Iterator[Path]:
    with replacing(path) as draft:
        with draft.open("r+b") as file:
            file.truncate(size)
        yield draft


def _encoded(names: Sequence[str] | None, count: int) -> bytes:
    if names is None:
        return b""
    if isinstance(names, str) or not are_names(names, count):
        raise InputError(f"feature_names must be {count} strings, one for each column")
    return json.dumps(list(names), separators=(",", ":")).encode()
