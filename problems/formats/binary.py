"""Our own format, of which each rank reads and writes its part: docs/binary-format.md."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opdsl import creation, layouts, partitions, shuffle
from opdsl.comm import Communicator, communicator
from opdsl.expressions import entries, stored
from opdsl.kernels.buffer import Array
from opdsl.kernels.dense import DenseBlock
from opdsl.kernels.errors import FormatError, InputError, ShapeError
from opdsl.kernels.forms import FLOAT64
from opdsl.kernels.sparse import SparseBlock, is_canonical
from opdsl.matrices import Block, Matrix
from opdsl.plans import Plan, plan_for
from opdsl.problems.formats.atomic import replacing
from opdsl.problems.formats.binary_header import MAGIC, SIZE, VERSION, Header
from opdsl.problems.formats.limits import BYTES_PER_INDEX, require_memory
from opdsl.problems.formats.source import PathLike, as_path
from opdsl.scattered import Scattered
from opdsl.shared_files import SharedFile
from opdsl.vectors import Vector

SUFFIX = ".opd"

# A tile on its way to other ranks is copied a few times, so it is a small part of a share.
_TILES_PER_SHARE, _LEAST_TILE = 64, 2**14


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
        partitions.agree(group, partition=partition, reproducible=bool(reproducible), file=header)
        return _Reader(file, path, header, group).contents(partition, reproducible)


def write(
    path: PathLike, A: Any, b: Any = None, feature_names: Sequence[str] | None = None
) -> None:
    """Afterwards the file is whole, or as it was before. Collective."""
    A = partitions.as_matrix(A)
    group, sparse = A.comm, isinstance(A.block, SparseBlock)
    if b is not None:
        b = creation.vector(b, comm=group, layout="split", dtype=FLOAT64)
    with group.together():
        path, names = as_path(path), _encoded(feature_names, A.shape[1])
        if b is not None and len(b) != A.shape[0]:
            raise ShapeError(f"A has {A.shape[0]} rows but b has {len(b)} entries")
    if sparse and (A.plan.grid[0] > 1 or isinstance(A.plan.columns, Scattered)):
        A = partitions.matrix(A, partition="nonzeros")  # a share is then one stretch of the file
    names = group.broadcast(names)
    header = Header(A.shape[0], A.shape[1], A.nonzeros, sparse, A.dtype, b is not None, len(names))
    parts = list(_parts_of(A, header))
    if b is not None:
        parts.append((header.targets_at + 8 * (b.layout.contiguous_start or 0), entries(b)))
    if group.rank == 0:
        parts.append((header.names_at, np.frombuffer(names, np.uint8)))
    checksum = sum(group.collect(_word_sum(*[array for _, array in parts]))) % 2**64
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


class _Reader:
    def __init__(self, file: SharedFile, path: Path, header: Header, comm: Communicator) -> None:
        self.file, self.path, self.header, self.comm = file, path, header, comm
        self.checksum = 0  # of the words that this rank answers for

    def contents(
        self, partition: str, reproducible: bool
    ) -> tuple[Matrix, Vector | None, list[str] | None]:
        header, comm = self.header, self.comm
        plan, block = self._sparse(partition) if header.sparse else self._dense(partition)
        self.checksum += _word_sum(block.values)
        A = Matrix(block, plan, reproducible)
        with comm.together():
            b = self._targets(A.row_layout) if header.has_targets else None
            names = self._array(header.names_at, np.dtype(np.uint8), 0, header.name_bytes)
        self.checksum += _word_sum(names) * (comm.rank == 0)
        if sum(comm.collect(self.checksum)) % 2**64 != header.checksum:
            raise self._damaged("its content does not match its checksum")
        return A, b, self._decoded(names.tobytes()) if len(names) else None

    def _dense(self, partition: str) -> tuple[Plan, Block]:
        header = self.header
        plan = plan_for(partition, self.comm, header.shape, None)
        columns, rows = shuffle.rectangle(plan, self.comm.rank)
        with self.comm.together():
            self._require(len(columns) * len(rows), len(columns) + len(rows))
            block = DenseBlock(np.empty((len(columns), len(rows)), header.dtype))
            for offset, array in _dense_parts(block, plan, header):
                self.file.read(offset, array)
        return plan, block

    def _sparse(self, partition: str) -> tuple[Plan, Block]:
        header, comm = self.header, self.comm
        with comm.together():
            self._require(header.entries // comm.size, header.columns // 2)
            offsets = self._offsets()
        plan = plan_for(partition, comm, header.shape, offsets)
        band = plan.band(comm.rank)
        if plan.grid[0] == 1 and not isinstance(plan.columns, Scattered):
            own = plan.columns.selection(comm.rank)
            first, last = offsets[[own.start, own.stop]]
            if plan.cuts is not None:
                first, last = plan.cuts[comm.rank : comm.rank + 2]
            offsets = offsets[own.start : own.stop + 1].clip(first, last)
            with comm.together():
                self._require(int(last - first), len(offsets) + len(band))
                block = self._stretch(offsets, with_values=True)
        else:
            size = max(_LEAST_TILE, header.entries // (comm.size * _TILES_PER_SHARE))
            places = _tile_places(offsets, min(size, shuffle.ROUND), comm)
            if plan.grid[0] == 1:
                counts = np.diff(offsets)[plan.columns.selection(comm.rank)]
            del offsets
            if plan.grid[0] > 1:
                counts = shuffle.count_entries(plan, self._tiles(places, with_values=False))
            with comm.together():
                self._require(int(counts.sum()), len(counts) + len(band))
            block = SparseBlock.blank(len(band), counts, header.dtype)
            del counts
            shuffle.fill(block, plan, self._tiles(places, with_values=True))
            with comm.together():
                self._check_rows(block)  # tiles may cut a column
        self.checksum += _word_sum(block.rows) + band.start * len(block.rows)
        self._check_cuts(plan, block)
        return plan, block

    def _offsets(self) -> Array:
        header = self.header
        offsets = self._array(SIZE, np.dtype(np.int64), 0, header.columns + 1)
        if offsets[0] or offsets[-1] != header.entries or (offsets[1:] < offsets[:-1]).any():
            raise self._damaged(f"its column offsets do not ascend from 0 to {header.entries}")
        self.checksum += _word_sum(offsets) * (self.comm.rank == 0)
        return offsets

    def _tiles(self, places: list[list[int]], with_values: bool) -> Iterator[shuffle.Tile]:
        for first, last, left, right in places:
            with self.comm.together():
                offsets = self._array(SIZE, np.dtype(np.int64), left, right + 1)
                block = self._stretch(offsets.clip(first, last), with_values)
            yield shuffle.Tile(block, 0, left, -first)

    def _stretch(self, offsets: Array, with_values: bool) -> SparseBlock:
        """The columns between these positions of the file. It takes over the array."""
        header, first, last = self.header, int(offsets[0]), int(offsets[-1])
        offsets -= first
        rows = self._array(header.rows_at, header.index, first, last)
        values = self._array(header.values_at, header.dtype, first, last if with_values else first)
        block = SparseBlock(header.rows, offsets.view(np.uint64), rows, values)
        self._check_rows(block)
        return block

    def _check_rows(self, block: SparseBlock) -> None:
        if not is_canonical(block.height, block.starts, block.rows):
            raise self._damaged(
                f"the row indices of a column do not ascend, or reach {self.header.rows}"
            )

    def _check_cuts(self, plan: Plan, block: SparseBlock) -> None:
        """Rows must ascend where a column passes from one rank to the next, too."""
        header = self.header
        with self.comm.together():
            for zone in plan.zones():
                if plan.cuts is not None and self.comm.rank in zone.ranks[1:]:
                    cut = int(plan.cuts[self.comm.rank])
                    if self._array(header.rows_at, header.index, cut - 1, cut)[0] >= block.rows[0]:
                        raise self._damaged(f"the rows of column {zone.column} do not ascend")

    def _targets(self, layout: layouts.Layout) -> Vector:
        buffer, start = layout.allocate(FLOAT64), layout.contiguous_start or 0
        self.file.read(self.header.targets_at + 8 * start, buffer.array)
        for first, last, _, _, counted in layout.runs:
            if counted and not (layout.replicated and self.comm.rank):
                self.checksum += _word_sum(buffer.array[first:last])
        return stored(buffer, layout)  # type: ignore[no-any-return]

    def _decoded(self, text: bytes) -> list[str]:
        with contextlib.suppress(ValueError, RecursionError):
            names = json.loads(text)
            if isinstance(names, list) and _are_names(names, self.header.columns):
                return names
        raise self._damaged(f"its feature names are not {self.header.columns} strings")

    def _array(self, offset: int, dtype: np.dtype[Any], first: int, last: int) -> Array:
        array = np.empty(last - first, dtype)
        self.file.read(offset + first * dtype.itemsize, array)
        return array

    def _require(self, entries: int, indices: int) -> None:
        header = self.header
        require_memory(
            entries * header.entry_bytes + indices * BYTES_PER_INDEX + 8 * header.name_bytes,
            f"{self.path}: its {header.rows} x {header.columns} matrix"
            + f", on one of {self.comm.size} ranks," * (self.comm.size > 1),
        )

    def _damaged(self, cause: str) -> FormatError:
        return FormatError(f"{self.path} is damaged: {cause}")


def _header_of(file: SharedFile, path: Path) -> Header:
    first = np.empty(min(SIZE, file.size), np.uint8)
    file.read(0, first)
    return Header.parse(first.tobytes(), file.size, path)


def _tile_places(offsets: Array, size: int, comm: Communicator) -> list[list[int]]:
    """The first and last position and column of this rank's tile, in each round."""
    total = int(offsets[-1])
    rounds = -(-total // (size * comm.size))
    first = np.minimum((np.arange(rounds) * comm.size + comm.rank) * size, total)
    last = np.minimum(first + size, total)
    left = np.searchsorted(offsets, first, "right") - 1
    right = np.maximum(left, np.searchsorted(offsets, last))
    return np.stack([first, last, left, right], axis=1).tolist()  # type: ignore[no-any-return]


def _parts_of(A: Matrix, header: Header) -> Iterator[tuple[int, Array]]:
    """This rank's arrays, each with its place in the file."""
    if isinstance(A.block, DenseBlock):
        yield from _dense_parts(A.block, A.plan, header)
        return
    assert not isinstance(A.plan.columns, Scattered)
    rank, block = A.comm.rank, A.block
    before = sum(A.comm.collect(len(block.values))[:rank])
    left, (start, stop) = A.plan.columns.held[0, rank], A.plan.columns.owned[:, rank].tolist()
    yield SIZE + 8 * start, block.offsets[start - left : stop - left] + before
    if rank == 0:
        yield SIZE + 8 * header.columns, np.array([header.entries])
    yield header.rows_at + header.index.itemsize * before, block.rows
    yield header.values_at + header.dtype.itemsize * before, block.values


def _dense_parts(block: DenseBlock, plan: Plan, header: Header) -> Iterator[tuple[int, Array]]:
    columns, rows = shuffle.rectangle(plan, plan.comm.rank)
    stride = header.dtype.itemsize * header.rows
    first = header.values_at + stride * columns.start + header.dtype.itemsize * rows.start
    for k, array in enumerate([block.values] if len(rows) == header.rows else block.columns):
        yield first + stride * k, array


@contextlib.contextmanager
def _draft(path: Path, size: int) -> Iterator[Path]:
    with replacing(path) as draft:
        with draft.open("r+b") as file:
            file.truncate(size)
        yield draft


def _word_sum(*arrays: Array) -> int:
    return sum(int(array.view(f"u{array.itemsize}").sum(dtype=np.uint64)) for array in arrays)


def _are_names(names: Sequence[Any], count: int) -> bool:
    return len(names) == count and all(isinstance(name, str) for name in names)


def _encoded(names: Sequence[str] | None, count: int) -> bytes:
    if names is None:
        return b""
    if isinstance(names, str) or not _are_names(names, count):
        raise InputError(f"feature_names must be {count} strings, one for each column")
    return json.dumps(list(names), separators=(",", ":")).encode()
